"""The '+' side of each labelled interface, kept on every mesh that descends from the user's."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_dwr._backend.meshes import plus_cells
from firedrake_dwr._backend.native import call_petsc
from firedrake_dwr.meshes.common.cells import Descent, cell_points, point_names
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.common.exchange import anywhere
from firedrake_dwr.meshes.common.labels import FACET_LABEL, label_values


def inherit_sides(first: fd.MeshGeometry, mesh: fd.mesh.MeshTopology, ancestry: Descent) -> None:
    """Make the cell that lies in a '+' cell of `first` the '+' cell of its facet. Collective.

    Firedrake takes the first cell of a facet's support, so call this before it reads those.
    """
    entities, dimension = Entities(first), first.topological_dimension - 1
    facets, cell = entities.of_cells(dimension), entities.cell
    labelled = entities.labelled(FACET_LABEL, *label_values(first).get(FACET_LABEL, ()))
    is_interface = (labelled & ~entities.exterior())[facets]
    if not anywhere(is_interface, mesh.comm):
        return
    # A facet's owner integrates over it, and so decides.
    (owned, cells), names = plus_cells(first), point_names(first)
    was_plus = entities.highest(owned, names[cells])[facets] == names[entities.of_cells(-1)]
    rows, which = ancestry.fetch(is_interface & was_plus, mesh.comm)

    (near,) = np.nonzero(rows.any(axis=1)[which])
    through, names = cell.facets_through(ancestry.corners[near]), point_names(mesh)
    is_plus = cell.inherited(rows[which[near]], through, dimension)
    offered = np.where(is_plus, names[cell_points(mesh, -1)[near]], -1)
    plus = Entities(mesh).highest(cell_points(mesh, dimension)[near], offered)
    points = np.flatnonzero(plus >= 0).astype(PETSc.IntType)
    call_petsc("plex_put_first", mesh.topology_dm, mesh.comm, len(points), points, plus, names)
