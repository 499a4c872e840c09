"""The way from the first mesh's entities to a CAD file, as piecewise polynomials.

The file is asked once. Refined meshes only evaluate the polynomials, and blend them into the
cells as `Snapping` does.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import finat.ufl
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy.spatial import KDTree

from firedrake_dwr.collective import collectively
from firedrake_dwr.diagnostics import as_point, notice, warn
from firedrake_dwr.meshes.common.basis import Basis, basis_of
from firedrake_dwr.meshes.common.cells import Descent
from firedrake_dwr.meshes.common.exchange import fetch
from firedrake_dwr.meshes.geometry.cad.matching import Matching, diameters
from firedrake_dwr.meshes.geometry.cad.part import Carrier, orthonormal
from firedrake_dwr.meshes.transfer.functions import Field, combine

# By an entity's dimension: the degree, and how often it may be cut along each side. Its pieces
# are halved until they miss by the last share of the mesh's size, times the square of their cuts.
_DEGREE = {1: 8, 2: 6}
_CUTS = {1: (1, 2, 4, 8, 16, 32, 64), 2: (1, 2, 4, 8)}
_AIM = {1: 1e-12, 2: 1e-9}
# A displacement below this share of the mesh's size is round-off.
_NOTHING = 1e-13
# A miss of this share of the mesh's size gets a warning, and of an entity's diameter an error.
_DOUBTFUL = 1e-5
_WRONG = 0.01
# A cut holds its rim in its plane, unless the sine of its angle with the surface is below this.
_GRAZING = 0.2
_BATCH = 2**15


class _Table(NamedTuple):
    """The polynomials of the entities of one dimension."""

    layout: np.ndarray
    """For each such entity of each cell: this rank, its first piece, and its cuts or else zero."""
    pieces: np.ndarray
    """The displacements at each piece's nodes."""


class Bends:
    """Corrects the coordinates `field` of the first mesh so that it meets the file. Collective."""

    @PETSc.Log.EventDecorator("DWRCad")
    def __init__(self, matching: Matching, field: Field) -> None:
        self._matching, entities = matching, matching.entities
        self._comm, self._cell = entities.mesh.comm, entities.cell
        self._shifts = self._onto_file()[entities.of_cells(0), : matching.dimension + 1]
        self._tables: dict[int, _Table] = {}
        #: The largest distance that is left between the polynomials and the file, and its place.
        self._worst: tuple[float, list[float]] = 0.0, []
        for dimension in range(1, matching.dimension + 1):
            so_far, _ = self.correcting(field, Descent.identity(entities.mesh))
            tabulate = functools.partial(self._tabulate, dimension, so_far)
            self._tables[dimension] = collectively(tabulate, self._comm)
        self._report()

    def correcting(self, field: Field, ancestry: Descent) -> tuple[Field, np.ndarray]:
        """The corrected field, and which cells it may differ in. Collective."""
        cell = self._cell
        shifts, which = ancestry.fetch(self._shifts, self._comm)
        tables = {d: self._fetched(d, ancestry) for d in self._tables}
        moved = is_shifted = shifts.any(axis=(1, 2))
        for layout, _ in tables.values():
            moved = moved | layout[..., 2].any(axis=1)

        def corrected(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
            positions, rows = field(cells, points), which[cells]
            (near,) = np.nonzero(is_shifted[rows])
            positions[near] += cell.weights(points[near])[:, None] @ shifts[rows[near]]
            for dimension, (layout, pieces) in tables.items():
                for place, entity in enumerate(cell.entities[dimension]):
                    (near,) = np.nonzero(layout[rows, place, 2])
                    if len(near):
                        _, first, cuts = layout[rows[near], place].T
                        feet, weights = cell.blend(points[near], entity)
                        piece, inside = _piece_at(cell.weights(feet)[:, entity[1:]], cuts)
                        bends = combine(_basis(dimension), pieces[first + piece], inside)
                        positions[near] += weights[:, None, None] * bends
            return positions

        return corrected, moved[which]

    def _fetched(self, dimension: int, ancestry: Descent) -> _Table:
        """The table of the cells that `ancestry` names, in the order of its ``fetch``."""
        layout, pieces = self._tables[dimension]
        layout = ancestry.fetch(layout, self._comm)[0].copy()
        is_bent = layout[..., 2] > 0
        rank, first, cuts = layout[is_bent].T
        counts = cuts**dimension
        starts = np.cumsum(counts) - counts
        wanted = np.repeat(first - starts, counts) + np.arange(counts.sum())
        # An entity's pieces arrive side by side.
        pieces, arrived = fetch(pieces, np.repeat(rank, counts), wanted, self._comm)
        layout[is_bent, 1] = arrived[starts]
        return _Table(layout, pieces)

    def _by_carrier(self, dimension: int) -> Iterator[tuple[Carrier, np.ndarray]]:
        """Each face or edge of the file, and the owned cells' entities that follow it."""
        matching = self._matching
        own = np.unique(matching.entities.of_cells(dimension))
        numbers = matching.carrier_of[own]
        for number in np.unique(numbers[numbers >= 0]):
            yield matching.carriers[number], own[numbers == number]

    def _onto_file(self) -> np.ndarray:
        """The displacement of each vertex, which undoes the rounding in a mesh file."""
        matching = self._matching
        positions, corners = matching.positions, KDTree(matching.part.corners)
        shifts = np.zeros_like(positions)
        for carrier, vertices in self._by_carrier(0):
            apart, nearest = corners.query(positions[vertices])
            is_corner = (apart <= matching.tolerances[vertices])[:, None]
            places = np.where(
                is_corner, corners.data[nearest], matching.locate(carrier, vertices)[1]
            )
            shifts[vertices] = places - positions[vertices]
        return shifts * (np.abs(shifts) > _NOTHING * matching.size)

    def _tabulate(self, dimension: int, field: Field) -> _Table:
        matching, basis = self._matching, _basis(dimension)
        layout = np.zeros((matching.entities.size, 3), dtype=np.int32)
        layout[:, 0] = self._comm.rank
        pieces, count = [np.empty((0, basis.size, matching.dimension + 1))], 0
        for carrier, left in self._by_carrier(dimension):
            for cuts in _CUTS[dimension]:
                batches = 1 + len(left) * cuts**dimension * basis.size // _BATCH
                parts = [
                    self._fit(carrier, batch, dimension, cuts, field)
                    for batch in np.array_split(left, min(batches, len(left)))
                ]
                bends, is_done = map(np.concatenate, zip(*parts, strict=True))
                is_bent = is_done & (np.abs(bends).max(axis=(1, 2, 3)) > _NOTHING * matching.size)
                layout[left[is_bent], 1] = count + cuts**dimension * np.arange(is_bent.sum())
                layout[left[is_bent], 2] = cuts
                pieces.append(bends[is_bent].reshape(-1, *bends.shape[2:]))
                count += len(pieces[-1])
                if not len(left := left[~is_done]):
                    break
        return _Table(layout[matching.entities.of_cells(dimension)], np.concatenate(pieces))

    def _fit(
        self, carrier: Carrier, chosen: np.ndarray, dimension: int, cuts: int, field: Field
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pieces of the `chosen` entities, and for which of these they will do."""
        matching, basis = self._matching, _basis(dimension)
        cells, local, vertices = matching.visit(chosen, dimension)
        corners, parameters = matching.positions[vertices], matching.locate(carrier, vertices)[0]
        # After each piece's nodes come points between them, to measure the miss at.
        between = np.vstack([0.05 + 0.85 * basis.cell.corners, np.full(dimension, 0.41)])
        inside = basis.cell.weights(np.vstack([basis.interpolation[0], between]))
        weights = basis.cell.weights(inside @ _pieces(dimension, cuts)).reshape(-1, dimension + 1)
        reference = (weights @ self._cell.corners[local]).reshape(-1, self._cell.dimension)
        each = np.repeat(np.arange(len(chosen)), len(weights))
        points = np.zeros((len(each), 3))
        points[:, : matching.dimension + 1] = field(cells[each], reference)[:, 0]
        starts = carrier.between(parameters, weights).reshape(len(each), -1)
        across = self._across(carrier, chosen, vertices, parameters)
        places = carrier.find(points, diameters(corners)[each] / 2, starts, across[each])[1]
        exact = (places - points).reshape(len(chosen), cuts**dimension, len(inside), 3)

        # The rim is in place already. What it misses by is a gap in the file, which no cut closes.
        is_rim = (weights.min(axis=1) < 1e-12).reshape(*exact.shape[1:3], 1)
        gaps = np.abs(exact * is_rim).max(axis=(1, 2, 3))
        bends, checks = np.split(exact * ~is_rim, [basis.size], axis=2)
        misses = np.abs(basis.at(between)[..., 0] @ bends - checks).max(axis=(1, 2, 3))
        is_done = misses <= np.maximum(_AIM[dimension] * cuts**2 * matching.size, 2 * gaps)
        is_done |= cuts == _CUTS[dimension][-1]
        misses, centres = (
            np.maximum(misses, gaps),
            corners.mean(axis=1)[:, : matching.dimension + 1],
        )
        if (is_wrong := is_done & ~(misses <= _WRONG * diameters(corners))).any():
            raise ValueError(
                f"snap cannot lay the facets near {as_point(centres[is_wrong][0], 4)} on "
                f"{matching.name}. Start from a mesh that is finer there, and keeps its edges."
            )
        misses[~is_done] = 0
        self._worst = max(self._worst, (misses.max(), centres[misses.argmax()].tolist()))
        return bends[..., : matching.dimension + 1], is_done

    def _across(
        self, carrier: Carrier, chosen: np.ndarray, vertices: np.ndarray, parameters: np.ndarray
    ) -> np.ndarray:
        """The directions in which each entity's points do not move.

        They all move the same way, which is a smooth map even where the nearest point jumps.
        """
        chords = np.diff(self._matching.positions[vertices], axis=1)
        if carrier.dimension == 1:
            return orthonormal(chords)
        middles = self._matching.middles(carrier, vertices, parameters)[0]
        tangents = carrier.tangents(np.where(np.isnan(middles), parameters[:, 0], middles))
        if chords.shape[1] == 2:
            return tangents
        normals, cuts = np.cross(tangents[:, 0], tangents[:, 1]), self._matching.cuts[chosen]
        is_cut = np.linalg.norm(np.cross(normals, cuts), axis=1, keepdims=True) > _GRAZING
        sideways = np.where(is_cut, cuts, np.cross(normals, chords[:, 0]))
        return orthonormal(np.stack([chords[:, 0], sideways], axis=1))

    def _report(self) -> None:
        matching, comm = self._matching, self._comm
        miss, place = max(comm.allgather(self._worst))
        held = matching.carrier_of[matching.entities.of_cells(matching.dimension)]
        count = len(set().union(*comm.allgather(np.unique(held[held >= 0]).tolist())))
        total = sum(each.dimension == matching.dimension for each in matching.carriers)
        text = (
            f"snap follows {count} of the {total} {('edges', 'faces')[matching.dimension - 1]} of "
            f"{matching.name}, to within {miss:.1e}."
        )
        notice(" ".join([text, *matching.remarks]), comm)
        if miss > _DOUBTFUL * matching.size:
            warn(
                f"Near {as_point(place, 4)}, refined meshes miss {matching.name} by {miss:.1e}. "
                "The error bar omits that. Start from a mesh that is finer there, or close "
                "the gaps between the part's faces.",
                comm,
            )


@functools.cache
def _basis(dimension: int) -> Basis:
    return basis_of(finat.ufl.FiniteElement("CG", ufl.cell.simplex(dimension), _DEGREE[dimension]))


def _piece_at(points: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pieces that hold `points` of a segment or a triangle, and the points within these."""
    scaled = points * cuts[:, None]
    last = scaled[:, -1].astype(int).clip(0, cuts - 1)
    if points.shape[1] == 1:
        return last, scaled - last[:, None]
    first = scaled[:, 0].astype(int).clip(0, cuts - 1 - last)
    inside = scaled - np.column_stack([first, last])
    is_turned = (inside.sum(axis=1) > 1) & (first + last < cuts - 1)
    number = last * (2 * cuts - last) + 2 * first + is_turned
    return number, np.where(is_turned[:, None], 1 - inside, inside)


def _pieces(dimension: int, cuts: int) -> np.ndarray:
    """The corners of those pieces, in the same order."""
    corners, pieces = _basis(dimension).cell.corners, []
    for origin in itertools.product(range(cuts), repeat=dimension):
        for piece in (corners, 1 - corners)[:dimension]:
            pieces.append((origin[::-1] + piece) / cuts)
    return np.array([piece for piece in pieces if piece.sum(axis=1).max() <= 1])
