"""A Firedrake topology from the cells that each rank holds."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import get_external_packages

from firedrake_dwr._firedrake_private import (
    distribution_parameters,
    grow_overlap,
    numbered_topology,
)
from firedrake_dwr.meshes import native
from firedrake_dwr.meshes.exchange import address, broadcast, rank_and_index
from firedrake_dwr.meshes.numbering import number_points
from firedrake_dwr.meshes.reference import reference_cell

# FIAT lists a box's corners lexicographically, and PETSc goes round its faces.
_PETSC_ORDER = {"quadrilateral": [0, 2, 3, 1], "hexahedron": [0, 2, 6, 4, 1, 5, 7, 3]}


@PETSc.Log.EventDecorator("DWRTopology")
def build_topology(
    first: fd.MeshGeometry, vertices: np.ndarray, owners: np.ndarray, partition: bool
) -> tuple[fd.mesh.MeshTopology, np.ndarray]:
    """A topology with `first`'s settings, no labels, and every vertex at the origin.

    Parameters
    ----------
    vertices
        The vertices of each of this rank's cells.
    owners
        For each vertex, its `address` on the rank that owns it.
    partition
        Whether PETSc shares the cells out afresh.

    Returns
    -------
    topology
    origins
        For each DMPlex point that is a cell or a vertex, its address in the arguments.
    """
    comm, parameters = first.comm, _distribution_parameters(first)
    plex = _plex(first, vertices, owners)
    origins = np.zeros(plex.getChart()[1], dtype=np.int64)
    origins[: len(vertices)] = address(comm.rank, np.arange(len(vertices)))
    origins[slice(*plex.getDepthStratum(0))] = owners
    if partition:
        with PETSc.Log.Event("DWRRebalance"):
            plex.getPartitioner().setType(parameters["partitioner_type"])
            origins = _migrate(origins, plex.distribute(overlap=0), plex)
    if comm.size > 1 and parameters["overlap_type"][1]:
        with PETSc.Log.Event("DWROverlap"):
            origins = _migrate(origins, grow_overlap(plex, *parameters["overlap_type"]), plex)
    plex.setName(first.topology_dm.getName())
    with PETSc.Log.Event("DWRNumbering"):
        classes, closure = number_points(plex, reference_cell(first.ufl_cell()), comm)
        return numbered_topology(plex, comm, parameters, classes, closure), origins


def _distribution_parameters(first: fd.MeshGeometry) -> dict[str, Any]:
    settings = distribution_parameters(first)
    overlap, partitioner = settings["overlap_type"], settings.get("partitioner_type")
    # A mesh that was made from an overlapped DMPlex claims to have no overlap.
    ghosts = first.cell_set.total_size - first.cell_set.size
    if not overlap[1] and first.comm.allreduce(int(ghosts)):
        overlap = (fd.DistributedMeshOverlapType.VERTEX, 1)
    # The others cannot work on a mesh that is already distributed, or ignore its shape.
    if partitioner not in ("ptscotch", "parmetis"):
        partitioner = max({"ptscotch", "parmetis"} & set(get_external_packages()), default="simple")
    return {"partition": True, "overlap_type": overlap, "partitioner_type": partitioner}


def _migrate(values: np.ndarray, forest: PETSc.SF, plex: PETSc.DMPlex) -> np.ndarray:
    moved = np.empty(plex.getChart()[1], dtype=values.dtype)
    broadcast(forest, values, moved)
    forest.destroy()
    return moved


def _plex(first: fd.MeshGeometry, vertices: np.ndarray, owners: np.ndarray) -> PETSc.DMPlex:
    comm, count = first.comm, len(vertices)
    order = _PETSC_ORDER.get(first.ufl_cell().cellname, slice(None))
    vertices = np.ascontiguousarray(vertices[:, order], dtype=PETSc.IntType)
    coordinates = np.zeros((len(owners), first.geometric_dimension), dtype=PETSc.RealType)
    plex = PETSc.DMPlex().create(comm=comm)
    plex.setDimension(first.topological_dimension)
    native.call_petsc(
        "plex_from_cells", plex, comm, *vertices.shape, vertices, *coordinates.shape, coordinates
    )
    if comm.size > 1:
        rank, index = rank_and_index(owners)
        (ghosts,) = np.nonzero(rank != comm.rank)
        roots = np.column_stack([rank, index + np.array(comm.allgather(count))[rank]])[ghosts]
        forest = plex.getPointSF()
        leaves = (count + ghosts).astype(PETSc.IntType)
        forest.setGraph(count + len(owners), leaves, roots.astype(PETSc.IntType))
        plex.setPointSF(forest)
        plex.getCoordinateDM().setPointSF(forest)
    plex.interpolate()
    return plex
