"""Functions that move points onto a boundary, blended from there into the cells beside it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from firedrake_dwr.meshes.common.cells import Descent
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.common.exchange import anywhere
from firedrake_dwr.meshes.transfer.functions import Field

# Where two curved boundaries meet, their functions are applied in turn at most this often.
_MOST_ALTERNATIONS = 200


class Boundary(NamedTuple):
    """A function onto a boundary, its name for messages, and the numbers of its `Entities`."""

    name: str
    project: Callable[[np.ndarray], np.ndarray]
    entities: np.ndarray


class Snapping:
    """Corrects a coordinate field so that it meets the `boundaries`. Collective."""

    def __init__(self, entities: Entities, boundaries: Sequence[Boundary]) -> None:
        self._comm, self._cell, self._boundaries = entities.mesh.comm, entities.cell, boundaries
        self._on = _boundaries_through(entities, boundaries)

    def correcting(self, field: Field, ancestry: Descent) -> tuple[Field, np.ndarray]:
        """The corrected field, and which cells it may differ in. Collective."""
        cell = self._cell
        on_boundary, which = ancestry.fetch(self._on, self._comm)
        on_any = on_boundary[..., 0] >= 0

        def corrected(cells: np.ndarray, points: np.ndarray, below: int) -> np.ndarray:
            """The field with the entities of lower dimensions than `below` in place."""
            positions, rows = field(cells, points)[:, 0], which[cells]
            for dimension in range(below):
                for column, entity in enumerate(
                    cell.entities[dimension], cell.columns[dimension].start
                ):
                    (near,) = np.nonzero(on_any[rows, column])
                    if len(near):
                        feet, weights = cell.blend(points[near], entity)
                        start = corrected(cells[near], feet, dimension)
                        end = self._project(start, on_boundary[rows[near], column])
                        positions[near] += weights[:, None] * (end - start)
            return positions

        def complete(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
            return corrected(cells, points, cell.dimension + 1)[:, None]

        return complete, np.take(on_any.any(axis=1), which)

    def _project(self, points: np.ndarray, boundaries: np.ndarray) -> np.ndarray:
        """Move each point onto all of the boundaries that its row of `boundaries` lists."""
        points, active = points.copy(), np.arange(len(points))
        for _ in range(_MOST_ALTERNATIONS):
            before, listed = points[active], boundaries[active]
            for number in np.unique(listed[listed >= 0]).tolist():
                chosen = active[(listed == number).any(axis=1)]
                points[chosen] = self._call(self._boundaries[number], points[chosen])
            step = np.abs(points[active] - before).max(axis=1)
            moving = step > 1e-15 * np.abs(before).max(axis=1)
            active = active[moving & (listed[:, 1:] >= 0).any(axis=1)]
            if not len(active):
                break
        return points

    def _call(self, boundary: Boundary, points: np.ndarray) -> np.ndarray:
        result, name = np.asarray(boundary.project(points.copy())), boundary.name
        if result.shape != points.shape:
            raise ValueError(
                f"{name} must return an array of the shape that it is given, {points.shape}, "
                f"one row for each point, but it returned shape {result.shape}."
            )
        if not np.isfinite(result).all():
            point = points[~np.isfinite(result).all(axis=1)][0]
            raise ValueError(f"{name} returned a value that is not finite for {point.tolist()}.")
        return result


def _boundaries_through(entities: Entities, boundaries: Sequence[Boundary]) -> np.ndarray:
    """For each entity of each cell, the boundaries that hold it: highest first, and then −1."""
    closures = entities.of_cells()
    # Any one cell that has an entity knows the entities that bound it.
    visit = np.full(entities.size, -1)
    visit[closures.ravel()] = np.arange(closures.size)
    visits = visit[np.concatenate([boundary.entities for boundary in boundaries])]
    numbers = np.repeat(np.arange(len(boundaries)), [len(each.entities) for each in boundaries])
    cells, columns = np.divmod(visits[visits >= 0], closures.shape[1])
    closure = entities.cell.closure
    holds = np.array([[set(b) <= set(a) for b in closure] for a in closure])
    rows, parts = np.nonzero(holds[columns])
    members, numbers = closures[cells[rows], parts], numbers[visits >= 0][rows].astype(np.int32)

    found: list[np.ndarray] = []
    while not found or anywhere(len(members) > 0, entities.mesh.comm):
        found.append(entities.highest(members, numbers))
        is_left = numbers < found[-1][members]
        members, numbers = members[is_left], numbers[is_left]
    return np.column_stack(found)[closures]
