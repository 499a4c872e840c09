"""The one layer of solvers, for steady problems, eigenvalues and time."""
