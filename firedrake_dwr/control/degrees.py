"""The choice between refining and raising the degree, by the predicted work to the tolerance.

A goal of size A has the error A (n / N)ʳ on N unknowns, where r is the degree's rate. The scale n
belongs to the problem, so one level gives it for all degrees. Work is counted in unknowns, not in
seconds, so that every rank and every run chooses alike.
"""

from __future__ import annotations

import math

from firedrake_dwr.control.error_bar import TRUSTED_MISS, Verdict, most_missed
from firedrake_dwr.control.forecast import GROWTH
from firedrake_dwr.control.limits import Limits

# A level's set-up takes as long as this many unknowns, and a new degree's kernels as the second.
_SET_UP, _NEW_FORMS = 1500, 3000
# An unknown costs twice as much once its cell has this many basis functions.
_DENSE_CELL = 30
# The model is rough and a degree is never lowered, so a higher one must promise this factor.
_MARGIN = 1.25
# Advice to raise the degree is for runs of this much work, that it would shorten by a level.
_LONG_RUN = 100_000


def next_degree(verdict: Verdict, is_tested: bool, limits: Limits) -> int:
    """The next level's degree. The verdict `is_tested` if its allowance rests on two levels."""
    degree, left = verdict.evidence.degree, _left_by_next_degree(verdict) if is_tested else 0.0
    # At a shock, or in a corner that has yet to be graded, only refinement helps.
    if limits.max_degree <= degree or left > TRUSTED_MISS:
        return degree
    work = _work(verdict, left, limits, limits.max_degree)
    # With no evidence of smoothness, rise only if this degree cannot get there at all.
    if not work or not (is_tested or work[degree] > limits.max_dofs):
        return degree
    if work.pop(degree) <= (least := min(work.values())):
        return degree
    return min(each for each in work if work[each] <= _MARGIN * least)


def looks_much_faster_higher(verdict: Verdict, limits: Limits) -> bool:
    degree, left = verdict.evidence.degree, _left_by_next_degree(verdict)
    if left > TRUSTED_MISS or not limits.tolerances.are_given:
        return False
    work = _work(verdict, left, limits, 2 * degree + 1)
    return bool(work) and work[degree] > max(_LONG_RUN, GROWTH * min(work.values()))


def _left_by_next_degree(verdict: Verdict) -> float:
    """Its share of the error on this mesh. The indicators' sum stands for what it removes."""
    now = verdict.evidence
    left = float(now.weights @ (verdict.allowances + now.missed))
    return left / (left + now.activity) if 0 < left < math.inf else 1.0


def _work(verdict: Verdict, left: float, limits: Limits, highest: int) -> dict[int, float]:
    """What remains to do with each degree, or nothing if that cannot be told."""
    now, d = verdict.evidence, verdict.evidence.dimension
    if limits.tolerances.are_given:
        excess = verdict.excess
    else:
        # Without a tolerance, compare the degrees at the error that this one would end with.
        excess = (limits.max_dofs / now.dofs) ** now.rate
    if not 1 < excess < math.inf or now.failed:
        return {}
    accuracy = 1 + abs(now.corrected[verdict.worst]) / verdict.bars[verdict.worst]
    work, p = {}, now.degree + 0.5
    for added in range(highest - now.degree + 1):
        rate, on_this_mesh = now.rate + 2 * added / d, now.dofs * (1 + added / p) ** d
        if_smooth = now.dofs * accuracy ** (-1 / now.rate) * (accuracy * excess) ** (1 / rate)
        # What the next degree leaves is singular, and falls only like a power of the degree.
        gain = left ** (math.log(1 + added / p) / math.log(1 + 1 / p))
        # A new degree's first bar holds more than its estimate, and the next step aims by that.
        gain *= 1 + most_missed(now.degree + added) if added else 1
        dofs = max(if_smooth, on_this_mesh * max(gain * excess, 1) ** (1 / rate))
        levels = bool(added) + math.ceil(math.log(dofs / on_this_mesh, GROWTH))
        if added and levels > 1:
            # The new degree is solved on this mesh before it is refined.
            dofs += on_this_mesh
        with_enriched = (1 + (1 + 1 / (p + added)) ** d) / 2
        density = 1 + math.comb(now.degree + added + d, d) / _DENSE_CELL
        work[now.degree + added] = (
            _SET_UP * levels + _NEW_FORMS * bool(added) + density * dofs * with_enriched
        )
    return work
