"""The meshes of a run in time: where its windows are cut, and how each one's mesh changes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.vectors import Vector, absolute_sum, load
from firedrake_dwr.control.resizing import HIGHEST, LOWEST, Scaling, last_threshold
from firedrake_dwr.meshes.adapted import AdaptedMesh, Plan

# A mesh's set-up takes as long as this many steps on it, and so many unknowns of one step besides.
_SET_UP_STEPS, _SET_UP = 10, 10_000
# The share of max_dofs to aim at, at first and again whenever conformity has added too many cells.
_FILL = 0.9


class Run(NamedTuple):
    """The slabs from `start` to before `end` of a `window`, with their `errors` and new `steps`."""

    window: int
    start: int
    end: int
    errors: Vector
    steps: float


class Meshes:
    """New meshes for the windows on these `levels`, all of which refine the mesh `first`.

    For each window and slab, `errors` has those of the cells, and `steps` the next level's count.
    """

    def __init__(
        self,
        first: AdaptedMesh,
        levels: Sequence[LevelProblem],
        errors: Sequence[Sequence[Vector]],
        steps: Sequence[Sequence[float]],
        scaling: Scaling,
    ) -> None:
        self._first, self._levels, self._errors, self._steps = first, levels, errors, steps
        self._comm, self._scaling = first.mesh.comm, scaling
        self._least = [-level.adapted.depths() for level in levels]
        self._cells = [self._comm.allreduce(len(each)) for each in self._least]
        self._whole = [self._run(i, 0, len(each)) for i, each in enumerate(errors)]
        self._total = self._comm.allreduce(sum(run.errors.sum() for run in self._whole))

    def choose(self, reduction: float, max_dofs: int) -> float:
        """Plan for this `reduction` of the error, and return the one that fits `max_dofs`.

        It sets the new windows' `runs`, their `plans` (None where the mesh stays) and `dofs`.
        """
        self.runs = self._whole
        if self._first.can_coarsen and self._total:
            slabs = [self._run(run.window, i, i + 1) for run in self.runs for i in range(run.end)]
            threshold = self._threshold(slabs, reduction)
            self.runs = [part for run in self.runs for part in self._cut(run, threshold)]
        threshold, room = self._threshold(self.runs, reduction), float(max_dofs)
        while True:
            halvings = [self._fitting(run, threshold, room) for run in self.runs]
            self.plans = list(map(self._plan, self.runs, halvings))
            self.dofs = [
                plan.dofs(V.ufl_element()) if plan else V.dim()
                for run, plan in zip(self.runs, self.plans, strict=True)
                for V in [self._levels[run.window].low.space]
            ]
            if max(self.dofs) <= max_dofs:
                break
            room *= _FILL * max_dofs / max(self.dofs)
        if not self._total:
            return reduction if any(self.plans) else 1.0
        return self._reduction(self.runs, halvings)

    def _run(self, window: int, start: int, end: int) -> Run:
        errors = np.sum(self._errors[window][start:end], axis=0)
        return Run(window, start, end, errors, sum(self._steps[window][start:end]))

    def _halvings(self, run: Run, threshold: float) -> np.ndarray:
        if self._total and self._first.is_local:
            cost = run.steps + _SET_UP_STEPS
            return self._scaling.halvings(run.errors, cost, threshold, self._least[run.window])
        return np.full(len(run.errors), float(threshold < 0))

    def _reduction(self, runs: Sequence[Run], halvings: Sequence[np.ndarray]) -> float:
        errors = map(self._scaling.error, (run.errors for run in runs), halvings)
        return self._comm.allreduce(sum(errors)) / self._total

    def _threshold(self, runs: Sequence[Run], reduction: float) -> float:
        def reaches(threshold: float) -> bool:
            return (
                self._reduction(runs, [self._halvings(run, threshold) for run in runs]) <= reduction
            )

        if not self._total:
            return LOWEST if reduction < 1 else HIGHEST
        return last_threshold(reaches, LOWEST, HIGHEST)

    def _dofs(self, run: Run, threshold: float) -> float:
        cells = self._comm.allreduce(self._scaling.pieces(self._halvings(run, threshold)))
        return self._levels[run.window].low.space.dim() * cells / self._cells[run.window]

    def _fitting(self, run: Run, threshold: float, room: float) -> np.ndarray:
        if self._dofs(run, threshold) > room:
            threshold = last_threshold(
                lambda each: self._dofs(run, each) <= room, HIGHEST, threshold
            )
        return self._halvings(run, threshold)

    def _cut(self, whole: Run, threshold: float) -> list[Run]:
        """The cheapest runs that make up a window, by dynamic programming."""
        # At its best, the error that a mesh leaves is worth 1 / rate of its cost.
        worth = 1 + 1 / self._scaling.rate
        best: list[tuple[float, list[Run]]] = [(0.0, []), *[(math.inf, [])] * whole.end]
        for start, end in itertools.combinations(range(whole.end + 1), 2):
            run = self._run(whole.window, start, end)
            cost = worth * self._dofs(run, threshold) * (run.steps + _SET_UP_STEPS) + _SET_UP
            if best[start][0] + cost < best[end][0]:
                best[end] = best[start][0] + cost, [*best[start][1], run]
        return best[-1][1]

    def _plan(self, run: Run, halvings: np.ndarray) -> Plan | None:
        adapted = self._levels[run.window].adapted
        if not absolute_sum(halvings, self._comm):
            return None
        marker = load(fd.Function(fd.FunctionSpace(adapted.mesh, "DG", 0)), halvings)
        return self._first.resized(adapted, marker) if adapted.can_coarsen else adapted.plan(marker)
