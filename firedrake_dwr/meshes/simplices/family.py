"""Refinements of one mesh by bisection, none of which need lie in another.

Their cells meet on the rank that owns their common ancestor, which holds the tree below it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from firedrake_dwr.meshes.building.refinement import MOST_HALVINGS, Refinement
from firedrake_dwr.meshes.common.cells import Descent
from firedrake_dwr.meshes.common.exchange import address, fetch, rank_and_index, reply, send
from firedrake_dwr.meshes.simplices.bisection import Bisector, Places


def resized(
    first: Bisector, changes: Sequence[tuple[Descent, np.ndarray]], comm: MPI.Comm
) -> Refinement:
    """The coarsest mesh that is as fine as each of these, after so many halvings of its cells.

    Negative halvings coarsen.
    """
    ancestries = [ancestry for ancestry, _ in changes]
    ranks = np.concatenate([each.rank for each in ancestries])
    places = Places(*map(np.concatenate, zip(*map(_places, ancestries), strict=True)))
    dimension = places.centre.shape[1]
    halvings = np.concatenate([each for _, each in changes])
    halvings = np.minimum(halvings, MOST_HALVINGS - places.depth / dimension)
    bisections = np.rint(dimension * halvings).astype(np.int16)
    return first.refine_at(_sent(places, ranks, comm), send(bisections, ranks, comm)[0])


def descent_between(first: Bisector, fine: Descent, coarse: Descent, comm: MPI.Comm) -> Descent:
    """The descent of one mesh from another that it lies in, given theirs from the first."""
    names = send(address(comm.rank, np.arange(len(coarse.rank))), coarse.rank, comm)[0]
    places = (_sent(_places(each), each.rank, comm) for each in (coarse, fine))
    askers = send(fine.index, fine.rank, comm)[1]
    rank, index = rank_and_index(reply(names[first.holders(*places)], askers, fine.rank, comm))
    rows, which = fetch(coarse.corners, rank, index, comm)
    origin, sides = rows[which, :1], _sides(rows[which])
    return Descent(rank, index, (fine.corners - origin) @ np.linalg.inv(sides))


def depths(ancestry: Descent) -> np.ndarray:
    """The bisections that made each cell. Each halves the volume."""
    return np.rint(-np.log2(np.abs(np.linalg.det(_sides(ancestry.corners))))).astype(np.int16)


def _sides(corners: np.ndarray) -> np.ndarray:
    return corners[:, 1:] - corners[:, :1]


def _places(ancestry: Descent) -> Places:
    return Places(ancestry.index, ancestry.corners.mean(axis=1), depths(ancestry))


def _sent(places: Places, ranks: np.ndarray, comm: MPI.Comm) -> Places:
    return Places(*(send(rows, ranks, comm)[0] for rows in places))
