"""A preconditioner for Lagrange elements of a high degree, over those of degree 1."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.nodal import Embedding, Interpolation
from firedrake_dwr.algebra.solving.ladder import Inverse
from firedrake_dwr.algebra.vectors import Vector, through
from firedrake_dwr.meshes.common.basis import without_copies
from firedrake_dwr.symbolic.enrichment import Space, is_mixed, raised
from firedrake_dwr.symbolic.quadrature import highest_degree

_SWEEP = PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS


class Updated(Inverse, Protocol):
    def update(self, matrix: PETSc.Mat) -> None: ...


def has_two_levels(V: Space) -> bool:
    if is_mixed(V) or V.mesh().extruded:
        return False
    element = without_copies(V.ufl_element())
    if element.family() not in ("Lagrange", "Q"):
        return False
    return element.variant() in (None, "spectral", "equispaced") and element.degree() > 1


class TwoLevels:
    """The context of a Python preconditioner on `V`: S + P A₁⁻¹ Pᵀ, where P embeds degree 1.

    S is a symmetric sweep of Gauss–Seidel, or Jacobi's method for an `Unassembled` matrix.
    ``solver_on(space)`` makes the solver for A₁.
    """

    def __init__(self, V: Space, solver_on: Callable[[Space], Updated]) -> None:
        self._space = linear = fd.FunctionSpace(
            V.mesh(), raised(V.ufl_element(), 1 - highest_degree(V))
        )
        self._embedding, self._at_vertices = Embedding(linear, V), Interpolation(V, linear)
        self._solver = solver_on(linear)

    def setUp(self, pc: PETSc.PC) -> None:
        self._matrix = matrix = pc.getOperators()[1]
        self._diagonal = matrix.getDiagonal().array_r.copy()
        # A Dirichlet node's row has nothing beside the diagonal.
        x = 1 + np.random.default_rng(0).random(len(self._diagonal))
        self._free = through(matrix.mult, x, *matrix.createVecs()) != self._diagonal * x
        self._free_vertices = self._at_vertices(1.0 * self._free) > 0.5
        self._is_assembled = matrix.getType() != "python"
        if self._is_assembled:
            coarse = matrix.ptap(self._embedding.fields[0].matrix)
        else:
            coarse = matrix.getPythonContext().assembled_on(self._space)
        fixed = coarse.getOwnershipRange()[0] + np.flatnonzero(~self._free_vertices)
        coarse.zeroRowsColumns(fixed.astype(PETSc.IntType))
        self._solver.update(coarse)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        if self._is_assembled:
            self._matrix.SOR(b, x, sortype=_SWEEP)
        else:
            x.array_w[:] = b.array_r / self._diagonal
        try:
            x.array[:] += self._from_vertices(b.array_r, transposed)
        except ConvergenceError:
            x.set(np.nan)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.apply(pc, b, x, transposed=True)

    def destroy(self, _: PETSc.PC) -> None:
        self._solver.release()

    def _from_vertices(self, b: Vector, transposed: bool) -> Vector:
        b = self._free_vertices * self._embedding.transposed(self._free * b)
        return self._free * self._embedding(self._solver.solve(b, transposed, is_rough=True))


def rigid_motions(V: Space) -> PETSc.NullSpace:
    """Those of a field of vectors of degree 1. Multigrid needs them for elasticity."""
    x = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh()))
    with x.dat.vec_ro as vector:
        return PETSc.NullSpace().createRigidBody(vector)
