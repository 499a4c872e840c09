"""An import path of the first release."""

from firedrake_dwr.solvers.estimator import ErrorEstimator

__all__ = ["ErrorEstimator"]
