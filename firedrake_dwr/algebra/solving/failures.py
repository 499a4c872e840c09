"""Why Newton's method has failed, as far as its last state shows."""

from __future__ import annotations

import contextlib

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.context import SolverContext
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.solving.automatic import automatic_inverse
from firedrake_dwr.algebra.vectors import Vector, absolute_sum, largest, norm, values_of

_UNBALANCED = (
    "What is left of the residual does not balance along the null space, so the equations have no "
    "solution on this mesh. A multiplier in a Real space, in its place, makes them solvable."
)
_CONTINUATION = (
    " It started from rest, which may be too far from the solution. Use continuation: solve with a "
    "smaller load or Reynolds number, then raise that Constant in steps, with a solve() for each."
)


def newton_failure(snes: PETSc.SNES, context: SolverContext, guess: Vector) -> str:
    """For a solve from `guess`, whose last iterate is still in the discretisation."""
    on = context.discretisation
    last, steps, is_linear = values_of(on.u), snes.getIterationNumber(), on.forms.is_linear
    first, residual = (on.free * on.residual(u) for u in (guess, last))
    sizes = norm(first, on.comm), norm(residual, on.comm)
    if not np.isfinite(sizes[0]):
        return "The residual is not finite at the first guess. Is the form defined there?"
    unbalanced = absolute_sum(residual - context.solvable(residual, False), on.comm)
    if unbalanced > absolute_sum(residual, on.comm) / 2:
        return _UNBALANCED
    seen = f"In {steps} steps, the residual went from {sizes[0]:.1e} to {sizes[1]:.1e}."
    if snes.getConvergedReason() == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
        if not (failure := _singularity(context, last, is_linear)):
            return "The linear solver failed on a Jacobian that a direct solver can invert."
        if is_linear:
            return failure
        if not steps:
            # A degenerate operator, such as the p-Laplacian, is singular at a flat guess alone.
            other = last + on.free * _noise(on, len(last)) * (largest(last, on.comm) or 1) / 10
            return _singularity(context, other, True) or (
                f"{failure} That holds at the first guess, but not beside it. Assign u another "
                "guess, such as the solution of a linear problem, and go on by continuation."
            )
        seen = f"{seen} {failure}"
    is_at_rest = not is_linear and not largest(on.free * guess, on.comm)
    return seen + _CONTINUATION * is_at_rest


def _singularity(context: SolverContext, u: Vector, is_typical: bool) -> str:
    """What is wrong with the Jacobian at `u`, if anything is."""
    on, solver = context.discretisation, automatic_inverse(context, u)
    with contextlib.suppress(ConvergenceError):
        solver.solve(context.solvable(_noise(on, len(u)), False), False)
    failure = solver.failure(is_typical) if solver.has_failed else ""
    solver.release()
    return failure


def _noise(on: Discretisation, size: int) -> Vector:
    return np.random.default_rng(on.comm.rank).random(size)
