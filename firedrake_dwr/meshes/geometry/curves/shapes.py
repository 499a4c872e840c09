"""Circles, spheres, cylinders and planes, fitted to the vertices of each piece of a boundary."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from firedrake_dwr.diagnostics import as_point
from firedrake_dwr.meshes.geometry.curves.faces import unit
from firedrake_dwr.meshes.geometry.curves.pieces import Pieces

# Vertices may miss their shape by this share of what the faces' middles miss it by, and by the
# rounding of a file with six digits, up to the last share.
_MISFIT = 1e-3
_ROUNDING = 2e-6
_MOST_MISFIT = 0.05
# The normals give a cylinder's axis to a few degrees, and each step squares that error.
_AXIS_STEPS = 6


@dataclass(frozen=True)
class Shape:
    """The points x with |P (x − centre)| = radius, for a projector P. A plane's radius is zero.

    The arrays may have leading axes, for many shapes at once.
    """

    centre: np.ndarray
    projector: np.ndarray
    radius: np.ndarray

    def __getitem__(self, index: np.ndarray | int | tuple) -> Shape:
        return Shape(self.centre[index], self.projector[index], self.radius[index])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The nearest points on the shape."""
        offsets = self.offsets(points)
        return points - offsets + self.radius[..., None] * unit(offsets)

    def offsets(self, points: np.ndarray) -> np.ndarray:
        return np.einsum("...ij,...j->...i", self.projector, points - self.centre)

    def distances(self, points: np.ndarray) -> np.ndarray:
        return np.abs(np.linalg.norm(self.offsets(points), axis=-1) - self.radius)

    def __str__(self) -> str:
        dimension, centre = len(self.centre), _written(self.centre, float(self.radius))
        if np.trace(self.projector) > dimension - 0.5:
            kind = "circle" if dimension == 2 else "sphere"
            return f"a {kind} of radius {self.radius:.6g} about {centre}"
        along = np.eye(3) - self.projector
        axis = _written(unit(along[np.diag(along).argmax()]), 1.0)
        return f"a cylinder of radius {self.radius:.6g} through {centre} along {axis}"


def _written(point: np.ndarray, scale: float) -> str:
    return as_point(np.where(abs(point) < 1e-7 * scale, 0, point))


def fits(pieces: Pieces, is_named: np.ndarray) -> Iterator[tuple[Shape, np.ndarray]]:
    """A round shape for each piece, and whether it holds, for several attempts. Collective.

    Less evidence will do for the faces that the user `is_named` as curved.
    """
    faces = pieces.faces
    dimension = faces.corners.shape[2]
    projectors = np.broadcast_to(
        faces.normal_projectors[:, None], (*faces.corners.shape, dimension)
    )
    planes = (np.linalg.eigvalsh(pieces.at_vertices(np.add, projectors)) > 1e-8).sum(axis=-1)
    is_even = pieces.max(faces.sizes) < -(1 + _MISFIT) * pieces.max(-faces.sizes)
    # Any three points lie on a circle, and so do the corners of a symmetric bump.
    fewest = np.where(pieces.any(is_named | faces.are_curved), 3, np.where(is_even, 4, 5))
    # Two equal rings lie on a sphere too, so the cylinder comes first.
    axes = [np.zeros((len(pieces.names), dimension))]
    if dimension == 3:
        spread = pieces.sum(faces.sizes[:, None, None] * faces.normal_projectors)
        axes.insert(0, np.linalg.eigh(spread)[1][..., 0])
    # Of a polygon that was refined, only the first vertices lie on the curve.
    for used, needed in ((planes > 0, fewest), (planes + pieces.on_rim >= dimension, 5)):
        for axis in axes:
            shape = _least_squares(pieces, used, axis, _AXIS_STEPS if axis is not axes[-1] else 1)
            places = shape[pieces.of_face, None].offsets(faces.corners)
            keys = np.floor(1e4 * unit(places) + 0.5**0.5).astype(np.int64)
            holds = _passes_through(pieces, used, shape)
            holds &= pieces.count_distinct(keys, used) >= needed
            if dimension == 3 and axis is axes[-1]:
                # A cone with one ring of vertices lies on a sphere, and so do two rings.
                holds &= pieces.count_distinct(keys, used & ~pieces.on_rim) >= 2
            yield shape, holds


def planes(pieces: Pieces) -> Shape:
    """Each piece's mean plane. Collective."""
    faces = pieces.faces
    area = pieces.sum(faces.sizes)
    centre = pieces.sum(faces.sizes[:, None] * faces.middles) / area[:, None]
    projector = pieces.sum(faces.sizes[:, None, None] * faces.normal_projectors)
    return Shape(centre, projector / area[:, None, None], 0 * area)


def _least_squares(pieces: Pieces, used: np.ndarray, axis: np.ndarray, steps: int) -> Shape:
    """Fit |r|² = 2 r·(c + t d) + k to the `used` corners, at t along the `axis` and r across it.

    The centre then moves by c, and the axis tilts by d. A sphere's or a circle's axis is zero.
    """
    x, piece, dimension = pieces.faces.corners, pieces.of_face, axis.shape[1]
    count = np.maximum(pieces.sum(used.sum(axis=1)), 1)
    centre = pieces.sum((x * used[..., None]).sum(axis=1)) / count[:, None]
    scale = pieces.max(np.abs(x - centre[piece, None]).max(axis=(1, 2)))
    for _ in range(steps):
        y = (x - centre[piece, None]) / scale[piece, None, None]
        t = y @ axis[piece, :, None]
        r = y - t * axis[piece, None]
        rows = np.dstack([2 * r, 2 * t * r, np.ones_like(t), (r**2).sum(axis=-1)]) * used[..., None]
        moments = pieces.sum(rows.transpose(0, 2, 1) @ rows)
        found = np.linalg.pinv(moments[:, :-1, :-1], 1e-13, hermitian=True) @ moments[:, :-1, -1:]
        c, d, k = np.split(found[..., 0], [dimension, 2 * dimension], axis=1)
        centre, axis = centre + scale[:, None] * c, unit(axis + d) * axis.any(axis=1)[:, None]
    radius = scale * np.sqrt(np.abs(k[:, 0] + (c**2).sum(axis=1)))
    return Shape(centre, np.eye(dimension) - axis[:, :, None] * axis[:, None], radius)


def _passes_through(pieces: Pieces, used: np.ndarray, shape: Shape) -> np.ndarray:
    faces, own = pieces.faces, shape[pieces.of_face]
    misfit = pieces.max((own[:, None].distances(faces.corners) * used).max(axis=1))
    sagitta = pieces.max(own.distances(faces.middles))
    rounding = _ROUNDING * pieces.max(np.abs(faces.middles).max(axis=1))
    # Coordinates of a higher degree must bend the same way.
    bend = pieces.max(own.distances(faces.centres) * faces.are_curved)
    allowed = np.minimum(_MISFIT * sagitta + rounding, _MOST_MISFIT * sagitta)
    return (misfit < allowed) & (bend < 2 * _MOST_MISFIT * sagitta)
