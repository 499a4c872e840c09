"""The forms of a problem in time on one mesh, as maps between vectors at any one time."""

from __future__ import annotations

from functools import cache, cached_property, partial
from typing import cast

from firedrake.petsc import PETSc

from firedrake_dwr.algebra.context import SolverContext
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.transient.boundary import BoundaryValues
from firedrake_dwr.algebra.transient.rule import Moment
from firedrake_dwr.algebra.vectors import Vector, dot, through
from firedrake_dwr.symbolic.transient.derivatives import at_zero
from firedrake_dwr.symbolic.transient.forms import TimeForms


class Matrix:
    """A PETSc matrix that multiplies arrays."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.petsc = matrix
        self._x, self._y = matrix.createVecs()

    def __call__(self, x: Vector) -> Vector:
        return through(self.petsc.mult, x, self._x, self._y)

    def transposed(self, y: Vector) -> Vector:
        return through(self.petsc.multTranspose, y, self._y, self._x)


class Operators:
    """What a step needs of `discretisation`. Whatever time does not change is assembled once."""

    def __init__(self, discretisation: Discretisation, context: SolverContext) -> None:
        self.discretisation, self.context = discretisation, context
        self.forms = cast(TimeForms, discretisation.forms)
        self.space, self.comm = discretisation.space, discretisation.comm
        self.free, self.zeros = discretisation.free, discretisation.zeros
        self.boundary_values = BoundaryValues(discretisation, self.forms.clock)
        self._vector, self._fixed_atom = discretisation.vector, cache(self._affine_atom)

    def residual(self, at: Moment, u: Vector, rate: Vector) -> Vector:
        if not self.forms.is_autonomous:
            return self._vector(self.forms.residual, u=u, rate=rate, **at)
        load = self._vector(self.forms.load, **at) if self._load is None else self._load
        return self._stiffness(u) + self._mass(rate) + load

    def transposed(self, at: Moment, u: Vector, rate: Vector, z: Vector) -> tuple[Vector, Vector]:
        """The derivatives of z·`residual` by `u` and by its `rate`."""
        forms, vector = self.forms, partial(self._vector, u=u, rate=rate, z=z, **at)
        by_u = (
            self._stiffness.transposed(z)
            if forms.is_autonomous
            else vector(forms.transposed_action)
        )
        if forms.has_constant_mass:
            return by_u, self._mass.transposed(z)
        return by_u, vector(forms.transposed_mass)

    def jump(self, at: Moment, after: Vector, before: Vector) -> Vector:
        if self.forms.has_constant_mass:
            return self._mass(after - before)
        return self._vector(self.forms.jump, u=after, before=before, **at)

    def transposed_jump(
        self, at: Moment, after: Vector, before: Vector, z: Vector, by_before: bool
    ) -> Vector:
        """The derivative of z·`jump` by one of its two sides."""
        if self.forms.has_constant_mass:
            return self._mass.transposed(-z if by_before else z)
        return self._vector(
            self.forms.transposed_jumps[by_before], u=after, before=before, z=z, **at
        )

    def first_jump(self, at: Moment, after: Vector) -> Vector:
        """The jump from the initial expression."""
        return self._vector(self.forms.first_jump, u=after, before=self.zeros, **at)

    def matrices(self, at: Moment, u: Vector, rate: Vector) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The derivatives of `residual` by `u` and by its `rate`, until the next call."""
        forms, matrix = self.forms, partial(self.discretisation.matrix, u=u, rate=rate, **at)
        return (
            self._stiffness.petsc if forms.is_autonomous else matrix(forms.stiffness),
            self._mass.petsc if forms.has_constant_mass else matrix(forms.mass),
        )

    def atom(self, at: Moment, k: int, u: Vector) -> float:
        if self.forms.fixed_atoms[k]:
            offset, derivative = self._fixed_atom(k)
            return offset + dot(derivative, u, self.comm)
        return self.discretisation.number(self.forms.atoms[k], u=u, **at)

    def atom_derivative(self, at: Moment, k: int, u: Vector) -> Vector:
        if self.forms.fixed_atoms[k]:
            return self._fixed_atom(k)[1]
        return self.discretisation.goal_vector(self.forms.atom_derivatives[k], u=u, **at)

    def _affine_atom(self, k: int) -> tuple[float, Vector]:
        on, atom = self.discretisation, self.forms.atoms[k]
        offset = on.number(atom, u=self.zeros) if at_zero(atom, self.forms.u) else 0.0
        return offset, on.goal_vector(self.forms.atom_derivatives[k])

    @cached_property
    def _stiffness(self) -> Matrix:
        return Matrix(self.discretisation.matrix(self.forms.stiffness))

    @cached_property
    def _mass(self) -> Matrix:
        return Matrix(self.discretisation.matrix(self.forms.mass))

    @cached_property
    def _load(self) -> Vector | None:
        """Unless it changes."""
        return None if self.forms.clock.is_in(self.forms.load) else self._vector(self.forms.load)
