"""The user's `snap` functions, blended from the boundary into the cells beside it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping

import firedrake as fd
import numpy as np

from firedrake_dwr.meshes.cells import Descent
from firedrake_dwr.meshes.exchange import share_maximum
from firedrake_dwr.meshes.labels import FACET_LABEL, label_values, labelled_points
from firedrake_dwr.meshes.reference import reference_cell
from firedrake_dwr.meshes.transfer import Field

Snap = Mapping[int | str | tuple[int, ...], Callable[[np.ndarray], np.ndarray]]

# Where two curved boundaries meet, their functions are applied in turn at most this often.
_MOST_ALTERNATIONS = 200


class Snapping:
    """Checks `snap`, and corrects a coordinate field so that it meets those boundaries."""

    def __init__(self, mesh: fd.MeshGeometry, snap: Snap) -> None:
        if not isinstance(snap, Mapping):
            raise TypeError(
                "snap must be a dictionary from boundary ids to functions of points, "
                f"not {type(snap).__name__}."
            )
        if snap and mesh.extruded:
            raise ValueError(
                "snap does not work on extruded meshes. Curve the coordinates instead."
            )
        self._mesh, self._cell = mesh, reference_cell(mesh.ufl_cell())
        self._keys, self._functions = list(snap), list(snap.values())
        known = label_values(mesh).get(FACET_LABEL, [])
        self._strata = [_strata(key, known) for key in snap]
        for key, function in snap.items():
            if not callable(function):
                raise TypeError(
                    f"snap[{key!r}] must be a function from an array of points to an array of "
                    f"points, not {type(function).__name__}."
                )

    def correcting(self, field: Field, ancestry: Descent) -> tuple[Field, np.ndarray]:
        """The corrected field, and which cells it may differ in. Collective."""
        mesh, cell = self._mesh, self._cell
        plex, closure = mesh.topology_dm, mesh.cell_closure[: mesh.cell_set.size, :-1]
        on_boundary = np.zeros((*closure.shape, len(self._strata)), dtype=bool)
        for number, strata in enumerate(self._strata):
            marked = np.zeros(plex.getChart()[1], dtype=np.int32)
            for name, value in strata:
                marked[labelled_points(plex, name, value)] = 1
            share_maximum(plex, marked)
            on_boundary[..., number] = marked[closure]
        on_boundary, which = ancestry.fetch(on_boundary, mesh.comm)
        on_any = np.count_nonzero(on_boundary, axis=2) > 0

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
            return corrected(cells, points, cell.dimension)[:, None]

        return complete, np.take(on_any.any(axis=1), which)

    def _project(self, points: np.ndarray, boundaries: np.ndarray) -> np.ndarray:
        """Move each point onto all of the boundaries that its row of `boundaries` names."""
        points, active = points.copy(), np.arange(len(points))
        for _ in range(_MOST_ALTERNATIONS):
            before = points[active]
            for number in np.flatnonzero(boundaries[active].any(axis=0)).tolist():
                chosen = active[boundaries[active, number]]
                points[chosen] = self._call(number, points[chosen])
            moving = np.abs(points[active] - before).max(axis=1) > 1e-15 * np.abs(before).max(
                axis=1
            )
            active = active[moving & (boundaries[active].sum(axis=1) > 1)]
            if not len(active):
                break
        return points

    def _call(self, number: int, points: np.ndarray) -> np.ndarray:
        result = np.asarray(self._functions[number](points.copy()))
        name = f"snap[{self._keys[number]!r}]"
        if result.shape != points.shape:
            raise ValueError(
                f"{name} must return an array of the shape that it is given, {points.shape}, "
                f"one row for each point, but it returned shape {result.shape}."
            )
        if not np.isfinite(result).all():
            point = points[~np.isfinite(result).all(axis=1)][0]
            raise ValueError(f"{name} returned a value that is not finite for {point.tolist()}.")
        return result


def _strata(key: object, known: list[int]) -> list[tuple[str, int]]:
    """The labels and values that one of `snap`'s keys stands for."""
    if key == "on_boundary":
        return [("exterior_facets", 1)]
    ids = key if isinstance(key, tuple) else (key,)
    if not all(isinstance(i, numbers.Integral) and not isinstance(i, bool) for i in ids):
        raise TypeError(
            f"A key of snap must be a boundary id, a tuple of them or 'on_boundary', not {key!r}."
        )
    if missing := [i for i in ids if i not in known]:
        raise ValueError(f"snap names the boundary {missing[0]}, but the mesh's ids are {known}.")
    return [(FACET_LABEL, int(i)) for i in ids]
