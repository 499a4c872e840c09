"""The linear solver for users who name none: the fastest that passes a residual check."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import petsctools
import scipy.sparse
import ufl
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from firedrake_dwr._firedrake_private import dense_row
from firedrake_dwr.algebra.vectors import Vector, through
from firedrake_dwr.symbolic.enrichment import Space, is_real

# In 3D a factorisation costs the square of the size, and multigrid wins from about here.
_MULTIGRID_SIZE = 10_000
_MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-10,
    "ksp_max_it": 100,
    "pc_type": "gamg",
    "mg_levels_ksp_max_it": 1,
}
_BACKWARD_ERROR = 1e-8


class AutomaticSolver:
    """Solves with matrices on `V`. It is also the context of a Python preconditioner."""

    def __init__(self, V: Space, singular: bool) -> None:
        self._singular = singular
        self._is_elliptic_3d = (
            len(V) == 1 and V.ufl_element() in ufl.H1 and V.mesh().topological_dimension == 3
        )
        # Nested dissection pays in 3D alone, and not with the dense row of a Real component.
        self._suits_minimum_degree = V[0].mesh().topological_dimension < 3 or any(map(is_real, V))
        self._ksp: PETSc.KSP | None = None
        self._parameters: dict[str, Any] = {}
        self._options: Any = None
        self._checked = False
        self._failed: list[dict[str, Any]] = []

    def setUp(self, pc: PETSc.PC) -> None:
        self.update(pc.getOperators()[1])

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if not self._solve(b, x, transposed=False):
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)

    def update(self, matrix: PETSc.Mat) -> None:
        """Take a new matrix, or new values in the same one."""
        self._matrix = _monolithic(matrix) if matrix.getType() == "nest" else matrix
        if self._ksp is None:
            # If everything failed, the last matrix was to blame.
            self._failed = []
        self._x, self._b = self._matrix.createVecs()
        self._symmetric = _looks_symmetric_positive(self._matrix)
        self._select()

    def solve(self, b: Vector, transposed: bool) -> Vector:
        return through(lambda b, x: self._solve(b, x, transposed), b, self._b, self._x)

    def approximate(self, b: Vector, transposed: bool) -> Vector:
        """One multigrid cycle, or a direct solve."""
        if self._ksp is None or not self._checked:
            return self.solve(b, transposed)
        pc = self._ksp.pc
        method = pc.applyTranspose if transposed and not self._symmetric else pc.apply
        return through(method, b, self._b, self._x)

    def release(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp, self._parameters = None, {}

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> bool:
        transposed = transposed and not self._symmetric
        while self._ksp is not None:
            with self._options.inserted_options():
                (self._ksp.solveTranspose if transposed else self._ksp.solve)(b, x)
            if self._ksp.getConvergedReason() > 0:
                self._checked = self._checked or self._is_solution(b, x, transposed)
                if self._checked:
                    return True
            self._failed.append(self._parameters)
            self._select()
        x.set(np.nan)
        return False

    def _is_solution(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> bool:
        residual = b.duplicate()
        (self._matrix.multTranspose if transposed else self._matrix.mult)(x, residual)
        residual.axpy(-1.0, b)
        infinity = PETSc.NormType.INFINITY
        scale = self._matrix.norm(infinity) * x.norm(infinity) + b.norm(infinity)
        # A singular system need not be consistent to round-off.
        allowed = np.inf if self._singular else _BACKWARD_ERROR * scale
        return bool(np.isfinite(scale) and residual.norm(infinity) <= allowed)

    def _select(self) -> None:
        self._checked = False
        parameters = next((each for each in self._candidates() if each not in self._failed), None)
        if parameters != self._parameters:
            self.release()
            if parameters is None:
                return
            self._parameters = parameters
            self._ksp = PETSc.KSP().create(self._matrix.comm)
            self._options = petsctools.OptionsManager(parameters, "firedrake_dwr_automatic_")
            self._options.set_from_options(self._ksp)
        assert self._ksp is not None
        self._ksp.setOperators(self._matrix)

    def _candidates(self) -> Iterator[dict[str, Any]]:
        matrix = self._matrix
        knows_kernel = matrix.getBlockSize() == 1 or matrix.getNearNullSpace().handle
        large = matrix.getSize()[0] > _MULTIGRID_SIZE
        if self._symmetric and self._is_elliptic_3d and knows_kernel and large:
            yield _MULTIGRID
        has_suitesparse = {"cholmod", "umfpack"} <= set(petsctools.get_external_packages())
        if matrix.comm.size == 1 and has_suitesparse and not self._singular:
            if self._symmetric:
                yield _direct("cholesky", "cholmod")
            yield {**_direct("lu", "umfpack"), "mat_umfpack_irstep": 0}
        mumps = {"mat_mumps_icntl_14": 200, "mat_mumps_icntl_24": int(self._singular)}
        if self._suits_minimum_degree:
            mumps["mat_mumps_icntl_7"] = 6
        if DEFAULT_DIRECT_SOLVER == "mumps":
            if self._symmetric:
                yield {**_direct("cholesky", "mumps"), **mumps}
            yield {**_direct("lu", "mumps"), **mumps}
        else:
            yield _direct("lu", DEFAULT_DIRECT_SOLVER)


def _direct(factorisation: str, package: str) -> dict[str, Any]:
    return {"ksp_type": "preonly", "pc_type": factorisation, "pc_factor_mat_solver_type": package}


def _looks_symmetric_positive(matrix: PETSc.Mat) -> bool:
    """Whether the diagonal is positive, and the matrix treats a random vector as its transpose."""
    diagonal = matrix.getDiagonal()
    if not diagonal.min()[1] > 0:
        return False
    x, difference = matrix.createVecs()
    x.array_w[:] = np.random.default_rng(matrix.comm.rank).random(x.getLocalSize())
    matrix.mult(x, difference)
    difference.scale(-1.0)
    matrix.multTransposeAdd(x, difference, difference)
    difference.pointwiseDivide(difference, diagonal)
    return bool(difference.norm(PETSc.NormType.INFINITY) < 1e-12)


def _monolithic(nest: PETSc.Mat) -> PETSc.Mat:
    """One sparse matrix for a nest in which ``Real`` rows and columns are Python matrices."""
    size = nest.getNestSize()[0]
    blocks = [[_sparse(nest.getNestSubMatrix(i, j)) for j in range(size)] for i in range(size)]
    return PETSc.Mat().createNest(blocks, comm=nest.comm).convert("aij")


def _sparse(block: PETSc.Mat) -> PETSc.Mat | None:
    if not block.handle:
        return None
    if block.getType() != "python":
        return block
    is_column = block.getSize()[1] <= block.getSize()[0]
    right, left = block.createVecs()
    unit, image = (right, left) if is_column else (left, right)
    if is_column:
        unit.set(1.0)
        block.mult(unit, image)
    else:
        # PyOP2's transposed product with such a row is wrong on all ranks but the first.
        image.array_w[:] = dense_row(block)
    local = scipy.sparse.csr_array(image.array_r[:, None])
    csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
    matrix = PETSc.Mat().createAIJ([image.getSizes(), unit.getSizes()], csr=csr, comm=block.comm)
    return matrix if is_column else matrix.transpose(PETSc.Mat())
