"""The Lagrangian of a step at single times, for what only forms in space can tell.

Each takes the step's `point`, the goal's `gradient` by its parts, and the adjoint's stages `Z`.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firedrake_dwr.algebra.discretisation import Discretisation, Value
from firedrake_dwr.algebra.transient.rule import Moment
from firedrake_dwr.algebra.transient.scheme import Stages
from firedrake_dwr.algebra.vectors import Vector
from firedrake_dwr.errors.samples import Sample
from firedrake_dwr.problems.transient.adjoints import Point


def inside(point: Point, gradient: np.ndarray, Z: Stages, scale: float = 1.0) -> Iterator[Sample]:
    """One for each stage. They add up to `scale` times the step's integral."""
    scheme, step, on = point.scheme, point.step, point.scheme.operators.discretisation
    rates, weights = scheme.rates(step, point.U), scale * step.length * scheme.rule.weights
    for i in range(scheme.rule.size):
        values = {"u": point.U[i], "z": Z[i], "rate": rates[i], "in_step": weights[i]}
        factors = scale * point.goals.factors(gradient, i)
        yield _sample(on, point.goals.moment(i), factors=factors, **values)


def at_ends(point: Point, gradient: np.ndarray, Z: Stages, is_first: bool) -> Iterator[Sample]:
    """The jump from the initial value if the step `is_first`, and any goal at one of its times."""
    rule, on, goals = point.scheme.rule, point.scheme.operators.discretisation, point.goals
    if is_first:
        u, z = rule.left @ point.U, rule.left @ Z
        yield _sample(on, point.scheme.at(point.step, 0), u=u, z=z, at_start=1.0)
    for i in goals.readings:
        if (factors := goals.factors(gradient, i)).any():
            yield _sample(on, goals.moment(i), factors=factors, u=goals.state(i))


def on_boundary(point: Point, adjoint_residual: Stages) -> Iterator[Sample]:
    """One for each time at which the step takes its Dirichlet values."""
    scheme, on = point.scheme, point.scheme.operators.discretisation
    rows = scheme.rule.from_radau.T @ adjoint_residual
    for share, row in zip(scheme.rule.radau_points, rows, strict=True) if on.conditions else ():
        yield _sample(on, scheme.at(point.step, share))._replace(adjoint_residual=row)


def of_jump(on: Discretisation, at: Moment, before: Vector, after: Vector, z: Vector) -> Sample:
    return _sample(on, at, u=after, before=before, z=z, at_jump=1.0)


def _sample(on: Discretisation, at: Moment, **values: Value) -> Sample:
    unused: dict[str, Value] = dict.fromkeys(on.forms.switches, 0.0)
    unused |= dict.fromkeys(on.forms.functions, on.zeros) | {
        "factors": np.zeros(len(on.forms.atoms))
    }
    return Sample(on, {**unused, **at, **values})
