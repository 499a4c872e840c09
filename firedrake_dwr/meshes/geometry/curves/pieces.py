"""The connected pieces of a set of faces, which may span several ranks."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from firedrake_dwr.meshes.common.exchange import Groups, address, rank_and_index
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
        graph = coo_array((np.ones(len(pairs[0])), pairs), shape=(count, count))
        size, local = connected_components(graph, directed=False)

        # Each piece takes the highest address of its faces, passed on from rank to rank.
        names, offered = np.full(size, -1), own
        while comm.allreduce(bool((offered > names[local]).any()), MPI.LOR):
            np.maximum.at(names, local, offered)
            offered = np.where(links, faces.at_ridges(np.maximum, names[local]), -1).max(axis=1)
        #: Each piece's name on all ranks, and each face's piece.
        self.names, self.of_face = np.unique(names[local], return_inverse=True)
        self._copies = Groups(self.names[:, None], comm)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Each piece's sum of its faces' `values`."""
        return self._reduce(np.add, values)

    def max(self, values: np.ndarray) -> np.ndarray:
        return self._reduce(np.maximum, values)

    def any(self, mask: np.ndarray) -> np.ndarray:
        return self.sum(mask) > 0

    def at_vertices(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduce the `values` at the faces' corners over each vertex, piece by piece."""
        rows = values.reshape(self.faces.names.size, *values.shape[2:])
        return self._vertices.reduce(operation, rows).reshape(values.shape)

    @cached_property
    def on_rim(self) -> np.ndarray:
        """Which corners lie where their piece ends, or has a sharp edge."""
        ends = ~self.links
        if self.faces.is_polygon:
            ends = ends | np.roll(ends, 1, axis=1)
        return self.at_vertices(np.maximum, ends.astype(int)) > 0

    def count_distinct(self, keys: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """How many different rows of integer `keys` each piece has at its `counted` corners."""
        rows = self._with_piece(keys)
        copies = Groups(rows, self.faces.comm).reduce(np.add, counted.ravel().astype(int))
        shares = counted / np.maximum(copies, 1).reshape(counted.shape)
        return np.rint(self.sum(shares.sum(axis=1)))

    @cached_property
    def _vertices(self) -> Groups:
        return Groups(self._with_piece(self.faces.names[..., None]), self.faces.comm)

    def _with_piece(self, keys: np.ndarray) -> np.ndarray:
        pieces = self.names[self.of_face].repeat(keys.shape[1])
        return np.column_stack([pieces, keys.reshape(-1, keys.shape[2])])

    def _reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        start = -np.inf if operation is np.maximum else 0.0
        local = np.full((len(self.names), *values.shape[1:]), start)
        operation.at(local, self.of_face, values.astype(float))
        return self._copies.reduce(operation, local)
