"""The geometry behind a curved Netgen mesh, as polynomials of high degree on its first cells.

Netgen is asked once, about the user's mesh. No refined mesh goes back to it, so refinement
needs neither Netgen's numbering nor all of the cells on one rank.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.spatial import KDTree

from firedrake_dwr._backend.meshes import owned_cells
from firedrake_dwr.collective import collectively
from firedrake_dwr.diagnostics import notice
from firedrake_dwr.meshes.common.basis import Basis, basis_of
from firedrake_dwr.meshes.common.cells import Descent, corner_coordinates
from firedrake_dwr.meshes.common.exchange import fetch
from firedrake_dwr.meshes.transfer.functions import Field, combine

if TYPE_CHECKING:
    from netgen import meshing

# By the cells' dimension. On coarse meshes of a circle and a sphere, the errors are 1e-15 and 1e-8.
_DEGREE = {2: 16, 3: 8}


@dataclass(frozen=True)
class NetgenCells:
    """The true shapes of the curved cells of the user's mesh."""

    basis: Basis
    rows: np.ndarray
    """For each owned cell, its row of `nodes`, or -1 if it is straight."""
    nodes: np.ndarray
    comm: MPI.Comm

    def replacing(self, field: Field, ancestry: Descent) -> Field:
        """The coordinate field, with these shapes in place of its own. Collective."""
        rows, which = ancestry.fetch(self.rows, self.comm)
        rows = rows[which]
        curved = rows >= 0
        nodes, rows[curved] = fetch(self.nodes, ancestry.rank[curved], rows[curved], self.comm)

        def replaced(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
            positions, chosen = field(cells, points), curved[cells]
            if chosen.any():
                positions[chosen] = combine(self.basis, nodes[rows[cells[chosen]]], points[chosen])
            return positions

        return replaced


@PETSc.Log.EventDecorator("DWRNetgen")
def netgen_cells(mesh: fd.MeshGeometry) -> NetgenCells | None:
    """The curved cells of a mesh that Netgen made, if there are any."""
    if not hasattr(mesh, "netgen_mesh") or not mesh.ufl_cell().is_simplex or mesh.extruded:
        return None
    comm, own_degree = mesh.comm, mesh.ufl_coordinate_element().degree()
    if mesh.topological_dimension not in _DEGREE:
        return None
    degree = max(_DEGREE[mesh.topological_dimension], own_degree)
    basis = basis_of(finat.ufl.FiniteElement("CG", mesh.ufl_cell(), degree))

    def ask() -> tuple[np.ndarray, np.ndarray]:
        return _shapes(mesh.netgen_mesh, basis, own_degree, mesh.geometric_dimension)

    # Netgen's mesh is whole on the first rank, unless MeshHierarchy gave each rank its part.
    whole = comm.rank == 0 and len(_curved(mesh.netgen_mesh, basis))
    if comm.bcast(whole) == comm.allreduce(owned_cells(mesh)):
        vertices, nodes = comm.bcast(collectively(lambda: comm.rank == 0 and ask(), comm))
        expected = len(nodes)
    else:
        vertices, nodes = collectively(ask, comm)
        expected = None
    if not comm.allreduce(len(nodes)):
        return None

    corners = corner_coordinates(mesh)
    cells, elements, order = _match(corners, vertices)
    matched = comm.allreduce(len(cells))
    is_off = comm.allreduce(int(_leap_to_the_drawing(basis, vertices, nodes)))
    if is_off or not matched or matched != (expected or matched):
        notice(
            "The mesh no longer lies where Netgen made it, so refined meshes keep its present "
            "boundary and do not approach Netgen's geometry.",
            comm,
        )
        return None
    rows = np.full(len(corners), -1, dtype=np.int32)
    rows[cells] = np.arange(len(cells))
    return NetgenCells(basis, rows, _reorder(basis, nodes[elements], order), comm)


def _curved(netgen_mesh: meshing.Mesh, basis: Basis) -> np.ndarray:
    """Whether each of Netgen's elements is curved."""
    elements = netgen_mesh.Elements2D() if basis.cell.dimension == 2 else netgen_mesh.Elements3D()
    return elements.NumPy()["curved"] if len(elements) else np.zeros(0, dtype=bool)


def _shapes(
    netgen_mesh: meshing.Mesh, basis: Basis, own_degree: int, dimension: int
) -> tuple[np.ndarray, np.ndarray]:
    """The corners and the nodes of the elements that are not straight."""

    def mapped(points: np.ndarray) -> np.ndarray:
        positions = np.zeros((len(curved), len(points), dimension))
        if curved.any():
            netgen_mesh.CalcElementMapping(np.ascontiguousarray(points), positions)
        return positions[curved != 0]

    points = basis.interpolation[0]
    try:
        # A low degree is enough to tell that a mesh is straight, and far cheaper.
        netgen_mesh.Curve(3)
        if _curved(netgen_mesh, basis).any():
            netgen_mesh.Curve(basis.degree)
        curved = _curved(netgen_mesh, basis)
        vertices = mapped(basis.cell.corners)
        # Netgen maps the straight elements too, so a few points at a time save memory.
        nodes = np.hstack([mapped(batch) for batch in np.array_split(points, basis.degree)])
    finally:
        netgen_mesh.Curve(own_degree)
    bulge = np.abs(nodes - basis.cell.weights(points) @ vertices).max(axis=(1, 2))
    bent = bulge > 1e-13 * np.abs(vertices).max(axis=(1, 2))
    return vertices[bent], nodes[bent]


def _leap_to_the_drawing(basis: Basis, vertices: np.ndarray, nodes: np.ndarray) -> bool:
    """Whether the points were moved. Each edge then leaps back at its ends, as no curve does."""
    if not len(nodes):
        return False
    points = basis.interpolation[0]
    element = finat.ufl.FiniteElement(
        "CG", ufl.cell.simplex(basis.cell.dimension), basis.degree - 2
    )
    lower = basis_of(element).at(points)[..., 0]
    bulges = nodes - basis.cell.weights(points) @ vertices
    misfits = bulges - lower @ np.linalg.pinv(lower) @ bulges
    sizes, left = (np.abs(each).max(axis=(1, 2)) for each in (bulges, misfits))
    # The terms of a smooth curve's expansion fall faster than by halves. A few cells may be rough.
    floor = 1e-9 * np.ptp(vertices, axis=1).max(axis=1)
    return bool(np.mean(left > 0.5**basis.degree * sizes + floor) > 0.5)


def _match(corners: np.ndarray, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells that coincide with elements, those elements, and each corner's vertex there."""
    if not len(vertices):
        return np.empty(0, int), np.empty(0, int), np.empty((0, corners.shape[1]), int)
    _, nearest = KDTree(vertices.mean(axis=1)).query(corners.mean(axis=1))
    distances = np.linalg.norm(corners[:, :, None] - vertices[nearest, None], axis=-1)
    (cells,) = np.nonzero(distances.min(axis=2).max(axis=1) <= 1e-8 * distances.max(axis=(1, 2)))
    return cells, nearest[cells], distances[cells].argmin(axis=2)


def _reorder(basis: Basis, nodes: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The same maps from a reference cell whose corner k is the old one's ``order[k]``."""
    weights, result = basis.cell.weights(basis.interpolation[0]), np.empty_like(nodes)
    for permutation in np.unique(order, axis=0):
        chosen = (order == permutation).all(axis=1)
        # The nodes are symmetric, so they only change places.
        places = basis.at(weights @ basis.cell.corners[permutation])[..., 0].argmax(axis=1)
        result[chosen] = nodes[chosen][:, places]
    return result
