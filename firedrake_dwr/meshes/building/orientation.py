"""Directions for the edges of a distributed mesh of quadrilaterals, on which all cells agree.

Opposite edges of a cell must run the same way, so the direction of one edge fixes that of a whole
ribbon of cells. On rare refined meshes, Firedrake's own orientation leaves two cells on different
ranks in disagreement. Facet integrals and elements of degree 3 or more are then wrong.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_dwr.meshes.common.cells import point_names
from firedrake_dwr.meshes.common.exchange import flooded, share

#: The corners at which each side starts and ends.
STARTS, ENDS = [0, 2, 0, 1], [1, 3, 2, 3]
#: A closure's columns after reversing sides 0 and 1, or sides 2 and 3.
REFLECTIONS = [1, 0, 3, 2, 4, 5, 7, 6, 8], [2, 3, 0, 1, 5, 4, 6, 7, 8]


def orient(topology: fd.mesh.MeshTopology) -> None:
    """Reflect cells in ``cell_closure`` until they agree. Call it before anything reads that."""
    plex, closure = topology.topology_dm, topology.cell_closure
    names = point_names(topology)
    # Arrow 2 e runs along edge e from its lower vertex to its higher, and 2 e + 1 runs back.
    arrows = 2 * closure[:, 4:8] + (names[closure[:, STARTS]] > names[closure[:, ENDS]])
    one, other = arrows[:, ::2].ravel(), arrows[:, 1::2].ravel()
    links = np.concatenate([[one, other], [one ^ 1, other ^ 1]], axis=1)

    # Of a ribbon's two directions, the one that holds the highest arrow of any rank wins.
    highest = flooded(
        (2 * names[:, None] + [0, 1]).ravel(),
        tuple(links),
        lambda known: share(plex.getPointSF(), known.reshape(-1, 2), MPI.MAX).ravel(),
        topology.comm,
    )
    for side, columns in zip((0, 2), REFLECTIONS, strict=True):
        backwards = highest[arrows[:, side]] < highest[arrows[:, side] ^ 1]
        closure[backwards] = closure[backwards][:, columns]
