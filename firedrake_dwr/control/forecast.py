"""Which cells and steps to halve or to join, and how often.

Halving a diameter n times makes 2ᵈⁿ pieces, and divides their error η by 2ᵅⁿ, where α is the order
of the goal's error. The error is least for its cost c when all new cells and steps have the same
η / c = τ, so n = log₂(η / cτ) / (α + d). But those that stand out are mostly those that converge
slowly, so they are split as for α / 2. A threshold is −log₂ τ, counted in bins.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

# Errors in one bin are treated alike, so round-off does not tell symmetric cells apart.
_BINS_PER_OCTAVE = 16
#: A level's usual growth. Larger steps save levels; smaller ones follow the error more closely.
GROWTH = 4.0
#: A smaller factor is not worth a level of its own, so the last one may be that much longer.
LEAST_GAIN = 1.4
# High degrees gain fast, and indicators foresee no more than this.
_MOST_GAIN = 8.0
#: From this order on, a corner holds most of the error, and a step may aim at that gain twice.
HIGH_ORDER = 6
_FLOAT = np.finfo(float)


class _Groups(NamedTuple):
    """Pieces that every threshold treats alike. A search for one looks at these alone."""

    members: np.ndarray
    bins: np.ndarray
    least: np.ndarray | float
    counts: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True)
class Pieces:
    """The cells of a mesh, or the steps in time. Their halvings are multiples of `step`."""

    order: int
    dimension: int
    step: float
    errors: np.ndarray
    #: What each adds to a level's unknowns.
    costs: np.ndarray | float
    #: The fewest halvings of each. Negative ones join pieces.
    least: np.ndarray | float = 0.0
    #: Sums a number over the ranks.
    total: Callable[[float], float] = float

    def halvings(self, threshold: float) -> np.ndarray:
        return self._halvings(threshold)[self._groups.members]

    def grading(self, threshold: int, shares: np.ndarray, lasts: np.ndarray | bool) -> np.ndarray:
        """The halvings towards peaks, which hold these `shares` of their cells' errors.

        At a crack's tip the error falls only like h, and stays in the cells that touch it.
        """
        octaves = np.maximum(threshold - self._bins_of(shares), 0) / _BINS_PER_OCTAVE
        # A peak may be an accident of cancellation. Then it will be gone on the next level.
        wary = np.minimum(octaves, 1 + octaves / (self.order / 2 + self.dimension))
        return np.floor(np.where(lasts, octaves, wary))

    def growth(self, threshold: float, joins: bool = False) -> float:
        """That of their number. What `joins` save counts only on request."""
        pieces = np.exp2(self.dimension * self._halvings(threshold).clip(-np.inf if joins else 0))
        return self.total(pieces @ self._groups.counts) / self.total(len(self.errors))

    def error(self, threshold: int) -> float:
        return self.total(self._groups.errors @ np.exp2(-self.order * self._halvings(threshold)))

    @property
    def usual_growth(self) -> float:
        gain = _MOST_GAIN if self.order < HIGH_ORDER else _MOST_GAIN**2
        return np.clip(gain ** (self.dimension / self.order), GROWTH**0.5, GROWTH)

    def _halvings(self, threshold: float) -> np.ndarray:
        octaves = (1 + threshold - self._groups.bins) / _BINS_PER_OCTAVE
        wanted = octaves / (np.where(octaves > 0, self.order / 2, self.order) + self.dimension)
        return np.clip(self.step * np.ceil(wanted / self.step), self._groups.least, _FLOAT.nmant)

    @cached_property
    def _groups(self) -> _Groups:
        keys = self._bins_of(self.errors)
        keys = keys + 1j * self.least if np.ndim(self.least) else keys
        distinct = np.unique(keys)
        members = np.searchsorted(distinct, keys)
        least = distinct.imag if np.ndim(self.least) else self.least
        sums = np.bincount(members), np.bincount(members, self.errors)
        return _Groups(members, distinct.real, least, *sums)

    def _bins_of(self, errors: np.ndarray) -> np.ndarray:
        # Symmetric meshes have errors that differ by powers of two, which must not fall on an edge.
        return np.floor(0.5**0.5 - _BINS_PER_OCTAVE * np.log2(errors / self.costs + _FLOAT.tiny))


def first_threshold(holds: Callable[[int], bool]) -> int:
    """The first at which something `holds`, or else one that splits all that has an error."""
    most = (_FLOAT.maxexp - _FLOAT.nmant) * _BINS_PER_OCTAVE
    return bisect_left(range(-most, most), True, key=holds) - most


def thresholds(
    meshes: Sequence[Pieces], steps: Pieces, reduction: float, room: float
) -> tuple[int, int]:
    """The next level's on the way to a `reduction`, and the one that no growth would hold back."""

    def growth(threshold: int) -> float:
        mean = sum(cells.growth(threshold) for cells in meshes) / len(meshes)
        return mean * steps.growth(threshold)

    def reaching(share: float) -> int:
        parts = [*meshes, steps]
        target = share * sum(part.total(part.errors.sum()) for part in parts)
        return first_threshold(lambda each: sum(part.error(each) for part in parts) <= target)

    final = furthest = reaching(reduction)
    usual = meshes[0].usual_growth
    if steps.errors.any():
        # An error is carried from step to step, so its place is less certain than in one solve.
        usual, furthest = usual * steps.usual_growth, reaching(max(reduction, 1 / _MOST_GAIN))
    if (wanted := min(growth(final), room)) > LEAST_GAIN * usual:
        # Equal steps, as few as will do.
        wanted **= 1 / math.ceil(math.log(wanted, usual))
    threshold = first_threshold(lambda each: growth(each + 1) > wanted)
    # Equal indicators are refined all or none, and none would be no step.
    return min(furthest, threshold + int(growth(threshold) < wanted**0.5)), furthest
