"""The insides of Firedrake's meshes."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TypedDict

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

#: The labels in which Firedrake keeps a DMPlex's core, owned and ghost points.
CLASS_LABELS = ("pyop2_core", "pyop2_owned", "pyop2_ghost")


class Distribution(TypedDict):
    """The ``distribution_parameters`` of ``Mesh``."""

    partition: bool
    overlap_type: tuple[fd.DistributedMeshOverlapType, int]
    partitioner_type: str | None


def owned_cells(mesh: fd.MeshGeometry) -> int:
    """The number of this rank's cells, or columns of cells, that are no ghosts. They come first."""
    return mesh.cell_set.size


def owned_nodes(V: fd.FunctionSpace) -> int:
    return V.node_set.size


def plus_cells(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The DMPlex points of the owned interior facets, and of the cells on their '+' sides."""
    interior = mesh.interior_facets
    owned = slice(interior.set.size)
    return interior.facets[owned], mesh.cell_closure[interior.facet_cell[owned, 0], -1]


def ghost_forest(V: fd.FunctionSpace) -> PETSc.SF | None:
    """The star forest from the owned nodes of `V` to their ghosts; None on one rank."""
    return V.node_set.halo.sf if V.comm.size > 1 else None


def base_mesh(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """The mesh that was extruded."""
    if mesh._base_mesh is not None:
        return mesh._base_mesh
    # A mesh that was made from a coordinate field knows only its base's topology.
    return fd.mesh.make_mesh_from_mesh_topology(mesh.topology._base_mesh, f"{mesh.name}_base")


def distribution_parameters(mesh: fd.MeshGeometry) -> Distribution:
    """The overlap and the partitioner that the mesh was made with."""
    return mesh._distribution_parameters


def set_orientations(mesh: fd.MeshGeometry, flipped: np.ndarray | int) -> None:
    """Orient an immersed mesh from an array that says which of the owned cells are flipped."""
    space = fd.FunctionSpace(mesh, "DG", 0)
    orientations = fd.Function(space, name="cell_orientations", dtype="int32")
    orientations.dat.data_wo[:] = flipped
    mesh._cell_orientations = orientations.topological


@contextlib.contextmanager
def oriented(mesh: fd.MeshGeometry) -> Iterator[None]:
    """Orient an immersed mesh for a while, if it is not. Any orientation serves a form without."""
    lacks = mesh.geometric_dimension > mesh.topological_dimension
    lacks &= not hasattr(mesh, "_cell_orientations")
    if lacks:
        set_orientations(mesh, 0)
    try:
        yield
    finally:
        if lacks:
            del mesh._cell_orientations


def all_levels(hierarchy: fd.HierarchyBase) -> list[fd.MeshGeometry]:
    """A hierarchy's meshes, with those that ``refinements_per_level`` hides."""
    return hierarchy._meshes


def twin_mesh(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """A copy of a mesh, with the same numbering and labels, that is in no hierarchy."""
    old = mesh.topology
    if mesh.extruded:
        layers = fd.utils.IntType.type(old.layers)
        topology = fd.mesh.ExtrudedMeshTopology(old._base_mesh, layers, old.extruded_periodic)
    else:
        topology = fd.mesh.MeshTopology(
            old.topology_dm.clone(),
            name=old.name,
            reorder=None,
            distribution_parameters=fd.mesh.DISTRIBUTION_PARAMETERS_NOOP,
            perm_is=old._dm_renumbering,
            comm=old.comm,
        )
    space = fd.FunctionSpace(topology, mesh.ufl_coordinate_element())
    values = mesh.coordinates.dat.data_ro_with_halos.copy()
    twin = fd.Mesh(fd.CoordinatelessFunction(space, val=values), name=mesh.name)
    twin.tolerance, twin._base_mesh = mesh.tolerance, mesh._base_mesh
    if hasattr(mesh, "_cell_orientations"):
        set_orientations(twin, mesh._cell_orientations.dat.data_ro)
    return twin


def grow_overlap(plex: PETSc.DMPlex, kind: fd.DistributedMeshOverlapType, depth: int) -> PETSc.SF:
    """Give a DMPlex the halo that ``Mesh`` would. Return the star forest from its old points."""
    if kind == fd.DistributedMeshOverlapType.VERTEX:
        return plex.distributeOverlap(depth)
    fd.cython.dmcommon.set_adjacency_callback(plex, kind)
    forest = plex.distributeOverlap(depth)
    fd.cython.dmcommon.clear_adjacency_callback(plex)
    return forest


def numbered_topology(
    plex: PETSc.DMPlex,
    comm: MPI.Comm,
    parameters: Distribution,
    classes: list[np.ndarray],
    closure: np.ndarray | None,
) -> fd.mesh.MeshTopology:
    """A topology that takes its numbering ready made, where Firedrake would visit every point.

    `classes` holds the core, owned and ghost points, each in their new order. `closure` is the
    ``cell_closure`` that follows from it, or None to leave that to Firedrake.
    """
    # Firedrake neither fills these labels if they exist, nor takes long to count empty ones.
    for name in CLASS_LABELS:
        plex.createLabel(name)
    topology = fd.mesh.MeshTopology(
        plex,
        name=plex.getName(),
        reorder=False,
        distribution_parameters=fd.mesh.DISTRIBUTION_PARAMETERS_NOOP,
        perm_is=PETSc.IS().createGeneral(np.concatenate(classes), comm=comm),
        comm=comm,
    )
    strata = [plex.getDepthStratum(depth) for depth in range(plex.getDimension() + 1)]
    sizes = []
    for name, points in zip(CLASS_LABELS, map(np.sort, classes), strict=True):
        if len(points):
            members = PETSc.IS().createGeneral(points, comm=PETSc.COMM_SELF)
            plex.getLabel(name).setStratumIS(1, members)
        sizes.append(np.diff(np.searchsorted(points, strata)))
    topology._entity_classes = np.hstack(sizes).cumsum(axis=1)
    vars(topology).pop("cell_set", None)
    topology._distribution_parameters.update(parameters)
    if closure is not None:
        topology.cell_closure = closure
    return topology


def set_cell_coordinates(mesh: fd.MeshGeometry) -> None:
    """Copy a periodic mesh's discontinuous coordinates to its DMPlex."""
    space, values = mesh.coordinates.function_space(), mesh.coordinates.dat.data_ro_with_halos
    vector = PETSc.Vec().createWithArray(
        values.copy(), bsize=space.block_size, comm=PETSc.COMM_SELF
    )
    fd.cython.dmcommon._set_dg_coordinates(
        mesh.topology_dm, space.finat_element, space.dm.getLocalSection(), vector
    )
