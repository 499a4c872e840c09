"""Recovery by fitting a polynomial of the enriched degree on each patch."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI
from pyop2 import op2

from firedrake_dwr.meshes.basis import basis_of, without_copies
from firedrake_dwr.symbolic.enrichment import Space
from firedrake_dwr.weights.recovery import elements, fit_kernels
from firedrake_dwr.weights.recovery.loops import node_map
from firedrake_dwr.weights.recovery.materials import Materials
from firedrake_dwr.weights.recovery.patches import Patches
from firedrake_dwr.weights.recovery.sampling import Polynomials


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

        singular = self._factorise(materials.patches)
        if materials.has_jumps:
            # A coefficient that differs in every cell would leave nothing to recover from.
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
        self._over_cells(kernel, moments(op2.INC, patches.corners), values(op2.READ, self._nodes))
        for gain in self._gains_before_widening:
            moments = self._widened(moments, gain, matrices=False)
        fits = op2.Dat(moments.dataset, dtype=float)
        np.einsum("pab,pb->pa", self._inverse, moments.data_ro, out=fits.data_wo)
        self._over_cells(
            self._surplus_kernel,
            total(op2.INC, self.enriched_nodes),
            fits(op2.READ, patches.corners),
            *self._moved_coordinates,
        )

    def _factorise(self, patches: Patches) -> np.ndarray:
        """Invert the normal equations, widening as needed. Return which stay singular."""
        self._patches = patches
        comm, complete_degree = patches.set.comm, elements.complete_degree(self._element)
        gram = op2.Dat(patches.set ** (self._space.size, self._space.size), dtype=float)
        kernel = fit_kernels.gram(self._space, self._element)
        self._over_cells(kernel, gram(op2.INC, patches.corners))

        inverse = op2.Dat(gram.dataset, dtype=float)
        gain = op2.Dat(patches.set, np.full(patches.set.total_size, fit_kernels.SINGULAR))
        self._gains_before_widening: list[op2.Dat] = []
        # A ring of cells adds about `complete_degree` nodes to a line. A corner needs spare rings.
        widest = math.ceil(self._space.degree / max(complete_degree, 1)) + 1
        for ring in range(widest + 1):
            op2.par_loop(
                fit_kernels.invert(self._space, complete_degree),
                patches.set,
                inverse(op2.RW),
                gain(op2.RW),
                gram(op2.READ),
                op2.Global(1, ring == widest, dtype=float, comm=comm)(op2.READ),
            )
            worst = comm.allreduce(gain.data_ro.max(initial=0), MPI.MAX)
            if ring == widest or worst <= fit_kernels.WELL_POSED:
                break
            self._gains_before_widening.append(op2.Dat(patches.set, gain.data_ro_with_halos.copy()))
            gram = self._widened(gram, gain, matrices=True)
        self._inverse = inverse.data_ro
        return gain.data_ro_with_halos >= fit_kernels.SINGULAR

    def _widened(self, narrow: op2.Dat, gain: op2.Dat, matrices: bool) -> op2.Dat:
        corners = self._patches.corners
        wide = op2.Dat(narrow.dataset, narrow.data_ro_with_halos.copy())
        self._over_cells(
            fit_kernels.widen(self._space, matrices),
            wide(op2.INC, corners),
            gain(op2.READ, corners),
            narrow(op2.READ, corners),
        )
        return wide

    def _over_cells(self, kernel: op2.Kernel, output: object, *inputs: object) -> None:
        patches = self._patches
        frames = patches.frames(op2.READ, patches.corners)
        op2.par_loop(kernel, patches.cells, output, patches.coordinates, frames, *inputs)
