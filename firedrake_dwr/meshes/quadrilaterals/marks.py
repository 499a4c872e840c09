"""Which points of the trees to mark, so that the refined mesh conforms.

Level l of a root is a lattice of 2^l × 2^l squares. Its points (root, x, y) are coloured like a
chessboard, so each square has two *active* corners, on a diagonal. Only those may be *marked*,
and a mark splits every edge of its level that meets it:

    +-------+      +-------+      +---+---*
    |       |      |     / |      |   |   |
    |       |      +---+   |      +---+---+
    |       |      |   |   |      |   |   |
    +-------+      *---+---+      *---+---+
     no mark        one mark      two marks

An edge has one active end, so both its squares agree on whether it is split, and the mesh
conforms. A mark needs all the squares round it to exist. So the two transition cells of the
middle picture are never split: they give way to squares, and no angle degrades.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from firedrake_dwr.meshes.common.exchange import anywhere, reply, send
from firedrake_dwr.meshes.common.rows import rows_in, unique_rows
from firedrake_dwr.meshes.quadrilaterals.leaves import Leaves, shifted
from firedrake_dwr.meshes.quadrilaterals.roots import CORNERS, Roots


class Marks:
    """The fewest marks that halve the cells, and their corners, as often as asked.

    The first halving of a transition cell replaces it by squares. Each mark is kept on one rank,
    its home, whichever ranks hold the cells round it.

    Attributes
    ----------
    depth
        The number of levels that may hold marks, on any rank.
    """

    def __init__(
        self, roots: Roots, leaves: Leaves, halvings: np.ndarray, corner_halvings: np.ndarray
    ) -> None:
        self._roots = roots
        most = np.maximum(halvings, corner_halvings.max(axis=1))
        deepest = (leaves.levels + most)[most > 0].max(initial=0)
        self.depth: int = roots.comm.allreduce(int(deepest), op=MPI.MAX)

        (cell,) = np.nonzero(halvings)
        origins, counts = leaves.origins[cell], halvings[cell]
        last_levels = leaves.levels[cell] + counts - 1

        cell, corner = np.nonzero(corner_halvings)
        tip_levels = leaves.levels[cell] + corner_halvings[cell, corner]
        tips = np.ldexp(leaves.corners[cell, corner], tip_levels[:, None]).astype(np.int64)
        tips = np.column_stack([leaves.origins[cell, 0], tips])

        # Marks need marks on coarser levels only, so one sweep finds them all.
        self._points = {self.depth: tips[:0]}
        for level in reversed(range(self.depth)):
            new_tips = self._at_home(tips[tip_levels == level + 1], level + 1)
            wanted = [self._supports(np.concatenate([self._points[level + 1], new_tips]), level)]
            for count in np.unique(counts[last_levels == level]):
                wanted.append(_lattice(origins[(last_levels == level) & (counts == count)], count))
            points = self._at_home(np.concatenate(wanted), level)
            self._points[level] = self._shared(points[roots.is_active(points, level)], level)

    def contain(self, points: np.ndarray, level: int) -> np.ndarray:
        """Which points of a level are marked. Collective."""
        comm = self._roots.comm
        if comm.size == 1:
            return rows_in(points, self._points[level])
        points, places = unique_rows(points)
        homes = self._homes(points, level)
        asked, askers = send(points, homes, comm)
        return reply(rows_in(asked, self._points[level]), askers, homes, comm)[places]

    def _homes(self, points: np.ndarray, level: int) -> np.ndarray:
        """A root's owner keeps the marks that need its neighbours or its colour. Others scatter."""
        root, x, y = points.T
        with_owner = (x % 2**level == 0) | (y % 2**level == 0) | (level <= 1)
        scattered = (root + x // 2 + 31 * (y // 2)) % self._roots.comm.size
        return np.where(with_owner, self._roots.owners(root), scattered)

    def _at_home(self, points: np.ndarray, level: int) -> np.ndarray:
        return unique_rows(send(points, self._homes(points, level), self._roots.comm)[0])[0]

    def _supports(self, points: np.ndarray, level: int) -> np.ndarray:
        """The marks on a level that create all the squares round points of the next one."""
        squares = shifted(points, -CORNERS).reshape(-1, 3)
        inside = ((squares[:, 1:] >= 0) & (squares[:, 1:] < 2 ** (level + 1))).all(axis=1)
        root, x, y = squares[inside].T
        # A child exists if its parent's corner there is marked, or else both corners beside it.
        own = np.column_stack([root, (x + 1) // 2, (y + 1) // 2])
        beside_in_x = np.column_stack([root, ((x ^ 1) + 1) // 2, own[:, 2]])
        beside_in_y = np.column_stack([root, own[:, 1], ((y ^ 1) + 1) // 2])
        active = self._roots.is_active(own, level)
        return np.concatenate([own[active], beside_in_x[~active], beside_in_y[~active]])

    def _shared(self, marks: np.ndarray, level: int) -> np.ndarray:
        """Pass marks from root to root until they agree on every side."""
        fresh = marks
        while anywhere(len(fresh) > 0, self._roots.comm):
            arrived = unique_rows(self._roots.across(fresh, level))[0]
            fresh = arrived[~rows_in(arrived, marks)]
            marks = np.concatenate([marks, fresh])
        return marks


def _lattice(origins: np.ndarray, halvings: int) -> np.ndarray:
    """All points in the closed squares, on the level where their last halving happens."""
    size = 2 ** (halvings - 1)
    steps = np.indices((size + 1, size + 1)).reshape(2, -1).T
    return shifted(origins * [1, size, size], steps).reshape(-1, 3)
