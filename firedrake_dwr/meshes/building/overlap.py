"""One layer of ghost simplices, sent as rows of vertices before any DMPlex exists.

PETSc grows an overlap by migrating the whole mesh, where this touches the border alone.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from firedrake_dwr.meshes.common.exchange import Groups, address, rank_and_index, send
from firedrake_dwr.meshes.common.rows import unique_rows


@dataclass(frozen=True)
class LocalCells:
    """The cells that one rank holds: its own, and then the ghosts."""

    vertices: np.ndarray
    """Each cell's vertices."""
    owners: np.ndarray
    """For each vertex, its `address` on the rank that owns it."""
    ghosts: np.ndarray
    """The same for each ghost cell."""
    is_shared: np.ndarray
    """Vertices among which are all those of any edge or face that another rank holds too."""

    @classmethod
    def without_ghosts(cls, vertices: np.ndarray, owners: np.ndarray, comm: MPI.Comm) -> LocalCells:
        rank, index = rank_and_index(owners)
        is_shared = rank != comm.rank
        if comm.size > 1:
            is_shared[send(index[is_shared], rank[is_shared], comm)[0]] = True
        return cls(vertices, owners, np.empty(0, dtype=np.int64), is_shared)

    @property
    def owned(self) -> int:
        """The number of cells that are no ghosts."""
        return len(self.vertices) - len(self.ghosts)


def with_ghosts(cells: LocalCells, common: int, comm: MPI.Comm) -> LocalCells:
    """Add the other ranks' simplices that have `common` vertices in common with one of these."""
    sent, ranks = _neighbours(cells, common, comm)
    rows = np.column_stack([address(comm.rank, sent), cells.owners[cells.vertices[sent]]])
    rows = send(rows, ranks, comm)[0]
    names, which = np.unique(rows[:, 1:], return_inverse=True)
    (shared,) = np.nonzero(cells.is_shared)
    _, known, place = np.intersect1d(names, cells.owners[shared], True, return_indices=True)
    is_new = np.ones(len(names), dtype=bool)
    is_new[known] = False
    numbers = len(cells.owners) + np.cumsum(is_new, dtype=cells.vertices.dtype) - 1
    numbers[known] = shared[place]
    is_shared = np.concatenate([cells.is_shared, is_new[is_new]])
    is_shared[cells.vertices[sent]] = True
    return LocalCells(
        np.concatenate([cells.vertices, numbers[which].reshape(rows[:, 1:].shape)]),
        np.concatenate([cells.owners, names[is_new]]),
        rows[:, 0],
        is_shared,
    )


def _neighbours(cells: LocalCells, common: int, comm: MPI.Comm) -> np.ndarray:
    """The pairs of a cell and another rank that needs it."""
    (near,) = np.nonzero(cells.is_shared[cells.vertices].sum(axis=1) >= common)
    subsets = list(itertools.combinations(range(cells.vertices.shape[1]), common))
    entities = cells.vertices[near][:, subsets]
    rows, columns = np.nonzero(cells.is_shared[entities].all(axis=2))
    entity, rank = Groups(np.sort(cells.owners[entities[rows, columns]]), comm).elsewhere()
    return unique_rows(np.column_stack([near[rows[entity]], rank]))[0].T
