"""The enriched solves of one level, each by the cheapest method that works."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np
from firedrake.exceptions import ConvergenceError

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.solving.chains import Blocks
from firedrake_dwr.algebra.solving.ladder import Ladder, finite, first_success
from firedrake_dwr.algebra.solving.options import TIGHT, SolverSettings
from firedrake_dwr.algebra.solving.steady import MOST_RESTARTS, DiscreteSolver
from firedrake_dwr.algebra.state import State
from firedrake_dwr.algebra.vectors import Fine, Low, Solution, Vector, norm
from firedrake_dwr.weights.iterative import IterativeSolver

R = TypeVar("R")

# Below this size an exact solve costs no more than the set-up of a rough one.
_SMALL = 3000
# Parameters that were made for another degree must reduce the residual so far.
_REDUCTION = 1e-5


class ExactSolver:
    """The methods of `IterativeSolver`, by Newton's method with these `settings`."""

    def __init__(self, level: LevelProblem, settings: SolverSettings) -> None:
        self._solver, self._fine = DiscreteSolver(level.fine_context, settings), level.fine
        self.is_inherited, self.release = settings.is_inherited, self._solver.release

    def solve_primal(self, start: State[Fine], embedded: State[Fine], *_: object) -> State[Fine]:
        guesses = (start, embedded)[: 1 if self._fine.forms.is_linear else 2]
        return first_success((partial(self._from, x, embedded) for x in guesses), self._fine.comm)

    def solve_adjoint(self, state: State[Fine], weights: np.ndarray, *_: object) -> Vector:
        return self.adjoint_for(state.u, state.goal_derivative(weights))

    def adjoint_for(self, u: Vector, rhs: Vector) -> Vector:
        return self._solver.solve_adjoint(u, rhs, TIGHT)

    def _from(self, state: State[Fine], embedded: State[Fine]) -> State[Fine]:
        def size(state: State[Fine]) -> float:
            return norm(self._solver.context.solvable(state.residual, False), self._fine.comm)

        # A preconditioned residual can be small long before the true one is.
        allowed = _REDUCTION * max(size(embedded), size(state)) if self.is_inherited else None
        for _ in range(MOST_RESTARTS):
            u = self._solver.solve(self._fine.constrained(state.u))
            state = state.moved_to(finite(u, self._fine.comm))
            if allowed is None or size(state) <= allowed:
                return state
        raise ConvergenceError("The residual does not fall.")


class ChainedSolver:
    """The methods of `ExactSolver` for the links of `level`, with one of the `ladders` each."""

    is_inherited = False

    def __init__(self, level: LevelProblem, ladders: Sequence[Ladder]) -> None:
        self._links, self._ladders = level.links, ladders
        self._blocks = Blocks(level.fine, [each.fine for each in level.links])

    def solve_primal(self, start: State[Fine], embedded: State[Fine], *_: object) -> State[Fine]:
        def solve(index: int) -> Vector:
            link, starts = self._links[index], map(self._blocks.split, (start.u, embedded.u))
            states = [State(link.fine, link.problem.goals, each[index]) for each in starts]
            return self._ladders[index].climb(lambda way: way.solve_primal(*states)).u

        return start.moved_to(self._blocks.solved(solve))

    def solve_adjoint(self, state: State[Fine], weights: np.ndarray, *_: object) -> Vector:
        def solve(index: int, u: Vector, rhs: Vector) -> Vector:
            return self._ladders[index].climb(lambda way: way.adjoint_for(u, rhs))

        return self._blocks.substituted(state.u, state.goal_derivative(weights), True, solve)

    def release(self) -> None:
        for each in self._ladders:
            each.release()


Way: TypeAlias = IterativeSolver | ExactSolver | ChainedSolver


def own_solver(level: LevelProblem) -> ExactSolver | ChainedSolver:
    """An exact one for the enriched space, by this package's choice."""
    if not level.links:
        return ExactSolver(level, level.choices["enriched"].automatic())
    return ChainedSolver(level, [Ladder([partial(own_solver, x)], x.comm) for x in level.links])


class EnrichedSolver(Ladder[Way]):
    """Solves in the enriched space of `level` near `u2`, where `u` is the level's own solution.

    It tries a rough iteration without a matrix, unless it `is_exact`, then the user's kind of
    solver, and then our own.
    """

    def __init__(
        self, level: LevelProblem, u: Solution[Low], u2: Solution[Fine], is_exact: bool
    ) -> None:
        self._choices, settings = level.choices, level.choices["enriched"]
        last = settings.automatic() if settings.is_inherited else settings
        rough, exact = partial(IterativeSolver, level, u, u2), partial(ExactSolver, level)
        may_be_rough = not (is_exact or settings.is_explicit) and level.fine.space.dim() > _SMALL
        may_be_rough &= level.fine.bounds is None
        # What suits the user's degree may not suit a higher one. A solver that cannot even
        # precondition the problem will not solve it.
        makers: list[Callable[[], Way]] = []
        if settings.is_inherited:
            makers = [partial(rough if may_be_rough else exact, settings)]
        if may_be_rough:
            makers = [partial(rough, None), *makers, partial(rough, last)]
        makers.append(partial(exact, last))
        if links := [EnrichedSolver(each, u, u2, True) for each in level.links]:
            makers = [partial(ChainedSolver, level, links)]
        super().__init__(makers, level.comm)

    def climb(self, use: Callable[[Way], R]) -> R:
        def watched(solver: Way) -> R:
            is_users = solver.is_inherited
            with self._choices.giving_up("enriched") if is_users else contextlib.nullcontext():
                return use(solver)

        return super().climb(watched)
