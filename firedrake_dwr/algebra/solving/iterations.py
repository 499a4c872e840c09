"""PETSc's flexible Krylov method on operators that are Python functions."""

from __future__ import annotations

from collections.abc import Callable

import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr.algebra.vectors import LinearMap, Vector

# The iteration has stalled if so many steps leave this share of the residual.
_STALL_STEPS, _STALL = 3, 0.97


class _Shell:
    def __init__(self, function: LinearMap) -> None:
        self._function = function

    def mult(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._function(x.array_r)

    apply = mult


def minimise_residual(
    operator: LinearMap,
    preconditioner: LinearMap,
    rhs: Vector,
    is_enough: Callable[[Vector, Vector, float], bool],
    max_iterations: int,
    comm: MPI.Comm,
    restart: int = 8,
) -> tuple[Vector, bool]:
    """Iterate from zero until ``is_enough(solution, residual, its norm)``, and say if it was.

    GCR has the solution and the residual at hand in every step, which GMRES has not.
    """
    b = PETSc.Vec().createWithArray(rhs.copy(), comm=comm)
    x, residual = b.duplicate(), b.duplicate()
    matrix = PETSc.Mat().createPython([b.getSizes()] * 2, _Shell(operator), comm=comm)
    ksp, sizes = PETSc.KSP().create(comm), []

    def test(ksp: PETSc.KSP, iteration: int, size: float) -> int:
        if size != size:
            return PETSc.KSP.ConvergedReason.DIVERGED_NANORINF
        ksp.buildResidual(residual)
        if size == 0 or is_enough(x.array_r, residual.array_r, size):
            return PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        sizes.append(size)
        if len(sizes) > _STALL_STEPS and size > _STALL * sizes[-1 - _STALL_STEPS]:
            return PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN
        return PETSc.KSP.ConvergedReason.ITERATING

    try:
        ksp.setOperators(matrix)
        # GCR allocates two vectors for each step up to the restart, used or not.
        options = {"ksp_type": "gcr", "ksp_gcr_restart": restart, "pc_type": "none"}
        petsctools.OptionsManager(options, "firedrake_dwr_krylov_").set_from_options(ksp)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(_Shell(preconditioner))
        ksp.setTolerances(max_it=max_iterations)
        ksp.setConvergenceTest(test)
        ksp.solve(b, x)
        # GCR also gives a positive reason for running out of iterations.
        is_solved = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        return x.array_r.copy(), is_solved
    finally:
        for petsc_object in (ksp, matrix, b, x, residual):
            petsc_object.destroy()
