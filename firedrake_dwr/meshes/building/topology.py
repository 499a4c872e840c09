"""A Firedrake topology from the cells that each rank holds."""

from __future__ import annotations

import uuid

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import get_external_packages

from firedrake_dwr._backend.meshes import (
    Distribution,
    distribution_parameters,
    grow_overlap,
    numbered_topology,
    owned_cells,
)
from firedrake_dwr._backend.native import call_petsc
from firedrake_dwr.meshes.building.numbering import number_points
from firedrake_dwr.meshes.building.overlap import LocalCells, with_ghosts
from firedrake_dwr.meshes.building.plex import build_plex
from firedrake_dwr.meshes.common.exchange import address, anywhere, broadcast
from firedrake_dwr.meshes.common.reference import reference_cell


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
    kind, depth = parameters["overlap_type"]
    cells = LocalCells.without_ghosts(vertices, owners, comm)
    sends_ghosts = comm.size > 1 and depth == 1 and first.ufl_cell().is_simplex and not partition
    if sends_ghosts:
        with PETSc.Log.Event("DWROverlap"):
            cells = with_ghosts(cells, _common_vertices(kind, first.topological_dimension), comm)
    plex = build_plex(first, cells)
    origins = np.zeros(plex.getChart()[1], dtype=np.int64)
    origins[: len(vertices)] = address(comm.rank, np.arange(len(vertices)))
    origins[len(vertices) : len(cells.vertices)] = cells.ghosts
    origins[slice(*plex.getDepthStratum(0))] = cells.owners
    if partition:
        with PETSc.Log.Event("DWRRebalance"):
            plex.getPartitioner().setType(parameters["partitioner_type"])
            origins = _migrate(origins, plex.distribute(overlap=0), plex)
    if sends_ghosts:
        call_petsc("plex_set_overlap", plex, comm, depth)
    elif comm.size > 1 and depth:
        with PETSc.Log.Event("DWROverlap"):
            origins = _migrate(origins, grow_overlap(plex, kind, depth), plex)
    # A checkpoint file takes two topologies of one name to be the same.
    plex.setName(f"{first.name}_topology_{comm.bcast(uuid.uuid4().hex)}")
    with PETSc.Log.Event("DWRNumbering"):
        classes, closure = number_points(plex, reference_cell(first.ufl_cell()), comm)
        return numbered_topology(plex, comm, parameters, classes, closure), origins


def _distribution_parameters(first: fd.MeshGeometry) -> Distribution:
    settings = distribution_parameters(first)
    overlap, partitioner = settings["overlap_type"], settings.get("partitioner_type")
    # A mesh that was made from an overlapped DMPlex claims to have no overlap.
    if not overlap[1] and anywhere(first.num_cells() > owned_cells(first), first.comm):
        overlap = (fd.DistributedMeshOverlapType.VERTEX, 1)
    # The others cannot work on a mesh that is already distributed, or ignore its shape.
    if partitioner not in ("ptscotch", "parmetis"):
        partitioner = max({"ptscotch", "parmetis"} & set(get_external_packages()), default="simple")
    return {"partition": True, "overlap_type": overlap, "partitioner_type": partitioner}


def _common_vertices(kind: fd.DistributedMeshOverlapType, dimension: int) -> int:
    """How many vertices two simplices share, if they are neighbours in that kind of overlap."""
    kinds = fd.DistributedMeshOverlapType
    return {kinds.FACET: dimension, kinds.RIDGE: max(dimension - 1, 1), kinds.VERTEX: 1}[kind]


def _migrate(values: np.ndarray, forest: PETSc.SF, plex: PETSc.DMPlex) -> np.ndarray:
    moved = broadcast(forest, values, np.empty(plex.getChart()[1], dtype=values.dtype))
    forest.destroy()
    return moved
