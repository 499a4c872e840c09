"""One numbering of a mesh's vertices, edges, faces and cells, which serves extruded meshes too."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_dwr.meshes.common.cells import cell_points, layer_count, point_names
from firedrake_dwr.meshes.common.exchange import share
from firedrake_dwr.meshes.common.labels import labelled_points
from firedrake_dwr.meshes.common.reference import reference_cell


class Entities:
    """Numbers this rank's entities of `mesh`, which may be a bare topology, from 0 to `size`.

    An entity is a DMPlex point. In an extruded mesh it is a point and a height in half layers.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh, self.cell = mesh, reference_cell(mesh.ufl_cell())
        is_extruded = isinstance(mesh.ufl_cell(), ufl.TensorProductCell)
        self._heights = 2 * layer_count(mesh) + (not mesh.extruded_periodic) if is_extruded else 1
        self.size = mesh.topology_dm.getChart()[1] * self._heights

    def of_cells(self, dimension: int | None = None) -> np.ndarray:
        """Each owned cell's entities of one dimension, or of all."""
        mesh, cell = self.mesh, self.cell
        if self._heights == 1:
            return cell_points(mesh, dimension)
        wanted = cell.closure if dimension is None else cell.entities[dimension]
        base = [set(entity) for entity in reference_cell(mesh.ufl_cell().sub_cells[0]).closure]
        closure = cell_points(mesh)
        # Corner 2 k lies on the base's corner k, and corner 2 k + 1 above it.
        below = [base.index({c // 2 for c in entity}) for entity in wanted]
        above = [2 * sum(c % 2 for c in entity) // len(entity) for entity in wanted]
        heights = (2 * np.arange(layer_count(mesh))[:, None] + above) % self._heights
        return (closure[:, None, below] * self._heights + heights).reshape(-1, len(below))

    def names(self, entities: np.ndarray) -> np.ndarray:
        """Numbers for some `entities` that are the same on every rank. Collective."""
        points, heights = np.divmod(entities, self._heights)
        return point_names(self.mesh)[points] * self._heights + heights

    def shared(self, values: np.ndarray, operation: MPI.Op = MPI.MAX) -> np.ndarray:
        """For each entity, the `operation` over all ranks' values. Collective."""
        rows = values.reshape(-1, self._heights * int(np.prod(values.shape[1:]))).copy()
        return share(self.mesh.topology_dm.getPointSF(), rows, operation).reshape(values.shape)

    def highest(self, entities: np.ndarray, values: np.ndarray, least: float = -1) -> np.ndarray:
        """For every entity, the highest of the `values` given to it on any rank. Collective."""
        table = np.full(self.size, least, dtype=values.dtype)
        np.maximum.at(table, entities.ravel(), np.broadcast_to(values, entities.shape).ravel())
        return self.shared(table)

    def total(self, entities: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For every entity, the sum of the `values` given to it on all ranks. Collective."""
        given = np.broadcast_to(values, entities.shape).ravel()
        return self.shared(np.bincount(entities.ravel(), given, self.size).astype(float), MPI.SUM)

    def labelled(self, name: str, *values: int) -> np.ndarray:
        """Which entities have one of these values in a DMPlex label. Collective."""
        marked = np.zeros((self.size // self._heights, self._heights), dtype=np.int32)
        for value in values:
            marked[labelled_points(self.mesh.topology_dm, name, value)] = 1
        return self.shared(marked.ravel()) > 0

    def exterior(self) -> np.ndarray:
        """Which facets lie on the boundary. Collective."""
        return self.labelled("exterior_facets", 1) | self.at_end("bottom") | self.at_end("top")

    def at_end(self, end: str) -> np.ndarray:
        """Which entities lie on the "bottom" or the "top" of an extruded mesh."""
        has_ends = self.mesh.extruded and not self.mesh.extruded_periodic
        height = 0 if end == "bottom" else self._heights - 1
        return (np.arange(self.size) % self._heights == height) & has_ends
