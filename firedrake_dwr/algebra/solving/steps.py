"""The solves of one scheme's steps, forwards and backwards, with few factorisations."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from firedrake.exceptions import ConvergenceError
from mpi4py import MPI

from firedrake_dwr.algebra.solving.iterations import Iteration
from firedrake_dwr.algebra.solving.ladder import Inverse, finite, first_success, released
from firedrake_dwr.algebra.solving.options import ADJOINT_TOLERANCE, SolverSettings
from firedrake_dwr.algebra.solving.stages import ROUND_OFF, Coupled, Decoupled
from firedrake_dwr.algebra.transient.rule import Step
from firedrake_dwr.algebra.transient.scheme import Scheme, Stages, Start
from firedrake_dwr.algebra.vectors import Vector, fields_of, largest

_KEPT_LENGTHS = 4
# Past so many iterations an inverse has failed. An old factorisation is renewed once it has cost
# that many more than a new one.
_MOST_ITERATIONS = 15
# A field's updates are measured against its own size, or this share of the largest field's.
_SMALLEST_FIELD = 1e-3
# Updates that stall below this are round-off, as of a field that is a second derivative.
_NOISE = 1e-6
_ANDERSON = {"snes_type": "anderson", "snes_anderson_m": 6}
_NEWTON = {"snes_type": "newtonls", "snes_linesearch_type": "basic"}


class Preferred(Inverse, Protocol):
    def at(self, step: Step, U: Stages) -> bool:
        """Move to the Jacobian there, and say whether this is still worth a try."""


@dataclass
class _Kept:
    inverse: Inverse
    fewest: int = _MOST_ITERATIONS
    wasted: int = 0


class StepSolver:
    """Solves the steps of `scheme` with an old Jacobian while that is cheaper than a new one.

    It takes the monitors of `settings`. `first` is an inverse to try before our own. Call
    `release` when done with it.
    """

    def __init__(
        self, scheme: Scheme, settings: SolverSettings, first: Preferred | None = None
    ) -> None:
        self.scheme, self.iterations, self._comm = scheme, 0, scheme.comm
        self._operators, self._first = scheme.operators, first
        self._kept: dict[str, _Kept] = {}
        like = np.tile(scheme.free, scheme.rule.size)
        self._is_watched = bool(settings.monitors)
        self._anderson, self._newton = (
            Iteration(like, scheme.comm, method, settings.monitors, settings.prefix)
            for method in (_ANDERSON, _NEWTON)
        )
        sizes = list(map(len, fields_of(scheme.free, self._operators.space)))
        self._fields = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes)[:-1]

    def solve(
        self, step: Step, start: Start, guess: Stages, tolerance: float, insists: bool = True
    ) -> Stages:
        """The stages, to that relative `tolerance`. Only if it `insists` does it couple them."""
        scheme, residual = self.scheme, partial(self.scheme.residual, step, start=start)
        guess = scheme.constrained(step, guess)

        def by_newton() -> Stages:
            U = scheme.constrained(step, np.broadcast_to(start.value, guess.shape))
            return self._iterated(residual, U, tolerance, partial(self._newton_step, step))

        attempts = self._attempts(step, guess, partial(self._iterated, residual, guess), tolerance)
        return first_success(itertools.chain(attempts, [by_newton] * insists), self._comm)

    def solve_adjoint(
        self, step: Step, U: Stages, before: Vector, rhs: Stages, guess: Stages
    ) -> Stages:
        """The adjoint at `U`, with the Dirichlet values of `guess`."""

        def residual(Z: Stages) -> Stages:
            is_zero = not self._comm.allreduce(int(Z.any()))
            return -rhs if is_zero else self.scheme.transposed(step, U, before, Z) - rhs

        def exactly() -> Stages:
            with released(Coupled.at(self.scheme, step, U)) as inverse:
                return iterated(ADJOINT_TOLERANCE, lambda _, r: self._step(inverse, True, r), True)

        iterated = partial(self._iterated, residual, guess)
        attempts = self._attempts(step, U, iterated, ADJOINT_TOLERANCE, transposed=True)
        return first_success(itertools.chain(attempts, [exactly]), self._comm)

    def release(self) -> None:
        inverses = [self._first, *(kept.inverse for kept in self._kept.values())]
        for each in (self._anderson, self._newton, *filter(None, inverses)):
            each.release()
        self._kept = {}

    def _attempts(
        self,
        step: Step,
        U: Stages,
        iterated: Callable[..., Stages],
        tolerance: float,
        transposed: bool = False,
    ) -> Iterator[Callable[[], Stages]]:
        def lagging(inverse: Inverse, is_exact: bool = False) -> Stages:
            return iterated(
                tolerance, lambda _, r: self._step(inverse, transposed, r), True, is_exact
            )

        def with_kept() -> Stages:
            kept = self._kept.pop(key, None) or _Kept(Decoupled(self.scheme, step, U, tolerance))
            if len(self._kept) == _KEPT_LENGTHS:
                self._kept.pop(next(iter(self._kept))).inverse.release()
            before, is_exact = self.iterations, self._operators.forms.is_autonomous
            with contextlib.ExitStack() as cleanup:
                cleanup.callback(kept.inverse.release)
                found = lagging(kept.inverse, is_exact)
                kept.fewest = min(kept.fewest, self.iterations - before)
                kept.wasted += self.iterations - before - kept.fewest
                if kept.wasted <= _MOST_ITERATIONS:
                    self._kept[key] = kept
                    cleanup.pop_all()
            return found

        key = f"{step.length:.9e}"
        if self._first and self._first.at(step, U):
            yield partial(lagging, self._first)
        yield from [with_kept] * (1 + (key in self._kept))

    def _step(self, inverse: Inverse, transposed: bool, residual: Stages) -> Stages:
        """What Newton's method would subtract."""
        context = self._operators.context
        rhs = finite(np.array([context.solvable(row, transposed) for row in residual]), self._comm)
        # An adjoint may decay to where the solvers' checks of their residuals underflow.
        size = largest(rhs, self._comm) or 1.0
        rows = inverse.solve(rhs / size, transposed)
        return size * np.array([context.unique(row, transposed) for row in rows])

    def _newton_step(self, step: Step, U: Stages, residual: Stages) -> Stages:
        with released(Coupled.at(self.scheme, step, U)) as inverse:
            return self._step(inverse, False, residual)

    def _iterated(
        self,
        residual: Callable[[Stages], Stages],
        guess: Stages,
        tolerance: float,
        inverse: Callable[[Stages, Stages], Stages],
        lags: bool = False,
        is_exact: bool = False,
    ) -> Stages:
        """x ← x − `inverse`(x, `residual`(x)), with Anderson's acceleration if the inverse `lags`.

        PETSc's unknown is y = (x − `guess`) / scale, so that all fields count alike.
        """
        if is_exact and not self._is_watched:
            # The same one step. SNES would add a fifth to the run of a small linear problem.
            self.iterations += 1
            return guess - inverse(guess, residual(guess))
        scale: Vector | float = 1.0
        result, sizes = guess, list[float]()

        def stages(y: Vector) -> Stages:
            return guess + scale * y.reshape(guess.shape)

        def step(y: Vector, r: Vector) -> Vector:
            nonlocal scale, result
            self.iterations += 1
            x = stages(y)
            change = inverse(x, r.reshape(x.shape))
            result = x - change
            if not is_exact:
                # Each size is at most 1, so a wild update cannot pass the next off as converged.
                fields = self._field_sizes(np.abs(result) + np.abs(change))
                scale = scale if sizes else fields
                sizes.append(largest(change / fields, self._comm))
            return (change / scale).ravel()

        def is_enough(*_: object) -> bool:
            if result is guess or is_exact or _has_converged(sizes, tolerance):
                return result is not guess
            has_stalled = len(sizes) > 2 and sizes[-1] >= sizes[-3]
            if has_stalled and sizes[-1] <= _NOISE:
                return True
            if len(sizes) > _MOST_ITERATIONS or (lags and has_stalled):
                raise ConvergenceError("Newton's method did not converge.")
            return False

        iteration = self._anderson if lags else self._newton
        iteration.solve(lambda y: residual(stages(y)).ravel(), 0 * guess.ravel(), step, is_enough)
        return result

    def _field_sizes(self, sizes: Stages) -> Vector:
        """For each unknown, the size of its field."""
        field, starts = self._fields
        peaks = np.array([part.max(initial=1e-300) for part in np.split(sizes, starts, axis=1)])
        self._comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        return np.maximum(peaks, _SMALLEST_FIELD * peaks.max())[field]


def _has_converged(sizes: list[float], tolerance: float) -> bool:
    """The updates to come add up to θ / (1 − θ) of the last, if each falls by θ."""
    if len(sizes) == 1:
        return sizes[0] <= tolerance
    rate = sizes[-1] / sizes[-2]
    if rate > 0.5:
        return sizes[-1] <= max(tolerance, ROUND_OFF)
    # The first update is mostly what the Jacobian gets right, so its rate flatters.
    return sizes[-1] * (rate / (1 - rate) if len(sizes) > 2 else rate**0.5) <= tolerance
