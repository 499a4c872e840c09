"""One numbering of a mesh's vertices, edges, faces and cells, which serves extruded meshes too."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from firedrake_dwr.meshes.common.cells import layer_count, point_names
from firedrake_dwr.meshes.common.exchange import share_maximum
from firedrake_dwr.meshes.common.labels import labelled_points
from firedrake_dwr.meshes.common.reference import reference_cell


class Entities:
    """Numbers this rank's entities of `mesh` from 0 to `size`.

    An entity is a DMPlex point. In an extruded mesh it is a point and a height in half layers.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh, self.cell = mesh, reference_cell(mesh.ufl_cell())
        #: The corners of the entity in each column of a cell's closure.
        self.corners = [entity for each in self.cell.entities for entity in each]
        self._heights = 2 * layer_count(mesh) + (not mesh.extruded_periodic) if mesh.extruded else 1
        self.size = mesh.topology_dm.getChart()[1] * self._heights

    def of_cells(self, dimension: int | None = None) -> np.ndarray:
        """Each owned cell's entities of one dimension, or of all."""
        mesh = self.mesh
        columns = slice(None) if dimension is None else self.cell.columns[dimension]
        closure = mesh.cell_closure[: mesh.cell_set.size]
        if not mesh.extruded:
            return closure[:, columns]
        base = [
            set(e) for each in reference_cell(mesh.ufl_cell().sub_cells[0]).entities for e in each
        ]
        # Corner 2 k lies on the base's corner k, and corner 2 k + 1 above it.
        below = [base.index({c // 2 for c in entity}) for entity in self.corners[columns]]
        above = [2 * sum(c % 2 for c in entity) // len(entity) for entity in self.corners[columns]]
        heights = (2 * np.arange(layer_count(mesh))[:, None] + above) % self._heights
        return (closure[:, None, below] * self._heights + heights).reshape(-1, len(below))

    def names(self, entities: np.ndarray) -> np.ndarray:
        """Numbers for some `entities` that are the same on every rank. Collective."""
        points, heights = np.divmod(entities, self._heights)
        return point_names(self.mesh)[points] * self._heights + heights

    def shared(self, values: np.ndarray) -> np.ndarray:
        """The largest value that any rank has for each entity. Collective."""
        rows = values.reshape(-1, self._heights * int(np.prod(values.shape[1:]))).copy()
        share_maximum(self.mesh.topology_dm, rows)
        return rows.reshape(values.shape)

    def labelled(self, name: str, value: int) -> np.ndarray:
        """Which entities have that value in a DMPlex label. Collective."""
        plex = self.mesh.topology_dm
        marked = np.zeros(plex.getChart()[1], dtype=np.int32)
        marked[labelled_points(plex, name, value)] = 1
        share_maximum(plex, marked)
        return np.repeat(marked > 0, self._heights)

    def exterior(self) -> np.ndarray:
        """Which facets lie on the boundary. Collective."""
        return self.labelled("exterior_facets", 1) | self.at_end("bottom") | self.at_end("top")

    def at_end(self, end: str) -> np.ndarray:
        """Which entities lie on the "bottom" or the "top" of an extruded mesh."""
        has_ends = self.mesh.extruded and not self.mesh.extruded_periodic
        height = 0 if end == "bottom" else self._heights - 1
        return (np.arange(self.size) % self._heights == height) & has_ends
