"""Steps 1 to 5 of the algorithm in time: the estimate of one sweep, and its confirmation."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.vectors import Vector
from firedrake_dwr.control.damping import is_overdamped, relative_losses
from firedrake_dwr.control.error_bar import TRUSTED_MISS
from firedrake_dwr.control.evidence import Evidence
from firedrake_dwr.control.tolerances import NEGLIGIBLE
from firedrake_dwr.diagnostics import Stage
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.errors.roughness import Roughness
from firedrake_dwr.errors.samples import Counted, Sample
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.problems.checks import check_finite
from firedrake_dwr.problems.estimate import Estimate
from firedrake_dwr.problems.settings import Settings
from firedrake_dwr.problems.transient import samples
from firedrake_dwr.problems.transient.backward import sweep_backwards
from firedrake_dwr.problems.transient.confirmation import confirmation, goals_on_halves
from firedrake_dwr.problems.transient.forward import Forward, without_impulses
from firedrake_dwr.problems.transient.growth import longest_steps
from firedrake_dwr.problems.transient.tally import Tally
from firedrake_dwr.problems.transient.timeline import Timeline
from firedrake_dwr.symbolic.perturbations import Perturbation
from firedrake_dwr.symbolic.transient.problem import TimeProblem

# So many steps cost as much as a steady solve, each with a set-up worth so many unknowns.
_STEPS_PER_SOLVE, _STEP_SET_UP = 30, 1000


class TimeEstimate(Estimate[TimeProblem]):
    """The estimate for `forward`, whose largest mesh is the `level`.

    Its steps belong to `timeline`. Rough terms may be looked for on `every_step`.
    """

    def __init__(
        self,
        forward: Forward,
        settings: Settings[TimeProblem],
        stage: Stage,
        doubts_quadrature: bool,
        every_step: bool,
        timeline: Timeline,
    ) -> None:
        window = max(forward.windows, key=lambda each: each.level.low.space.dim())
        super().__init__(window.level, settings, stage, doubts_quadrature)
        self.forward, self.values, self.iterations = forward, forward.goals, forward.iterations
        self.linearisation = forward.last_state(window)
        labels = self.problem.goals.labels
        for label, value, gradient in zip(labels, forward.goals, forward.gradients, strict=True):
            check_finite(label, value, gradient.sum())
        # One factorisation serves many steps, so a solve costs no more than a recovery.
        self._recovers = settings.policy.weights == "recover"
        if self._recovers:
            settings.check_recovery(self.level)
        else:
            self._solves["adjoint"] = 1
        steps = forward.steps
        self._lag: np.ndarray = np.zeros(len(labels))
        self._missed: np.ndarray = np.zeros(len(labels))
        #: The times of peaks that may overtake the highest, by part.
        self.rivals: dict[int, float] = {}
        #: Whether the confirmation has found another solution than the one that was weighed.
        self.is_overruled = False
        unseen = timeline.unseen(steps)
        with PETSc.Log.Event("DWRAdjoint"):
            sweep = sweep_backwards(forward, self._recovers, stage, unseen)
            tally = Tally(forward, sweep, doubts_quadrature, every_step)
        self.tally, self.magnitudes = tally, tally.magnitudes
        self.space, self.time = tally.space.sum(axis=0), tally.time.sum(axis=0)
        errors = self.space + self.time + tally.iteration
        self.weights = self._weigh(errors)
        self.consistency = float(np.abs(self.weights) @ np.abs(tally.consistency))
        self._add_remainder(np.zeros(len(labels)))
        scales = self._scales = settings.tolerances.scales(self.values, errors, self.magnitudes)
        matter = (tally.unseen > NEGLIGIBLE * scales / max(len(unseen), 1)).any(axis=1)
        #: The steps that must be cut into these pieces, to see their data.
        self.unseen = {
            step: unseen[step] for step in itertools.compress(steps, matter) if step in unseen
        }
        negligible = max(
            (scales / np.maximum(self.magnitudes, scales)).min(), 10 * forward.tolerance
        )
        stage("looking for instabilities")
        self._timeline = timeline
        self._limit_steps(is_thorough=False)
        #: What the scheme damps away on each step.
        self.losses = relative_losses(forward.squares, negligible)
        if is_overdamped(self.losses):
            self.losses = relative_losses(without_impulses(forward), negligible)

    @PETSc.Log.EventDecorator("DWREnrichedPrimal")
    def improve_weights(self, required: Collection[str] = ()) -> None:
        """Sweep forwards in the enriched spaces. That corrects the goals with no weight at all."""
        if self._tried or not required:
            return
        self._tried.add("adjoint")
        with self._attempting("primal"):
            found, first = confirmation(self.forward, self._stage), self._errors[0]
            self._solves["primal"], remainder = 1, found.goals - self.values - first
            self.tally.missed_in_time += found.lost
            vars(self).pop("step_sizes", None)
            self._missed = found.overtaken + self._beyond(first, remainder, found.jumps)
            self.rivals = found.rivals
            self.is_overruled = (np.abs(remainder) > np.maximum(np.abs(first), self._scales)).any()
            self._limit_steps(is_thorough=True, matters=self.is_overruled)
            self._add_remainder(remainder)

    def _limit_steps(self, is_thorough: bool, matters: bool = False) -> None:
        found = longest_steps(self.forward, self.problem.first_step, is_thorough, matters)
        #: The length up to which each step shows an instability.
        self.longest = self._timeline.limited(self.forward.steps, found)

    def _goals_on(self, finer: LevelProblem[TimeProblem]) -> np.ndarray:
        return goals_on_halves(self.forward, finer, self._stage)

    def _cost(self, growth: int) -> float:
        dofs = growth * sum(each.level.fine.space.dim() for each in self.forward.windows)
        return 2 * len(self.forward.steps) * (dofs + _STEP_SET_UP) / _STEPS_PER_SOLVE

    def _finest_mesh(self) -> AdaptedMesh:
        meshes = [each.level.adapted for each in self.forward.windows]
        return self.forward.windows[0].first.common(*meshes).build() if meshes[1:] else meshes[0]

    def _beyond(self, first: np.ndarray, remainder: np.ndarray, jumps: float) -> np.ndarray:
        """What the confirmation misses, by its `remainder` to the `first` estimate and `jumps`."""
        # The third term of a series that begins with those two.
        third = remainder**2 / (np.maximum(np.abs(first), np.abs(remainder)) + 1e-300)
        if jumps**2 <= TRUSTED_MISS:
            return third
        # The next degree gains little in time. Errors in space and in time add up, unless that
        # comes from a feature which it gains as little on in space.
        is_felt = np.abs(remainder) > NEGLIGIBLE * np.abs(first)
        self._lag = jumps * is_felt
        return np.where(is_felt, 0.0, third + np.abs(self.time))

    def evidence(self) -> Evidence:
        windows, steps, found = self.forward.windows, len(self.forward.stages), super().evidence()
        has_tiny_step = any(step.is_tiny for step in self.forward.steps)
        has_tiny_cell = any(each.are_at_resolution_limit for each in self._indicators)
        return replace(
            found,
            dofs=round(sum(len(w.steps) * w.level.low.space.dim() for w in windows) / steps),
            steps=steps,
            activity=self.activity_in_space + self.step_sizes.sum(),
            iteration=float(found.weights @ np.abs(self.tally.iteration)),
            # Each goal has its own adjoint.
            paper_bars=found.errors + found.missed + self._missed,
            missed=found.missed + self._missed,
            lag=np.maximum(found.lag, self._lag),
            is_blind=found.is_blind or self.hides_dynamics,
            is_at_resolution_limit=has_tiny_step or has_tiny_cell,
        )

    @property
    def hides_dynamics(self) -> bool:
        """Whether the steps damp so much of a wave or of a growth that the indicators are void."""
        is_long = np.diff(self.forward.steps).ravel() > self.longest
        return is_overdamped(self.losses) or bool(is_long.any())

    def samples_of_goals(self, changes: Sequence[Perturbation]) -> Iterator[Counted]:
        units, sweep = (
            np.eye(len(self.values)),
            sweep_backwards(self.forward, self._recovers, self._stage, {}),
        )
        with contextlib.closing(sweep):
            for weighed in sweep if any(map(self._acts_in_steps, changes)) else self.tally.at_start:
                at = weighed.in_space, weighed.gradient, weighed.Z
                for sample in itertools.chain(
                    samples.inside(*at),
                    samples.at_ends(*at, is_first=weighed.index == 0),
                    samples.on_boundary(weighed.in_space, weighed.adjoint_residual),
                ):
                    yield sample, units[weighed.goal]

    @cached_property
    def roughness(self) -> Roughness:
        tally = self.tally
        return Roughness(0.0, tally.rough + tally.missed_in_time.sum(axis=0), tally.of_quadrature)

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

    @property
    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """The errors in space and in time. They share the remainder as their indicators weigh."""
        in_space = self.activity_in_space / (self.activity_in_space + self.step_sizes.sum() or 1)
        return self.space + in_space * self.remainder, self.time + (1 - in_space) * self.remainder

    def _samples_of_sum(self) -> Iterator[Sample]:
        """No more than `directions` needs."""
        for u, z, goal in self.tally.typical:
            recovered = self.level.embedding(u) + self.tally.slabs[0].surplus(u)
            yield Sample(self.level.fine, {"u": recovered, "z": self.weights[goal] * z})

    def _localised(self) -> Indicators:
        """Those of the last mesh, over its window."""
        return self._indicators[-1]

    def _sees_goals(self) -> bool:
        return bool(self.tally.sees_goals.all())

    def _has_solution(self) -> bool:
        return bool(self.tally.has_solution)

    def _acts_in_steps(self, change: Perturbation) -> bool:
        """Whether it changes more than the initial value."""
        held = self.level.fine.forms.slots_in(change.lagrangian)
        shifts = any(change.shift(each.value) for each in self.level.fine.conditions)
        return shifts or "in_step" in held or "factors" in held

    @cached_property
    def _indicators(self) -> list[Indicators]:
        return [slabs.indicators(self.weights, self.tally.space) for slabs in self.tally.slabs]

    def _add_remainder(self, remainder: np.ndarray) -> None:
        """That is what the sweep in the enriched spaces adds to the other parts."""
        self.remainder, within = remainder, self.space + self.time
        parts = {
            "discretisation": within,
            "iteration": self.tally.iteration,
            "remainder": remainder,
        }
        weighted = {name: self.weights @ each for name, each in parts.items()}
        self._record(np.asarray(sum(parts.values())), weighted, space=self.space, time=self.time)
