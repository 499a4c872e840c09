"""The steps whose rule does not see their data, as a dense rule on the data alone shows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from firedrake_dwr.algebra.transient.rule import Rule, Step
from firedrake_dwr.symbolic.transient.signals import Signal

#: The data is sampled at so many times, so a pulse may be about that much shorter than the span.
SAMPLES = 2**16
# A rule sees a signal if it errs by less than this share of the signal's variation on the step.
# A dense rule with the second number of points is three times as good as that.
_SEEN, _FEWEST_SAMPLES = 1e-3, 64


def unseen_steps(
    signals: Sequence[Signal], rule: Rule, steps: Sequence[Step]
) -> dict[Step, list[Step]]:
    """Each such step, with the halves of halves on which the `rule` sees all `signals`."""
    spacing = (steps[-1].end - steps[0].start) / SAMPLES
    pieces: dict[Step, list[Step]] = {}
    waiting, floors = [(step, step) for step in steps], np.zeros(len(signals))
    while waiting and signals:
        starts, ends = np.array([piece for _, piece in waiting]).T
        are_unseen = np.zeros(len(waiting), dtype=bool)
        for i, signal in enumerate(signals):
            misses, size = _misses(signal, rule, starts, ends - starts, spacing)
            floors[i] = max(floors[i], 1e-12 * size)
            are_unseen |= (misses > floors[i]) & (ends - starts > spacing)
        halves = []
        for (step, piece), is_unseen in zip(waiting, are_unseen, strict=True):
            if is_unseen:
                halves += [(step, half) for half in piece.halves()]
            elif piece != step:
                pieces.setdefault(step, []).append(piece)
        waiting = halves
    return {step: sorted(each) for step, each in pieces.items()}


def _misses(
    signal: Signal, rule: Rule, starts: np.ndarray, lengths: np.ndarray, spacing: float
) -> tuple[np.ndarray, float]:
    """By how much the rule errs too much on each step, and the signal's size."""
    counts = np.maximum(lengths / spacing, _FEWEST_SAMPLES).astype(int)
    firsts, step = np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), counts)
    shares = (np.arange(len(step)) - firsts[step] + 0.5) / counts[step]
    dense = signal(starts[step] + lengths[step] * shares)
    means = np.add.reduceat(dense, firsts) / counts
    variation = np.add.reduceat(np.abs(dense - means[step]), firsts) / counts
    seen = signal(starts[:, None] + lengths[:, None] * rule.points) - means[:, None]
    # A burst may have no mean. Then the rule's points show none of its variation.
    hidden = variation / 10 - np.abs(seen).max(axis=1)
    return np.maximum(np.abs(seen @ rule.weights) - _SEEN * variation, hidden), np.abs(dense).max()
