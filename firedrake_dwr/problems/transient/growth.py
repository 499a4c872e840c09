"""How long a step may be before it damps an instability, which no estimate would then show."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from firedrake.exceptions import ConvergenceError

from firedrake_dwr.algebra.solving.rates import distance_from_rates, disturbance
from firedrake_dwr.algebra.transient.operators import Operators
from firedrake_dwr.algebra.transient.rule import Step, rule_of
from firedrake_dwr.algebra.transient.scheme import Scheme
from firedrake_dwr.algebra.vectors import Vector
from firedrake_dwr.problems.transient.forward import Forward

#: A growth by e to this power can lift a seed that no jump shows. A lesser one is a lost wave's.
INSTABILITY = 4.0
# The span is looked at in so many parts, each for so many modes.
_PARTS, _MODES = 4, 20
# A probe finds the modes that turn about once within it. These are its shares of a step.
_PROBES = np.array([1 / 4, 1 / 40, 1 / 400])
# So many of the modes that seem to grow are checked. A true one must lie within this share of
# that growth.
_CHECKED, _SURE = 2, 0.6
# The shares of a mode's rate that a scheme must keep, to show its growth and to follow it.
_SHOWN, _FOLLOWED = 0.5, 0.9


def longest_steps(
    forward: Forward, shortest: float, is_thorough: bool, matters: bool = False
) -> np.ndarray:
    """For each step, the length up to which the next degree shows every mode's growth.

    If that `matters` to a goal, the user's own degree must follow it. Either is taken to hold
    for the `shortest`, and is not looked for beyond twice the present length.
    If it `is_thorough`, it asks of the present steps alone, but in the enriched space, which may
    be unstable where the user's is not, and for much faster modes too.
    """
    windows = [each for each in forward.windows for _ in each.steps]
    starts, ends = np.array(forward.steps).T
    count = 1 if windows[0].level.problem.forms.is_autonomous else _PARTS
    parts = (count * ((starts + ends) / 2 - starts[0]) / (ends[-1] - starts[0])).astype(int)
    longest = np.full(len(starts), np.inf)
    for part in np.unique(parts):
        (own,) = np.nonzero(parts == part)
        index, length = own[len(own) // 2], (ends - starts)[own].max()
        if (most := length * (1 if is_thorough else 2)) <= shortest * (1 + 1e-6):
            continue
        window, u = windows[index], rule_of(windows[0].degree).right @ forward.stages[index]
        probes = length * _PROBES[: 1 + is_thorough * (length * _PROBES[:-1] > shortest).sum()]
        try:
            allowed = _longest_at(
                Scheme(window.operators(is_thorough), rule_of(window.degree + (not matters))),
                _FOLLOWED if matters else _SHOWN,
                window.level.embedding(u) if is_thorough else u,
                [Step(starts[index], starts[index] + each) for each in probes],
                most / 2.0 ** np.arange(np.log2(most / shortest)),
                ends[-1] - starts[own[0]],
            )
        except ConvergenceError:
            # A short step of a stable problem can be solved.
            allowed = length / 2
        longest[own] = max(shortest, allowed)
    if matters and np.isfinite(longest).any():
        # Its seed before and its wave after may be too small for any estimate to miss them.
        longest = np.minimum(longest, longest[np.isfinite(longest)].max())
    return longest * (1 + 1e-6)


def _longest_at(
    scheme: Scheme, share: float, u: Vector, probes: list[Step], lengths: np.ndarray, span: float
) -> float:
    """Half the least of these `lengths` at which `scheme` keeps less of a growth near `u`."""
    found = []
    for probe in probes:
        for rate, mode in _growing(scheme.operators, probe, u, span):
            kept = np.log(np.abs(scheme.rule.response(rate * lengths)[1]))
            if len(damping := lengths[kept < -rate.real * lengths * share]):
                found.append((rate, mode, damping.min() / 2))
    at = scheme.at(probes[0], 0.5)
    for rate, mode, allowed in sorted(found, key=lambda x: x[0].real / abs(x[0]))[:_CHECKED]:
        if distance_from_rates(scheme.operators, at, u, rate, mode) < -rate.real * _SURE:
            return allowed
    return np.inf


def _growing(
    operators: Operators, probe: Step, u: Vector, span: float
) -> Iterator[tuple[complex, Vector]]:
    """The rates and the modes that seem to grow so much over the `span`."""
    impulse = np.random.default_rng(operators.comm.rank).normal(size=len(u))
    found = disturbance(operators, probe, u, impulse, _MODES)
    # A doubt is mostly one of the frequency.
    grow = ((found.rates.real + found.doubts / 2) * span < -INSTABILITY) & (found.rates.imag >= 0)
    for rate, shares in zip(found.rates[grow], found.shares[grow], strict=True):
        yield rate, shares @ found.basis
