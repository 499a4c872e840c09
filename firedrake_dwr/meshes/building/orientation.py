"""Directions for the edges of a distributed mesh of quadrilaterals, on which all cells agree.

Opposite edges of a cell must run the same way, so the direction of one edge fixes that of a whole
ribbon of cells. On rare refined meshes, Firedrake's own orientation leaves two cells on different
ranks in disagreement. Facet integrals and elements of degree 3 or more are then wrong.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from firedrake_dwr.meshes.building.refinement import Refinement
from firedrake_dwr.meshes.common.cells import Cells, Descent, point_names
from firedrake_dwr.meshes.common.exchange import share_maximum

#: The corners at which each side starts and ends.
STARTS, ENDS = [0, 2, 0, 1], [1, 3, 2, 3]
#: A closure's columns after reversing sides 0 and 1, or sides 2 and 3.
REFLECTIONS = [1, 0, 3, 2, 4, 5, 7, 6, 8], [2, 3, 0, 1, 5, 4, 6, 7, 8]


class OrientedRefinement(Refinement):
    """A refinement that orients its quadrilaterals before it reads their corners."""

    def _in_order_of(
        self, topology: fd.mesh.MeshTopology, origins: np.ndarray
    ) -> tuple[Cells, Descent]:
        if topology.comm.size > 1 and topology.ufl_cell().cellname == "quadrilateral":
            orient(topology)
        return super()._in_order_of(topology, origins)


def orient(topology: fd.mesh.MeshTopology) -> None:
    """Reflect cells in ``cell_closure`` until they agree. Call it before anything reads that."""
    plex, closure = topology.topology_dm, topology.cell_closure
    names = point_names(topology)
    # Arrow 2 e runs along edge e from its lower vertex to its higher, and 2 e + 1 runs back.
    arrows = 2 * closure[:, 4:8] + (names[closure[:, STARTS]] > names[closure[:, ENDS]])
    one, other = arrows[:, ::2].ravel(), arrows[:, 1::2].ravel()
    links = np.concatenate([[one, other], [one ^ 1, other ^ 1]], axis=1)
    graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(2 * len(names),) * 2)
    count, ribbons = connected_components(graph, directed=False)

    # Of a ribbon's two directions, the one that holds the highest arrow of any rank wins.
    highest = (2 * names[:, None] + [0, 1]).ravel()
    while True:
        in_ribbon = np.zeros(count, dtype=highest.dtype)
        np.maximum.at(in_ribbon, ribbons, highest)
        shared = in_ribbon[ribbons].reshape(-1, 2).T.copy()
        for values in shared:
            share_maximum(plex, values)
        before, highest = highest, shared.T.ravel()
        if topology.comm.allreduce(np.array_equal(before, highest), MPI.LAND):
            break

    for side, columns in zip((0, 2), REFLECTIONS, strict=True):
        backwards = highest[arrows[:, side]] < highest[arrows[:, side] ^ 1]
        closure[backwards] = closure[backwards][:, columns]
