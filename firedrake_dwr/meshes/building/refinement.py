"""A refined mesh as arrays: its size, which is cheap, and the Firedrake mesh, which is not."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import finat.ufl
import firedrake as fd
import numpy as np
from finat.element_factory import create_element
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr.meshes.building.orientation import orient
from firedrake_dwr.meshes.building.sides import inherit_sides
from firedrake_dwr.meshes.building.topology import build_topology
from firedrake_dwr.meshes.common.cells import Cells, Descent, cell_points, corner_coordinates
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.common.exchange import (
    address,
    anywhere,
    fetch,
    highest_copies,
    rank_and_index,
)
from firedrake_dwr.meshes.common.labels import inherit_labels
from firedrake_dwr.meshes.common.reference import RESOLUTION, reference_cell

# The largest rank's share of the cells, over the mean, above which they are shared out again.
IMBALANCE = 1.2
# A marker this many steps above a whole number of them is rounded down.
SLACK = 0.05
# Beyond this, round-off would spoil a cell's reference coordinates.
MOST_HALVINGS = 40


@dataclass(eq=False)
class Refinement:
    """The cells that one rank has made, a row each, with their corners in any valid order."""

    mesh: fd.MeshGeometry
    """The mesh that is being refined."""
    ancestry: Descent
    """Its descent from the user's mesh."""
    vertices: np.ndarray
    """Each cell's vertices, numbered from zero without gaps."""
    names: np.ndarray
    """For each vertex an integer, or a row of them, that is the same on every rank."""
    parent: np.ndarray
    """The owned cell of `mesh` that each cell lies in."""
    in_parent: np.ndarray
    """The corners' reference coordinates in that cell."""
    in_first: np.ndarray | None = None
    """The same in the user's mesh, if they must be more exact than those would make them."""
    state: np.ndarray | None = None
    on_border: np.ndarray | None = None
    """The vertices that other ranks may hold too; by default all."""

    @functools.cached_property
    def cells(self) -> int:
        """The number of cells on all ranks."""
        return self.mesh.comm.allreduce(len(self.vertices))

    @functools.cached_property
    def entities(self) -> tuple[int, ...]:
        """The number of entities of each dimension, on all ranks."""
        comm, dimension = self.mesh.comm, self.mesh.topological_dimension
        vertices = comm.allreduce(int((rank_and_index(self._owners)[0] == comm.rank).sum()))
        if dimension == 1:
            return vertices, self.cells
        # Refinement does not change the Euler characteristic, V - E + F - C.
        characteristic = sum((-1) ** k * n for k, n in enumerate(count_entities(self.mesh)))
        if dimension == 2:
            return vertices, vertices + self.cells - characteristic, self.cells
        sides = len(reference_cell(self.mesh.ufl_cell()).entities[2])
        faces = (sides * self.cells + self._exterior_faces()) // 2
        return vertices, vertices + faces - self.cells - characteristic, faces, self.cells

    def dofs(self, element: finat.ufl.FiniteElementBase) -> int:
        """The dimension of the element's space."""
        return count_dofs(element, list(enumerate(self.entities)))

    def build(
        self, first: fd.MeshGeometry, rebalance: bool
    ) -> tuple[fd.MeshGeometry, Cells, Descent]:
        """The mesh, labelled but not yet placed, its cells, and their descent from the last."""
        comm, count = first.comm, len(self.vertices)
        largest = comm.allreduce(count, MPI.MAX)
        mean = self.cells / comm.size
        unbalanced = largest > max(IMBALANCE * mean, np.ceil(mean))
        topology, origins = build_topology(
            first, self.vertices, self._owners, partition=rebalance and unbalanced
        )
        if comm.size > 1 and first.ufl_cell().cellname == "quadrilateral":
            orient(topology)
        cells, descent = self._in_order_of(topology, origins)
        # The first function space makes Firedrake read the labels once and for all.
        inherit_labels(first, topology, cells.ancestry)
        inherit_sides(first, topology, cells.ancestry)
        mesh = fd.mesh.make_mesh_from_mesh_topology(topology, first.name, first.tolerance)
        return mesh, cells, descent

    @PETSc.Log.EventDecorator("DWRDescent")
    def _in_order_of(
        self, topology: fd.mesh.MeshTopology, origins: np.ndarray
    ) -> tuple[Cells, Descent]:
        """Move each cell's rows to its new owner, and its corners into Firedrake's order."""
        rank, index = rank_and_index(origins[cell_points(topology, -1)[:, 0]])

        def moved(rows: np.ndarray) -> np.ndarray:
            arrived, which = fetch(rows, rank, index, topology.comm)
            return arrived.take(which, axis=0)

        listed, corners = moved(self._owners[self.vertices]), origins[cell_points(topology, 0)]
        size = corners.shape[1]
        places = np.zeros(corners.shape, dtype=np.int8)
        for k in range(1, size):
            places += np.int8(k) * (corners == listed[:, k, None])
        order = size * np.arange(len(index))[:, None] + places

        def reordered(rows: np.ndarray) -> np.ndarray:
            return moved(rows).reshape(-1, *rows.shape[2:]).take(order, axis=0)

        old, parent, in_first = self.ancestry, self.parent, self.in_first
        if in_first is None:
            weights = reference_cell(topology.ufl_cell()).weights(self.in_parent)
            in_first = weights @ old.corners[parent]
        ancestry = Descent(moved(old.rank[parent]), moved(old.index[parent]), reordered(in_first))
        cells = Cells(ancestry, None if self.state is None else moved(self.state), places)
        return cells, Descent(rank, moved(parent), reordered(self.in_parent))

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        """Each vertex's address on the highest rank that holds it."""
        comm, count = self.mesh.comm, len(self.names)
        owners = address(comm.rank, np.arange(count))
        if comm.size > 1:
            border = np.arange(count) if self.on_border is None else np.flatnonzero(self.on_border)
            owners[border] = highest_copies(self.names[border], border, comm)
        return owners

    def _exterior_faces(self) -> int:
        entities = Entities(self.mesh)
        sides = entities.labelled("exterior_facets", 1)[entities.of_cells(2)]
        near = sides.any(axis=1)[self.parent]
        facets = entities.cell.facets_through(self.in_parent[near])
        outside = entities.cell.inherited(sides[self.parent[near]], facets, 2)
        return self.mesh.comm.allreduce(int(outside.sum()))


def count_entities(mesh: fd.MeshGeometry) -> list[int]:
    """The number of a mesh's entities of each dimension, on all ranks."""
    plex = mesh.topology_dm
    owned = np.ones(plex.getChart()[1], dtype=bool)
    if mesh.comm.size > 1:
        owned[plex.getPointSF().getGraph()[1]] = False
    strata = map(plex.getDepthStratum, range(plex.getDimension() + 1))
    return mesh.comm.allreduce(np.array([owned[slice(*s)].sum() for s in strata])).tolist()


def count_dofs(
    element: finat.ufl.FiniteElementBase, entities: list[tuple[int | tuple[int, int], int]]
) -> int:
    """The dimension of a space, from pairs of a dimension and the number of such `entities`."""
    if type(element) is finat.ufl.MixedElement:
        return sum(count_dofs(part, entities) for part in element.sub_elements)
    if isinstance(element, finat.ufl.VectorElement | finat.ufl.TensorElement):
        part = element.sub_elements[0]
        copies = element.reference_value_size // part.reference_value_size
        return copies * count_dofs(part, entities)
    if element.family() == "Real":
        return 1
    dofs = create_element(element).entity_dofs()
    return sum(len(dofs[dimension][0]) * count for dimension, count in entities)


def check_cell_count(count: float, comm: MPI.Comm) -> None:
    """Refuse to make more cells on a rank than it could number."""
    # A cell brings up to eight DMPlex points, which have 32-bit numbers.
    if 8 * (most := comm.allreduce(count, MPI.MAX)) > np.iinfo(np.int32).max:
        raise ValueError(
            f"The marker asks for {most:.3g} cells on one rank. Its values are the number of "
            "times that each cell's diameter is halved, so they are rarely above 3."
        )


def resolved_halvings(mesh: fd.MeshGeometry) -> np.ndarray:
    """How often each cell can be halved before round-off in its coordinates spoils it."""
    x, (starts, ends) = corner_coordinates(mesh), reference_cell(mesh.ufl_cell()).edges.T
    shortest = np.linalg.norm(x[:, starts] - x[:, ends], axis=-1).min(axis=1)
    smallest = RESOLUTION * np.abs(x).max(axis=(1, 2))
    return np.floor(np.log2(np.maximum(shortest / smallest, 1)))


def check_distinct_edges(mesh: fd.MeshGeometry) -> None:
    """Refuse a mesh whose edges cannot be told apart by their ends."""
    ends = np.sort(mesh.cell_closure[:, reference_cell(mesh.ufl_cell()).edges]).astype(np.int64)
    if anywhere(len(np.unique(ends[..., 0] << 32 | ends[..., 1])) != mesh.num_edges(), mesh.comm):
        raise ValueError(
            "The mesh cannot be refined, because two of its edges join the same two vertices. "
            "Give a periodic mesh at least three cells in each periodic direction."
        )
