"""What to tell the user at the end of a run. A cause or a remedy needs evidence in its levels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from firedrake_dwr.control.error_bar import SEPARATION, Verdict, misses_too_much
from firedrake_dwr.control.limits import PATIENCE
from firedrake_dwr.control.tolerances import NEGLIGIBLE

_LIMITS = {
    "max_dofs": "Raise max_dofs, or the degree of the elements.",
    "max_steps": "Raise max_steps, or time_degree.",
    "max_levels": "Raise max_levels.",
}


def doubts(
    verdicts: Sequence[Verdict], labels: list[str], are_points: list[bool], place: str
) -> list[str]:
    """The warnings that the last levels call for. The largest indicator lies at `place`."""
    if not (trend := _trend(verdicts)) or trend[-1].evidence.is_infinite:
        return []
    *earlier, now = (verdict.evidence for verdict in trend)
    last, stagnate = trend[-1], _stagnate(verdicts)
    values = np.array([verdict.evidence.values for verdict in trend])
    grow = (np.diff(np.abs(values), axis=0) > 0).all(axis=0)
    missed_most = [misses_too_much(each, now) for each in earlier]
    are_unsaturated = np.all(missed_most, axis=0) & (last.allowances > now.errors)
    # A finer mesh has measured what the estimate misses.
    are_unsaturated &= now.finer is None
    messages, where = [], f"The largest error lies near {place}."
    # A bar far below its tolerance has room for any doubt.
    for i in np.flatnonzero(last.bars >= NEGLIGIBLE * last.tolerances):
        if stagnate[i]:
            remedy = "Move the point, or use a mean over a small region."
            cause = (
                " It keeps growing, so it may be infinite, as a stress or a flux is in a singular "
                f"corner. {remedy if are_points[i] else 'Keep the goal away from that place.'} If "
                "the elements lock, as in a thin plate, raise their degree."
            )
            messages.append(
                f"{labels[i]} is not converging: its last values were "
                f"{', '.join(f'{value:.4g}' for value in values[:, i])}, and their error bar "
                f"has not fallen. {where}{cause if grow[i] else ''}"
            )
        elif are_unsaturated[i] and not (now.is_at_resolution_limit or last.is_at_noise):
            messages.append(
                f"The estimate is too small for {labels[i]}: on the last levels, elements of the "
                "next degree missed more than half of the error. The error bar "
                f"allows for this only roughly. {where}"
            )
    return messages


def shortfall(verdicts: Sequence[Verdict], reason: str, labels: list[str], place: str) -> str:
    """Which goals missed their tolerances in a run that ended for that `reason`, and what helps."""
    last = verdicts[-1]
    missed = "; ".join(
        f"{labels[i]} has the error bar {last.bars[i]:.2e}, against {last.tolerances[i]:.2e}"
        for i in np.flatnonzero(~last.met)
    )
    return f"{missed or 'an enriched solve failed'}. {_remedy(verdicts, reason, place)}"


def _remedy(verdicts: Sequence[Verdict], reason: str, place: str) -> str:
    last, now = verdicts[-1], verdicts[-1].evidence
    if reason == "unconfirmed":
        return 'Its warning names the cause. With weights="recover" no such solve is needed.'
    if reason == "nothing marked":
        if now.is_blind:
            return "No quadrature point has met the region of the goal or the load. Check it."
        return "No cell was marked."
    if now.is_at_resolution_limit:
        small = "A step" if now.steps else f"The cell near {place}, which has the largest error,"
        return f"{small} is too small to be split again, as in a goal that is infinite or jumps."
    if _stagnate(verdicts).any():
        return "Refinement has not been helping, so a higher limit may not either."
    if last.are_below_noise.any():
        return "Round-off limits the accuracy. Relax the tolerance."
    if reason == "round-off":
        if now.activity > now.weights @ last.noise:
            return "The solver's own error outweighs the mesh's. Tighten its tolerances."
        return "The indicators are at round-off, so they cannot guide a refinement."
    return _LIMITS[reason]


def _trend(verdicts: Sequence[Verdict]) -> Sequence[Verdict]:
    """The last levels, if they can show one."""
    trend = verdicts[-PATIENCE - 1 :]
    is_fair = len(trend) > PATIENCE and trend[0].evidence.degree == trend[-1].evidence.degree
    return trend if is_fair else []


def _stagnate(verdicts: Sequence[Verdict]) -> np.ndarray:
    if not (trend := _trend(verdicts)):
        return np.zeros_like(verdicts[-1].met)
    levels, is_at_noise = [verdict.evidence for verdict in trend], trend[-1].is_at_noise
    first, before, now = levels[0], levels[-2], levels[-1]
    stagnate = np.minimum(before.errors, now.errors) >= first.errors
    stagnate &= now.activity >= first.activity and not is_at_noise
    # The estimate may fall while the goal runs off like log h, but then the bar does not.
    runs_off = abs(now.values - before.values) >= SEPARATION * abs(levels[1].values - first.values)
    runs_off &= np.minimum(trend[-2].bars, trend[-1].bars) >= trend[0].bars
    runs_off &= not now.is_blind and (now.is_at_resolution_limit or not is_at_noise)
    return (stagnate | runs_off) & ~trend[-1].met
