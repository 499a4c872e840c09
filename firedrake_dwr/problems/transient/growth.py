"""How long a step may be before it damps an instability, which no estimate would then show."""

from __future__ import annotations

import numpy as np

from firedrake_dwr.algebra.solving.rates import disturbance
from firedrake_dwr.algebra.transient.rule import Step, rule_of
from firedrake_dwr.problems.transient.forward import Forward
from firedrake_dwr.problems.transient.windows import LOW

# The span is looked at in so many parts, each for so many modes, by a step so many times shorter.
_PARTS, _MODES, _SHORTER = 4, 20, 4


def longest_steps(forward: Forward, shortest: float) -> np.ndarray:
    """For each step, the length up to which the next degree keeps half of every mode's growth.

    That is taken to hold for the `shortest`, and is not looked for beyond twice the present one.
    """
    steps, windows = forward.steps, [each for each in forward.windows for _ in each.steps]
    starts, ends = np.array(steps).T
    span, level = Step(starts[0], ends[-1]), windows[0].level
    count = 1 if level.problem.forms.is_autonomous else _PARTS
    parts = (count * ((starts + ends) / 2 - span.start) / span.length).astype(int)
    longest, rule = np.full(len(steps), shortest), rule_of(windows[0].degree + 1)
    random = np.random.default_rng(level.comm.rank)
    for part in np.unique(parts):
        (own,) = np.nonzero(parts == part)
        index, length = own[len(own) // 2], (ends - starts)[own].max()
        if 2 * length <= shortest:
            continue
        scheme, start = windows[index].scheme(LOW), starts[index]
        u, instant = (
            scheme.rule.right @ forward.stages[index],
            Step(start, start + length / _SHORTER),
        )
        found = disturbance(scheme.operators, instant, u, random.normal(size=len(u)), _MODES)
        # A mode matters if it grows for certain, and by the factor e over the span.
        rates = found.rates[(found.rates.real + found.doubts) * span.length < -1]
        lengths = 2 * length / 2.0 ** np.arange(np.log2(2 * length / shortest))
        z = np.outer(lengths, rates)
        is_damped = (
            np.log(np.abs(rule.response(z.ravel())[1])).reshape(z.shape) < -z.real / 2
        ).any(1)
        longest[own] = max(shortest, lengths[is_damped].min(initial=np.inf) / 2)
    return longest * (1 + 1e-6)
