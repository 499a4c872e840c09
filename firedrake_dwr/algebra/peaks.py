"""The maximum of an expression over some cells or facets, between the nodes too.

The expression is interpolated cell by cell, at points inside, so each side of a jump keeps its own
values. A row of any array here is one cell, or one facet as one of its cells sees it.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from firedrake_dwr._backend.assembly import cells_touching, repeatable
from firedrake_dwr.algebra.vectors import Vector
from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.meshes.common.cells import cell_nodes, cell_values
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.common.labels import CELL_LABEL, FACET_LABEL
from firedrake_dwr.symbolic.enrichment import Space
from firedrake_dwr.symbolic.switches import ORDERINGS, holds
from firedrake_dwr.symbolic.terms import Expr, Region

# So many of a rank's highest rows, and of its most promising, are searched. The stencil
# shrinks so often, by that factor.
_SEARCHED, _ZOOMS, _SHRINKING = 32, 14, 1 / 3


class Sites(NamedTuple):
    """Some `rows`, each with a point in its reference cell and a weight."""

    rows: np.ndarray
    points: np.ndarray
    weights: np.ndarray


class Lattice:
    """Points throughout `region` on `mesh`, and the polynomials of that `degree` between them.

    A maximum's derivatives are those of the weighted sum of its values at the `sites`.
    """

    def __init__(self, region: Region, mesh: fd.MeshGeometry, degree: int) -> None:
        self.name, self.degree, self.comm = region.name, degree, mesh.comm
        self.basis, lower = (
            basis_of(_broken(mesh, each).ufl_element()) for each in (degree, degree - 1)
        )
        cell, entities = self.basis.cell, Entities(mesh)
        dimension = cell.dimension - (region.measures[0].integral_type() != "cell")
        is_chosen = np.any([_chosen(entities, each) for each in region.measures], axis=0)
        #: Each row's cell, and which entity of that it is.
        self.cells, self.kinds = np.nonzero(is_chosen[entities.of_cells(dimension)])
        corners = [cell.corners[list(each)] for each in cell.entities[dimension]]
        self.points, self._stencils = (_spread(corners, count) for count in (degree, 4))
        self.normals = np.array([_outward(each, cell.centres[-1]) for each in corners])
        self.tables = np.array([self.basis.at(each)[..., 0] for each in self.points])
        nodes = self.basis.interpolation[0]
        #: From a polynomial's values at its nodes to what no lower degree fits, and no plane.
        self.highest_part, self.curved_part = (
            np.eye(len(nodes)) - fit @ np.linalg.pinv(fit)
            for fit in (lower.at(nodes)[..., 0], np.column_stack([nodes, np.ones(len(nodes))]))
        )
        self.sites = Sites(self.cells[:0], self.points[0, :0], np.empty(0))

    def on_points(self, coefficients: np.ndarray) -> np.ndarray:
        values = np.empty((len(coefficients), self.points.shape[1]))
        for kind, table in enumerate(self.tables):
            values[self.kinds == kind] = coefficients[self.kinds == kind] @ table.T
        return values

    def climbed(
        self, rows: np.ndarray, coefficients: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The highest point of each of these `rows` near its one of `points`, and its height."""
        cell, stencils = self.basis.cell, self._stencils[self.kinds[rows]]
        steps, each = stencils - stencils.mean(axis=1, keepdims=True), np.arange(len(rows))
        steps = np.concatenate([0 * steps[:, :1], 3 / self.degree * steps], axis=1)
        for zoom in range(_ZOOMS):
            shares = cell.weights(points[:, None] + _SHRINKING**zoom * steps).clip(0)
            trials = shares @ cell.corners / shares.sum(axis=2, keepdims=True)
            table = self.basis.at(trials.reshape(-1, cell.dimension))
            heights = np.einsum("rtn,rn->rt", table.reshape(*trials.shape[:2], -1), coefficients)
            points = trials[each, heights.argmax(axis=1)]
        return points, heights.max(axis=1)


class Surface:
    """An expression whose `coefficients` on the rows of `lattice` are known, up to `ceilings`.

    Attributes
    ----------
    values, doubts
        Its values at the lattice's points, and how far each row's may be from the expression.
    height, peak
        Its maximum, and that one's site. Only one rank holds it.
    """

    def __init__(self, lattice: Lattice, coefficients: np.ndarray, ceilings: np.ndarray) -> None:
        self.lattice, comm = lattice, lattice.comm
        self.values = values = np.minimum(lattice.on_points(coefficients), ceilings[:, None])
        doubts = np.abs(coefficients @ lattice.highest_part).max(axis=1)
        self.doubts = np.minimum(doubts, ceilings - coefficients.max(axis=1))
        # A parabola that leaves its chord by b rises by b / n² between n + 1 points.
        bends, tops = np.ptp(coefficients @ lattice.curved_part, axis=1), values.max(axis=1)
        hopes = tops + 2 * lattice.points.shape[2] * bends / lattice.degree**2
        (rows,) = np.nonzero(hopes >= comm.allreduce(tops.max(initial=-np.inf), MPI.MAX))
        rows = np.union1d(*(rows[np.argsort(-x[rows])[:_SEARCHED]] for x in (hopes, tops)))
        points, heights = (
            lattice.points[lattice.kinds[rows], values[rows].argmax(axis=1)],
            tops[rows],
        )
        if len(rows):
            points, heights = lattice.climbed(rows, coefficients[rows], points)
        heights = np.minimum(heights, ceilings[rows])
        own = heights.max(initial=-np.inf) if np.isfinite(coefficients).all() else np.nan
        everyones = comm.allgather(own)
        self.height = float(np.max(everyones))
        best = np.argsort(-heights)[: int(np.argmax(everyones) == comm.rank)]
        self.peak = Sites(rows[best], points[best], np.ones(len(best)))

    def location(self, mesh: fd.MeshGeometry) -> np.ndarray:
        nodes = cell_values(mesh.coordinates)[self.lattice.cells[self.peak.rows]]
        basis = basis_of(mesh.ufl_coordinate_element())
        here = (basis.at(self.peak.points)[0].T @ nodes[0])[0] if len(nodes) else 0.0
        return mesh.comm.allreduce(here + np.zeros(mesh.geometric_dimension), MPI.SUM)


class Sampler:
    """Evaluates expressions on `mesh`, which has the topology that `lattice` was made for."""

    def __init__(self, lattice: Lattice, mesh: fd.MeshGeometry) -> None:
        self._lattice, self._mesh = lattice, mesh
        self._space = _broken(mesh, lattice.degree)
        self._nodes = cell_nodes(self._space)[lattice.cells]
        normals = fd.VectorFunctionSpace(mesh, "DG", 0, dim=lattice.basis.cell.dimension)
        self._normal, self._places = fd.Function(normals), cell_nodes(normals)[lattice.cells, 0]

    def surface(self, expression: Expr) -> Callable[[], Surface]:
        """A function for the surface, with the values that the functions then hold."""
        sampled, reach = self._sampled(expression), None
        if holds(expression, lambda node: isinstance(node, ORDERINGS)):
            # A polynomial overshoots at a jump. Either side rises no faster than its own slope.
            slope = ufl.dot(ufl.grad(expression), ufl.Jacobian(self._mesh))
            reach = self._sampled(expand_derivatives(ufl.inner(slope, slope)))

        def surface() -> Surface:
            values = sampled()
            rises = np.nan_to_num(reach(), nan=np.inf) ** 0.5 if reach else np.inf
            return Surface(self._lattice, values, (values + rises).max(axis=1))

        return surface

    def assembler(self, expression: Expr) -> Callable[[], fd.Cofunction]:
        """That of an expression with a test function, at the sites that the lattice then has."""
        lattice, dual = self._lattice, fd.Cofunction(self._space.dual())
        built: tuple[Sites, Callable] | None = None

        def assemble() -> fd.Cofunction:
            nonlocal built
            rows, points, weights = lattice.sites
            if built is None or built[0] is not lattice.sites:
                shares = lattice.basis.at(points)[..., 0] if len(rows) else 0.0
                np.add.at(dual.zero().dat.data, self._nodes[rows], weights[:, None] * shares)
                built = lattice.sites, self._interpolation(expression, dual, rows)
            self._face(rows)
            return built[1]()

        return assemble

    def _sampled(self, expression: Expr) -> Callable[[], Vector]:
        kinds, everything = self._lattice.kinds, np.arange(len(self._nodes))
        interpolate = self._interpolation(expression, self._space, everything)
        # A cell has a normal for each of its facets.
        groups = [everything]
        if holds(expression, lambda node: isinstance(node, ufl.FacetNormal)):
            groups = [everything[kinds == kind] for kind in range(len(self._lattice.normals))]

        def sampled() -> Vector:
            values = np.empty(self._nodes.shape)
            for rows in groups:
                self._face(rows)
                values[rows] = interpolate().dat.data_ro[self._nodes[rows]]
            return values

        return sampled

    def _face(self, rows: np.ndarray) -> None:
        normals = self._normal.dat.data.reshape(-1, self._lattice.normals.shape[1])
        normals[:] = 1
        normals[self._places[rows]] = self._lattice.normals[self._lattice.kinds[rows]]

    def _interpolation(
        self, expression: Expr, target: Space | fd.Cofunction, rows: np.ndarray
    ) -> Callable:
        # Firedrake interpolates no facet's normal, but that is K⁻ᵀ times the reference one.
        normal = ufl.dot(self._normal, ufl.JacobianInverse(self._mesh))
        unit = {ufl.FacetNormal(self._mesh): normal / ufl.sqrt(ufl.dot(normal, normal))}
        subset = cells_touching(self._space, self._nodes[rows, 0])
        return repeatable(fd.interpolate(ufl.replace(expression, unit), target, subset=subset))


def _broken(mesh: fd.MeshGeometry, degree: int) -> Space:
    return fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree)


def _chosen(entities: Entities, measure: ufl.Measure) -> np.ndarray:
    """Which entities a `measure` covers, among those of its dimension."""
    kind, ids = measure.integral_type(), measure.subdomain_id()
    end, label = kind.rpartition("_")[2], FACET_LABEL
    if kind == "cell":
        chosen, label = np.ones(entities.size, dtype=bool), CELL_LABEL
    elif end in ("top", "bottom"):
        chosen, label = entities.at_end(end), CELL_LABEL
    else:
        chosen = entities.labelled("exterior_facets", 1) == kind.startswith("exterior")
    return chosen if isinstance(ids, str) else chosen & entities.labelled(label, *np.ravel(ids))


def _spread(corners: list[np.ndarray], count: int) -> np.ndarray:
    """For each entity with these `corners`, points that divide its edges into so many parts."""
    found = [_lattice(tuple(map(tuple, each)), count) for each in corners]
    # A prism's faces have two sizes. Points that come twice do no harm.
    return np.array([np.resize(each, max(x.shape for x in found)) for each in found])


@functools.cache
def _lattice(corners: tuple, count: int) -> np.ndarray:
    means = np.mean(list(itertools.combinations_with_replacement(corners, count)), axis=1)
    return np.unique(means, axis=0)


def _outward(corners: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The way from a cell's `centre` to the plane of its facet with these `corners`."""
    along, way = (corners - corners[0]).T, corners[0] - centre
    return way - along @ np.linalg.pinv(along) @ way
