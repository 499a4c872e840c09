"""The levels of a problem in time: each one's sweeps, and the trajectory that is kept."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.solving.configured_steps import for_stages
from firedrake_dwr.algebra.transient.rule import Step, rule_of
from firedrake_dwr.algebra.vectors import load
from firedrake_dwr.control.error_bar import Verdict
from firedrake_dwr.control.steps import Aim
from firedrake_dwr.diagnostics import Stage
from firedrake_dwr.marking.planner import Planner
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.problems.levels import Finished, Levels
from firedrake_dwr.problems.settings import Settings
from firedrake_dwr.problems.transient.estimate import TimeEstimate
from firedrake_dwr.problems.transient.forward import stored_sweep
from firedrake_dwr.problems.transient.planning import Planned, planned
from firedrake_dwr.problems.transient.store import Store
from firedrake_dwr.problems.transient.timeline import Timeline
from firedrake_dwr.problems.transient.windows import Window
from firedrake_dwr.symbolic.terms import Expr, present
from firedrake_dwr.symbolic.transient.forms import TimeForms
from firedrake_dwr.symbolic.transient.problem import TimeProblem

# Each step's relative tolerance: on a first level, and the bounds for later ones. They leave the
# goals about that share of their error.
_FIRST_TOLERANCE, _TIGHTEST, _LOOSEST, _ITERATION_SHARE = 1e-8, 1e-12, 1e-6, 1e-3
# Rough terms matter once they make up this share of an error bar.
_ROUGH_SHARE = 0.2


@dataclass(frozen=True)
class Stepping:
    """The keywords of these names, checked."""

    time_degree: int
    breakpoints: Sequence[Expr | float]
    memory_budget: int


class FinishedSweep(Finished):
    def __init__(self, estimate: TimeEstimate, verdict: Verdict) -> None:
        super().__init__(estimate, verdict)
        windows, forms = estimate.forward.windows, cast(TimeForms, estimate.level.fine.forms)
        self.adapted = windows[-1].level.adapted
        #: Each window's mesh and steps, and its space.
        self.windows = [Planned(window.level.adapted, None, window.steps) for window in windows]
        self.spaces = [window.level.low.space for window in windows]
        self.initial, self.stages = windows[0].initial, estimate.forward.stages
        # Where a few steps stand for all, the mesh would be refined at their places alone.
        matters = (estimate.tally.rough > _ROUGH_SHARE * verdict.bars).any()
        #: Whether the next level must look for rough terms on every step.
        self.is_rough = bool(matters and forms.rough_terms_move)


class TimeLevels(Levels[TimeProblem, TimeEstimate, FinishedSweep]):
    """A problem in time, as the loop takes it."""

    def __init__(
        self, settings: Settings[TimeProblem], planner: Planner, stepping: Stepping
    ) -> None:
        super().__init__(settings, planner)
        self._max_steps = settings.limits.max_steps
        self._stepping = stepping
        for name in ("primal", "adjoint", "enriched"):
            for_stages(settings.solvers, name, stepping.time_degree)
        self._timeline, self._first_steps = self._read_times()

    def start(self, stage: Stage) -> Verdict | None:
        fixed = self._timeline.fixed
        self._timeline, steps = self._read_times()
        if steps != self._first_steps or not np.array_equal(fixed, self._timeline.fixed):
            self._first_steps = steps
            self.reset()
        inherited = super().start(stage)
        self._planned = (
            self.last.windows if self.last else [Planned(self.first.adapted, None, steps)]
        )
        return inherited

    def _finished(self, estimate: TimeEstimate, verdict: Verdict) -> FinishedSweep:
        return FinishedSweep(estimate, verdict)

    @PETSc.Log.EventDecorator("DWRMark")
    def plan(self, estimate: TimeEstimate, aim: Aim) -> float | str:
        self._stage("choosing the steps and the meshes")
        self._added = estimate.level.added
        first = self._for_degree(self.first.adapted)
        self._planned, size = planned(estimate, self._timeline, aim, first, self._planner)
        # Where shorter steps alone will not do, a higher degree may take the place of new meshes.
        present = estimate.level.low.space.dim()
        is_finer = size == "max_dofs" if isinstance(size, str) else size > present
        if is_finer and (dofs := self._raise_degree(estimate, aim)):
            self._planned = [each._replace(plan=None) for each in self._planned]
            return dofs
        return size

    def times(self, last: FinishedSweep) -> np.ndarray:
        steps = [step for window in last.windows for step in window.steps]
        return np.array([steps[0].start, *(step.end for step in steps)])

    def solution(self, last: FinishedSweep, index: int) -> fd.Function:
        """A new Function with the solution at that one of the `times`."""
        ends = np.cumsum([len(window.steps) for window in last.windows])
        right = rule_of(self._stepping.time_degree).right
        solution = self.problem.named_function(last.spaces[np.searchsorted(ends, index)])
        return load(solution, right @ last.stages[index - 1] if index else last.initial)

    def _read_times(self) -> tuple[Timeline, list[Step]]:
        stepping = self._stepping
        self.problem.read_times()
        timeline = Timeline(self.problem, present(stepping.breakpoints), stepping.time_degree)
        steps = timeline.first_steps() if timeline.first_count() <= self._max_steps else []
        if not 0 < len(steps) <= self._max_steps:
            raise ValueError(
                f"max_steps is {self._max_steps}, but the first level already has "
                f"{len(steps) or timeline.first_count()} steps. Raise it, or lengthen dt."
            )
        return timeline, steps

    def _solved(self, cleanup: contextlib.ExitStack, doubts_quadrature: bool) -> TimeEstimate:
        windows, store = list(self._windows()), Store(self._stepping.memory_budget)
        with PETSc.Log.Event("DWRPrimal"):
            forward = stored_sweep(windows, self._tolerance(), store, self._max_steps, self._stage)
        is_rough = bool(self.last and self._index and self.last.is_rough)
        estimate = TimeEstimate(
            forward, self.settings, self._stage, doubts_quadrature, is_rough, self._timeline
        )
        if self.settings.policy.weights == "solve":
            estimate.improve_weights({"primal", "adjoint"})
        return estimate

    def _windows(self) -> Iterator[Window]:
        first, window = self._for_degree(self.first.adapted), None
        self._stage("building the meshes")
        for adapted, plan, steps in self._planned:
            self._uncollected_cells += plan.cells if plan else 0
            adapted = plan.build() if plan else self._for_degree(adapted)
            level = LevelProblem(self.problem, adapted, self.settings.solvers, self._added)
            yield (window := Window(level, steps, self._stepping.time_degree, window, first))

    def _for_degree(self, adapted: AdaptedMesh) -> AdaptedMesh:
        return adapted.for_degree(self.problem.degree + self._added) if self._added else adapted

    def _tolerance(self) -> float:
        if not (self.last and self._index):
            return _FIRST_TOLERANCE
        verdict, steps = self.last.verdict, sum(len(each.steps) for each in self._planned)
        allowed = np.minimum(verdict.tolerances, verdict.bars)
        relative = (allowed / (verdict.evidence.magnitudes + 1e-300)).min()
        return float(np.clip(_ITERATION_SHARE * relative / steps**0.5, _TIGHTEST, _LOOSEST))

    def _sizes(self, estimate: TimeEstimate) -> dict[str, int]:
        windows = estimate.forward.windows
        sizes = [
            (
                1,
                fd.FunctionSpace(each.mesh, "DG", 0).dim(),
                each.low.space.dim(),
                each.fine.space.dim(),
            )
            for each in (window.level for window in windows)
        ]
        sums = np.array([len(window.steps) for window in windows]) @ np.array(sizes)
        return dict(zip(("steps", "cells", "dofs", "enriched_dofs"), sums.tolist(), strict=True))
