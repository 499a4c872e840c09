"""The largest value of a goal in time, between the ends of steps too.

A step's polynomial is most accurate at Radau's points. So the goal is taken there, and joined to
its value at the end of the step before.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from firedrake_dwr.algebra.transient.rule import Rule, Step

_GRID = np.linspace(0, 1, 33)


class Peak(NamedTuple):
    """It lies at that `share` of `step`, which `joins` the step before unless data may jump."""

    step: Step
    share: float
    joins: bool
    #: How much it counts for the adjoint, beside its rivals.
    weight: float = 1.0

    @property
    def time(self) -> float:
        return self.step.start + self.share * self.step.length

    def weights(self, step: Step, rule: Rule) -> np.ndarray:
        """Those of the goal's values at the `readings` of any `step`."""
        own = self.weight * polynomial.polyval(self.share, _to_powers(rule))
        found = own * (step == self.step)
        if self.joins:
            found[0] = 0
            found[-1] += own[0] * (step.end == self.step.start)
        return found


class Curve:
    """A goal that has these `values` at the `readings` of each of the `steps`.

    It may jump at the `fixed` times.
    """

    def __init__(
        self, steps: Sequence[Step], values: np.ndarray, rule: Rule, fixed: np.ndarray
    ) -> None:
        self.steps, self._starts = steps, np.array(steps)[:, 0]
        self._joins, values = ~np.isin(self._starts, fixed), values.copy()
        values[self._joins, 0] = np.roll(values[:, -1], 1)[self._joins]
        self._powers = _to_powers(rule) @ values.T
        #: Each step's largest value, nearly.
        self.heights = polynomial.polyval(_GRID, self._powers).max(axis=1)
        self.peak, self.value = self.peak_near(self._starts[self.heights.argmax()])

    def index(self, times: np.ndarray | float) -> np.ndarray:
        return (np.searchsorted(self._starts, times, side="right") - 1).clip(0)

    def peak_near(self, time: float) -> tuple[Peak, float]:
        """The highest point of the step that holds `time`, and its value."""
        index = int(self.index(time))
        powers = self._powers[:, index]
        turns = np.roots(np.nan_to_num(polynomial.polyder(powers))[::-1]).real.clip(0, 1)
        values = polynomial.polyval(shares := np.array([1, 0, *turns]), powers)
        share = float(shares[values.argmax()])
        return Peak(self.steps[index], share, bool(self._joins[index])), float(values.max())


def _to_powers(rule: Rule) -> np.ndarray:
    return np.linalg.inv(polynomial.polyvander(rule.readings, rule.size))
