"""Goals in time: functions of values at the end, and of integrals in time."""

from __future__ import annotations

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr.symbolic.goals import Goal, GoalList, Goals, GoalSet, Integrated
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
        integrand = Goal(goal)
        if any(isinstance(atom, Integrated) for atom in GoalSet(integrand).atoms):
            raise ValueError("TimeIntegral cannot hold another TimeIntegral. Integrate once.")
        limits = [
            None if value is None else followed_time(value, f"TimeIntegral's {name}")
            for name, value in (("start", start), ("end", end))
        ]
        self._tree = Integrated(goal=integrand, start=limits[0], end=limits[1])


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
    """An integral in time, or else a value at the end. It takes the `atoms` with these indices."""

    atoms: list[int]
    integrand: GoalSet | None = None
    start: Expr | float | None = None
    end: Expr | float | None = None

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

    Where the user's `t` is a factor, it is `now` under an integral and `end` outside.
    """

    def __init__(self, goal: Goals, t: Expr, now: fd.Constant, end: fd.Constant) -> None:
        outer = self._outer = GoalSet(goal).with_constant(t, end)
        integrands = {
            atom: GoalSet(atom.goal).with_constant(t, now)
            for atom in outer.atoms
            if isinstance(atom, Integrated)
        }
        held = {a: integrands[a].atoms if a in integrands else [a] for a in outer.atoms}
        atoms_of = [[each for a in atoms for each in held[a]] for atoms in outer.atoms_of]
        super().__init__(outer.names, outer.labels, atoms_of, outer.constants)
        self.is_affine = all(each.is_affine for each in (outer, *integrands.values()))
        self.parts = [
            Part(indices, integrands[atom], atom.start, atom.end)
            if isinstance(atom, Integrated)
            else Part(indices)
            for atom in outer.atoms
            for indices in [[self.atoms.index(each) for each in held[atom]]]
        ]

    def of_parts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each goal's value, and its derivatives by the parts."""
        return self._outer.evaluate(values)

    def limits(self, start: float, end: float, slack: float) -> list[float]:
        """The integrals' own limits, which must lie in this span to within `slack`."""
        found = []
        for part in self.parts:
            first, last = part.span(start, end)
            if not start - slack <= first < last - slack <= end:
                raise ValueError(
                    f"A TimeIntegral runs from {first:g} to {last:g}, but must run forwards, "
                    f"within the span from t = {start:g} to end = {end:g}. Change its start or end."
                )
            found += [first, last]
        return found
