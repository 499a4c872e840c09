"""The Lagrangian of a step at single times, for what only forms in space can tell."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firedrake_dwr.algebra.discretisation import Value
from firedrake_dwr.algebra.transient.goals import END
from firedrake_dwr.algebra.transient.rule import Moment
from firedrake_dwr.errors.samples import Sample
from firedrake_dwr.problems.transient.backward import Weighed


def inside(weighed: Weighed, scale: float = 1.0) -> Iterator[Sample]:
    """One for each stage. They add up to `scale` times the step's integral."""
    point = weighed.in_space
    scheme, step = point.scheme, point.step
    rates, weights = scheme.rates(step, point.U), scale * step.length * scheme.rule.weights
    for i in range(scheme.rule.size):
        values = {"u": point.U[i], "z": weighed.Z[i], "rate": rates[i], "in_step": weights[i]}
        factors = scale * point.goals.factors(weighed.gradient, i)
        sample = _sample(weighed, point.goals.moment(i), factors, **values)
        yield sample._replace(adjoint_residual=weighed.adjoint_residual[i])


def at_ends(weighed: Weighed) -> Iterator[Sample]:
    """The jump from the initial value, and the goal at the end, if this step has them."""
    point = weighed.in_space
    rule, factors = point.scheme.rule, point.goals.factors(weighed.gradient, END)
    if weighed.index == 0:
        u, z = rule.left @ point.U, rule.left @ weighed.Z
        yield _sample(weighed, point.scheme.at(point.step, 0), 0 * factors, u=u, z=z, at_start=1.0)
    if factors.any():
        yield _sample(weighed, point.goals.moment(END), factors, u=rule.right @ point.U)


def _sample(weighed: Weighed, at: Moment, factors: np.ndarray, **values: Value) -> Sample:
    fine = weighed.window.level.fine
    unused = dict.fromkeys(("z", "rate", "before"), fine.zeros) | {"in_step": 0.0, "at_start": 0.0}
    return Sample(fine, {**unused, **at, "factors": factors, **values})
