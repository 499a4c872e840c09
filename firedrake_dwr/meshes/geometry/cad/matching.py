"""Which face or edge of a CAD file each entity of the first mesh stands for."""

from __future__ import annotations

import os

import numpy as np
import ufl
from mpi4py import MPI

from firedrake_dwr.diagnostics import as_point
from firedrake_dwr.meshes.common.cells import corner_coordinates
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.common.exchange import anywhere
from firedrake_dwr.meshes.common.labels import FACET_LABEL, label_values
from firedrake_dwr.meshes.geometry.cad.part import Carrier, Part, orthonormal
from firedrake_dwr.meshes.geometry.curves.faces import faces_of, unit

# A vertex may miss the file by this share of the mesh's size, as six digits do, but by no more
# than the second share of its shortest edge.
_ROUNDING = 2e-5
_MOST_ROUNDING = 0.01
# In diameters of an entity: how far its centre may lie from a surface, as under an arc of 140°,
# and how far beyond a face's rim, as beside a hole.
_MOST_BULGE = 0.35
_MOST_OVERHANG = 0.15
# A facet with its corners on a surface cuts across it if their angle has a cosine below this.
_ACROSS = 0.25
# Open CASCADE's centroid of splines is good to this share of the mesh's size.
_CENTROID = 0.01
# So many facets on each rank are measured for the message about a misfit.
_MOST_MEASURED = 50


class Matching:
    """Lays the mesh on the file at `path`, or says by how much they differ. Collective.

    The `wanted` facets are to follow the file. Interfaces that are not `named` need not be in it.

    Attributes
    ----------
    carriers
        The part's faces, and then its edges.
    carrier_of
        Each entity's place in that list, or −1 if it does not follow the file.
    cuts
        For an edge in which a facet that is not in the file meets one that is, the former's normal.
    tolerances
        How far each vertex may lie from the file.
    remarks
        Words on the wanted facets that are not in the file, and keep their shape.
    """

    def __init__(
        self, entities: Entities, path: str | os.PathLike, wanted: np.ndarray, named: np.ndarray
    ) -> None:
        self.entities, self.name = entities, repr(os.fspath(path))
        mesh = entities.mesh
        self._comm, self.dimension = mesh.comm, mesh.geometric_dimension - 1
        self._check_cells()
        self._measure()
        self.part = Part(path, self.size, mesh.comm)
        self.carriers = self.part.faces + self.part.edges
        is_facet = np.zeros(entities.size, dtype=bool)
        for faces in faces_of(entities, ~is_facet):
            is_facet[faces.entities] = True
        self._facets = facets = np.flatnonzero(is_facet)
        self._vertices = self.visit(facets, self.dimension)[2]
        if not anywhere(wanted[facets], self._comm):
            raise ValueError(f"snap gives {self.name} to no facet. Say snap={self.name}.")
        found = self._holders(self._vertices)
        is_missing = wanted[facets] & (found < 0)
        is_due = named | entities.exterior() | (self.dimension == entities.cell.dimension)
        self.remarks = self._check_fit(is_missing, is_due[facets], wanted[facets] & (found >= 0))
        self.carrier_of = entities.highest(facets, np.where(wanted[facets], found, -1))
        self.cuts = np.zeros((entities.size, 3))
        if self.dimension == 2:
            self._add_edges(found)
        edges = self.carrier_of[entities.of_cells(1)][..., None]
        at_ends = entities.highest(entities.of_cells(0)[:, entities.cell.edges], edges)
        self.carrier_of = np.maximum(self.carrier_of, at_ends)

    def visit(self, chosen: np.ndarray, dimension: int) -> tuple[np.ndarray, ...]:
        """For each `chosen` entity an owned cell, its corners in that cell, and their numbers."""
        numbers = self.entities.of_cells(dimension)
        visits = np.empty(self.entities.size, dtype=int)
        visits[numbers.ravel()] = np.arange(numbers.size)
        cells, places = np.divmod(visits[chosen], numbers.shape[1])
        local = np.array(self.entities.cell.entities[dimension])[places]
        return cells, local, self.entities.of_cells(0)[cells[:, None], local]

    def locate(self, carrier: Carrier, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and places of the `vertices`, or NaN for those off the `carrier`."""
        distinct, which = np.unique(vertices, return_inverse=True)
        parameters, places = carrier.find(self.positions[distinct], self.tolerances[distinct])
        return parameters[which.reshape(vertices.shape)], places[which.reshape(vertices.shape)]

    def middles(
        self, carrier: Carrier, vertices: np.ndarray, parameters: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for the centre of each row of `vertices`, which have these `parameters`."""
        corners, count = self.positions[vertices], vertices.shape[1]
        starts = carrier.between(parameters, np.full((1, count), 1 / count))[:, 0]
        return carrier.find(corners.mean(axis=1), _MOST_BULGE * diameters(corners), starts)

    def _check_cells(self) -> None:
        mesh, cell = self.entities.mesh, self.entities.cell
        if mesh.ufl_coordinate_element() not in ufl.H1:
            kind = "a periodic mesh"
        elif mesh.extruded:
            kind = "an extruded mesh"
        elif not 0 < self.dimension <= cell.dimension or (
            self.dimension == 2 and not cell.is_simplex
        ):
            kind = f"{mesh.ufl_cell().cellname} cells in {mesh.geometric_dimension}D"
        else:
            return
        raise ValueError(
            f"snap cannot follow a CAD file on {kind}. Mesh it with triangles or tetrahedra, or "
            'give snap "auto" or a function for each curved boundary.'
        )

    def _measure(self) -> None:
        entities = self.entities
        corners, vertices = corner_coordinates(entities.mesh), entities.of_cells(0)
        #: Each vertex's position in three dimensions.
        self.positions = np.zeros((entities.size, 3))
        self.positions[vertices, : self.dimension + 1] = corners
        ends = self.positions[vertices.ravel()]
        ends = np.array([ends, -ends]).max(axis=1, initial=-np.inf)
        self._comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        self._extents = ends.sum(axis=0)
        self.size = self._extents.max()
        edges = vertices[:, entities.cell.edges]
        lengths = np.linalg.norm(np.diff(self.positions[edges], axis=2), axis=-1)
        shortest = -entities.highest(edges, -lengths, -np.inf)
        self.tolerances = np.minimum(
            _ROUNDING * max(self.size, ends.max()), _MOST_ROUNDING * shortest
        )

    def _holders(self, vertices: np.ndarray) -> np.ndarray:
        """For each row of `vertices`, the face or edge of its dimension that it lies on, or −1."""
        corners, tolerances = self.positions[vertices], self.tolerances[vertices]
        centres, directions = corners.mean(axis=1), orthonormal(corners[:, 1:] - corners[:, :1])
        found, best = np.full(len(vertices), -1), np.full(len(vertices), np.inf)
        # A facet may reach into the next face, if that has the same surface.
        overhangs = _MOST_OVERHANG * diameters(corners)
        for number, carrier in enumerate(self.carriers):
            if carrier.dimension != vertices.shape[1] - 1:
                continue
            (rows,) = np.nonzero(carrier.may_hold(centres, 3 * overhangs))
            parameters = self.locate(carrier, vertices[rows])[0]
            is_on = np.isfinite(parameters).all(axis=(1, 2))
            parameters, feet = self.middles(
                carrier, vertices[rows := rows[is_on]], parameters[is_on]
            )
            is_near = np.isfinite(feet[:, 0])
            rows, parameters, feet = rows[is_near], parameters[is_near], feet[is_near]
            cosines = np.linalg.det(carrier.tangents(parameters) @ directions[rows].swapaxes(1, 2))
            beyond = carrier.beyond(parameters, feet)
            apart = np.hypot(beyond, np.linalg.norm(feet - centres[rows], axis=1))
            # Of two copies of a face, as where solids touch, the first wins everywhere.
            is_better = apart < best[rows] - 1e-3 * tolerances[rows].min(axis=1)
            is_better &= (np.abs(cosines) > _ACROSS) & (beyond < overhangs[rows])
            found[rows[is_better]], best[rows[is_better]] = number, apart[is_better]
        return found

    def _add_edges(self, found: np.ndarray) -> None:
        """An edge follows a CAD edge if it parts two faces, as no seam does, and else its face."""
        entities, facets = self.entities, self._facets
        cells, local, _ = self.visit(facets, 2)
        places = entities.cell.edge_between[local, np.roll(local, 1, axis=1)]
        edges = entities.of_cells(1)[cells[:, None], places]
        followed = entities.highest(edges, self.carrier_of[facets, None])
        highest = entities.highest(edges[found >= 0], found[found >= 0, None])
        lowest = -entities.highest(edges[found >= 0], -found[found >= 0, None], -len(self.carriers))
        is_crease = (highest != lowest) | (entities.exterior() & (entities.cell.dimension == 2))
        own = np.unique(entities.of_cells(1))
        creases = own[(is_crease & (followed >= 0))[own]]
        followed[creases] = np.maximum(followed[creases], self._holders(self.visit(creases, 1)[2]))
        self.carrier_of = np.maximum(self.carrier_of, entities.shared(followed))

        names = entities.names(facets)[found < 0, None]
        edges, normals = edges[found < 0], _normals(self.positions[self._vertices[found < 0]])
        rows, sides = np.nonzero(entities.highest(edges, names)[edges] == names)
        self.cuts[:] = -np.inf
        self.cuts[edges[rows, sides]] = normals[rows]
        self.cuts = np.nan_to_num(entities.shared(self.cuts), neginf=0.0)

    def _check_fit(self, is_missing: np.ndarray, is_due: np.ndarray, fits: np.ndarray) -> list[str]:
        comm, corners = self._comm, self.positions[self._vertices]
        # Every plane of symmetry holds the centroid, and the facets of another part do not.
        heights = ((corners[:, 0] - self.part.centroid) * _normals(corners)).sum(axis=1)
        is_cut = is_missing & (np.abs(heights) < _CENTROID * self.size) & anywhere(fits, comm)
        is_wrong = is_missing & ~is_cut & (is_due | (not anywhere(fits, comm)))
        if anywhere(is_wrong, comm):
            raise ValueError(self._misfit(is_wrong, anywhere(fits, comm)))
        kinds = {"on planes of symmetry": is_cut, "of interfaces": is_missing & ~is_cut}
        return [
            f"{self._described(chosen)} {kind} are not in the file, and keep their shape."
            for kind, chosen in kinds.items()
            if anywhere(chosen, comm)
        ]

    def _described(self, chosen: np.ndarray) -> str:
        """How many facets are `chosen`, and their labels."""
        entities, comm, facets = self.entities, self._comm, self._facets[chosen]
        labels = label_values(entities.mesh).get(FACET_LABEL, [])
        ids = [i for i in labels if anywhere(entities.labelled(FACET_LABEL, i)[facets], comm)]
        return f"{comm.allreduce(len(facets))} facets" + (f" with the ids {ids}" if ids else "")

    def _distances(self, points: np.ndarray) -> np.ndarray:
        apart = np.full(len(points), np.inf)
        for carrier in (self.dimension == 2 and self.part.faces) or self.part.edges:
            (near,) = np.nonzero(carrier.may_hold(points, apart))
            apart[near] = np.minimum(apart[near], carrier.distances(points[near]))
        return apart

    def _misfit(self, is_wrong: np.ndarray, some_fit: bool) -> str:
        comm, shown = self._comm, slice(self.dimension + 1)
        vertices = self._vertices[is_wrong][:: 1 + is_wrong.sum() // _MOST_MEASURED]
        points = self.positions[vertices.ravel()]
        apart = self._distances(points)
        if are_on := not anywhere(apart > self.tolerances[vertices.ravel()], comm):
            apart = self._distances(points := self.positions[vertices].mean(axis=1))
        farthest = sorted(zip(apart.tolist(), points[:, shown].tolist(), strict=True))[-1:]
        distance, place = max(comm.allreduce(farthest))
        text = (
            f"The mesh does not fit {self.name}: {self._described(is_wrong)} are not on it. "
            f"The {'centre of one' if are_on else 'vertex'} at {as_point(place, 4)} is "
            f"{distance:.3g} away. The mesh measures {_by(self._extents[shown])}, and the part "
            f"{_by(self.part.extents[shown])}. "
        )
        is_wide = self._extents > 1e-6 * self.size
        factor = (self.part.extents[is_wide] / self._extents[is_wide]).min()
        if not some_fit and factor and not 0.5 < factor < 2:
            return text + (
                f"So the part is {float(f'{factor:.2g}'):g} times as large. If their units differ, "
                "scale mesh.coordinates, or export the part in the mesh's unit. A STEP file counts "
                "in its own unit or in millimetres."
            )
        if are_on:
            text += (
                "Their vertices are on it, so they may straddle an edge, which the mesh must keep. "
            )
        return text + (
            "Give the file that the mesh was made from. If those facets are meant as they are, as "
            f'on a cut, label them and say snap={{"on_boundary": {self.name}, their_id: False}}.'
        )


def diameters(corners: np.ndarray) -> np.ndarray:
    """The longest edge of each segment or triangle."""
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=-1).max(axis=1)


def _normals(corners: np.ndarray) -> np.ndarray:
    """Those of triangles, or of segments in the plane z = 0."""
    second = corners[:, 2] - corners[:, 0] if corners.shape[1] == 3 else np.array([0, 0, 1])
    return unit(np.cross(corners[:, 1] - corners[:, 0], second))


def _by(extents: np.ndarray) -> str:
    return " by ".join(f"{each:.3g}" for each in extents)
