"""The user's problem and goals, checked and brought into one shape."""

from __future__ import annotations

import zlib
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.differentiation import BaseFormDerivative

from firedrake_dwr._backend.objects import boundary_value, subspace_indices
from firedrake_dwr.diagnostics import variable_names
from firedrake_dwr.symbolic.checks import (
    check_boundary_labels,
    check_problem,
    check_terms,
    has_own_nodes,
)
from firedrake_dwr.symbolic.data import Data, Meanings
from firedrake_dwr.symbolic.enrichment import (
    Degrees,
    enrich,
    increments,
    is_mixed,
    is_real,
)
from firedrake_dwr.symbolic.forms import Forms
from firedrake_dwr.symbolic.goals import Goals, GoalSet, Integrated
from firedrake_dwr.symbolic.loads import density, load_measure, summands
from firedrake_dwr.symbolic.quadrature import highest_degree
from firedrake_dwr.symbolic.reactions import Lift
from firedrake_dwr.symbolic.rewriting import parts_as_expressions, space_on
from firedrake_dwr.symbolic.roots import differentiable_at_zero
from firedrake_dwr.symbolic.terms import Expr, Point, Terms

_CELL_SIZES = (ufl.CellDiameter, ufl.Circumradius, ufl.MinCellEdgeLength, ufl.MaxCellEdgeLength)


class Condition(NamedTuple):
    """A Dirichlet condition, apart from any space."""

    indices: tuple[int, ...]
    value: Expr
    sub_domain: tuple[int | str, ...]
    #: The user's condition, if that chooses its own nodes.
    pins: fd.DirichletBC | None = None
    kind: type[fd.DirichletBC] = fd.DirichletBC

    def holds(self, function: fd.Function) -> bool:
        return Terms.of(self.value).holds(function)


def checksum(data: fd.Function | fd.Constant) -> list[int]:
    return [zlib.crc32(np.ascontiguousarray(dat.data_ro).data) for dat in data.dat]


class GoalProblem:
    """What the user wrote, as templates from which every level takes its forms."""

    def __init__(
        self,
        problem: fd.NonlinearVariationalProblem,
        goal: Goals | GoalSet,
        enrichment: Degrees = 1,
        data: Meanings | None = None,
    ) -> None:
        check_problem(problem)
        self.original = problem
        self.users_u = self.u = problem.u
        if any(field.boundary_set for field in self.u.function_space()):
            # Each level restricts its own space.
            V = self.u.function_space()
            self.u = fd.Function(space_on(V, V.mesh().unique()), name=problem.u.name())
        self._pinning = [bc for bc in problem.bcs if has_own_nodes(bc)]
        self.space = self.u.function_space()
        self.mesh = self.space.mesh().unique()
        self.goals = goal if isinstance(goal, GoalSet) else GoalSet(goal)
        self.compiler_parameters = dict(problem.form_compiler_parameters or {})
        self.enrichment = self._increments(enrichment)
        self.enriched_space = enrich(self.space, self.enrichment)
        self.degree = highest_degree(self.space)
        self.data = Data(data, self.users_u)
        #: For each assembled load whose meaning is not known, the function that stands in for it.
        self.densities: dict[fd.Cofunction, fd.Function] = {}
        self._mapping = self._canonical_terminals()

        F, J, Jp, objective = (
            None if form is None else self._normalised(self._integrals(form, label), label)
            for name, form in zip(
                ("F", "J", "Jp", "objective"),
                (problem.F, problem.J, problem.Jp, problem.E),
                strict=True,
            )
            for label in [f"The problem's {name}"]
        )
        assert F is not None and J is not None
        others = (None if terms is None else terms.form for terms in (J, Jp, objective))
        self.forms = Forms(self.u, F, self._normalised_atoms(), *others)
        self.forms.lifts = self._checked_lifts()
        if isinstance(problem, fd.LinearVariationalProblem):
            self._check_linear_problem(J.form)
        if self._has_true_jacobian():
            self.forms.J = None
        self._raised_forms: dict[tuple, Forms] = {}
        self._variables = variable_names([*self.all_data(), *self.densities])
        self.data.check_all_met()

    def store(self, values: fd.Function) -> None:
        """Give the user's ``u`` the solution on the first mesh."""
        for u in dict.fromkeys((self.u, self.users_u)):
            u.assign(values)

    def read_values(self) -> None:
        """Take in the present values of the user's ``u``, and of the assembled loads."""
        if self.u is not self.users_u:
            self.u.assign(self.users_u)
        for load, function in self.densities.items():
            density(load, function)

    def raised_forms(self, added: tuple[int, ...], geometry_degree: int) -> Forms:
        """The templates with these degrees `added` to the fields, for cells of that geometry."""
        if not any(added):
            return self.forms
        if (key := (added, geometry_degree)) not in self._raised_forms:
            space = enrich(self.space, added)
            forms = self.forms.enriched(space, geometry_degree, self.compiler_parameters)
            self._raised_forms[key] = forms
        return self._raised_forms[key]

    def conditions(self) -> list[Condition]:
        """The Dirichlet conditions, with the values that they have now."""
        conditions = self._restrictions()
        for bc in self.original.bcs:
            if bc not in self._pinning:
                check_boundary_labels(bc)
            value = self.data.original(boundary_value(bc))
            terms = self.data.substituted(Terms.of(value), is_condition=True)
            check_terms(terms, self.mesh, "A DirichletBC's value")
            value = terms.points[0][0] if terms.points else ufl.zero(value.ufl_shape)
            conditions.append(
                Condition(
                    subspace_indices(bc), value, bc.sub_domain, bc if bc in self._pinning else None
                )
            )
        return conditions

    def coefficients(self) -> list[fd.Function]:
        """The functions that the forms take as data, in the order of their creation."""
        found = [node for node in self._terminals if isinstance(node, fd.Function)]
        return sorted((f for f in found if f is not self.u), key=lambda f: f.count())

    def all_data(self) -> list[fd.Function]:
        """The data of the residual, the goals and the conditions, in the order of its creation."""
        values = [Terms.of(condition.value) for condition in self.conditions()]
        found = {n for t in (self.forms.residual, *self.forms.atoms) for n in t.nodes()} - {self.u}
        found.update(*(terms.nodes() for terms in values))
        found -= {self.mesh.coordinates, vars(self.mesh).get("cell_sizes")}
        return sorted((f for f in found if isinstance(f, fd.Function)), key=lambda f: f.count())

    def inputs(self) -> list[fd.Function | fd.Cofunction | fd.Constant]:
        """All that the solution depends on, but for the mesh."""
        values = [Terms.of(condition.value) for condition in self.conditions()]
        found = (set(self.forms.residual.nodes()) - {self.u}).union(*(t.nodes() for t in values))
        found -= {self.mesh.coordinates, vars(self.mesh).get("cell_sizes")}
        found -= {*self.data.samplers, *self.densities.values()}
        data = [node for node in found if isinstance(node, fd.Function | fd.Constant)]
        return [*sorted(data, key=lambda f: (type(f).__name__, f.count())), *self.densities]

    def undeclared_data(self) -> list[fd.Function]:
        """The functions that may stand for more than they hold."""
        declared = {self.densities.get(key, key) for key in self.data.declared}
        return [f for f in self.all_data() if f not in declared]

    def names_of(self, f: fd.Function) -> tuple[str, str]:
        """What to call a function in a sentence, and in a line of the user's script."""
        original = next((load for load, each in self.densities.items() if each is f), f)
        name, variable = original.name(), self._variables.get(original)
        known_as = f" (your {variable})" if variable not in (None, name) else ""
        return f"{name!r}{known_as}", variable or (name if name.isidentifier() else "f")

    def points(self) -> list[Point]:
        return [x for terms in (self.forms.residual, *self.forms.atoms) for _, x in terms.points]

    def constants(self) -> list[fd.Constant]:
        return [node for node in self._terminals if isinstance(node, fd.Constant)]

    def cell_sizes(self) -> list[Expr]:
        """The measures of a cell's size that the forms use."""
        nodal = vars(self.mesh).get("cell_sizes")
        return sorted(
            (n for n in self._terminals if isinstance(n, _CELL_SIZES) or n is nodal), key=str
        )

    @cached_property
    def _terminals(self) -> set[Expr]:
        forms = self.forms
        optional = [Terms(form) for form in (forms.J, forms.Jp, forms.objective) if form]
        everything = (forms.residual, *forms.atoms, *optional)
        return {node for terms in everything for node in terms.nodes() if not node.ufl_operands}

    def fingerprint(self, with_u: bool = True) -> list[object]:
        """Checksums of this rank's share of the solution and of all data, to notice a change."""
        values = [Terms.of(condition.value) for condition in self.conditions()]
        values += [Terms.of(lift.direction) for lift in self.forms.lifts.values()]
        nodes = self._terminals.union(*(terms.nodes() for terms in values))
        data = [
            node
            for node in nodes - {self.u, self.users_u}
            if isinstance(node, fd.Function | fd.Constant)
        ]
        ordered = [
            self.mesh.coordinates,
            *[self.users_u] * with_u,
            *self.goals.constants,
            *self.densities,
            *sorted(data, key=repr),
        ]
        return [*map(checksum, ordered), *(repr(terms.points) for terms in values)]

    def _increments(self, enrichment: Degrees) -> tuple[int, ...]:
        degrees = increments(self.space, enrichment, "enrichment")
        if any(not d and not is_real(field) for d, field in zip(degrees, self.space, strict=True)):
            raise ValueError(
                f"enrichment={enrichment!r} leaves a component as it is, so the estimate would "
                "miss its error. Add at least 1 to every component but Real ones."
            )
        return degrees

    def parts_of(self, solution: fd.Function) -> dict[Expr, Expr]:
        """The user's ``u`` and its ``sub(i)``, as expressions of `solution`."""
        whole = {self.users_u: solution}
        parts = parts_as_expressions(self.users_u)
        return {part: ufl.replace(piece, whole) for part, piece in parts.items()} | whole

    def _restrictions(self) -> list[Condition]:
        """A restricted space fixes the values on its boundary, with a condition or without."""
        conditions = []
        for index, field in enumerate(self.users_u.function_space()):
            indices = (index,) if is_mixed(self.space) else ()
            bcs = (bc for bc in self.original.bcs if subspace_indices(bc) == indices)
            for side in sorted(
                set(field.boundary_set).difference(*(bc.sub_domain for bc in bcs)), key=str
            ):
                part = self.users_u.subfunctions[index]
                is_zero = not part.dat.data_ro_with_halos[field.boundary_nodes(side)].any()
                is_zero = self.mesh.comm.allreduce(is_zero, MPI.LAND)
                conditions.append(
                    Condition(indices, ufl.zero(part.ufl_shape) if is_zero else part, (side,))
                )
        return conditions

    def _canonical_terminals(self) -> dict[Expr, Expr]:
        """Undo ``restrict=True``, and tie ``u.sub(i)`` to the unknown."""
        mapping = self.parts_of(self.u)
        mapping[self.original.u_restrict] = self.u
        for argument in self.original.J.arguments():
            mapping[argument] = fd.Argument(self.space, argument.number())
        return mapping

    def _integrals(self, form: ufl.BaseForm, label: str) -> Terms:
        """`form`, with each assembled load replaced by its meaning or by its density."""
        if isinstance(form, ufl.Form):
            return Terms(form)
        if len(form.arguments()) == 2 and isinstance(form, ufl.FormSum | BaseFormDerivative):
            form = expand_derivatives(form)
        total = Terms()
        for part, weight in summands(form, label):
            if isinstance(part, ufl.Form):
                terms: Terms | None = Terms(part)
            elif (terms := self.data.load(part)) is None:
                f = self.densities.setdefault(part, fd.Function(self.space, name=part.name()))
                terms = Terms(ufl.inner(f, fd.TestFunction(self.space)) * load_measure(self.space))
            assert terms is not None
            total += terms.times(weight)
        return total

    def _normalised(self, terms: Terms, label: str) -> Terms:
        terms = self.data.substituted(terms)
        check_terms(terms, self.mesh, label)
        terms = terms.map(lambda term, _: expand_derivatives(term)).replace(self._mapping)
        return differentiable_at_zero(terms, self.u)

    def _normalised_atoms(self) -> list[Terms]:
        normalised = {}
        for label, atoms in zip(self.goals.labels, self.goals.atoms_of, strict=False):
            if any(isinstance(atom, Integrated) for atom in atoms):
                raise TypeError(f"{label} holds a TimeIntegral, which needs AdaptiveTimeSolver.")
            normalised.update({atom: self._normalised(atom, label) for atom in atoms})
            if not any(isinstance(a, Lift) or normalised[a].holds(self.u) for a in atoms):
                raise ValueError(
                    f"{label} does not depend on the solution u. Write it in terms of the "
                    "Function that the problem solves for."
                )
        return [normalised[atom] for atom in self.goals.atoms]

    def _checked_lifts(self) -> dict[int, Lift]:
        lifts = {k: atom for k, atom in enumerate(self.goals.atoms) if isinstance(atom, Lift)}
        fixed = (
            [(c.indices, c.sub_domain) for c in self.conditions() if not c.pins] if lifts else []
        )
        return {k: lift.checked(self.u, fixed, self.data.meaning_of) for k, lift in lifts.items()}

    def _has_true_jacobian(self) -> bool:
        if isinstance(self.original, fd.LinearVariationalProblem):
            return True
        derived = fd.derivative(self.original.F, self.original.u_restrict)
        return type(derived) is type(self.original.J) and bool(self.original.J.equals(derived))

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
