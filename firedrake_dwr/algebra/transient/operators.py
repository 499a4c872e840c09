"""The forms of a problem in time on one mesh, as maps between vectors at any one time."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.context import SolverContext
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.matrices import matrix_type, monolithic
from firedrake_dwr.algebra.transient.boundary import BoundaryValues
from firedrake_dwr.algebra.vectors import Vector, dot, load, through
from firedrake_dwr.symbolic.terms import Terms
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
    """What a step needs of `discretisation`. Whatever time does not change is assembled once.

    The times are those of the forms' clock, which the caller sets.
    """

    def __init__(self, discretisation: Discretisation, context: SolverContext) -> None:
        assert isinstance(discretisation.forms, TimeForms)
        self.discretisation, self.context, self.forms = (
            discretisation,
            context,
            discretisation.forms,
        )
        self.space, self.comm = discretisation.space, discretisation.comm
        self.free, self.zeros = discretisation.free, np.zeros_like(discretisation.free)
        self.clock = self.forms.clock
        self.boundary_values = BoundaryValues(discretisation, self.clock)
        self._functions = [discretisation.rewrite(f) for f in (*self.forms.unknowns, self.forms.z)]
        self._fixed_atom = cache(self._affine_atom)
        self._assemblers: dict[Terms, Callable[[], PETSc.Mat]] = {}

    def hold(self, *vectors: Vector | None) -> None:
        """Give values to u, its rate, its value before a jump and z, in that order."""
        for function, values in zip(self._functions, vectors, strict=False):
            if values is not None:
                load(function, values)

    def residual(self, u: Vector, rate: Vector) -> Vector:
        if not self.forms.is_autonomous:
            return self._vector(self.forms.residual, u, rate)
        return self._stiffness(u) + self._mass(rate) + self._load()

    def transposed(self, u: Vector, rate: Vector, z: Vector) -> tuple[Vector, Vector]:
        """The derivatives of z·`residual` by its two arguments."""
        forms = self.forms
        if forms.is_autonomous:
            return self._stiffness.transposed(z), self._mass.transposed(z)
        by_u = self._vector(forms.transposed_action, u, rate, None, z)
        if forms.has_constant_mass:
            return by_u, self._mass.transposed(z)
        return by_u, self._vector(forms.transposed_mass)

    def jump(self, after: Vector, before: Vector) -> Vector:
        if self.forms.has_constant_mass:
            return self._mass(after - before)
        return self._vector(self.forms.jump, after, None, before)

    def transposed_jump(self, after: Vector, before: Vector, z: Vector, by_before: bool) -> Vector:
        """The derivative of z·`jump` by one of its two arguments."""
        if self.forms.has_constant_mass:
            return self._mass.transposed(-z if by_before else z)
        return self._vector(self.forms.transposed_jumps[by_before], after, None, before, z)

    def first_jump(self, after: Vector) -> Vector:
        """The jump from the initial expression."""
        return self._vector(self.forms.first_jump, after, None, self.zeros)

    def matrices(self, u: Vector, rate: Vector) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The derivatives of `residual` by its two arguments, until the next call."""
        forms = self.forms
        self.hold(u, rate)
        return (
            self._stiffness.petsc if forms.is_autonomous else self._matrix(forms.jacobian),
            self._mass.petsc if forms.has_constant_mass else self._matrix(forms.mass),
        )

    def atom(self, k: int, u: Vector) -> float:
        if self.forms.fixed_atoms[k]:
            offset, derivative = self._fixed_atom(k)
            return offset + dot(derivative, u, self.comm)
        self.hold(u)
        return self.discretisation.value_of(self.forms.atoms[k], is_goal=True)

    def atom_derivative(self, k: int, u: Vector) -> Vector:
        if self.forms.fixed_atoms[k]:
            return self._fixed_atom(k)[1]
        return self._vector(self.forms.atom_derivatives[k], u, is_goal=True)

    def _affine_atom(self, k: int) -> tuple[float, Vector]:
        derivative = self._vector(self.forms.atom_derivatives[k], self.zeros, is_goal=True)
        if not at_zero(self.forms.atoms[k], self.forms.u):
            return 0.0, derivative
        return self.discretisation.value_of(self.forms.atoms[k], is_goal=True), derivative

    def _vector(self, template: Terms, *vectors: Vector | None, is_goal: bool = False) -> Vector:
        self.hold(*vectors)
        return self.zeros + self.discretisation.value_of(template, is_goal)

    def _matrix(self, template: Terms) -> PETSc.Mat:
        if template not in self._assemblers:
            self._assemblers[template] = self._matrix_assembler(template)
        matrix = self._assemblers[template]()
        return monolithic(matrix) if matrix.getType() == "nest" else matrix

    def _matrix_assembler(self, template: Terms) -> Callable[[], PETSc.Mat]:
        discretisation = self.discretisation
        # In an ordinary differential equation, u may be absent beside its rate.
        form = discretisation.rewrite((template or self.forms.mass.times(fd.Constant(0))).form)
        assembler = get_assembler(
            form,
            form_compiler_parameters=discretisation.compiler_parameters,
            is_base_form_preprocessed=True,
            **matrix_type(self.space),
        )
        tensor = assembler.allocate()
        return lambda: assembler.assemble(tensor=tensor).petscmat

    @cached_property
    def _stiffness(self) -> Matrix:
        return Matrix(self._matrix(self.forms.jacobian))

    @cached_property
    def _mass(self) -> Matrix:
        return Matrix(self._matrix(self.forms.mass))

    @cached_property
    def _load(self) -> Callable[[], Vector]:
        def assembled() -> Vector:
            return self._vector(self.forms.load)

        return assembled if self.clock.is_in(self.forms.load) else cache(assembled)
