"""The levels of a steady problem: each one's primal solve, and what the next inherits."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.solving.configured import BOUNDED_METHODS
from firedrake_dwr.algebra.solving.ladder import first_success
from firedrake_dwr.algebra.solving.options import ADJOINT_TOLERANCE, TIGHT
from firedrake_dwr.algebra.state import State
from firedrake_dwr.algebra.vectors import Vector, largest, load, values_of
from firedrake_dwr.control.error_bar import SEPARATION, Verdict
from firedrake_dwr.diagnostics import Stage, notice, warn
from firedrake_dwr.problems.levels import Finished, RefinedLevels
from firedrake_dwr.problems.steady.estimate import SteadyEstimate
from firedrake_dwr.symbolic.bounds import Bounds
from firedrake_dwr.symbolic.data import checksum
from firedrake_dwr.symbolic.steady import SteadyProblem

# Newton stops at this share of the expected error, and resumes if it left more than the second.
_ITERATION_SHARE, _TOLERATED_ITERATION_SHARE = 0.01, 0.05
# A load that is further off balance than this is not so through quadrature.
_IMBALANCE = 0.01


class FinishedLevel(Finished):
    """`fingerprint` has checksums of the data that it was solved with."""

    def __init__(self, estimate: SteadyEstimate, verdict: Verdict, fingerprint: list) -> None:
        super().__init__(estimate, verdict)
        level, parts, problem = estimate.level, estimate.parts, estimate.problem
        self.solution = load(problem.named_function(level.low.space), estimate.low.u)
        self.enriched, self.enriched_adjoint = (
            level.fine.function(parts.enriched.u),
            parts.enriched.z,
        )
        self.adjoint = level.low.function(parts.low.z, "adjoint")
        #: What the user sees of it, by their own unknowns.
        self.shown = {each.like: each.of(self.solution) for each in problem.shown}
        self.weights, self.fingerprint = estimate.weights, fingerprint
        surfaces = parts.enriched.state.surfaces.items()
        #: Where each atom that is a maximum has its peak, and what the next degree adds to it.
        self.locations = {k: each.location(level.fine.mesh) for k, each in surfaces}
        self.rises = {k: each.rise for k, each in estimate.rivalries.items()}
        #: Each of several goals' own adjoint, once it has been asked for.
        self.adjoints: list[Vector] = []


class SteadyLevels(RefinedLevels[SteadyProblem, SteadyEstimate, FinishedLevel]):
    """A steady problem, as the loop takes it."""

    estimate_kind = SteadyEstimate
    # What the user's u held when we last wrote to it, and when we last read it.
    _written: list[int] | None = None
    _read: tuple = ()

    def bound(self, bounds: Bounds | None) -> None:
        """Take those of the next run."""
        policy, method = (
            self.settings.policy,
            self.settings.solvers.primal.parameters.get("snes_type"),
        )
        if bounds is not None and policy.c_u == np.inf:
            raise ValueError(
                'With bounds, no recovery can tell where they are touched. Use weights="smart".'
            )
        self.problem.bound(bounds)
        if self.problem.bounds and method not in (None, *BOUNDED_METHODS):
            notice(
                f"snes_type {method} takes no bounds, so {BOUNDED_METHODS[0]} is used.", self._comm
            )

    def start(self, stage: Stage) -> Verdict | None:
        inherited = super().start(stage)
        self.has_written_u = False
        # The heights that the maxima have been seen to settle at.
        self._settled: dict[int, float] = {}
        self._fingerprint = self.problem.fingerprint(with_u=False)
        self._has_new_guess = self._finds_new_guess()
        if self._has_new_guess and self.settings.solvers.deflates:
            # The known roots are roots on the first mesh alone.
            self.reset()
        if self.last and self.last.adapted.mesh is not self.problem.mesh:
            if not self._has_new_guess:
                self._check_for_time_steps()
        return None if self._has_new_guess else inherited

    def _solved(self, cleanup: contextlib.ExitStack, doubts_quadrature: bool) -> SteadyEstimate:
        estimate = self._recovered(cleanup, doubts_quadrature)
        estimate.improve_weights()
        if estimate.failed and self.settings.skips_recovery(estimate.level):
            estimate.recover(ADJOINT_TOLERANCE)
        for k, before in self.last.rises.items() if self.last and self._index else ():
            height = estimate.parts.enriched.state.surfaces[k].height
            keeps_rising = estimate.rivalries[k].rise > SEPARATION * before > 0
            if keeps_rising and height > self._settled.get(k, -np.inf):
                estimate.probe(k)
        self._settled |= {k: max(each.heights) for k, each in estimate.probes.items()}
        return estimate

    def _finished(self, estimate: SteadyEstimate, verdict: Verdict) -> FinishedLevel:
        finished = FinishedLevel(estimate, verdict, self._fingerprint)
        if estimate.level.is_users:
            self.problem.store(finished.solution)
            self._written, self.has_written_u = checksum(self.problem.users_u), True
        return finished

    def conclude(self, estimate: SteadyEstimate, is_last: bool) -> None:
        level = estimate.level
        is_due = is_last and not level.adapted.geometry.is_folded
        if is_due and level.solver.imbalance(estimate.low.residual) > _IMBALANCE:
            warn(
                "The equations have no solution, as their load does not balance along the null "
                "space. Balance it, or pass transpose_nullspace to drop that part of it, or use a "
                "multiplier in a Real space.",
                self._comm,
            )
        for k, probe in estimate.probes.items():
            if probe.is_infinite:
                warn(probe.description(self.problem, k), self._comm)
        super().conclude(estimate, is_last)

    def _solutions(self, last: FinishedLevel) -> Mapping[fd.Function, fd.Function]:
        return last.shown

    def last_again(self) -> LevelProblem[SteadyProblem]:
        """The last level's problem, which must not have changed."""
        assert self.last is not None
        self.check_unchanged(self.last.fingerprint)
        return LevelProblem(self.problem, self.last.adapted, self.settings.solvers, self.last.added)

    def _recovered(self, cleanup: contextlib.ExitStack, doubts_quadrature: bool) -> SteadyEstimate:
        """The next level, solved, and estimated with recovered weights."""
        is_later, level = self._index > 0, self._next_level()
        cleanup.callback(level.solver.release)
        guesses = self._guesses(level)
        target = self._expected_error(level) if is_later else 0.0
        while True:
            self._stage("solving the primal problem")
            solve = partial(self._solve_primal, level, _ITERATION_SHARE * target)
            attempts = (partial(solve, x, bool(target) and not i) for i, x in enumerate(guesses))
            # An error in the user's callbacks must come out as it is.
            u = first_success(attempts, self._comm, ConvergenceError)
            estimate = self.estimate_kind(level, u, self.settings, self._stage, doubts_quadrature)
            cleanup.callback(estimate.release)
            estimate.recover(ADJOINT_TOLERANCE if is_later else TIGHT)
            parts = estimate.parts
            allowed = _TOLERATED_ITERATION_SHARE * max(abs(parts.discretisation), target / 2)
            if not level.solver.stopped_early or abs(parts.iteration) <= allowed:
                return estimate
            estimate.release()
            guesses, target = iter([u]), 0.0

    def _check_for_time_steps(self) -> None:
        u = self.problem.u
        for function in self.problem.coefficients() if largest(values_of(u), self._comm) else ():
            if self._comm.allreduce(checksum(function) == checksum(u), MPI.LAND):
                self.modelling.explained.add(function)
                warn(
                    f"The coefficient {function.name()!r} is a copy of u, which holds the first "
                    "mesh's solution and does not follow a second solve(). To step in time, use "
                    "AdaptiveTimeSolver.from_step, or else call reset() before each solve().",
                    self._comm,
                )

    def _finds_new_guess(self) -> bool:
        """Whether the user has written to ``u`` since the last solve, if only the same again."""
        u = self.problem.users_u
        before, self._read = self._read, (checksum(u), [dat.dat_version for dat in u.dat])
        return self._comm.allreduce(self._read != before and checksum(u) != self._written, MPI.LOR)

    def _guesses(self, level: LevelProblem) -> Iterator[Vector]:
        """Where Newton's method may start, the best first."""
        last, u = self.last, self.problem.u
        if last is None or level.is_users:
            yield values_of(u)
        elif self._index == 0 and self._has_new_guess:
            yield values_of(level.adapted.from_first_mesh(u, like=level.low.u))
        elif self._index == 0:
            yield values_of(last.solution)
        else:
            # u₂ is closer than u. It also has a slope in a cell whose vertices are all fixed,
            # where u would leave a degenerate Jacobian singular. But it can overshoot.
            for guess in (last.enriched, last.solution)[self.problem.forms.is_linear :]:
                yield self._inherited(guess, level, level.low.u)

    def _expected_error(self, level: LevelProblem) -> float:
        before = self.history[-1]
        rate = level.order / level.mesh.topological_dimension
        error = abs(before.estimate.discretisation) * (before.dofs / level.low.space.dim()) ** rate
        # Several goals are weighted so that each tolerance counts as 1.
        return (
            min(error, before.error_bar, before.tolerance or error)
            if self.problem.goals.names
            else error
        )

    @PETSc.Log.EventDecorator("DWRPrimal")
    def _solve_primal(
        self, level: LevelProblem, target: float, guess: Vector, is_close: bool
    ) -> Vector:
        problem, sensitivity, guess = self.problem, None, level.low.constrained(guess)
        if target and self.last and not (problem.forms.is_linear or problem.forms.peaks):
            sensitivity = State(level.low, problem.goals, guess).goal_derivative(self.last.weights)
        with self._watching_callbacks():
            return level.solver.solve(guess, sensitivity, target, is_close)

    @contextlib.contextmanager
    def _watching_callbacks(self) -> Iterator[None]:
        problem, has_callbacks = self.problem, self.settings.solvers.has_callbacks
        watched = (problem.coefficients(), problem.constants()) if has_callbacks else ([], [])
        before = [list(map(checksum, group)) for group in watched]
        yield
        functions_changed, constants_changed = (
            self._comm.allreduce(sums != list(map(checksum, group)), MPI.LOR)
            for sums, group in zip(before, watched, strict=True)
        )
        if functions_changed:
            raise ValueError(
                "A solver callback changed a Function in the form. That is not supported, as "
                "other meshes and the enriched problem would not follow. Write that Function as "
                "an expression of u, and pass J to keep it out of the Jacobian."
            )
        if constants_changed:
            warn(
                "A solver callback changed a Constant in the form. The estimate takes it as fixed. "
                "If it depends on u, make it an unknown in a Real space.",
                self._comm,
            )
