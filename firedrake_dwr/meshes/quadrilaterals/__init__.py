"""Refinement of meshes whose cells are not simplices."""

from __future__ import annotations

import firedrake as fd

from firedrake_dwr.meshes.building.refinement import Refiner
from firedrake_dwr.meshes.common.cells import Cells
from firedrake_dwr.meshes.quadrilaterals.extruded import ExtrudedRefiner
from firedrake_dwr.meshes.quadrilaterals.local import QuadrilateralRefiner
from firedrake_dwr.meshes.quadrilaterals.uniform import UniformRefiner


def refiner_for(mesh: fd.MeshGeometry, cells: Cells) -> Refiner:
    """Local refinement for quadrilaterals; uniform for hexahedra and extruded meshes."""
    if mesh.extruded:
        return ExtrudedRefiner(mesh, cells)
    if mesh.topological_dimension == 2:
        return QuadrilateralRefiner(mesh, cells)
    return UniformRefiner(mesh, cells)
