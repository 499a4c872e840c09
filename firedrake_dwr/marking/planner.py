"""The next mesh, by the user's marking or by the default one."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.vectors import Vector, largest, values_of
from firedrake_dwr.collective import collectively
from firedrake_dwr.control.checks import flag
from firedrake_dwr.control.forecast import HIGH_ORDER, Pieces
from firedrake_dwr.control.steps import AIM, COSTLY, Aim
from firedrake_dwr.diagnostics import notice
from firedrake_dwr.errors.directions import Directions
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.marking.prediction import Window, predicted
from firedrake_dwr.marking.strategies import Marking, marking_from
from firedrake_dwr.marking.stretching import obstacle_to_stretching, shows_layer, stretched
from firedrake_dwr.meshes.adapted import Plan

PLANNER_KEYWORDS = "marking", "anisotropic", "monitor"
# Stretching is advised from so many unknowns on, if the error lies in this share of the domain.
_LONG_RUN, _THIN = 10_000, 0.15


class Planner:
    """Plans refinements with the keywords of these names."""

    def __init__(
        self, marking: str | Marking | None = None, anisotropic: bool = False, monitor: bool = False
    ) -> None:
        self.is_anisotropic = flag(anisotropic, "anisotropic")
        self._marking = marking_from(marking)
        self.is_predictive = self._marking is None
        self._said: set[str] = set()
        # By a planned level's unknowns and order: the most error that would bear its forecast out.
        self._promises: dict[tuple[int, int], float] = {}
        #: Whether a monitored run that may not stretch its cells has met a layer.
        self.has_met_layer, self._may_advise = False, monitor

    def say(self, message: str, level: LevelProblem) -> None:
        """Give a notice, once."""
        if message not in self._said:
            self._said.add(message)
            notice(message, level.comm)

    def stretching(
        self, level: LevelProblem, find: Callable[[], Directions], aim: Aim, solves: float = 1
    ) -> Directions | None:
        """The directions to stretch cells by, or ``None`` if they are to be bisected.

        The level took as long as so many steady `solves`.
        """
        obstacle = obstacle_to_stretching(level)
        if not self.is_anisotropic:
            is_long = solves * level.low.space.dim() > _LONG_RUN and aim.reduction < 0.5
            if self._may_advise and is_long and not (obstacle or self.has_met_layer):
                found = find()
                self.has_met_layer = found.spread < _THIN and shows_layer(found, False)
            return None
        if obstacle:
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
        directions: Directions | None = None,
    ) -> Plan | None:
        """``None`` says that nothing fits the limit of `aim`."""
        adapted, V, marking = level.adapted, level.low.space, self._marking
        if not adapted.is_local:
            self.say("Hexahedral and extruded meshes are refined uniformly.", level)
        if not adapted.is_local or not indicators.activity:
            return adapted.plan(indicators.function().assign(1))
        if marking is None:
            return self._predicted(_window(level, indicators, suspects, directions), aim)
        function = indicators.function()
        marker = collectively(lambda: marking(function), level.comm)
        fits = adapted.fewest_dofs(marker, V.ufl_element()) <= aim.max_dofs
        if fits and directions and largest(halvings := values_of(marker), level.comm) <= 1:
            return stretched(level, directions, halvings > 0)
        return adapted.plan(marker) if fits else None

    def _predicted(self, window: Window, aim: Aim) -> Plan | None:
        """A steady problem is one window of one step, which has no error."""
        level, activity, cells = window.level, window.indicators.activity, window.cells
        step = Pieces(order=1, dimension=1, step=1.0, errors=np.zeros(1), costs=window.cost)

        def predict(aim: Aim) -> tuple[Plan | None, int, float]:
            """The plan, its unknowns or 0, and the share of the error that it should leave."""
            (plan,), _, dofs, (threshold,) = predicted([window], step, aim, 1, level.adapted)
            share = cells.error(threshold) / cells.total(cells.errors.sum())
            return (None, 0, 1.0) if isinstance(dofs, str) else (plan, dofs, share)

        plan, planned, share = found = predict(aim)
        dofs, is_last = level.low.space.dim(), AIM * share < aim.reduction
        is_disappointing = activity > self._promises.pop((dofs, level.order), math.inf)
        may_have_edges = cells.dimension == 3 and not window.directions
        if is_disappointing and is_last and planned > COSTLY and may_have_edges:
            other = predict(aim.warier(dofs, planned))
            plan, planned, share = other if other[0] else found
        self._promises[planned, level.order] = activity * share**AIM
        return plan


def _window(
    level: LevelProblem,
    indicators: Indicators,
    suspects: Vector | bool,
    directions: Directions | None,
) -> Window:
    errors = np.abs(indicators.cells)
    if level.order >= HIGH_ORDER:
        # A corner's vertex and its neighbours have opposite signs, and cancel in the cell.
        spread = indicators.incidence(np.abs(indicators.vertices) / indicators.valence)
        errors = np.maximum(errors, spread)
    # With the largest error as the cost, the goal's unit does not matter.
    cost = largest(errors, indicators.comm)
    return Window(
        level, indicators, slice(1), errors, cost, suspects=suspects, directions=directions
    )
