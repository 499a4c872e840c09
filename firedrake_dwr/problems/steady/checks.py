"""Refusals of goals that only a solution can show."""

from __future__ import annotations

import numpy as np

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.state import State
from firedrake_dwr.algebra.vectors import absolute_sum, dot

# The share of its derivative that quadrature may leave a goal along a null vector.
_NULL_SLACK = 1e-3


def check_goals(level: LevelProblem, state: State, magnitudes: np.ndarray) -> None:
    comm, labels = level.comm, level.problem.goals.labels
    for label, unit, value, size in zip(
        labels, np.eye(len(labels)), state.values, magnitudes, strict=True
    ):
        if not np.isfinite(value + size):
            raise FloatingPointError(
                f"{label} or its derivative is not finite at the solution (its value is "
                f"{value}). Look for a division by zero, or a root of zero."
            )
        for vector in level.solver.context.null_vectors:
            derivative = state.goal_derivative(unit)
            allowed = _NULL_SLACK * absolute_sum(derivative * vector, comm)
            if abs(dot(derivative, vector, comm)) > allowed:
                raise ValueError(
                    f"{label} changes along the null space, so the problem does not determine "
                    "it. Subtract a mean or a second value in the goal, or fix the constant "
                    "with a Real multiplier."
                )
