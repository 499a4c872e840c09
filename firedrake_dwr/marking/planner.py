"""Steps 6 and 7 of the algorithm: stop, or choose the next mesh."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedrake_dwr.collective import collectively
from firedrake_dwr.control.error_bar import Verdict
from firedrake_dwr.diagnostics import notice
from firedrake_dwr.marking.prediction import Prediction
from firedrake_dwr.marking.strategies import marking_from
from firedrake_dwr.meshes.adapted import Plan
from firedrake_dwr.problems.steady.weights import LevelEstimate
from firedrake_dwr.solvers.keywords import Options
from firedrake_dwr.symbolic.problem import GoalProblem

# The share of the tolerance to aim at. A near miss costs a whole level more.
_AIM = 0.9
_REDUCTION_WITHOUT_BAR = 0.3
# With less room than this under max_dofs, another level would change next to nothing.
_LEAST_GROWTH = 1.15
# How far to refine uniformly in search of a goal that no quadrature point has met.
_MOST_BLIND_DOFS = 20_000
# If an enriched solve has failed on so many levels in a row, refinement will not mend it.
_MOST_FAILURES = 3


class Planner:
    """Decides what follows a level of `problem`, given the user's `marking`."""

    def __init__(self, problem: GoalProblem, options: Options, marking: Any) -> None:
        self._problem, self._options = problem, options
        self._marking = marking_from(marking)
        self._has_noticed = False
        self._failures: list[bool] = []

    def next_step(
        self, estimate: LevelEstimate, verdict: Verdict, index: int
    ) -> tuple[str, None] | tuple[None, Plan]:
        """The reason to stop after the level with that `index`, or the plan for the next."""
        options, level = self._options, estimate.level
        if options.tolerances.are_given and verdict.met.all() and not estimate.failed:
            return "tolerance", None
        self._failures = [*self._failures[:index], estimate.failed]
        is_met = options.tolerances.are_given and verdict.met.all()
        if is_met and self._failures[-_MOST_FAILURES:] == [True] * _MOST_FAILURES:
            return "unconfirmed", None
        if verdict.are_below_noise.any() and not options.has_near_limit:
            return "round-off", None
        if verdict.is_at_noise or estimate.indicators.are_at_resolution_limit():
            return "round-off", None
        if index + 1 >= options.max_levels:
            return "max_levels", None
        if estimate.is_blind and not verdict.activity and verdict.dofs > _MOST_BLIND_DOFS:
            return "nothing marked", None
        room = options.max_dofs / verdict.dofs
        if self._marking is None and room < _LEAST_GROWTH and not 1 < verdict.excess < room:
            return "max_dofs", None
        plan = self._plan(estimate, verdict)
        if plan is None or plan.dofs(level.low.space.ufl_element()) > options.max_dofs:
            return "max_dofs", None
        if plan.cells == estimate.indicators.cell_space.dim():
            return "nothing marked", None
        return None, plan

    @PETSc.Log.EventDecorator("DWRMark")
    def _plan(self, estimate: LevelEstimate, verdict: Verdict) -> Plan | None:
        options, level, indicators = self._options, estimate.level, estimate.indicators
        adapted = level.adapted
        if not adapted.is_local and not self._has_noticed:
            notice("Hexahedral and extruded meshes are refined uniformly.", level.comm)
            self._has_noticed = True
        if not adapted.is_local or not verdict.activity:
            return adapted.plan(indicators.function().assign(1))
        if (marking := self._marking) is not None:
            function = indicators.function()
            marker = collectively(lambda: marking(function), level.comm)
            fits = adapted.fewest_dofs(marker, level.low.space.ufl_element()) <= options.max_dofs
            return adapted.plan(marker) if fits else None
        reduction = self._reduction(estimate, verdict)
        prediction = Prediction(adapted, indicators, level.suspects, self._problem.order)
        return prediction.plan(
            reduction, level.low.space, options.max_dofs, options.has_size_in_view
        )

    def _reduction(self, estimate: LevelEstimate, verdict: Verdict) -> float | None:
        """The factor q by which the error must fall, if there is a tolerance to aim at."""
        if not (self._options.tolerances.are_given and verdict.excess):
            return None
        if np.isinf(verdict.bars).any():
            return _REDUCTION_WITHOUT_BAR
        # The more of the indicators cancels, the less can be foreseen of what is left.
        surviving = min(np.abs(estimate.weights) @ verdict.bars / verdict.activity, 1.0)
        q = _AIM * max(surviving, 0.03) ** 0.25 / verdict.excess
        will_be_confirmed = self._options.confirm and self._options.weights == "smart"
        if not q or verdict.is_confirmed or not will_be_confirmed:
            return q
        # Solved weights will find what this level's allowance stands for, and the next allowance
        # will count it again: the bar falls by q (1 + share / (1 − q)) only. Solve that for q.
        worst = np.argmax(verdict.bars - verdict.excess * verdict.tolerances)
        middle = (1 + q + verdict.allowances[worst] / verdict.bars[worst]) / 2
        return q / (middle + np.sqrt(max(middle**2 - q, 0.0)))
