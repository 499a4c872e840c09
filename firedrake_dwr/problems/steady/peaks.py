"""What the estimate of a maximum needs beyond that of a point value."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.peaks import Sites, Surface
from firedrake_dwr.algebra.state import State
from firedrake_dwr.algebra.vectors import Fine, Vector, largest
from firedrake_dwr.diagnostics import as_point
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.meshes.common.cells import cell_nodes, corner_coordinates
from firedrake_dwr.symbolic.problem import GoalProblem

# The next degree misses a share of the change d that it makes. That share falls like h, and so
# like the root of d over the surface's range. It is so many times that root, within these limits.
_UNRESOLVED, _LEAST_MISSED, _MOST_MISSED = 5.0, 0.25, 3.0
# A peak is infinite if each of some gradings, by so many halvings, adds this share of the last
# one's gain. The cells end no smaller than the last share of the coordinates.
_GRADINGS, _HALVINGS, _LASTING, _TINY = 4, 6, 0.7, 1e-9
_CAUTIOUS = 2


class Rivalry:
    """The points that may hold a maximum, by its surfaces `low` and `two` in the two spaces.

    Each counts by how far its error reaches above the highest point, and with that error's sign.
    """

    def __init__(self, low: Surface, two: Surface) -> None:
        lattice, changes = two.lattice, two.values - low.values
        comm, sizes = lattice.comm, np.abs(changes)
        top = comm.allreduce(two.values.max(initial=-np.inf), MPI.MAX)
        #: The surface's range.
        self.scale = largest(top - two.values, comm) or 1.0
        shares = (_UNRESOLVED * np.sqrt(sizes / self.scale)).clip(_LEAST_MISSED, _MOST_MISSED)
        leads = two.values + shares * sizes + two.doubts[:, None] - top
        #: The most by which the true maximum may lie above that of `two`.
        self.lead = comm.allreduce(leads.max(initial=0), MPI.MAX)
        rows, columns = np.nonzero(leads + sizes > 0)
        weights = (leads + sizes)[rows, columns]
        weights /= comm.allreduce(weights.sum()) or 1
        points = lattice.points[lattice.kinds[rows], columns]
        self.sites = Sites(rows, points, np.copysign(weights, changes[rows, columns]))
        #: What the maximum gains from one space to the other.
        self.rise = two.height - low.height
        self._places, self._doubts = (
            (rows, columns),
            (lattice.cells[rows], weights * two.doubts[rows]),
        )

    def unplaced(self, surface: Surface) -> float:
        """Its maximum, less its weighted sum at the sites."""
        at_sites = self.sites.weights @ surface.values[self._places]
        return surface.height - surface.lattice.comm.allreduce(at_sites)

    def cell_doubts(self, mesh: fd.MeshGeometry) -> Vector:
        """What the polynomials may miss of the expression at the sites, in the order of DG0."""
        nodes, (cells, doubts) = cell_nodes(fd.FunctionSpace(mesh, "DG", 0))[:, 0], self._doubts
        return np.bincount(nodes[cells], doubts, len(nodes))


class Probe(NamedTuple):
    """A maximum's `heights` on meshes that are graded ever further into its `location`."""

    heights: list[float]
    location: np.ndarray
    is_infinite: bool

    @property
    def lead(self) -> float:
        """How far the true maximum lies above the first height."""
        return np.inf if self.is_infinite else max(self.heights) - self.heights[0]

    def description(self, problem: GoalProblem, atom: int) -> str:
        """For the user, if it is infinite."""
        goals, name = problem.goals, problem.forms.peaks[atom].name
        holders = zip(goals.labels, goals.atoms_of, strict=True)
        label = next(label for label, atoms in holders if goals.atoms[atom] in atoms)
        values = (f"{each if name == 'Maximum' else -each:.4g}" for each in self.heights)
        return (
            f"The {name} in {label} is infinite, at {as_point(self.location)}. It keeps growing as "
            f"the cells there get {2**_HALVINGS} times smaller, again and again: "
            f"{', '.join(values)}. That happens in a sharp inner corner, at the end of a support "
            "and under a point load. Take an average over a small region, round the corner by a "
            "fillet, or leave that place out of over=."
        )


def probed(
    level: LevelProblem,
    state: State[Fine],
    atom: int,
    solved: Callable[[LevelProblem, State[Fine]], State[Fine]],
) -> Probe:
    """Follow the peak of that `atom`. ``solved(level, state)`` solves on a finer level."""
    surface, mesh = state.surfaces[atom], level.mesh
    corners = corner_coordinates(mesh)[surface.lattice.cells[surface.peak.rows]]
    size = largest(np.ptp(corners, axis=1), level.comm)
    room = np.log2(size / largest(mesh.coordinates.dat.data_ro, level.comm) / _TINY) // _HALVINGS
    heights, count = [surface.height], min(_GRADINGS, room) * level.adapted.is_local
    is_lasting = count > 1
    location, moved = surface.location(level.fine.mesh), np.inf
    while is_lasting and len(heights) <= count:
        left = _HALVINGS
        while left:
            # A peak that moves must be found anew after every few halvings.
            now = min(left, _CAUTIOUS) if moved > 0.01 * size else left
            adapted = _graded(level.adapted, surface, now)
            level = LevelProblem(level.problem, adapted, level.choices, level.added)
            state, left, size = solved(level, state), left - now, size / 2**now
            surface, before = state.surfaces[atom], location
            moved = np.abs((location := surface.location(level.fine.mesh)) - before).max()
        heights.append(surface.height)
        gains = np.diff(heights, prepend=heights[0])
        is_lasting = gains[-1] > _LASTING * gains[-2]
    # Its last digits are those of the smallest cell.
    return Probe(heights, location.round(int(-np.log10(size)) - 2) + 0, bool(is_lasting))


def _graded(adapted: AdaptedMesh, surface: Surface, halvings: int) -> AdaptedMesh:
    """A mesh that is finer in the peak's cell, and has so many `halvings` at the nearest vertex."""
    mesh, lattice, peak = adapted.mesh, surface.lattice, surface.peak
    cells, shares = lattice.cells[peak.rows], lattice.basis.cell.weights(peak.points)
    in_cells, at_vertices = (
        fd.Function(fd.FunctionSpace(mesh, *x)) for x in (("DG", 0), ("CG", 1))
    )
    in_cells.dat.data[cell_nodes(in_cells.function_space())[cells]] = _CAUTIOUS
    nearest = cell_nodes(at_vertices.function_space())[cells, shares.argmax(axis=1)]
    at_vertices.dat.data_with_halos[nearest] = halvings
    return adapted.apart().plan(in_cells, at_vertices).build()
