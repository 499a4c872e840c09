"""A wave so fast that both degrees in time damp it away, in the solution and in the adjoint.

No comparison of the two shows it. But what a step takes from the solution is its jump. So find
the modes of that jump, and let them go on as the equations say, with no steps at all.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from firedrake_dwr.algebra.solving.rates import disturbance
from firedrake_dwr.algebra.transient.goals import StepGoals
from firedrake_dwr.algebra.transient.rule import Step
from firedrake_dwr.algebra.transient.scheme import Start
from firedrake_dwr.algebra.vectors import Vector
from firedrake_dwr.problems.transient.forward import Forward, Taken
from firedrake_dwr.problems.transient.growth import INSTABILITY
from firedrake_dwr.problems.transient.windows import ENRICHED

# So many modes are sought, with a step that is so many times shorter than the sweep's.
_MODES = 12
# A mode stands alone if its frequency is known to this share. The others fill a band, of which
# every shorter step resolves more, so that the levels show them.
_ALONE = 0.05


def lost_waves(taken: Taken, forward: Forward) -> np.ndarray:
    """What each step of `forward` costs each goal, of the waves in the jump of the one `taken`."""
    scheme, step = taken.window.scheme(ENRICHED), taken.step
    (starts, ends), gradients = np.array(forward.steps).T, forward.gradients
    lengths, rest = (ends - starts) * (ends > step.start), Step(step.start, ends[-1])
    instant = Step(step.start, step.start + step.length / _MODES)
    u, impulse = scheme.rule.right @ taken.U, scheme.jump(step, taken.U, taken.start)
    found = disturbance(scheme.operators, instant, u, impulse, _MODES)
    costs = np.zeros((len(starts), len(gradients)))
    for i in np.flatnonzero(found.doubts < _ALONE * found.rates.imag):
        rate = found.rates[i]
        losses = -np.log(np.abs(scheme.rule.response(1j * rate.imag * lengths)[1])).clip(max=0)
        # Within its doubt, the wave is taken to keep its size.
        decay = np.clip(0, rate.real - found.doubts[i], rate.real + found.doubts[i]) * rest.length
        lost = np.exp(min(-decay, INSTABILITY)) * -np.expm1(-losses.sum())
        if lost > 1e-12:
            # With its conjugate, the wave is twice the real part.
            wave = 2 * found.shares[i] / (scheme.rule.response(rate * step.length)[0] - 1)
            effects = _effects(taken, rest, u, lost * wave @ found.basis, abs(rate))
            costs += np.outer(losses / losses.sum(), np.abs(gradients) @ effects)
    return costs


def _effects(taken: Taken, rest: Step, u: Vector, wave: Vector, frequency: float) -> np.ndarray:
    """The most that `wave` changes each part of the goals over the `rest` of the span."""
    scheme = taken.window.scheme(ENRICHED)
    parts = [
        replace(
            each, kind="integral" if each.kind == "integral" else "value", start=None, end=rest.end
        )
        for each in taken.window.level.problem.goals.parts
    ]

    def values(x: Vector) -> np.ndarray:
        U = np.tile(u + x, (scheme.rule.size, 1))
        residual = partial(scheme.residual, rest, U, Start(U[0]))
        return StepGoals(parts, scheme, rest, U, residual).values

    up, down = (np.array([values(sign * x) for x in (wave.real, wave.imag)]) for sign in (1, -1))
    # An integral in time keeps half a swing of what is linear in the wave, and all of its energy.
    kept = [1 if each.kind == "value" else min(2 / frequency / rest.length, 1) for each in parts]
    energy = np.abs((up + down) / 2 - values(0 * u)).mean(axis=0)
    return np.nan_to_num(kept * np.hypot(*(up - down) / 2) + energy)
