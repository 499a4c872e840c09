"""UFL in, UFL out: nothing here solves."""
