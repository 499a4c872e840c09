"""Goal-oriented adaptive finite elements for Firedrake."""
