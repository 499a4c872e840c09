"""The '+' side of each labelled interface, kept on every mesh that descends from the user's."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_dwr._backend.native import call_petsc
from firedrake_dwr.meshes.common.cells import Descent, cell_points, point_names
from firedrake_dwr.meshes.common.exchange import share_maximum
from firedrake_dwr.meshes.common.labels import FACET_LABEL, label_values, labelled_points
from firedrake_dwr.meshes.common.reference import reference_cell


def inherit_sides(first: fd.MeshGeometry, mesh: fd.mesh.MeshTopology, ancestry: Descent) -> None:
    """Make the cell that lies in a '+' cell of `first` the '+' cell of its facet. Collective.

    Firedrake takes the first cell of a facet's support, so call this before it reads those.
    """
    cell, plex = reference_cell(mesh.ufl_cell()), mesh.topology_dm
    was_plus = _plus_sides(first)
    if not mesh.comm.allreduce(int(was_plus.any())):
        return
    rows, which = ancestry.fetch(was_plus, mesh.comm)
    (near,) = np.nonzero(rows.any(axis=1)[which])
    carriers = cell.carriers(cell.facets_through(ancestry.corners[near]), cell.dimension - 1)
    cells, facets = np.nonzero((carriers >= 0) & rows[which[near, None], carriers])
    names = point_names(mesh)
    plus = np.full(len(names), -1)
    owners = cell_points(mesh, cell.dimension)[near[cells], 0]
    plus[cell_points(mesh, cell.dimension - 1)[near[cells], facets]] = names[owners]
    share_maximum(plex, plus)
    points = np.flatnonzero(plus >= 0).astype(PETSc.IntType)
    call_petsc("plex_put_first", plex, mesh.comm, len(points), points, plus, names)


def _plus_sides(mesh: fd.MeshGeometry) -> np.ndarray:
    """For each facet of each owned cell, whether it is a labelled interface with this cell '+'."""
    plex, dimension = mesh.topology_dm, mesh.topological_dimension
    is_interface = np.zeros(plex.getChart()[1], dtype=bool)
    for value in label_values(mesh).get(FACET_LABEL, ()):
        is_interface[labelled_points(plex, FACET_LABEL, value)] = True
    is_interface[labelled_points(plex, "exterior_facets", 1)] = False
    facets = cell_points(mesh, dimension - 1)
    if not mesh.comm.allreduce(int(is_interface[facets].any())):
        return np.zeros(facets.shape, dtype=bool)
    # A facet's owner integrates over it, and so decides.
    interior, names = mesh.interior_facets, point_names(mesh)
    owned, plus = slice(interior.set.size), np.full(len(names), -1)
    plus[interior.facets[owned]] = names[mesh.cell_closure[interior.facet_cell[owned, 0], -1]]
    share_maximum(plex, plus)
    return is_interface[facets] & (plus[facets] == names[cell_points(mesh, dimension)])
