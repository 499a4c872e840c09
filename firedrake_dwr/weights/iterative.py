"""Enriched problems solved roughly and without a matrix, from the recovered weights.

A residual says little of the goal, so the iterations stop on the goal's own change and on the
residual weighted with the other solution, which are what η_u and η_z measure.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from firedrake.exceptions import ConvergenceError
from mpi4py import MPI

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.solving.configured import Inverse
from firedrake_dwr.algebra.solving.incomplete import IncompleteFactors
from firedrake_dwr.algebra.solving.iterations import minimise_residual
from firedrake_dwr.algebra.state import State
from firedrake_dwr.algebra.vectors import LinearMap, Vector, dot, norm
from firedrake_dwr.symbolic.enrichment import is_real

# The share of the error that an unfinished solve may hide.
_SHARE = 0.02
# Of the residual of the low-order solution: what must go for the goal's tests to be believed,
# without a weight and with one, and what is round-off.
_UNWEIGHTED_REDUCTION = 1e-3
_LEAST_REDUCTION = 0.05
_FULL_REDUCTION = 1e-10
_MAX_ITERATIONS = 30
_MAX_NEWTON_STEPS = 12
# Below these sizes, factorising a saddle point is faster than iterating on it. In 2D it stays
# about level beyond, but takes more memory.
_WORTH_SMOOTHING_IN_2D, _WORTH_SMOOTHING_IN_3D = 200_000, 15_000


class Stalled(ConvergenceError):
    """The preconditioner does not suit the problem."""


class IterativeSolver:
    """Newton–Krylov iterations in the enriched space of `level`.

    They are preconditioned by `fine_inverse` if given. Otherwise by Jacobi's method, and by the
    solver of the user's space at its solution `u`: D⁻¹ + P A⁻¹ Pᵀ. In a saddle point, incomplete
    factors take the place of D. If it `is_wary`, that inverse may miss some unknowns altogether,
    so that a goal which has settled proves little.
    """

    def __init__(
        self,
        level: LevelProblem,
        u: Vector,
        fine_inverse: Callable[[Vector], Inverse] | None,
        is_wary: bool = False,
    ) -> None:
        self._least_reduction = _UNWEIGHTED_REDUCTION if is_wary else _LEAST_REDUCTION
        self._level = level
        self._u = u
        self._fine_inverse = fine_inverse
        self._comm = level.comm
        self._diagonal_at: Vector | None = None
        self._incomplete: IncompleteFactors | None = None

    def solve_primal(
        self, start: State, embedded: State, weights: np.ndarray, z: Vector | None, error: float
    ) -> State:
        """Improve `start`, until the goal is known to a small share of its `error`."""
        fine, context, comm = self._level.fine, self._level.fine_context, self._comm
        state = start
        self._prepare(state.u)
        reference = self._size(context.solvable(embedded.residual, False))
        for _ in range(_MAX_NEWTON_STEPS):
            rhs = -context.solvable(state.residual, False)
            # Each of several goals must settle, not only their sum.
            sensitivity = np.array([state.goal_derivative(row) for row in np.diag(weights)])
            known = comm.allreduce(sensitivity @ (state.u - embedded.u))
            test = _GoalTest(sensitivity, z, error, known, reference, self._least_reduction, comm)
            forcing = 0.0 if fine.forms.is_linear else 0.03 * self._size(rhs)
            update = self._iterate(state.u, rhs, False, test, forcing)
            if fine.forms.is_linear:
                return state.moved_to(state.u + update)
            state, is_full_step = self._line_search(state, update, self._size(rhs), reference)
            residual = context.solvable(state.residual, False)
            if is_full_step and test.accepts(residual, self._size(residual)):
                return state
            self._prepare(state.u)
        raise Stalled("Newton's method did not converge in the enriched space.")

    def solve_adjoint(
        self,
        state: State,
        z: Vector,
        residual: Vector,
        low_residual: Vector,
        e: Vector,
        error: float,
    ) -> Vector:
        """Improve `z`, whose adjoint `residual` at `state` is given, as is the low-order one's."""
        context = self._level.fine_context
        self._prepare(state.u)
        reference = self._size(context.solvable(low_residual, True))
        # L(u₂, z₂) changes with z₂ by the primal residual, which may be tiny. Watching the
        # residual weighted with e, which is η_z, keeps the indicators sound even then.
        test = _GoalTest(
            state.residual[None],
            e,
            error,
            np.zeros(1),
            reference,
            self._least_reduction,
            self._comm,
        )
        return z + self._iterate(state.u, context.solvable(residual, True), True, test, 0.0)

    def release(self) -> None:
        if self._incomplete is not None:
            self._incomplete.release()
        self._incomplete = None

    def _prepare(self, u: Vector) -> None:
        fine = self._level.fine
        if self._diagonal_at is u or (self._diagonal_at is not None and fine.forms.is_linear):
            return
        self._diagonal_at = u
        if self._fine_inverse:
            self._scale = fine.free
            return
        if any(map(is_real, fine.space)):
            raise Stalled("Jacobi's method cannot treat a constraint.")
        if self._incomplete is not None:
            return
        diagonal = None if self._level.problem.forms.has_constraint else fine.diagonal(u)
        if diagonal is None or self._comm.allreduce(not (diagonal != 0).all(), MPI.LOR):
            is_3d = fine.mesh.topological_dimension == 3
            if fine.space.dim() < (_WORTH_SMOOTHING_IN_3D if is_3d else _WORTH_SMOOTHING_IN_2D):
                raise Stalled("Jacobi's method needs a diagonal without zeros.")
            self._scale, self._incomplete = fine.free, IncompleteFactors(fine, u)
            return
        self._signs = np.sign(diagonal)
        # Scaled residuals weigh small cells and soft materials as much as the others.
        self._scale = np.abs(diagonal) ** -0.5

    def _size(self, residual: Vector) -> float:
        return norm(self._scale * residual, self._comm)

    def _iterate(
        self, u: Vector, rhs: Vector, transposed: bool, test: _GoalTest, forcing: float
    ) -> Vector:
        fine, context, scale = self._level.fine, self._level.fine_context, self._scale
        action = fine.transposed_action if transposed else fine.action
        precondition = self._preconditioner(u, transposed)
        unscale = np.divide(1.0, scale, out=np.zeros_like(scale), where=scale != 0)
        update, converged = minimise_residual(
            lambda x: scale * context.solvable(action(u, x), transposed),
            lambda r: context.unique(precondition(unscale * r), transposed),
            scale * rhs,
            lambda x, r, size: test.follows(x, unscale * r, size) or size <= forcing,
            _MAX_ITERATIONS,
            self._comm,
        )
        if not converged:
            raise Stalled("The Krylov method did not converge in the enriched space.")
        return update

    def _preconditioner(self, u: Vector, transposed: bool) -> LinearMap:
        if self._fine_inverse:
            inverse = self._fine_inverse(u)
            return lambda residual: inverse.approximate(residual, transposed)
        level = self._level
        coarse, context = level.solver.inverse(self._u), level.solver.context

        def two_level(residual: Vector) -> Vector:
            restricted = context.solvable(level.embedding.transposed(residual), transposed)
            smooth = level.embedding(coarse.approximate(restricted, transposed))
            if self._incomplete is not None:
                return self._incomplete.improved(smooth, residual, transposed)
            return smooth + self._signs * self._scale**2 * residual

        return two_level

    def _line_search(
        self, state: State, update: Vector, size: float, reference: float
    ) -> tuple[State, bool]:
        for length in (1.0, 0.5, 0.25, 0.1):
            trial = state.moved_to(state.u + length * update)
            new = self._size(self._level.fine_context.solvable(trial.residual, False))
            if new < size or new <= _FULL_REDUCTION * reference:
                return trial, length == 1.0
        raise Stalled("The line search failed in the enriched space.")


class _GoalTest:
    """Decides when a linear system is solved well enough for a goal.

    The rows of `sensitivity` measure an update's effect on the goals, and `weight` a residual's.
    The error is the larger of `error` and what the updates show, which is `known` at the start.
    """

    def __init__(
        self,
        sensitivity: Vector,
        weight: Vector | None,
        error: float,
        known: np.ndarray,
        reference: float,
        least_reduction: float,
        comm: MPI.Comm,
    ) -> None:
        self._sensitivity, self._weight = sensitivity, weight
        self._error, self._known = abs(error), known
        self._reference, self._least_reduction = reference, least_reduction
        self._comm = comm
        self._changes: list[np.ndarray] = []

    def follows(self, update: Vector, residual: Vector, size: float) -> bool:
        """Note one more iterate, and say whether it is enough."""
        self._changes.append(self._comm.allreduce(self._sensitivity @ update))
        if size <= _FULL_REDUCTION * self._reference:
            return True
        if len(self._changes) < 2:
            return False
        step = np.abs(self._changes[-1] - self._changes[-2]).sum()
        return step <= self._allowed and self.accepts(residual, size)

    def accepts(self, residual: Vector, size: float) -> bool:
        if size <= _FULL_REDUCTION * self._reference:
            return True
        if self._weight is None:
            return size <= _UNWEIGHTED_REDUCTION * self._reference
        is_small = abs(dot(residual, self._weight, self._comm)) <= self._allowed
        return is_small and size <= self._least_reduction * self._reference

    @property
    def _allowed(self) -> float:
        return _SHARE * max(self._error, np.abs(self._known + sum(self._changes[-1:])).sum())
