"""The steps that the adaptive loop takes on each level, and what it keeps between levels."""

from __future__ import annotations

import contextlib
import gc
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from immutabledict import immutabledict
from mpi4py import MPI

from firedrake_dwr.algebra.level import FirstMesh, LevelProblem, carrier
from firedrake_dwr.algebra.state import State
from firedrake_dwr.algebra.vectors import Vector, largest, load, values_of
from firedrake_dwr.control.error_bar import Judge, Verdict
from firedrake_dwr.diagnostics import notice, warn
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.errors.modelling import ModellingErrors
from firedrake_dwr.meshes.adapted import AdaptedMesh, Plan, check_transferable
from firedrake_dwr.problems.steady.weights import LevelEstimate
from firedrake_dwr.records.estimates import Level
from firedrake_dwr.solvers.keywords import Options
from firedrake_dwr.symbolic.problem import GoalProblem, checksum
from firedrake_dwr.symbolic.rewriting import Rewriter, parts_as_expressions

Stage = Callable[[str], None]

# Newton stops at this share of the expected error, and resumes if it left more than the second.
_ITERATION_SHARE = 0.01
_TOLERATED_ITERATION_SHARE = 0.05
# A collection costs as much as a level of about this size, so smaller meshes wait for the next.
_CELLS_WORTH_COLLECTING = 100_000
# Once a finer rule changes the goal by less than this share of its tolerance, it is spared.
_QUADRATURE_SHARE = 0.02
# A load that is further off balance than this is not so through quadrature.
_IMBALANCE = 0.01


@dataclass(frozen=True)
class FinishedLevel:
    """All that outlives a level's solvers and forms."""

    adapted: AdaptedMesh
    solution: fd.Function
    #: Newton's guess for the next level, if the problem is nonlinear.
    enriched_solution: fd.Function | None
    adjoint: fd.Function
    indicators: Indicators
    weights: np.ndarray
    verdict: Verdict
    record: Level
    #: Whether a finer rule has yet to show that the enriched quadrature is good enough.
    doubts_quadrature: bool


class LevelSequence:
    """The levels of `problem`, of which only the `last` finished one is kept."""

    def __init__(self, problem: GoalProblem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._comm = problem.mesh.comm
        self.last: FinishedLevel | None = None
        #: The refinement that leads to the next level.
        self.plan: Plan | None = None
        self._uncollected_cells = 0
        self.first = FirstMesh(problem, options)
        # What the user's u held when we last wrote to it, and when we last read it.
        self._written: list[int] = []
        self._read: tuple = ()
        self._has_new_guess = False
        for function in (problem.u, *problem.coefficients()):
            check_transferable(function)

    def reset(self) -> None:
        self.last = self.plan = None

    def start(self) -> Judge:
        """Prepare for a ``solve()``, and return the judge of its levels."""
        problem = self._problem
        if self.first.update() and self.last:
            notice("The first mesh has moved, so adaptation starts from it again.", self._comm)
            self.reset()
        self.plan, self.modelling = None, ModellingErrors(problem, self.first.adapted)
        self._has_new_guess = self._finds_new_guess()
        if self._has_new_guess and self._options.deflates:
            # The known roots are roots on the first mesh alone.
            self.reset()
        if self.last and self.last.adapted.mesh is not problem.mesh and not self._has_new_guess:
            self._check_for_time_steps()
        rate = problem.order / problem.mesh.topological_dimension
        return Judge(rate, self.last.verdict if self.last and not self._has_new_guess else None)

    @contextlib.contextmanager
    def solved(self, stage: Stage) -> Iterator[LevelEstimate]:
        """Solve and estimate on the planned mesh, or without a plan on the present one."""
        is_refined = self.plan is not None
        level = LevelProblem(self._problem, self._mesh(stage), self._options)
        level.suspects = self._suspects(level, is_refined)
        if self.last and is_refined:
            level.doubts_quadrature = self.last.doubts_quadrature
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(level.solver.release)
            guesses = self._guesses(level, is_refined)
            target = self._expected_error(level) if is_refined else 0.0
            while True:
                stage("solving the primal problem")
                u = self._solve_from_any(level, guesses, _ITERATION_SHARE * target)
                estimate = LevelEstimate(level, u, stage)
                cleanup.callback(estimate.release)
                estimate.recover(adjoint_tolerance=1e-6 if is_refined else 1e-10)
                allowed = _TOLERATED_ITERATION_SHARE * max(
                    abs(estimate.parts.discretisation), target / 2
                )
                if not level.solver.stopped_early or abs(estimate.parts.iteration) <= allowed:
                    break
                estimate.release()
                guesses, target = iter([u]), 0.0
            # They hold the mesh before, which may go once this level is finished.
            del guesses
            estimate.improve_weights()
            yield estimate

    def finish(
        self, estimate: LevelEstimate, verdict: Verdict, index: int, started: float
    ) -> Level:
        """Make the level the last one, and return its record."""
        level, problem = estimate.level, self._problem
        solution = level.low.function(estimate.low.u, problem.u.name())
        for part, original in zip(solution.subfunctions, problem.users_u.subfunctions, strict=True):
            part.rename(original.name(), original.label())
        record = self._record(estimate, verdict, index, started)
        adjoint = level.low.function(estimate.parts.low.z, "adjoint")
        enriched = (
            None if problem.forms.is_linear else level.fine.function(estimate.parts.enriched.u)
        )
        self.last = FinishedLevel(
            level.adapted,
            solution,
            enriched,
            adjoint,
            estimate.indicators,
            estimate.weights,
            verdict,
            record,
            estimate.is_blind
            or estimate.quadrature_error.total
            > _QUADRATURE_SHARE * (np.abs(estimate.weights) * verdict.tolerances).min(),
        )
        if level.mesh is problem.mesh:
            problem.store(solution)
            self._written = checksum(problem.users_u)
        if self._uncollected_cells > _CELLS_WORTH_COLLECTING:
            self.free_old_meshes()
        return record

    def assess_model(self, estimate: LevelEstimate, is_last: bool) -> Level:
        """The last level's record, with what its data and geometry cost the goal."""
        assert self.last is not None
        if is_last and estimate.level.solver.context.imbalance(estimate.low.residual) > _IMBALANCE:
            warn(
                "The equations have no solution, as their load does not balance along the null "
                "space. Balance it, or pass transpose_nullspace to drop that part of it, or use a "
                "multiplier in a Real space.",
                self._comm,
            )
        self.modelling.update(estimate, self.last.verdict.tolerances, is_last)
        numbers = self.modelling.added_to(self.last.record.estimate, estimate.weights)
        self.last = replace(self.last, record=replace(self.last.record, estimate=numbers))
        return self.last.record

    def transfer(self, x: Any) -> Any:
        problem = self._problem
        if self.last is None:
            return x
        adapted, solution = self.last.adapted, self.last.solution
        rewrite = Rewriter(problem.mesh, adapted.mesh, carrier(adapted, problem))
        u = problem.users_u
        parts = zip(parts_as_expressions(u), parts_as_expressions(solution), strict=True)
        rewrite.functions.update({u: solution, **dict(parts)})
        return rewrite(problem.data.meaning_of(x))

    @PETSc.Log.EventDecorator("DWRFreeMeshes")
    def free_old_meshes(self) -> None:
        """Meshes lie in reference cycles, and in parallel PETSc frees them only when told."""
        gc.collect()
        PETSc.garbage_cleanup(self._comm)
        self._uncollected_cells = 0

    def _check_for_time_steps(self) -> None:
        u = self._problem.u
        for function in self._problem.coefficients() if largest(values_of(u), self._comm) else ():
            if self._comm.allreduce(checksum(function) == checksum(u), MPI.LAND):
                warn(
                    f"The coefficient {function.name()!r} is a copy of u, which holds the first "
                    "mesh's solution and does not follow a second solve(). To step in time, call "
                    "reset() before each solve(); the error of earlier steps is not estimated.",
                    self._comm,
                )

    def _finds_new_guess(self) -> bool:
        """Whether the user has written to ``u`` since the last solve, if only the same again."""
        u = self._problem.users_u
        before, self._read = self._read, (checksum(u), [dat.dat_version for dat in u.dat])
        return self._comm.allreduce(self._read != before and checksum(u) != self._written, MPI.LOR)

    def _mesh(self, stage: Stage) -> AdaptedMesh:
        plan, self.plan = self.plan, None
        if self.last is None:
            return self.first.adapted
        if plan is None:
            return self.last.adapted
        stage("refining the mesh")
        self._uncollected_cells += self.last.record.cells
        return plan.build()

    def _suspects(self, level: LevelProblem, is_refined: bool) -> Vector | bool:
        if self.last is None:
            return False
        peaks = load(fd.Function(self.last.indicators.vertex_space), self.last.indicators.peaks)
        return values_of(level.adapted.from_parent(peaks) if is_refined else peaks) > 0.9

    def _guesses(self, level: LevelProblem, is_refined: bool) -> Iterator[Vector]:
        """Where Newton's method may start, the best first."""
        last = self.last
        if last is None or level.mesh is self._problem.mesh:
            yield values_of(self._problem.u)
        elif self._has_new_guess and not is_refined:
            yield values_of(level.adapted.from_first_mesh(self._problem.u))
        elif not is_refined:
            yield values_of(last.solution)
        else:
            # u₂ is closer than u. It also has a slope in a cell whose vertices are all fixed,
            # where u would leave a degenerate Jacobian singular. But it can overshoot.
            for guess in (last.enriched_solution, last.solution):
                if guess is not None:
                    yield values_of(level.adapted.from_parent(guess, like=last.solution))

    def _solve_from_any(
        self, level: LevelProblem, guesses: Iterator[Vector], target: float
    ) -> Vector:
        guess = next(guesses)
        try:
            return self._solve_primal(level, level.low.constrained(guess), target, bool(target))
        except ConvergenceError:
            if (other := next(guesses, None)) is None:
                raise
        return self._solve_primal(level, level.low.constrained(other), target, False)

    def _expected_error(self, level: LevelProblem) -> float:
        assert self.last is not None
        before = self.last.record
        rate = self._problem.order / level.mesh.topological_dimension
        error = abs(before.estimate.discretisation) * (before.dofs / level.low.space.dim()) ** rate
        # Several goals are weighted so that each tolerance counts as 1.
        return (
            min(error, before.error_bar, before.tolerance or error)
            if self._problem.goals.names
            else error
        )

    @PETSc.Log.EventDecorator("DWRPrimal")
    def _solve_primal(
        self, level: LevelProblem, guess: Vector, target: float, is_close: bool
    ) -> Vector:
        problem, sensitivity = self._problem, None
        if target and self.last and not problem.forms.is_linear:
            sensitivity = State(level.low, problem.goals, guess).goal_derivative(self.last.weights)
        with (
            self._watching_callbacks()
            if self._options.primal.callbacks
            else contextlib.nullcontext()
        ):
            return level.solver.solve(guess, sensitivity, target, is_close)

    @contextlib.contextmanager
    def _watching_callbacks(self) -> Iterator[None]:
        watched = self._problem.coefficients(), self._problem.constants()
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

    def _record(
        self, estimate: LevelEstimate, verdict: Verdict, index: int, started: float
    ) -> Level:
        level, given = estimate.level, self._options.tolerances.are_given
        numbers = estimate.estimate
        goals = {
            name: replace(
                goal,
                error_bar=float(verdict.bars[i]),
                tolerance=float(verdict.tolerances[i]) if given else None,
                converged=bool(given and verdict.met[i] and not estimate.failed),
            )
            for i, (name, goal) in enumerate(numbers.goals.items())
        }
        bar, tolerance = (
            (verdict.excess, 1.0) if goals else (verdict.bars[0], verdict.tolerances[0])
        )
        return Level(
            index=index,
            cells=estimate.indicators.cell_space.dim(),
            dofs=verdict.dofs,
            enriched_dofs=level.fine.space.dim(),
            newton_steps=level.solver.newton_steps,
            seconds=self._comm.allreduce(time.perf_counter() - started, MPI.MAX),
            estimate=replace(numbers, goals=immutabledict(goals)),
            error_bar=float(bar),
            tolerance=float(tolerance) if given else None,
        )
