"""What the user asked of each goal."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

DEFAULT_RELATIVE_TOLERANCE = 1e-3
# A goal counts as zero once it is this small beside its terms, and below its own error bar.
_ZERO = 1e-4


def number(value: Any, name: str, allowed: str) -> float:
    """`value` as a float, or a ``TypeError`` that says what is `allowed`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be {allowed}, not {value!r}.")
    return float(value)


def for_each_goal(given: Any, name: str, goals: tuple[str, ...], positive: bool) -> list[Any]:
    """One number or ``None`` for each goal, from a number or from a dictionary."""
    if not isinstance(given, Mapping):
        entries = [(name, given)] * max(len(goals), 1)
    elif not goals:
        raise TypeError(f"{name} is a dictionary, but there is one goal. Give a number.")
    elif unknown := [key for key in given if key not in goals]:
        raise ValueError(f"{name} has the keys {unknown}, but the goals are {list(goals)}.")
    else:
        entries = [(f"{name}[{goal!r}]", given.get(goal)) for goal in goals]
    allowed = "a positive, finite number" if positive else "a finite number"
    for label, value in entries:
        if value is None:
            continue
        if not math.isfinite(number(value, label, allowed)) or (positive and value <= 0):
            raise ValueError(f"{label} must be {allowed}, not {value!r}.")
    return [None if value is None else float(value) for _, value in entries]


class Tolerances:
    """Each goal's absolute and relative tolerance; meeting either is enough."""

    def __init__(self, absolute: Any, relative: Any, goals: tuple[str, ...], limited: bool) -> None:
        if absolute is None and relative is None and not limited:
            relative = DEFAULT_RELATIVE_TOLERANCE
        self.are_given = absolute is not None or relative is not None
        self._absolute, self._relative = (
            np.array([value or 0.0 for value in for_each_goal(given, name, goals, positive=True)])
            for name, given in (("tolerance", absolute), ("relative_tolerance", relative))
        )
        unset = (self._absolute == 0) & (self._relative == 0)
        if self.are_given and unset.any():
            raise ValueError(
                f"The goals {np.array(goals)[unset].tolist()} have no tolerance. Give each goal an "
                "entry in tolerance or in relative_tolerance."
            )
        # In a run to a limit, several goals count by their relative errors.
        self._relative[unset] = DEFAULT_RELATIVE_TOLERANCE

    def at(self, values: np.ndarray, are_zero: Any = False, magnitudes: Any = 0) -> np.ndarray:
        """The absolute tolerances for goals of these `values`."""
        # No error is small beside zero, so a goal that seems zero is measured by its terms.
        floor = _ZERO * np.minimum(self._relative / DEFAULT_RELATIVE_TOLERANCE, 1) * magnitudes
        relative = np.maximum(self._relative * np.abs(values), floor * are_zero)
        return np.maximum(self._absolute, relative)

    def scales(self, values: np.ndarray, errors: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
        """Positive numbers to measure the goals' estimated `errors` in."""
        noise = 1e-12 * magnitudes
        corrected = values + errors
        tolerances = self.at(corrected, np.abs(corrected) <= np.abs(errors) + noise, magnitudes)
        return np.where(tolerances > 0, np.maximum(tolerances, noise), 1.0)
