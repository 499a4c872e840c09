"""An import path of the first release."""

from firedrake_dwr.solvers.equation import solve

__all__ = ["solve"]
