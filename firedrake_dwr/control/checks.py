"""Checks of keywords that are numbers or flags."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, TypeAlias

#: One number for all goals, or one for each by name.
PerGoal: TypeAlias = float | Mapping[Any, float] | None
#: Options for PETSc, or for the form compiler.
Parameters: TypeAlias = Mapping[str, Any]


def number(value: object, name: str, allowed: str) -> float:
    """`value` as a float, or a ``TypeError`` that says what is `allowed`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be {allowed}, not {value!r}.")
    return float(value)


def count(value: object, name: str) -> int:
    """A positive whole number, or 0 for ``None``."""
    if value is None:
        return 0
    allowed = "a positive whole number"
    size = number(value, name, allowed)
    if size < 1 or not (isinstance(value, Integral) or size.is_integer()):
        raise ValueError(f"{name} must be {allowed}, not {value!r}.")
    return int(size)


def flag(value: object, name: str) -> bool:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def for_each_goal(
    given: PerGoal, name: str, goals: tuple[str | int, ...], positive: bool
) -> list[float | None]:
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
