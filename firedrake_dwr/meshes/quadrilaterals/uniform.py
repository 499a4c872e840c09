"""Uniform refinement of hexahedra, and of the quadrilaterals under an extruded mesh."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from firedrake_dwr.meshes.building.orientation import OrientedRefinement
from firedrake_dwr.meshes.common.cells import Cells, point_names
from firedrake_dwr.meshes.common.reference import reference_cell


def entity_names(mesh: fd.MeshGeometry) -> np.ndarray:
    """The global numbers of each owned cell's vertices, edges and so on, in FIAT's order."""
    return point_names(mesh)[mesh.cell_closure[: mesh.cell_set.size]]


class UniformRefiner:
    """Halves every cell once, whatever the marker says."""

    step = 1.0
    is_local = False

    def __init__(self, mesh: fd.MeshGeometry, cells: Cells) -> None:
        self._mesh = mesh
        self._cells = cells

    def refine(self, halvings: np.ndarray, corner_halvings: np.ndarray) -> OrientedRefinement:
        """Give each cell a child at each corner."""
        cell = reference_cell(self._mesh.ufl_cell())
        # The children's corners are the centres of the cell's entities, and take their names.
        children = (cell.corners[:, None] + cell.corners) / 2
        centres = np.array(
            [cell.corners[list(entity)].mean(axis=0) for each in cell.entities for entity in each]
        )
        entities = (children[:, :, None] == centres).all(axis=-1).argmax(axis=-1)
        names, vertices = np.unique(entity_names(self._mesh)[:, entities], return_inverse=True)

        count = self._mesh.cell_set.size
        parent = np.repeat(np.arange(count), len(children))
        in_parent = np.tile(children, (count, 1, 1))
        return OrientedRefinement(
            mesh=self._mesh,
            vertices=vertices.reshape(-1, len(cell.corners)),
            names=names,
            parent=parent,
            in_parent=in_parent,
            ancestry=self._cells.ancestry.of_children(parent, in_parent, cell),
        )
