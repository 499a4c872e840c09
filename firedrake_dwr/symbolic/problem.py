"""The user's problem and goals, checked and brought into one shape."""

from __future__ import annotations

import zlib
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_dwr._firedrake_private import boundary_value, subspace_indices
from firedrake_dwr.symbolic.checks import check_boundary_labels, check_problem, check_terms
from firedrake_dwr.symbolic.enrichment import enrich, goal_order, increments, is_real
from firedrake_dwr.symbolic.forms import Forms
from firedrake_dwr.symbolic.goals import GoalSet
from firedrake_dwr.symbolic.rewriting import parts_as_expressions
from firedrake_dwr.symbolic.terms import Expr, Terms

_CELL_SIZES = (ufl.CellDiameter, ufl.Circumradius, ufl.MinCellEdgeLength, ufl.MaxCellEdgeLength)


class Condition(NamedTuple):
    """A Dirichlet condition, apart from any space."""

    indices: tuple[int, ...]
    value: Expr
    sub_domain: Any


def checksum(data: fd.Function | fd.Constant) -> list[int]:
    return [zlib.crc32(np.ascontiguousarray(dat.data_ro).data) for dat in data.dat]


class GoalProblem:
    """What the user wrote, as templates from which every level takes its forms."""

    def __init__(self, problem: fd.NonlinearVariationalProblem, goal: Any, enrichment: Any) -> None:
        check_problem(problem)
        self.original = problem
        self.u = problem.u
        self.space = self.u.function_space()
        self.mesh = self.space.mesh().unique()
        self.goals = GoalSet(goal)
        self.compiler_parameters = dict(problem.form_compiler_parameters or {})
        self.enriched_space = enrich(self.space, self._increments(enrichment))
        self.order = goal_order(self.space)
        self._mapping = self._canonical_terminals()

        F, J, Jp, objective = (
            None if form is None else self._normalised(Terms(form), f"The problem's {name}").form
            for name, form in zip(
                ("F", "J", "Jp", "objective"),
                (problem.F, problem.J, problem.Jp, problem.E),
                strict=True,
            )
        )
        assert F is not None and J is not None
        self.forms = Forms(self.u, F, self._normalised_atoms(), J, Jp, objective)
        if isinstance(problem, fd.LinearVariationalProblem):
            self._check_linear_problem(J)
        if self._has_true_jacobian():
            self.forms.J = None
        self._enriched_forms: dict[int, Forms] = {}
        self.conditions()

    def enriched_forms(self, geometry_degree: int) -> Forms:
        if geometry_degree not in self._enriched_forms:
            self._enriched_forms[geometry_degree] = self.forms.enriched(
                self.enriched_space, geometry_degree, self.compiler_parameters
            )
        return self._enriched_forms[geometry_degree]

    def conditions(self) -> list[Condition]:
        """The Dirichlet conditions, with the values that they have now."""
        conditions = []
        for bc in self.original.bcs:
            check_boundary_labels(bc)
            value = boundary_value(bc)
            terms = Terms(points=((value, (0.0,) * self.mesh.geometric_dimension),))
            check_terms(terms, self.mesh, "A DirichletBC's value")
            conditions.append(Condition(subspace_indices(bc), value, bc.sub_domain))
        return conditions

    def coefficients(self) -> list[fd.Function]:
        """The functions that the forms take as data, in the order of their creation."""
        found = [node for node in self._terminals if isinstance(node, fd.Function)]
        return sorted((f for f in found if f is not self.u), key=lambda f: f.count())

    def constants(self) -> list[fd.Constant]:
        return [node for node in self._terminals if isinstance(node, fd.Constant)]

    def cell_sizes(self) -> list[Any]:
        """The measures of a cell's size that the forms use."""
        return sorted((node for node in self._terminals if isinstance(node, _CELL_SIZES)), key=str)

    @cached_property
    def _terminals(self) -> set[Expr]:
        forms = self.forms
        optional = [Terms(form) for form in (forms.J, forms.Jp, forms.objective) if form]
        everything = (forms.residual, *forms.atoms, *optional)
        return {node for terms in everything for node in terms.nodes() if not node.ufl_operands}

    def fingerprint(self) -> list[Any]:
        """Checksums of this rank's share of the solution and of all data, to notice a change."""
        values = [Terms(points=((condition.value, ()),)) for condition in self.conditions()]
        nodes = self._terminals.union(*(terms.nodes() for terms in values))
        data = [node for node in nodes if isinstance(node, fd.Function | fd.Constant)]
        ordered = [self.mesh.coordinates, *self.goals.constants, *sorted(data, key=repr)]
        return [*map(checksum, ordered), *(repr(terms.points) for terms in values)]

    def _increments(self, enrichment: Any) -> tuple[int, ...]:
        degrees = increments(self.space, enrichment, "enrichment")
        if any(not d and not is_real(field) for d, field in zip(degrees, self.space, strict=True)):
            raise ValueError(
                f"enrichment={enrichment!r} leaves a component as it is, so the estimate would "
                "miss its error. Add at least 1 to every component but Real ones."
            )
        return degrees

    def _canonical_terminals(self) -> dict[Expr, Expr]:
        """Undo ``restrict=True``, and tie ``u.sub(i)`` to the unknown."""
        mapping = parts_as_expressions(self.u)
        mapping[self.original.u_restrict] = self.u
        for argument in self.original.J.arguments():
            mapping[argument] = fd.Argument(self.space, argument.number())
        return mapping

    def _normalised(self, terms: Terms, label: str) -> Terms:
        check_terms(terms, self.mesh, label)
        return terms.map(lambda term, _: expand_derivatives(term)).replace(self._mapping)

    def _normalised_atoms(self) -> list[Terms]:
        normalised = {}
        for label, atoms in zip(self.goals.labels, self.goals.atoms_of, strict=True):
            normalised.update({atom: self._normalised(atom, label) for atom in atoms})
            if not any(normalised[atom].holds(self.u) for atom in atoms):
                raise ValueError(
                    f"{label} does not depend on the solution u. Write it in terms of the "
                    "Function that the problem solves for."
                )
        return [normalised[atom] for atom in self.goals.atoms]

    def _has_true_jacobian(self) -> bool:
        if isinstance(self.original, fd.LinearVariationalProblem):
            return True
        return bool(
            self.original.J.equals(fd.derivative(self.original.F, self.original.u_restrict))
        )

    def _check_linear_problem(self, a: ufl.Form) -> None:
        # F = a(u, v) − L(v) holds u in as many integrals as a has, unless a or L hides more.
        holding = [
            integral
            for integral in self.forms.residual.form.integrals()
            if Terms(ufl.Form([integral])).holds(self.u)
        ]
        if Terms(a).holds(self.u) or len(holding) > len(a.integrals()):
            raise ValueError(
                "The forms of a LinearVariationalProblem hold its solution u as data. Copy the "
                "old values into another Function, or state a NonlinearVariationalProblem."
            )
