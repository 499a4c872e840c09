"""Point values, and their derivatives, on one mesh."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_dwr.algebra.vectors import largest, values_of
from firedrake_dwr.symbolic.terms import Expr, Point

# A direction that no mesh's edges follow.
_NUDGE = 1e-12 * np.sqrt([2.0, 3.0, 5.0])


class Points:
    """Locates points in `mesh`, once each.

    If `boundary_moves`, later meshes follow a curved boundary that this one only approximates.
    """

    def __init__(self, mesh: fd.MeshGeometry, boundary_moves: bool) -> None:
        self._mesh = mesh
        self._spaces: dict[Point, Any] = {}
        curved = np.max(mesh.coordinates.ufl_element().degree()) > 1
        # How far outside its cell a point may lie, in units of that cell.
        self._slack = 0.25 if boundary_moves else 0.02 if curved else 1e-3

    def assembler(self, expression: Expr, point: Point) -> Callable[[], Any]:
        """A function that returns the value, or the vector if `expression` has a test function."""
        space = self.locate(point)
        if ufl.algorithms.extract_arguments(expression):
            unit = fd.Cofunction(space.dual())
            unit.dat.data_wo[:] = 1.0
            transposed = fd.get_interpolator(fd.interpolate(expression, unit))
            return lambda: values_of(transposed.assemble())
        forward = fd.get_interpolator(fd.interpolate(expression, space))
        return lambda: self._mesh.comm.allreduce(float(forward.assemble().dat.data_ro.sum()))

    def locate(self, point: Point) -> Any:
        """The function space of that one point."""
        if point not in self._spaces:
            self._spaces[point] = fd.FunctionSpace(self._vertex_mesh(point), "DG", 0)
        return self._spaces[point]

    def _vertex_mesh(self, point: Point) -> fd.MeshGeometry:
        mesh = self._mesh
        # Where cells meet, the nudge picks the same one on any number of ranks.
        extent = largest(mesh.coordinates.dat.data_ro, mesh.comm)
        nudged = np.add(point, extent * _NUDGE[: len(point)])
        vertices = fd.VertexOnlyMesh(mesh, [nudged], missing_points_behaviour="ignore")
        # Firedrake accepts a point half a cell outside the mesh, and extrapolates.
        cell = mesh.coordinates.function_space().finat_element.cell
        found = vertices.reference_coordinates.dat.data_ro.reshape(-1, mesh.topological_dimension)
        distance = min((float(cell.distance_to_point_l1(x)) for x in found), default=np.inf)
        if mesh.comm.allreduce(distance, MPI.MIN) > self._slack or self._is_off_surface(vertices):
            raise ValueError(
                f"The goal's point {point} lies outside the domain. Give a point inside the mesh "
                "or on its boundary."
            )
        return vertices

    def _is_off_surface(self, vertices: fd.MeshGeometry) -> bool:
        mesh = self._mesh
        if mesh.geometric_dimension == mesh.topological_dimension:
            return False
        gap = fd.Function(vertices.coordinates.function_space())
        size = fd.Function(fd.FunctionSpace(vertices, "DG", 0))
        gap.interpolate(fd.SpatialCoordinate(mesh))
        size.interpolate(ufl.sqrt(ufl.inner(ufl.Jacobian(mesh), ufl.Jacobian(mesh))))
        distance = largest(values_of(gap) - values_of(vertices.coordinates), mesh.comm)
        return distance > self._slack * largest(values_of(size), mesh.comm)
