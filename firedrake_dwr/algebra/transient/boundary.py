"""Dirichlet values that change in time, evaluated in the cells at the boundary alone."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr._backend.assembly import cells_touching, repeatable
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.transient.rule import Moment
from firedrake_dwr.algebra.vectors import Vector
from firedrake_dwr.symbolic.rewriting import part_at
from firedrake_dwr.symbolic.terms import Expr, Terms
from firedrake_dwr.symbolic.transient.forms import Clock


class BoundaryValues:
    """Called, it returns those of `discretisation` at a moment of `clock`, and zero elsewhere."""

    def __init__(self, discretisation: Discretisation, clock: Clock) -> None:
        self._on, self.fixed = discretisation, discretisation.constrained(0 * discretisation.free)
        self._moving: list[tuple[Callable[[], fd.Function], np.ndarray, np.ndarray]] = []
        places, bcs = (
            discretisation.function(np.indices(self.fixed.shape, float)[0]),
            discretisation.bcs,
        )
        for i, condition in enumerate(discretisation.conditions):
            if clock.is_in(Terms.of(condition.value)):
                targets = part_at(places, condition.indices).dat.data_ro.ravel().astype(int)
                (sources,) = np.nonzero(discretisation.nodes_of_conditions[i][targets])
                value = discretisation.rewrite_data(condition.value)
                self._moving.append((_evaluator(bcs[i], value), sources, targets[sources]))
        self.are_moving = bool(self._moving)

    def __call__(self, at: Moment) -> Vector:
        self._on.hold(**at)
        values = self.fixed.copy()
        for evaluate, sources, targets in self._moving:
            values[targets] = evaluate().dat.data_ro.ravel()[sources]
        return values


def _evaluator(bc: fd.DirichletBC, value: Expr) -> Callable[[], fd.Function]:
    mesh = bc.function_space().mesh().unique()
    V = fd.FunctionSpace(mesh, bc.function_space().ufl_element())
    try:
        return repeatable(fd.interpolate(value, V, subset=cells_touching(V, bc.nodes)))
    except NotImplementedError:
        return fd.Projector(ufl.variable(value), fd.Function(V)).project
