"""Recovery by fitting a polynomial of the enriched degree on each patch."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from firedrake_dwr._backend import native
from firedrake_dwr.meshes.common.cells import cell_nodes
from firedrake_dwr.meshes.common.exchange import anywhere
from firedrake_dwr.symbolic.enrichment import Space
from firedrake_dwr.weights.recovery.elements import complete_degree, recoverable_part
from firedrake_dwr.weights.recovery.fit_kernels import SINGULAR, WELL_POSED, fit_tables
from firedrake_dwr.weights.recovery.materials import Materials
from firedrake_dwr.weights.recovery.patches import Patches


class _Ring(NamedTuple):
    """One round of widening: the cells that take part, the patches, and the gains before it."""

    cells: np.ndarray
    patches: np.ndarray
    gain: np.ndarray


class PatchFit:
    """The least-squares fits from one component of `V` to one of `V2`. See ``fit.c``."""

    def __init__(self, V: Space, V2: Space, materials: Materials) -> None:
        part, enriched = (recoverable_part(space.ufl_element()) for space in (V, V2))
        assert part and enriched
        self._nodes = _indices(V, part.columns)
        #: Each owned cell's nodes that get a surplus.
        self.enriched_nodes = _indices(V2, enriched.columns)
        self._mesh, moved = V.mesh(), V2.mesh()
        self._coordinates, self._moved = (
            (_indices(x.function_space()), x.dat.data_ro_with_halos)
            for x in (self._mesh.coordinates, moved.coordinates)
        )
        header, self._size = fit_tables(
            part.element,
            enriched.element,
            self._mesh.ufl_coordinate_element(),
            None if moved is self._mesh else moved.ufl_coordinate_element(),
        )
        self._call = native.load("weights/recovery/fit.c", V.comm, header)

        # A ring of cells adds about `complete_degree` nodes to a line. A corner needs spare rings.
        degree = np.max(enriched.element.degree())
        most_rings = math.ceil(degree / max(complete_degree(part.element), 1)) + 1
        self._factorise(materials.patches, most_rings)
        if materials.has_jumps:
            # A coefficient that differs in every cell would leave nothing to recover from.
            thin = (self._gain >= SINGULAR)[self._patches.corners].all(axis=1)
            if anywhere(thin, V.comm):
                self._factorise(materials.merged(thin), most_rings)

    def sum_surplus(self, values: np.ndarray, total: np.ndarray) -> None:
        """Add each owned cell's surplus of a scalar function to `total`."""
        values = np.ascontiguousarray(values)
        moments = self._summed("add_moments", (self._size,), self._frames, self._nodes, values)
        for ring in self._rings:
            self._widen(moments, ring)
        fits = np.einsum("pab,pb->pa", self._inverse, moments)
        arguments = self.enriched_nodes, self._frames, self._gain, fits, *self._moved
        self._call("add_surplus", *self._cells(), total, *arguments)

    def _factorise(self, patches: Patches, most_rings: int) -> None:
        """Invert the normal equations, widening the patches where they are ill posed."""
        self._patches = patches
        spread = self._summed("add_spread", (self._mesh.geometric_dimension + 1,) * 2)
        self._frames = patches.frames(spread)
        gram = self._summed("add_gram", (self._size, self._size), self._frames)
        self._inverse, self._gain = np.zeros(gram.shape), np.full(len(gram), SINGULAR)
        self._rings: list[_Ring] = []
        while True:
            is_last = len(self._rings) == most_rings
            self._call("invert", len(gram), self._inverse, self._gain, gram, is_last)
            if is_last or (ring := self._next_ring()) is None:
                break
            self._rings.append(ring)
            self._widen(gram, ring)

    def _next_ring(self) -> _Ring | None:
        """Choose the patches to widen, if any.

        An ill-posed patch among well-posed ones is skipped instead. Bisection makes half of
        all patches so.
        """
        patches, corners = self._patches, self._patches.corners
        is_ill_posed = self._gain > WELL_POSED
        has_company = np.zeros(patches.count)
        has_company[corners[_count_per_cell(is_ill_posed, corners) > 1]] = 1
        is_widened = is_ill_posed & (patches.summed(has_company) > 0)
        self._gain[is_ill_posed & ~is_widened] *= -1
        if not anywhere(is_widened, self._mesh.comm):
            return None
        cells = np.flatnonzero(_count_per_cell(is_widened, corners))
        return _Ring(cells, np.flatnonzero(is_widened), self._gain.copy())

    def _widen(self, sums: np.ndarray, ring: _Ring) -> None:
        extra, arguments = np.zeros(sums.shape), (self._frames, ring.gain, sums, sums.ndim == 3)
        self._call("add_neighbours", *self._cells(ring.cells), extra, *arguments)
        sums[ring.patches] += self._patches.summed(extra)[ring.patches]

    def _summed(self, loop: str, shape: tuple[int, ...], *arguments: np.ndarray) -> np.ndarray:
        """Each patch's sum of what a `loop` makes of its cells, on whichever ranks they lie."""
        sums = np.zeros((self._patches.count, *shape))
        self._call(loop, *self._cells(), sums, *arguments)
        return self._patches.summed(sums)

    def _cells(self, chosen: np.ndarray | slice = slice(None)) -> tuple[int | np.ndarray, ...]:
        """The arguments that ``fit.c`` calls ``CELLS``."""
        corners, (nodes, x) = self._patches.corners[chosen], self._coordinates
        return len(corners), corners, nodes[chosen], x


def _indices(V: Space, columns: slice = slice(None)) -> np.ndarray:
    return np.ascontiguousarray(cell_nodes(V)[:, columns], dtype=np.int32)


def _count_per_cell(mask: np.ndarray, corners: np.ndarray) -> np.ndarray:
    # NumPy adds whole columns much faster than it sums short rows.
    return functools.reduce(np.add, mask.view(np.uint8).take(corners).T)
