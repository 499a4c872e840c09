"""The steps in time: the first level's, and their halves and unions on later levels."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from firedrake_dwr.algebra.transient.rule import Step, rule_of
from firedrake_dwr.problems.transient.pulses import SAMPLES, unseen_steps
from firedrake_dwr.symbolic.terms import Terms
from firedrake_dwr.symbolic.transient.problem import TimeProblem
from firedrake_dwr.symbolic.transient.signals import Signal, Signals

# Times closer than this share of the span are one.
_SAME = 1e-10
# A pulse that moves is watched from the best of so many points.
_PROBES = 8


class Timeline:
    """Steps over the span of `problem`, for dG(`degree`). None crosses one of the `breakpoints`.

    Nor does one cross a limit of an integral in time, or a time at which the data switches.
    """

    def __init__(self, problem: TimeProblem, breakpoints: Sequence[float], degree: int) -> None:
        start, end, forms = problem.start, problem.end, problem.forms
        self._first_step, self._slack = problem.first_step, _SAME * (end - start)
        # The estimate sees the data at the points of the next degree.
        self._rule = rule_of(degree + 1)
        # Long steps damp an instability, which no estimate on them then shows.
        self._longest = np.inf if forms.is_linear else (1 + 1e-6) * problem.first_step
        # A linearisation cannot weigh a pulse that would wake the solution, so none may be unseen.
        self._may_weigh = forms.is_linear and forms.atoms_are_linear and problem.goals.is_affine
        values = [Terms.of(apply_algebra_lowering(each.value)) for each in problem.conditions()]
        signals = Signals([*forms.equations[:2], *forms.atoms, *values], problem.clock.now)
        self._times = start + (end - start) * (np.arange(SAMPLES) + 0.5) / SAMPLES
        self._factors = [
            max(passes, key=lambda each: np.ptp(each(self._times))) if passes[1:] else passes[0]
            for passes in signals.factors(_probes(problem.mesh))
        ]
        self.fixed = np.array([start, end])
        self._fix([*breakpoints, *problem.goals.limits(start, end, self._slack)])
        for level_set in signals.level_sets():
            self._fix(self._roots(level_set))

    def first_count(self) -> int:
        return int(self._counts().sum())

    def first_steps(self) -> list[Step]:
        """Equal ones between fixed times, no longer than the user's."""
        return self._seeing(_split(_between(self.fixed), self._counts(), {}))

    def unseen(self, steps: Sequence[Step]) -> dict[Step, list[Step]]:
        """The steps that are too long to see their data, each with pieces that are not."""
        return unseen_steps(self._factors, self._rule, steps)

    def are_halves(self, steps: Sequence[Step]) -> np.ndarray:
        """Which steps may join the next. Only halves do, so that steps keep to a few lengths."""
        starts, ends = np.array(steps).T
        origins = self.fixed[np.searchsorted(self.fixed, starts, side="right") - 1]
        is_second = np.rint((starts - origins) / (ends - starts)) % 2 == 1
        is_second &= 2 * (ends - starts) <= self._longest
        return is_second[1:] & np.isclose((ends - starts)[1:], (ends - starts)[:-1], 1e-6, 0)

    def changed(
        self, steps: Sequence[Step], halvings: np.ndarray, pieces: Mapping[Step, Sequence[Step]]
    ) -> list[Step]:
        """`steps`, each halved so often and cut into its `pieces`.

        Two halves with negative `halvings` become one.
        """
        may_join = (halvings < 0) & [step not in pieces for step in steps]
        joins = self.are_halves(steps) & may_join[:-1] & may_join[1:]
        counts = np.where(np.append(False, joins), 0, np.exp2(halvings.clip(0)))
        return self._seeing(_split(steps, counts, pieces))

    def _seeing(self, steps: list[Step]) -> list[Step]:
        return steps if self._may_weigh else _split(steps, np.ones(len(steps)), self.unseen(steps))

    def _counts(self) -> np.ndarray:
        return np.ceil(np.diff(self.fixed) / self._first_step - 1e-6).clip(1)

    def _fix(self, times: Sequence[float] | np.ndarray) -> None:
        times = np.sort(times)
        times = times[(self.fixed[0] < times) & (times < self.fixed[-1])]
        after = np.searchsorted(self.fixed, times)
        gaps = [self.fixed[after] - times, times - self.fixed[after - 1]]
        is_new = np.min([*gaps, np.diff(times, prepend=-np.inf)], axis=0) > self._slack
        self.fixed = np.union1d(self.fixed, times[is_new])

    def _roots(self, level_set: Signal) -> np.ndarray:
        inside = self.fixed[[0, -1]] + [self._slack, -self._slack]
        # A dip below zero, as of |t − c| − ε, lies at a kink, which is fixed before it.
        times = np.union1d(self._times, [*inside, *self.fixed[1:-1]])
        (changes,) = np.nonzero(np.diff(level_set(times) > 0))
        low, high = times[changes], times[changes + 1]
        is_positive = level_set(low) > 0
        for _ in range(60 if len(changes) else 0):
            middle = (low + high) / 2
            is_before = (level_set(middle) > 0) == is_positive
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        # A switch at 0.3 is at 0.3, not a rounding error away.
        rounded = np.array([float(f"{time:.14g}") for time in high])
        return np.where(np.abs(rounded - high) < 1e-4 * self._slack, rounded, high)


def _split(
    steps: Sequence[Step], counts: np.ndarray, pieces: Mapping[Step, Sequence[Step]]
) -> list[Step]:
    """Each in so many equal ones, or in its `pieces` where they are shorter. 0 joins it on."""
    starts = []
    for step, count in zip(steps, counts, strict=True):
        for piece in pieces.get(step, [step]):
            share = count if piece is step else max(round(count * piece.length / step.length), 1)
            starts.append(np.linspace(*piece, int(share), False))
    return _between(np.hstack([*starts, steps[-1].end]))


def _probes(mesh: fd.MeshGeometry) -> np.ndarray:
    """A few points in the box round `mesh`, the same on all ranks."""
    x = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    limits = np.array([(sign * x).max(axis=0, initial=-np.inf) for sign in (-1, 1)])
    mesh.comm.Allreduce(MPI.IN_PLACE, limits, MPI.MAX)
    shares = (0.5 + np.arange(_PROBES)[:, None] * np.sqrt([2, 3, 5])[: x.shape[1]]) % 1
    return shares * limits.sum(axis=0) - limits[0]


def _between(times: np.ndarray) -> list[Step]:
    return list(itertools.starmap(Step, itertools.pairwise(times.tolist())))
