"""Refinement of simplices by cutting single edges, which can stretch them.

An edge is cut in all the cells round it, and all cells cut their edges in one order. So the new
mesh conforms with no closure. The longest go first, which makes the fewest obtuse angles.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np

from firedrake_dwr.meshes.building.refinement import Refinement, check_distinct_edges
from firedrake_dwr.meshes.common.cells import Descent
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.common.exchange import anywhere
from firedrake_dwr.meshes.simplices.shapes import (
    edge_lengths,
    edges_by_length,
    flat_corners,
    halvings_left,
)

# A cell must be shortened too, if it misses its curve by this share of the width that a cut leaves.
_MOST_GAP = 0.2


def against_folds(mesh: fd.MeshGeometry, cuts: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Add to the `cuts`, for cells that have these `gaps` to a curved domain, in their widths.

    A new vertex goes onto the curve, and so would cross a cell that is thinner than the gap.
    """
    entities, x = Entities(mesh), flat_corners(mesh)
    edges, lengths = entities.of_cells(1), edge_lengths(x, entities.cell)
    is_long = 2 * lengths > lengths.max(axis=1, keepdims=True)
    while True:
        cuts = entities.highest(edges, cuts)[edges]
        left = np.where(cuts > 0, np.minimum(cuts, 1 - cuts), np.inf).min(axis=1)
        added = is_long & (cuts == 0) & (gaps > _MOST_GAP * left)[:, None]
        if not anywhere(added, mesh.comm):
            return cuts
        cuts[added] = 0.5


def cut_edges(mesh: fd.MeshGeometry, ancestry: Descent, cuts: np.ndarray) -> Refinement:
    """`cuts` has a row for each owned cell: where to cut each edge, or 0.

    A place is the share of the way from an edge's first corner. If cells differ, the largest holds.
    """
    check_distinct_edges(mesh)
    entities = Entities(mesh)
    edges, ends = entities.of_cells(1), entities.cell.edges
    is_spent = entities.highest(edges, 1.0 * (halvings_left(mesh, ancestry) < 2)[:, None]) > 0
    # Cells list an edge's corners in the same order.
    places = np.where(is_spent, 0.0, entities.highest(edges, cuts))[edges]
    # A new vertex goes by the number of its edge.
    vertices, parent = entities.of_cells(0), np.arange(len(edges), dtype=np.int32)
    weights = np.tile(np.eye(vertices.shape[1]), (len(edges), 1, 1))
    for edge in edges_by_length(entities).T[::-1]:
        own, rows = edge[parent], np.arange(len(parent))[:, None]
        has_edge = (weights[rows, ends[own], ends[own]] == 1).all(axis=1)
        (chosen,) = np.nonzero(has_edge & (places[parent, own] > 0))
        cells, own = parent[chosen], own[chosen]
        (first, second), share = ends[own].T, places[cells, own, None]
        point = (1 - share) * weights[chosen, first] + share * weights[chosen, second]
        twins = len(parent) + np.arange(len(chosen))
        copies = np.concatenate([rows[:, 0], chosen])
        vertices, parent, weights = vertices[copies], parent[copies], weights[copies]
        for half, corner in ((chosen, first), (twins, second)):
            vertices[half, corner], weights[half, corner] = edges[cells, own], point
    order = np.argsort(parent, kind="stable")
    used, numbers = np.unique(vertices[order], return_inverse=True)
    numbers = numbers.reshape(vertices.shape).astype(np.int32)
    in_parent = weights[order] @ entities.cell.corners
    return Refinement(mesh, ancestry, numbers, entities.names(used), parent[order], in_parent)
