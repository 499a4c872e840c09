"""The labels of the user's mesh, on any mesh that descends from it."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr._backend.meshes import CLASS_LABELS
from firedrake_dwr.meshes.common.cells import Descent, cell_points
from firedrake_dwr.meshes.common.exchange import share
from firedrake_dwr.meshes.common.reference import reference_cell

CELL_LABEL, FACET_LABEL = "Cell Sets", "Face Sets"
# PETSc and Firedrake make these for every mesh.
_AUTOMATIC = {"depth", "celltype", "ghost", "exterior_facets", "interior_facets", *CLASS_LABELS}


def labelled_points(plex: PETSc.DMPlex, name: str, value: int) -> np.ndarray:
    """This rank's DMPlex points that have the value in the label."""
    if not plex.hasLabel(name) or not plex.getStratumSize(name, value):
        return np.empty(0, dtype=PETSc.IntType)
    return plex.getStratumIS(name, value).indices


def label_values(mesh: fd.MeshGeometry) -> dict[str, list[int]]:
    """The values, on any rank, of each label that the user or a mesh generator made."""
    plex = mesh.topology_dm
    names = {plex.getLabelName(i) for i in range(plex.getNumLabels())} - _AUTOMATIC
    here = {name: plex.getLabelIdIS(name).indices.tolist() for name in names}
    everywhere = mesh.comm.allgather(here)
    return {
        name: sorted({value for rank in everywhere for value in rank.get(name, ())})
        for name in sorted(set().union(*everywhere))
    }


@PETSc.Log.EventDecorator("DWRLabels")
def inherit_labels(first: fd.MeshGeometry, mesh: fd.MeshGeometry, ancestry: Descent) -> None:
    """Give each entity the labels of the entity of `first`, of its dimension, that holds it."""
    plex, cell = mesh.topology_dm, reference_cell(mesh.ufl_cell())
    values = label_values(first)
    first_kinds, kinds = _kinds(first, values)
    closures, which = ancestry.fetch(first_kinds[cell_points(first)], mesh.comm)
    point_kinds = np.zeros(plex.getChart()[1], dtype=np.int32)
    point_kinds[cell_points(mesh, cell.dimension)[:, 0]] = closures[which, -1]

    (near,) = np.nonzero(np.take(closures[:, :-1].any(axis=1), which))
    facets = cell.facets_through(ancestry.corners[near])
    touching = facets @ np.ones(facets.shape[1], dtype=np.int16) > 0
    near, facets = near[touching], facets[touching]
    for dimension in range(cell.dimension):
        coarse = closures[which[near], cell.columns[dimension]]
        point_kinds[cell_points(mesh, dimension)[near]] = cell.inherited(coarse, facets, dimension)
    share(plex.getPointSF(), point_kinds, MPI.MAX)

    (points,) = np.nonzero(point_kinds)
    points = points[np.argsort(point_kinds[points], kind="stable")].astype(PETSc.IntType)
    groups = np.split(points, np.searchsorted(point_kinds[points], np.arange(1, len(kinds))))
    strata: dict[tuple[str, int], list[np.ndarray]] = {}
    for kind, group in zip(kinds, groups, strict=True):
        for stratum in kind if len(group) else ():
            strata.setdefault(stratum, []).append(group)
    for name in values:
        plex.createLabel(name)
    for (name, value), parts in sorted(strata.items()):
        members = PETSc.IS().createGeneral(np.sort(np.concatenate(parts)), comm=PETSc.COMM_SELF)
        plex.getLabel(name).setStratumIS(value, members)
    if FACET_LABEL in values:
        # Dirichlet conditions read a facet's label on its edges and vertices too.
        plex.labelComplete(plex.getLabel(FACET_LABEL))


def _kinds(
    mesh: fd.MeshGeometry, values: dict[str, list[int]]
) -> tuple[np.ndarray, list[tuple[tuple[str, int], ...]]]:
    """Number the combinations of labels alike on all ranks. Return each point's, and the list."""
    plex = mesh.topology_dm
    numbers = np.zeros(plex.getChart()[1], dtype=np.int32)
    kinds: list[tuple[tuple[str, int], ...]] = [()]
    for name in values:
        for value in values[name]:
            points = labelled_points(plex, name, value)
            so_far, which = np.unique(numbers[points], return_inverse=True)
            numbers[points] = len(kinds) + which
            kinds += [(*kinds[number], (name, value)) for number in so_far]
    everywhere = sorted(set().union(*mesh.comm.allgather(kinds)))
    position = {kind: number for number, kind in enumerate(everywhere)}
    return np.array([position[kind] for kind in kinds], dtype=np.int32)[numbers], everywhere
