"""A block-triangular problem, solved forwards block by block, and its adjoint backwards."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from firedrake_dwr.algebra.context import SolverContext
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.solving.steady import DiscreteSolver
from firedrake_dwr.algebra.vectors import Vector


class Blocks:
    """The `whole` problem, each of whose `links` reads the slot "u" of those before it."""

    def __init__(self, whole: Discretisation, links: Sequence[Discretisation]) -> None:
        self._whole, self._links = whole, links
        self._starts = np.cumsum([len(link.zeros) for link in links])[:-1]

    def split(self, whole: Vector) -> list[Vector]:
        return np.split(whole, self._starts)

    def solved(self, solve: Callable[[int], Vector]) -> Vector:
        """The solution, of which ``solve(index)`` finds each block's."""
        found = []
        for index, link in enumerate(self._links):
            found.append(solve(index))
            link.hold(u=found[-1])
        self._whole.settle(u := np.concatenate(found))
        return u

    def substituted(
        self, u: Vector, b: Vector, transposed: bool, solve: Callable[[int, Vector, Vector], Vector]
    ) -> Vector:
        """x with F′(u) x = b, or with the transpose. ``solve(index, u, b)`` does so for a block."""
        action = self._whole.transposed_action if transposed else self._whole.action
        states, x, left = self.split(u), np.zeros_like(b), b
        for link, state in zip(self._links, states, strict=True):
            link.hold(u=state)
            link.settle(state)
        *others, last = range(len(states))[:: -1 if transposed else 1]
        for index in (*others, last):
            self.split(x)[index][:] = solve(index, states[index], self.split(left)[index])
            self._links[index].hold(u=states[index])
            left = b if index == last else b - action(u, x)
        return x


class ChainSolver:
    """The methods of `DiscreteSolver` for the equations of `context`, from those of its `links`."""

    stopped_early = False

    def __init__(self, context: SolverContext, links: Sequence[DiscreteSolver]) -> None:
        self.context, self._links = context, links
        self._blocks = Blocks(
            context.discretisation, [each.context.discretisation for each in links]
        )

    @property
    def newton_steps(self) -> int:
        return sum(each.newton_steps for each in self._links)

    def solve(
        self, guess: Vector, sensitivity: object = None, target: float = 0.0, is_close: bool = False
    ) -> Vector:
        """No block stops early, as the goal may feel it through later ones alone."""
        guesses = self._blocks.split(guess)
        return self._blocks.solved(lambda i: self._links[i].solve(guesses[i], is_close=is_close))

    def correction(self, u: Vector, residual: Vector) -> Vector:
        return self._blocks.substituted(
            u, residual, False, lambda i, *x: self._links[i].correction(*x)
        )

    def solve_adjoint(self, u: Vector, rhs: Vector, tolerance: float) -> Vector:
        return self._blocks.substituted(u, rhs, True, partial(self._adjoint, tolerance))

    def imbalance(self, residual: Vector) -> float:
        return max(map(DiscreteSolver.imbalance, self._links, self._blocks.split(residual)))

    def release(self) -> None:
        for each in self._links:
            each.release()

    def _adjoint(self, tolerance: float, index: int, u: Vector, rhs: Vector) -> Vector:
        self._links[index].context.check_determined("The goal", rhs)
        return self._links[index].solve_adjoint(u, rhs, tolerance)
