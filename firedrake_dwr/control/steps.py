"""Step 7 of the algorithm: how far the error must fall, and at which degree."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from firedrake_dwr.control.degrees import next_degree
from firedrake_dwr.control.error_bar import SEPARATION, Judge, Verdict
from firedrake_dwr.control.forecast import GROWTH, LEAST_GAIN
from firedrake_dwr.control.limits import Limits
from firedrake_dwr.control.policy import Policy

#: The share of the tolerance to aim at. A near miss costs a whole level more.
AIM = 0.9
# The more of the indicators cancels, the less can be foreseen of what is left. So the aim is lower
# by this power of the share that survives, which counts as no less than the second.
_CAUTION, LEAST_SURVIVING = 0.25, 0.03
# Beside edges, a short step gains about three quarters of the digits that were forecast.
_WARINESS = 1.3
#: From so many unknowns on, a level too many or too large costs more than planning to avoid it.
COSTLY = 10_000


@dataclass(frozen=True)
class Aim:
    """What the next level is for."""

    #: The factor by which the error must fall, or 0 without a tolerance.
    reduction: float
    max_dofs: int
    #: A run of so many levels, with no size in view, takes half steps.
    most_growth: float = math.inf
    #: If this is above the present degree, it takes the place of refinement where it can.
    degree: int = 0
    #: Whether cells and steps may be joined.
    may_join: bool = True
    #: Whether all are to be halved, as the indicators do not show where most of the error lies.
    halves_all: bool = False

    def warier(self, dofs: int, planned: int) -> Aim:
        """For a last step from `dofs` to `planned` unknowns, where forecasts promise too much.

        They take all cells as smooth, and along an edge cells gain far less. So a short step is
        aimed further. A long one would be wasteful and still miss, and is taken in two.
        """
        if planned > GROWTH * dofs:
            return replace(self, max_dofs=int(math.sqrt(LEAST_GAIN * dofs * planned)))
        # Twice the plan costs no more than a miss would.
        most = min(2 * planned, self.max_dofs)
        return replace(self, reduction=self.reduction**_WARINESS, max_dofs=most)


def aim_after(verdict: Verdict, limits: Limits, judge: Judge) -> Aim:
    has_aim = limits.tolerances.are_given and verdict.excess and verdict.evidence.activity
    reduction = min(_reduction(verdict, judge.policy), 1 / LEAST_GAIN) if has_aim else 0.0
    if has_aim and not judge.verdicts and GROWTH * verdict.evidence.dofs > COSTLY:
        reduction = max(reduction, _first_reduction(verdict))
    most_growth = math.inf if limits.has_size_in_view else GROWTH**0.5
    degree = next_degree(verdict, bool(judge.comparable_with(verdict.evidence)), limits)
    # What a level needs may show no error there. Joining it would then go round in circles.
    bars = np.array([each.bars for each in (*judge.verdicts, verdict)])
    setbacks = (SEPARATION * bars[1:] > bars[:-1]).any(axis=1).sum()
    if verdict.is_misled:
        return Aim(reduction, limits.max_dofs, most_growth, may_join=False, halves_all=True)
    return Aim(reduction, limits.max_dofs, most_growth, degree, bool(setbacks < 2))


def _first_reduction(verdict: Verdict) -> float:
    """The first bar is a worst case. Later ones are seldom more than twice their estimates."""
    later = replace(verdict, bars=np.minimum(verdict.bars, 2 * verdict.evidence.errors))
    return AIM / max(later.excess, AIM / SEPARATION**2)


def _reduction(verdict: Verdict, policy: Policy) -> float:
    if np.isinf(verdict.bars).any():
        # Twice as far as the next level must go to get a bar from this one.
        return SEPARATION**2
    now = verdict.evidence
    surviving = np.clip(now.weights @ verdict.bars / now.activity, LEAST_SURVIVING, 1.0)
    q = AIM * surviving**_CAUTION / verdict.excess
    # In time the adjoint is always solved, so a confirmation finds next to nothing.
    if not q or now.steps or "primal" in now.solved or not policy.solves_to_confirm:
        return q
    # Solved weights will find what this level's allowance stands for, and the next allowance
    # will count it again: the bar falls by q (1 + share / (1 − q)) only. Solve that for q.
    middle = (1 + q + verdict.allowances[verdict.worst] / verdict.bars[verdict.worst]) / 2
    return q / (middle + np.sqrt(max(middle**2 - q, 0.0)))
