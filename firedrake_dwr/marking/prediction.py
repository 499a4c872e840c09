"""The default marking, which predicts how often each cell must be split.

Halving a cell's diameter n times makes 2ᵈⁿ cells, and divides its indicator η by 2ᵅⁿ, where α is
the order of the goal's error. The error is least for its cost when all new cells have the same
indicator τ, so n = log₂(η / τ) / (α + d). But the cells that stand out are mostly those that
converge slowly, so n is taken for α / 2. One histogram gives the error and size for every τ.
"""

from __future__ import annotations

import math

import firedrake as fd
import numpy as np

from firedrake_dwr.algebra.vectors import Vector, largest, load
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.meshes.adapted import AdaptedMesh, Plan
from firedrake_dwr.symbolic.enrichment import Space

_BINS_PER_OCTAVE = 16
_BINS = 64 * _BINS_PER_OCTAVE
# Indicators of symmetric meshes differ by powers of two, which must not fall on a bin's edge.
_OFFSET = 0.5**0.5

# Larger steps save levels; smaller ones follow the error more closely.
_GROWTH = 4.0
_LAST_STRETCH = 1.4
# High degrees gain fast, and indicators foresee no more than this.
_MOST_GAIN = 8.0
_GROWTH_WITHOUT_AIM = 2.0
# A level that promises less is not worth its solve.
_LEAST_REDUCTION = 0.7
_LEAST_GROWTH = 1.05


class Prediction:
    """Refinements of `adapted` that are best for their size, given the `indicators`.

    `suspects` tells which vertices were peaks on the level before.
    """

    def __init__(
        self, adapted: AdaptedMesh, indicators: Indicators, suspects: Vector | bool, order: int
    ) -> None:
        self._adapted, self._indicators, self._suspects = adapted, indicators, suspects
        self._exponent = order / 2 + adapted.mesh.topological_dimension
        comm, sizes = indicators.comm, np.abs(indicators.cells)
        dimension = adapted.mesh.topological_dimension
        self._usual_growth = max(min(_GROWTH, _MOST_GAIN ** (dimension / order)), 2.0)
        self._peak = largest(sizes, comm)
        self._bins = np.minimum(self._depth(sizes), _BINS - 1).astype(int)
        counts, sums = (
            comm.allreduce(np.bincount(self._bins, weights, _BINS)) for weights in (None, sizes)
        )
        # The halvings of a cell that lies 0, 1, 2, ... bins above the threshold's.
        octaves = (1 + np.arange(_BINS)) / _BINS_PER_OCTAVE
        self._halvings = adapted.step * np.ceil(octaves / (self._exponent * adapted.step))
        # For each threshold: the new cells and the new error, as multiples of the present.
        added = np.convolve(counts, 2 ** (dimension * self._halvings) - 1)[:_BINS]
        removed = np.convolve(sums, 1 - 2 ** (-order * self._halvings))[:_BINS]
        self._growth = 1 + added / counts.sum()
        self._reduction = 1 - removed / sums.sum()

    def plan(self, reduction: float | None, V: Space, max_dofs: int, has_aim: bool) -> Plan | None:
        """The next step towards that `reduction` of the error, or towards `max_dofs` in `V`.

        Without an aim, the run is one of so many levels, and takes modest steps. ``None`` means
        that no step worth taking fits under `max_dofs`.
        """
        threshold = _BINS - 1
        if reduction is not None:
            enough = np.searchsorted(-self._reduction, -min(reduction, _LEAST_REDUCTION))
            threshold = min(int(enough), threshold)
        is_limited = self._growth[threshold] > max_dofs / V.dim()
        growth = min(self._growth[threshold], max_dofs / V.dim())
        if not has_aim:
            growth = min(growth, _GROWTH_WITHOUT_AIM)
        if growth > _LAST_STRETCH * self._usual_growth:
            # Equal steps, as few as will do.
            growth **= 1 / math.ceil(math.log(growth, self._usual_growth))
        step = self._threshold_for(growth)
        # Equal indicators are refined all or none, and none would be no step.
        step += bool(self._growth[step] < growth**0.5)
        plan = self._plan_within(min(threshold, step), V, max_dofs)
        is_futile = is_limited and plan.dofs(V.ufl_element()) < _LEAST_GROWTH * V.dim()
        return None if is_futile else plan

    def _plan_within(self, threshold: int, V: Space, max_dofs: int) -> Plan:
        """The plan for `threshold`, or for the nearest that keeps within `max_dofs`, if any."""
        while True:
            plan = self._plan(threshold)
            dofs = plan.dofs(V.ufl_element())
            if dofs <= max_dofs or threshold == 0:
                return plan
            # Conformity adds cells that the histogram knows nothing of.
            share = 0.97 * (max_dofs - V.dim()) / (dofs - V.dim())
            fewer = self._threshold_for(1 + share * (self._growth[threshold] - 1))
            threshold = min(fewer, threshold - 1)

    def _threshold_for(self, growth: float) -> int:
        return max(int(np.searchsorted(self._growth, growth, side="right")) - 1, 0)

    def _depth(self, sizes: np.ndarray) -> np.ndarray:
        """How many bins each size lies below the largest indicator."""
        with np.errstate(divide="ignore"):
            return _OFFSET - _BINS_PER_OCTAVE * np.log2(sizes / self._peak)

    def _plan(self, threshold: int) -> Plan:
        indicators = self._indicators
        above = threshold - self._bins
        halvings = np.where(above >= 0, self._halvings[np.maximum(above, 0)], 0.0)
        marker = load(fd.Function(indicators.cell_space), halvings)
        graded = load(fd.Function(indicators.vertex_space), self._vertex_halvings(threshold))
        return self._adapted.plan(marker, graded)

    def _vertex_halvings(self, threshold: int) -> np.ndarray:
        """At a crack's tip the error falls only like h, and stays in the cells that touch it."""
        indicators = self._indicators
        shares = np.abs(indicators.vertices) / indicators.valence
        octaves = (threshold - np.floor(self._depth(shares))) / _BINS_PER_OCTAVE
        # A peak may be an accident of cancellation. Then it will be gone on the next level.
        halvings = np.where(
            self._suspects, octaves, np.minimum(octaves, 1 + octaves / self._exponent)
        )
        return np.where(indicators.peaks & (octaves > 0), np.floor(halvings), 0.0)
