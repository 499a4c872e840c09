"""Recovery by fitting a polynomial of the enriched degree on each patch."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from pyop2 import op2

from firedrake_dwr.meshes.common.basis import basis_of, without_copies
from firedrake_dwr.symbolic.enrichment import Space
from firedrake_dwr.weights.recovery import elements, fit_kernels
from firedrake_dwr.weights.recovery.loops import node_map
from firedrake_dwr.weights.recovery.materials import Materials
from firedrake_dwr.weights.recovery.patches import Patches
from firedrake_dwr.weights.recovery.sampling import Polynomials


class _Ring(NamedTuple):
    """One round of widening: the cells that take part, the patches, and the gains before it."""

    cells: op2.Subset
    patches: np.ndarray
    gain: op2.Dat


class PatchFit:
    """The least-squares fits from one component of `V` to one of `V2`."""

    def __init__(self, V: Space, V2: Space, materials: Materials) -> None:
        part, enriched = (elements.recoverable_part(space.ufl_element()) for space in (V, V2))
        assert part and enriched
        self._element = part.element
        self._space = Polynomials(
            materials.patches.geometry,
            elements.highest_degree(enriched.element),
            basis_of(part.element).mapping,
        )
        self._nodes = node_map(materials.cells, V, part.columns)
        self.enriched_nodes = node_map(materials.cells, V2, enriched.columns)

        self._factorise(materials.patches)
        if materials.has_jumps:
            # A coefficient that differs in every cell would leave nothing to recover from.
            singular = self._gain.data_ro_with_halos >= fit_kernels.SINGULAR
            thin = singular[self._patches.corners.values].all(axis=1)
            if V.comm.allreduce(bool(thin.any()), MPI.LOR):
                self._factorise(materials.merged(thin))

        self._moved_coordinates = []
        moved_element = None
        if V2.mesh() is not V.mesh():
            coordinates = V2.mesh().coordinates
            space = coordinates.function_space()
            moved_element = without_copies(space.ufl_element())
            self._moved_coordinates = [coordinates.dat(op2.READ, node_map(materials.cells, space))]
        self._surplus_kernel = fit_kernels.surplus(
            self._space, part.element, enriched.element, moved_element
        )

    def sum_surplus(self, values: op2.Dat, total: op2.Dat) -> None:
        """Add each cell's surplus of a scalar function to `total`."""
        patches = self._patches
        moments = op2.Dat(patches.set**self._space.size, dtype=float)
        kernel = fit_kernels.moments(self._space, self._element)
        self._loop(kernel, patches.cells, moments, values(op2.READ, self._nodes))
        for ring in self._rings:
            self._widen(moments, ring, matrices=False)
        fits = op2.Dat(moments.dataset, dtype=float)
        np.einsum("pab,pb->pa", self._inverse, moments.data_ro, out=fits.data_wo)
        op2.par_loop(
            self._surplus_kernel,
            patches.cells,
            total(op2.INC, self.enriched_nodes),
            patches.coordinates,
            *(dat(op2.READ, patches.corners) for dat in (patches.frames, self._gain, fits)),
            *self._moved_coordinates,
        )

    def _factorise(self, patches: Patches) -> None:
        """Invert the normal equations, widening the patches where they are ill posed."""
        self._patches = patches
        comm, complete_degree = patches.set.comm, elements.complete_degree(self._element)
        gram = op2.Dat(patches.set ** (self._space.size, self._space.size), dtype=float)
        self._loop(fit_kernels.gram(self._space, self._element), patches.cells, gram)

        inverse = op2.Dat(gram.dataset, dtype=float)
        self._gain = op2.Dat(patches.set, np.full(patches.set.total_size, fit_kernels.SINGULAR))
        self._rings: list[_Ring] = []
        # A ring of cells adds about `complete_degree` nodes to a line. A corner needs spare rings.
        most_rings = math.ceil(self._space.degree / max(complete_degree, 1)) + 1
        while True:
            is_last = len(self._rings) == most_rings
            op2.par_loop(
                fit_kernels.invert(self._space, complete_degree),
                patches.set,
                inverse(op2.RW),
                self._gain(op2.RW),
                gram(op2.READ),
                op2.Global(1, is_last, dtype=float, comm=comm)(op2.READ),
            )
            if is_last or (ring := self._next_ring()) is None:
                break
            self._rings.append(ring)
            self._widen(gram, ring, matrices=True)
        self._inverse = inverse.data_ro

    def _next_ring(self) -> _Ring | None:
        """Choose the patches to widen, if any.

        An ill-posed patch among well-posed ones is skipped instead. Bisection makes half of
        all patches so.
        """
        patches, corners = self._patches, self._patches.corners.values
        is_ill_posed = self._gain.data_ro_with_halos > fit_kernels.WELL_POSED
        crowded = np.flatnonzero(_count_per_cell(is_ill_posed, corners) > 1)
        has_company = op2.Dat(patches.set, dtype=float)
        has_company.data_wo_with_halos[corners[crowded]] = 1
        has_company.local_to_global_begin(op2.INC)
        has_company.local_to_global_end(op2.INC)
        is_widened = is_ill_posed & (has_company.data_ro_with_halos > 0)
        gain = self._gain.data_with_halos
        gain[is_ill_posed & ~is_widened] = fit_kernels.SKIPPED
        if not patches.set.comm.allreduce(bool(is_widened.any()), MPI.LOR):
            return None
        return _Ring(
            op2.Subset(patches.cells, np.flatnonzero(_count_per_cell(is_widened, corners))),
            np.flatnonzero(is_widened[: patches.set.size]),
            op2.Dat(patches.set, gain.copy()),
        )

    def _widen(self, sums: op2.Dat, ring: _Ring, matrices: bool) -> None:
        extra = op2.Dat(sums.dataset, dtype=float)
        inputs = (dat(op2.READ, self._patches.corners) for dat in (ring.gain, sums))
        self._loop(fit_kernels.widen(self._space, matrices), ring.cells, extra, *inputs)
        sums.data[ring.patches] += extra.data_ro[ring.patches]

    def _loop(self, kernel: op2.Kernel, cells: op2.Set, sums: op2.Dat, *inputs: object) -> None:
        """Increment `sums` at the patches of `cells`."""
        patches = self._patches
        geometry = patches.coordinates, patches.frames(op2.READ, patches.corners)
        op2.par_loop(kernel, cells, sums(op2.INC, patches.corners), *geometry, *inputs)


def _count_per_cell(mask: np.ndarray, corners: np.ndarray) -> np.ndarray:
    # NumPy adds whole columns much faster than it sums short rows.
    return functools.reduce(np.add, mask.view(np.uint8).take(corners).T)
