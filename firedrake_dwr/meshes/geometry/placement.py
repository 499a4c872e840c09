"""The map from the cells of the user's mesh to the true domain.

It is the user's coordinate field, or Netgen's geometry, moved to meet what `snap` gives.
Every mesh interpolates this one map, so that a boundary's curvature is spread over a whole
first cell however deeply it is refined.
"""

from __future__ import annotations

import functools

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_dwr._backend.meshes import set_cell_coordinates, set_orientations
from firedrake_dwr.collective import collectively
from firedrake_dwr.diagnostics import warn
from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.meshes.common.cells import Descent, cell_points, cell_values, corner_coordinates
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.common.reference import reference_cell
from firedrake_dwr.meshes.geometry.boundaries import Boundaries, Snap
from firedrake_dwr.meshes.geometry.cad.bends import Bends
from firedrake_dwr.meshes.geometry.folds import first_place, fold_in, turned
from firedrake_dwr.meshes.geometry.netgen import NetgenCells, netgen_cells
from firedrake_dwr.meshes.geometry.snapping import Snapping
from firedrake_dwr.meshes.transfer.functions import Field, combine, field_of, fill
from firedrake_dwr.symbolic.enrichment import Element, enrich, raised
from firedrake_dwr.symbolic.quadrature import highest_degree


class Geometry:
    """Gives coordinates to the meshes that descend from `first`, for elements of that `degree`."""

    def __init__(self, first: fd.MeshGeometry, snap: Snap | None = None, degree: int = 1) -> None:
        self._first, self._degree = first, degree
        self._boundaries = Boundaries(first, snap)
        self.is_folded = False
        cad = self._boundaries.cad
        self._bends = None if cad is None else Bends(cad, self._unsnapped(Descent.identity(first)))

    def warn_of_folds(self, mesh: fd.MeshGeometry) -> None:
        """Once, since every later mesh inherits a fold."""
        if not self.is_folded and (place := fold_in(mesh)):
            self.is_folded = True
            warn(
                f"The mesh folds over near {place}: a cell is turned inside out. Integrals over it "
                "are wrong, refinement does not mend it, and the error bar omits it. Start "
                "from a mesh without the fold, such as one that is finer at a curved boundary.",
                mesh.comm,
            )

    @functools.cached_property
    def _netgen(self) -> NetgenCells | None:
        if self._boundaries.are_meant or self._boundaries.is_all_cad:
            return None
        cells = netgen_cells(self._first)
        if cells is not None and self._boundaries.some_are_meant:
            raise ValueError(
                "Netgen's geometry is followed whole or not at all, so snap cannot be False for "
                "one label. Say snap=False, or make that boundary a polygon in Netgen."
            )
        return cells

    @functools.cached_property
    def _snapping(self) -> Snapping | None:
        return self._boundaries.followed(searches=self._netgen is None)

    @property
    def is_curved(self) -> bool:
        """Whether more is known of the boundary than the user's coordinates tell."""
        return any(each is not None for each in (self._snapping, self._netgen, self._bends))

    @functools.cached_property
    @PETSc.Log.EventDecorator("DWRFindCurves")
    def gap(self) -> fd.Function | None:
        """The way from the first mesh to curves that it seems to stand for, if it has such."""
        field = None if self._netgen is not None else self._boundaries.gap()
        if field is None:
            return None
        space = self._first.coordinates.function_space()
        # The error of an odd degree averages out over a face.
        gap = fd.Function(enrich(space, 2 - highest_degree(space) % 2), name="gap")
        fill(gap, Descent.identity(self._first), field)
        return gap

    def cure(self) -> str:
        """How to close the `gap`."""
        return self._boundaries.description()

    @PETSc.Log.EventDecorator("DWRGeometry")
    def place(
        self, mesh: fd.MeshGeometry, ancestry: Descent, element: Element | None = None
    ) -> fd.MeshGeometry:
        """Give a newly built mesh its coordinates, in that `element` or else the user's."""
        element = element or self._first.ufl_coordinate_element()
        if self._bends is not None:
            # On flat facets, a stress would converge at first order only.
            element = raised(element, max(self._degree - basis_of(element).degree, 0))
        if element != mesh.ufl_coordinate_element():
            mesh = self._with_element(mesh, element)
        self._fill(mesh, ancestry)
        if not mesh.extruded:
            _copy_to_plex(mesh)
        return mesh

    @PETSc.Log.EventDecorator("DWRGeometry")
    def curved(self, mesh: fd.MeshGeometry, ancestry: Descent, degree: int) -> fd.MeshGeometry:
        """A mesh with the same topology, and coordinates of this degree or else the user's."""
        added = max(degree - highest_degree(self._first.coordinates.function_space()), 0)
        curved = self._with_element(mesh, raised(self._first.ufl_coordinate_element(), added))
        self._fill(curved, ancestry)
        return curved

    def gaps(self, mesh: fd.MeshGeometry, ancestry: Descent) -> np.ndarray:
        """The way to the true domain from some points on each owned cell's edges."""
        basis, (field, _) = basis_of(mesh.ufl_coordinate_element()), self._true(ancestry)
        edges, cell = cell_points(mesh, 1), basis.cell
        _, first, which = np.unique(edges, return_index=True, return_inverse=True)
        cells, own = np.divmod(first, edges.shape[1])
        nodes, gaps = cell_values(mesh.coordinates)[cells], []
        # No degree has nodes at both of these.
        for share in (0.4, 0.15)[: basis.degree]:
            points = ([share, 1 - share] @ cell.corners[cell.edges])[own]
            in_first = (cell.weights(points)[:, None] @ ancestry.corners[cells])[:, 0]
            true = collectively(functools.partial(field, cells, in_first), mesh.comm)
            gaps.append((true - combine(basis, nodes, points))[which.reshape(edges.shape), 0])
        return np.concatenate(gaps, axis=1)

    def _with_element(self, mesh: fd.MeshGeometry, element: Element) -> fd.MeshGeometry:
        name = mesh.coordinates.name()
        coordinates = fd.Function(fd.FunctionSpace(mesh, element), name=name)
        result = fd.Mesh(coordinates, name=mesh.name)
        result.tolerance = mesh.tolerance
        return result

    def _unsnapped(self, ancestry: Descent) -> Field:
        field = field_of(self._first.coordinates, ancestry)
        return field if self._netgen is None else self._netgen.replacing(field, ancestry)

    def _true(self, ancestry: Descent) -> tuple[Field, list[np.ndarray]]:
        """The map, and the cells that each correction moves."""
        field, moves = self._unsnapped(ancestry), []
        for correction in (self._bends, self._snapping):
            if correction is not None:
                field, moved = correction.correcting(field, ancestry)
                moves.append(moved)
        return field, moves

    def _fill(self, mesh: fd.MeshGeometry, ancestry: Descent) -> None:
        first, cell = self._first, reference_cell(mesh.ufl_cell())
        field, moves = self._true(ancestry)
        fill(mesh.coordinates, ancestry, field)
        if moves:
            self._check_not_inverted(mesh, ancestry, np.any(moves, axis=0))
        # A fold in a cell's corner shows only once that is refined.
        if not basis_of(mesh.ufl_coordinate_element()).is_multilinear:
            self.warn_of_folds(mesh)
        if (flipped := _orientations(first)) is not None:
            rows, which = ancestry.fetch(cell_values(flipped)[:, 0, 0], mesh.comm)
            gradients = cell.gradients(cell.centres[-1])
            mirrored = np.linalg.det(ancestry.corners.transpose(0, 2, 1) @ gradients) < 0
            set_orientations(mesh, rows[which] ^ mirrored)

    def _check_not_inverted(
        self, mesh: fd.MeshGeometry, ancestry: Descent, moved: np.ndarray
    ) -> None:
        basis = basis_of(mesh.ufl_coordinate_element())
        cell, nodes = basis.cell, cell_values(mesh.coordinates)[moved]
        corners, which = ancestry.fetch(corner_coordinates(self._first), mesh.comm)
        straight = cell.weights(ancestry.corners[moved]) @ corners[which[moved]]
        before = cell.gradients(cell.centres[-1]).T @ straight
        if place := first_place(straight[turned(basis, nodes, before)], mesh.comm):
            raise ValueError(
                f"snap turns a cell near {place} inside out. Check that it moves each point to "
                "the nearest part of the boundary, or start from a mesh that is finer there."
            )


def _orientations(mesh: fd.MeshGeometry) -> fd.CoordinatelessFunction | None:
    try:
        return mesh.cell_orientations()
    except fd.mesh.CellOrientationsRuntimeError:
        return None


def _copy_to_plex(mesh: fd.MeshGeometry) -> None:
    """PETSc keeps its own vertex positions, which ``MeshHierarchy`` and ``Submesh`` read."""
    plex, basis = mesh.topology_dm, basis_of(mesh.ufl_coordinate_element())
    start, end = plex.getDepthStratum(0)
    nodes = mesh.coordinates.function_space().cell_node_list
    place = np.empty(end - start, dtype=np.int64)
    vertices = mesh.cell_closure[:, basis.cell.columns[0]]
    place[vertices.ravel() - start] = np.arange(vertices.size)
    cells, corners = np.divmod(place, vertices.shape[1])
    values = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    if basis.is_multilinear:
        positions = values[nodes[cells, corners]]
    else:
        positions = basis.at(basis.cell.corners).transpose(0, 2, 1)[corners] @ values[nodes[cells]]
    positions = positions.reshape(-1, mesh.geometric_dimension)
    if mesh.comm.size > 1 and mesh.ufl_coordinate_element() not in ufl.H1:
        # Ranks on either side of a periodic seam see a vertex in different places.
        padding = (start, plex.getChart()[1] - end), (0, 0)
        positions = Entities(mesh).shared(np.pad(positions.real, padding))[start:end]
    vector = plex.getCoordinatesLocal()
    vector.array[:] = positions.ravel()
    plex.setCoordinatesLocal(vector)
    if basis.is_multilinear and mesh.ufl_coordinate_element() not in ufl.H1:
        set_cell_coordinates(mesh)
