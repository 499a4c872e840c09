"""The times that no step may cross, and the goals' parts tied to them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from firedrake_dwr.problems.transient.pulses import dense_times
from firedrake_dwr.symbolic.transient.goals import Part
from firedrake_dwr.symbolic.transient.problem import TimeProblem
from firedrake_dwr.symbolic.transient.signals import Signal

# Times closer than this share of the span are one.
SAME = 1e-10


def fixed_times(problem: TimeProblem, breakpoints: Sequence[float]) -> np.ndarray:
    """The span's ends, the `breakpoints`, the goals' times, and those at which data switches."""
    start, end = problem.start, problem.end
    fixed, slack = np.array([start, end]), SAME * (end - start)
    fixed = _with(fixed, [*breakpoints, *problem.goals.limits(start, end, slack)], slack)
    for level_set in problem.signals().level_sets():
        fixed = _with(fixed, _roots(level_set, fixed, slack), slack)
    return fixed


def tied(parts: Sequence[Part], fixed: np.ndarray) -> list[Part]:
    """The `parts`, with the `fixed` times for theirs."""
    found = []
    for part in parts:
        start, end = (fixed[np.abs(fixed - time).argmin()] for time in part.span(*fixed[[0, -1]]))
        part = replace(part, start=start, end=end)
        if part.kind == "value" and end == fixed[0]:
            part = replace(part, kind="first value")
        found.append(part)
    return found


def _with(fixed: np.ndarray, times: Sequence[float] | np.ndarray, slack: float) -> np.ndarray:
    times = np.sort(times)
    times = times[(fixed[0] < times) & (times < fixed[-1])]
    after = np.searchsorted(fixed, times)
    gaps = [fixed[after] - times, times - fixed[after - 1]]
    is_new = np.min([*gaps, np.diff(times, prepend=-np.inf)], axis=0) > slack
    return np.union1d(fixed, times[is_new])


def _roots(level_set: Signal, fixed: np.ndarray, slack: float) -> np.ndarray:
    inside = fixed[[0, -1]] + [slack, -slack]
    # A dip below zero, as of |t − c| − ε, lies at a kink, which is fixed before it.
    times = np.union1d(dense_times(*fixed[[0, -1]]), [*inside, *fixed[1:-1]])
    (changes,) = np.nonzero(np.diff(level_set(times) > 0))
    low, high = times[changes], times[changes + 1]
    is_positive = level_set(low) > 0
    for _ in range(60 if len(changes) else 0):
        middle = (low + high) / 2
        is_before = (level_set(middle) > 0) == is_positive
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    # A switch at 0.3 is at 0.3, not a rounding error away.
    rounded = np.array([float(f"{time:.14g}") for time in high])
    return np.where(np.abs(rounded - high) < 1e-4 * slack, rounded, high)
