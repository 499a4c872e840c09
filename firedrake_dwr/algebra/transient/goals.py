"""What one step adds to the parts of the goals, and the derivatives of that."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from firedrake_dwr.algebra.transient.rule import Moment, Step
from firedrake_dwr.algebra.transient.scheme import Scheme, Stages
from firedrake_dwr.algebra.vectors import Vector, dot
from firedrake_dwr.symbolic.transient.goals import Part

#: In place of a stage's index: the end of the last step.
END = -1


class _Slope(NamedTuple):
    """The derivative of a `part` by an `atom` at one `point`."""

    part: int
    point: int
    atom: int
    value: float


class StepGoals:
    """The `values` that the stages `U` add to the `parts`. Only a reaction needs the `residual`."""

    def __init__(
        self,
        parts: list[Part],
        scheme: Scheme,
        step: Step,
        is_last: bool,
        U: Stages,
        residual: Callable[[], Stages],
    ) -> None:
        self._scheme, self._step, self._U = scheme, step, U
        self._lifts, rule = scheme.operators.discretisation.lifts, scheme.rule
        self._rows = np.vstack([np.eye(rule.size), rule.right])
        self._weights = step.length * rule.weights
        self._residual = cache(residual)
        self._derivatives: dict[tuple[int, int], Vector] = {}
        self.values, self._slopes = np.zeros(len(parts)), []
        atom = cache(self._atom)
        for index, part in enumerate(parts):
            for point, weight in self._points(part, is_last):
                atoms = [atom(point, k) for k in part.atoms]
                # The time may be a factor of the goal.
                scheme.operators.discretisation.hold(now=self.moment(point)["now"])
                value, gradient = part.evaluate(atoms)
                self.values[index] += weight * value
                for k, slope in zip(part.atoms, gradient, strict=True):
                    self._slopes.append(_Slope(index, point, k, weight * slope))

    def derivative(self, gradient: np.ndarray) -> Stages:
        """That of Σ `gradient`·`values` by the stages, but for the reactions."""
        result = np.zeros_like(self._U)
        for point, k, factor in self._factors(gradient):
            if k not in self._lifts:
                result += np.outer(factor * self._rows[point], self._atom_derivative(point, k))
        return result

    def lifted(self, gradient: np.ndarray) -> Stages:
        """Its derivative by the residual, through the reactions."""
        result = np.zeros_like(self._U)
        for point, k, factor in self._factors(gradient):
            if k in self._lifts:
                result += np.outer(factor * self._rows[point] / self._weights, self._lifts[k])
        return result

    def factors(self, gradient: np.ndarray, point: int) -> np.ndarray:
        """Its derivatives by the atoms at one point, but for the reactions."""
        result = np.zeros(len(self._scheme.operators.forms.atoms))
        for where, k, factor in self._factors(gradient):
            result[k] += factor * (where == point and k not in self._lifts)
        return result

    def moment(self, point: int) -> Moment:
        at = self._scheme.at(self._step, self._scheme.rule.points[point])
        return {**at, "now": self._step.end} if point == END else at

    def _factors(self, gradient: np.ndarray) -> Iterator[tuple[int, int, float]]:
        for slope in self._slopes:
            if gradient[slope.part]:
                yield slope.point, slope.atom, gradient[slope.part] * slope.value

    def _points(self, part: Part, is_last: bool) -> list[tuple[int, float]]:
        if part.integrand is None:
            return [(END, 1.0)] * is_last
        start, end = part.span(-np.inf, np.inf)
        return list(enumerate(self._weights)) if start <= self._step.time(0.5) <= end else []

    def _atom(self, point: int, k: int) -> float:
        if k in self._lifts:
            # Over its weight, a stage's residual is the force at that time, jump included.
            forces = self._rows[point] / self._weights @ self._residual()
            return dot(forces, self._lifts[k], self._scheme.comm)
        return self._scheme.operators.atom(self.moment(point), k, self._rows[point] @ self._U)

    def _atom_derivative(self, point: int, k: int) -> Vector:
        if (point, k) not in self._derivatives:
            at, u = self.moment(point), self._rows[point] @ self._U
            self._derivatives[point, k] = self._scheme.operators.atom_derivative(at, k, u)
        return self._derivatives[point, k]
