"""Collective exchanges of array rows. None gathers on one rank."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components


def anywhere(mask: np.ndarray | bool, comm: MPI.Comm) -> bool:
    """Whether any entry is true, on any rank."""
    return comm.allreduce(bool(np.any(mask)), MPI.LOR)


def largest(values: np.ndarray, comm: MPI.Comm) -> float:
    """The largest absolute value on any rank, or zero."""
    return comm.allreduce(float(np.abs(values).max(initial=0)), MPI.MAX)


def differ(rows: np.ndarray, comm: MPI.Comm, tolerance: float = 0.0) -> bool:
    """Whether the rows, on all ranks, differ by more than that share of their largest entry."""
    both = np.stack([rows, -rows], axis=1).astype(float).max(axis=0, initial=-np.inf)
    comm.Allreduce(MPI.IN_PLACE, both, MPI.MAX)
    return bool((both.sum(axis=0) > tolerance * both.max()).any())


@functools.cache
def _row_type(code: str, shape: tuple[int, ...]) -> MPI.Datatype:
    entry, width = MPI.Datatype.fromcode(code), math.prod(shape)
    # PETSc cannot reduce a derived type that holds only one entry.
    return entry if width == 1 else entry.Create_contiguous(width).Commit()


def address(rank: np.ndarray | int, index: np.ndarray) -> np.ndarray:
    """One integer for a rank and an index on it, which sorts by the rank first."""
    return np.asarray(rank, dtype=np.int64) << 32 | index


def rank_and_index(addresses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `address`."""
    return (addresses >> 32).astype(np.int32), (addresses & 0xFFFFFFFF).astype(np.int32)


def send(rows: np.ndarray, ranks: np.ndarray, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
    """Send each row to its rank. Return the rows that arrive, by sender, and their senders."""
    counts = np.bincount(ranks, minlength=comm.size)
    arriving = np.empty_like(counts)
    comm.Alltoall(counts, arriving)
    outgoing = np.ascontiguousarray(rows[np.argsort(ranks, kind="stable")])
    incoming = np.empty((arriving.sum(), *rows.shape[1:]), dtype=rows.dtype)
    row = _row_type(rows.dtype.char, rows.shape[1:])
    comm.Alltoallv([outgoing, counts, row], [incoming, arriving, row])
    return incoming, np.repeat(np.arange(comm.size), arriving)


def reply(
    answers: np.ndarray, senders: np.ndarray, ranks: np.ndarray, comm: MPI.Comm
) -> np.ndarray:
    """Answer each row that `send` brought. Return the answers to the rows that went to `ranks`."""
    arrived, _ = send(answers, senders, comm)
    result = np.empty_like(arrived)
    result[np.argsort(ranks, kind="stable")] = arrived
    return result


def fetch(
    data: np.ndarray, rank: np.ndarray, index: np.ndarray, comm: MPI.Comm
) -> tuple[np.ndarray, np.ndarray]:
    """Return `rows` and `which`, where ``rows[which[i]]`` is ``data[index[i]]`` on ``rank[i]``.

    A row travels once, however often it is asked for.
    """
    if comm.size == 1:
        return data, index
    remote = rank != comm.rank
    wanted, position = np.unique(address(rank[remote], index[remote]), return_inverse=True)
    holders, rows = rank_and_index(wanted)
    asked, askers = send(rows, holders, comm)
    answers, _ = send(data[asked], askers, comm)
    which = index.copy()
    which[remote] = len(data) + position
    return np.concatenate([data, answers]) if len(answers) else data, which


def highest_copies(names: np.ndarray, numbers: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """For each name, the address of its number on the highest rank that holds it.

    A copy whose number is −1 does not count.
    """
    return Groups(names, comm).reduce(np.maximum, address(comm.rank, numbers))


def link(forest: PETSc.SF, size: int, leaves: np.ndarray, roots: np.ndarray) -> PETSc.SF:
    """Make the `leaves` among `size` items copies of the items at the addresses `roots`."""
    remote = np.column_stack(rank_and_index(roots))
    forest.setGraph(size, leaves.astype(PETSc.IntType), remote.astype(PETSc.IntType))
    return forest


def broadcast(
    forest: PETSc.SF | None, roots: np.ndarray, leaves: np.ndarray | None = None
) -> np.ndarray:
    """Copy a row from each root of a star forest to its `leaves`, or else in place."""
    leaves = roots if leaves is None else leaves
    if forest is not None and forest.comm.size > 1:
        row = _row_type(roots.dtype.char, roots.shape[1:])
        forest.bcastBegin(row, roots, leaves, MPI.REPLACE)
        forest.bcastEnd(row, roots, leaves, MPI.REPLACE)
    return leaves


def share(forest: PETSc.SF | None, rows: np.ndarray, operation: MPI.Op = MPI.SUM) -> np.ndarray:
    """Give every copy of an item the `operation` over all of its copies' `rows`, in place."""
    if forest is None or forest.comm.size == 1:
        return rows
    if rows.dtype == np.int64 and rows.ndim == 2:
        # PETSc reduces long integers only one to a row.
        rows.T[:] = [share(forest, column.copy(), operation) for column in rows.T]
        return rows
    row = _row_type(rows.dtype.char, rows.shape[1:])
    forest.reduceBegin(row, rows, rows, operation)
    forest.reduceEnd(row, rows, rows, operation)
    return broadcast(forest, rows)


def flooded(
    names: np.ndarray,
    links: tuple[np.ndarray, ...],
    offered: Callable[[np.ndarray], np.ndarray],
    comm: MPI.Comm,
) -> np.ndarray:
    """For each item, the highest of the `names` that it is connected to, on any rank.

    `links` are pairs of this rank's items. ``offered(names)`` is what each hears from other ranks.
    """
    graph = csr_array((np.ones(len(links[0])), links), shape=(len(names),) * 2)
    count, component = connected_components(graph, directed=False)
    highest = np.full(count, -1)
    while anywhere(names > highest[component], comm):
        np.maximum.at(highest, component, names)
        names = offered(highest[component])
    return highest[component]


class Groups:
    """Groups the `keys` that are equal, on whichever ranks they lie.

    A key is an integer or, if there are several axes, the integers along the last.
    """

    def __init__(self, keys: np.ndarray, comm: MPI.Comm) -> None:
        self._axes = max(keys.ndim - 1, 1)
        keys = keys.reshape(-1, math.prod(keys.shape[self._axes :]))
        # All copies of a key meet on a rank that depends on the key alone.
        self._comm, self._ranks = comm, keys.sum(axis=1) % comm.size
        met, self._senders = send(keys, self._ranks, comm)
        self._order = np.lexsort(met.T)
        is_new = np.ones(len(met), dtype=bool)
        is_new[1:] = np.diff(met[self._order], axis=0).any(axis=1)
        self._starts, self._group = np.flatnonzero(is_new), np.empty(len(met), dtype=int)
        self._group[self._order] = np.cumsum(is_new) - 1

    def reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """For each key, the `operation` over the `values` of its whole group."""
        rows = values.reshape(len(self._ranks), *values.shape[self._axes :])
        if self._comm.size > 1:
            rows, _ = send(rows, self._ranks, self._comm)
        rows = operation.reduceat(rows[self._order], self._starts)[self._group]
        if self._comm.size > 1:
            rows = reply(rows, self._senders, self._ranks, self._comm)
        return rows.reshape(values.shape)

    def elsewhere(self) -> np.ndarray:
        """The pairs of a key's index here and another rank that holds it too: (2, pairs)."""
        comm, senders = self._comm, self._senders
        index, _ = send(np.arange(len(self._ranks)), self._ranks, comm)
        shape = len(self._starts), comm.size
        holds = csr_array((np.ones(len(senders)), (self._group, senders)), shape=shape)
        rows, ranks = holds[self._group].nonzero()
        rows, ranks = rows[ranks != senders[rows]], ranks[ranks != senders[rows]]
        return send(np.column_stack([index[rows], ranks]), senders[rows], comm)[0].T


_pinned: set[int] = set()


def pin_communicator(comm: MPI.Comm) -> None:
    """Keep PETSc's copy of `comm` for good, by one empty vector that is never freed.

    Python collects garbage at different times on different ranks, which can strand an object on
    some. PETSc then frees its copy on the others alone, and its last clean-up waits for ever.
    """
    if comm.size > 1 and comm.py2f() not in _pinned:
        _pinned.add(comm.py2f())
        PETSc.Vec().create(comm).incRef()
