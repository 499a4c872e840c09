"""Cut a boundary into smooth pieces, and find what each stands for."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firedrake_dwr.diagnostics import as_point
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.common.exchange import anywhere
from firedrake_dwr.meshes.geometry.curves.bulges import edge_bulges
from firedrake_dwr.meshes.geometry.curves.faces import Faces, faces_of
from firedrake_dwr.meshes.geometry.curves.pieces import Pieces
from firedrake_dwr.meshes.geometry.curves.shapes import Shape, fits, planes

# The largest turn in degrees at which faces look smooth. Unasked, an octagon is meant. With
# snap="auto" it is a circle, and under a label that is named, so is a hexagon or an octahedron.
UNASKED, ASKED, NAMED = 43.0, 55.0, 75.0
# Below this, a turn comes from the digits of a mesh file.
_STRAIGHT = 0.02
# No grading makes a face this much larger than its neighbour, or twice that within one label.
_CHORD = 2.5


class Curves:
    """What the boundaries, interfaces or surface of a mesh seem to stand for. Collective.

    `limits` has one of the turns above for each of the `entities`, or zero to leave it out.

    Attributes
    ----------
    shapes
        The circles, spheres and cylinders that were found, and the planes that border on them.
    shape_of
        Each entity's place in that list, or −1. Only faces have one.
    bulges
        For each edge of another smooth piece, the vector from its middle to that curve.
    unfitted
        Each entity's place in `places`, or −1: where each smooth piece without a shape lies.
    has_unknown_error
        Whether one of those has curved faces, which leave no bulge to measure.
    """

    def __init__(self, entities: Entities, limits: np.ndarray) -> None:
        self._comm = entities.mesh.comm
        self.shapes: list[Shape] = []
        self.places: list[str] = []
        self.shape_of, self.unfitted = np.full((2, entities.size), -1, dtype=np.int32)
        self.bulges = np.full((entities.size, entities.mesh.geometric_dimension), -np.inf)
        self.has_unknown_error = False
        for faces in faces_of(entities, limits > 0):
            self._search(faces, limits[faces.entities])
        self.shape_of, self.unfitted = map(entities.shared, (self.shape_of, self.unfitted))
        self.bulges = np.nan_to_num(entities.shared(self.bulges), neginf=0.0)

    def _search(self, faces: Faces, limits: np.ndarray) -> None:
        # Curved faces show that a coarse polygon is not meant.
        allowed = faces.at_ridges(np.minimum, np.where(faces.are_curved, 91.0, limits))
        # A flat on a round shaft has its ends on the circle too. Its length gives it away.
        jumps = faces.at_ridges(np.maximum, faces.sizes) / faces.at_ridges(np.minimum, faces.sizes)
        is_chord = jumps > _CHORD * (1 + faces.agree(faces.labels))
        is_chord &= (faces.turns > _STRAIGHT) & ~faces.are_curved[:, None]
        is_smooth = (faces.turns < allowed) & ~is_chord
        for links in self._ever_fewer(faces, is_smooth):
            is_open = self.shape_of[faces.entities] < 0
            links = links & faces.agree(is_open.astype(int))
            is_bent = is_open & _bends(faces, links)
            if not anywhere(is_bent, self._comm):
                break
            pieces = Pieces(faces, links)
            waiting = pieces.any(is_bent)
            for shape, holds in fits(pieces, limits == NAMED):
                self._accept(pieces, shape, waiting & holds)
                if not anywhere(waiting := waiting & ~holds, self._comm):
                    break
        if anywhere(_bends(faces, is_smooth), self._comm):
            self._measure_the_rest(Pieces(faces, is_smooth))
        if faces.is_polygon and self.shapes:
            self._add_bordering_planes(faces)

    def _ever_fewer(self, faces: Faces, is_smooth: np.ndarray) -> Iterator[np.ndarray]:
        """Whole smooth pieces, then those of one label, then those of one curvature."""
        yield is_smooth
        yield is_smooth & faces.agree(faces.labels)
        if faces.is_polygon:
            flat = Pieces(faces, faces.turns <= _STRAIGHT)
            is_flat = flat.any(~flat.on_rim.all(axis=1))[flat.of_face]
            yield is_smooth & faces.agree(is_flat.astype(int))
        else:
            yield is_smooth & _continues_an_arc(faces, is_smooth & (faces.turns > _STRAIGHT))

    def _accept(self, pieces: Pieces, shape: Shape, holds: np.ndarray) -> None:
        found = [shape[i] for i in np.flatnonzero(holds).tolist()]
        places, is_held = self._extend(self.shapes, pieces, holds, found), holds[pieces.of_face]
        self.shape_of[pieces.faces.entities[is_held]] = places[is_held]

    def _extend(self, known: list, pieces: Pieces, chosen: np.ndarray, items: list) -> np.ndarray:
        """Add all ranks' `items`, one for each `chosen` piece. Return each face's place there."""
        by_name = {}
        for part in self._comm.allgather(dict(zip(pieces.names[chosen], items, strict=True))):
            by_name.update(part)
        names, start = sorted(by_name), len(known)
        known += [by_name[name] for name in names]
        return start + np.searchsorted(names, pieces.names)[pieces.of_face]

    def _measure_the_rest(self, pieces: Pieces) -> None:
        faces = pieces.faces
        is_open = self.shape_of[faces.entities] < 0
        if not anywhere(is_open, self._comm):
            return
        # An edge that a known shape or a curved face holds needs no guess.
        is_free = is_open & ~faces.are_curved
        is_free_edge = faces.at_ridges(np.minimum, is_free.astype(int)) > 0
        is_guessed = is_free_edge if faces.is_polygon else is_free[:, None]
        bulges = edge_bulges(pieces) * is_guessed[..., None]
        is_bent = np.abs(bulges).max(axis=-1) > 1e-12 * np.abs(faces.corners).max(axis=-1)
        self.bulges[faces.edges[is_bent]] = bulges[is_bent]
        self.has_unknown_error |= anywhere(is_open & faces.are_curved, self._comm)

        is_unfitted = is_bent.any(axis=1) | (is_open & faces.are_curved)
        examples = np.full(len(pieces.names), -1)
        examples[pieces.of_face[is_unfitted]] = np.flatnonzero(is_unfitted)
        words = [f"near {as_point(x, 4)}" for x in faces.middles[examples[examples >= 0]]]
        places = self._extend(self.places, pieces, examples >= 0, words)
        self.unfitted[faces.entities[is_unfitted]] = places[is_unfitted]

    def _add_bordering_planes(self, faces: Faces) -> None:
        """The rim of a round piece must stay in the plane that cuts it off."""
        is_round = self.shape_of[faces.entities] >= 0
        is_plain = ~is_round & (self.unfitted[faces.entities] < 0)
        pieces = Pieces(faces, (faces.turns <= _STRAIGHT) & faces.agree(is_plain.astype(int)))
        # A tangent plane is met anyway, and projecting in turn onto the two would crawl.
        is_cut = ~faces.agree(is_round.astype(int)) & (faces.turns > UNASKED)
        self._accept(pieces, planes(pieces), pieces.any(is_plain & is_cut.any(axis=1)))


def _bends(faces: Faces, links: np.ndarray) -> np.ndarray:
    """Which faces are curved, or turn at one of their `links`."""
    return (links & (faces.turns > _STRAIGHT)).any(axis=1) | faces.are_curved


def _continues_an_arc(segments: Faces, is_bent: np.ndarray) -> np.ndarray:
    """Which vertices lie on one circle with their two neighbours and a next one."""
    # The centre c of the circle through a vertex has m·c = length / 2 on both of its segments.
    m = segments.conormals
    matrices = segments.at_ridges(np.add, m[..., None] * m[..., None, :])
    sides = segments.at_ridges(np.add, m * segments.sizes[:, None, None] / 2)
    radii = (np.linalg.pinv(matrices, hermitian=True) @ sides[..., None])[..., 0]
    apart = np.linalg.norm(np.diff(segments.corners + radii, axis=1)[:, 0], axis=-1)
    is_on_arc = is_bent.all(axis=1) & (apart < 1e-3 * np.linalg.norm(radii[:, 0], axis=-1))
    return segments.at_ridges(np.maximum, is_on_arc.astype(int)) > 0
