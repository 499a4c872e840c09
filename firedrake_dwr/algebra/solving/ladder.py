"""Fallbacks: ways of doing one thing, the cheapest first."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, Protocol, TypeVar

from firedrake.exceptions import ConvergenceError
from mpi4py import MPI

from firedrake_dwr.algebra.vectors import Vector
from firedrake_dwr.collective import failing_together
from firedrake_dwr.diagnostics import solver_failure


class Rung(Protocol):
    def release(self) -> None:
        """Free the factorisation now, collectively."""


class Inverse(Rung, Protocol):
    """An inverse on the free nodes. Right-hand sides vanish on Dirichlet nodes."""

    def solve(self, b: Vector, transposed: bool, is_rough: bool = False) -> Vector:
        """The best solution on offer, or a rough one that will do for a preconditioner."""


R = TypeVar("R")
T = TypeVar("T", bound=Rung)


@contextlib.contextmanager
def released(solver: T) -> Iterator[T]:
    try:
        yield solver
    finally:
        solver.release()


def first_success(
    attempts: Iterable[Callable[[], R]], comm: MPI.Comm, failures: type[Exception] = Exception
) -> R:
    """The result of the first attempt in which no solver fails with one of these `failures`."""
    message = None
    for attempt in attempts:
        try:
            with failing_together(comm):
                return attempt()
        except failures as error:
            message = str(error) if isinstance(error, ConvergenceError) else solver_failure(error)
            if message is None:
                raise
    raise ConvergenceError(message)


def finite(x: Vector, comm: MPI.Comm) -> Vector:
    if not math.isfinite(comm.allreduce(float(abs(x.sum())))):
        raise ConvergenceError("The solver met values that are not finite.")
    return x


class Ladder(Generic[T]):
    """`makers` make its rungs when needed. One that has failed is dropped, unless it is last."""

    def __init__(self, makers: Iterable[Callable[[], T]], comm: MPI.Comm) -> None:
        self._makers, self._comm = list(makers), comm
        self._rung: T | None = None

    def climb(self, use: Callable[[T], R]) -> R:
        """What `use` makes of the first rung on which it succeeds."""

        def attempt() -> R:
            self._rung = self._rung or self._makers[0]()
            return use(self._rung)

        def attempts() -> Iterator[Callable[[], R]]:
            yield attempt
            while len(self._makers) > 1:
                self.release()
                del self._makers[0]
                yield attempt

        return first_success(attempts(), self._comm)

    def release(self) -> None:
        """The rung is made again if it is needed again."""
        if self._rung is not None:
            self._rung.release()
        self._rung = None


class Inverses(Ladder[Inverse]):
    def solve(self, b: Vector, transposed: bool, is_rough: bool = False) -> Vector:
        return self.climb(lambda each: finite(each.solve(b, transposed, is_rough), self._comm))
