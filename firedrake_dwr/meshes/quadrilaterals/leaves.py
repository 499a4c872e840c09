"""The cells of a refined mesh, as the leaves of trees: squares and transition cells.

A cell's corners in its root are binary fractions, and exact. They tell all there is to know.
"""

from __future__ import annotations

import numpy as np

from firedrake_dwr.meshes.quadrilaterals.roots import CORNERS

# The transition cells of a unit square with a mark at (0, 0).
_TRANSITION = np.array([[[1, 0], [1, 1], [2, 0], [2, 2]], [[0, 1], [0, 2], [1, 1], [2, 2]]]) / 2


def shifted(points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Each point (root, x, y) moved by each step (x, y): (points, steps, 3)."""
    return points[:, None] + np.pad(steps, ((0, 0), (1, 0)))


class Leaves:
    """Cells, given by their roots and the reference coordinates of their corners there.

    Attributes
    ----------
    levels, origins
        The square that each cell is, or is a transition cell of, by its lowest point (root, x, y).
    is_transition
        Which of the two it is.
    quarter, far_corner
        For a transition cell: the corner whose quarter of the square it covers, and the corner
        opposite the mark, whose quarter it shares with its twin.
    """

    def __init__(self, roots: np.ndarray, corners: np.ndarray) -> None:
        self.corners = corners
        lowest = corners.min(axis=1)
        extents = corners.max(axis=1) - lowest
        size = extents.max(axis=1, keepdims=True)
        origins = np.floor(lowest / size)
        self.levels = 1 - np.frexp(size[:, 0])[1].astype(np.int64)
        self.origins = np.column_stack([roots, origins.astype(np.int64)])
        self.is_transition = extents[:, 0] != extents[:, 1]
        upper = corners.mean(axis=1) / size - origins > 0.5
        self.quarter = upper @ [2, 1]
        self.far_corner = (upper ^ (extents == size)) @ [2, 1]
        self._is_upright = extents[:, 0] < extents[:, 1]
        self._far_point = (origins + CORNERS[self.far_corner]) * size

    def hold(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Which points belong to these cells, not to their twins. One twin gets the diagonal."""
        x, y = np.abs(points - self._far_point[cells]).T
        return ~self.is_transition[cells] | ((x <= y) == self._is_upright[cells])


def square_corners(origins: np.ndarray, level: int) -> np.ndarray:
    """The corners of squares in their roots."""
    return (origins[:, None, 1:] + CORNERS) / 2**level


def transition_corners(origins: np.ndarray, marked_corners: np.ndarray, level: int) -> np.ndarray:
    """The corners in their roots of the two transition cells of each square."""
    mirrored = CORNERS[marked_corners].astype(bool)
    shapes = np.where(mirrored[:, None, None], 1 - _TRANSITION, _TRANSITION)
    return ((origins[:, None, None, 1:] + shapes) / 2**level).reshape(-1, 4, 2)
