"""The choice between refining and raising the degree, by the predicted work to the tolerance.

A goal of size A has the error A (n / N)ʳ on N unknowns, where r is the degree's rate. The scale n
belongs to the problem, so one level gives it for all degrees. Work is counted in unknowns, not in
seconds, so that every rank and every run chooses alike.
"""

from __future__ import annotations

import math

import numpy as np

from firedrake_dwr.control.error_bar import Verdict
from firedrake_dwr.control.limits import Limits

# A level's set-up takes as long as this many unknowns, and a level has about so many times more.
_SET_UP, _GROWTH = 1500, 4.0
# An unknown costs twice as much once its cell has this many basis functions.
_DENSE_CELL = 30
# The model is rough and a degree is never lowered, so a higher one must promise this factor.
_MARGIN = 1.25
# At a shock, or in a corner that has yet to be graded, the next degree leaves more than this share
# of the error. Only refinement helps there.
_SMOOTH = 0.3
# Advice to raise the degree is for runs of this much work, that it would shorten by that factor.
_LONG_RUN, _MUCH_FASTER = 100_000, 4.0
_ADVISED_DEGREES = 3


def next_degree(verdict: Verdict, is_tested: bool, limits: Limits) -> int:
    """The next level's degree. The verdict `is_tested` if its allowance rests on two levels."""
    degree = verdict.evidence.degree
    if limits.max_degree <= degree or not (work := _work(verdict, limits, limits.max_degree)):
        return degree
    # With no evidence of smoothness, rise only if this degree cannot get there at all.
    if not (_looks_smooth(verdict) if is_tested else work[degree] > limits.max_dofs):
        return degree
    return min(each for each in work if work[each] <= _MARGIN * min(work.values()))


def looks_much_faster_higher(verdict: Verdict, limits: Limits) -> bool:
    degree = verdict.evidence.degree
    work = _work(verdict, limits, degree + _ADVISED_DEGREES)
    if not (work and limits.tolerances.are_given and _looks_smooth(verdict)):
        return False
    return work[degree] > max(_LONG_RUN, _MUCH_FASTER * min(work.values()))


def _looks_smooth(verdict: Verdict) -> bool:
    now = verdict.evidence
    left = now.weights @ (verdict.allowances + now.missed)
    # Halfway between the error, which cancellation makes erratic, and the indicators' sum.
    removed = math.sqrt(now.weights @ now.errors * now.activity)
    return bool(left <= _SMOOTH * (left + removed))


def _work(verdict: Verdict, limits: Limits, highest: int) -> dict[int, float]:
    """What is left to do with each degree, or nothing if that cannot be told."""
    now, d = verdict.evidence, verdict.evidence.dimension
    if limits.tolerances.are_given:
        excess = verdict.excess
    else:
        # Without a tolerance, compare the degrees at the error that this one would end with.
        excess = (limits.max_dofs / now.dofs) ** now.rate
    if not 1 < excess < math.inf or now.failed:
        return {}
    worst = np.argmax(verdict.bars - verdict.excess * verdict.tolerances)
    accuracy = 1 + abs(now.corrected[worst]) / verdict.bars[worst]
    work = {}
    for degree in range(now.degree, highest + 1):
        rate = now.rate + 2 * (degree - now.degree) / d
        on_this_mesh = now.dofs * ((degree + 0.5) / (now.degree + 0.5)) ** d
        needed = now.dofs * accuracy ** (-1 / now.rate) * (accuracy * excess) ** (1 / rate)
        dofs = max(needed, on_this_mesh)
        levels = (degree > now.degree) + math.log(dofs / on_this_mesh, _GROWTH)
        work[degree] = _SET_UP * max(levels, 1) + dofs * (
            1 + math.comb(degree + d, d) / _DENSE_CELL
        )
    return work
