"""Local refinement of quadrilaterals. `marks` explains the construction."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_dwr.meshes.building.refinement import (
    MOST_HALVINGS,
    SLACK,
    Refinement,
    check_cell_count,
    resolved_halvings,
)
from firedrake_dwr.meshes.common.cells import Cells, Descent
from firedrake_dwr.meshes.common.rows import unique_rows
from firedrake_dwr.meshes.quadrilaterals.leaves import (
    Leaves,
    shifted,
    square_corners,
    transition_corners,
)
from firedrake_dwr.meshes.quadrilaterals.marks import Marks
from firedrake_dwr.meshes.quadrilaterals.roots import CORNERS, Roots, from_lower_end


class QuadrilateralRefiner:
    """Splits the marked quadrilaterals, and closes the mesh with transition cells."""

    def __init__(self, mesh: fd.MeshGeometry, cells: Cells, roots: Roots) -> None:
        self._mesh, self._ancestry, self._roots = mesh, cells.ancestry, roots
        self._leaves = Leaves(self._roots.of(cells.ancestry), cells.ancestry.corners)
        self._room = np.minimum(resolved_halvings(mesh), MOST_HALVINGS - self._leaves.levels)

    def refine(self, halvings: np.ndarray, corner_halvings: np.ndarray) -> Refinement:
        """Halve each cell, and the cells at each of its corners, as often as asked."""
        halvings = _whole(halvings, self._room)
        check_cell_count((4.0**halvings).sum(), self._mesh.comm)
        corner_halvings = _whole(corner_halvings, self._room[:, None])
        marks = Marks(self._roots, self._leaves, halvings, corner_halvings)
        parent, corners = self._descendants(marks)
        ancestry = Descent(self._ancestry.rank[parent], self._ancestry.index[parent], corners)
        names, vertices = self._name_vertices(ancestry, marks.depth)
        in_parent = _pull_back(corners, self._leaves.corners[parent])
        return Refinement(self._mesh, self._ancestry, vertices, names, parent, in_parent, corners)

    def _descendants(self, marks: Marks) -> tuple[np.ndarray, np.ndarray]:
        """Each new cell's parent, and its corners in its root."""
        leaves = self._leaves
        (deep,) = np.nonzero(leaves.levels >= marks.depth)
        done = [(deep, leaves.corners[deep])]
        # The new squares of the level at hand, and the cells that they came from.
        origins, parent = leaves.origins[:0], deep[:0]
        for level in range(marks.depth):
            (present,) = np.nonzero(leaves.levels == level)
            origins = np.concatenate([origins, leaves.origins[present]])
            parent = np.concatenate([parent, present])
            marked = marks.contain(shifted(origins, CORNERS).reshape(-1, 3), level).reshape(-1, 4)
            is_transition = leaves.is_transition[parent] & (leaves.levels[parent] == level)

            count = np.where(is_transition, -1, marked.sum(axis=1))
            done.append((parent[count == 0], square_corners(origins[count == 0], level)))
            corners = transition_corners(origins[count == 1], marked[count == 1].argmax(1), level)
            done.append((parent[count == 1].repeat(2), corners))
            has_child = (marked & ~is_transition[:, None]) | (count == 2)[:, None]

            (row,) = np.nonzero(is_transition)
            completed = marked[row, leaves.far_corner[parent[row]]]
            kept = parent[row[~completed]]
            done.append((kept, leaves.corners[kept]))
            row = row[completed]
            has_child[row, leaves.quarter[parent[row]]] = True
            has_child[row, leaves.far_corner[parent[row]]] = True

            row, corner = np.nonzero(has_child)
            origins, parent = origins[row] * [1, 2, 2], parent[row]
            origins[:, 1:] += CORNERS[corner]
        done.append((parent, square_corners(origins, marks.depth)))

        parent, corners = (np.concatenate(arrays) for arrays in zip(*done, strict=True))
        # Both transition cells of a square have made its far quarter. Each keeps its own side.
        (mine,) = np.nonzero(leaves.hold(parent, corners.mean(axis=1)))
        order = mine[np.argsort(parent[mine], kind="stable")]
        return parent[order], corners[order]

    def _name_vertices(self, ancestry: Descent, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Name each vertex by the corner, side or inside of a root, and by its place there."""
        comm = self._mesh.comm
        size = 2 ** comm.allreduce(int(self._leaves.levels.max(initial=depth)) + 1, op=MPI.MAX)
        x, y = np.moveaxis((ancestry.corners * size).astype(np.int64), -1, 0)
        x_fixed, y_fixed = x % size == 0, y % size == 0
        entity = np.select(
            [x_fixed & y_fixed, x_fixed, y_fixed],
            [2 * (x // size) + y // size, 4 + x // size, 6 + y // size],
            default=8,
        )
        entities, which = ancestry.fetch(self._roots.entities, comm)
        x, y = x % size, y % size
        on_side = np.nonzero(x_fixed != y_fixed)
        root, side = which[on_side[0]], entity[on_side] - 4
        x[on_side] = from_lower_end(entities, root, side, x[on_side] + y[on_side], size)
        y[on_side] = 0
        names = [entities[which[:, None], entity], x, y]
        distinct, vertices = unique_rows(np.stack(names, axis=-1).reshape(-1, 3))
        return distinct, vertices.reshape(-1, 4)


def _whole(halvings: np.ndarray, most: np.ndarray) -> np.ndarray:
    return np.ceil(np.minimum(halvings - SLACK, most)).clip(min=0).astype(np.int64)


def _pull_back(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The reference coordinates of points in squares and transition cells, or just beyond them."""
    origin, to_y, to_x, far = np.moveaxis(cells[:, None], 2, 0)
    along_x, along_y, twist = to_x - origin, to_y - origin, far - to_x - to_y + origin
    area = _cross(along_x, along_y)
    # In the basis of the two sides, a point is (x, y) + x y twist. The cells are trapezia, so one
    # of the twist's components is zero.
    x, y = _cross(points - origin, along_y) / area, _cross(along_x, points - origin) / area
    twist_x, twist_y = _cross(twist, along_y) / area, _cross(along_x, twist) / area
    return np.stack([x / (1 + twist_x * y), y / (1 + twist_y * x)], axis=-1)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
