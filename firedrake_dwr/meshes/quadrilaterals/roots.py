"""The cells of the user's mesh, as the roots of trees: who borders whom, and their colours.

A root's corners are (0, 0), (0, 1), (1, 0), (1, 1) and its sides x = 0, x = 1, y = 0, y = 1, as
in FIAT. Two neighbours may run along their common side in opposite directions (`orientation`
says when), so they measure positions on it from its lower-numbered end.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np

from firedrake_dwr.meshes.building.orientation import ENDS, STARTS
from firedrake_dwr.meshes.building.refinement import check_distinct_edges
from firedrake_dwr.meshes.common.cells import Descent, cell_points, corner_coordinates, point_names
from firedrake_dwr.meshes.common.exchange import Groups, anywhere, send
from firedrake_dwr.meshes.common.rows import unique_rows

CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


def from_lower_end(
    entities: np.ndarray, row: np.ndarray, side: np.ndarray, along: np.ndarray, size: int
) -> np.ndarray:
    """Turn positions along roots' sides into distances from the lower-numbered ends, or back."""
    backwards = entities[row, np.take(STARTS, side)] > entities[row, np.take(ENDS, side)]
    return np.where(backwards, size - along, along)


class Roots:
    """The cells of the user's mesh. They are numbered across ranks; each rank keeps its own.

    Attributes
    ----------
    entities
        For each owned root, the global numbers of its four corners, its four sides and itself.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        check_distinct_edges(mesh)
        self.comm, self.entities = mesh.comm, point_names(mesh)[cell_points(mesh)]
        self._starts = np.cumsum([0, *self.comm.allgather(len(self.entities))])
        self._start = self._starts[self.comm.rank]
        # For each side, 4 root + side as its neighbour sees it, or -1 on the boundary.
        names = self.entities[:, 4:8].ravel()
        from_one = 4 * self._start + np.arange(len(names)) + 1
        self._neighbours = Groups(names, self.comm).reduce(np.add, from_one) - from_one - 1
        # Corner (x, y) of a root is active if x + y + parity is even.
        self._parity = self._colour(corner_coordinates(mesh))

    def of(self, ancestry: Descent) -> np.ndarray:
        """The root of each cell."""
        return self._starts[ancestry.rank] + ancestry.index

    def owners(self, roots: np.ndarray) -> np.ndarray:
        """The rank that owns each root."""
        return np.searchsorted(self._starts, roots, side="right") - 1

    def is_active(self, points: np.ndarray, level: int) -> np.ndarray:
        """Which points (root, x, y) of a level may be marked. On level 0, only the owner knows."""
        root, x, y = points.T
        return (x + y + (self._parity[root - self._start] if level == 0 else 0)) % 2 == 0

    def across(self, marks: np.ndarray, level: int) -> np.ndarray:
        """The marks with which neighbouring roots split the same edges as these marks do.

        Collective. Marks on sides come from their roots' owners, and go to their roots' owners.
        """
        size = 2**level
        _, x, y = marks.T
        index, side = np.nonzero(np.column_stack([x == 0, x == size, y == 0, y == size]))
        along = np.where(side < 2, y[index], x[index])
        row, side, along = self._cross(marks[index, 0] - self._start, side, along, size)
        if level == 0:
            # The neighbour's active corner may be at the other end of the side.
            along = (side + self._parity[row]) % 2
        fixed = side % 2 * size
        x, y = np.where(side < 2, [fixed, along], [along, fixed])
        return np.column_stack([self._start + row, x, y])

    def _cross(
        self, row: np.ndarray, side: np.ndarray, along: np.ndarray, size: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Carry positions along sides of owned roots over to the neighbouring roots."""
        along = from_lower_end(self.entities, row, side, along, size)
        root, side = np.divmod(self._neighbours[4 * row + side], 4)
        inner = root >= 0
        rows = np.column_stack([root, side, along])[inner]
        root, side, along = send(rows, self.owners(root[inner]), self.comm)[0].T
        row = root - self._start
        return row, side, from_lower_end(self.entities, row, side, along, size)

    def _colour(self, positions: np.ndarray) -> np.ndarray:
        """Choose each root's active diagonal, so that neighbours agree wherever they can.

        A front spreads from the lowest cell. Two fronts disagree only where they meet behind a
        hole with an odd number of sides; a mark there runs along that seam. Coordinates decide
        everything, so the colours do not depend on the numbering or the partition.
        """
        order = np.lexsort(positions.T[::-1], axis=0).T
        ordered = np.take_along_axis(positions, order[:, :, None], axis=1)
        keys = ordered.reshape(len(positions), 4 * positions.shape[2])
        lowest_corner_active = CORNERS[order[:, 0]].sum(axis=1) % 2

        parity = np.full(len(positions), -1)
        while anywhere(parity < 0, self.comm):
            front = self._lowest(keys, np.flatnonzero(parity < 0))
            parity[front] = lowest_corner_active[front]
            while anywhere(len(front) > 0, self.comm):
                row, side = np.repeat(front, 4), np.tile(np.arange(4), len(front))
                row, side, active_end = self._cross(row, side, (side + parity[row]) % 2, 1)
                offers = np.column_stack([row, (side + active_end) % 2])[parity[row] < 0]
                row, offered = unique_rows(offers)[0].T
                parity[row] = offered
                front, count = np.unique(row, return_counts=True)
                disputed = front[count > 1]
                parity[disputed] = lowest_corner_active[disputed]
        return parity

    def _lowest(self, keys: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """The candidate with the lowest key of all ranks, or nothing if it is elsewhere."""
        best = candidates[np.lexsort(keys[candidates].T[::-1])[:1]]
        bid = (keys[best[0]].tolist() if len(best) else [np.inf], self.comm.rank)
        return best if min(self.comm.allgather(bid)) == bid else best[:0]
