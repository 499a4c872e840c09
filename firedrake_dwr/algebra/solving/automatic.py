"""The linear solver for users who name none: the fastest that passes a residual check."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import petsctools
import ufl
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc
from mpi4py import MPI

from firedrake_dwr.algebra.context import SolverContext
from firedrake_dwr.algebra.matrices import (
    equilibrate,
    has_zero_on_diagonal,
    looks_symmetric_positive,
    monolithic,
)
from firedrake_dwr.algebra.solving.ladder import Ladder, finite
from firedrake_dwr.algebra.vectors import Vector, largest, through
from firedrake_dwr.control.checks import Parameters
from firedrake_dwr.symbolic.enrichment import Space, is_real

# In 3D a factorisation costs the square of the size, and multigrid wins from about here.
MULTIGRID_SIZE = 10_000
_MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-10,
    "ksp_max_it": 100,
    "pc_type": "gamg",
    "mg_levels_ksp_max_it": 1,
}
_BACKWARD_ERROR = 1e-8
# Past this relative residual, a solution is checked by solving for its error. If that is as large
# as the second share of it, round-off has made the solution.
_SUSPECT_RESIDUAL = 1e-6
_NO_DIGITS = 1e-2


class AutomaticSolver:
    """Solves with matrices on `V`. It is also the context of a Python preconditioner."""

    def __init__(self, V: Space, singular: bool) -> None:
        self._singular, self._comm = singular, V.comm
        self._is_elliptic_3d = (
            len(V) == 1 and V.ufl_element() in ufl.H1 and V.mesh().topological_dimension == 3
        )
        # Nested dissection pays in 3D alone, and not with the dense row of a Real component.
        self._suits_minimum_degree = V[0].mesh().topological_dimension < 3 or any(map(is_real, V))
        self._ladder: Ladder[_Method] = Ladder([], V.comm)
        self._methods: list[tuple[Parameters, bool]] = []
        #: Whether every method has failed on the present matrix.
        self.has_failed = False

    def serve(self, pc: PETSc.PC) -> None:
        pc.setType("python")
        pc.setPythonContext(self)

    def setUp(self, pc: PETSc.PC) -> None:
        self.update(pc.getOperators()[1])

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        try:
            x.array_w[:] = self.solve(b.array_r, transposed)
        except ConvergenceError:
            x.set(np.nan)
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.apply(pc, b, x, transposed=True)

    def update(self, matrix: PETSc.Mat) -> None:
        """Take a new matrix, or new values in the same one."""
        is_nest = matrix.getType() == "nest"
        self._matrix = monolithic(matrix) if is_nest else matrix
        self._symmetric = looks_symmetric_positive(self._matrix)
        # Each method takes the matrix as it is, and then equilibrated. A Real row has no units in
        # common with the others.
        candidates = list(self._candidates())
        methods = [(each, scales) for scales in (False, True)[is_nest:] for each in candidates]
        # If everything failed, the last matrix was to blame.
        if methods != self._methods or self.has_failed:
            self.release()
            makers = (partial(_Method, *each, self._singular, self._comm) for each in methods)
            self._methods, self._ladder, self.has_failed = (
                methods,
                Ladder(makers, self._comm),
                False,
            )

    def solve(self, b: Vector, transposed: bool, is_rough: bool = False) -> Vector:
        """A rough solve is one multigrid cycle, or a direct one without its check."""
        transposed = transposed and not self._symmetric
        try:
            return self._ladder.climb(lambda way: way.solve(self._matrix, b, transposed, is_rough))
        except ConvergenceError:
            self.has_failed = True
            raise ConvergenceError(self.failure()) from None

    def failure(self, is_typical: bool = True) -> str:
        """Why it `has_failed`. A matrix that `is_typical` is as singular at any other state."""
        if not np.isfinite(self._matrix.norm()):
            return "The Jacobian is not finite. Look for a division by zero, or a root of zero."
        return "No linear solver could invert the Jacobian, so it is singular." + is_typical * (
            " Is a boundary condition missing? If the solution is only fixed up to a constant or a "
            "rigid motion, pass nullspace, or add a multiplier in a Real space."
        )

    def release(self) -> None:
        self._ladder.release()

    def _candidates(self) -> Iterator[Parameters]:
        matrix = self._matrix
        knows_kernel = matrix.getBlockSize() == 1 or matrix.getNearNullSpace().handle
        large = matrix.getSize()[0] > MULTIGRID_SIZE
        if self._symmetric and self._is_elliptic_3d and knows_kernel and large:
            yield _MULTIGRID
        mumps = {"mat_mumps_icntl_14": 200, "mat_mumps_icntl_24": int(self._singular)}
        if self._suits_minimum_degree:
            mumps["mat_mumps_icntl_7"] = 6
        has_mumps = DEFAULT_DIRECT_SOLVER == "mumps"
        general = {**_direct("lu", DEFAULT_DIRECT_SOLVER), **(mumps if has_mumps else {})}
        # A zero diagonal makes UMFPACK order the columns alone, which triples its work.
        # So does the lack of nested dissection in 3D.
        needs_dissection = large and not (self._symmetric or self._suits_minimum_degree)
        is_saddle_point = not self._symmetric and has_zero_on_diagonal(matrix)
        if is_first := has_mumps and (is_saddle_point or needs_dissection):
            yield general
        has_suitesparse = {"cholmod", "umfpack"} <= set(petsctools.get_external_packages())
        if matrix.comm.size == 1 and has_suitesparse and not self._singular:
            if self._symmetric:
                yield {**_direct("cholesky", "cholmod"), "mat_cholmod_print": 0}
            yield {**_direct("lu", "umfpack"), "mat_umfpack_irstep": 0}
        if has_mumps and self._symmetric:
            yield {**_direct("cholesky", "mumps"), **mumps}
        if not is_first:
            yield general


class _Method:
    """A KSP with these `options`, which checks its solutions, and may work on a scaled copy."""

    def __init__(self, options: Parameters, scales: bool, singular: bool, comm: MPI.Comm) -> None:
        self._scales, self._singular, self._comm = scales, singular, comm
        self._ksp, self._state = PETSc.KSP().create(comm), (0, 0)
        self._options = petsctools.OptionsManager(options, "firedrake_dwr_automatic_")
        self._options.set_from_options(self._ksp)

    def solve(self, matrix: PETSc.Mat, b: Vector, transposed: bool, is_rough: bool) -> Vector:
        if (state := (matrix.id, matrix.stateGet())) != self._state:
            if matrix.id != self._state[0]:
                # With bounds, each step has a matrix of another size.
                self._ksp.reset()
            self._matrix = matrix.copy() if self._scales else matrix
            self._scale = equilibrate(self._matrix) if self._scales else 1.0
            self._ksp.setOperators(self._matrix)
            self._state, self._vectors, self._checked = state, matrix.createVecs(), False
        b, pc = self._scale * b, self._ksp.pc
        if is_rough and self._checked:
            x = through(pc.applyTranspose if transposed else pc.apply, b, *self._vectors)
        elif not self._is_solution(b, x := self._run(b, transposed), transposed):
            raise ConvergenceError("The residual is large.")
        self._checked = True
        return self._scale * x

    def release(self) -> None:
        self._ksp.destroy()

    def _run(self, b: Vector, transposed: bool) -> Vector:
        ksp = self._ksp
        with self._options.inserted_options():
            x = through(ksp.solveTranspose if transposed else ksp.solve, b, *self._vectors)
        if ksp.getConvergedReason() <= 0:
            raise ConvergenceError("The linear solver did not converge.")
        return finite(x, self._comm)

    def _is_solution(self, b: Vector, x: Vector, transposed: bool) -> bool:
        # A singular system need not be consistent to round-off.
        if self._singular:
            return True
        A = self._matrix
        residual = through(A.multTranspose if transposed else A.mult, x, *self._vectors) - b
        left, given, size = (largest(each, self._comm) for each in (residual, b, x))
        if not self._checked:
            if left > _BACKWARD_ERROR * (A.norm(PETSc.NormType.INFINITY) * size + given):
                return False
        if left <= _SUSPECT_RESIDUAL * given:
            return True
        return largest(self._run(residual, transposed), self._comm) <= _NO_DIGITS * size


def automatic_inverse(context: SolverContext, u: Vector) -> AutomaticSolver:
    """That of the steady Jacobian at `u`."""
    solver = AutomaticSolver(context.discretisation.space, bool(context.null_vectors))
    solver.update(context.discretisation.jacobian_matrix(u))
    return solver


def _direct(factorisation: str, package: str) -> Parameters:
    return {"ksp_type": "preonly", "pc_type": factorisation, "pc_factor_mat_solver_type": package}
