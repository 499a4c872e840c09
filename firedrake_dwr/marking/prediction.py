"""The default marking, which predicts how often each cell must be split."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from firedrake_dwr.algebra.vectors import Vector, largest, load
from firedrake_dwr.control.steps import BINS, BINS_PER_OCTAVE, HIGH_ORDER, Aim, Forecast
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.meshes.adapted import AdaptedMesh, Plan
from firedrake_dwr.symbolic.enrichment import Space

# Indicators of symmetric meshes differ by powers of two, which must not fall on a bin's edge.
_OFFSET = 0.5**0.5
# A last level under max_dofs must grow by this much. It aims at that share of the room.
_LEAST_GROWTH, _FILL = 1.05, 0.97


class Prediction:
    """Refinements of `adapted` that are best for their size, given the `indicators`.

    `suspects` tells which vertices were peaks on the level before.
    """

    def __init__(
        self, adapted: AdaptedMesh, indicators: Indicators, suspects: Vector | bool, order: int
    ) -> None:
        self._adapted, self._indicators, self._suspects = adapted, indicators, suspects
        comm, sizes = indicators.comm, np.abs(indicators.cells)
        self._peaks = indicators.peaks(order)
        if order >= HIGH_ORDER:
            # A corner's vertex and its neighbours have opposite signs, and cancel in the cell.
            spread = indicators.incidence(np.abs(indicators.vertices) / indicators.valence)
            sizes = np.maximum(sizes, spread)
        self._peak = largest(sizes, comm)
        self._bins = np.minimum(self._depth(sizes), BINS - 1).astype(int)
        counts, sums = (comm.allreduce(np.bincount(self._bins, w, BINS)) for w in (None, sizes))
        dimension = adapted.mesh.topological_dimension
        self._forecast = Forecast(counts, sums, order, dimension, adapted.step)

    def plan(self, aim: Aim, V: Space) -> Plan | None:
        """The next step towards `aim` in `V`, unless none worth taking fits its limit."""
        forecast, dofs = self._forecast, V.dim()
        threshold = forecast.next_threshold(aim, dofs)
        while True:
            plan = self._plan(threshold)
            if (planned := plan.dofs(V.ufl_element())) <= aim.max_dofs or threshold == 0:
                break
            # Conformity adds cells that the histogram knows nothing of.
            share = _FILL * (aim.max_dofs - dofs) / (planned - dofs)
            fewer = forecast.threshold_within(1 + share * (forecast.growth[threshold] - 1))
            threshold = min(fewer, threshold - 1)
        needed = forecast.growth[forecast.threshold_to_reach(aim.reduction)] * dofs
        return None if needed > aim.max_dofs and planned < _LEAST_GROWTH * dofs else plan

    def _depth(self, sizes: np.ndarray) -> np.ndarray:
        """How many bins each size lies below the largest indicator."""
        with np.errstate(divide="ignore"):
            return _OFFSET - BINS_PER_OCTAVE * np.log2(sizes / self._peak)

    def _plan(self, threshold: int) -> Plan:
        indicators = self._indicators
        above = threshold - self._bins
        halvings = np.where(above >= 0, self._forecast.halvings[np.maximum(above, 0)], 0.0)
        marker = load(fd.Function(indicators.cell_space), halvings)
        graded = load(fd.Function(indicators.vertex_space), self._vertex_halvings(threshold))
        return self._adapted.plan(marker, graded)

    def _vertex_halvings(self, threshold: int) -> np.ndarray:
        """At a crack's tip the error falls only like h, and stays in the cells that touch it."""
        indicators = self._indicators
        shares = np.abs(indicators.vertices) / indicators.valence
        octaves = (threshold - np.floor(self._depth(shares))) / BINS_PER_OCTAVE
        # A peak may be an accident of cancellation. Then it will be gone on the next level.
        halvings = np.where(
            self._suspects, octaves, np.minimum(octaves, 1 + octaves / self._forecast.exponent)
        )
        return np.where(self._peaks & (octaves > 0), np.floor(halvings), 0.0)
