"""A preconditioner for Lagrange elements of a high degree, over those of degree 1."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Protocol

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr.algebra.matrices import index_set
from firedrake_dwr.algebra.nodal import Embedding, Interpolation
from firedrake_dwr.algebra.solving.ladder import Inverse
from firedrake_dwr.algebra.vectors import Vector, fields_of, through
from firedrake_dwr.meshes.common.basis import without_copies
from firedrake_dwr.symbolic.enrichment import Space, is_mixed, raised
from firedrake_dwr.symbolic.quadrature import highest_degree

_SWEEP = PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS


class Updated(Inverse, Protocol):
    def update(self, matrix: PETSc.Mat) -> None: ...


def has_two_levels(V: Space) -> bool:
    elements = [without_copies(field.ufl_element()) for field in V]
    if V[0].mesh().extruded or any(each.family() not in ("Lagrange", "Q") for each in elements):
        return False
    are_nodal = all(each.variant() in (None, "spectral", "equispaced") for each in elements)
    return are_nodal and highest_degree(V) > 1


class TwoLevels:
    """The context of a Python preconditioner on `V`: S + P A₁⁻¹ Pᵀ, where P embeds degree 1.

    S is a symmetric sweep of Gauss–Seidel, or Jacobi's method for an `Unassembled` matrix and for
    a saddle point. ``solver_on(space)`` makes the solver for A₁. A may have only some `rows`.
    """

    def __init__(
        self, V: Space, solver_on: Callable[[Space], Updated], rows: Vector | None
    ) -> None:
        fields = [
            fd.FunctionSpace(each.mesh(), raised(each.ufl_element(), 1 - highest_degree(each)))
            for each in V
        ]
        self._space, self._linear = V, fd.MixedFunctionSpace(fields) if is_mixed(V) else fields[0]
        self._embedding = _block_diagonal(Embedding(self._linear, V))
        self._rows = np.arange(self._embedding.getLocalSize()[0]) if rows is None else rows
        self._at_vertices = Interpolation(V, self._linear)
        if rows is not None:
            self._embedding = _only(self._embedding, index_set(self._embedding, rows))
        self._vectors, self._solver = self._embedding.createVecs(), solver_on(self._linear)

    def setUp(self, pc: PETSc.PC) -> None:
        self._matrix = matrix = pc.getOperators()[1]
        diagonal = matrix.getDiagonal().array_r.copy()
        # A Dirichlet node's row has nothing beside the diagonal.
        x = 1 + np.random.default_rng(0).random(len(diagonal))
        self._free = through(matrix.mult, x, *matrix.createVecs()) != diagonal * x
        everywhere = np.zeros(self._space.dof_dset.layout_vec.getLocalSize())
        everywhere[self._rows] = self._free
        self._free_vertices = self._at_vertices(everywhere) > 0.5
        self._jacobi = np.divide(1, diagonal, out=0 * diagonal, where=diagonal != 0)
        self._is_assembled = matrix.getType() != "python"
        if self._is_assembled:
            coarse = matrix.ptap(self._embedding)
        else:
            coarse = matrix.getPythonContext().assembled_on(self._linear)
        self._constraints = None
        if any(multipliers := _multipliers(self._space, diagonal)):
            self._constraints = _Constraints(self._space, multipliers, matrix, diagonal, self._free)
            self._jacobi[self._constraints.mask & self._free] = 0
            self._constraints.stabilise(coarse, self._embedding)
        # Without its rows, a fixed vertex may have no entry on the diagonal.
        coarse.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        coarse.shift(0.0)
        coarse.zeroRowsColumns(index_set(coarse, np.flatnonzero(~self._free_vertices)))
        self._solver.update(coarse)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        def from_vertices(b: Vector) -> Vector:
            b = through(self._embedding.multTranspose, self._free * b, *self._vectors[::-1])
            found = self._solver.solve(self._free_vertices * b, transposed, is_rough=True)
            return self._free * through(self._embedding.mult, found, *self._vectors)

        if self._is_assembled and not self._constraints:
            self._matrix.SOR(b, x, sortype=_SWEEP)
        else:
            x.array_w[:] = self._jacobi * b.array_r
        try:
            if self._constraints:
                x.array[:] += self._constraints.correction(b.array_r, from_vertices, transposed)
            else:
                x.array[:] += from_vertices(b.array_r)
        except ConvergenceError:
            x.set(np.nan)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.apply(pc, b, x, transposed=True)

    def destroy(self, _: PETSc.PC) -> None:
        self._solver.release()


class _Constraints:
    """The blocks B and G of a saddle point [[A, G], [B, C]], whose A has the inverse diagonal D.

    With D + P A₁⁻¹ Pᵀ in the place of A⁻¹, what is left is [[A₁, Pᵀ G], [B P, C − B D G]]:
    elements of degree 1, stabilised as by bubbles. So the iterations are as few as for A alone,
    whatever the domain's shape.
    """

    def __init__(
        self, V: Space, multipliers: Vector, matrix: PETSc.Mat, diagonal: Vector, free: Vector
    ) -> None:
        self.mask = mask = np.repeat(multipliers, list(map(len, fields_of(diagonal, V))))
        self._rows, others = (index_set(matrix, np.flatnonzero(each)) for each in (mask, ~mask))
        if matrix.getType() == "python":
            self._B, self._G = matrix.getPythonContext().blocks(multipliers)
        else:
            self._B = matrix.createSubMatrix(self._rows, others)
            self._G = matrix.createSubMatrix(others, self._rows)
        self._u, self._p = self._B.createVecs()
        self._jacobi, self._free = free[~mask] / diagonal[~mask], free[mask]
        self._u.array_w[:], self._p.array_w[:] = self._jacobi, self._free
        scaled = self._G.copy()
        scaled.diagonalScale(self._u, self._p)
        self._schur = self._B.matMult(scaled)
        scaled.destroy()
        self._is_linear = all(highest_degree(V[k]) == 1 for k in np.flatnonzero(multipliers))
        if not self._is_linear:
            # B D G − diag C, which is much like a mass matrix. So a sweep inverts it well.
            self._swept, self._p.array_w[:] = self._schur.copy(), -diagonal[mask]
            self._swept.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            self._swept.setDiagonal(self._p, PETSc.InsertMode.ADD_VALUES)

    def stabilise(self, coarse: PETSc.Mat, embedding: PETSc.Mat) -> None:
        rows = _only(embedding, self._rows)
        coarse.axpy(-1, self._schur.ptap(rows), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)

    def correction(
        self, b: Vector, from_vertices: Callable[[Vector], Vector], transposed: bool
    ) -> Vector:
        """What to add to D b."""
        mask, u, p = self.mask, self._u, self._p
        B = self._G.multTranspose if transposed else self._B.mult
        G = self._B.multTranspose if transposed else self._G.mult
        b = b.copy()
        b[mask] -= through(B, self._jacobi * b[~mask], u, p)
        x = from_vertices(b)
        if not self._is_linear:
            left = through(B, x[~mask], u, p) - through(self._schur.mult, x[mask], p, p.copy())
            sweep = partial(self._swept.SOR, sortype=_SWEEP)
            x[mask] += self._free * through(sweep, self._free * (left - b[mask]), p, p.copy())
        x[~mask] -= self._jacobi * through(G, x[mask], p, u)
        return x


def _multipliers(V: Space, diagonal: Vector) -> Vector:
    """Which fields may be those of a constraint. A nearly incompressible solid's has a diagonal."""
    if len(V) == 1:
        return np.zeros(1, dtype=bool)
    has_zero = [V.comm.allreduce(not each.all(), MPI.LOR) for each in fields_of(diagonal, V)]
    is_lower = [highest_degree(field) < highest_degree(V) for field in V]
    if all(found := np.logical_or(has_zero, is_lower)):
        raise ConvergenceError("No field has a diagonal to smooth with.")
    return found


def _only(matrix: PETSc.Mat, rows: PETSc.IS) -> PETSc.Mat:
    start, end = matrix.getOwnershipRangeColumn()
    return matrix.createSubMatrix(rows, PETSc.IS().createStride(end - start, start, 1, matrix.comm))


def _block_diagonal(embedding: Embedding) -> PETSc.Mat:
    fields = [each.matrix for each in embedding.fields if each]
    if len(fields) == 1:
        return fields[0]
    blocks = [[x if x is y else None for x in fields] for y in fields]
    return PETSc.Mat().createNest(blocks, comm=fields[0].comm).convert("aij")


def rigid_motions(V: Space) -> PETSc.NullSpace:
    """Those of a field of vectors of degree 1. Multigrid needs them for elasticity."""
    x = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh()))
    with x.dat.vec_ro as vector:
        return PETSc.NullSpace().createRigidBody(vector)
