"""The user's problem and goals, checked and brought into one shape."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import firedrake as fd
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from firedrake_dwr._backend.objects import boundary_value, cell_sizes_if_made, subspace_indices
from firedrake_dwr.control.checks import Parameters
from firedrake_dwr.diagnostics import variable_names
from firedrake_dwr.symbolic.bounds import NAMES, Bound
from firedrake_dwr.symbolic.checks import (
    check_boundary_labels,
    check_spaces,
    check_terms,
    checked_conditions,
    has_own_nodes,
)
from firedrake_dwr.symbolic.data import Data, checksum
from firedrake_dwr.symbolic.enrichment import (
    Degrees,
    Space,
    enrich,
    increments,
    is_mixed,
    is_real,
)
from firedrake_dwr.symbolic.forms import Forms
from firedrake_dwr.symbolic.goals import GoalList, InTime
from firedrake_dwr.symbolic.loads import density
from firedrake_dwr.symbolic.quadrature import highest_degree
from firedrake_dwr.symbolic.reactions import OF_BOUNDS, Lift
from firedrake_dwr.symbolic.rewriting import parts_as_expressions, space_on
from firedrake_dwr.symbolic.roots import differentiable_at_zero
from firedrake_dwr.symbolic.tables import Tables
from firedrake_dwr.symbolic.terms import Expr, Terms, present

#: The cell's lengths, which UFL knows on straight cells alone.
LENGTHS = ufl.CellDiameter, ufl.Circumradius, ufl.MinCellEdgeLength, ufl.MaxCellEdgeLength


Input: TypeAlias = fd.Function | fd.Cofunction | fd.Constant


class Condition(NamedTuple):
    """A Dirichlet condition, apart from any space."""

    indices: tuple[int, ...]
    value: Expr
    sub_domain: tuple[int | str, ...]
    #: The user's condition, if that chooses its own nodes.
    pins: fd.DirichletBC | None = None
    kind: type[fd.DirichletBC] = fd.DirichletBC
    #: −1 or 1 if it is a lower or an upper bound, which holds where the solution touches it.
    side: int = 0

    def holds(self, function: fd.Function) -> bool:
        return Terms.of(self.value).holds(function)


class GoalProblem:
    """What the user wrote, as templates from which every level takes its forms.

    Each kind of problem normalises its own `F` and goals, and hands the result to `_adopt`.
    """

    forms: Forms
    #: Whether Firedrake's solver is to leave the Dirichlet nodes out, and to take it as linear.
    restricts = is_declared_linear = False
    #: The data that must be asked for at each time.
    tables: Tables | None = None
    bounds: Sequence[Bound] = ()
    #: The problems that it is made of, if they are solved in a row.
    links: Sequence[Any] = ()
    #: Whether those are given later, and may then hold more of the functions in ``data``.
    awaits_bounds = False

    def __init__(
        self,
        F: ufl.BaseForm,
        u: fd.Function,
        bcs: object,
        goals: GoalList,
        data: Data,
        enrichment: Degrees,
        compiler_parameters: Parameters | None = None,
    ) -> None:
        self.bcs, self.goals, V = checked_conditions(bcs), goals, u.function_space()
        check_spaces(V, F.arguments()[0].function_space())
        self.users_u = self.u = u
        if any(field.boundary_set for field in V):
            # Each level restricts its own space.
            self.u, self.restricts = (
                fd.Function(space_on(V, V.mesh().unique()), name=u.name()),
                True,
            )
        self._pinning = [bc for bc in self.bcs if has_own_nodes(bc)]
        self.space = self.u.function_space()
        self.mesh = self.space.mesh().unique()
        self.compiler_parameters = dict(compiler_parameters or {})
        self.enrichment = self._increments(enrichment)
        self.enriched_space = enrich(self.space, self.enrichment)
        self.degree = highest_degree(self.space)
        self.data, self.densities = data, data.densities
        # Undo restrictions, and tie u.sub(i) to the unknown.
        self._mapping = self.parts_of(self.u) | {F.arguments()[0]: fd.TestFunction(self.space)}
        self._raised_forms: dict[tuple, Forms] = {}

    def _adopt(self, forms: Forms) -> None:
        self.forms = forms
        self._slots = {*forms.functions.values(), *forms.constants.values()}
        everything = (*forms.equations, *forms.atoms, *map(Terms, forms.given.values()))
        self._terminals = _terminals_of(everything) - self._slots
        self._variables = variable_names([*self.all_data(), *self.densities])

    def read_values(self) -> None:
        """Take in the present values of the user's ``u``, and of the assembled loads."""
        if self.u is not self.users_u:
            self.u.assign(self.users_u)
        for load, function in self.densities.items():
            density(load, function)
        self.data.warn_of_new_values()

    def raised_forms(
        self, added: tuple[int, ...], geometry_degree: int, others: Mapping[Expr, Expr]
    ) -> Forms:
        """The templates with these degrees `added` to the fields, for cells of that geometry.

        `others` has the raised counterparts of other problems' unknowns.
        """
        if not any(added):
            return self.forms
        if (key := (added, geometry_degree, *others.values())) not in self._raised_forms:
            space = enrich(self.space, added)
            forms = self.forms.enriched(space, geometry_degree, self.compiler_parameters, others)
            self._raised_forms[key] = forms
        return self._raised_forms[key]

    def conditions(self) -> list[Condition]:
        """The Dirichlet conditions, with the values that they have now."""
        conditions = self._restrictions()
        for bc in self.bcs:
            if bc not in self._pinning:
                check_boundary_labels(bc)
            value = self._meant(self.data.original(boundary_value(bc)), "A DirichletBC's value")
            conditions.append(
                Condition(
                    subspace_indices(bc), value, bc.sub_domain, bc if bc in self._pinning else None
                )
            )
        return conditions + self._bounding()

    def _bounding(self) -> list[Condition]:
        return [
            Condition(indices, self._meant(value, NAMES[side]), (), side=side)
            for indices, value, side in self.bounds
        ]

    def _meant(self, value: Expr, label: str) -> Expr:
        terms = self.data.substituted(Terms.of(value), is_condition=True)
        check_terms(terms, self.mesh, label)
        return terms.points[0][0] if terms.points else ufl.zero(value.ufl_shape)

    def coefficients(self) -> list[fd.Function]:
        """The functions that the forms take as data, in the order of their creation."""
        return _functions_among(self._terminals)

    def all_data(self) -> list[fd.Function]:
        """The data of the equations, the goals and the conditions, in the order of its creation."""
        return _functions_among(self._data_of(*self.forms.equations, *self.forms.atoms))

    def _data_of(self, *terms: Terms) -> set[Expr]:
        """Their terminals and the conditions', but for the unknowns and the mesh's own."""
        found = _terminals_of(terms) - self._slots
        found |= _terminals_of([Terms.of(condition.value) for condition in self.conditions()])
        own = self.mesh.coordinates, cell_sizes_if_made(self.mesh), *self.forms.constants.values()
        return found.difference(own)

    def inputs(self, *others: Terms) -> list[Input]:
        """All that the solution and these `others` depend on, but for the mesh."""
        found = self._data_of(*self.forms.equations, *others) - self._filled
        data = [node for node in found if isinstance(node, fd.Function | fd.Constant)]
        return [*sorted(data, key=lambda f: (type(f).__name__, f.count())), *self.densities]

    def constants(self) -> list[fd.Constant]:
        return [node for node in self._terminals if isinstance(node, fd.Constant)]

    def fingerprint(self, with_u: bool = True) -> list[object]:
        """Checksums of this rank's share of the solution and of all data, to notice a change."""
        values = [Terms.of(condition.value) for condition in self.conditions()]
        values += [Terms.of(lift.direction) for lift in self.forms.lifts.values()]
        nodes = self._terminals.union(*(terms.nodes() for terms in values)) - {self.users_u}
        nodes -= {*self.forms.constants.values(), *self._filled}
        data = sorted((x for x in nodes if isinstance(x, fd.Function | fd.Constant)), key=repr)
        others = self.mesh.coordinates, *[self.users_u] * with_u, *self.goals.constants
        sums = map(checksum, [*others, *self.densities, *data])
        return [*sums, *(repr(boundary_value(bc)) for bc in self.bcs)]

    @property
    def _filled(self) -> set[Expr]:
        """What gets its values from this package."""
        tabled = self.tables.holders if self.tables else ()
        return {*self.data.samplers, *self.densities.values(), *tabled}

    def undeclared_data(self) -> list[fd.Function]:
        """The functions that may stand for more than they hold."""
        declared = {
            self.densities.get(key, key) for key in (*self.data.declared, *self.data.samplers)
        }
        return [f for f in self.all_data() if f not in declared]

    def names_of(self, f: fd.Function) -> tuple[str, str]:
        """What to call a function in a sentence, and in a line of the user's script."""
        original = next((load for load, each in self.densities.items() if each is f), f)
        name, variable = original.name(), self._variables.get(original)
        known_as = f" (your {variable})" if variable not in (None, name) else ""
        return f"{name!r}{known_as}", variable or (name if name.isidentifier() else "f")

    def named_function(self, V: Space) -> fd.Function:
        """A new function with the names of the user's ``u`` and of its fields."""
        function = fd.Function(V, name=self.users_u.name())
        for part, original in zip(function.subfunctions, self.users_u.subfunctions, strict=True):
            part.rename(original.name(), original.label())
        return function

    def points(self) -> list[tuple[float, ...]]:
        """Where the point values and the point loads are now."""
        held = (self.forms.residual, *self.forms.atoms)
        return [present(x) for terms in held for _, x in terms.points if x]

    def cell_sizes(self) -> dict[Expr, int]:
        """The measures of a cell's size that the forms use, each with its power of h."""
        nodal, d = cell_sizes_if_made(self.mesh), self.mesh.topological_dimension
        powers = {
            **dict.fromkeys((*LENGTHS, ufl.MinFacetEdgeLength, ufl.MaxFacetEdgeLength), 1),
            **dict.fromkeys((ufl.CellVolume, ufl.JacobianDeterminant), d),
            **{ufl.FacetArea: d - 1, ufl.Jacobian: 1, ufl.JacobianInverse: -1},
        }
        sizes = (n for n in self._terminals if type(n) in powers or n is nodal)
        return {size: powers.get(type(size), 1) for size in sorted(sizes, key=str)}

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
            bcs = (bc for bc in self.bcs if subspace_indices(bc) == indices)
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

    def _normalised(self, terms: Terms, label: str) -> Terms:
        terms = self.data.substituted(terms)
        check_terms(terms, self.mesh, label)
        terms = terms.map(lambda term, _: expand_derivatives(term)).replace(self._mapping)
        return differentiable_at_zero(terms, self.u)

    def _normalised_atoms(self) -> list[Terms]:
        normalised = {}
        for label, atoms in zip(self.goals.labels, self.goals.atoms_of, strict=False):
            if any(isinstance(atom, InTime) for atom in atoms):
                raise TypeError(f"{label} holds a goal in time, which needs AdaptiveTimeSolver.")
            normalised.update({atom: self._normalised_atom(atom, label) for atom in atoms})
            if not any(isinstance(a, Lift) or normalised[a].holds(self.u) for a in atoms):
                raise ValueError(
                    f"{label} does not depend on the solution u. Write it in terms of the "
                    "Function that the problem solves for."
                )
        lifts = (atom for atom in self.goals.atoms if isinstance(atom, Lift))
        if any(each.labels == OF_BOUNDS for each in lifts) and not self.awaits_bounds:
            raise ValueError('Reaction("bounds") needs bounds, which only AdaptiveSolver takes.')
        fixed = [(c.indices, c.sub_domain) for c in self.conditions() if not c.pins]
        return [
            atom.checked(self.u, fixed, self.data.meaning_of) if isinstance(atom, Lift) else atom
            for atom in map(normalised.__getitem__, self.goals.atoms)
        ]

    def _normalised_atom(self, atom: Terms, label: str) -> Terms:
        return atom if isinstance(atom, Lift) else self._normalised(atom, label)


def _terminals_of(terms: Sequence[Terms]) -> set[Expr]:
    places = [Terms.of(ufl.as_ufl(c)) for each in terms for _, x in each.points for c in x]
    return {node for each in (*terms, *places) for node in each.nodes() if not node.ufl_operands}


def _functions_among(nodes: set[Expr]) -> list[fd.Function]:
    return sorted((f for f in nodes if isinstance(f, fd.Function)), key=lambda f: f.count())
