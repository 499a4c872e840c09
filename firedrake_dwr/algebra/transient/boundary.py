"""Dirichlet values that change in time, evaluated in the cells at the boundary alone."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from pyop2 import op2

from firedrake_dwr._backend.solvers import repeatable
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.vectors import Vector
from firedrake_dwr.symbolic.rewriting import part_at
from firedrake_dwr.symbolic.terms import Expr, Terms
from firedrake_dwr.symbolic.transient.forms import Clock


class BoundaryValues:
    """Called, it returns those of `discretisation` at the time of `clock`, and zero elsewhere."""

    def __init__(self, discretisation: Discretisation, clock: Clock) -> None:
        self._fixed = discretisation.constrained(0 * discretisation.free)
        self._moving: list[tuple[Callable[[], fd.Function], np.ndarray, np.ndarray]] = []
        places, bcs = discretisation.function(np.arange(len(self._fixed))), discretisation.bcs
        for i, condition in enumerate(discretisation.conditions):
            if clock.is_in(Terms.of(condition.value)):
                # Where conditions overlap, the last one counts.
                counts = (1 - discretisation.off([bcs[i]])) * discretisation.off(bcs[i + 1 :])
                targets = part_at(places, condition.indices).dat.data_ro.ravel().astype(int)
                (sources,) = np.nonzero(counts[targets])
                value = discretisation.rewrite_data(condition.value)
                self._moving.append((_evaluator(bcs[i], value), sources, targets[sources]))
        self.are_moving = bool(self._moving)

    def __call__(self) -> Vector:
        values = self._fixed.copy()
        for evaluate, sources, targets in self._moving:
            values[targets] = evaluate().dat.data_ro.ravel()[sources]
        return values


def _evaluator(bc: fd.DirichletBC, value: Expr) -> Callable[[], fd.Function]:
    mesh = bc.function_space().mesh().unique()
    V, cells = fd.FunctionSpace(mesh, bc.function_space().ufl_element()), None
    if not mesh.extruded:
        touches = np.isin(V.cell_node_map().values_with_halo, bc.nodes).any(axis=1)
        cells = op2.Subset(mesh.cell_set, np.flatnonzero(touches))
    try:
        return repeatable(fd.interpolate(value, V, subset=cells))
    except NotImplementedError:
        return fd.Projector(ufl.variable(value), fd.Function(V)).project
