"""What both spaces miss alike: jumps inside cells, and data too rough for their quadrature."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.vectors import Vector, absolute_sum, norm
from firedrake_dwr.errors.cuts import Cuts
from firedrake_dwr.errors.samples import Sample
from firedrake_dwr.symbolic.rough_terms import Switch
from firedrake_dwr.symbolic.terms import Terms

# At a pole like s^(−1/2), twice the points remove only half of a rule's error.
_POLE_FACTOR = 2.0


@dataclass(frozen=True)
class Roughness:
    """Sizes of errors that the estimate does not hold: in each cell, and all told."""

    cells: Vector | float = 0.0
    total: np.ndarray | float = 0.0
    #: The share of the total that a finer rule has shown.
    of_quadrature: np.ndarray | float = 0.0

    def __add__(self, other: Roughness) -> Roughness:
        shown = self.of_quadrature + other.of_quadrature
        return Roughness(self.cells + other.cells, self.total + other.total, shown)

    def per_goal(self, weights: np.ndarray) -> Roughness:
        """That of a weighted sum may belong to any one of its goals."""
        return Roughness(self.cells, self.total / weights, self.of_quadrature / weights)


@PETSc.Log.EventDecorator("DWRRoughness")
def roughness(samples: Iterable[Sample], doubts_quadrature: bool, is_sum: bool) -> Roughness:
    """What the enriched `samples` miss, of one goal or of a sum of several."""
    found = Roughness()
    for sample in samples:
        measure, terms = _Measure(sample, is_sum), sample.on.forms.rough_terms
        if doubts_quadrature and terms.finer_less_usual:
            errors = np.nan_to_num(sample.of(terms.finer_less_usual), posinf=0, neginf=0)
            shown = measure.unsigned(_POLE_FACTOR * errors)
            found += replace(shown, of_quadrature=shown.total)
        found = sum(map(measure.jump, terms.switches), found)
    return found


class _Measure:
    def __init__(self, sample: Sample, is_sum: bool) -> None:
        self._sample, self._is_sum, self._comm = sample, is_sum, sample.on.comm

    def unsigned(self, errors: Vector) -> Roughness:
        return Roughness(np.abs(errors), absolute_sum(errors, self._comm))

    def jump(self, switch: Switch) -> Roughness:
        """What it misses in the cells and facets that a comparison cuts."""
        fine, result = self._sample.on, Roughness()
        fine.hold(**self._sample.values)
        cuts = Cuts(fine.rewrite(switch.level_set), fine.mesh)
        if not self._comm.allreduce(int(cuts.are_cut.sum())):
            return result
        if switch.sources:
            result += self._of_sources(cuts, *self._sides(switch, switch.sources))
        if switch.stiffness:
            result += self._of_stiffness(cuts, *self._sides(switch, switch.stiffness))
        for is_exterior, terms in switch.facets.items():
            smaller = cuts.on_facets(is_exterior)
            if self._comm.allreduce(np.count_nonzero(smaller)):
                _, true, false = self._sides(switch, terms)
                # A rule misjudges a side by at most twice its share, and by half of the facet.
                result += self.unsigned(np.minimum(2 * smaller, 0.5) * (true - false))
        return result

    def _sides(self, switch: Switch, terms: Terms) -> tuple[Vector, Vector, Vector]:
        """The cells' integrals as they are, and were the comparison true or false throughout."""
        found = []
        for side in (0, 1, -1):
            switch.side.assign(side)
            found.append(self._sample.of(terms))
        # A branch may be undefined beyond its own side.
        seen, true, false = (np.where(np.isfinite(each), each, found[0]) for each in found)
        return seen, true, false

    def _of_sources(self, cuts: Cuts, seen: Vector, true: Vector, false: Vector) -> Roughness:
        """Only quadrature is at fault, by θ L(true) + (1 − θ) L(false) − L, of either sign."""
        errors = cuts.are_cut * (cuts.shares * true + (1 - cuts.shares) * false - seen)
        jumps = cuts.are_cut * np.abs(true - false)
        # The errors of several goals could cancel in their sum.
        if self._is_sum:
            return self.unsigned(np.where(cuts.are_hidden, jumps / 2, errors))
        known, hidden = errors * ~cuts.are_hidden, jumps * cuts.are_hidden / 2
        # The norm guards against a sum that is small by luck.
        total = abs(self._comm.allreduce(known.sum())) + norm(known, self._comm)
        return Roughness(np.abs(known) + hidden, total + absolute_sum(hidden, self._comm))

    def _of_stiffness(self, cuts: Cuts, seen: Vector, true: Vector, false: Vector) -> Roughness:
        """The solution has a kink, which no polynomial follows.

        Along the interface the two materials conduct in parallel, and across it in series. Both
        are linearised, so they overshoot at a high contrast. But a cell cannot matter more than
        if it were filled with either material, which its uncut neighbours on both sides show.
        """
        theta, volumes = cuts.shares, self._sample.of(self._sample.on.forms.rough_terms.volumes)
        parallel = theta * true + (1 - theta) * false - seen
        with np.errstate(divide="ignore", invalid="ignore"):
            series = seen * (theta * seen / true + (1 - theta) * seen / false - 1)
        errors = np.fmax(np.abs(parallel), np.abs(series))
        is_side = np.column_stack([theta == 0, theta == 1])
        nearby = cuts.largest_nearby(np.column_stack([np.abs(seen) / volumes, is_side]))
        filled = volumes * nearby[:, 0]
        is_bounded = nearby[:, 1:].all(axis=1) | ~np.isfinite(errors)
        return self.unsigned(
            cuts.are_cut * np.where(is_bounded, np.minimum(errors, filled), errors)
        )
