"""The next mesh, by the user's marking or by the default one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.vectors import Vector, largest, values_of
from firedrake_dwr.collective import collectively
from firedrake_dwr.control.checks import flag
from firedrake_dwr.control.forecast import HIGH_ORDER, Pieces
from firedrake_dwr.control.steps import Aim
from firedrake_dwr.diagnostics import notice
from firedrake_dwr.errors.directions import Directions
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.marking.prediction import Window, predicted
from firedrake_dwr.marking.strategies import Marking, marking_from
from firedrake_dwr.marking.stretching import obstacle_to_stretching, shows_layer, stretched
from firedrake_dwr.meshes.adapted import Plan


class Planner:
    """Plans refinements with the keywords of these names."""

    def __init__(self, marking: str | Marking | None = None, anisotropic: bool = False) -> None:
        self.is_anisotropic = flag(anisotropic, "anisotropic")
        self._marking = marking_from(marking)
        self.is_predictive = self._marking is None
        self._said: set[str] = set()

    def say(self, message: str, level: LevelProblem) -> None:
        """Give a notice, once."""
        if message not in self._said:
            self._said.add(message)
            notice(message, level.comm)

    def stretching(self, level: LevelProblem, find: Callable[[], Directions]) -> Directions | None:
        """The directions to stretch cells by, or ``None`` if they are to be bisected."""
        if not self.is_anisotropic:
            return None
        if obstacle := obstacle_to_stretching(level):
            self.say(f"anisotropic=True does not stretch the cells here. {obstacle}", level)
            return None
        directions = find()
        return directions if shows_layer(directions, level.adapted.is_stretched) else None

    @PETSc.Log.EventDecorator("DWRMark")
    def plan(
        self,
        level: LevelProblem,
        indicators: Indicators,
        suspects: Vector | bool,
        aim: Aim,
        directions: Directions | None,
    ) -> Plan | None:
        """``None`` says that nothing fits the limit of `aim`."""
        adapted, V, marking = level.adapted, level.low.space, self._marking
        if not adapted.is_local:
            self.say("Hexahedral and extruded meshes are refined uniformly.", level)
        if not adapted.is_local or not indicators.activity:
            return adapted.plan(indicators.function().assign(1))
        if marking is None:
            return _predicted(level, indicators, suspects, aim, directions)
        function = indicators.function()
        marker = collectively(lambda: marking(function), level.comm)
        fits = adapted.fewest_dofs(marker, V.ufl_element()) <= aim.max_dofs
        if fits and directions and largest(halvings := values_of(marker), level.comm) <= 1:
            return stretched(level, directions, halvings > 0)
        return adapted.plan(marker) if fits else None


def _predicted(
    level: LevelProblem,
    indicators: Indicators,
    suspects: Vector | bool,
    aim: Aim,
    directions: Directions | None,
) -> Plan | None:
    """A steady problem is one window of one step, which has no error."""
    errors = np.abs(indicators.cells)
    if level.order >= HIGH_ORDER:
        # A corner's vertex and its neighbours have opposite signs, and cancel in the cell.
        spread = indicators.incidence(np.abs(indicators.vertices) / indicators.valence)
        errors = np.maximum(errors, spread)
    # With the largest error as the cost, the goal's unit does not matter.
    cost = largest(errors, indicators.comm)
    window = Window(level, indicators, slice(1), errors, cost, suspects=suspects, directions=directions)
    step = Pieces(order=1, dimension=1, step=1.0, errors=np.zeros(1), costs=cost)
    (plan,), _, dofs = predicted([window], step, aim, 1, level.adapted)
    return None if isinstance(dofs, str) else plan
