"""A derivative by a ``Constant`` as the goal of a run of its own.

The error of a derivative is the derivative of the error. So its indicators are the difference of
the goal's at two values of the constant.
"""

from __future__ import annotations

import contextlib
import copy
from dataclasses import replace

import firedrake as fd
import numpy as np

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.solving.options import ROUGH, TIGHT
from firedrake_dwr.algebra.vectors import largest
from firedrake_dwr.control.error_bar import Verdict
from firedrake_dwr.control.policy import Policy
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.marking.planner import Planner
from firedrake_dwr.problems.settings import Settings
from firedrake_dwr.problems.steady.estimate import SteadyEstimate
from firedrake_dwr.problems.steady.sensitivities import slope_at
from firedrake_dwr.problems.steady.sequence import FinishedLevel, SteadyLevels
from firedrake_dwr.symbolic.data import holding
from firedrake_dwr.symbolic.steady import SteadyProblem


class SlopeEstimate(SteadyEstimate):
    def check_on_finer_mesh(self) -> None:
        """A solve there gives the goal, and not its derivative."""

    def differentiate(
        self, m: fd.Constant, unit: np.ndarray, step: float, moved: Indicators
    ) -> None:
        """Become the estimate of the derivative, given the indicators `moved` by that `step`."""
        level, own, rough = self.level, self.indicators, self.roughness
        low, enriched = (
            np.ravel(slope_at(level, pair, m)) @ unit
            for pair in (self.parts.low, self.parts.enriched)
        )
        size, error = step / ROUGH, enriched - low
        self.values, self.magnitudes = np.array([low]), self.magnitudes / size + abs(low)
        self.consistency /= size
        self._steps, self._errors = [], []
        self._record(np.array([error]), {"discretisation": error})
        # No small step shows how an edge moves through the cells that it cuts.
        self.roughness = replace(rough, cells=rough.cells / size, total=rough.total / size)
        vertices = (moved.vertices - own.vertices) / step
        self.indicators = Indicators(level.mesh, error, vertices, 0.0, self.roughness.cells)


class SlopeLevels(SteadyLevels):
    """For the derivative of the `goal` with that index by `m`, in the direction `unit`."""

    estimate_kind = SlopeEstimate

    def __init__(
        self, settings: Settings[SteadyProblem], goal: int, m: fd.Constant, unit: np.ndarray
    ) -> None:
        problem = copy.copy(settings.problem)
        problem.goals = problem.goals.single(goal, "the derivative of ")
        # A difference needs exact solves.
        own = replace(settings, problem=problem, policy=Policy("solve"), exact_goals=[None])
        # This run must not make the goal's own forget which options have failed.
        own = replace(own, solvers=copy.copy(settings.solvers))
        super().__init__(own, Planner())
        self._m, self._unit = m, unit

    def conclude(self, estimate: SteadyEstimate, is_last: bool) -> None:
        """The goal's own run has spoken of data and geometry."""
        self._index += 1

    def _solved(self, cleanup: contextlib.ExitStack, doubts_quadrature: bool) -> SteadyEstimate:
        here, m = super()._solved(cleanup, doubts_quadrature), self._m
        assert isinstance(here, SlopeEstimate)
        step = ROUGH * (largest(m.dat.data_ro, self._comm) or 1)
        with holding(m, [m.dat.data_ro + step * self._unit.reshape(m.dat.data_ro.shape)]):
            level = LevelProblem(self.problem, here.level.adapted, here.level.choices, self._added)
            cleanup.callback(level.solver.release)
            u = level.solver.solve(level.low.constrained(here.low.u))
            there = SteadyEstimate(level, u, self.settings, self._stage, False)
            cleanup.callback(there.release)
            there.recover(TIGHT)
            there.improve_weights()
            moved = there.indicators
        here.differentiate(m, self._unit, step, moved)
        return here

    def _finished(self, estimate: SteadyEstimate, verdict: Verdict) -> FinishedLevel:
        return FinishedLevel(estimate, verdict, [])

    def _expected_error(self, level: LevelProblem) -> float:
        return 0.0
