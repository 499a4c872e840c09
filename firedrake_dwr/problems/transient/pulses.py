"""The steps whose rule does not see their data, as a dense rule on the data alone shows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.interpolate import CubicSpline

from firedrake_dwr.algebra.transient.rule import Rule, Step
from firedrake_dwr.symbolic.tables import Holder, read, space_of
from firedrake_dwr.symbolic.transient.problem import TimeProblem
from firedrake_dwr.symbolic.transient.signals import Signal

#: The data is sampled at so many times, so a pulse may be about that much shorter than the span.
SAMPLES = 2**16
# A rule sees a signal if it errs by less than this share of the signal's variation on the step.
# A dense rule with the second number of points is three times as good as that.
_SEEN, _FEWEST_SAMPLES = 1e-3, 64
# A pulse that moves is watched from the best of so many points.
_PROBES = 8
# How often a callable is asked beforehand: for a number, for a function, and at most.
_FEWEST_ASKED, _MOST_ASKED = (4096, 256), 2**14


class Watched(NamedTuple):
    """A `signal` that is known at so many times of the span."""

    signal: Signal
    samples: int = SAMPLES


def dense_times(start: float, end: float) -> np.ndarray:
    return start + (end - start) * (np.arange(SAMPLES) + 0.5) / SAMPLES


def watched(problem: TimeProblem) -> list[Watched]:
    """The ways in which its data depends on the time."""
    times = dense_times(problem.start, problem.end)
    found = [
        Watched(max(passes, key=lambda each: np.ptp(each(times))) if passes[1:] else passes[0])
        for passes in problem.signals().factors(_probes(problem.mesh))
    ]
    return found + [_tabled(problem, source) for source in problem.tables.sources]


def _tabled(problem: TimeProblem, source: Holder) -> Watched:
    """A callable is asked at least as often as the user's own loop would ask it, within reason."""
    V, own = space_of(source), (problem.end - problem.start) / problem.first_step
    count = int(np.clip(2 * own, _FEWEST_ASKED[V is not None], _MOST_ASKED))
    times, comm = np.linspace(problem.start, problem.end, count + 1), problem.mesh.comm
    # A drawn mean of its values sees a change anywhere.
    weights = np.random.default_rng(comm.rank).uniform(size=len(read(source)))
    means = [weights @ problem.tables.holders[source](V, time) for time in times.tolist()]
    return Watched(CubicSpline(times, comm.allreduce(np.array(means))), count)


def unseen_steps(
    signals: Sequence[Watched], rule: Rule, steps: Sequence[Step]
) -> dict[Step, list[Step]]:
    """Each such step, with the halves of halves on which the `rule` sees all `signals`."""
    span = steps[-1].end - steps[0].start
    pieces: dict[Step, list[Step]] = {}
    waiting, floors = [(step, step) for step in steps], np.zeros(len(signals))
    while waiting and signals:
        starts, ends = np.array([piece for _, piece in waiting]).T
        are_unseen = np.zeros(len(waiting), dtype=bool)
        for i, (signal, samples) in enumerate(signals):
            spacing = span / samples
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


def _probes(mesh: fd.MeshGeometry) -> np.ndarray:
    """A few points in the box round `mesh`, the same on all ranks."""
    x = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    limits = np.array([(sign * x).max(axis=0, initial=-np.inf) for sign in (-1, 1)])
    mesh.comm.Allreduce(MPI.IN_PLACE, limits, MPI.MAX)
    shares = (0.5 + np.arange(_PROBES)[:, None] * np.sqrt([2, 3, 5])[: x.shape[1]]) % 1
    return shares * limits.sum(axis=0) - limits[0]
