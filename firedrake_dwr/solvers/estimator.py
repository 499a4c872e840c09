"""The error estimate on one mesh, for users who run their own loop."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack

import firedrake as fd
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from firedrake_dwr.algebra.level import FirstMesh, LevelProblem
from firedrake_dwr.algebra.solving.options import TIGHT
from firedrake_dwr.algebra.vectors import values_of
from firedrake_dwr.collective import failing_together
from firedrake_dwr.control.checks import Parameters, PerGoal
from firedrake_dwr.diagnostics import Stages
from firedrake_dwr.errors.modelling import ModellingErrors
from firedrake_dwr.meshes.geometry.boundaries import Snap
from firedrake_dwr.problems.steady.estimate import SteadyEstimate
from firedrake_dwr.records.estimates import ErrorEstimate
from firedrake_dwr.solvers.keywords import Keywords
from firedrake_dwr.symbolic.data import Meanings
from firedrake_dwr.symbolic.goals import Goals
from firedrake_dwr.symbolic.steady import SteadyProblem


class ErrorEstimator:
    """Estimates the error in a goal at the problem's ``u``, as it stands.

    It neither solves for ``u`` nor refines. The keywords are those of `AdaptiveSolver`, where
    the tolerances only set the relative importance of several goals, and when to warn of the errors
    of data and geometry.

    Parameters
    ----------
    problem
        A ``NonlinearVariationalProblem`` or a ``LinearVariationalProblem``.
    goal
        A 0-form, a `PointValue`, a `Goal`, or a dictionary of these by name.
    """

    def __init__(
        self,
        problem: fd.NonlinearVariationalProblem,
        goal: Goals,
        *,
        weights: str = "smart",
        c_u: float | None = None,
        c_z: float | None = None,
        recovery: str = "least_squares",
        enrichment: int | Sequence[int] = 1,
        snap: Snap | None = None,
        data: Meanings | None = None,
        tolerance: PerGoal = None,
        relative_tolerance: PerGoal = None,
        adjoint_solver_parameters: Parameters | None = None,
        enriched_solver_parameters: Parameters | None = None,
        exact_goal: PerGoal = None,
        **solver_keywords: object,
    ) -> None:
        read = Keywords(ErrorEstimator, locals())
        with stop_annotating():
            self._problem = SteadyProblem(problem, goal, **read("enrichment", "data"))
            self._settings = read.settings(self._problem)
            self._first = FirstMesh(self._problem, snap, self._settings.solvers.needs_hierarchy)
        self._warns = any(read("tolerance", "relative_tolerance").values())
        self._estimated: list | None = None

    def estimate(self) -> ErrorEstimate:
        """Estimate J(exact) − J(u) for the present values of ``u`` and of the problem's data."""
        with (
            stop_annotating(),
            PETSc.Log.Event("DWREstimator"),
            failing_together(self._problem.mesh.comm),
            Stages("The estimate") as stage,
        ):
            self._first.update()
            modelling = ModellingErrors(self._problem, self._first.adapted)
            level = LevelProblem(self._problem, self._first.adapted, self._settings.solvers)
            estimate = SteadyEstimate(level, values_of(self._problem.u), self._settings, stage)
            with ExitStack() as cleanup, failing_together(level.comm):
                cleanup.callback(level.solver.release)
                cleanup.callback(estimate.release)
                estimate.recover(TIGHT)
                is_wary = self._settings.policy.is_wary and estimate.recovery_needs_evidence
                estimate.improve_weights(["primal"] if is_wary else [])
                self._indicators = estimate.indicators.function()
                tolerances = self._settings.tolerances.at(estimate.low.values)
                modelling.update(estimate, tolerances, is_last=True)
            self._adjoint = level.low.function(estimate.parts.low.z, "adjoint")
            self._estimated = self._problem.fingerprint()
        if self._warns:
            modelling.warn(tolerances, is_last=True)
        return modelling.added_to(estimate.numbers, estimate.weights)

    def indicators(self) -> fd.Function:
        """Each cell's signed share of the discretisation part and the remainder, in DG0."""
        self._bring_up_to_date()
        return self._indicators.copy(deepcopy=True)

    @property
    def adjoint_solution(self) -> fd.Function:
        """The adjoint solution, in the space of ``u``."""
        self._bring_up_to_date()
        return self._adjoint

    def _bring_up_to_date(self) -> None:
        if self._problem.mesh.comm.allreduce(int(self._estimated != self._problem.fingerprint())):
            self.estimate()
