"""How thin the cells of a mesh are, and which of their edges are the longest."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from firedrake_dwr.meshes.building.refinement import MOST_HALVINGS
from firedrake_dwr.meshes.common.cells import Descent, corner_coordinates
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.common.reference import RESOLUTION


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


def least_widths(mesh: fd.MeshGeometry) -> np.ndarray:
    """The least of each owned cell's width and those of the cells across its facets."""
    entities = Entities(mesh)
    facets, own = entities.of_cells(mesh.topological_dimension - 1), corner_coordinates(mesh)
    return -entities.highest(facets, -widths(own)[:, None], -np.inf)[facets].max(axis=1)


def halvings_left(mesh: fd.MeshGeometry, ancestry: Descent) -> np.ndarray:
    """How often each cell's width can be halved before round-off spoils it."""
    x = corner_coordinates(mesh)
    in_space = np.log2(widths(x) / (RESOLUTION * np.abs(x).max(axis=(1, 2))))
    return np.minimum(in_space, MOST_HALVINGS + np.log2(widths(ancestry.corners))).clip(0).round()


def edges_by_length(entities: Entities) -> np.ndarray:
    """Each owned cell's edges, the longest last, in an order on which all cells agree."""
    x, ends, edges = corner_coordinates(entities.mesh), entities.cell.edges, entities.of_cells(1)
    lengths = np.linalg.norm(x[:, ends[:, 0]] - x[:, ends[:, 1]], axis=-1)
    middles = x[:, ends[:, 0]] + x[:, ends[:, 1]]
    # Position breaks ties, as it does not depend on the numbering. The cells round an edge must
    # agree on its keys, though across a periodic seam they see different coordinates.
    keys = (*np.moveaxis(middles, -1, 0), lengths.astype(np.float32).astype(float))
    return np.lexsort([entities.highest(edges, key, -np.inf)[edges] for key in keys], axis=-1)
