"""An import path of the first release."""

from firedrake_dwr.solvers.steady import AdaptiveSolver

__all__ = ["AdaptiveSolver"]
