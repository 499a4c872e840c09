"""The facets of a boundary or an interface, or the cells of a surface, as arrays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.meshes.common.cells import cell_nodes
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.common.exchange import Groups, address
from firedrake_dwr.meshes.common.labels import CELL_LABEL, FACET_LABEL, label_values


@dataclass(frozen=True)
class Faces:
    """Segments in the plane, or triangles or quadrilaterals in space: a row for each.

    Neighbours meet in a *ridge*. Ridge k of a segment is its corner k, and that of a polygon
    joins its corners k and k + 1.
    """

    comm: MPI.Comm
    entities: np.ndarray
    """Each face's number among the mesh's `Entities`."""
    edges: np.ndarray
    """The same for the edge from its corner k to the next."""
    names: np.ndarray
    """The global numbers of its corners, in order round it."""
    corners: np.ndarray
    centres: np.ndarray
    """Its centre, which coordinates of a higher degree may lift off its corners' mean."""
    labels: np.ndarray

    @cached_property
    def ridges(self) -> Groups:
        """The faces' ridges, grouped with their copies in other faces."""
        ends = self.names, self.next(self.names) if self.is_polygon else self.names
        return Groups(np.sort(np.stack(ends, axis=-1)), self.comm)

    @property
    def is_polygon(self) -> bool:
        return self.names.shape[1] > 2

    @staticmethod
    def next(values: np.ndarray) -> np.ndarray:
        """Values at corners, moved on by one corner."""
        return np.roll(values, -1, axis=1)

    def at_ridges(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduce values, for each face or for each of its ridges, over the faces of each ridge."""
        if values.ndim == 1:
            values = np.broadcast_to(values[:, None], self.names.shape)
        return self.ridges.reduce(operation, values)

    def agree(self, values: np.ndarray) -> np.ndarray:
        """At which ridges the faces have the same one of these `values`."""
        return self.at_ridges(np.minimum, values) == self.at_ridges(np.maximum, values)

    @cached_property
    def middles(self) -> np.ndarray:
        return self.corners.mean(axis=1)

    @cached_property
    def _areas(self) -> np.ndarray:
        x = self.corners - self.middles[:, None]
        if self.is_polygon:
            return np.cross(x, self.next(x)).sum(axis=1) / 2
        return 2 * x[:, 0, ::-1] * [1, -1]

    @cached_property
    def sizes(self) -> np.ndarray:
        """Lengths or areas."""
        return np.linalg.norm(self._areas, axis=-1)

    @cached_property
    def normal_projectors(self) -> np.ndarray:
        """n nᵀ, which needs no side to be chosen."""
        normals = unit(self._areas)
        return normals[:, :, None] * normals[:, None]

    @cached_property
    def conormals(self) -> np.ndarray:
        """The unit vector from each ridge straight into its face."""
        inward = self.middles[:, None] - self.corners
        if self.is_polygon:
            along = unit(self.next(self.corners) - self.corners)
            inward = inward - (inward * along).sum(axis=-1, keepdims=True) * along
        return unit(inward)

    @cached_property
    def turns(self) -> np.ndarray:
        """The angle in degrees by which each ridge bends; 180 unless just two faces meet there."""
        # |m₁ + m₂| = 2 sin(turn / 2)
        chord = np.linalg.norm(self.at_ridges(np.add, self.conormals), axis=-1)
        is_pair = self.at_ridges(np.add, np.ones(len(self.names), dtype=int)) == 2
        return np.where(is_pair, np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1))), 180.0)

    @cached_property
    def are_curved(self) -> np.ndarray:
        bulges = np.linalg.norm(self.centres - self.middles, axis=-1)
        width = self.sizes ** (0.5 if self.is_polygon else 1)
        return bulges > 1e-9 * width + 1e-13 * np.abs(self.middles).max(axis=1)


def unit(vectors: np.ndarray) -> np.ndarray:
    """The vectors scaled to length 1. Zero stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def faces_of(entities: Entities, wanted: np.ndarray) -> Iterator[Faces]:
    """The `wanted` entities that could be curved, in sets that cannot be neighbours. Collective."""
    mesh, cell = entities.mesh, entities.cell
    dimension = mesh.geometric_dimension - 1
    if not 0 < dimension <= cell.dimension:
        return
    values, numbers = label_values(mesh), entities.of_cells(dimension)
    labels = _highest_label(entities, FACET_LABEL, values)
    if dimension == cell.dimension:
        sets = [wanted[numbers]]
    else:
        outer = entities.exterior()
        inner = _interfaces(entities, numbers, labels, values) & ~outer[numbers]
        sets = [(wanted & outer)[numbers], inner & wanted[numbers]]
    counts = np.array([len(entity) for entity in cell.entities[dimension]])
    for chosen in sets:
        for count in np.unique(counts):
            cells, places = np.nonzero(chosen & (counts == count))
            if mesh.comm.allreduce(len(cells)):
                yield _faces(entities, dimension, count, cells, places, labels)


def _highest_label(entities: Entities, name: str, values: dict[str, list[int]]) -> np.ndarray:
    """For each entity, the place of its highest value in a label's list, from 1."""
    highest = np.zeros(entities.size, dtype=np.int32)
    for place, value in enumerate(values.get(name, ()), 1):
        highest[entities.labelled(name, value)] = place
    return highest


def _interfaces(
    entities: Entities, facets: np.ndarray, labels: np.ndarray, values: dict[str, list[int]]
) -> np.ndarray:
    """Which of the cells' `facets` have a label or part two labels, each from one side only."""

    def highest_beside(per_cell: np.ndarray) -> np.ndarray:
        return entities.highest(facets, per_cell[:, None], np.iinfo(per_cell.dtype).min)[facets]

    is_interface = labels[facets] > 0
    if CELL_LABEL in values:
        materials = _highest_label(entities, CELL_LABEL, values)[entities.of_cells(-1)[:, 0]]
        is_interface |= highest_beside(materials) != -highest_beside(-materials)
    cells = address(entities.mesh.comm.rank, np.arange(len(facets)))
    return is_interface & (highest_beside(cells) == cells[:, None])


def _faces(
    entities: Entities,
    dimension: int,
    count: int,
    cells: np.ndarray,
    places: np.ndarray,
    labels: np.ndarray,
) -> Faces:
    """The entities with `count` corners that have these `places` in these `cells`."""
    mesh, cell = entities.mesh, entities.cell
    # FIAT lists a quadrilateral's corners row by row.
    order = [0, 1, 3, 2] if count == 4 else list(range(count))
    local = np.array([np.resize(entity, count)[order] for entity in cell.entities[dimension]])
    basis, space = basis_of(mesh.ufl_coordinate_element()), mesh.coordinates.function_space()
    nodes = mesh.coordinates.dat.data_ro_with_halos[cell_nodes(space)[cells]]
    corners = basis.at(cell.corners)[..., 0].round(12)[local[places]] @ nodes
    centres = basis.at(cell.corners[local].mean(axis=1))[places, None, :, 0] @ nodes
    numbers = entities.of_cells(dimension)[cells, places]
    edges = entities.of_cells(1)[
        cells[:, None], cell.edge_between[local, Faces.next(local)][places]
    ]
    names = entities.names(entities.of_cells(0)[cells[:, None], local[places]])
    return Faces(mesh.comm, numbers, edges, names, corners, centres[:, 0], labels[numbers])
