"""A sequence of adapted meshes, and what the loop leaves of each."""

from __future__ import annotations

import contextlib
import gc
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Generic, TypeVar

import firedrake as fd
import numpy as np
import ufl
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from immutabledict import immutabledict
from mpi4py import MPI

from firedrake_dwr.algebra.level import FirstMesh, LevelProblem, P, carrier
from firedrake_dwr.algebra.stability import needs_penalty, unstable_modes
from firedrake_dwr.algebra.vectors import Vector, load, values_of
from firedrake_dwr.collective import failing_together
from firedrake_dwr.control.error_bar import Verdict
from firedrake_dwr.control.steps import Aim
from firedrake_dwr.diagnostics import Stage, notice, solver_failure
from firedrake_dwr.errors.modelling import ModellingErrors
from firedrake_dwr.marking.planner import Planner
from firedrake_dwr.meshes.adapted import Plan, check_transferable
from firedrake_dwr.problems.checks import warn_of_thin_supports
from firedrake_dwr.problems.estimate import Estimate
from firedrake_dwr.problems.settings import Settings
from firedrake_dwr.records.estimates import History, Level
from firedrake_dwr.symbolic.enrichment import enrich
from firedrake_dwr.symbolic.rewriting import Rewriter, parts_as_expressions
from firedrake_dwr.symbolic.terms import Expr

# A collection costs as much as a level of about this size, so smaller meshes wait for the next.
_CELLS_WORTH_COLLECTING = 100_000
# Once a finer rule changes the goal by less than this share of its tolerance, it is spared.
_QUADRATURE_SHARE = 0.02


class Finished:
    """All of an `estimate` that outlives its level's solvers and forms."""

    #: Where the kind of problem has one.
    solution: fd.Function

    def __init__(self, estimate: Estimate, verdict: Verdict) -> None:
        self.adapted, self.added = estimate.level.adapted, estimate.level.added
        self.indicators, self.verdict = estimate.indicators, verdict
        #: Whether a finer rule has yet to show that the enriched quadrature is good enough.
        self.doubts_quadrature = estimate.is_blind or bool(
            np.any(estimate.roughness.of_quadrature > _QUADRATURE_SHARE * verdict.tolerances)
        )


F = TypeVar("F", bound=Finished)
E = TypeVar("E", bound=Estimate)


class Levels(ABC, Generic[P, E, F]):
    """The levels of the problem in `settings`, of which only the `last` finished one is kept."""

    def __init__(self, settings: Settings[P], planner: Planner) -> None:
        self.settings, self.problem, self.planner = settings, settings.problem, planner
        self._comm = self.problem.mesh.comm
        self.first = FirstMesh(self.problem, settings.snap, settings.solvers.needs_hierarchy)
        self._uncollected_cells, self._has_run = 0, False
        for function in (self.problem.u, *self.problem.coefficients()):
            check_transferable(function)
        self.reset()

    def reset(self) -> None:
        self.last: F | None = None
        self.history = History()
        self.settings.solvers.forget()

    def start(self, stage: Stage) -> Verdict | None:
        """Prepare for a run, whose steps `stage` hears of. Return a verdict that still holds."""
        if self.first.update() and self.last:
            notice("The first mesh has moved, so adaptation starts from it again.", self._comm)
            self.reset()
        self._added = self.last.added if self.last else 0
        self._most_added = self.settings.limits.max_degree - self.problem.degree
        #: Why the degree did not rise as far as it should have.
        self.degree_limit: str | None = None
        self._stage, self._index = stage, 0
        self.modelling = ModellingErrors(self.problem, self.first.adapted)
        return self.last.verdict if self.last else None

    @contextlib.contextmanager
    def solved(self) -> Iterator[E]:
        # The clean-up is collective, so a rank that fails alone must not get that far.
        with (
            PETSc.Log.Event("DWRLevel"),
            contextlib.ExitStack() as cleanup,
            failing_together(self._comm),
        ):
            self._started = time.perf_counter()
            before = self.last if self._index else None
            doubts_quadrature = before is None or before.doubts_quadrature
            try:
                estimate = self._solved(cleanup, doubts_quadrature)
            except ConvergenceError as error:
                if before is None or self._added == before.added:
                    raise
                self._stay_below(self._added, f"Its solve failed: {solver_failure(error)}")
                self._added = before.added
                estimate = self._solved(cleanup, doubts_quadrature)
            yield estimate

    @abstractmethod
    def _solved(self, cleanup: contextlib.ExitStack, doubts_quadrature: bool) -> E: ...

    @abstractmethod
    def _finished(self, estimate: E, verdict: Verdict) -> F: ...

    @abstractmethod
    def plan(self, estimate: E, aim: Aim) -> float | str: ...

    def conclude(self, estimate: E, is_last: bool) -> None:
        """Add to the record what data and geometry cost the goals."""
        assert self.last is not None
        if is_last:
            warn_of_thin_supports(estimate.level.low, estimate.linearisation)
        self._stage("estimating the errors of data and geometry")
        self.modelling.update(estimate, self.last.verdict.tolerances, is_last)
        *earlier, record = self.history
        numbers = self.modelling.added_to(record.estimate, estimate.weights)
        self.history = History([*earlier, replace(record, estimate=numbers)])
        self._index += 1

    @PETSc.Log.EventDecorator("DWRFreeMeshes")
    def free_old_meshes(self) -> None:
        """Meshes lie in reference cycles, and in parallel PETSc frees them only when told."""
        # Python may find the few of one small run by itself.
        if self._has_run or self._uncollected_cells > _CELLS_WORTH_COLLECTING / 10:
            gc.collect()
        PETSc.garbage_cleanup(self._comm)
        self._uncollected_cells, self._has_run = 0, True

    def transfer(
        self, x: Expr | ufl.Form, watch: Callable[[fd.Function, fd.Function], None]
    ) -> Expr | ufl.Form:
        """`x` on the last mesh. ``watch(f, copy)`` hears of each function that is carried."""
        problem = self.problem
        if self.last is None:
            return x
        problem.data.warn_of_new_values()
        adapted, carry = self.last.adapted, self._carrier(self.last)

        def carried(f: fd.Function) -> fd.Function:
            if carry(f) is not f and f not in problem.data.samplers:
                watch(f, carry(f))
            return carry(f)

        rewrite = Rewriter(problem.mesh, adapted.mesh, carried)
        for u, solution in self._solutions(self.last).items():
            parts = zip(parts_as_expressions(u), parts_as_expressions(solution), strict=True)
            rewrite.functions.update({u: solution, **dict(parts)})
        return rewrite(self._transferred(x))

    def check_unchanged(self, fingerprint: list) -> None:
        if self._comm.allreduce(self.problem.fingerprint(False) != fingerprint, MPI.LOR):
            raise RuntimeError(
                "The problem's data has changed since the last solve(), so the stored adjoint is "
                "out of date. Call solve() again."
            )

    def _solutions(self, last: F) -> Mapping[fd.Function, fd.Function]:
        return {self.problem.users_u: last.solution}

    def _transferred(self, x: Any) -> Expr | ufl.Form:
        return self.problem.data.meaning_of(x)

    def _carrier(self, last: F) -> Callable[[fd.Function], fd.Function]:
        return carrier(last.adapted, self.problem, last.added)

    def _raise_degree(self, estimate: E, aim: Aim) -> int:
        """Plan the highest degree up to the aim's that will do, and return its unknowns, or 0."""
        highest = min(aim.degree - self.problem.degree, self._most_added)
        for added in range(highest, estimate.level.added, -1):
            if dofs := self._dofs_if_raised(estimate, added, aim.max_dofs):
                self._added = added
                return dofs
        return 0

    def _dofs_if_raised(self, estimate: E, added: int, max_dofs: int) -> int:
        """The unknowns on this mesh with degrees `added`, or 0 if that will not do."""
        present, problem = estimate.level, self.problem
        try:
            enrich(problem.space, [added + each for each in problem.enrichment])
        except ValueError:
            return self._stay_below(added, "The element has no counterpart of that degree.")
        if (dofs := enrich(present.low.space, added - present.added).dim()) > max_dofs:
            return 0
        if needs_penalty(problem.forms):
            self._stage("checking the penalty")
            higher = LevelProblem(problem, present.adapted, present.choices, added).fine
            at = dict(estimate.linearisation)
            # A wave or a wind has some at any degree; a weak penalty has them on every facet.
            allowed = 2 * unstable_modes(present.low, at)
            u = present.low.function(np.asarray(at["u"]))
            at["u"] = values_of(present.adapted.interpolated(u, higher.u))
            if unstable_modes(higher, at) > allowed:
                return self._stay_below(added, "The form's penalty is too weak for that degree.")
        return dofs

    def _stay_below(self, added: int, cause: str) -> int:
        self._most_added = added - 1
        self.degree_limit = f"The degree stayed below {self.problem.degree + added}. {cause}"
        return 0

    def keep(self, estimate: E, verdict: Verdict) -> None:
        finished, given = self._finished(estimate, verdict), self.settings.tolerances.are_given
        goals = {
            name: replace(
                goal,
                error_bar=float(verdict.bars[i]),
                tolerance=float(verdict.tolerances[i]) if given else None,
                converged=bool(given and verdict.met[i] and not verdict.evidence.failed),
            )
            for i, (name, goal) in enumerate(estimate.numbers.goals.items())
        }
        bar, allowed = (verdict.excess, 1.0) if goals else (verdict.bars[0], verdict.tolerances[0])
        record = Level(
            index=self._index,
            newton_steps=estimate.iterations,
            seconds=self._comm.allreduce(time.perf_counter() - self._started, MPI.MAX),
            estimate=replace(estimate.numbers, goals=immutabledict(goals)),
            error_bar=float(bar),
            tolerance=float(allowed) if given else None,
            degree=estimate.level.degree,
            **self._sizes(estimate),
        )
        self.last, self.history = finished, History([*self.history[: self._index], record])
        if self._uncollected_cells > _CELLS_WORTH_COLLECTING:
            self.free_old_meshes()

    def _sizes(self, estimate: E) -> dict[str, int]:
        return {
            "cells": estimate.indicators.cell_space.dim(),
            "dofs": estimate.level.low.space.dim(),
            "enriched_dofs": estimate.level.fine.space.dim(),
        }


class RefinedLevels(Levels[P, E, F]):
    """Levels of one mesh each."""

    def start(self, stage: Stage) -> Verdict | None:
        self._plan: Plan | None = None
        return super().start(stage)

    def plan(self, estimate: E, aim: Aim) -> float:
        self._plan, self._added = None, estimate.level.added
        if dofs := self._raise_degree(estimate, aim):
            return dofs
        self._stage("marking cells")
        level, planner = estimate.level, self.planner
        directions = planner.stretching(level, estimate.directions, aim)
        plan = self._plan = planner.plan(
            level, estimate.indicators, self._suspects, aim, directions
        )
        if plan is None:
            return math.inf
        is_finer = plan.cells > estimate.indicators.cell_space.dim()
        return is_finer * plan.dofs(estimate.level.low.space.ufl_element())

    def _inherited(self, f: fd.Function, level: LevelProblem, like: fd.Function) -> Vector:
        """A function of the level before, on this one and in the element of `like`."""
        adapted = level.adapted
        if f.function_space().mesh().unique().topology is adapted.mesh.topology:
            is_same = f.ufl_element() == like.ufl_element()
            return values_of(f if is_same else adapted.interpolated(f, like))
        return values_of(adapted.from_parent(f, like))

    def _next_level(self) -> LevelProblem[P]:
        """The problem on the planned mesh, or without a plan on the present one."""
        last, plan, self._plan = self.last, self._plan, None
        adapted = last.adapted if last else self.first.adapted
        if plan is not None:
            self._stage("refining the mesh")
            self._uncollected_cells += self.history[-1].cells
            adapted = plan.build()
        elif last and self._added > last.added:
            adapted = adapted.for_degree(self.problem.degree + self._added)
        level = LevelProblem(self.problem, adapted, self.settings.solvers, self._added)
        self._suspects: Vector | bool = False
        if last:
            peaks = load(
                fd.Function(last.indicators.vertex_space), last.indicators.peaks(level.order)
            )
            self._suspects = self._inherited(peaks, level, peaks) > 0.9
        return level
