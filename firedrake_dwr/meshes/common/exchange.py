"""Collective exchanges of array rows. None gathers on one rank."""

from __future__ import annotations

import functools
import math

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI


def anywhere(mask: np.ndarray | bool, comm: MPI.Comm) -> bool:
    """Whether any entry is true, on any rank."""
    return comm.allreduce(bool(np.any(mask)), MPI.LOR)


def largest(values: np.ndarray, comm: MPI.Comm) -> float:
    """The largest absolute value on any rank, or zero."""
    return comm.allreduce(float(np.abs(values).max(initial=0)), MPI.MAX)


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


def find_copies(names: np.ndarray, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the other ranks that hold each name, an integer or a row of them, unique on its rank.

    Returns
    -------
    index, rank, remote_index
        ``names[index[i]]`` here is ``names[remote_index[i]]`` on ``rank[i]``.
    """
    names = names[:, None] if names.ndim == 1 else names
    # All copies of a name meet on a rank that depends on the name alone.
    meeting = names.sum(axis=1) % comm.size
    met, holder = send(np.column_stack([names, np.arange(len(names))]), meeting, comm)
    order = np.lexsort(met[:, :-1].T)
    met, holder = met[order], holder[order]
    pairs = [np.empty((0, 2), dtype=int)]
    for gap in range(1, comm.size):
        (first,) = np.nonzero((met[gap:, :-1] == met[:-gap, :-1]).all(axis=1))
        if not len(first):
            break
        pairs += [np.column_stack([first, first + gap]), np.column_stack([first + gap, first])]
    here, there = np.concatenate(pairs).T
    copies = np.column_stack([met[here, -1], holder[there], met[there, -1]])
    index, rank, remote_index = send(copies, holder[here], comm)[0].T
    return index, rank, remote_index


def highest_copies(names: np.ndarray, numbers: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """For each name, the address of its number on the highest rank that holds it.

    A copy whose number is −1 does not count.
    """
    highest = address(comm.rank, numbers)
    here, rank, there = find_copies(names, comm)
    remote, which = fetch(numbers, rank, there, comm)
    np.maximum.at(highest, here, address(rank, remote[which]))
    return highest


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
    if forest is not None and forest.comm.size > 1:
        row = _row_type(rows.dtype.char, rows.shape[1:])
        forest.reduceBegin(row, rows, rows, operation)
        forest.reduceEnd(row, rows, rows, operation)
    return broadcast(forest, rows)


def share_maximum(plex: PETSc.DMPlex, rows: np.ndarray) -> np.ndarray:
    """Give every copy of a DMPlex point the largest of the copies' `rows`, in place."""
    return share(plex.getPointSF(), rows, MPI.MAX)


class Groups:
    """Groups the rows of integer `keys` that are equal, on whichever ranks they lie."""

    def __init__(self, keys: np.ndarray, comm: MPI.Comm) -> None:
        # All copies of a key meet on a rank that depends on the key alone.
        self._comm, self._ranks = comm, keys.sum(axis=1) % comm.size
        met, self._senders = send(keys, self._ranks, comm)
        self._order = np.lexsort(met.T)
        is_new = np.ones(len(met), dtype=bool)
        is_new[1:] = np.diff(met[self._order], axis=0).any(axis=1)
        self._starts, self._group = np.flatnonzero(is_new), np.empty(len(met), dtype=int)
        self._group[self._order] = np.cumsum(is_new) - 1

    def reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """For each row, the `operation` over the `values` of its whole group."""
        if self._comm.size == 1:
            return operation.reduceat(values[self._order], self._starts)[self._group]
        met, _ = send(values, self._ranks, self._comm)
        totals = operation.reduceat(met[self._order], self._starts)[self._group]
        return reply(totals, self._senders, self._ranks, self._comm)


_pinned: set[int] = set()


def pin_communicator(comm: MPI.Comm) -> None:
    """Keep PETSc's copy of `comm` for good, by one empty vector that is never freed.

    Python collects garbage at different times on different ranks, which can strand an object on
    some. PETSc then frees its copy on the others alone, and its last clean-up waits for ever.
    """
    if comm.size > 1 and comm.py2f() not in _pinned:
        _pinned.add(comm.py2f())
        PETSc.Vec().create(comm).incRef()
