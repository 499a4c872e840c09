"""Goal-oriented adaptive finite elements for Firedrake."""

from firedrake_dwr.diagnostics import AccuracyWarning
from firedrake_dwr.marking.strategies import BulkMarking, FixedShareMarking, MeanMarking
from firedrake_dwr.output.writers import CheckpointWriter, VTKWriter
from firedrake_dwr.records.estimates import ErrorEstimate, GoalEstimate, History, Level
from firedrake_dwr.solvers.equation import solve
from firedrake_dwr.solvers.estimator import ErrorEstimator
from firedrake_dwr.solvers.steady import AdaptiveSolver
from firedrake_dwr.symbolic.enrichment import enrich
from firedrake_dwr.symbolic.goals import Goal, PointValue

__all__ = [
    "AccuracyWarning",
    "AdaptiveSolver",
    "BulkMarking",
    "CheckpointWriter",
    "ErrorEstimate",
    "ErrorEstimator",
    "FixedShareMarking",
    "Goal",
    "GoalEstimate",
    "History",
    "Level",
    "MeanMarking",
    "PointValue",
    "VTKWriter",
    "enrich",
    "solve",
]
