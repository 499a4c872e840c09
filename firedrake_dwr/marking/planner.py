"""The next mesh, by the user's marking or by the default one."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.vectors import Vector, largest
from firedrake_dwr.collective import collectively
from firedrake_dwr.control.forecast import HIGH_ORDER, Pieces
from firedrake_dwr.control.steps import Aim
from firedrake_dwr.diagnostics import notice
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.marking.prediction import Window, predicted
from firedrake_dwr.marking.strategies import Marking, marking_from
from firedrake_dwr.meshes.adapted import Plan


class Planner:
    """Plans refinements with the keyword `marking`."""

    def __init__(self, marking: str | Marking | None = None) -> None:
        self._marking = marking_from(marking)
        self.is_predictive, self._has_noticed = self._marking is None, False

    @PETSc.Log.EventDecorator("DWRMark")
    def plan(
        self, level: LevelProblem, indicators: Indicators, suspects: Vector | bool, aim: Aim
    ) -> Plan | None:
        """``None`` says that nothing fits the limit of `aim`."""
        adapted, V, marking = level.adapted, level.low.space, self._marking
        if not adapted.is_local and not self._has_noticed:
            notice("Hexahedral and extruded meshes are refined uniformly.", level.comm)
            self._has_noticed = True
        if not adapted.is_local or not indicators.activity:
            return adapted.plan(indicators.function().assign(1))
        if marking is None:
            return _predicted(level, indicators, suspects, aim)
        function = indicators.function()
        marker = collectively(lambda: marking(function), level.comm)
        fits = adapted.fewest_dofs(marker, V.ufl_element()) <= aim.max_dofs
        return adapted.plan(marker) if fits else None


def _predicted(
    level: LevelProblem, indicators: Indicators, suspects: Vector | bool, aim: Aim
) -> Plan | None:
    """A steady problem is one window of one step, which has no error."""
    errors = np.abs(indicators.cells)
    if level.order >= HIGH_ORDER:
        # A corner's vertex and its neighbours have opposite signs, and cancel in the cell.
        spread = indicators.incidence(np.abs(indicators.vertices) / indicators.valence)
        errors = np.maximum(errors, spread)
    # With the largest error as the cost, the goal's unit does not matter.
    cost = largest(errors, indicators.comm)
    window = Window(level, indicators, slice(1), errors, cost, suspects=suspects)
    step = Pieces(order=1, dimension=1, step=1.0, errors=np.zeros(1), costs=cost)
    (plan,), _, dofs = predicted([window], step, aim, 1, level.adapted)
    return None if isinstance(dofs, str) else plan
