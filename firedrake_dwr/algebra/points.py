"""Point values, and their derivatives, on one mesh."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from immutabledict import immutabledict
from mpi4py import MPI
from scipy.optimize import nnls

from firedrake_dwr._backend.assembly import repeatable
from firedrake_dwr.algebra.peaks import Lattice, Sampler
from firedrake_dwr.algebra.vectors import largest
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.meshes.common.cells import cell_nodes
from firedrake_dwr.symbolic.enrichment import Space
from firedrake_dwr.symbolic.terms import Expr, Region, present

Point = tuple[float, ...]
#: Evaluates an integral or a point value, for the values that its functions hold.
Piece: TypeAlias = Callable[[], float | fd.Cofunction]

# A direction that no mesh's edges follow.
_NUDGE = np.sqrt([2.0, 3.0, 5.0])
# How far outside a point may lie: in units of a straight cell or a curved one, or else of the
# domain, as it does if it was typed to five decimals.
_SLACK, _CURVED_SLACK, _TYPED = 1e-3, 0.02, 1e-5


class Points:
    """Locates points in `mesh`, once each. One that lies outside stands for the nearest inside.

    Each maximum's region has one of the `lattices`.
    """

    def __init__(
        self, mesh: fd.MeshGeometry, lattices: Mapping[Region, Lattice] = immutabledict()
    ) -> None:
        self._mesh, self.lattices = mesh, lattices
        self._spaces: dict[Point, Space] = {}
        self.samplers = {region: Sampler(each, mesh) for region, each in lattices.items()}

    def assembler(self, expression: Expr, point: Sequence[Expr | float]) -> Piece:
        """A function for the value, or for the cofunction if `expression` has a test function."""
        if isinstance(point, Region):
            return self.samplers[point].assembler(expression)
        space = self._space_of(present(point))
        if ufl.algorithms.extract_arguments(expression):
            unit = fd.Cofunction(space.dual())
            unit.dat.data_wo[:] = 1.0
            return repeatable(fd.interpolate(expression, unit))
        forward = repeatable(fd.interpolate(expression, space))
        return lambda: self._mesh.comm.allreduce(float(forward().dat.data_ro.sum()))

    def holds(self, point: Point) -> bool:
        """Whether `point` lies in the mesh, or on its boundary as nearly as anyone would type."""
        if (vertices := self._located(point, self._mesh.tolerance)) is None:
            return False
        nearest, cell_size = self._nearest(point, vertices)
        is_curved = basis_of(self._mesh.ufl_coordinate_element()).degree > 1
        slack = max((_CURVED_SLACK if is_curved else _SLACK) * cell_size, _TYPED * self._width)
        return bool(np.linalg.norm(nearest - point) <= slack)

    def _space_of(self, point: Point) -> Space:
        if point not in self._spaces:
            vertices = self._found(point)
            nearest, cell_size = self._nearest(point, vertices)
            if np.linalg.norm(nearest - point) > 1e-6 * cell_size:
                vertices = self._found(nearest)
            self._spaces[point] = fd.FunctionSpace(vertices, "DG", 0)
        return self._spaces[point]

    def _found(self, point: Point | np.ndarray) -> fd.MeshGeometry:
        """Cells may have become smaller than the point's distance from the boundary."""
        for tolerance in (self._mesh.tolerance, *8.0 ** np.arange(12)):
            if (vertices := self._located(point, tolerance)) is not None:
                return vertices
        raise ValueError(f"The point {point} lies in no cell. Has the mesh moved away from it?")

    def _located(self, point: Point | np.ndarray, tolerance: float) -> fd.MeshGeometry | None:
        mesh = self._mesh
        # Where cells meet, the nudge picks the same one on any number of ranks.
        nudge = (1e-12 * self._width + 2 * np.spacing(np.abs(point).max())) * _NUDGE[: len(point)]
        usual, mesh.tolerance = mesh.tolerance, tolerance
        try:
            vertices = fd.VertexOnlyMesh(mesh, [point + nudge], missing_points_behaviour="ignore")
        finally:
            mesh.tolerance = usual
        return vertices if mesh.comm.allreduce(vertices.cell_set.size) else None

    def _nearest(self, point: Point, vertices: fd.MeshGeometry) -> tuple[np.ndarray, float]:
        """The nearest point of the cell that `vertices` found, and that cell's size."""
        mesh, result = self._mesh, None
        basis = basis_of(mesh.ufl_coordinate_element())
        coordinates = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, len(point))
        found = vertices.reference_coordinates.dat.data_ro.reshape(-1, basis.cell.dimension)
        if len(found):
            cell = cell_nodes(mesh.coordinates.function_space())[vertices.cell_parent_cell_list[0]]
            nodes, corners = coordinates[cell] - point, basis.cell.corners
            size = float(np.linalg.norm(np.ptp(nodes, axis=0)))
            if basis.cell.weights(found).min() < 0:
                # The shortest convex combination of the ways to the corners.
                ways = (corners - found) @ basis.gradients(found)[0].T @ nodes / size
                shares = nnls(np.vstack([ways.T, np.ones(len(ways))]), [0] * len(point) + [1])[0]
                found = shares[None] @ corners / shares.sum()
            result = point + basis.at(found)[0, :, 0] @ nodes, size
        return next(filter(None, mesh.comm.allgather(result)))

    @cached_property
    def _width(self) -> float:
        mesh = self._mesh
        x = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
        lowest = x.min(axis=0, initial=np.inf)
        mesh.comm.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
        return largest(x - lowest, mesh.comm)


def check_inside(points: Sequence[Point], first: AdaptedMesh) -> None:
    """Refuse a point that lies neither in the first mesh nor in the domain that it stands for."""
    for point in points:
        if not any(Points(mesh).holds(point) for mesh in _domains(first)):
            raise ValueError(
                f"The point {point} lies outside the domain. Give a point inside the mesh or on "
                "its boundary."
            )


def _domains(first: AdaptedMesh) -> Iterator[fd.MeshGeometry]:
    yield first.mesh
    if (curved := first.curved(3)) is not None:
        yield curved
    if (gap := first.geometry.gap) is not None:
        X = fd.SpatialCoordinate(first.mesh)
        yield fd.Mesh(fd.Function(gap.function_space()).interpolate(X + gap))
