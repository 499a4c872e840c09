"""Local refinement of simplices by bisection, every round at once.

The rules are in ``bisection.c``. They give the coarsest conforming mesh that is as fine as was
asked, which is unique, so it does not depend on how the cells are shared among ranks.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import firedrake as fd
import numpy as np

from firedrake_dwr._backend import native
from firedrake_dwr.meshes.building.refinement import (
    MOST_HALVINGS,
    SLACK,
    Refinement,
    check_cell_count,
    check_distinct_edges,
)
from firedrake_dwr.meshes.common.cells import Cells, Descent, named_vertices
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.common.exchange import Groups, anywhere, send
from firedrake_dwr.meshes.simplices.shapes import edges_by_length, halvings_left


class Places(NamedTuple):
    """Cells of a refinement: each one's owned `root`, its `centre` there, and its `depth` below."""

    root: np.ndarray
    centre: np.ndarray
    depth: np.ndarray


class Bisector:
    """Refines one mesh of intervals, triangles or tetrahedra."""

    def __init__(self, mesh: fd.MeshGeometry, cells: Cells) -> None:
        self._mesh, self._ancestry = mesh, cells.ancestry
        self._dimension = mesh.topological_dimension
        if cells.state is None or cells.places is None:
            check_distinct_edges(mesh)
            self._corners, self._state = _first_marks(mesh, cells.ancestry)
        else:
            self._corners = np.argsort(cells.places, axis=1).astype(np.int8)
            self._state = cells.state
        self._cell_vertices, self._names = named_vertices(mesh)
        self._on_border = np.zeros(len(self._names), dtype=bool)
        self._neighbours = np.empty(0, dtype=int)
        if mesh.comm.size > 1:
            shared, ranks = Groups(self._names, mesh.comm).elsewhere()
            self._on_border[shared] = True
            self._neighbours = np.unique(ranks)
        self._vertices = np.take_along_axis(self._cell_vertices, self._corners, axis=1)
        self._call = native.load("meshes/simplices/bisection.c", mesh.comm)

    def refine(self, halvings: np.ndarray, corner_halvings: np.ndarray) -> Refinement:
        """Halve each cell's diameter so often, and so often towards each of its corners."""
        wanted = self._bisections(halvings)
        at_least = np.exp2(np.minimum(wanted, self._state[:, -1]).astype(float)).sum()
        check_cell_count(at_least, self._mesh.comm)
        vertex_wanted = np.zeros(len(self._names), dtype=np.int16)
        marked = corner_halvings > 0
        vertex_wanted[self._cell_vertices[marked]] = self._bisections(corner_halvings[marked])
        with self._forest(wanted, vertex_wanted) as forest:
            return self._closed(forest)

    def refine_at(self, places: Places, bisections: np.ndarray) -> Refinement:
        """The coarsest refinement that has so many more `bisections`, or fewer, in these places."""
        check_cell_count(np.exp2(bisections.astype(float)).sum(), self._mesh.comm)
        wanted = (places.depth + bisections).clip(0).astype(np.int16)
        with self._forest() as forest:
            cells = self._find(
                forest, places._replace(depth=np.minimum(places.depth, wanted)), True
            )
            self._call("forest_want", forest, len(cells), cells, wanted)
            return self._closed(forest)

    def holders(self, coarse: Places, fine: Places) -> np.ndarray:
        """For each of the `fine` cells, the index of the `coarse` one that holds it."""
        with self._forest() as forest:
            leaves, found = self._find(forest, coarse, True), self._find(forest, fine, False)
        order = np.argsort(leaves)
        return order[np.searchsorted(leaves[order], found)]

    @contextlib.contextmanager
    def _forest(
        self, wanted: np.ndarray | None = None, vertex_wanted: np.ndarray | None = None
    ) -> Iterator[int]:
        if wanted is None or vertex_wanted is None:
            wanted, vertex_wanted = (np.zeros(len(a), np.int16) for a in (self._state, self._names))
        forest = self._call(
            "forest_new",
            *(self._dimension, len(wanted), self._vertices, self._state, wanted),
            *(len(self._names), self._names, vertex_wanted, self._on_border),
        )
        try:
            self._checked(0 if forest else -1)
            yield forest
        finally:
            self._call("forest_free", forest)

    def _find(self, forest: int, places: Places, may_split: bool) -> np.ndarray:
        cells = places.root.astype(np.int64)
        arguments = len(cells), cells, places.centre, places.depth, int(may_split)
        self._checked(self._call("forest_find", forest, self._corners, *arguments))
        return cells

    def _checked(self, count: int) -> int:
        if anywhere(count < 0, self._mesh.comm):
            raise MemoryError("The refined mesh does not fit in memory.")
        return count

    def _closed(self, forest: int) -> Refinement:
        names, on_border, count = self._read_vertices(forest, 0, self._close(forest))
        vertices = np.empty((count, self._dimension + 1), dtype=np.int32)
        parent, state = np.empty(count, dtype=np.int32), np.empty((count, 4), dtype=np.int16)
        corners = np.empty((*vertices.shape, self._dimension))
        self._call("forest_leaves", forest, self._corners, vertices, parent, state, corners)
        return Refinement(
            self._mesh, self._ancestry, vertices, names, parent, corners, None, state, on_border
        )

    def _bisections(self, halvings: np.ndarray) -> np.ndarray:
        bisections = np.clip(halvings, 0, MOST_HALVINGS) * self._dimension
        return np.ceil(bisections - SLACK).astype(np.int16)

    def _close(self, forest: int) -> int:
        """Bisect, and tell neighbours of new vertices on the border, until all ranks agree."""
        comm, known = self._mesh.comm, len(self._names)
        demands = np.empty(0, dtype=np.uint64)
        while True:
            count = self._checked(self._call("forest_close", forest, len(demands), demands))
            names, on_border, _ = self._read_vertices(forest, known, count)
            news, known = names[on_border].view(np.uint64), count
            if not comm.allreduce(len(news)):
                return count
            ranks = np.repeat(self._neighbours, len(news))
            demands = np.sort(send(np.tile(news, len(self._neighbours)), ranks, comm)[0])

    def _read_vertices(
        self, forest: int, start: int, end: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Some vertices' names, whether other ranks may hold them, and the number of cells."""
        names, on_border = np.empty(end - start, dtype=np.int64), np.empty(end - start, dtype=bool)
        return names, on_border, self._call("forest_vertices", forest, start, names, on_border)


def _first_marks(mesh: fd.MeshGeometry, ancestry: Descent) -> tuple[np.ndarray, np.ndarray]:
    """Mark the longest edge of each cell and face of a mesh that bisection did not make.

    Returns
    -------
    corners
        Each cell's corners, those of its longest edge first.
    state
        Each cell's ``State`` in ``bisection.c``.
    """
    entities, dimension = Entities(mesh), mesh.topological_dimension
    ends, order = entities.cell.edges, edges_by_length(entities)
    edge_first = [[*edge, *np.setdiff1d(range(dimension + 1), edge)] for edge in ends]
    corners = np.array(edge_first, dtype=np.int8)[order[:, -1]]
    state = np.zeros((len(order), 4), dtype=np.int16)
    if dimension == 3:
        standing = np.argsort(order, axis=1)
        for own in (0, 1):
            opposite = np.array(list(itertools.combinations((own, 2, 3), 2))[::-1])
            face = entities.cell.edge_between[
                corners[:, opposite[:, 0]], corners[:, opposite[:, 1]]
            ]
            state[:, own] = np.take_along_axis(standing, face, axis=1).argmax(axis=1)
    state[:, -1] = dimension * halvings_left(mesh, ancestry)
    return corners, state
