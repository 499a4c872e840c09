"""What a sweep backwards leaves: the errors of each step, and of each vertex over a few steps."""

from __future__ import annotations

import bisect
import contextlib
import itertools
from collections.abc import Generator, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_dwr.algebra.nodal import ToVertices
from firedrake_dwr.algebra.vectors import Vector, absolute_sum, field_starts
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.errors.roughness import roughness
from firedrake_dwr.errors.walls import hidden_fluxes
from firedrake_dwr.problems.checks import check_determined
from firedrake_dwr.problems.transient import samples
from firedrake_dwr.problems.transient.backward import Weighed
from firedrake_dwr.problems.transient.forward import Forward
from firedrake_dwr.problems.transient.windows import Window
from firedrake_dwr.weights.surplus import Surplus

# A window's errors in space are kept apart for so many slabs of steps. It can be cut between them.
_SLABS = 8


class Slabs:
    """The errors in space of a `window`, whose `first` step has that index, by slab and goal."""

    def __init__(self, window: Window, first: int, goals: int) -> None:
        self.window, self.first, mesh = window, first, window.level.mesh
        count = min(_SLABS, len(window.steps))
        #: Where each slab starts among the window's steps, and where the last ends.
        self.bounds = [len(window.steps) * i // count for i in range(count + 1)]
        vertices = fd.FunctionSpace(mesh, "CG", 1)
        self.to_vertices = ToVertices(window.level.fine.space, vertices)
        self.field_starts = field_starts(window.level.low.space)
        self.vertices = np.zeros((count, goals, vertices.node_set.size))
        self.rough = np.zeros((count, goals, fd.FunctionSpace(mesh, "DG", 0).node_set.size))

    @cached_property
    def surplus(self) -> Surplus:
        return Surplus(self.window.level)

    def indicators(self, weights: np.ndarray, space: np.ndarray) -> Indicators:
        """For the goals' signed `weights`, given the errors in `space` of all steps."""
        total = weights @ space[self.first : self.first + self.bounds[-1]].sum(axis=0)
        rough = np.abs(weights) @ self.rough.sum(axis=0)
        return Indicators(
            self.window.level.mesh, total, weights @ self.vertices.sum(axis=0), 0, rough
        )

    def sizes(self, weights: np.ndarray, indicators: Indicators) -> list[Vector]:
        """Each slab's errors in the cells, in which no two goals or vertices cancel."""
        weights = np.abs(weights)
        return [
            indicators.incidence(weights @ np.abs(vertices) / indicators.valence) + weights @ rough
            for vertices, rough in zip(self.vertices, self.rough, strict=True)
        ]


class Tally:
    """Sums a `sweep` backwards over `forward`. Arrays have a last axis for the goals.

    If it `doubts_quadrature` it tries a finer rule in space, and it may look for rough terms on
    `every_step`.

    Attributes
    ----------
    time, space
        Each step's signed errors.
    missed_in_time, unseen
        Sizes of what both degrees in time miss alike on each step, and of the data's share in it.
    rough, of_quadrature
        The same for both spaces, all told, and the share of that which a finer rule shows.
    consistency
        What the enriched quadrature and geometry alone add to the goals.
    magnitudes
        The most that the goals could change, were the solution at any one time off by its size.
    at_start
        The first step, for each goal.
    typical
        If there is one window, each slab's solution and enriched adjoint, with the goal's index.
    """

    def __init__(
        self, forward: Forward, sweep: Generator[Weighed], doubts_quadrature: bool, every_step: bool
    ) -> None:
        windows, (goals, steps) = forward.windows, (len(forward.goals), len(forward.stages))
        level = windows[0].level
        self._doubts_quadrature, self._every_step = doubts_quadrature, every_step
        firsts = itertools.accumulate((len(window.steps) for window in windows), initial=0)
        self.slabs = [Slabs(w, first, goals) for w, first in zip(windows, firsts, strict=False)]
        self.time, self.space, self.missed_in_time, self.unseen = np.zeros((4, steps, goals))
        self.iteration, self.consistency, self._forces = np.zeros((3, goals))
        self.rough, self.of_quadrature = np.zeros((2, goals))
        self._sums, self._peaks = np.zeros((2, steps, goals, len(level.low.space)))
        self.at_start: list[Weighed] = []
        self.typical: list[tuple[Vector, Vector, int]] = []
        of_window = dict(zip(windows, self.slabs, strict=True))
        with contextlib.closing(sweep):
            for weighed in sweep:
                self._add(weighed, of_window[weighed.window])
        # Two steps share a peak's value, each degree in its own way. Only their sum is an error.
        for peak in (peak for part in forward.parts for peak in part.peaks if peak.joins):
            last = forward.steps.index(peak.step)
            self.time[last - 1 : last + 1] = self.time[last - 1 : last + 1].mean(axis=0)
        for array, operation in (
            (self._sums, MPI.SUM),
            (self._peaks, MPI.MAX),
            (self._forces, MPI.SUM),
        ):
            level.comm.Allreduce(MPI.IN_PLACE, array, operation)
        self.magnitudes = (self._sums * self._peaks).sum(axis=2).max(axis=0) + self._forces
        self.has_solution, self.sees_goals = self._peaks.any(), self._sums.any(axis=(0, 2))

    def _add(self, weighed: Weighed, slabs: Slabs) -> None:
        index, goal, point = weighed.index, weighed.goal, weighed.in_time
        self.time[index, goal], self.space[index, goal] = weighed.time, weighed.space
        self.missed_in_time[index, goal], self.unseen[index, goal] = weighed.missed, weighed.unseen
        self.iteration[goal] += weighed.iteration
        self.consistency[goal] += weighed.consistency
        slab = bisect.bisect_right(slabs.bounds, index - slabs.first) - 1
        slabs.vertices[slab, goal] += slabs.to_vertices(weighed.local)
        self._add_roughness(weighed, slabs, slab)
        self._sums[index, goal] = [each.sum() for each in _fields(weighed.sensitivity, slabs)]
        self._peaks[index, goal] = [each.max(initial=0) for each in _fields(point.U, slabs)]
        level = weighed.window.level
        if level.low.lifts:
            self._forces[goal] += np.abs(
                point.goals.lifted(weighed.gradient) * point.residual
            ).sum()
        if level.solver.context.null_vectors:
            derivative = point.goals.derivative(weighed.gradient).sum(axis=0)
            check_determined(level.problem.goals.labels[goal], derivative, level)
        if index == 0:
            self.at_start.append(weighed)

    def _add_roughness(self, weighed: Weighed, slabs: Slabs, slab: int) -> None:
        steps, (start, end) = weighed.window.steps, slabs.bounds[slab : slab + 2]
        at, u = (weighed.in_space, weighed.gradient, weighed.Z), weighed.in_time.U[-1]
        chosen = samples.at_ends(*at, is_first=weighed.index == 0)
        is_middle = weighed.index - slabs.first == (middle := (start + end) // 2)
        if is_middle and len(self.slabs) == 1:
            self.typical.append((u.copy(), weighed.Z[-1].copy(), weighed.goal))
        if self._every_step:
            chosen = itertools.chain(chosen, samples.inside(*at))
        elif is_middle:
            # This step stands for its slab.
            scale = (steps[end - 1].end - steps[start].start) / steps[middle].length
            chosen = itertools.chain(chosen, samples.inside(*at, scale))
        found, level = list(chosen), weighed.window.level
        rough = roughness(found, self._doubts_quadrature, is_sum=False)
        hidden = hidden_fluxes(level, found, lambda: slabs.surplus(u))
        slabs.rough[slab, weighed.goal] += rough.cells + hidden
        self.rough[weighed.goal] += rough.total
        if np.ndim(hidden):
            self.rough[weighed.goal] += absolute_sum(np.asarray(hidden), level.comm)
        self.of_quadrature[weighed.goal] += rough.of_quadrature


def _fields(stages: np.ndarray, slabs: Slabs) -> Sequence[np.ndarray]:
    return np.split(np.abs(stages), slabs.field_starts, axis=1)
