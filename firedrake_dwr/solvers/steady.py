"""The adaptive loop: solve, estimate, mark, refine."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating

from firedrake_dwr.collective import collectively, failing_together
from firedrake_dwr.control.error_bar import Judge
from firedrake_dwr.diagnostics import Stages, notice, warn
from firedrake_dwr.marking.planner import Planner
from firedrake_dwr.marking.strategies import Marking
from firedrake_dwr.meshes.geometry.boundaries import Snap
from firedrake_dwr.output.progress import Progress
from firedrake_dwr.problems.steady.sequence import FinishedLevel, LevelSequence
from firedrake_dwr.records.estimates import ErrorEstimate, History
from firedrake_dwr.records.tables import summary
from firedrake_dwr.solvers.keywords import Options, gathered
from firedrake_dwr.symbolic.problem import GoalProblem

_REMEDIES = {
    "max_dofs": "Raise max_dofs, or the degree of the elements.",
    "max_levels": "Raise max_levels.",
    "round-off": "Round-off or the solver's own tolerances allow no more. Relax the tolerance.",
    "unconfirmed": "An enriched solve failed on each of the last levels, for the cause that its "
    'warning names. Try other enriched_solver_parameters, or weights="recover", which needs none.',
    "nothing marked": "No cell was marked. Check the marking, and the goal's region.",
}


class AdaptiveSolver:
    """Solves a variational problem on a mesh that it adapts to a goal.

    It stands in for ``NonlinearVariationalSolver``, and takes its keywords too. The problem's
    mesh, forms and conditions are never changed. Its ``u`` gives the initial guess, and receives
    the solution on the first mesh.

    Parameters
    ----------
    problem
        A ``NonlinearVariationalProblem`` or a ``LinearVariationalProblem``.
    goal
        A 0-form, a `PointValue`, a `Goal`, or a dictionary of these by name.
    tolerance, relative_tolerance
        Stop when the error bar is below either; with several goals, each may be a dictionary.
        With no tolerance and no limit, the relative one is 1e-3.
    max_dofs, max_levels
        Limits that no level exceeds; by default a million unknowns and 50 levels. With a limit
        and no tolerance, the solver runs to the limit.
    weights
        ``"smart"`` recovers the weights, and solves enriched problems when it must. ``"solve"``
        always solves them, and ``"recover"`` never.
    c_u, c_z
        ``"smart"`` solves for a weight whose part exceeds this share of the rest; 0.5 by default.
    confirm
        Whether a stop needs solved weights and an allowance for saturation. If not, it is the
        paper's rule.
    recovery
        ``"least_squares"``, or ``"siblings"`` on a uniformly refined mesh.
    enrichment
        The degrees to add: one number, or one for each component of a mixed space.
    marking
        ``"predictive"``, ``"bulk"``, ``"fixed"``, ``"mean"``, or a callable from the signed
        indicators to a DG0 marker, which says how often to halve each cell's diameter.
    snap
        ``"auto"`` follows the circles, spheres and cylinders that the first mesh's vertices lie
        on, and ``False`` says that its polygon is meant. A dictionary gives some boundary ids one
        of these, or a function that moves an array of points onto that boundary.
    data
        What functions of the problem stand for, on every mesh: an expression, a callable from a
        function space to a ``Function``, or ``None`` for one that is exact. A ``Cofunction``
        stands for a 1-form, or for multiples and sums of `PointValue` of the test function.
    adjoint_solver_parameters, enriched_solver_parameters
        PETSc options for those solves, in place of ``solver_parameters``.
    exact_goal
        A known value, which adds errors and effectivities to the history.
    monitor
        Whether to print a row for each level.
    callback
        Called with the solver after each level. It may return ``True`` to stop.

    Attributes
    ----------
    converged : bool
        Whether the last `solve` met the tolerance.
    reason : str or None
        Why it ended: ``"tolerance"``, ``"max_dofs"``, ``"max_levels"``, ``"round-off"``,
        ``"unconfirmed"``, ``"nothing marked"``, ``"callback"`` or ``"error"``.
    history : History
        Its levels.
    """

    def __init__(
        self,
        problem: fd.NonlinearVariationalProblem,
        goal: Any,
        *,
        tolerance: float | Mapping[str, float] | None = None,
        relative_tolerance: float | Mapping[str, float] | None = None,
        max_dofs: int | None = None,
        max_levels: int | None = None,
        weights: str = "smart",
        c_u: float | None = None,
        c_z: float | None = None,
        confirm: bool = True,
        recovery: str = "least_squares",
        enrichment: int | Sequence[int] = 1,
        marking: str | Marking = "predictive",
        snap: Snap | None = None,
        data: Mapping[fd.Function | fd.Cofunction, Any] | None = None,
        adjoint_solver_parameters: Mapping[str, Any] | None = None,
        enriched_solver_parameters: Mapping[str, Any] | None = None,
        exact_goal: float | Mapping[str, float] | None = None,
        monitor: bool = False,
        callback: Callable[[AdaptiveSolver], Any] | None = None,
        **solver_keywords: Any,
    ) -> None:
        keywords = gathered(locals())
        with stop_annotating():
            self._problem = GoalProblem(problem, goal, keywords["enrichment"], data)
            self._options = Options(self._problem, keywords)
            self._levels = LevelSequence(self._problem, self._options)
            self._planner = Planner(self._problem, self._options, keywords["marking"])
        self._callback = callback
        self._comm = self._problem.mesh.comm
        self.reason: str | None
        self.reset()

    def solve(self, bounds: None = None) -> fd.Function:
        """Adapt until the tolerance or a limit is met, and return the solution on the last mesh.

        A second call starts from that mesh and solution, with the data's present values, or
        from a new guess if ``u`` has been given one. After an exception, the solver still holds
        the last finished level.
        """
        if bounds is not None:
            raise ValueError(
                "bounds are not supported, as the estimate holds for equations only. Impose them "
                "by a penalty in the form."
            )
        if annotate_tape():
            warn(
                "AdaptiveSolver.solve() is not recorded on pyadjoint's tape, so a gradient will "
                "miss it. Solve again on solver.mesh with Firedrake's own solver to tape it, or "
                "call it under stop_annotating().",
                self._comm,
                UserWarning,
            )
        progress = Progress(self._comm, self._options.monitor)
        self.converged, self.reason = False, None
        try:
            with (
                stop_annotating(),
                PETSc.Log.Event("DWRSolve"),
                failing_together(self._comm),
                progress,
            ):
                judge = self._levels.start()
                self.reason = self._run(judge, progress)
        except BaseException:
            self.converged, self.reason = False, "error"
            progress.finish()
            raise
        progress.finish(summary(self.history, self.reason))
        self._levels.free_old_meshes()
        self._warn_of_model(is_last=True)
        self._warn(judge)
        return self.get_solution()

    def reset(self) -> None:
        """Forget all levels, so that the next `solve` starts on the first mesh, from ``u``."""
        self._levels.reset()
        self.history = History()
        self.converged = False
        self.reason = None

    def get_solution(self) -> fd.Function:
        """The solution on the last mesh."""
        return self._levels.last.solution if self._levels.last else self._problem.users_u

    def transfer(self, x: Any) -> Any:
        """One of the user's expressions, forms or functions, rewritten on the last mesh."""
        if not isinstance(x, ufl.Form | ufl.core.expr.Expr):
            raise TypeError(
                f"transfer takes a UFL expression, a form or a Function, not a {type(x).__name__}."
            )
        with stop_annotating():
            return self._levels.transfer(x)

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The last mesh."""
        return self._levels.last.adapted.mesh if self._levels.last else self._problem.mesh

    @property
    def estimate(self) -> ErrorEstimate:
        """The last level's estimate."""
        return self._last.record.estimate

    @property
    def error_bar(self) -> float | dict[str, float]:
        """What was compared with the tolerance, an estimate and no bound. By name, for several."""
        bars, names = self._last.verdict.bars.tolist(), self._problem.goals.names
        return dict(zip(names, bars, strict=True)) if names else bars[0]

    @property
    def adjoint_solution(self) -> fd.Function:
        """The adjoint solution on the last mesh."""
        return self._last.adjoint

    @property
    def indicators(self) -> fd.Function:
        """Each cell's signed share of the discretisation part and the remainder, in DG0."""
        return self._last.indicators.function()

    @property
    def _last(self) -> FinishedLevel:
        if self._levels.last is None:
            raise RuntimeError("No level has been finished yet. Call solve() first.")
        return self._levels.last

    def _run(self, judge: Judge, progress: Progress) -> str:
        reason = None
        while reason is None:
            with Stages(f"Level {len(judge.verdicts)}", progress.stage) as stage:
                reason = self._run_level(judge, stage)
                self.converged = reason == "tolerance"
                progress.row(self.history[-1])
                stage("running the callback")
                if self._is_stopped_by_callback():
                    reason = reason or "callback"
            if reason is None:
                self._warn_of_model(is_last=False)
            if reason is None and len(judge.verdicts) == 1:
                self._warn_of_round_off()
        return reason

    @PETSc.Log.EventDecorator("DWRLevel")
    def _run_level(self, judge: Judge, stage: Stages) -> str | None:
        index, started = len(judge.verdicts), time.perf_counter()
        confirms = self._options.confirm and self._options.weights == "smart"
        with self._levels.solved(stage) as estimate:
            while True:
                verdict = judge.assess(estimate)
                if self._options.is_wary and not estimate.has_solved("primal"):
                    if judge.distrusts_recovery(estimate, verdict):
                        estimate.improve_weights(["primal"])
                        continue
                record = self._levels.finish(estimate, verdict, index, started)
                self.history = History([*self.history[:index], record])
                stage("marking cells")
                reason, self._levels.plan = self._planner.next_step(estimate, verdict, index)
                # The figure that a run ends with gets quoted, whatever ended it.
                required = ["primal", "adjoint"] if reason == "tolerance" else ["primal"]
                if not (reason and confirms) or estimate.has_solved(*required):
                    break
                estimate.improve_weights(required)
            stage("estimating the errors of data and geometry")
            record = self._levels.assess_model(estimate, is_last=reason is not None)
            self.history = History([*self.history[:index], record])
        judge.verdicts.append(verdict)
        return reason

    def _warn_of_model(self, is_last: bool) -> None:
        verdict, tolerances = self._last.verdict, self._options.tolerances
        if is_last:
            # A run to a limit asks for all that the last mesh can give.
            allowed = verdict.tolerances if tolerances.are_given else verdict.bars
            self._levels.modelling.warn(allowed, is_last)
        elif tolerances.are_given and np.isfinite(verdict.bars).all():
            # A relative tolerance may yet grow with the goal.
            largest = tolerances.at(np.abs(verdict.corrected) + verdict.bars)
            self._levels.modelling.warn(np.maximum(largest, verdict.tolerances), is_last)

    def _warn_of_round_off(self) -> None:
        for i in np.flatnonzero(self._last.verdict.are_below_noise):
            warn(
                f"The tolerance of {self._problem.goals.labels[i]} is below its round-off, so no "
                "mesh can meet it. The run goes on to the limit that was given.",
                self._comm,
            )

    def _is_stopped_by_callback(self) -> bool:
        if (callback := self._callback) is None:
            return False
        answer = collectively(lambda: callback(self), self._comm)
        # A callback that returns the result of its last call by accident must not end the run.
        return bool(self._comm.allreduce(int(isinstance(answer, bool | np.bool_) and answer)))

    def _warn(self, judge: Judge) -> None:
        labels, verdict = self._problem.goals.labels, self._last.verdict
        messages = judge.doubts(labels)
        if self.reason in _REMEDIES and self._options.tolerances.are_given:
            missed = "; ".join(
                f"{labels[i]} has the error bar {verdict.bars[i]:.2e}, against "
                f"{verdict.tolerances[i]:.2e}"
                for i in np.flatnonzero(~verdict.met)
            )
            messages.append(
                f"The tolerance was not met, and the run ended on {verdict.dofs} unknowns for the "
                f"reason {self.reason!r}: {missed or 'an enriched solve failed'}. "
                f"{_REMEDIES[self.reason]}"
            )
        for i in np.flatnonzero(verdict.are_zero & verdict.met & self.converged):
            if verdict.bars[i] > self._options.tolerances.at(verdict.corrected)[i]:
                notice(
                    f"{labels[i]} is zero to within {verdict.bars[i]:.1e}, which has to stand in "
                    "for its relative tolerance. Give an absolute tolerance to ask for more.",
                    self._comm,
                )
        for message in messages:
            warn(message, self._comm)
