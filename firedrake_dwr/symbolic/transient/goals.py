"""Goals in time: functions of values at single times, of integrals in time, and of maxima."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr.symbolic.goals import Goal, GoalList, Goals, GoalSet, InTime
from firedrake_dwr.symbolic.terms import Expr


class TimeIntegral(Goal):
    """The integral in time of a goal, for `AdaptiveTimeSolver`.

    Parameters
    ----------
    goal
        A 0-form, a `PointValue`, a `Reaction` or a `Goal`. It may hold ``t``.
    start, end
        The integral's limits; by default those of the whole run. No step crosses them.
    """

    def __init__(
        self, goal: ufl.Form | Goal, start: float | None = None, end: float | None = None
    ) -> None:
        self._tree = _in_time("integral", "TimeIntegral", goal, start, end)


class At(Goal):
    """The value of a goal at one time, for `AdaptiveTimeSolver`.

    Parameters
    ----------
    goal
        A 0-form, a `PointValue`, a `Reaction` or a `Goal`. It may hold ``t``.
    time
        Any time of the run. A step ends there.
    """

    def __init__(self, goal: ufl.Form | Goal, time: float) -> None:
        followed_time(time, "At's time")
        self._tree = _in_time("value", "At", goal, time, time)


class TimeMaximum(Goal):
    """The largest value that a goal takes in time, for `AdaptiveTimeSolver`.

    The solver's ``location`` says when. The least value is ``-TimeMaximum(-goal)``.

    Parameters
    ----------
    goal
        A 0-form, a `PointValue`, a `Reaction` or a `Goal`. It may hold ``t``.
    start, end
        The span to search; by default the whole run.
    """

    def __init__(
        self, goal: ufl.Form | Goal, start: float | None = None, end: float | None = None
    ) -> None:
        self._tree = _in_time("maximum", "TimeMaximum", goal, start, end)


def _in_time(kind: Any, name: str, goal: ufl.Form | Goal, start: object, end: object) -> InTime:
    inner = Goal(goal)
    if any(isinstance(atom, InTime) for atom in GoalSet(inner).atoms):
        raise ValueError(
            f"{name} cannot hold a TimeIntegral, an At or a TimeMaximum. Give it a steady goal, "
            "and combine the results by arithmetic."
        )
    first, last = (
        None if value is None else followed_time(value, f"{name}'s {which}")
        for which, value in (("start", start), ("end", end))
    )
    return InTime(kind=kind, goal=inner, start=first, end=last)


def as_time(value: object, name: str) -> float:
    """A number, or the value of a scalar ``Constant`` or of an expression in such."""
    try:
        if isinstance(value, str | bool):
            raise TypeError
        time = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, AttributeError, NotImplementedError):
        raise TypeError(f"{name} must be a number, not {value!r}.") from None
    if not math.isfinite(time):
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return time


def followed_time(value: object, name: str) -> Expr | float:
    """A number, unless it is an expression, whose ``Constant``s may yet change."""
    time = as_time(value, name)
    return value if isinstance(value, Expr) else time


@dataclass(frozen=True)
class Part:
    """A value, an integral or a maximum, of the `atoms` with these indices."""

    atoms: list[int]
    kind: str = "value"
    integrand: GoalSet | None = None
    start: Expr | float | None = None
    end: Expr | float | None = None
    #: Where a maximum is read, once that is known.
    peaks: tuple = ()

    def holds(self, time: float) -> bool:
        start, end = self.span(-np.inf, np.inf)
        return start <= time <= end

    def span(self, start: float, end: float) -> tuple[float, float]:
        """Its present limits, where these are the run's."""
        return float(start if self.start is None else self.start), float(
            end if self.end is None else self.end
        )

    def evaluate(self, atom_values: list[float]) -> tuple[float, np.ndarray]:
        """Its value at one time, and the derivatives of that by its atoms."""
        if self.integrand is None:
            return atom_values[0], np.ones(1)
        values, gradients = self.integrand.evaluate(np.array(atom_values))
        return values[0], gradients[0]


class TimeGoals(GoalList):
    """The user's goals as functions of `parts`, each a function of the `atoms` of one time.

    Where the user's `t` is a factor, it is `now` inside a part and `end` outside.
    """

    def __init__(self, goal: Goals, t: Expr, now: fd.Constant, end: fd.Constant) -> None:
        outer = self._outer = GoalSet(goal).with_constant(t, end)
        integrands = {
            atom: GoalSet(atom.goal).with_constant(t, now)
            for atom in outer.atoms
            if isinstance(atom, InTime)
        }
        held = {a: integrands[a].atoms if a in integrands else [a] for a in outer.atoms}
        atoms_of = [[each for a in atoms for each in held[a]] for atoms in outer.atoms_of]
        sets = outer, *integrands.values()
        constants = [c for each in sets for c in each.constants if c is not t]
        super().__init__(outer.names, outer.labels, atoms_of, constants)
        has_maximum = any(atom.kind == "maximum" for atom in integrands)
        self.is_affine = all(each.is_affine for each in sets) and not has_maximum
        self.times = [time for atom in integrands for time in (atom.start, atom.end)]
        self.parts = [
            Part(indices, atom.kind, integrands[atom], atom.start, atom.end)
            if isinstance(atom, InTime)
            else Part(indices)
            for atom in outer.atoms
            for indices in [[self.atoms.index(each) for each in held[atom]]]
        ]

    def of_parts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each goal's value, and its derivatives by the parts."""
        return self._outer.evaluate(values)

    def maxima_in(self, goal: Goal | str | None) -> list[int]:
        """The parts that are a `TimeMaximum` in a `goal`, in the one of that name, or in any."""
        return [i for i in self._outer.atoms_in(goal) if self.parts[i].kind == "maximum"]

    def limits(self, start: float, end: float, slack: float) -> list[float]:
        """The parts' own times, which must lie in this span to within `slack`."""
        found = []
        for part in self.parts:
            first, last = part.span(start, end)
            is_inside = start - slack <= min(first, last) and max(first, last) <= end + slack
            span = f"within the span from t = {start:g} to end = {end:g}"
            if part.kind == "value" and not is_inside:
                raise ValueError(f"An At has the time {last:g}, but that must lie {span}.")
            if part.kind != "value" and not (is_inside and first < last - slack):
                name = "TimeIntegral" if part.kind == "integral" else "TimeMaximum"
                raise ValueError(
                    f"A {name} runs from {first:g} to {last:g}, but must run forwards, {span}. "
                    "Change its start or end."
                )
            found += [first, last]
        return found
