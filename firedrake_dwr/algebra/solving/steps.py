"""The solves of one scheme's steps, forwards and backwards, with few factorisations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from firedrake.exceptions import ConvergenceError
from mpi4py import MPI

from firedrake_dwr.algebra.solving.stages import Coupled, Decoupled, StepInverse
from firedrake_dwr.algebra.transient.rule import Step
from firedrake_dwr.algebra.transient.scheme import Scheme, Stages, Start
from firedrake_dwr.algebra.vectors import Vector, fields_of, largest

_KEPT_LENGTHS = 4
# An old factorisation is renewed once it has cost this many iterations more than a new one.
_FACTORISATION_COST = 15
_MOST_ITERATIONS, _MOST_NEWTON_STEPS = 16, 12
# Updates that stop falling below this share of the solution are round-off.
_ROUND_OFF = 1e-9
# A field's updates are measured against its own size, or this share of the largest field's.
_SMALLEST_FIELD = 1e-3
# The adjoint only weighs residuals.
_ADJOINT_TOLERANCE = 1e-6

Residual = Callable[[Stages], Stages]


class Preferred(StepInverse, Protocol):
    def at(self, step: Step, U: Stages) -> bool:
        """Move to the Jacobian there, and say whether this is still worth a try."""


@dataclass
class _Kept:
    inverse: StepInverse
    fewest: int = _MOST_ITERATIONS
    wasted: int = 0


class StepSolver:
    """Solves the steps of `scheme` by Newton's method, with an old Jacobian while that is cheaper.

    `first` is an inverse to try before our own. Call `close` when done with it.
    """

    def __init__(self, scheme: Scheme, first: Preferred | None = None) -> None:
        self.scheme, self.iterations = scheme, 0
        self._operators, self._first = scheme.operators, first
        self._kept: dict[str, _Kept] = {}
        sizes = list(map(len, fields_of(scheme.free, self._operators.space)))
        self._fields = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes)[:-1]

    def solve(self, step: Step, start: Start, guess: Stages, tolerance: float) -> Stages:
        """The stages, to that relative `tolerance`."""
        residual = partial(self.scheme.residual, step, start=start)
        guess = self.scheme.constrained(step, guess)
        for U in self._attempts(step, guess, residual, guess, tolerance, False):
            if U is not None:
                return U
        U = self.scheme.constrained(step, np.broadcast_to(start.value, guess.shape))
        return self._newton(step, residual, U, tolerance)

    def solve_adjoint(
        self, step: Step, U: Stages, before: Vector, rhs: Stages, guess: Stages
    ) -> Stages:
        """The adjoint at `U`, with the Dirichlet values of `guess`."""

        def residual(Z: Stages) -> Stages:
            is_zero = not self.scheme.comm.allreduce(int(Z.any()))
            return -rhs if is_zero else self.scheme.transposed(step, U, before, Z) - rhs

        for Z in self._attempts(step, U, residual, guess, _ADJOINT_TOLERANCE, True):
            if Z is not None:
                return Z
        exact = Coupled.at(self.scheme, step, U)
        try:
            Z = self._iterated(exact, residual, guess, _ADJOINT_TOLERANCE, True)
        finally:
            exact.release()
        if Z is None:
            raise ConvergenceError(f"The adjoint's step at t = {step.start:g} could not be solved.")
        return Z

    def close(self) -> None:
        if self._first:
            self._first.release()
        while self._kept:
            self._kept.popitem()[1].inverse.release()

    def _attempts(
        self,
        step: Step,
        U: Stages,
        residual: Residual,
        guess: Stages,
        tolerance: float,
        transposed: bool,
    ) -> Iterator[Stages | None]:
        if self._first and self._first.at(step, U):
            yield self._iterated(self._first, residual, guess, tolerance, transposed)
        key = f"{step.length:.9e}"
        if self._operators.forms.is_autonomous:
            self.iterations += 1
            yield guess + self._update(
                self._keep(key, step, U).inverse, residual(guess), transposed
            )
        for _ in range(1 + (key in self._kept)):
            kept, before = self._keep(key, step, U), self.iterations
            found = self._iterated(kept.inverse, residual, guess, tolerance, transposed)
            kept.fewest = min(kept.fewest, self.iterations - before)
            kept.wasted += self.iterations - before - kept.fewest
            if found is None or kept.wasted > _FACTORISATION_COST:
                self._kept.pop(key).inverse.release()
            yield found

    def _keep(self, key: str, step: Step, U: Stages) -> _Kept:
        kept = self._kept.pop(key, None)
        if len(self._kept) == _KEPT_LENGTHS:
            self._kept.pop(next(iter(self._kept))).inverse.release()
        self._kept[key] = kept or _Kept(Decoupled(self.scheme, step, U))
        return self._kept[key]

    def _update(self, inverse: StepInverse, residual: Stages, transposed: bool) -> Stages:
        context = self._operators.context
        rhs = np.array([context.solvable(-row, transposed) for row in residual])
        if not np.isfinite(self.scheme.comm.allreduce(rhs.sum())):
            raise ConvergenceError("The residual is not finite.")
        # An adjoint may decay to where the solvers' checks of their residuals underflow.
        size = largest(rhs, self.scheme.comm) or 1.0
        rows = inverse.solve(rhs / size, transposed)
        return size * np.array([context.unique(row, transposed) for row in rows])

    def _iterated(
        self,
        inverse: StepInverse,
        residual: Residual,
        x: Stages,
        tolerance: float,
        transposed: bool,
    ) -> Stages | None:
        """Anderson's acceleration of x ← x − `inverse` `residual`(x), or None if that is slow."""
        comm = self.scheme.comm
        updates, images, sizes = [], [], []
        for count in range(_MOST_ITERATIONS):
            self.iterations += 1
            try:
                update = self._update(inverse, residual(x), transposed)
            except ConvergenceError:
                return None
            if not count:
                scale = self._scale(np.abs(x) + np.abs(update))
            x = x + update
            updates.append((update / scale).ravel())
            images.append(x)
            sizes.append(self._relative(update, x))
            if _has_converged(sizes, tolerance):
                return x
            if count > 1 and not sizes[-1] < sizes[-3]:
                return None
            if count:
                changes = np.diff(updates, axis=0)
                normal = comm.allreduce(changes @ np.vstack([changes, updates[-1]]).T)
                lengths = np.sqrt(np.diag(normal)) + 1e-300
                scaled = normal / lengths[:, None]
                shares = np.linalg.lstsq(scaled[:, :-1] / lengths, scaled[:, -1], rcond=1e-12)[0]
                x = x - np.tensordot(shares / lengths, np.diff(images, axis=0), 1)
        return None

    def _newton(self, step: Step, residual: Residual, U: Stages, tolerance: float) -> Stages:
        sizes: list[float] = []
        while len(sizes) < _MOST_NEWTON_STEPS:
            self.iterations += 1
            inverse = Coupled.at(self.scheme, step, U)
            try:
                update = self._update(inverse, residual(U), False)
            finally:
                inverse.release()
            U = U + update
            sizes.append(self._relative(update, U))
            if _has_converged(sizes, tolerance):
                return U
        raise ConvergenceError("Newton's method did not converge.")

    def _relative(self, update: Stages, result: Stages) -> float:
        """It is at most 1, so that a wild update cannot make the next look like convergence."""
        return largest(update / self._scale(np.abs(result) + np.abs(update)), self.scheme.comm)

    def _scale(self, sizes: Stages) -> Vector:
        """For each unknown, the size of its field."""
        field, starts = self._fields
        peaks = np.array([part.max(initial=1e-300) for part in np.split(sizes, starts, axis=1)])
        self.scheme.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        return np.maximum(peaks, _SMALLEST_FIELD * peaks.max())[field]


def _has_converged(sizes: list[float], tolerance: float) -> bool:
    """The updates to come add up to θ / (1 − θ) of the last, if each falls by θ."""
    if len(sizes) == 1:
        return sizes[0] <= tolerance
    rate = sizes[-1] / sizes[-2]
    if rate > 0.5:
        return sizes[-1] <= max(tolerance, _ROUND_OFF)
    # The first update is mostly what the Jacobian gets right, so its rate flatters.
    return sizes[-1] * (rate / (1 - rate) if len(sizes) > 2 else rate**0.5) <= tolerance
