"""Steps 1 to 5 of the algorithm in time: the estimate of one sweep, and its confirmation."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from immutabledict import immutabledict

from firedrake_dwr.algebra.vectors import Vector, absolute_sum
from firedrake_dwr.control.damping import is_overdamped, relative_losses
from firedrake_dwr.control.evidence import Evidence
from firedrake_dwr.diagnostics import Stage, warn
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.problems.checks import check_estimate, check_finite
from firedrake_dwr.problems.settings import Settings
from firedrake_dwr.problems.transient import samples
from firedrake_dwr.problems.transient.backward import sweep_backwards
from firedrake_dwr.problems.transient.forward import Forward, sweep_forwards, without_impulses
from firedrake_dwr.problems.transient.tally import Doubts, Tally
from firedrake_dwr.problems.transient.windows import ENRICHED
from firedrake_dwr.records.estimates import ErrorEstimate, GoalEstimate
from firedrake_dwr.symbolic.perturbations import Perturbation
from firedrake_dwr.symbolic.transient.problem import TimeProblem
from firedrake_dwr.weights.recovery.fields import unsupported_families


class TimeEstimate:
    """The estimate for `forward`, whose steps were solved to that relative `tolerance`.

    The data may jump at the `fixed` times.
    """

    def __init__(
        self,
        forward: Forward,
        settings: Settings,
        tolerance: float,
        fixed: np.ndarray,
        doubts: Doubts,
        stage: Stage,
    ) -> None:
        self.forward, self._settings, self._tolerance, self._stage = (
            forward,
            settings,
            tolerance,
            stage,
        )
        assert isinstance(settings.problem, TimeProblem)
        self._problem = settings.problem
        #: The largest mesh's problem.
        self.level = max((w.level for w in forward.windows), key=lambda each: each.low.space.dim())
        self.failed, self._tried, self._confirmations = False, frozenset[str](), 0
        labels = settings.problem.goals.labels
        for label, value, gradient in zip(labels, forward.goals, forward.gradients, strict=True):
            check_finite(label, value, gradient.sum())
        # One factorisation serves many steps, so a solve costs no more than a recovery.
        self._recovers = settings.policy.weights == "recover"
        if self._recovers:
            unsupported = unsupported_families(self.level.low.space, self.level.fine.space)
            settings.report_unrecovered(unsupported, self.level.comm)
        with PETSc.Log.Event("DWRAdjoint"):
            self.tally = Tally(forward, self._recovers, doubts, stage)
        tally = self.tally
        self.space, self.time = tally.space.sum(axis=0), tally.time.sum(axis=0)
        self._first_errors = self.space + self.time + tally.iteration
        check_estimate(self._first_errors.sum())
        #: What the sweep in the enriched spaces adds to the other parts.
        self.remainder = np.zeros(len(labels))
        scales = settings.tolerances.scales(forward.goals, self._first_errors, tally.magnitudes)
        signs = np.where(self._first_errors < 0, -1.0, 1.0)
        self.weights = signs / scales if settings.problem.goals.names else np.ones(1)
        negligible = max((scales / np.maximum(tally.magnitudes, scales)).min(), 10 * tolerance)
        #: What the scheme damps away on each step.
        self.losses = relative_losses(forward.squares, negligible)
        if is_overdamped(self.losses):
            self.losses = relative_losses(without_impulses(forward, fixed, tolerance), negligible)
        self._steps = [self._numbers()]

    @PETSc.Log.EventDecorator("DWREnrichedPrimal")
    def improve_weights(self, required: Collection[str]) -> None:
        """Sweep forwards in the enriched spaces. That corrects the goals with no weight at all."""
        is_new, self._tried = not self._tried, self._tried.union(required)
        if not (is_new and required):
            return
        forward, goals = self.forward, self._problem.goals
        sweep = sweep_forwards(
            forward.windows, forward.parts, ENRICHED, self._tolerance, self._stage
        )
        try:
            with contextlib.closing(sweep):
                corrected = goals.of_parts(np.array(sum(taken.values for taken in sweep)))[0]
            if not np.isfinite(corrected).all():
                raise ConvergenceError("Its goal is not finite.")
        except ConvergenceError as error:
            self.failed = True
            warn(
                f"The sweep in the enriched spaces failed on the level with {len(forward.stages)} "
                f"steps, so its estimate rests on the adjoint alone. {error}",
                self.level.comm,
            )
            return
        self.remainder, self._confirmations = corrected - forward.goals - self._first_errors, 1
        self._steps.append(self._numbers())

    def evidence(self) -> Evidence:
        forward, tally, problem = self.forward, self.tally, self._problem
        steps, weights = len(forward.stages), np.abs(self.weights)
        errors = self._first_errors + self.remainder
        missed = tally.rough + tally.missed_in_time.sum(axis=0)
        dofs = sum(len(w.steps) * w.level.low.space.dim() for w in forward.windows)
        return Evidence(
            dofs=round(dofs / steps),
            steps=steps,
            degree=self.level.degree,
            dimension=problem.mesh.topological_dimension,
            rate=self.level.order / problem.mesh.topological_dimension,
            values=forward.goals,
            corrected=forward.goals + errors,
            recovered=self._first_errors,
            magnitudes=tally.magnitudes,
            weights=weights,
            activity=self.activity_in_space + self.step_sizes.sum(),
            iteration=float(weights @ np.abs(tally.iteration)),
            missed=missed,
            paper_bars=np.abs(errors) + missed,
            solved=self._tried,
            failed=self.failed,
            is_blind=self.is_blind or is_overdamped(self.losses),
            is_at_resolution_limit=any(s.is_tiny for w in forward.windows for s in w.steps),
            needs_second_mesh=bool(problem.cell_sizes()),
        )

    @property
    def estimate(self) -> ErrorEstimate:
        return replace(self._steps[-1], steps=tuple(self._steps))

    @property
    def indicators(self) -> Indicators:
        """Those of the last mesh, over its window."""
        return self._indicators[-1]

    @cached_property
    def cell_sizes(self) -> list[list[Vector]]:
        """The unsigned errors in space, by window and slab."""
        pairs = zip(self.tally.slabs, self._indicators, strict=True)
        return [slabs.sizes(self.weights, indicators) for slabs, indicators in pairs]

    @cached_property
    def step_sizes(self) -> np.ndarray:
        return (np.abs(self.tally.time) + self.tally.missed_in_time) @ np.abs(self.weights)

    @cached_property
    def activity_in_space(self) -> float:
        local = sum(sizes.sum() for window in self.cell_sizes for sizes in window)
        return max(self.level.comm.allreduce(local), float(np.abs(self.weights * self.space).sum()))

    @cached_property
    def is_blind(self) -> bool:
        """Whether a mesh is too coarse for its nodes or quadrature points to see the problem."""
        forms, tally = self._problem.forms, self.tally
        if not absolute_sum(self.level.low.free, self.level.comm):
            return True
        misses_goal = forms.goal.selects_a_region() and not tally.sees_goals.all()
        has_region = any(each.selects_a_region() for each in forms.cell_lagrangian[:1])
        return bool(misses_goal or (has_region and not tally.has_solution))

    def effects(self, changes: Sequence[Perturbation]) -> list[np.ndarray]:
        goals = len(self.weights)
        if all(samples.is_initial(change, self.level.fine.forms) for change in changes):
            return list(samples.effects(changes, self.tally.at_start, goals))
        with contextlib.closing(
            sweep_backwards(self.forward, self._recovers, self._stage)
        ) as sweep:
            return list(samples.effects(changes, sweep, goals))

    @cached_property
    def _indicators(self) -> list[Indicators]:
        return [slabs.indicators(self.weights, self.tally.space) for slabs in self.tally.slabs]

    def _numbers(self) -> ErrorEstimate:
        values, weights, settings = self.forward.goals, self.weights, self._settings
        totals = self._first_errors + self.remainder
        errors = [
            None if j is None else j - float(v)
            for j, v in zip(settings.exact_goals, values, strict=True)
        ]
        goals = {
            name: GoalEstimate(
                goal=float(values[i]),
                corrected_goal=float(values[i] + totals[i]),
                total=float(totals[i]),
                error=errors[i],
                space=float(self.space[i]),
                time=float(self.time[i]),
            )
            for i, name in enumerate(settings.problem.goals.names)
        }
        space, time = float(weights @ self.space), float(weights @ self.time)
        return ErrorEstimate(
            goal=float(weights @ values),
            corrected_goal=float(weights @ (values + totals)),
            total=float(weights @ totals),
            discretisation=space + time,
            iteration=float(weights @ self.tally.iteration),
            remainder=float(weights @ self.remainder),
            primal_weight=0.0,
            adjoint_weight=0.0,
            enriched_primal_solves=self._confirmations,
            enriched_adjoint_solves=int(not self._recovers),
            error=None if None in errors else float(weights @ np.array(errors)),
            goals=immutabledict(goals),
            space=space,
            time=time,
        )
