"""Uniform refinement of an extruded mesh: its base is halved, and its layers are doubled."""

from __future__ import annotations

import finat.ufl
import firedrake as fd
import numpy as np

from firedrake_dwr._backend.meshes import base_mesh
from firedrake_dwr.meshes.building.refinement import count_dofs
from firedrake_dwr.meshes.common.cells import Cells, Descent, layer_count
from firedrake_dwr.meshes.geometry.placement import Geometry
from firedrake_dwr.meshes.quadrilaterals.uniform import halved
from firedrake_dwr.meshes.simplices.bisection import Bisector


class ExtrudedRefinement:
    """Halves every cell once in each direction. It is used as a `Refinement` is."""

    def __init__(self, mesh: fd.MeshGeometry, cells: Cells) -> None:
        self.layers, self.periodic = 2 * layer_count(mesh), mesh.extruded_periodic
        base = base_mesh(mesh)
        below = cells.base or Cells(Descent.identity(base))
        if base.ufl_cell().is_simplex:
            no_corners = np.zeros(below.ancestry.corners.shape[:2])
            self.base = Bisector(base, below).refine(np.ones(len(no_corners)), no_corners)
        else:
            self.base = halved(base, below)
        self.cells = self.base.cells * self.layers

    def dofs(self, element: finat.ufl.FiniteElementBase) -> int:
        in_column = (self.layers + (not self.periodic), self.layers)
        entities = {
            (horizontal, vertical): count * in_column[vertical]
            for horizontal, count in enumerate(self.base.entities)
            for vertical in (0, 1)
        }
        return count_dofs(element, list(entities.items()))

    def build(
        self, first: fd.MeshGeometry, rebalance: bool
    ) -> tuple[fd.MeshGeometry, Cells, Descent]:
        first_base = base_mesh(first)
        base, cells, descent = self.base.build(first_base, rebalance)
        base = Geometry(first_base, snap=False).place(base, cells.ancestry)
        mesh = fd.ExtrudedMesh(
            base, self.layers, periodic=self.periodic, name=first.name, tolerance=first.tolerance
        )
        columns = Cells(self._stacked(cells.ancestry, layer_count(first)), base=cells)
        return mesh, columns, self._stacked(descent, self.layers // 2)

    def _stacked(self, base: Descent, coarse_layers: int) -> Descent:
        """The descent of the columns' cells from a mesh with fewer layers."""
        ratio = self.layers // coarse_layers
        coarse_layer, within = np.divmod(np.arange(self.layers), ratio)
        columns, base_corners, dimension = base.corners.shape
        corners = np.empty((columns, self.layers, base_corners, 2, dimension + 1))
        corners[..., :-1] = base.corners[:, None, :, None]
        corners[..., -1] = (within[:, None, None] + [0, 1]) / ratio
        return Descent(
            base.rank.repeat(self.layers),
            (base.index[:, None] * coarse_layers + coarse_layer).ravel(),
            corners.reshape(-1, 2 * base_corners, dimension + 1),
        )
