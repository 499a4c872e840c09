"""The one shape in which every kind of problem hands over its Lagrangian."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from firedrake_dwr.algebra.discretisation import Discretisation, Value
from firedrake_dwr.algebra.vectors import Vector
from firedrake_dwr.symbolic.problem import Condition
from firedrake_dwr.symbolic.terms import Terms


class Sample(NamedTuple):
    """One term of L: the `values` of the slots of the forms `on` one mesh.

    A steady problem has one, an eigenvalue up to four, and a problem in time one for each stage.
    """

    on: Discretisation
    values: Mapping[str, Value]
    #: The derivatives of L by the Dirichlet values, ρ*(u, z), and by the reactions' test functions.
    adjoint_residual: Vector | None = None
    residual: Vector | None = None

    def of(self, template: Terms, **others: Value) -> Vector:
        """A 1-form that was derived from the Lagrangian, and may have `others` slots."""
        return self.on.vector(template, **{**self.values, **others})

    def is_idle(self, terms: Terms) -> bool:
        """Whether this sample switches off all of these `terms`, which come from the Lagrangian."""
        forms = self.on.forms
        if not forms.switches:
            return False
        return not any(np.any(self.values[n]) for n in forms.slots_in(terms) if n in forms.switches)

    def lagrangian(self) -> Vector:
        """L, cell by cell."""
        residual, *goals = self.on.forms.cell_lagrangian
        parts = (self.on.goal_vector(each, **self.values) for each in goals if each)
        return sum(parts, self.of(residual))

    def density(self, e: Vector, e_star: Vector) -> Vector:
        """½ ρ(u)(e*) + ½ ρ*(u, z)(e), vertex by vertex."""
        return self.of(self.on.forms.discretisation_density, e=e, e_star=e_star)

    def weighted_conditions(self) -> Iterator[tuple[Condition, Vector]]:
        """Each condition and each reaction, with the derivative of L by its nodal values."""
        on = self.on
        if self.adjoint_residual is not None:
            for condition, nodes in zip(on.conditions, on.nodes_of_conditions, strict=True):
                yield condition, nodes * self.adjoint_residual
        if self.residual is not None:
            for k, lift in on.forms.lifts.items():
                condition, factor = on.condition_of(lift), np.asarray(self.values["factors"])[k]
                shares = on.shares_of(lift) * (1 - on.off([on.evaluated(condition)]))
                yield condition, factor * shares * self.residual


#: A sample, and how much it counts for each goal.
Counted = tuple[Sample, np.ndarray]
