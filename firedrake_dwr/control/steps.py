"""Step 7 of the algorithm: how far the error must fall, and how large a step that takes.

Halving a cell's diameter n times makes 2ᵈⁿ cells, and divides its indicator η by 2ᵅⁿ, where α is
the order of the goal's error. The error is least for its cost when all new cells have the same
indicator τ, so n = log₂(η / τ) / (α + d). But the cells that stand out are mostly those that
converge slowly, so n is taken for α / 2. One histogram gives the error and size for every τ.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from firedrake_dwr.control.degrees import next_degree
from firedrake_dwr.control.error_bar import Judge, Verdict
from firedrake_dwr.control.limits import Limits
from firedrake_dwr.control.policy import Policy

BINS_PER_OCTAVE = 16
BINS = 64 * BINS_PER_OCTAVE

# The share of the tolerance to aim at. A near miss costs a whole level more.
_AIM = 0.9
# The more of the indicators cancels, the less can be foreseen of what is left. So the aim is lower
# by this power of the share that survives, which counts as no less than the second.
_CAUTION, _LEAST_SURVIVING = 0.25, 0.03
_REDUCTION_WITHOUT_BAR = 0.3
# With less room than this under max_dofs, another level would change next to nothing.
_LEAST_ROOM = 1.15
# Larger steps save levels; smaller ones follow the error more closely. The last may be longer.
_GROWTH, _LAST_STRETCH = 4.0, 1.4
# High degrees gain fast, and indicators foresee no more than this.
_MOST_GAIN = 8.0
#: From this order on, a corner holds most of the error, and a step may aim to gain this much.
HIGH_ORDER, _MOST_GAIN_AT_HIGH_ORDER = 6, 64.0
_MODEST_GROWTH = 2.0
# A level that promises less is not worth its solve.
_LEAST_REDUCTION = 0.7


@dataclass(frozen=True)
class Aim:
    """What the next level is for."""

    #: The factor by which the error must fall, if there is a tolerance.
    reduction: float | None
    max_dofs: int
    #: If not, the run is one of so many levels, and takes modest steps.
    has_size_in_view: bool = True
    #: Whether no step worth taking fits under `max_dofs`.
    is_cramped: bool = False
    #: If this is above the present degree, it takes the place of refinement where it can.
    degree: int = 0


def aim_after(verdict: Verdict, limits: Limits, judge: Judge) -> Aim:
    room = limits.max_dofs / verdict.evidence.dofs
    has_aim = limits.tolerances.are_given and verdict.excess and verdict.evidence.activity
    reduction = _reduction(verdict, judge.policy) if has_aim else None
    is_cramped = room < _LEAST_ROOM and not 1 < verdict.excess < room
    degree = next_degree(verdict, bool(judge.comparable_with(verdict.evidence)), limits)
    return Aim(reduction, limits.max_dofs, limits.has_size_in_view, is_cramped, degree)


def _reduction(verdict: Verdict, policy: Policy) -> float:
    if np.isinf(verdict.bars).any():
        return _REDUCTION_WITHOUT_BAR
    now = verdict.evidence
    surviving = np.clip(now.weights @ verdict.bars / now.activity, _LEAST_SURVIVING, 1.0)
    q = _AIM * surviving**_CAUTION / verdict.excess
    if not q or "primal" in now.solved or not policy.solves_to_confirm:
        return q
    # Solved weights will find what this level's allowance stands for, and the next allowance
    # will count it again: the bar falls by q (1 + share / (1 − q)) only. Solve that for q.
    worst = np.argmax(verdict.bars - verdict.excess * verdict.tolerances)
    middle = (1 + q + verdict.allowances[worst] / verdict.bars[worst]) / 2
    return q / (middle + np.sqrt(max(middle**2 - q, 0.0)))


class Forecast:
    """What each threshold would cost and gain, from the `counts` and `sums` of each bin.

    The first bin holds the largest indicators. Halvings are multiples of `step`.
    """

    def __init__(
        self, counts: np.ndarray, sums: np.ndarray, order: int, dimension: int, step: float
    ) -> None:
        self.exponent = order / 2 + dimension
        gain = _MOST_GAIN if order < HIGH_ORDER else _MOST_GAIN_AT_HIGH_ORDER
        self._usual_growth = max(min(_GROWTH, gain ** (dimension / order)), _MODEST_GROWTH)
        #: The halvings of a cell that lies 0, 1, 2, ... bins above the threshold's.
        octaves = (1 + np.arange(BINS)) / BINS_PER_OCTAVE
        self.halvings = step * np.ceil(octaves / (self.exponent * step))
        #: For each threshold: the new cells and the new error, as multiples of the present.
        added = np.convolve(counts, 2 ** (dimension * self.halvings) - 1)[:BINS]
        removed = np.convolve(sums, 1 - 2 ** (-order * self.halvings))[:BINS]
        self.growth, self.reduction = 1 + added / counts.sum(), 1 - removed / sums.sum()

    def threshold_to_reach(self, reduction: float | None) -> int:
        if reduction is None:
            return BINS - 1
        return min(
            int(np.searchsorted(-self.reduction, -min(reduction, _LEAST_REDUCTION))), BINS - 1
        )

    def threshold_within(self, growth: float) -> int:
        return max(int(np.searchsorted(self.growth, growth, side="right")) - 1, 0)

    def next_threshold(self, aim: Aim, dofs: int) -> int:
        """That of the next step towards `aim`, from so many unknowns."""
        final = self.threshold_to_reach(aim.reduction)
        growth = min(self.growth[final], aim.max_dofs / dofs)
        if not aim.has_size_in_view:
            growth = min(growth, _MODEST_GROWTH)
        if growth > _LAST_STRETCH * self._usual_growth:
            # Equal steps, as few as will do.
            growth **= 1 / math.ceil(math.log(growth, self._usual_growth))
        step = self.threshold_within(growth)
        # Equal indicators are refined all or none, and none would be no step.
        return min(final, step + bool(self.growth[step] < growth**0.5))
