"""A sequence of adapted meshes, and what the loop leaves of each."""

from __future__ import annotations

import gc
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from immutabledict import immutabledict
from mpi4py import MPI

from firedrake_dwr.algebra.level import FirstMesh, LevelProblem
from firedrake_dwr.algebra.vectors import Vector, load, values_of
from firedrake_dwr.control.error_bar import Verdict
from firedrake_dwr.control.loop import Solved
from firedrake_dwr.control.steps import Aim
from firedrake_dwr.diagnostics import notice
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.errors.modelling import Estimated, ModellingErrors
from firedrake_dwr.marking.planner import Planner
from firedrake_dwr.meshes.adapted import AdaptedMesh, Plan, check_transferable
from firedrake_dwr.meshes.geometry.boundaries import Snap
from firedrake_dwr.problems.settings import Settings
from firedrake_dwr.records.estimates import ErrorEstimate, History, Level

# A collection costs as much as a level of about this size, so smaller meshes wait for the next.
_CELLS_WORTH_COLLECTING = 100_000


@dataclass(frozen=True)
class Finished:
    """All that outlives a level's solvers and forms."""

    adapted: AdaptedMesh
    indicators: Indicators
    verdict: Verdict


class OnOneMesh(Solved, Estimated, Protocol):
    #: The goals' signed weights in the indicators.
    weights: np.ndarray

    @property
    def estimate(self) -> ErrorEstimate: ...

    @property
    def indicators(self) -> Indicators: ...


F = TypeVar("F", bound=Finished)
S = TypeVar("S", bound=OnOneMesh)


class Levels(ABC, Generic[S, F]):
    """The levels of the problem in `settings`, of which only the `last` finished one is kept."""

    def __init__(self, settings: Settings, snap: Snap | None, planner: Planner) -> None:
        self.settings, self.problem, self._planner = settings, settings.problem, planner
        self._comm = self.problem.mesh.comm
        self._first = FirstMesh(self.problem, snap, settings.solvers.needs_hierarchy)
        self._uncollected_cells = 0
        for function in (self.problem.u, *self.problem.coefficients()):
            check_transferable(function)
        self.reset()

    def reset(self) -> None:
        self.last: F | None = None
        self.history = History()

    def start(self, stage: Callable[[str], None]) -> Verdict | None:
        """Prepare for a run, whose steps `stage` hears of. Return a verdict that still holds."""
        if self._first.update() and self.last:
            notice("The first mesh has moved, so adaptation starts from it again.", self._comm)
            self.reset()
        self._plan: Plan | None = None
        self._stage, self._index = stage, 0
        self.modelling = ModellingErrors(self.problem, self._first.adapted)
        return self.last.verdict if self.last else None

    @abstractmethod
    def solved(self) -> AbstractContextManager[S]: ...

    @abstractmethod
    def keep(self, level: S, verdict: Verdict) -> None: ...

    def plan(self, level: S, aim: Aim) -> float:
        self._stage("marking cells")
        plan = self._plan = self._planner.plan(level.level, level.indicators, self._suspects, aim)
        if plan is None:
            return math.inf
        is_finer = plan.cells > level.indicators.cell_space.dim()
        return is_finer * plan.dofs(level.level.low.space.ufl_element())

    def conclude(self, level: S, is_last: bool) -> None:
        """Add to the record what data and geometry cost the goals."""
        assert self.last is not None
        self._stage("estimating the errors of data and geometry")
        self.modelling.update(level, self.last.verdict.tolerances, is_last)
        *earlier, record = self.history
        numbers = self.modelling.added_to(record.estimate, level.weights)
        self.history = History([*earlier, replace(record, estimate=numbers)])
        self._index += 1

    @PETSc.Log.EventDecorator("DWRFreeMeshes")
    def free_old_meshes(self) -> None:
        """Meshes lie in reference cycles, and in parallel PETSc frees them only when told."""
        gc.collect()
        PETSc.garbage_cleanup(self._comm)
        self._uncollected_cells = 0

    def _next_level(self) -> LevelProblem:
        """The problem on the planned mesh, or without a plan on the present one."""
        self._started, last = time.perf_counter(), self.last
        plan, self._plan = self._plan, None
        adapted = last.adapted if last else self._first.adapted
        if plan is not None:
            self._stage("refining the mesh")
            self._uncollected_cells += self.history[-1].cells
            adapted = plan.build()
        self._suspects: Vector | bool = False
        if last:
            peaks = load(fd.Function(last.indicators.vertex_space), last.indicators.peaks)
            self._suspects = values_of(adapted.from_parent(peaks) if plan else peaks) > 0.9
        return LevelProblem(self.problem, adapted, self.settings.solvers)

    def _keep(self, level: S, finished: F, iterations: int) -> None:
        verdict, given = finished.verdict, self.settings.tolerances.are_given
        goals = {
            name: replace(
                goal,
                error_bar=float(verdict.bars[i]),
                tolerance=float(verdict.tolerances[i]) if given else None,
                converged=bool(given and verdict.met[i] and not verdict.evidence.failed),
            )
            for i, (name, goal) in enumerate(level.estimate.goals.items())
        }
        bar, allowed = (verdict.excess, 1.0) if goals else (verdict.bars[0], verdict.tolerances[0])
        record = Level(
            index=self._index,
            cells=level.indicators.cell_space.dim(),
            dofs=verdict.evidence.dofs,
            enriched_dofs=level.level.fine.space.dim(),
            newton_steps=iterations,
            seconds=self._comm.allreduce(time.perf_counter() - self._started, MPI.MAX),
            estimate=replace(level.estimate, goals=immutabledict(goals)),
            error_bar=float(bar),
            tolerance=float(allowed) if given else None,
        )
        self.last, self.history = finished, History([*self.history[: self._index], record])
        if self._uncollected_cells > _CELLS_WORTH_COLLECTING:
            self.free_old_meshes()
