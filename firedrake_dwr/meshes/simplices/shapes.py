"""How thin the cells of a mesh are, and which of their edges are the longest."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr.meshes.building.refinement import MOST_HALVINGS
from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.meshes.common.cells import Descent, cell_nodes, cell_values, corner_coordinates
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.common.reference import RESOLUTION, ReferenceCell


def flat_corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """Those of each owned cell, were it as straight as at its centre. Collective.

    A thin, bent cell has the shape of no simplex with the same corners.
    """
    basis, nodes = basis_of(mesh.ufl_coordinate_element()), cell_values(mesh.coordinates).real
    if basis.is_multilinear:
        return nodes
    corners, centre = basis.cell.corners, basis.cell.centres[-1:]
    ways = (corners - centre) @ basis.gradients(centre)[0].T @ (nodes - nodes[:, :1])
    return basis.at(centre)[..., 0] @ nodes + ways


def edge_lengths(corners: np.ndarray, cell: ReferenceCell) -> np.ndarray:
    """Those of each simplex."""
    return np.linalg.norm(corners[:, cell.edges[:, 0]] - corners[:, cell.edges[:, 1]], axis=-1)


def dual_sides(corners: np.ndarray) -> np.ndarray:
    """The derivatives of the reference coordinates by position: (cells, position, reference)."""
    sides = corners[:, 1:] - corners[:, :1]
    return np.linalg.inv(sides) if sides.shape[1] == sides.shape[2] else np.linalg.pinv(sides)


def volumes(corners: np.ndarray) -> np.ndarray:
    """Over that of the reference cell."""
    sides = corners[:, 1:] - corners[:, :1]
    return np.abs(np.linalg.qr(sides.transpose(0, 2, 1), "r").diagonal(0, 1, 2).prod(axis=1))


def widths(corners: np.ndarray) -> np.ndarray:
    """The least height of each simplex, which is 1 / |∇λ| for one of its barycentric λ."""
    slopes = dual_sides(corners)
    slopes = np.concatenate([slopes, slopes.sum(axis=2, keepdims=True)], axis=2)
    return 1 / np.linalg.norm(slopes, axis=1).max(axis=1)


def narrowed(length: ufl.classes.GeometricCellQuantity, mesh: fd.MeshGeometry) -> fd.Function:
    """A `length` of each cell, were it as round as it is thin. Collective.

    A penalty must hold in the thinner of two cells, so those across its facets count too.
    """
    entities, x, d = Entities(mesh), flat_corners(mesh), mesh.topological_dimension
    facets = entities.of_cells(d - 1)
    width = -entities.highest(facets, -widths(x)[:, None], -np.inf)[facets].max(axis=1)
    # A cell of UnitSquareMesh or UnitCubeMesh has the lengths 1 to √d, and the width √½.
    side = np.minimum(2**0.5 * width, edge_lengths(x, entities.cell).max(axis=1) / d**0.5)
    factor = {ufl.MinCellEdgeLength: 1, ufl.Circumradius: d**0.5 / 2}.get(type(length), d**0.5)
    result = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    result.dat.data_wo[cell_nodes(result.function_space())[:, 0]] = factor * side
    return result


def halvings_left(mesh: fd.MeshGeometry, ancestry: Descent) -> np.ndarray:
    """How often each cell's width can be halved before round-off spoils it."""
    x = flat_corners(mesh)
    in_space = np.log2(widths(x) / (RESOLUTION * np.abs(x).max(axis=(1, 2))))
    return np.minimum(in_space, MOST_HALVINGS + np.log2(widths(ancestry.corners))).clip(0).round()


def edges_by_length(entities: Entities) -> np.ndarray:
    """Each owned cell's edges, the longest last, in an order on which all cells agree."""
    x, ends, edges = corner_coordinates(entities.mesh), entities.cell.edges, entities.of_cells(1)
    lengths, middles = edge_lengths(x, entities.cell), x[:, ends[:, 0]] + x[:, ends[:, 1]]
    # Position breaks ties, as it does not depend on the numbering. The cells round an edge must
    # agree on its keys, though across a periodic seam they see different coordinates.
    keys = (*np.moveaxis(middles, -1, 0), lengths.astype(np.float32).astype(float))
    return np.lexsort([entities.highest(edges, key, -np.inf)[edges] for key in keys], axis=-1)
