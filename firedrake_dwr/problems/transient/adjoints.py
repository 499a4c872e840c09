"""One goal's adjoint in one scheme, step by step from the end."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from firedrake_dwr.algebra.solving.steps import StepSolver
from firedrake_dwr.algebra.transient.goals import StepGoals
from firedrake_dwr.algebra.transient.rule import Step
from firedrake_dwr.algebra.transient.scheme import Scheme, Stages, Start
from firedrake_dwr.algebra.vectors import Vector, dot
from firedrake_dwr.problems.transient.windows import Kind, Window
from firedrake_dwr.symbolic.transient.goals import Part


@dataclass
class Point:
    """One step of a `scheme` at the stages `U`, for the goals' `parts`."""

    scheme: Scheme
    step: Step
    U: Stages
    start: Start
    parts: list[Part]

    @cached_property
    def residual(self) -> Stages:
        return self.scheme.residual(self.step, self.U, self.start)

    @cached_property
    def goals(self) -> StepGoals:
        # A reference to this point would be a cycle, which keeps every step in memory.
        residual = partial(self.scheme.residual, self.step, self.U, self.start)
        return StepGoals(self.parts, self.scheme, self.step, self.U, residual)

    def lagrangian(self, gradient: np.ndarray, Z: Stages) -> float:
        tested = self.scheme.free * (Z + self.goals.lifted(gradient))
        weighted = dot(tested.ravel(), self.residual.ravel(), self.scheme.comm)
        return gradient @ self.goals.values - weighted


class Adjoint:
    """That of the goal with this `gradient` by its parts, in the scheme of that `kind`.

    It includes the reactions' test functions with a minus, and so is smooth.
    """

    def __init__(self, gradient: np.ndarray, kind: Kind) -> None:
        self._gradient, self._kind = gradient, kind
        # What the later step adds to this one's load, and where that step's adjoint began.
        self._passed: Vector | float = 0.0
        self._guess: Vector | float = 0.0

    def load(self, point: Point) -> Stages:
        """The goal's derivative by the stages, through later steps too."""
        passed = self._passed + point.scheme.operators.zeros
        return point.goals.derivative(self._gradient) + np.outer(point.scheme.rule.right, passed)

    def solve(self, solver: StepSolver, point: Point, load: Stages) -> Stages:
        scheme, lifted = point.scheme, point.goals.lifted(self._gradient)
        guess = scheme.free * self._guess - (1 - scheme.free) * lifted
        Z = solver.solve_adjoint(point.step, point.U, point.start.value, load, guess)
        if not scheme.operators.forms.is_autonomous:
            self._guess = scheme.rule.left @ Z
        return Z

    def pass_back(self, window: Window, point: Point, Z: Stages, before: Vector | None) -> None:
        """Go on to the step that ended with the value `before`, which may be in another window."""
        if before is None:
            return
        if point.step != window.steps[0]:
            self._passed = point.scheme.passed_back(point.step, point.U, before, Z)
        else:
            self._passed = window.passed_back(self._kind, before, point.scheme.rule.left @ Z)
            self._guess = 0.0
