"""Polynomials on one step, by their values at its Gauss points: the stages."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre

# Data may jump where two steps meet, so each evaluates it this share of its length inside.
_INSIDE = 1e-11


#: The values of the clock's slots. A jump's "earlier" side has its own time.
Moment: TypeAlias = Mapping[str, float]


class Step(NamedTuple):
    start: float
    end: float

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def is_tiny(self) -> bool:
        """Whether its length has only a few digits left."""
        return self.length < _INSIDE * abs(self.end)

    def time(self, share: float) -> float:
        """The time at that share of the step, but never quite at its ends."""
        margin = max(_INSIDE * self.length, 8 * np.spacing(max(abs(self.start), abs(self.end))))
        return min(max(self.start + share * self.length, self.start + margin), self.end - margin)

    def halves(self) -> tuple[Step, Step]:
        middle = (self.start + self.end) / 2
        return Step(self.start, middle), Step(middle, self.end)


class Rule:
    """The tables of dG(`degree`) on the step from 0 to 1. One `with_ends` has Lobatto's points."""

    def __init__(self, degree: int, with_ends: bool = False) -> None:
        self.degree, self.size = degree, degree + 1
        points, weights = legendre.leggauss(self.size)
        if with_ends:
            highest = legendre.Legendre.basis(degree)
            points = np.array([-1, *highest.deriv().roots().real, 1])
            weights = 2 / (degree * self.size * highest(points) ** 2)
        self.points, self.weights = (points + 1) / 2, weights / 2
        self._coefficients = np.linalg.inv(legendre.legvander(points, degree))
        self.left, self.right = self.at(np.array([0.0, 1.0]))
        #: From the stages to their derivatives.
        self.slopes = 2 * legendre.legval(points, legendre.legder(self._coefficients)).T
        #: What multiplies the mass matrix in a step: ∫ φⱼ′ φᵢ + φⱼ(0) φᵢ(0).
        self.coupling = self.weights[:, None] * self.slopes + np.outer(self.left, self.left)
        #: The zeros of Pᵣ₊₁ − Pᵣ, the last of which is the step's end.
        self.radau_points = (legendre.legroots([0] * degree + [-1, 1]).real + 1) / 2
        #: Where a goal at a single time is read. The last is exactly the end.
        self.readings = np.array([0, *self.radau_points[:-1], 1])
        self.from_radau = np.linalg.inv(self.at(self.radau_points))

    def at(self, points: np.ndarray) -> np.ndarray:
        """The matrix from the stages to the values at these points."""
        return legendre.legvander(2 * points - 1, self.degree) @ self._coefficients

    def response(self, z: np.ndarray | complex) -> np.ndarray:
        """The values at the step's two ends, where u′ + z u = 0 starts from 1."""
        matrices = self.coupling + np.multiply.outer(z, np.diag(self.weights))
        return np.array([self.left, self.right]) @ (np.linalg.inv(matrices) @ self.left).T

    @functools.cached_property
    def points_and_readings(self) -> tuple[np.ndarray, np.ndarray]:
        """Their shares of the step, and the matrix from the stages to the values there."""
        rows = np.vstack([np.eye(self.size), self.at(self.readings)])
        return np.append(self.points, self.readings), rows

    @functools.cached_property
    def raising(self) -> np.ndarray:
        """From these stages to those of the same polynomial in the next degree."""
        return self.at(rule_of(self.degree + 1).points)

    @functools.cached_property
    def lowering(self) -> np.ndarray:
        """The L² projection from the next degree."""
        return self.raising.T * rule_of(self.degree + 1).weights / self.weights[:, None]


rule_of = functools.cache(Rule)
