"""The Lagrangian of a step at single times, for what only forms in space can tell."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.transient.goals import END
from firedrake_dwr.algebra.vectors import Vector, dot
from firedrake_dwr.errors.modelling import effect
from firedrake_dwr.errors.roughness import Roughness, of_jumps, of_quadrature
from firedrake_dwr.problems.transient.backward import Weighed
from firedrake_dwr.symbolic.forms import Forms
from firedrake_dwr.symbolic.perturbations import Perturbation


class Sample(NamedTuple):
    """What the Lagrangian takes. The clock and the rate stay set until the next sample is made."""

    u: Vector
    z: Vector
    factors: np.ndarray
    weights: np.ndarray = np.ones(1)


def inside(weighed: Weighed, scale: float = 1.0) -> Iterator[Sample]:
    """One for each stage. They add up to `scale` times the step's integral."""
    point = weighed.in_space
    scheme, step = point.scheme, point.step
    rates = scheme.rates(step, point.U)
    for i in scheme.times(step, scheme.rule.points):
        scheme.operators.hold(None, rates[i], scheme.operators.zeros)
        factors = [
            *point.goals.factors(weighed.gradient, i),
            step.length * scheme.rule.weights[i],
            0,
        ]
        yield Sample(point.U[i], weighed.Z[i], scale * np.array(factors))


def at_ends(weighed: Weighed) -> Iterator[Sample]:
    """The jump from the initial value, and the goal at the end, if this step has them."""
    point = weighed.in_space
    scheme, rule, zeros = point.scheme, point.scheme.rule, point.scheme.operators.zeros
    factors = point.goals.factors(weighed.gradient, END)
    if weighed.index == 0:
        scheme.at_jump(point.step)
        scheme.operators.hold(None, zeros, zeros)
        yield Sample(rule.left @ point.U, rule.left @ weighed.Z, np.array([*0 * factors, 0, 1]))
    if factors.any():
        scheme.operators.clock.now.assign(point.step.end)
        yield Sample(rule.right @ point.U, zeros, np.array([*factors, 0, 0]))


def roughness(
    fine: Discretisation, samples: Iterable[Sample], doubts_quadrature: bool
) -> tuple[Roughness, float]:
    """What both spaces miss alike, and how much of that is the fault of rough data."""
    found, of_data = Roughness(), 0.0
    for sample in samples:
        rough = of_quadrature(fine, sample) if doubts_quadrature else Roughness()
        found, of_data = found + rough + of_jumps(fine, sample), of_data + rough.total
    return found, of_data


def is_initial(change: Perturbation, forms: Forms) -> bool:
    """Whether the change is one of the initial value alone."""
    return change.values is None and not any(map(change.lagrangian.holds, forms.factors[:-1]))


def effects(changes: Sequence[Perturbation], steps: Iterable[Weighed], goals: int) -> np.ndarray:
    """δJ = δL(u, z) + ρ*(u, z)(δg) for each change and goal, summed over these `steps`."""

    @functools.lru_cache(len(changes))
    def shift(index: int, fine: Discretisation, time: float | None) -> Vector:
        values = changes[index].values
        assert values is not None
        return np.nan_to_num(fine.boundary_change(values), posinf=0, neginf=0)

    found = np.zeros((len(changes), goals))
    for weighed in steps:
        scheme, step, fine = (
            weighed.in_space.scheme,
            weighed.in_space.step,
            weighed.window.level.fine,
        )
        for index, change in enumerate(changes):
            for sample in itertools.chain(inside(weighed), at_ends(weighed)):
                found[index, weighed.goal] += effect(change, fine, [sample])[0]
            for i in scheme.times(step, scheme.rule.points) if change.values is not None else ():
                moves = scheme.operators.boundary_values.are_moving
                values = shift(index, fine, float(scheme.operators.clock.now) if moves else None)
                found[index, weighed.goal] += dot(weighed.adjoint_residual[i], values, fine.comm)
    return found
