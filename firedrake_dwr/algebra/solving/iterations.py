"""PETSc's linear and nonlinear iterations, for operators that are Python functions of vectors."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
import petsctools
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr.algebra.vectors import LinearMap, Vector, through
from firedrake_dwr.control.checks import Parameters

# An iteration has stalled if so many steps leave this share of the residual.
_STALL_STEPS, _STALL = 3, 0.97


class _Shell:
    """A matrix, a preconditioner or a residual. It tells PETSc of a failure by its values."""

    def __init__(self, function: LinearMap = np.copy) -> None:
        self.function, self.failure = function, ""

    def mult(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.array_w[:] = self.function(x.array_r.copy())
        except ConvergenceError as error:
            y.array_w[:], self.failure = np.nan, str(error)

    apply = __call__ = mult


def _serve(ksp: PETSc.KSP, x: PETSc.Vec, operator: _Shell, inverse: _Shell) -> PETSc.Mat:
    matrix = PETSc.Mat().createPython([x.getSizes()] * 2, operator, comm=x.comm)
    ksp.setOperators(matrix)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(inverse)
    return matrix


def minimise_residual(
    operator: LinearMap,
    preconditioner: LinearMap,
    rhs: Vector,
    is_enough: Callable[[Vector, Vector, float], bool],
    max_iterations: int,
    comm: MPI.Comm,
    restart: int = 8,
) -> Vector:
    """Iterate from zero until ``is_enough(solution, residual, its norm)``.

    GCR has the solution and the residual at hand in every step, which GMRES has not.
    """
    b = PETSc.Vec().createWithArray(rhs.copy(), comm=comm)
    x, residual, inverse = b.duplicate(), b.duplicate(), _Shell(preconditioner)
    ksp, sizes, reasons = PETSc.KSP().create(comm), [], PETSc.KSP.ConvergedReason

    def test(ksp: PETSc.KSP, iteration: int, size: float) -> int:
        ksp.buildResidual(residual)
        if size == 0 or (size > 0 and is_enough(x.array_r, residual.array_r, size)):
            return reasons.CONVERGED_RTOL
        sizes.append(size)
        bound = _STALL * sizes[-1 - _STALL_STEPS] if len(sizes) > _STALL_STEPS else np.inf
        return reasons.ITERATING if size <= bound else reasons.DIVERGED_BREAKDOWN

    # GCR allocates two vectors for each step up to the restart, used or not.
    options = {"ksp_type": "gcr", "ksp_gcr_restart": restart, "ksp_max_it": max_iterations}
    matrix = _serve(ksp, b, _Shell(operator), inverse)
    try:
        petsctools.OptionsManager(options, "firedrake_dwr_krylov_").set_from_options(ksp)
        ksp.setConvergenceTest(test)
        ksp.solve(b, x)
        # GCR also gives a positive reason for running out of iterations.
        if ksp.getConvergedReason() != reasons.CONVERGED_RTOL:
            raise ConvergenceError(inverse.failure or "The Krylov method did not converge.")
        return x.array_r.copy()
    finally:
        for petsc_object in (ksp, matrix, b, x, residual):
            petsc_object.destroy()


class Iteration:
    """A SNES with the options `method`, for vectors `like` that one. Call `release` when done.

    `monitors` are options of the user's that print, under their `prefix`.
    """

    def __init__(
        self,
        like: Vector,
        comm: MPI.Comm,
        method: Parameters,
        monitors: Parameters | None = None,
        prefix: str | None = None,
    ) -> None:
        self._x = PETSc.Vec().createWithArray(np.zeros(like.size), comm=comm)
        self._vectors = self._x.duplicate(), self._x.duplicate()
        self._residual, self._jacobian, self._inverse = _Shell(), _Shell(), _Shell()
        self._snes = snes = PETSc.SNES().create(comm)
        snes.setFunction(self._residual, self._x.duplicate())
        snes.setJacobian(lambda *_: None, _serve(snes.ksp, self._x, self._jacobian, self._inverse))
        options = {**method, "ksp_type": "preonly", **(monitors or {})}
        manager = petsctools.OptionsManager(options, prefix)
        manager.set_from_options(snes)
        with manager.inserted_options():
            snes.ksp.setFromOptions()
        # Some views look for their options after each solve.
        self._viewing = manager.inserted_options if monitors else contextlib.nullcontext

    def solve(
        self,
        residual: LinearMap,
        x: Vector,
        inverse: Callable[[Vector, Vector], Vector],
        is_enough: Callable[[Vector, float], bool],
    ) -> Vector:
        """From `x` until ``is_enough(x, the residual's norm)``, which may give up by raising.

        Newton's method takes its step from ``inverse(x, residual)``. Any other looks for a zero
        of that.
        """
        snes, reasons, verdict = self._snes, PETSc.SNES.ConvergedReason, _Shell()

        def test(snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
            try:
                return reasons.CONVERGED_ITS * is_enough(self._x.array_r, norms[2])
            except ConvergenceError as error:
                verdict.failure = str(error)
                return reasons.DIVERGED_DTOL

        def preconditioned(x: Vector) -> Vector:
            self._inverse.function = partial(inverse, x)
            return through(snes.ksp.solve, residual(x), *self._vectors)

        is_newton = snes.getType() == "newtonls"
        self._residual.function = residual if is_newton else preconditioned
        self._inverse.function = lambda r: inverse(self._x.array_r.copy(), r)
        # The line search asks for the Jacobian times the step, which is the residual.
        self._jacobian.function = lambda _: snes.getFunction()[0].array_r
        self._x.array_w[:], self._inverse.failure = x, ""
        snes.setConvergenceTest(test)
        try:
            with self._viewing():
                snes.solve(None, self._x)
        finally:
            # PETSc holds these out of the garbage collector's sight.
            snes.setConvergenceTest(None)
            self._residual.function = self._jacobian.function = self._inverse.function = np.copy
        if snes.getConvergedReason() < 0:
            cause = verdict.failure or self._inverse.failure
            raise ConvergenceError(cause or "The nonlinear iteration did not converge.")
        return self._x.array_r.copy()

    def release(self) -> None:
        self._snes.destroy()
