"""Step 7 of the algorithm in time: how space and time share the error, and what each must halve.

The errors fall like N⁻ᵃ and n⁻ᵇ, on N unknowns and n steps. For the work N n, their sum is least
when a E_space = b E_time. Within each, it is least when all new cells, or all new steps, have the
same error for their cost.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firedrake_dwr.control.steps import Aim

# What a level may aim to gain. The last may stretch that, and one with no end in view is modest.
_LEAST_GAIN, _MOST_GAIN, _LAST_STRETCH, _MODEST_GAIN = 1.4, 6.0, 1.5, 2.5
# An indicator may be small by accident, so coarsening counts on this multiple of the order.
_CAUTION = 1.5
_MOST_HALVINGS = 6
#: Thresholds are logarithms to the base 2, and lie within these.
LOWEST, HIGHEST = -1100.0, 1100.0


def level_reduction(aim: Aim) -> float:
    """The factor by which the next level should lower the error: equal ones, as few as will do."""
    if not aim.reduction:
        return 1 / (_MOST_GAIN if aim.has_size_in_view else _MODEST_GAIN)
    gain = max(1 / aim.reduction, _LEAST_GAIN)
    return gain ** (-1 / max(math.ceil(math.log(gain / _LAST_STRETCH, _MOST_GAIN)), 1))


@dataclass(frozen=True)
class Scaling:
    """A halving makes 2^`dimension` pieces, and divides their error by 2^`order`."""

    order: int
    dimension: int
    #: Halvings are multiples of this.
    step: float
    #: What later levels must gain. Nothing is coarsened that they would refine again.
    later_gain: float

    @property
    def rate(self) -> float:
        return self.order / self.dimension

    def halvings(
        self,
        errors: np.ndarray,
        costs: np.ndarray | float,
        threshold: float,
        least: np.ndarray | float,
    ) -> np.ndarray:
        """Those, of at `least` so many, that bring error over cost near 2^`threshold`."""
        octaves = np.log2(errors / costs + 1e-300) - threshold
        slack = (1 + 1 / self.rate) * math.log2(self.later_gain)
        octaves = np.where(octaves > 0, octaves, np.minimum(octaves + slack, 0))
        # What stands out mostly converges slowly, as in `steps`.
        exponents = np.where(octaves > 0, self.order / 2, _CAUTION * self.order) + self.dimension
        return np.clip(self.step * np.rint(octaves / exponents / self.step), least, _MOST_HALVINGS)

    def error(self, errors: np.ndarray, halvings: np.ndarray) -> float:
        return float(errors @ np.exp2(-self.order * halvings))

    def pieces(self, halvings: np.ndarray) -> float:
        return float(np.exp2(self.dimension * halvings).sum())


def last_threshold(holds: Callable[[float], bool], start: float, end: float) -> float:
    """The last from `start` towards `end` for which something `holds`, or else `start`."""
    while abs(end - start) > 0.01:
        middle = (start + end) / 2
        start, end = (middle, end) if holds(middle) else (start, middle)
    return start
