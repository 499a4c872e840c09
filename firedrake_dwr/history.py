"""An import path of the first release."""

from firedrake_dwr.records.estimates import ErrorEstimate, GoalEstimate, History, Level

__all__ = ["ErrorEstimate", "GoalEstimate", "History", "Level"]
