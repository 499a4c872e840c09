"""The next mesh, by the user's marking or by the default one."""

from __future__ import annotations

from firedrake.petsc import PETSc

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.vectors import Vector
from firedrake_dwr.collective import collectively
from firedrake_dwr.control.steps import Aim
from firedrake_dwr.diagnostics import notice
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.marking.prediction import Prediction
from firedrake_dwr.marking.strategies import Marking, marking_from
from firedrake_dwr.meshes.adapted import Plan


class Planner:
    """Plans refinements with the keyword `marking`."""

    def __init__(self, marking: str | Marking | None = None) -> None:
        self._marking = marking_from(marking)
        self._has_noticed = False

    @PETSc.Log.EventDecorator("DWRMark")
    def plan(
        self, level: LevelProblem, indicators: Indicators, suspects: Vector | bool, aim: Aim
    ) -> Plan | None:
        """``None`` says that nothing fits the limit of `aim`."""
        adapted, V, marking = level.adapted, level.low.space, self._marking
        if marking is None and aim.is_cramped:
            return None
        if not adapted.is_local and not self._has_noticed:
            notice("Hexahedral and extruded meshes are refined uniformly.", level.comm)
            self._has_noticed = True
        if not adapted.is_local or not indicators.activity:
            return adapted.plan(indicators.function().assign(1))
        if marking is None:
            return Prediction(adapted, indicators, suspects, level.order).plan(aim, V)
        function = indicators.function()
        marker = collectively(lambda: marking(function), level.comm)
        fits = adapted.fewest_dofs(marker, V.ufl_element()) <= aim.max_dofs
        return adapted.plan(marker) if fits else None
