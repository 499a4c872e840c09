"""The user's null spaces and application context, carried to one discretisation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeAlias

import firedrake as fd
import ufl
from firedrake.petsc import PETSc

from firedrake_dwr._backend.objects import boundary_value, subspace_indices
from firedrake_dwr._backend.solvers import basis_contents
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.vectors import (
    Residual,
    S,
    Solution,
    Vector,
    absolute_sum,
    dot,
    norm,
    values_of,
)
from firedrake_dwr.control.checks import Parameters
from firedrake_dwr.symbolic.rewriting import Rewriter, part_at

# The share of its derivative that quadrature may leave a goal along a null vector.
_NULL_SLACK = 1e-3
NULL_SPACES = ("nullspace", "transpose_nullspace", "near_nullspace")
Basis: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None


@dataclass(frozen=True)
class System:
    """Equations as Firedrake's solvers take them. `given` has the user's J, Jp and objective."""

    u: fd.Function
    F: ufl.BaseForm
    jacobian: ufl.Form
    bcs: Sequence[fd.DirichletBC]
    given: Mapping[str, ufl.Form]
    compiler_parameters: Parameters
    #: As `SolverContext.keywords`.
    keywords: Callable[..., Parameters]
    is_singular: bool
    #: The lower and the upper, if there are any.
    bounds: Sequence[fd.Function] | None = None


class SolverContext(Generic[S]):
    """`keywords` of the user's, which `rewrite` takes to `discretisation`.

    ``carry(vector, field)`` takes a vector of a null space there; `field` is its index in a mixed
    space, or ``None`` for the whole space.
    """

    def __init__(
        self,
        keywords: Parameters,
        discretisation: Discretisation[S],
        rewrite: Rewriter,
        carry: Callable[[fd.Function, int | None], fd.Function],
        is_users_space: bool = False,
    ) -> None:
        self._is_users_space = is_users_space
        self.discretisation = discretisation
        self._rewrite = rewrite
        self._carry = carry
        self._appctx = keywords.get("appctx") or {}
        self._bases = {name: self._basis(keywords.get(name), None) for name in NULL_SPACES}
        right, left = self._bases["nullspace"], self._bases["transpose_nullspace"]
        self.null_vectors = self._vectors(right)
        self._left_null_vectors = self.null_vectors if left is None else self._vectors(left)

    @cached_property
    def system(self) -> System:
        """The steady equations."""
        on = self.discretisation
        F, point_loads = on.rewrite(on.forms.residual.form), on.point_loads()
        return System(
            on.u,
            F if point_loads is None else F + point_loads,
            on.jacobian,
            on.bcs,
            {name: on.rewrite(form) for name, form in on.forms.given.items()},
            on.compiler_parameters,
            self.keywords,
            bool(self.null_vectors),
            on.bounds.functions() if on.bounds else None,
        )

    def keywords(
        self, parameters: Parameters, transposed: bool = False, **entries: fd.Function
    ) -> Parameters:
        """Those for a Firedrake solver of the problem or of its adjoint, with more `entries`."""
        keywords = dict(self._bases)
        if transposed:
            right, left = keywords["nullspace"], keywords["transpose_nullspace"]
            keywords.update(nullspace=right if left is None else left, transpose_nullspace=right)
        # Firedrake writes these two into the dictionary, for the solver that it last served.
        stale = ("state", "form_compiler_parameters")
        appctx = {key: self._entry(v) for key, v in self._appctx.items() if key not in stale}
        return {
            **keywords,
            "appctx": appctx | entries,
            "solver_parameters": self._entry(dict(parameters)),
        }

    def imbalance(self, residual: Vector) -> float:
        """The share of the load that a solution's `residual` shows to lie outside the range."""
        if self._bases["transpose_nullspace"] is not None or not self.null_vectors:
            return 0.0
        discretisation = self.discretisation
        load = discretisation.residual(discretisation.constrained(0 * residual))
        return max(
            abs(dot(residual, vector, discretisation.comm)) / size if size > 0 else 0.0
            for vector in (discretisation.free * each for each in self.null_vectors)
            for size in [absolute_sum(load * vector, discretisation.comm)]
        )

    def check_determined(self, label: str, derivative: Vector) -> None:
        """Refuse the goal with that `derivative`, if it changes along the null space."""
        comm = self.discretisation.comm
        for each in self.null_vectors:
            if abs(dot(derivative, each, comm)) > _NULL_SLACK * absolute_sum(
                derivative * each, comm
            ):
                raise ValueError(
                    f"{label} changes along the null space, so the problem does not determine it. "
                    "Subtract a mean or a second value in the goal, or fix the constant with a "
                    "Real multiplier."
                )

    def solvable(self, rhs: Residual[S], transposed: bool) -> Residual[S]:
        """The part of `rhs` that lies in the range of the Jacobian, or of its transpose."""
        rhs = self.discretisation.free * rhs
        return self._without(rhs, self.null_vectors if transposed else self._left_null_vectors)

    def unique(self, solution: Solution[S], transposed: bool) -> Solution[S]:
        """`solution` without the part that the equations leave open."""
        left_open = self._left_null_vectors if transposed else self.null_vectors
        return self._without(self.discretisation.free * solution, left_open)

    def with_null_spaces(self, jacobian: PETSc.Mat) -> PETSc.Mat:
        """An iteration must know them, or it never gets to the end."""
        for attach, rows in (
            (jacobian.setNullSpace, self.null_vectors),
            (jacobian.setTransposeNullSpace, self._left_null_vectors),
        ):
            if vectors := [PETSc.Vec().createWithArray(x, comm=jacobian.comm).copy() for x in rows]:
                attach(PETSc.NullSpace().create(vectors=vectors, comm=jacobian.comm))
        return jacobian

    def _without(self, vector: Vector, orthonormal: list[Vector]) -> Vector:
        for other in orthonormal:
            vector = vector - dot(vector, other, self.discretisation.comm) * other
        return vector

    def _basis(self, basis: Basis, field: int | None) -> Basis:
        V = self.discretisation.space
        if isinstance(basis, fd.MixedVectorSpaceBasis):
            bases = [self._basis(each, index) for index, each in enumerate(basis)]
            return fd.MixedVectorSpaceBasis(V, bases)
        if not isinstance(basis, fd.VectorSpaceBasis):
            return None if field is None else V.sub(field)
        vectors, constant = basis_contents(basis)
        carried = [self._carry(vector, field).copy(deepcopy=True) for vector in vectors]
        result = fd.VectorSpaceBasis(carried, constant=constant, comm=V.comm)
        for vector in carried if constant else ():
            with vector.dat.vec as vec:
                vec.shift(-vec.sum() / vec.getSize())
        result.orthonormalize()
        return result

    def _vectors(self, basis: Basis) -> list[Vector]:
        found: list[Vector] = []
        for index, each in enumerate(basis or ()):
            if not isinstance(each, fd.VectorSpaceBasis):
                continue
            vectors, constant = basis_contents(each)
            for value in [*vectors, *[1.0] * constant]:
                whole = fd.Function(self.discretisation.space)
                (whole if each is basis else whole.subfunctions[index]).assign(value)
                vector = self._without(values_of(whole), found)
                found.append(vector / norm(vector, whole.comm))
        return found

    def _entry(self, value: object) -> object:
        rewrite = self._rewrite
        if type(value) is list or type(value) is tuple:
            return type(value)(map(self._entry, value))
        if type(value) is dict:
            return {key: self._entry(entry) for key, entry in value.items()}
        if isinstance(value, fd.Deflation):
            # The roots belong to the user's space. Elsewhere, Newton starts beside the new one.
            if self._is_users_space:
                return value
            return fd.Deflation(power=value.power, shift=value.shift, op=value.op)
        if isinstance(value, fd.functionspaceimpl.WithGeometry):
            return rewrite.space(value)
        if isinstance(value, fd.DirichletBC):
            whole = rewrite.space(value.parent_function_space)
            V = part_at(whole, subspace_indices(value))
            return fd.DirichletBC(V, rewrite(boundary_value(value)), value.sub_domain)
        return rewrite.target if value is rewrite.source else rewrite(value)
