"""A CAD file's faces and edges, and points on them.

Netgen's Open CASCADE evaluates one point at a time, and projects none. So Newton's method is
here, and only the first mesh may ask.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from firedrake_dwr.meshes.geometry.curves.faces import unit

if TYPE_CHECKING:
    from netgen import occ

_FORMATS = {".step": "STEP", ".stp": "STEP", ".brep": "BREP"}
# Open CASCADE may crash on a file that is cut short, so its first and last words are checked.
_WHOLE = {
    "STEP": rb"ISO-10303-21;.*END-ISO-10303-21;",
    "BREP": rb"CASCADE Topology V[1-3].*\*\s+[-+ie]1 \d+[\s0]*\Z|Open CASCADE Topology V",
}
_MILLIMETRES = {
    rb"CONVERSION_BASED_UNIT\s*\(\s*'INCH": 25.4,
    rb"CONVERSION_BASED_UNIT\s*\(\s*'FOOT": 304.8,
    rb"\.MILLI\.\s*,\s*\.METRE\.": 1.0,
    rb"\.CENTI\.\s*,\s*\.METRE\.": 10.0,
    rb"\.MICRO\.\s*,\s*\.METRE\.": 1e-3,
    rb"\$\s*,\s*\.METRE\.": 1e3,
}
# Newton's method may leave the range of a parameter, and move at each step, by this share of it.
_MARGIN = 0.2
_MOST_STEPS = 25
# Where it fails from the nearest sample, as on the other side of a thin part, it starts again
# from the nearest points of an even grid, with so many along each parameter.
_RESTARTS = 1, 2, 3, 6
_GRID = 40
_EDGE_SAMPLES = 200


def is_cad_file(value: object) -> bool:
    """Whether `value` is a path with the suffix of a STEP or BREP file."""
    return isinstance(value, str | os.PathLike) and Path(value).suffix.lower() in _FORMATS


class Part:
    """The faces, edges and corners in the file at `path`, for a mesh of that `size`. Collective."""

    def __init__(self, path: str | os.PathLike, size: float, comm: MPI.Comm) -> None:
        shape, own_unit = _read(path, comm)
        # Open CASCADE reads a STEP file in millimetres, but a mesh may be in the file's own unit.
        # A mesh may be a piece of the part, but is not much larger.
        small, large = sorted([1.0, 1 / own_unit])
        scale = small if 2 * small * np.ptp(_box(shape), axis=0).max() > size else large
        shape = shape if scale == 1 else shape.Scale((0, 0, 0), scale)
        shape.MakeTriangulation()
        self.faces = [_face(face) for face in dict.fromkeys(shape.faces)]
        self.corners = np.array([_xyz(vertex.p) for vertex in shape.vertices])
        # A pole is an edge with no curve, and asking for a point of that is a crash.
        shortest = 1e-7 * np.ptp(_box(shape), axis=0).max()
        self.edges = [_edge(edge) for edge in dict.fromkeys(shape.edges) if edge.mass > shortest]
        self.extents = np.ptp(np.vstack([each.points for each in self.faces + self.edges]), axis=0)
        self.centroid = np.array(_xyz(shape.center))


class Carrier:
    """A face or an edge. Arrays have a row for each point, with its two parameters or its one.

    ``evaluate(*parameters)`` gives the point and its derivatives. The `samples` are parameters all
    over the `shape`, and the `rim` bounds them: two ends, or segments.
    """

    def __init__(
        self,
        shape: occ.TopoDS_Shape,
        evaluate: Callable[..., tuple],
        samples: np.ndarray,
        rim: np.ndarray,
    ) -> None:
        self._shape, self._evaluate, self._rim = shape, evaluate, rim
        low, high = (bound(rim.reshape(-1, samples.shape[1]), axis=0) for bound in (np.min, np.max))
        self._low, self._span, self.dimension = low, high - low, len(low)
        self.points = self.at(samples)[0]
        self._box = _box(shape)
        self._size = np.abs(self.points).max()
        self._is_closed = np.zeros(self.dimension, dtype=bool)
        self._bounds = np.array([low - _MARGIN * self._span, high + _MARGIN * self._span])
        shares = (np.indices([_GRID] * self.dimension).reshape(self.dimension, -1).T + 0.5) / _GRID
        grid = low + shares * self._span
        tree = KDTree(self.at(grid)[0])
        self._guides = [(KDTree(self.points), samples, 1), *((tree, grid, k) for k in _RESTARTS)]
        line = np.linspace(low, high, 6)
        for axis, is_fixed in enumerate(np.eye(self.dimension, dtype=bool)):
            sides = np.array([self.at(np.where(is_fixed, end, line))[0] for end in (low, high)])
            small = 1e-6 * np.ptp(self.points, axis=0).max()
            self._is_closed[axis] = np.abs(sides[0] - sides[1]).max() < small
            # Beyond a pole or an apex lies another sheet.
            is_pole = (np.ptp(sides, axis=1).max(axis=1) < small) & (self.dimension == 2)
            self._bounds[is_pole, axis] = np.array([low, high])[is_pole, axis]

    def at(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, and the derivatives there: (points, parameters, 3)."""
        rows = map(self._evaluate, *parameters.T.tolist())
        values = np.array([_xyz(each) for row in rows for each in row])
        values = values.reshape(-1, 1 + self.dimension, 3)
        return values[:, 0], values[:, 1:]

    def tangents(self, parameters: np.ndarray) -> np.ndarray:
        """Orthonormal rows that span the tangents, from just beside what may be a pole."""
        inside = parameters + 1e-9 * (self._low + self._span / 2 - parameters)
        return orthonormal(self.at(inside)[1])

    def may_hold(self, points: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        """Which `points` lie in the bounding box."""
        return np.maximum(self._box[0] - points, points - self._box[1]).max(axis=-1) <= tolerances

    def between(self, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Weighted means of each row's `corners`, the short way across a seam."""
        turns = np.rint((corners - corners[:, :1]) / self._span) * self._is_closed
        return self._within(weights @ (corners - turns * self._span))

    def find(
        self,
        points: np.ndarray,
        reach: np.ndarray,
        starts: np.ndarray | None = None,
        across: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and places of the nearest points; NaN where none is within `reach`.

        With `across`, each point moves at right angles to its rows of that. The `starts` choose
        among the sheets. The surface or curve goes on a little beyond the shape.
        """
        parameters = np.full((len(points), self.dimension), np.nan)
        places, left = np.full(points.shape, np.nan), np.arange(len(points))
        # Each of these looks only for the points that are left by then.
        guesses = (known[tree.query(points[left], [k])[1][:, 0]] for tree, known, k in self._guides)
        for first in itertools.chain([] if starts is None else [starts.copy()], guesses):
            rows = None if across is None else across[left]
            found, feet = self._newton(points[left], first, rows)
            holds = np.linalg.norm(feet - points[left], axis=1) <= reach[left]
            parameters[left[holds]], places[left[holds]] = found[holds], feet[holds]
            if not len(left := left[~holds]):
                break
        return parameters, places

    def beyond(self, parameters: np.ndarray, places: np.ndarray) -> np.ndarray:
        """How far some points of the surface or curve lie outside the shape, as it is trimmed."""
        # Open CASCADE's distance is slow, and to the inside of a spline it may be far too long.
        is_outside, apart = ~self._covers(parameters), np.zeros(len(places))
        apart[is_outside] = _distances(self._shape, places[is_outside])
        return apart

    def distances(self, points: np.ndarray) -> np.ndarray:
        """From each point to the shape. It is slow."""
        parameters, feet = self.find(points, np.full(len(points), np.inf))
        apart = np.where(self._covers(parameters), np.linalg.norm(feet - points, axis=1), np.inf)
        return np.minimum(apart, _distances(self._shape, points))

    def _covers(self, parameters: np.ndarray) -> np.ndarray:
        """Whether a ray along the first parameter crosses the rim an odd number of times."""
        if self.dimension == 1:
            return (parameters < self._rim.T).sum(axis=1) == 1
        (u, v), is_inside = parameters.T, np.zeros(len(parameters), dtype=bool)
        for (u0, v0), (u1, v1) in self._rim.tolist() if len(u) else ():
            is_left = ((u1 - u0) * (v - v0) > (u - u0) * (v1 - v0)) == (v1 > v0)
            is_inside ^= ((v0 > v) != (v1 > v)) & is_left
        return is_inside

    def _newton(
        self, points: np.ndarray, parameters: np.ndarray, across: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        feet, active = np.full(points.shape, np.nan), np.arange(len(points))
        for _ in range(_MOST_STEPS):
            places, derivatives = self.at(parameters[active])
            rows = orthonormal(derivatives) if across is None else across[active]
            offsets = points[active] - places
            residuals = rows @ offsets[..., None]
            # The way to a nearest point converges only linearly, and serves only as a guide.
            slack = 0.01 * np.linalg.norm(offsets, axis=1) if across is None else 0
            left = np.abs(residuals).max(axis=(1, 2)) - slack
            # At a pole it ends short of round-off.
            is_met, is_near = left <= 1e-14 * self._size, left <= 1e-8 * self._size
            feet[active] = np.where(is_near[:, None], places, np.nan)
            jacobians = (rows @ derivatives.transpose(0, 2, 1))[~is_met]
            steps = (np.linalg.pinv(jacobians) @ residuals[~is_met])[..., 0]
            active, longest = active[~is_met], _MARGIN * self._span
            before = parameters[active]
            parameters[active] = self._within(before + steps.clip(-longest, longest))
            # A point that is held at a bound gets no nearer.
            is_free = np.abs(parameters[active] - before).max(axis=1) > 1e-9 * np.abs(steps).max(
                axis=1
            )
            if not len(active := active[is_free]):
                break
        return parameters, feet

    def _within(self, parameters: np.ndarray) -> np.ndarray:
        wrapped = self._low + (parameters - self._low) % self._span
        return np.where(self._is_closed, wrapped, parameters.clip(*self._bounds))


def orthonormal(rows: np.ndarray) -> np.ndarray:
    """Gram and Schmidt's basis for each set of one or two `rows`."""
    first, others = unit(rows[:, :1]), rows[:, 1:]
    return np.hstack([first, unit(others - others @ first.transpose(0, 2, 1) * first)])


def _read(path: str | os.PathLike, comm: MPI.Comm) -> tuple[occ.TopoDS_Shape, float]:
    """The file's shape, and the length in it of the file's own unit. Collective."""
    subject, kind = f"snap cannot read {os.fspath(path)!r}", _FORMATS[Path(path).suffix.lower()]
    try:
        from netgen import occ
    except ImportError as error:
        raise ImportError(
            f"{subject} without Netgen. Install it: pip install 'firedrake[netgen]'"
        ) from error
    content: bytes | OSError = b""
    if comm.rank == 0:
        try:
            content = Path(path).read_bytes()
        except OSError as error:
            content = type(error)(f"{subject}: {error.strerror}. Check {Path(path).absolute()}.")
    if isinstance(content := comm.bcast(content), OSError):
        raise content
    shape = None
    if re.search(_WHOLE[kind], content, re.DOTALL):
        with tempfile.TemporaryDirectory() as folder:
            # Netgen knows a suffix only in lower case.
            (copy := Path(folder, f"part.{kind.lower()}")).write_bytes(content)
            # Netgen's and Open CASCADE's exceptions have no narrower base.
            with contextlib.suppress(Exception):
                shape = occ.OCCGeometry(str(copy)).shape
    if shape is None or not len(shape.edges):
        raise ValueError(
            f"{subject}: its {len(content)} bytes are not a whole {kind} file with a shape in it. "
            "Export the part again."
        )
    units = (size for name, size in _MILLIMETRES.items() if re.search(name, content, re.IGNORECASE))
    return shape, next(units, 1.0)


def _xyz(point: occ.gp_Pnt) -> tuple[float, float, float]:
    return point.x, point.y, point.z


def _box(shape: occ.TopoDS_Shape) -> np.ndarray:
    return np.array([_xyz(corner) for corner in shape.bounding_box])


def _distances(shape: occ.TopoDS_Shape, points: np.ndarray) -> np.ndarray:
    from netgen import occ

    return np.array([shape.Distance(occ.Vertex(occ.Pnt(*point))) for point in points.tolist()])


def _edge(edge: occ.Edge) -> Carrier:
    low, high = np.array(edge.parameter_interval)[:, None]
    samples = np.linspace(low, high, _EDGE_SAMPLES + 1)[1:] - (high - low) / (2 * _EDGE_SAMPLES)
    return Carrier(edge, lambda s: (edge.Value(s), edge.Tangent(s)), samples, np.array([low, high]))


def _face(face: occ.Face) -> Carrier:
    """Netgen tells which parameters a face covers only in the triangles of a BREP file."""
    with tempfile.TemporaryDirectory() as folder:
        face.WriteBrep(str(path := Path(folder, "face.brep")))
        text = path.read_text()
    if not (number := re.search(r"\nFa\n.*\n2 +(\d+)", text)):
        raise ValueError(
            f"snap cannot use the CAD file's face about {face.center}, which Open CASCADE finds "
            "broken. Repair the part, and export it again."
        )
    lines = text.split("\nTriangulations ")[1].splitlines()[2 * int(number[1]) - 1 :]
    count = int(lines[0].split()[0])
    _, nodes, triangles = np.split(np.array(lines[1].split(), dtype=float), [3 * count, 5 * count])
    nodes, triangles = nodes.reshape(-1, 2), np.sort(triangles.astype(int).reshape(-1, 3) - 1)
    samples = (np.eye(3) / 2 + 1 / 6) @ nodes[triangles]
    sides = triangles[:, [0, 1, 0, 2, 1, 2]].reshape(-1, 2)
    sides, uses = np.unique(sides, axis=0, return_counts=True)
    return Carrier(face, face.surf.D1, samples.reshape(-1, 2), nodes[sides[uses == 1]])
