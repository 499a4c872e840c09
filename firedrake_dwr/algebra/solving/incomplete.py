"""A smoother for saddle points: factors with no more entries than the matrix has."""

from __future__ import annotations

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.vectors import Vector, through

_OPTIONS = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_shift_type": "nonzero"}


class IncompleteFactors:
    """ILU(0) of the Jacobian at `u`, on each rank's own rows. Call `release` when done with it.

    Elimination fills the constraints' zero diagonal with that of their Schur complement.
    """

    def __init__(self, discretisation: Discretisation, u: Vector) -> None:
        self._matrix = matrix = discretisation.jacobian_matrix(u)
        start, end = matrix.getOwnershipRange()
        rows = np.arange(end - start + 1, dtype=PETSc.IntType)
        csr = rows, start + rows[:-1], np.zeros(end - start)
        diagonal = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
        matrix.axpy(1.0, diagonal, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOperators(matrix)
        options = petsctools.OptionsManager(_OPTIONS, "firedrake_dwr_incomplete_")
        options.set_from_options(self._pc)
        with options.inserted_options():
            self._pc.setUp()
            self._pc.setUpOnBlocks()
        self._vectors = matrix.createVecs()

    def improved(self, x: Vector, rhs: Vector, transposed: bool) -> Vector:
        """`x` after one step towards the solution for `rhs`."""
        multiply = self._matrix.multTranspose if transposed else self._matrix.mult
        residual = rhs - through(multiply, x, *self._vectors)
        apply = self._pc.applyTranspose if transposed else self._pc.apply
        return x + through(apply, residual, *self._vectors)

    def release(self) -> None:
        self._pc.destroy()
        self._matrix.destroy()
