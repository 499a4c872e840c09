"""A Firedrake topology from the cells that each rank holds."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_dwr._firedrake_private import distribution_parameters
from firedrake_dwr.meshes import native

# FIAT lists a box's corners lexicographically, and PETSc goes round its faces.
_PETSC_ORDER = {"quadrilateral": [0, 2, 3, 1], "hexahedron": [0, 2, 6, 4, 1, 5, 7, 3]}


@PETSc.Log.EventDecorator("DWRTopology")
def build_topology(
    first: fd.MeshGeometry, vertices: np.ndarray, owners: np.ndarray, partition: bool
) -> fd.mesh.MeshTopology:
    """A topology with `first`'s settings, no labels, and every vertex at the origin.

    Parameters
    ----------
    vertices
        The vertices of each of this rank's cells.
    owners
        For each vertex, the rank that owns it and its number there.
    partition
        Whether PETSc shares the cells out afresh.
    """
    comm = first.comm
    plex = _plex(first, vertices, owners)
    plex.setName(first.topology_dm.getName())
    settings = distribution_parameters(first)
    overlap = settings["overlap_type"]
    # A mesh that was made from an overlapped DMPlex claims to have no overlap.
    if not overlap[1] and comm.allreduce(int(first.cell_set.total_size - first.cell_set.size)):
        overlap = (fd.DistributedMeshOverlapType.VERTEX, 1)
    parameters = {"partition": bool(partition), "overlap_type": overlap}
    if settings.get("partitioner_type") in ("ptscotch", "parmetis"):
        parameters["partitioner_type"] = settings["partitioner_type"]
    # Children follow their parents' order, which is as good for the cache as a new one.
    return fd.mesh.MeshTopology(
        plex, name=plex.getName(), reorder=False, distribution_parameters=parameters, comm=comm
    )


def _plex(first: fd.MeshGeometry, vertices: np.ndarray, owners: np.ndarray) -> PETSc.DMPlex:
    comm, count = first.comm, len(vertices)
    order = _PETSC_ORDER.get(first.ufl_cell().cellname, slice(None))
    vertices = np.ascontiguousarray(vertices[:, order], dtype=PETSc.IntType)
    coordinates = np.zeros((len(owners), first.geometric_dimension), dtype=PETSc.RealType)
    plex = PETSc.DMPlex().create(comm=comm)
    plex.setDimension(first.topological_dimension)
    call = native.load("plex.c", comm)
    error = call(
        "plex_from_cells", plex.handle, *vertices.shape, vertices, *coordinates.shape, coordinates
    )
    if error:
        raise PETSc.Error(error)
    if comm.size > 1:
        (ghosts,) = np.nonzero(owners[:, 0] != comm.rank)
        roots = owners[ghosts]
        roots[:, 1] += np.array(comm.allgather(count))[roots[:, 0]]
        forest = plex.getPointSF()
        leaves = (count + ghosts).astype(PETSc.IntType)
        forest.setGraph(count + len(owners), leaves, roots.astype(PETSc.IntType))
        plex.setPointSF(forest)
        plex.getCoordinateDM().setPointSF(forest)
    plex.interpolate()
    return plex
