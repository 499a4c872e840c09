"""Refusals of goals that only a solution can show."""

from __future__ import annotations

import numpy as np

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.vectors import Vector, absolute_sum, dot

# The share of its derivative that quadrature may leave a goal along a null vector.
_NULL_SLACK = 1e-3


def check_finite(label: str, value: float, size: float) -> None:
    if not np.isfinite(value + size):
        raise FloatingPointError(
            f"{label} or its derivative is not finite at the solution (its value is "
            f"{value}). Look for a division by zero, or a root of zero."
        )


def check_determined(label: str, derivative: Vector, level: LevelProblem) -> None:
    # Over a fold, Gauss's theorem fails, and with it this check.
    vectors = [] if level.adapted.geometry.is_folded else level.solver.context.null_vectors
    if any(
        abs(dot(derivative, each, level.comm))
        > _NULL_SLACK * absolute_sum(derivative * each, level.comm)
        for each in vectors
    ):
        raise ValueError(
            f"{label} changes along the null space, so the problem does not determine it. "
            "Subtract a mean or a second value in the goal, or fix the constant with a Real "
            "multiplier."
        )


def check_estimate(total: float) -> None:
    if not np.isfinite(total):
        raise FloatingPointError(
            "The error estimate is not finite. Look for a form or a goal that is undefined "
            "near the solution, such as a root or a logarithm of a value that changes sign."
        )
