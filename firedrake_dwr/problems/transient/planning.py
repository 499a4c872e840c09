"""The next level's steps and meshes, from this one's estimate."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from firedrake_dwr.algebra.transient.rule import Step
from firedrake_dwr.control.damping import is_overdamped, least_halvings
from firedrake_dwr.control.resizing import HIGHEST, LOWEST, Scaling, last_threshold, level_reduction
from firedrake_dwr.control.steps import Aim
from firedrake_dwr.marking.windows import Meshes
from firedrake_dwr.meshes.adapted import AdaptedMesh, Plan
from firedrake_dwr.problems.transient.estimate import TimeEstimate
from firedrake_dwr.problems.transient.timeline import Timeline

# A part may be small through cancellation that will not last, so it counts for this share of its
# unsigned indicators at least.
_LEAST_SURVIVING = 0.1
# Under a limit, a level that leaves this share of the error is not worth its sweeps.
_WORTHWHILE = 0.8


class Planned(NamedTuple):
    """A window of the next level: the mesh that it had, and a `plan` if that changes."""

    adapted: AdaptedMesh
    plan: Plan | None
    steps: list[Step]


class Planning:
    """Shares the `aim` between space and time, whose errors are those of `estimate`."""

    def __init__(
        self, estimate: TimeEstimate, timeline: Timeline, aim: Aim, max_steps: int
    ) -> None:
        self._estimate, self._timeline = estimate, timeline
        self._max_dofs, self._max_steps = aim.max_dofs, max_steps
        windows, weights = estimate.forward.windows, np.abs(estimate.weights)
        reduction, level = level_reduction(aim), estimate.level
        later = max(reduction / (aim.reduction or reduction**2), 1.0)
        self._in_time = Scaling(2 * windows[0].degree + 1, 1, 1.0, later)
        self._in_space = Scaling(
            level.order, level.mesh.topological_dimension, level.adapted.step, later
        )
        starts, ends = np.array([step for window in windows for step in window.steps]).T
        pieces = np.split(estimate.step_sizes, np.searchsorted(starts, timeline.fixed[1:-1]))
        self._sizes = np.concatenate([_smoothed(piece) for piece in pieces])
        self._costs = np.array([w.level.low.space.dim() for w in windows for _ in w.steps])
        self._are_halves = np.concatenate(
            [[False, *timeline.are_halves(w.steps)] for w in windows]
        )[1:].astype(bool)
        self._least = least_halvings(estimate.losses, ends - starts)
        space = weights @ (np.abs(estimate.space + estimate.remainder) + estimate.tally.rough)
        self._space = max(float(space), _LEAST_SURVIVING * estimate.activity_in_space)
        time = weights @ (np.abs(estimate.time) + estimate.tally.missed_in_time.sum(axis=0))
        self._time = max(float(time), _LEAST_SURVIVING * self._sizes.sum())
        if estimate.is_blind or not self._space + self._time:
            self._space, self._time = 1.0, 0.0
        self._target = reduction * (self._space + self._time)
        #: E_time / E_space at its best.
        self._ratio = self._in_space.rate / self._in_time.rate
        self._halvings, self._time_left = self._steps_for(
            self._target * self._ratio / (1 + self._ratio)
        )

    @property
    def needs_space(self) -> bool:
        """Whether shorter steps alone would miss the aim."""
        return self._space + self._time_left > self._target

    def on_same_meshes(self) -> list[Planned]:
        return [
            Planned(slabs.window.level.adapted, None, self._steps(i, 0, len(slabs.bounds) - 1))
            for i, slabs in enumerate(self._estimate.tally.slabs)
        ]

    def on_new_meshes(self, first: AdaptedMesh) -> tuple[list[Planned], int | str]:
        """The windows and the largest mesh's unknowns, or the limit that forbids any gain."""
        estimate, ratio = self._estimate, self._ratio
        if is_overdamped(estimate.losses):
            # The indicators mean nothing yet.
            self._halvings = self._least
            return self._within_limit(self.on_same_meshes(), estimate.level.low.space.dim())
        levels = [window.level for window in estimate.forward.windows]
        counts = [
            [
                np.exp2(self._halvings[s.first + a : s.first + b]).sum()
                for a, b in itertools.pairwise(s.bounds)
            ]
            for s in estimate.tally.slabs
        ]
        meshes = Meshes(first, levels, estimate.cell_sizes, counts, self._in_space)
        # Where a limit holds one part back, the other need not run far ahead.
        wanted = max(self._target - self._time_left, self._time_left / ratio / 2)
        reduction = wanted / self._space if self._space else np.inf
        space_left = self._space * meshes.choose(reduction, self._max_dofs)
        is_cramped = space_left > 1.01 * wanted
        if is_cramped:
            self._halvings, self._time_left = self._steps_for(
                max(self._time_left, space_left * ratio / 2)
            )
        error = space_left + self._time_left
        if error > max(_WORTHWHILE * (self._space + self._time), 1.01 * self._target):
            return [], "max_dofs" if is_cramped else "max_steps"
        planned = [
            Planned(levels[run.window].adapted, plan, self._steps(*run[:3]))
            for run, plan in zip(meshes.runs, meshes.plans, strict=True)
        ]
        return self._within_limit(planned, max(meshes.dofs))

    def _within_limit(self, planned: list[Planned], dofs: int) -> tuple[list[Planned], int | str]:
        fits = sum(len(each.steps) for each in planned) <= self._max_steps
        return planned, dofs if fits else "max_steps"

    def _steps_for(self, target: float) -> tuple[np.ndarray, float]:
        """The halvings that leave this error in time, or the least that `max_steps` allows."""
        scaling, sizes = self._in_time, self._sizes
        if not self._time:
            return self._least.clip(0), 0.0

        def halvings(threshold: float) -> np.ndarray:
            wanted = scaling.halvings(sizes, self._costs, threshold, self._least)
            joins = self._are_halves & (wanted[:-1] < 0) & (wanted[1:] < 0)
            return np.where(np.pad(joins, (0, 1)) | np.pad(joins, (1, 0)), -1, wanted.clip(0))

        def left(threshold: float) -> float:
            return self._time * scaling.error(sizes, halvings(threshold)) / sizes.sum()

        best = last_threshold(lambda each: left(each) <= target, LOWEST, HIGHEST)
        if scaling.pieces(halvings(best)) > self._max_steps:
            best = last_threshold(
                lambda t: scaling.pieces(halvings(t)) <= self._max_steps, HIGHEST, best
            )
        return halvings(best), left(best)

    def _steps(self, window: int, start: int, end: int) -> list[Step]:
        slabs = self._estimate.tally.slabs[window]
        start, end = slabs.bounds[start], slabs.bounds[end]
        halvings = self._halvings[slabs.first + start : slabs.first + end]
        return self._timeline.changed(slabs.window.steps[start:end], halvings)


def _smoothed(sizes: np.ndarray) -> np.ndarray:
    """An indicator that changes its sign is small by accident."""
    return np.convolve(np.pad(sizes, 1, "edge"), [0.25, 0.5, 0.25], "valid")
