"""Uniform refinement of hexahedra, and of the quadrilaterals under an extruded mesh."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from firedrake_dwr.meshes.building.refinement import Refinement
from firedrake_dwr.meshes.common.cells import Cells, cell_points, point_names
from firedrake_dwr.meshes.common.reference import reference_cell


def halved(mesh: fd.MeshGeometry, cells: Cells) -> Refinement:
    """Give each cell a child at each corner."""
    cell, closures = reference_cell(mesh.ufl_cell()), cell_points(mesh)
    # The children's corners are the centres of the cell's entities, and take their names.
    children = (cell.corners[:, None] + cell.corners) / 2
    entities = (children[:, :, None] == cell.centres).all(axis=-1).argmax(axis=-1)
    names, vertices = np.unique(point_names(mesh)[closures[:, entities]], return_inverse=True)
    vertices = vertices.reshape(-1, len(cell.corners))
    parent = np.repeat(np.arange(len(closures)), len(children))
    in_parent = np.tile(children, (len(closures), 1, 1))
    return Refinement(mesh, cells.ancestry, vertices, names, parent, in_parent)
