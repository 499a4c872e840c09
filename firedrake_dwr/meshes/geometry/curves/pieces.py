"""The connected pieces of a set of faces, which may span several ranks."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from firedrake_dwr.meshes.common.exchange import Groups, address, flooded, rank_and_index
from firedrake_dwr.meshes.geometry.curves.faces import Faces


class Pieces:
    """The sets of `faces` that the ridges in the mask `links` join. Every method is collective.

    Arrays of pieces have a row for each piece of which this rank holds a face.
    """

    def __init__(self, faces: Faces, links: np.ndarray) -> None:
        self.faces, self.links = faces, links
        comm, count = faces.comm, len(links)
        own = address(comm.rank, np.arange(count))
        rank, neighbours = rank_and_index(faces.at_ridges(np.add, own) - own[:, None])
        here = links & (rank == comm.rank)
        pairs = np.nonzero(here)[0], neighbours[here]

        def offered(names: np.ndarray) -> np.ndarray:
            return np.where(links, faces.at_ridges(np.maximum, names), -1).max(axis=1)

        #: Each piece's name on all ranks, the highest address of its faces, and each face's piece.
        self.names, self.of_face = np.unique(
            flooded(own, pairs, offered, comm), return_inverse=True
        )
        self._copies = Groups(self.names, comm)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Each piece's sum of its faces' `values`."""
        return self._reduce(np.add, values)

    def max(self, values: np.ndarray) -> np.ndarray:
        return self._reduce(np.maximum, values)

    def any(self, mask: np.ndarray) -> np.ndarray:
        return self.sum(mask) > 0

    def at_vertices(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduce the `values` at the faces' corners over each vertex, piece by piece."""
        return self._vertices.reduce(operation, values)

    @cached_property
    def on_rim(self) -> np.ndarray:
        """Which corners lie where their piece ends, or has a sharp edge."""
        ends = ~self.links
        if self.faces.is_polygon:
            ends = ends | np.roll(ends, 1, axis=1)
        return self.at_vertices(np.maximum, ends.astype(int)) > 0

    def count_distinct(self, keys: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """How many different rows of integer `keys` each piece has at its `counted` corners."""
        copies = self._grouped(keys).reduce(np.add, counted.astype(int))
        return np.rint(self.sum((counted / np.maximum(copies, 1)).sum(axis=1)))

    @cached_property
    def _vertices(self) -> Groups:
        return self._grouped(self.faces.names)

    def _grouped(self, keys: np.ndarray) -> Groups:
        """The corners, grouped by their piece and their `keys`."""
        pieces = np.broadcast_to(self.names[self.of_face, None], keys.shape[:2])
        return Groups(np.dstack([pieces, keys]), self.faces.comm)

    def _reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        start = -np.inf if operation is np.maximum else 0.0
        local = np.full((len(self.names), *values.shape[1:]), start)
        operation.at(local, self.of_face, values.astype(float))
        return self._copies.reduce(operation, local)
