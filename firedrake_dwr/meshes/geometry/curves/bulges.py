"""How far a smooth curve or surface of no known shape lies from the middle of each edge."""

from __future__ import annotations

import numpy as np

from firedrake_dwr.meshes.geometry.curves.pieces import Pieces

# Fewer bent edges than this, for each dimension of the faces, are a chamfer or a ramp.
_FEWEST_BENT_EDGES = 3


def edge_bulges(pieces: Pieces) -> np.ndarray:
    """The vector from the edge after each face's corner to the curve. Collective.

    A parabola with the normal n at one end of the edge e passes its middle at −n (n·e) / 4.
    """
    faces = pieces.faces
    edges = faces.next(faces.corners) - faces.corners
    squares = (edges**2).sum(axis=-1)
    # With these weights, the mean of the faces' normals is exact on a circle or a sphere.
    weights = faces.sizes[:, None] / squares / (np.roll(squares, 1, 1) if faces.is_polygon else 1)
    spread = pieces.at_vertices(np.add, weights[..., None, None] * faces.normal_projectors[:, None])
    normals = np.linalg.eigh(spread)[1][..., -1]
    start, end = (
        -n * (n * e).sum(axis=-1, keepdims=True) / 4
        for n, e in ((normals, edges), (faces.next(normals), -edges))
    )
    is_bent = (_limited_mean(start, end) ** 2).sum(axis=-1) > 1e-10 * squares
    bent_edges = pieces.sum(is_bent.sum(axis=1) / 2)
    is_curve = bent_edges >= _FEWEST_BENT_EDGES * (1 + faces.is_polygon)

    # A normal on the rim is one-sided, and knows less than the one at the edge's other end.
    on_rim, next_on_rim = pieces.on_rim[..., None], faces.next(pieces.on_rim)[..., None]
    start, end = (
        np.where(on_rim > next_on_rim, end, start),
        np.where(next_on_rim > on_rim, start, end),
    )
    return _limited_mean(start, end) * is_curve[pieces.of_face, None, None]


def _limited_mean(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The mean, but at most twice the smaller: an edge that is straight at one end stays so."""
    smaller, mean = np.minimum(*np.linalg.norm([a, b], axis=-1)), (a + b) / 2
    allowed = 2 * smaller * ((a * b).sum(axis=-1) > 0)
    return mean * (allowed / np.maximum(np.linalg.norm(mean, axis=-1), allowed + 1e-300))[..., None]
