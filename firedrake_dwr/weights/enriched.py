"""The enriched solves of one level, each by the cheapest method that works."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.solvers import DiscreteSolver
from firedrake_dwr.algebra.state import State
from firedrake_dwr.algebra.vectors import Vector, norm
from firedrake_dwr.diagnostics import solver_failure
from firedrake_dwr.weights.iterative import IterativeSolver

T = TypeVar("T")

# Below this size an exact solve costs no more than the set-up of a rough one.
_SMALL = 3000


class EnrichedSolver:
    """Solves in the enriched space of `level`, whose own solution is `u`.

    A method raises ``ConvergenceError`` if every way has failed.
    """

    def __init__(self, level: LevelProblem, u: Vector) -> None:
        self._level = level
        settings = level.options.enriched
        self._solvers = [level.fine_solver(settings)]
        if settings.names_solver and not settings.is_explicit:
            # What suits the user's degree may not suit a higher one.
            self._solvers.append(level.fine_solver(settings.automatic()))
        self._rough: list[IterativeSolver] = []
        is_exact = settings.is_explicit or max(level.options.c_u, level.options.c_z) < 0
        if not is_exact and level.fine.space.dim() > _SMALL:
            self._rough = [
                IterativeSolver(level, u, each) for each in (None, self._solvers[0].inverse)
            ]

    @PETSc.Log.EventDecorator("DWREnrichedPrimal")
    def solve_primal(
        self, start: State, embedded: State, weights: np.ndarray, z: Vector | None, error: float
    ) -> State:
        def exact(solver: DiscreteSolver, guess: State) -> Callable[[], State]:
            return lambda: start.moved_to(solver.solve(self._level.fine.constrained(guess.u)))

        def ways() -> Iterator[Callable[[], State]]:
            while self._rough:
                yield lambda: self._rough[0].solve_primal(start, embedded, weights, z, error)
                self._rough.pop(0)
            for guess in (start, embedded)[: 1 if self._level.fine.forms.is_linear else 2]:
                yield from (exact(solver, guess) for solver in self._solvers)

        return self._first_success(ways(), lambda state: state.u)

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

        def exact(solver: DiscreteSolver) -> Callable[[], Vector]:
            return lambda: solver.solve_adjoint(state.u, state.goal_derivative(weights), 1e-10)

        def ways() -> Iterator[Callable[[], Vector]]:
            while self._rough:
                yield lambda: self._rough[0].solve_adjoint(state, z, *residuals, e, error)
                self._rough.pop(0)
            yield from map(exact, self._solvers)

        return self._first_success(ways(), lambda z: z)

    def release(self) -> None:
        for solver in self._solvers:
            solver.release()

    def _first_success(self, ways: Iterator[Callable[[], T]], vector: Callable[[T], Vector]) -> T:
        failure: Any = None
        for way in ways:
            try:
                result = way()
            except Exception as error:
                if (failure := solver_failure(error)) is None:
                    raise
                continue
            if np.isfinite(norm(vector(result), self._level.comm)):
                return result
            failure = "The solution is not finite."
        raise ConvergenceError(failure)
