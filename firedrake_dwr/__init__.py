"""Goal-oriented adaptive finite elements for Firedrake."""

import sys
import types

from firedrake_dwr.diagnostics import AccuracyWarning
from firedrake_dwr.marking.strategies import BulkMarking, FixedShareMarking, MeanMarking
from firedrake_dwr.output.writers import CheckpointWriter, VTKWriter
from firedrake_dwr.records.estimates import ErrorEstimate, GoalEstimate, History, Level
from firedrake_dwr.solvers.eigenvalue import AdaptiveEigensolver
from firedrake_dwr.solvers.equation import solve
from firedrake_dwr.solvers.estimator import ErrorEstimator
from firedrake_dwr.solvers.steady import AdaptiveSolver
from firedrake_dwr.solvers.transient import AdaptiveTimeSolver
from firedrake_dwr.symbolic.enrichment import enrich
from firedrake_dwr.symbolic.goals import Goal, PointValue
from firedrake_dwr.symbolic.reactions import Reaction
from firedrake_dwr.symbolic.transient.goals import TimeIntegral

__all__ = [
    "AccuracyWarning",
    "AdaptiveEigensolver",
    "AdaptiveSolver",
    "AdaptiveTimeSolver",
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
    "Reaction",
    "TimeIntegral",
    "VTKWriter",
    "enrich",
    "solve",
]

# Where earlier releases defined these names. Scripts may import from there, and pickles do.
for _old, _names in {
    "estimator": ["ErrorEstimator"],
    "history": ["ErrorEstimate", "GoalEstimate", "History", "Level"],
    "meshes.marking": ["BulkMarking", "FixedShareMarking", "MeanMarking"],
    "solver": ["AdaptiveSolver"],
    "solving": ["solve"],
}.items():
    _module = sys.modules[f"{__name__}.{_old}"] = types.ModuleType(f"{__name__}.{_old}")
    vars(_module).update({name: globals()[name] for name in _names})
    _parent, _, _child = _module.__name__.rpartition(".")
    setattr(sys.modules[_parent], _child, _module)
