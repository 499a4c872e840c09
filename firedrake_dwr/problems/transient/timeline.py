"""The steps in time: the first level's, and their halves and unions on later levels."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_dwr.algebra.transient.rule import Step, rule_of
from firedrake_dwr.symbolic.terms import Terms
from firedrake_dwr.symbolic.transient.problem import TimeProblem
from firedrake_dwr.symbolic.transient.signals import Signal, Signals

# Times closer than this share of the span are one.
_SAME = 1e-10
# The data is sampled at so many times, so a pulse may be about that much shorter than the span.
_SAMPLES = 2**16
# A pulse that moves is watched from the best of so many points.
_PROBES = 8
# A step is halved if its rule misses this share of a pulse, and the pulse is this many times
# higher than any value that the rule sees.
_MISSED, _HIGHER = 0.05, 3.0


class Timeline:
    """Steps over the span of `problem`, for dG(`degree`). None crosses one of the `breakpoints`.

    Nor does one cross a limit of an integral in time, or a time at which the data switches.
    """

    def __init__(self, problem: TimeProblem, breakpoints: Sequence[float], degree: int) -> None:
        start, end, forms = problem.start, problem.end, problem.forms
        self._first_step, self._slack = problem.first_step, _SAME * (end - start)
        self._rule = rule_of(degree)
        # Long steps damp an instability, which no estimate on them then shows.
        self._longest = np.inf if forms.is_linear else (1 + 1e-6) * problem.first_step
        values = [Terms.of(each.value) for each in problem.conditions()]
        signals = Signals([forms.residual, *forms.atoms, *values], problem.clock.now)
        self._times = start + (end - start) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        self._factors = [(each, np.abs(each(self._times))) for each in signals.factors()]
        inside = Signals([forms.residual, *forms.atoms], problem.clock.now)
        for passes in inside.at_places(_probes(problem.mesh)):
            sampled = [(each, np.abs(each(self._times))) for each in passes]
            self._factors.append(max(sampled, key=lambda pair: np.ptp(pair[1])))
        self.fixed = np.array([start, end])
        self._fix([*breakpoints, *problem.goals.limits(start, end, self._slack)])
        for level_set in signals.level_sets():
            self._fix(self._roots(level_set))

    def first_count(self) -> int:
        return int(self._counts().sum())

    def first_steps(self) -> list[Step]:
        """Equal ones between fixed times, no longer than the user's."""
        return self._split(_between(self.fixed), self._counts())

    def are_halves(self, steps: Sequence[Step]) -> np.ndarray:
        """Which steps may join the next. Only halves do, so that steps keep to a few lengths."""
        starts, ends = np.array(steps).T
        origins = self.fixed[np.searchsorted(self.fixed, starts, side="right") - 1]
        is_second = np.rint((starts - origins) / (ends - starts)) % 2 == 1
        is_second &= 2 * (ends - starts) <= self._longest
        return is_second[1:] & np.isclose((ends - starts)[1:], (ends - starts)[:-1], 1e-6, 0)

    def changed(self, steps: Sequence[Step], halvings: np.ndarray) -> list[Step]:
        """`steps`, each halved so often. Two halves with negative `halvings` become one."""
        joins = self.are_halves(steps) & (halvings[:-1] < 0) & (halvings[1:] < 0)
        return self._split(steps, np.where(np.append(False, joins), 0, np.exp2(halvings.clip(0))))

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

    def _split(self, steps: Sequence[Step], counts: np.ndarray) -> list[Step]:
        """Each in so many, or in more if they would miss a pulse. 0 joins it to the one before."""
        starts = [np.linspace(*step, int(n), False) for step, n in zip(steps, counts, strict=True)]
        found = _between(np.hstack([*starts, steps[-1].end]))
        are_blind = self._miss_a_pulse(np.array(found))
        return self._split(found, 1 + are_blind) if are_blind.any() else found

    def _miss_a_pulse(self, steps: np.ndarray) -> np.ndarray:
        starts, lengths = steps[:, 0], steps[:, 1] - steps[:, 0]
        first, counts = np.searchsorted(self._times, starts), lengths / np.diff(self._times[:2])
        result = np.zeros(len(steps), dtype=bool)
        for factor, dense in self._factors:
            # A pulse may stand on a constant.
            floor = dense.min()
            seen = np.abs(factor(starts[:, None] + lengths[:, None] * self._rule.points)) - floor
            peaks = np.maximum.reduceat(dense, first.clip(max=_SAMPLES - 1)) - floor
            is_high = peaks > _MISSED * (dense.max() - floor) + 1e-12 * floor
            result |= is_high & (peaks > _HIGHER * seen.max(axis=1)) & (counts > 2)
        return result


def _probes(mesh: fd.MeshGeometry) -> np.ndarray:
    """A few points in the box round `mesh`, the same on all ranks."""
    x = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    limits = np.array([(sign * x).max(axis=0, initial=-np.inf) for sign in (-1, 1)])
    mesh.comm.Allreduce(MPI.IN_PLACE, limits, MPI.MAX)
    shares = (0.5 + np.arange(_PROBES)[:, None] * np.sqrt([2, 3, 5])[: x.shape[1]]) % 1
    return shares * limits.sum(axis=0) - limits[0]


def _between(times: np.ndarray) -> list[Step]:
    return list(itertools.starmap(Step, itertools.pairwise(times.tolist())))
