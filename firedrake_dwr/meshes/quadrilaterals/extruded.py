"""Uniform refinement of an extruded mesh: its base is halved, and its layers are doubled."""

from __future__ import annotations

from dataclasses import dataclass, field

import finat.ufl
import firedrake as fd
import numpy as np

from firedrake_dwr._backend.meshes import base_mesh
from firedrake_dwr.meshes.building.refinement import Refinement, count_dofs
from firedrake_dwr.meshes.common.cells import Cells, Descent, layer_count
from firedrake_dwr.meshes.geometry.placement import Geometry
from firedrake_dwr.meshes.quadrilaterals.uniform import UniformRefiner
from firedrake_dwr.meshes.simplices.bisection import Bisector


@dataclass(frozen=True)
class _Base:
    """The mesh under the columns, its cells, and the user's mesh's counterpart."""

    mesh: fd.MeshGeometry
    cells: Cells
    first: fd.MeshGeometry


@dataclass(frozen=True)
class _Columns(Cells):
    base: _Base = field(kw_only=True)


class ExtrudedRefiner:
    """Halves every cell once in each direction, whatever the marker says."""

    step = 1.0
    is_local = False

    def __init__(self, mesh: fd.MeshGeometry, cells: Cells) -> None:
        self._layers, self._periodic = layer_count(mesh), mesh.extruded_periodic
        if isinstance(cells, _Columns):
            self._base = cells.base
        else:
            first = base_mesh(mesh)
            self._base = _Base(first, Cells(Descent.identity(first)), first)

    def refine(self, halvings: np.ndarray, corner_halvings: np.ndarray) -> _ExtrudedDraft:
        """Refine the base and the layers."""
        base = self._base
        refiner = Bisector if base.mesh.ufl_cell().is_simplex else UniformRefiner
        no_corners = np.zeros(base.cells.ancestry.corners.shape[:2])
        refinement = refiner(base.mesh, base.cells).refine(np.ones(len(no_corners)), no_corners)
        return _ExtrudedDraft(refinement, base.first, 2 * self._layers, self._periodic)


@dataclass(frozen=True)
class _ExtrudedDraft:
    base: Refinement
    first_base: fd.MeshGeometry
    layers: int
    periodic: bool

    @property
    def cells(self) -> int:
        return self.base.cells * self.layers

    def dofs(self, element: finat.ufl.FiniteElementBase) -> int:
        in_column = (self.layers + (not self.periodic), self.layers)
        entities = {
            (horizontal, vertical): count * in_column[vertical]
            for horizontal, count in enumerate(self.base.entities)
            for vertical in (0, 1)
        }
        return count_dofs(element, entities)

    def build(
        self, first: fd.MeshGeometry, rebalance: bool
    ) -> tuple[fd.MeshGeometry, Cells, Descent]:
        base, cells, descent = self.base.build(self.first_base, rebalance)
        base = Geometry(self.first_base, snap=False).place(base, cells.ancestry)
        mesh = fd.ExtrudedMesh(
            base, self.layers, periodic=self.periodic, name=first.name, tolerance=first.tolerance
        )
        ancestry = self._stacked(cells.ancestry, layer_count(first))
        columns = _Columns(ancestry, base=_Base(base, cells, self.first_base))
        return mesh, columns, self._stacked(descent, self.layers // 2)

    def _stacked(self, base: Descent, coarse_layers: int) -> Descent:
        """The descent of the columns' cells from a mesh with fewer layers."""
        ratio = self.layers // coarse_layers
        coarse_layer, within = np.divmod(np.arange(self.layers), ratio)
        columns, base_corners, dimension = base.corners.shape
        corners = np.empty((columns, self.layers, base_corners, 2, dimension + 1))
        corners[..., :-1] = base.corners[:, None, :, None]
        corners[..., -1] = (within[:, None, None] + [0, 1]) / ratio
        return Descent(
            base.rank.repeat(self.layers),
            (base.index[:, None] * coarse_layers + coarse_layer).ravel(),
            corners.reshape(-1, 2 * base_corners, dimension + 1),
        )
