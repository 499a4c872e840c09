"""The linear solver for users who name none: the fastest that passes a residual check."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import petsctools
import ufl
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from firedrake_dwr.algebra.matrices import (
    equilibrate,
    has_zero_on_diagonal,
    looks_symmetric_positive,
    monolithic,
)
from firedrake_dwr.algebra.vectors import Vector, through
from firedrake_dwr.collective import failing_together
from firedrake_dwr.control.checks import Parameters
from firedrake_dwr.diagnostics import solver_failure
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
        self._ksp: PETSc.KSP | None = None
        self._parameters: Parameters = {}
        self._options: petsctools.OptionsManager = None
        self._checked = False
        self._failed: list[Parameters] = []

    def serve(self, pc: PETSc.PC) -> None:
        pc.setType("python")
        pc.setPythonContext(self)

    def setUp(self, pc: PETSc.PC) -> None:
        self.update(pc.getOperators()[1])

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        if not self._solve(b, x, transposed):
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.apply(pc, b, x, transposed=True)

    def update(self, matrix: PETSc.Mat) -> None:
        """Take a new matrix, or new values in the same one."""
        is_nest = matrix.getType() == "nest"
        self._matrix = monolithic(matrix) if is_nest else matrix
        # A Real row has no units in common with the others.
        self._scale = equilibrate(self._matrix) if is_nest else None
        if self._ksp is None:
            # If everything failed, the last matrix was to blame.
            self._failed = []
        self._x, self._b = self._matrix.createVecs()
        self._residual = self._b.duplicate()
        self._symmetric = looks_symmetric_positive(self._matrix)
        self._is_saddle_point = not self._symmetric and has_zero_on_diagonal(self._matrix)
        self._select()

    def solve(self, b: Vector, transposed: bool) -> Vector:
        x = through(lambda b, x: self._solve(b, x, transposed), b, self._b, self._x)
        if self.has_failed:
            raise ConvergenceError(self.failure())
        return x

    @property
    def has_failed(self) -> bool:
        """Whether every method has failed on the present matrix."""
        return self._ksp is None and bool(self._failed)

    def failure(self, is_typical: bool = True) -> str:
        """Why it `has_failed`. A matrix that `is_typical` is as singular at any other state."""
        if not np.isfinite(self._matrix.norm()):
            return "The Jacobian is not finite. Look for a division by zero, or a root of zero."
        return "No linear solver could invert the Jacobian, so it is singular." + is_typical * (
            " Is a boundary condition missing? If the solution is only fixed up to a constant or a "
            "rigid motion, pass nullspace, or add a multiplier in a Real space."
        )

    def approximate(self, b: Vector, transposed: bool) -> Vector:
        """One multigrid cycle, or a direct solve."""
        if self._ksp is None or not self._checked or self._scale is not None:
            return self.solve(b, transposed)
        pc = self._ksp.pc
        method = pc.applyTranspose if transposed and not self._symmetric else pc.apply
        return through(method, b, self._b, self._x)

    def release(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp, self._parameters = None, {}

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> bool:
        """Try each method on the matrix as it is, and then on an equilibrated copy."""
        if self._scale is None:
            if self._try_each(b, x, transposed):
                return True
            self._matrix, self._failed = self._matrix.copy(), []
            self._scale = equilibrate(self._matrix)
            self._select()
        is_solved = self._try_each(b * self._scale, x, transposed)
        x.pointwiseMult(x, self._scale)
        return is_solved

    def _try_each(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> bool:
        transposed = transposed and not self._symmetric
        while self._ksp is not None:
            try:
                if self._run(b, x, transposed) and self._is_solution(b, x, transposed):
                    self._checked = True
                    return True
            except PETSc.Error as error:
                # CHOLMOD raises on an indefinite matrix, where others give a reason.
                if solver_failure(error) is None:
                    raise
            self._failed.append(self._parameters)
            self._select()
        x.set(np.nan)
        return False

    def _run(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> bool:
        assert self._ksp is not None
        # An error would leave PETSc's locks on the caller's vectors.
        own_b, own_x = b.copy(), x.duplicate()
        with self._options.inserted_options(), failing_together(self._comm):
            (self._ksp.solveTranspose if transposed else self._ksp.solve)(own_b, own_x)
        own_x.copy(x)
        for vector in (own_b, own_x):
            vector.destroy()
        return self._ksp.getConvergedReason() > 0

    def _is_solution(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> bool:
        residual, infinity = self._residual, PETSc.NormType.INFINITY
        (self._matrix.multTranspose if transposed else self._matrix.mult)(x, residual)
        residual.axpy(-1.0, b)
        left, given, size = (vector.norm(infinity) for vector in (residual, b, x))
        # A singular system need not be consistent to round-off.
        if self._singular or not np.isfinite(left + size):
            return bool(np.isfinite(left + size))
        if not self._checked and left > _BACKWARD_ERROR * (
            self._matrix.norm(infinity) * size + given
        ):
            return False
        if left <= _SUSPECT_RESIDUAL * given:
            return True
        error = x.duplicate()
        return self._run(residual, error, transposed) and error.norm(infinity) <= _NO_DIGITS * size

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

    def _candidates(self) -> Iterator[Parameters]:
        matrix = self._matrix
        knows_kernel = matrix.getBlockSize() == 1 or matrix.getNearNullSpace().handle
        large = matrix.getSize()[0] > _MULTIGRID_SIZE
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
        if has_mumps and (self._is_saddle_point or needs_dissection):
            yield general
        has_suitesparse = {"cholmod", "umfpack"} <= set(petsctools.get_external_packages())
        if matrix.comm.size == 1 and has_suitesparse and not self._singular:
            if self._symmetric:
                yield {**_direct("cholesky", "cholmod"), "mat_cholmod_print": 0}
            yield {**_direct("lu", "umfpack"), "mat_umfpack_irstep": 0}
        if has_mumps and self._symmetric:
            yield {**_direct("cholesky", "mumps"), **mumps}
        yield general


def _direct(factorisation: str, package: str) -> Parameters:
    return {"ksp_type": "preonly", "pc_type": factorisation, "pc_factor_mat_solver_type": package}
