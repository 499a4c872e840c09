"""Firedrake's numbering of a DMPlex, found with whole arrays.

Firedrake's own way visits each point several times, which takes longer than all the rest of a
refinement.
"""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr._backend.native import call_petsc
from firedrake_dwr.meshes.common.exchange import address, broadcast
from firedrake_dwr.meshes.common.reference import ReferenceCell


def number_points(
    plex: PETSc.DMPlex, cell: ReferenceCell, comm: MPI.Comm
) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Order the points as the cells first meet them, which keeps neighbours close in memory.

    Returns
    -------
    classes
        The points that no ghost is near, the other owned points, and the ghosts.
    closure
        On simplices, each cell's points in the reference cell's order.
    """
    count, cell_count = plex.getChart()[1], plex.getHeightStratum(0)[1]
    closures = np.empty((cell_count, cell.columns[-1].stop), dtype=PETSc.IntType)
    call_petsc("plex_closures", plex, comm, *closures.shape, closures)
    visits, first_visit = closures.ravel(), np.empty(count, dtype=np.int64)
    first_visit[visits[::-1]] = np.arange(len(visits))[::-1]
    is_first = np.zeros(len(visits), dtype=bool)
    is_first[first_visit] = True
    order = visits[is_first]

    is_ghost, is_near = np.zeros((2, count), dtype=bool)
    if comm.size > 1:
        is_ghost[plex.getPointSF().getGraph()[1]] = True
        is_near[closures[is_ghost[closures].any(axis=1)]] = True
    classes = [order[mask[order]] for mask in (~is_near, is_near & ~is_ghost, is_ghost)]
    if not cell.is_simplex:
        return classes, None
    return classes, _sorted_closures(plex, cell, closures, np.concatenate(classes), comm)


def _sorted_closures(
    plex: PETSc.DMPlex, cell: ReferenceCell, closures: np.ndarray, order: np.ndarray, comm: MPI.Comm
) -> np.ndarray:
    # Addresses sort as the global numbers of the vertices will.
    keys = np.empty(len(order), dtype=np.int64)
    keys[order] = address(comm.rank, np.arange(len(order)))
    broadcast(plex.getPointSF(), keys)
    if cell.dimension == 1:
        # Firedrake lists an interval's vertices in descending order.
        keys = -keys
    columns = np.zeros(16, dtype=np.int8)
    for column, entity in enumerate(cell.closure):
        columns[sum(1 << corner for corner in entity)] = column
    rows, result = np.empty(len(closures), dtype=PETSc.IntType), np.empty_like(closures)
    rows[order[order < len(closures)]] = np.arange(len(closures))
    sizes = len(closures), len(cell.corners)
    call_petsc("plex_sort_closures", plex, comm, *sizes, closures, keys, columns, rows, result)
    return result
