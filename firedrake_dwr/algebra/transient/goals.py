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


class _Slope(NamedTuple):
    """The derivative of a `part` by an `atom` at one `point`."""

    part: int
    point: int
    atom: int
    value: float


class StepGoals:
    """The `values` that the stages `U` add to the `parts`. Only a reaction needs the `residual`.

    Its points are the stages, and then the rule's `readings`. A maximum whose peaks are not known
    yet adds nothing, and has its values at those in `curves`.
    """

    def __init__(
        self,
        parts: list[Part],
        scheme: Scheme,
        step: Step,
        U: Stages,
        residual: Callable[[], Stages],
    ) -> None:
        self._scheme, self._step, self._U = scheme, step, U
        self._lifts, rule = scheme.operators.discretisation.lifts, scheme.rule
        self._shares, self._rows = rule.points_and_readings
        self.readings = range(rule.size, len(self._shares))
        self._weights = step.length * rule.weights
        self._residual, self._atom = cache(residual), cache(self._new_atom)
        self._derivatives: dict[tuple[int, int], Vector] = {}
        self.values, self._slopes = np.zeros(len(parts)), []
        self.curves: dict[int, list[float]] = {}
        for index, part in enumerate(parts):
            if part.kind == "maximum" and not part.peaks and part.holds(step.time(0.5)):
                self.curves[index] = [self._evaluate(part, point)[0] for point in self.readings]
            for point, weight in self._points(part):
                value, gradient = self._evaluate(part, point)
                self.values[index] += weight * value
                for k, slope in zip(part.atoms, gradient, strict=True):
                    self._slopes.append(_Slope(index, point, k, weight * slope))
        # Its cache holds this object, which would then wait for the collector.
        del self._atom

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
        at = self._scheme.at(self._step, self._shares[point])
        return {**at, "now": self._step.end} if point == self.readings[-1] else at

    def state(self, point: int) -> Vector:
        return self._rows[point] @ self._U

    def _factors(self, gradient: np.ndarray) -> Iterator[tuple[int, int, float]]:
        for slope in self._slopes:
            if gradient[slope.part]:
                yield slope.point, slope.atom, gradient[slope.part] * slope.value

    def _points(self, part: Part) -> list[tuple[int, float]]:
        step = self._step
        if part.kind == "integral":
            return list(enumerate(self._weights)) if part.holds(step.time(0.5)) else []
        if part.kind == "value":
            return [(self.readings[-1], 1.0)] * bool(step.end == part.end)
        if part.kind == "first value":
            return [(self.readings[0], 1.0)] * bool(step.start == part.end)
        weights = sum(peak.weights(step, self._scheme.rule) for peak in part.peaks)
        return [(self.readings[i], np.take(weights, i)) for i in np.flatnonzero(weights)]

    def _evaluate(self, part: Part, point: int) -> tuple[float, np.ndarray]:
        atoms = [self._atom(point, k) for k in part.atoms]
        # The time may be a factor of the goal.
        self._scheme.operators.discretisation.hold(now=self.moment(point)["now"])
        return part.evaluate(atoms)

    def _new_atom(self, point: int, k: int) -> float:
        if k in self._lifts:
            # Over its weight, a stage's residual is the force at that time, jump included.
            forces = self._rows[point] / self._weights @ self._residual()
            return dot(forces, self._lifts[k], self._scheme.comm)
        return self._scheme.operators.atom(self.moment(point), k, self.state(point))

    def _atom_derivative(self, point: int, k: int) -> Vector:
        if (point, k) not in self._derivatives:
            at, u = self.moment(point), self.state(point)
            self._derivatives[point, k] = self._scheme.operators.atom_derivative(at, k, u)
        return self._derivatives[point, k]
