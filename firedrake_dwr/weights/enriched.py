"""The enriched solves of one level, each by the cheapest method that works."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.solving.steady import DiscreteSolver
from firedrake_dwr.algebra.state import State
from firedrake_dwr.algebra.vectors import Vector, norm
from firedrake_dwr.collective import failing_together
from firedrake_dwr.diagnostics import notice, solver_failure
from firedrake_dwr.weights.iterative import IterativeSolver

T = TypeVar("T")

# Below this size an exact solve costs no more than the set-up of a rough one.
_SMALL = 3000
# Parameters that were made for another degree get so many attempts to reduce the residual so far.
_MOST_ATTEMPTS = 3
_REDUCTION = 1e-5


class EnrichedSolver:
    """Solves in the enriched space of `level`, whose own solution is `u`.

    It tries a rough iteration without a matrix, unless it `is_exact`, then the user's kind of
    solver, and then our own. A method raises ``ConvergenceError`` if all have failed.
    """

    def __init__(self, level: LevelProblem, u: Vector, is_exact: bool) -> None:
        self._level, self._u = level, u
        is_exact |= level.choices.enriched.is_explicit
        self._may_be_rough = not is_exact and level.fine.space.dim() > _SMALL
        self._two_level = IterativeSolver(level, u, None) if self._may_be_rough else None
        self._choose_solver()

    @PETSc.Log.EventDecorator("DWREnrichedPrimal")
    def solve_primal(
        self, start: State, embedded: State, weights: np.ndarray, z: Vector | None, error: float
    ) -> State:
        guesses = (start, embedded)[: 1 if self._level.fine.forms.is_linear else 2]
        return self._first_success(
            lambda rough: rough.solve_primal(start, embedded, weights, z, error),
            [partial(self._exact, state=guess, embedded=embedded) for guess in guesses],
            lambda state: state.u,
        )

    @PETSc.Log.EventDecorator("DWREnrichedAdjoint")
    def solve_adjoint(
        self,
        state: State,
        weights: np.ndarray,
        z: Vector,
        residuals: tuple[Vector, Vector],
        e: Vector,
        error: float,
    ) -> Vector:
        """The adjoint at `state`. `residuals` are those of the guess `z` and of the low-order z."""
        return self._first_success(
            lambda rough: rough.solve_adjoint(state, z, *residuals, e, error),
            [lambda solver: solver.solve_adjoint(state.u, state.goal_derivative(weights), 1e-10)],
            lambda z: z,
        )

    def release(self) -> None:
        self._solver.release()
        self._drop_two_level()

    def _drop_two_level(self) -> None:
        if self._two_level is not None:
            self._two_level.release()
        self._two_level = None

    def _choose_solver(self) -> None:
        level, settings = self._level, self._level.choices.enriched
        # What suits the user's degree may not suit a higher one.
        self._is_inherited = settings.names_solver and not settings.is_explicit
        self._solver = level.fine_solver(settings)
        self._rough = None
        if self._may_be_rough:
            self._rough = IterativeSolver(level, self._u, self._solver.inverse, self._is_inherited)

    def _exact(self, solver: DiscreteSolver, state: State, embedded: State) -> State:
        def size(state: State) -> float:
            return norm(solver.context.solvable(state.residual, False), self._level.comm)

        # A preconditioned residual can be small long before the true one is.
        allowed = _REDUCTION * max(size(embedded), size(state)) if self._is_inherited else None
        for _ in range(_MOST_ATTEMPTS):
            state = state.moved_to(solver.solve(self._level.fine.constrained(state.u)))
            if allowed is None or size(state) <= allowed:
                return state
        raise ConvergenceError("The residual does not fall.")

    def _first_success(
        self,
        rough: Callable[[IterativeSolver], T],
        exact: list[Callable[[DiscreteSolver], T]],
        vector: Callable[[T], Vector],
    ) -> T:
        failure = None

        def attempt(way: Callable, solver: object) -> T | None:
            nonlocal failure
            try:
                with failing_together(self._level.comm):
                    result = None if solver is None else way(solver)
            except Exception as error:
                if (failure := solver_failure(error)) is None:
                    raise
                return None
            if result is None or np.isfinite(norm(vector(result), self._level.comm)):
                return result
            failure = "The solution is not finite."
            return None

        if (result := attempt(rough, self._two_level)) is not None:
            return result
        self._drop_two_level()
        while True:
            if (result := attempt(rough, self._rough)) is not None:
                return result
            # A solver that cannot even precondition the problem will not solve it.
            is_hopeless = self._rough is not None and self._is_inherited
            self._rough = None
            for way in () if is_hopeless else exact:
                if (result := attempt(way, self._solver)) is not None:
                    return result
            if not self._is_inherited:
                raise ConvergenceError(failure)
            self._solver.release()
            self._level.choices.enriched = self._level.choices.enriched.automatic()
            notice(
                f"solver_parameters did not solve the problem of the next degree. {failure} "
                "It gets a solver of this package's choice; pass enriched_solver_parameters to "
                "name another.",
                self._level.comm,
            )
            self._choose_solver()
