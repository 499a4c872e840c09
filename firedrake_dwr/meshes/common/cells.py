"""The cells of a mesh as arrays, and where they lie in the cells of a coarser mesh.

Every array has a row for each cell that this rank owns, in Firedrake's order, and lists a
cell's corners in the order of its reference cell. Layer ``k`` of an extruded column ``c``
is row ``c * layers + k``.
"""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_dwr._backend.meshes import owned_cells
from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.meshes.common.exchange import fetch
from firedrake_dwr.meshes.common.reference import reference_cell


@dataclass(frozen=True)
class Descent:
    """For each cell, a cell of a coarser mesh and its place there. It holds no mesh."""

    rank: np.ndarray
    """The rank that owns the coarser cell."""
    index: np.ndarray
    """The coarser cell's row on that rank."""
    corners: np.ndarray
    """The reference coordinates of the corners in it: (cells, corners, dimension)."""

    @classmethod
    def identity(cls, mesh: fd.MeshGeometry) -> Descent:
        """Each cell as its own descendant."""
        count = owned_cells(mesh) * layer_count(mesh)
        corners = reference_cell(mesh.ufl_cell()).corners
        return cls(
            np.full(count, mesh.comm.rank, dtype=np.int32),
            np.arange(count, dtype=np.int32),
            np.broadcast_to(corners, (count, *corners.shape)),
        )

    def fetch(self, data: np.ndarray, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
        """Rows of `data` on the coarser mesh, and which of them belongs to each cell."""
        return fetch(data, self.rank, self.index, comm)


@dataclass(frozen=True)
class Cells:
    """What a refiner needs to know of the mesh that it refines."""

    ancestry: Descent
    """The descent from the user's mesh."""
    state: np.ndarray | None = None
    """The refiner's own rows, as it left them; None on the user's mesh."""
    places: np.ndarray | None = None
    """The place of each corner in the refiner's list of them."""
    base: Cells | None = None
    """Those of the mesh under an extruded one."""


def layer_count(mesh: fd.MeshGeometry) -> int:
    """The number of cells in a column."""
    return mesh.layers - 1 if mesh.extruded else 1


def cell_nodes(space: fd.FunctionSpace) -> np.ndarray:
    """The nodes of each owned cell."""
    mesh = space.mesh()
    nodes = space.cell_node_list[: owned_cells(mesh)]
    if space.offset is None:
        return nodes
    layers = mesh.layers - 1
    steps = np.arange(layers)[:, None]
    if space.offset_quotient is not None:
        # A periodic column's top nodes are its bottom ones.
        steps = (steps + space.offset_quotient) % layers - space.offset_quotient % layers
    return (nodes[:, None] + steps * space.offset).reshape(-1, nodes.shape[1])


def cell_values(f: fd.Function) -> np.ndarray:
    """Each owned cell's coefficients: (cells, nodes, copies of the element). Collective."""
    space = f.function_space()
    return f.dat.data_ro_with_halos.reshape(-1, space.block_size).take(cell_nodes(space), axis=0)


def corner_values(f: fd.Function) -> np.ndarray:
    """A function's values at each owned cell's corners. Collective."""
    basis = basis_of(f.ufl_element())
    table = basis.at(basis.cell.corners)[..., 0]
    # Without its round-off, the table gives every cell the same value at a vertex.
    return table.round(12) @ cell_values(f).real


def corner_coordinates(mesh: fd.MeshGeometry) -> np.ndarray:
    """The positions of each owned cell's corners. Collective."""
    return corner_values(mesh.coordinates)


def cell_points(mesh: fd.MeshGeometry, dimension: int | None = None) -> np.ndarray:
    """The DMPlex points of each owned cell's entities of one dimension, or of all."""
    closure, cell = mesh.cell_closure[: owned_cells(mesh)], reference_cell(mesh.ufl_cell())
    return closure if dimension is None else closure[:, cell.columns[dimension]]


def point_names(mesh: fd.MeshGeometry | fd.mesh.MeshTopology) -> np.ndarray:
    """The global number of each DMPlex point."""
    numbers = mesh.topology_dm.createPointNumbering().indices.astype(np.int64)
    return np.where(numbers < 0, -numbers - 1, numbers)


def named_vertices(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The owned cells' vertices, numbered from zero, and each one's global number."""
    plex = mesh.topology_dm
    start, end = plex.getDepthStratum(0)
    names = plex.getVertexNumbering().indices.astype(np.int64)
    names = np.where(names < 0, -names - 1, names)
    vertices = cell_points(mesh, 0) - start
    used = np.zeros(end - start, dtype=bool)
    used[vertices] = True
    return (np.cumsum(used, dtype=np.int32) - 1)[vertices], names[used]
