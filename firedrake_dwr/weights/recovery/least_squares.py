"""Recovery by fitting a polynomial of the enriched degree on each patch."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI
from pyop2 import op2

from firedrake_dwr.symbolic.enrichment import Space
from firedrake_dwr.weights.recovery import elements, fit_kernels
from firedrake_dwr.weights.recovery.materials import Materials
from firedrake_dwr.weights.recovery.patches import Patches


class PatchFit:
    """The least-squares fits from one component of `V` to one of `V2`."""

    def __init__(self, V: Space, V2: Space, materials: Materials) -> None:
        self._element = elements.scalar_element(V)
        self._known_degree = min(elements.degrees(V))
        self._degree = max(elements.degrees(V2))
        self._nodes = materials.cells.nodes(V)
        self.enriched_nodes = materials.cells.nodes(V2)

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
            moved_element = elements.scalar_element(space)
            self._moved_coordinates = [coordinates.dat(op2.READ, materials.cells.nodes(space))]
        self._surplus_kernel = fit_kernels.surplus(
            self._patches.geometry,
            self._element,
            elements.scalar_element(V2),
            self._degree,
            moved_element,
        )

    def sum_surplus(self, values: op2.Dat, total: op2.Dat) -> None:
        """Add each cell's surplus of a scalar function to `total`."""
        patches = self._patches
        moments = op2.Dat(patches.set ** self._inverse.shape[1], dtype=float)
        kernel = fit_kernels.moments(patches.geometry, self._element, self._degree)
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
        tdim, comm = patches.geometry.tdim, patches.set.comm
        terms = math.comb(self._degree + tdim, tdim)
        gram = op2.Dat(patches.set ** (terms, terms), dtype=float)
        kernel = fit_kernels.gram(patches.geometry, self._element, self._degree)
        self._over_cells(kernel, gram(op2.INC, patches.corners))

        inverse = op2.Dat(gram.dataset, dtype=float)
        gain = op2.Dat(patches.set, np.full(patches.set.total_size, fit_kernels.SINGULAR))
        self._gains_before_widening: list[op2.Dat] = []
        # A ring of cells adds `known_degree` nodes in each direction. A corner needs spare rings.
        widest = math.ceil(self._degree / max(self._known_degree, 1)) + 1
        for ring in range(widest + 1):
            op2.par_loop(
                fit_kernels.invert(tdim, self._known_degree, self._degree),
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
            fit_kernels.widen(self._patches.geometry, self._degree, matrices),
            wide(op2.INC, corners),
            gain(op2.READ, corners),
            narrow(op2.READ, corners),
        )
        return wide

    def _over_cells(self, kernel: op2.Kernel, output: object, *inputs: object) -> None:
        patches = self._patches
        frames = patches.frames(op2.READ, patches.corners)
        op2.par_loop(kernel, patches.cells, output, patches.coordinates, frames, *inputs)
