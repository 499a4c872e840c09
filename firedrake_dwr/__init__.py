"""Goal-oriented adaptive finite elements for Firedrake."""

# Where earlier releases defined some names. Scripts may look there, and pickles do.
from firedrake_dwr import estimator, history, solver, solving  # noqa: F401
from firedrake_dwr.diagnostics import AccuracyWarning
from firedrake_dwr.marking.strategies import BulkMarking, FixedShareMarking, MeanMarking
from firedrake_dwr.meshes import marking as _marking  # noqa: F401
from firedrake_dwr.output.writers import CheckpointWriter, VTKWriter
from firedrake_dwr.records.estimates import ErrorEstimate, GoalEstimate, History, Level
from firedrake_dwr.solvers.eigenvalue import AdaptiveEigensolver
from firedrake_dwr.solvers.equation import solve
from firedrake_dwr.solvers.estimator import ErrorEstimator
from firedrake_dwr.solvers.steady import AdaptiveSolver
from firedrake_dwr.solvers.transient import AdaptiveTimeSolver
from firedrake_dwr.symbolic.enrichment import enrich
from firedrake_dwr.symbolic.extremes import Maximum, Minimum
from firedrake_dwr.symbolic.goals import Goal, PointValue
from firedrake_dwr.symbolic.reactions import Reaction
from firedrake_dwr.symbolic.transient.goals import At, TimeIntegral, TimeMaximum

__all__ = [
    "AccuracyWarning",
    "AdaptiveEigensolver",
    "AdaptiveSolver",
    "AdaptiveTimeSolver",
    "At",
    "BulkMarking",
    "CheckpointWriter",
    "ErrorEstimate",
    "ErrorEstimator",
    "FixedShareMarking",
    "Goal",
    "GoalEstimate",
    "History",
    "Level",
    "Maximum",
    "MeanMarking",
    "Minimum",
    "PointValue",
    "Reaction",
    "TimeIntegral",
    "TimeMaximum",
    "VTKWriter",
    "enrich",
    "solve",
]
