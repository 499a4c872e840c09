"""The one loop and its rules. Numbers in, numbers out: nothing here imports Firedrake."""
