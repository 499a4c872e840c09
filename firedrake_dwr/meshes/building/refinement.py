"""A refined mesh as arrays: its size, which is cheap, and the Firedrake mesh, which is not."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import finat.ufl
import firedrake as fd
import numpy as np
from finat.element_factory import create_element
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr.meshes.building.sides import inherit_sides
from firedrake_dwr.meshes.building.topology import build_topology
from firedrake_dwr.meshes.common.cells import Cells, Descent, cell_points
from firedrake_dwr.meshes.common.exchange import address, fetch, highest_copies, rank_and_index
from firedrake_dwr.meshes.common.labels import inherit_labels, labelled_points
from firedrake_dwr.meshes.common.reference import reference_cell

# The largest rank's share of the cells, over the mean, above which they are shared out again.
IMBALANCE = 1.2
# A marker this many steps above a whole number of them is rounded down.
SLACK = 0.05
# Beyond these, round-off would spoil a cell's reference or physical coordinates.
MOST_HALVINGS = 40
SMALLEST_RELATIVE_EDGE = 2.0**-44
_MOST_CELLS_ON_A_RANK = 2**28


class Draft(Protocol):
    """A refined mesh that has not been built."""

    @property
    def cells(self) -> int:
        """The number of cells on all ranks."""

    def dofs(self, element: finat.ufl.FiniteElementBase) -> int:
        """The dimension of the element's space."""

    def build(
        self, first: fd.MeshGeometry, rebalance: bool
    ) -> tuple[fd.MeshGeometry, Cells, Descent]:
        """The mesh, labelled but not yet placed, its cells, and their descent from the last."""


class Refiner(Protocol):
    """A way to refine one mesh."""

    step: float
    is_local: bool

    def refine(self, halvings: np.ndarray, corner_halvings: np.ndarray) -> Draft:
        """Halve each cell's diameter so often, and so often towards each of its corners."""


@dataclass(eq=False)
class Refinement:
    """The cells that one rank has made, a row each, with their corners in any valid order."""

    mesh: fd.MeshGeometry
    """The mesh that is being refined."""
    vertices: np.ndarray
    """Each cell's vertices, numbered from zero without gaps."""
    names: np.ndarray
    """For each vertex an integer, or a row of them, that is the same on every rank."""
    parent: np.ndarray
    """The owned cell of `mesh` that each cell lies in."""
    in_parent: np.ndarray
    """The corners' reference coordinates in that cell."""
    ancestry: Descent | Callable[[], Descent]
    """The descent from the user's mesh, or a function that finds it when it is needed."""
    state: np.ndarray | None = None
    corner_state: np.ndarray | None = None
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
        return count_dofs(element, dict(enumerate(self.entities)))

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
        order = np.repeat(size * np.arange(len(index)), size).reshape(-1, size)
        for k in range(1, size):
            order += k * (corners == listed[:, k, None])

        def reordered(rows: np.ndarray) -> np.ndarray:
            return moved(rows).reshape(-1, *rows.shape[2:]).take(order, axis=0)

        old = self.ancestry() if callable(self.ancestry) else self.ancestry
        cells = Cells(
            Descent(moved(old.rank), moved(old.index), reordered(old.corners)),
            None if self.state is None else moved(self.state),
            None if self.corner_state is None else reordered(self.corner_state),
        )
        return cells, Descent(rank, moved(self.parent), reordered(self.in_parent))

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
        plex, cell = self.mesh.topology_dm, reference_cell(self.mesh.ufl_cell())
        exterior = np.zeros(plex.getChart()[1], dtype=bool)
        exterior[labelled_points(plex, "exterior_facets", 1)] = True
        sides = exterior[cell_points(self.mesh, 2)]
        near = sides.any(axis=1)[self.parent]
        carriers = cell.carriers(cell.facets_through(self.in_parent[near]), 2)
        outside = (carriers >= 0) & sides[self.parent[near, None], carriers]
        return self.mesh.comm.allreduce(int(outside.sum()))


def count_entities(mesh: fd.MeshGeometry) -> list[int]:
    """The number of a mesh's entities of each dimension, on all ranks."""
    plex = mesh.topology_dm
    owned = np.ones(plex.getChart()[1], dtype=bool)
    if mesh.comm.size > 1:
        owned[plex.getPointSF().getGraph()[1]] = False
    strata = map(plex.getDepthStratum, range(plex.getDimension() + 1))
    return mesh.comm.allreduce(np.array([owned[slice(*s)].sum() for s in strata])).tolist()


def count_dofs(element: finat.ufl.FiniteElementBase, entities: Mapping[Any, int]) -> int:
    """The dimension of a space on a mesh with so many entities of each dimension."""
    if type(element) is finat.ufl.MixedElement:
        return sum(count_dofs(part, entities) for part in element.sub_elements)
    if isinstance(element, finat.ufl.VectorElement | finat.ufl.TensorElement):
        part = element.sub_elements[0]
        copies = element.reference_value_size // part.reference_value_size
        return copies * count_dofs(part, entities)
    if element.family() == "Real":
        return 1
    dofs = create_element(element).entity_dofs()
    return sum(len(dofs[dimension][0]) * count for dimension, count in entities.items())


def check_cell_count(count: float, comm: MPI.Comm) -> None:
    """Refuse to make more cells on a rank than it could number."""
    if (most := comm.allreduce(count, MPI.MAX)) > _MOST_CELLS_ON_A_RANK:
        raise ValueError(
            f"The marker asks for {most:.3g} cells on one rank. Its values are the number of "
            "times that each cell's diameter is halved, so they are rarely above 3."
        )


def check_distinct_edges(mesh: fd.MeshGeometry) -> None:
    """Refuse a mesh whose edges cannot be told apart by their ends."""
    cell = reference_cell(mesh.ufl_cell())
    closure = mesh.cell_closure.astype(np.int64)
    ends = np.sort(closure[:, np.array(cell.entities[1])], axis=-1)
    pairs = np.unique(ends[..., 0] << 32 | ends[..., 1])
    if mesh.comm.allreduce(len(pairs) != mesh.num_edges(), MPI.LOR):
        raise ValueError(
            "The mesh cannot be refined, because two of its edges join the same two vertices. "
            "Give a periodic mesh at least three cells in each periodic direction."
        )
