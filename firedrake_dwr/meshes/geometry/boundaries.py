"""The keyword ``snap``: which boundaries refinement follows, and how far off the others lie."""

from __future__ import annotations

import numbers
import os
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Literal

import firedrake as fd
import numpy as np

from firedrake_dwr.diagnostics import notice
from firedrake_dwr.meshes.common.cells import Descent
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.common.exchange import anywhere
from firedrake_dwr.meshes.common.labels import FACET_LABEL, label_values
from firedrake_dwr.meshes.geometry.cad.matching import Matching
from firedrake_dwr.meshes.geometry.cad.part import is_cad_file
from firedrake_dwr.meshes.geometry.curves.search import ASKED, NAMED, UNASKED, Curves
from firedrake_dwr.meshes.geometry.snapping import Boundary, Snapping
from firedrake_dwr.meshes.transfer.functions import Field, field_of

# "auto", False, or the path of a CAD file.
Choice = Literal[False] | str | os.PathLike
Snap = Choice | Mapping[int | str | tuple[int, ...], Choice | Callable[[np.ndarray], np.ndarray]]

_CHOICES = '"auto", or False, or the path of a .step, .stp or .brep file'
_MOST_LISTED = 6


class Boundaries:
    """Checks `snap` against `mesh`. Everything here is collective."""

    def __init__(self, mesh: fd.MeshGeometry, snap: Snap | None) -> None:
        self._mesh, self._entities = mesh, Entities(mesh)
        if not (snap is None or _is_choice(snap) or isinstance(snap, Mapping)):
            raise TypeError(
                "snap must be a dictionary from boundary ids to functions of points, "
                f"or {_CHOICES}, not {snap!r}."
            )
        #: Whether the user means all of the first mesh's boundary as it is, and whether some.
        self.are_meant = self.some_are_meant = snap is False
        self._asks = snap == "auto"
        everywhere = ASKED if self._asks else 0.0 if self.are_meant else UNASKED
        self._limits = np.full(self._entities.size, everywhere)
        self._given: list[Boundary] = []
        settled = np.zeros(self._entities.size, dtype=bool)
        for key, value in snap.items() if isinstance(snap, Mapping) else ():
            chosen = self._named_by(key)
            if callable(value):
                self._given.append(Boundary(f"snap[{key!r}]", value, np.flatnonzero(chosen)))
            elif not _is_choice(value):
                raise TypeError(
                    f"snap[{key!r}] must be a function from an array of points to an array of "
                    f"points, or {_CHOICES}, not {value!r}."
                )
            self.some_are_meant |= value is False
            if value == "auto":
                self._limits[chosen], self._asks = ASKED if isinstance(key, str) else NAMED, True
            elif not is_cad_file(value):
                settled |= chosen
        #: How the mesh lies on a CAD file, and whether that is given for the whole boundary.
        self.cad = self._matched(snap)
        self.is_all_cad = is_cad_file(
            snap.get("on_boundary") if isinstance(snap, Mapping) else snap
        )
        if self.cad is not None:
            settled |= self.cad.carrier_of >= 0
        self._limits[settled] = 0

    def followed(self, searches: bool) -> Snapping | None:
        """The user's functions and, if it `searches`, the shapes that "auto" finds."""
        boundaries = list(self._given)
        if self._asks and searches:
            is_asked = self._limits > UNASKED
            found = self._shapes(is_asked)
            self._report(found, self._anywhere(self._curves.unfitted[is_asked]))
            boundaries += found
        return Snapping(self._entities, boundaries) if boundaries else None

    @cached_property
    def ignored(self) -> list[Boundary]:
        """The shapes that the mesh seems to stand for, though nobody asked to follow them."""
        return self._shapes(self._limits == UNASKED)

    def gap(self) -> Field | None:
        """The way from the mesh to the curves that it seems to stand for, and will not follow."""
        if self.are_meant:
            return None
        curves, mesh, cell = self._curves, self._mesh, self._entities.cell
        if curves.has_unknown_error and not self._asks:
            notice(
                f"The curved boundary {curves.places[-1]} keeps the first mesh's "
                "shape, and the error from that is not estimated. Give snap a function for "
                "it, or say snap=False if that shape is meant.",
                mesh.comm,
            )
        if not (self.ignored or anywhere(curves.bulges, mesh.comm)):
            return None
        identity = Descent.identity(mesh)
        given = snapped = field_of(mesh.coordinates, identity)
        if self.ignored:
            snapped, _ = Snapping(self._entities, self.ignored).correcting(given, identity)
        edges = self._entities.of_cells(1)

        def field(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
            gaps = snapped(cells, points) - given(cells, points)
            for number, ends in enumerate(cell.entities[1]):
                feet, weights = cell.blend(points, ends)
                bubble = 4 * weights * cell.weights(feet)[:, ends].prod(axis=1)
                gaps[:, 0] += bubble[:, None] * curves.bulges[edges[cells, number]]
            return gaps

        return field

    def description(self) -> str:
        """What `gap` leads to, and the keyword that follows it."""
        cures = []
        if self.ignored:
            cures.append(f'Pass snap="auto" to follow {_listed([b.name for b in self.ignored])}.')
        if places := self._curves.places:
            cures.append(f"Give snap a function onto the curve {_listed(places)}.")
        return " ".join(cures)

    def _matched(self, snap: Any) -> Matching | None:
        """A file gets the facets that its keys name, but for those with ids of their own."""
        everything = np.ones(self._entities.size, dtype=bool)
        if not isinstance(snap, Mapping):
            is_file = is_cad_file(snap)
            return Matching(self._entities, snap, everything, ~everything) if is_file else None
        paths = {os.path.abspath(each): each for each in snap.values() if is_cad_file(each)}
        if len(paths) > 1:
            raise ValueError(f"snap takes one CAD file, not {list(paths)}. Export them as one.")
        if not paths:
            return None
        wanted = ~everything
        for key in sorted(snap, key=lambda key: (not isinstance(key, str), is_cad_file(snap[key]))):
            wanted[self._named_by(key)] = is_cad_file(snap[key])
        return Matching(self._entities, next(iter(paths.values())), wanted, wanted)

    @cached_property
    def _curves(self) -> Curves:
        return Curves(self._entities, self._limits)

    def _shapes(self, chosen: np.ndarray) -> list[Boundary]:
        """The shapes of the `chosen` entities. Planes get no name, and alone do not count."""
        shapes, shape_of = self._curves.shapes, self._curves.shape_of
        (faces,) = np.nonzero(chosen & (shape_of >= 0))
        found = [
            Boundary(
                str(shapes[i]) if shapes[i].radius else "", shapes[i], faces[shape_of[faces] == i]
            )
            for i in self._anywhere(shape_of[faces])
        ]
        return found if any(each.name for each in found) else []

    def _anywhere(self, places: np.ndarray) -> list[int]:
        """The places in a list that any rank names."""
        return sorted(
            set().union(*self._mesh.comm.allgather(np.unique(places[places >= 0]).tolist()))
        )

    def _report(self, found: list[Boundary], unfitted: list[int]) -> None:
        text = f"follows {_listed([each.name for each in found])}"
        text = text if found else "found no circle, sphere or cylinder"
        if places := [self._curves.places[i] for i in unfitted]:
            text += (
                f". It could not fit the curve {_listed(places)}, which keeps the first mesh's "
                "shape. Give snap a function for it"
            )
        notice(f'snap="auto" {text}.', self._mesh.comm)

    def _named_by(self, key: object) -> np.ndarray:
        """Which entities one of `snap`'s keys stands for."""
        mesh, entities = self._mesh, self._entities
        if key == "on_boundary":
            return entities.labelled("exterior_facets", 1)
        if key in ("bottom", "top") and mesh.extruded:
            return entities.at_end(str(key))
        if key == "surface" and mesh.geometric_dimension > mesh.topological_dimension:
            return np.ones(entities.size, dtype=bool)
        ids = key if isinstance(key, tuple) else (key,)
        if not all(isinstance(i, numbers.Integral) and not isinstance(i, bool) for i in ids):
            raise TypeError(
                "A key of snap must be a boundary id, a tuple of them or 'on_boundary'; or 'top' "
                f"or 'bottom' on an extruded mesh; or 'surface' on a surface. It is {key!r}."
            )
        known = label_values(mesh).get(FACET_LABEL, [])
        for i in ids:
            if i not in known:
                raise ValueError(f"snap names the boundary {i}, but the mesh's ids are {known}.")
        return entities.labelled(FACET_LABEL, *map(int, ids))


def _is_choice(value: object) -> bool:
    return value is False or (isinstance(value, str) and value == "auto") or is_cad_file(value)


def _listed(names: list[str]) -> str:
    distinct = list(dict.fromkeys(filter(None, names)))
    more = len(distinct) - _MOST_LISTED
    return "; ".join(distinct[:_MOST_LISTED]) + (f"; and {more} more" if more > 0 else "")
