"""A distributed DMPlex, with every vertex at the origin, from the cells that each rank holds."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr._backend.native import call_petsc
from firedrake_dwr.meshes.building.overlap import LocalCells
from firedrake_dwr.meshes.common.exchange import address, highest_copies, link, rank_and_index
from firedrake_dwr.meshes.common.rows import unique_rows

# FIAT lists a box's corners lexicographically, and PETSc goes round its faces.
_BOX_CORNERS = {"quadrilateral": [0, 2, 3, 1], "hexahedron": [0, 2, 6, 4, 1, 5, 7, 3]}
# The sides of a simplex in PETSc's order, and how they are turned if all vertices ascend.
_SIDES = {2: [(0, 1), (1, 2), (0, 2)], 3: [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)]}
_TURNS = {2: [0, 0, -1], 3: [0, -2, 0, -3]}


def build_plex(first: fd.MeshGeometry, cells: LocalCells) -> PETSc.DMPlex:
    """A DMPlex of `cells`, which are of the same kind as `first`'s."""
    vertices, owners = cells.vertices, cells.owners
    comm, count = first.comm, len(vertices)
    plex = PETSc.DMPlex().create(comm=comm)
    plex.setDimension(first.topological_dimension)
    rank, index = rank_and_index(owners)
    (ghosts,) = np.nonzero(rank != comm.rank)
    leaves = [np.arange(cells.owned, count), count + ghosts]
    roots = [cells.ghosts, address(rank, index + np.array(comm.allgather(count))[rank])[ghosts]]

    if first.ufl_cell().is_simplex:
        may_own = np.arange(count) < cells.owned
        for start, members, sides in _fill_with_simplices(plex, vertices, owners, comm):
            if comm.size > 1:
                # An entity belongs to the highest rank that owns one of its cells.
                held, may_own = sides[may_own], np.zeros(len(members), dtype=bool)
                may_own[held] = True
                (border,) = np.nonzero(cells.is_shared[members].all(axis=1))
                points = np.where(may_own[border], start + border, -1)
                highest = highest_copies(owners[members[border]], points, comm)
                elsewhere = rank_and_index(highest)[0] != comm.rank
                leaves.append(start + border[elsewhere])
                roots.append(highest[elsewhere])
    else:
        vertices = _indices(vertices[:, _BOX_CORNERS[first.ufl_cell().cellname]])
        call_petsc("plex_from_cells", plex, comm, *vertices.shape, vertices, len(owners))

    if comm.size > 1:
        size = plex.getChart()[1]
        plex.setPointSF(link(plex.getPointSF(), size, *map(np.concatenate, (leaves, roots))))
    coordinates = np.zeros((len(owners), first.geometric_dimension), dtype=PETSc.RealType)
    call_petsc("plex_add_coordinates", plex, comm, first.geometric_dimension, coordinates)
    if not first.ufl_cell().is_simplex:
        plex.interpolate()
    return plex


def _fill_with_simplices(
    plex: PETSc.DMPlex, vertices: np.ndarray, owners: np.ndarray, comm: MPI.Comm
) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """Find faces and edges by sorting, which is several times faster than PETSc's hashing.

    Every simplex lists its vertices by their `owners`, so ranks agree on those that they share.
    Return the first point and the vertices of the faces, if any, and of the edges, and which of
    them are the sides of each simplex of the next dimension.
    """
    count, dimension = len(vertices), plex.getDimension()
    members = np.take_along_axis(vertices, np.argsort(owners[vertices], axis=1), axis=1)
    counts, cones, turns, strata = [count], [], [], []
    start = count + len(owners)
    for depth in range(dimension, 1, -1):
        sides = members[:, np.array(_SIDES[depth])].reshape(-1, depth)
        members, which = unique_rows(sides)
        cones.append(start + which)
        turns.append(np.tile(_TURNS[depth], counts[-1]))
        strata.append((start, members, which.reshape(-1, depth + 1)))
        counts.append(len(members))
        start += len(members)
    cones.append(count + members.ravel())
    turns.append(np.zeros(members.size, dtype=int))
    sizes = _indices([len(owners), *counts[::-1]])
    call_petsc(
        "plex_from_cones", plex, comm, sizes, *(_indices(np.concatenate(x)) for x in (cones, turns))
    )
    return strata


def _indices(values: np.ndarray | list[int]) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=PETSc.IntType)
