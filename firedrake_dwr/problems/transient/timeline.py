"""The steps in time: the first level's, and their halves and unions on later levels."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from firedrake_dwr.algebra.transient.rule import Step, rule_of
from firedrake_dwr.problems.transient.pulses import unseen_steps, watched
from firedrake_dwr.symbolic.transient.problem import TimeProblem


class Timeline:
    """Steps over the span of `problem`, for dG(`degree`). None crosses one of the `fixed` times."""

    def __init__(self, problem: TimeProblem, fixed: np.ndarray, degree: int) -> None:
        forms, self.fixed = problem.forms, fixed
        # The estimate sees the data at the points of the next degree.
        self._rule = rule_of(degree + 1)
        # A linearisation cannot weigh a pulse that would wake the solution, so none may be unseen.
        self._may_weigh = forms.is_linear and forms.atoms_are_linear and problem.goals.is_affine
        self._signals = watched(problem)
        self._longest: dict[Step, float] = {}

    def first_steps(self, length: float) -> list[Step]:
        return self._seeing(_split(between(self.fixed), counts(self.fixed, length), {}))

    def unseen(self, steps: Sequence[Step]) -> dict[Step, list[Step]]:
        """The steps that are too long to see their data, each with pieces that are not."""
        return unseen_steps(self._signals, self._rule, steps)

    def limited(self, steps: Sequence[Step], longest: np.ndarray) -> np.ndarray:
        """The `longest` that these `steps` may be, with the limits that earlier levels found.

        A level whose mesh is too coarse to show an instability must not undo them.
        """
        starts, ends = np.array(steps).T
        for step, most in zip(steps, longest, strict=True):
            if most < self._longest.get(step, np.inf):
                self._longest[step] = most
        for (start, end), most in self._longest.items():
            longest = np.where((starts < end) & (start < ends), np.minimum(longest, most), longest)
        return longest

    def are_halves(self, steps: Sequence[Step]) -> np.ndarray:
        """Which steps may join the next. Only halves do, so that steps keep to a few lengths."""
        starts, ends = np.array(steps).T
        origins = self.fixed[np.searchsorted(self.fixed, starts, side="right") - 1]
        is_second = np.rint((starts - origins) / (ends - starts)) % 2 == 1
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


def counts(fixed: np.ndarray, length: float) -> np.ndarray:
    """How many steps of at most that `length` lie between each two `fixed` times."""
    return np.ceil(np.diff(fixed) / length - 1e-6).clip(1)


def _split(
    steps: Sequence[Step], counts: np.ndarray, pieces: Mapping[Step, Sequence[Step]]
) -> list[Step]:
    """Each in so many equal ones, or in its `pieces` where they are shorter. 0 joins it on."""
    starts = []
    for step, count in zip(steps, counts, strict=True):
        for piece in pieces.get(step, [step]):
            share = count if piece is step else max(round(count * piece.length / step.length), 1)
            starts.append(np.linspace(*piece, int(share), False))
    return between(np.hstack([*starts, steps[-1].end]))


def between(times: np.ndarray) -> list[Step]:
    return list(itertools.starmap(Step, itertools.pairwise(times.tolist())))
