"""Problems with known goals, for the benchmarks and the tests.

Each function takes the communicator as `comm`, and returns a fresh `Case`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import COMM_WORLD, avg, div, dot, dS, ds, dx, grad, inner, jump
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI

from firedrake_dwr import AdaptiveSolver, ErrorEstimator, PointValue, Reaction

POISSON = 0.03514425373878841
POISSON_CENTRE = 0.07367135328
CYLINDER = {"drag": 5.57953523384, "lift": 0.010618948146, "pressure": 0.11752016697}


@dataclass
class Case:
    """A problem, its goal, the goal's `exact` value, and any keywords that the problem needs."""

    problem: Any
    goal: Any
    exact: Any
    keywords: dict[str, Any] = field(default_factory=dict)
    bounds: Any = None

    def run(self, **keywords: Any) -> AdaptiveSolver:
        """The solver, after its run."""
        solver = self.solver(**keywords)
        solver.solve(self.bounds)
        return solver

    def solver(self, **keywords: Any) -> AdaptiveSolver:
        keywords = {"exact_goal": self.exact, **self.keywords, **keywords}
        return AdaptiveSolver(self.problem, self.goal, **keywords)

    def estimator(self, **keywords: Any) -> ErrorEstimator:
        keywords = {"exact_goal": self.exact, **self.keywords, **keywords}
        return ErrorEstimator(self.problem, self.goal, **keywords)

    def solved(self) -> Case:
        """This case, with ``u`` solved on the first mesh."""
        fd.NonlinearVariationalSolver(self.problem).solve()
        return self


def laplace(mesh: fd.MeshGeometry, degree: int, source: Any = 1, data: Any = 0) -> tuple:
    V = fd.FunctionSpace(mesh, "CG", degree)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    F = inner(grad(u), grad(v)) * dx - source * v * dx
    return fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, data, "on_boundary")), u


def _marked(mesh: fd.MeshGeometry, facets: dict, cells: dict | None = None) -> fd.MeshGeometry:
    """`mesh` with labels where the conditions hold at the midpoints."""
    trace = fd.FunctionSpace(mesh, "HDiv Trace", 0)
    pairs = [(trace, facets), (fd.FunctionSpace(mesh, "DG", 0), cells or {})]
    indicators = [
        fd.Function(V).interpolate(fd.conditional(condition, 1, 0))
        for V, conditions in pairs
        for condition in conditions.values()
    ]
    return fd.RelabeledMesh(mesh, indicators, [*facets, *(cells or {})])


def grid(n: int, keep: Any, quadrilateral: bool) -> tuple[np.ndarray, np.ndarray]:
    """The cells and points of those n × n squares of (−1, 1)² whose centres `keep` accepts."""
    line = np.linspace(-1, 1, n + 1)
    points = np.array([(x, y) for y in line for x in line])
    corner = np.array([j * (n + 1) + i for j in range(n) for i in range(n)])
    squares = corner[:, None] + [0, 1, n + 2, n + 1]
    squares = squares[keep(*points[squares].mean(axis=1).T)]
    cells = squares if quadrilateral else np.vstack([squares[:, :3], squares[:, [0, 2, 3]]])
    used, cells = np.unique(cells, return_inverse=True)
    return cells.reshape(-1, 4 if quadrilateral else 3), points[used]


def poisson(
    degree: int = 1, n: int = 4, quadrilateral: bool = False, comm: MPI.Comm = COMM_WORLD
) -> Case:
    """−Δu = 1 on the unit square, and the integral of u."""
    problem, u = laplace(fd.UnitSquareMesh(n, n, quadrilateral=quadrilateral, comm=comm), degree)
    return Case(problem, u * dx, POISSON)


def stretched(comm: MPI.Comm = COMM_WORLD) -> Case:
    """The Poisson problem after doubling the mesh's coordinates in place."""
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    mesh.coordinates.dat.data[:] *= 2
    problem, u = laplace(mesh, 1)
    return Case(problem, u * dx, 16 * POISSON)


def sine_data(degree: int = 1, comm: MPI.Comm = COMM_WORLD) -> Case:
    """A harmonic function, whose boundary values no polynomial holds."""
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    data = fd.sin(math.pi * x) * fd.sinh(math.pi * y) / math.sinh(math.pi)
    problem, u = laplace(mesh, degree, fd.Constant(0), data)
    return Case(problem, u * dx, 2 * math.tanh(math.pi / 2) / math.pi**2)


def wall_flux(degree: int = 1, comm: MPI.Comm = COMM_WORLD) -> Case:
    """The flux of that harmonic function through x = 0, which meets two other fixed walls."""
    return Case(sine_data(degree, comm).problem, Reaction(1), -math.tanh(math.pi / 2))


def disc(degree: int = 1, mesh_degree: int = 2, comm: MPI.Comm = COMM_WORLD) -> Case:
    """−Δu = 1 on the unit disc, a Netgen mesh."""
    from netgen.geom2d import SplineGeometry

    geometry = SplineGeometry()
    geometry.AddCircle((0, 0), 1)
    mesh = fd.Mesh(geometry.GenerateMesh(maxh=0.5), netgen_flags={"degree": mesh_degree}, comm=comm)
    problem, u = laplace(mesh, degree)
    return Case(problem, u * dx, math.pi / 8)


def frame(goal: str = "value", degree: int = 1, comm: MPI.Comm = COMM_WORLD) -> Case:
    """deal.II's step-14: the "value" or the x-"derivative" at (¾, ¾) on a square frame."""
    cells, points = grid(8, lambda x, y: np.maximum(abs(x), abs(y)) > 0.5, False)
    problem, u = laplace(fd.Mesh(plex_from_cell_list(2, cells, points, comm), comm=comm), degree)
    expression, exact = {"value": (u, 0.0334473), "derivative": (u.dx(0), -0.0528223)}[goal]
    return Case(problem, PointValue(expression, (0.75, 0.75)), exact)


def slit_mesh(quadrilateral: bool = False, comm: MPI.Comm = COMM_WORLD) -> fd.MeshGeometry:
    """(−1, 1)² cut along x = 0, y < 0. The slit's left face has the label 2, the rest 1."""
    cells, points = grid(4, lambda x, y: x == x, quadrilateral)
    is_right = points[cells].mean(axis=1)[:, :1] > 0
    for vertex in np.flatnonzero((points[:, 0] == 0) & (points[:, 1] < 0)):
        cells[(cells == vertex) & is_right] = len(points)
        points = np.vstack([points, points[vertex]])
    plex = plex_from_cell_list(2, cells, points, comm)
    plex.createLabel("Face Sets")
    for facet in range(*plex.getHeightStratum(1)):
        if plex.getSupportSize(facet) == 1:
            x, y = plex.computeCellGeometryFVM(facet)[1]
            is_left = plex.computeCellGeometryFVM(plex.getSupport(facet)[0])[1][0] < 0
            plex.setLabelValue("Face Sets", facet, 2 if abs(x) < 1e-9 and is_left else 1)
    return fd.Mesh(plex, comm=comm)


def p_laplace(
    goal: str = "integral",
    degree: int = 1,
    quadrilateral: bool = False,
    mesh: fd.MeshGeometry | None = None,
    comm: MPI.Comm = COMM_WORLD,
) -> Case:
    """The slit p-Laplacian: its "integral", the paper's "point", or the "printed point"."""
    V = fd.FunctionSpace(mesh or slit_mesh(quadrilateral, comm), "CG", degree)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    bc = fd.DirichletBC(V, 0, 1)
    # The Jacobian vanishes at u = 0, so Newton starts from the Poisson solution.
    fd.solve(inner(grad(fd.TrialFunction(V)), grad(v)) * dx == v * dx, u, bc)
    F = (inner(grad(u), grad(u)) + 1e-20) * inner(grad(u), grad(v)) * dx - v * dx
    goals = {
        "integral": (u * dx, 0.717552),
        "point": (PointValue(u, [-math.sqrt(0.8)] * 2), 0.04501097),
        "printed point": (PointValue(u, (-0.9, -0.9)), 0.0419440),
    }
    return Case(fd.NonlinearVariationalProblem(F, u, bc), *goals[goal])


def cylinder_mesh(comm: MPI.Comm = COMM_WORLD) -> fd.MeshGeometry:
    """Schäfer and Turek's channel. Labels: walls 1 and 3, outflow 2, inflow 4, cylinder 5 to 8."""
    from netgen.geom2d import SplineGeometry

    geometry = SplineGeometry()
    geometry.AddRectangle((0, 0), (2.2, 0.41))
    geometry.AddCircle((0.2, 0.2), 0.05, leftdomain=0, rightdomain=1, maxh=0.04)
    return fd.Mesh(geometry.GenerateMesh(maxh=0.15), netgen_flags={"degree": 2}, comm=comm)


def cylinder(
    goal: str = "lift",
    mesh: fd.MeshGeometry | None = None,
    obstacle: tuple[int, ...] = (5, 6, 7, 8),
    comm: MPI.Comm = COMM_WORLD,
) -> Case:
    """Flow round a cylinder: its "drag", "lift" or "pressure" difference, or "all".

    The "drag reaction" and the "lift reaction" come from the residual.
    """
    mesh = mesh or cylinder_mesh(comm)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w = fd.Function(W, name="flow")
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    nu, y, n = fd.Constant(1e-3), fd.SpatialCoordinate(mesh)[1], fd.FacetNormal(mesh)
    F = (nu * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
    inflow = fd.as_vector([1.2 * y * (0.41 - y) / 0.41**2, 0])
    bcs = [fd.DirichletBC(W.sub(0), inflow, 4), fd.DirichletBC(W.sub(0), 0, (1, 3, *obstacle))]
    force = -500 * (nu * grad(u) * n - p * n)
    goals = {
        "drag": force[0] * ds(obstacle),
        "lift": force[1] * ds(obstacle),
        "pressure": PointValue(p, (0.15, 0.2)) - PointValue(p, (0.25, 0.2)),
    }
    problem = fd.NonlinearVariationalProblem(F, w, bcs)
    if goal.endswith(" reaction"):
        name = goal.split()[0]
        direction = {"drag": (1, 0), "lift": (0, 1)}[name]
        return Case(problem, -500 * Reaction(obstacle, direction), CYLINDER[name])
    if goal == "all":
        return Case(problem, goals, CYLINDER)
    return Case(problem, goals[goal], CYLINDER[goal])


def interior_penalty(comm: MPI.Comm = COMM_WORLD) -> Case:
    """The Poisson problem in DG1."""
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    V = fd.FunctionSpace(mesh, "DG", 1)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    n, h = fd.FacetNormal(mesh), fd.CellDiameter(mesh)
    F = (inner(grad(u), grad(v)) - v) * dx
    F -= (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * dS
    F += 40 / avg(h) * jump(u) * jump(v) * dS
    F += (40 / h * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds
    return Case(fd.NonlinearVariationalProblem(F, u), u * dx, POISSON)


def mixed_poisson(family: str = "RT", comm: MPI.Comm = COMM_WORLD) -> Case:
    """The Poisson problem in RT1 × DG0, or in BDM1 × DG0."""
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    W = fd.FunctionSpace(mesh, family, 1) * fd.FunctionSpace(mesh, "DG", 0)
    w = fd.Function(W)
    (sigma, u), (tau, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (inner(sigma, tau) + u * div(tau) + div(sigma) * v) * dx
    return Case(fd.LinearVariationalProblem(a, -v * dx, w), fd.split(w)[1] * dx, POISSON)


def two_layers(goal: str = "half", comm: MPI.Comm = COMM_WORLD) -> Case:
    """Conductivities 1 and 10: the integral over the left "half", or over the "interface"."""
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    x = fd.SpatialCoordinate(mesh)[0]
    mesh = _marked(mesh, {10: abs(x - 0.5) < 1e-9}, {1: x < 0.5, 2: x > 0.5})
    x = fd.SpatialCoordinate(mesh)[0]
    k = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < 0.5, 1, 10))
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    F = (k * inner(grad(u), grad(v)) - v) * dx
    goals = {"half": (u * dx(1), 1 / 96 + 1 / 176), "interface": (avg(u) * dS(10), 1 / 44)}
    return Case(fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, (1, 2))), *goals[goal])


def corner_3d(comm: MPI.Comm = COMM_WORLD) -> Case:
    """After Rognes and Logg: a polynomial on an L-shaped prism, and its integral over x = −1."""
    n = 4
    squares, flat = grid(n, lambda x, y: (x > 0) | (y > 0), True)
    points = np.vstack([np.c_[flat, np.full(len(flat), z)] for z in np.linspace(-1, 0, n // 2 + 1)])
    bottoms = np.vstack([squares[:, [0, 1, 3, 2]] + k * len(flat) for k in range(n // 2)])
    cubes = np.hstack([bottoms, bottoms + len(flat)])
    # Six tetrahedra round each cube's diagonal, all with one orientation.
    paths = [(1, 3), (3, 2), (2, 6), (6, 4), (4, 5), (5, 1)]
    cells = np.vstack([cubes[:, [0, b, a, 7]] for a, b in paths])
    mesh = fd.Mesh(plex_from_cell_list(3, cells, points, comm), comm=comm)
    x, y, _ = fd.SpatialCoordinate(mesh)
    mesh = _marked(mesh, {1: fd.max_value(x, y) > 1 - 1e-9, 2: x < -1 + 1e-9})
    x, y, _ = fd.SpatialCoordinate(mesh)
    exact = (x - 1) * (y - 1) ** 2
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    F = (inner(grad(u), grad(v)) + div(grad(exact)) * v) * dx
    F -= dot(grad(exact), fd.FacetNormal(mesh)) * v * ds
    return Case(fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, 1)), u * ds(2), -2 / 3)


def boundary_layer(comm: MPI.Comm = COMM_WORLD) -> Case:
    """−Δu / 50 + ∂ₓu = 1 between two walls: not symmetric, with a layer at x = 1."""
    mesh = fd.UnitSquareMesh(8, 8, comm=comm)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    F = (inner(grad(u), grad(v)) / 50 + u.dx(0) * v - v) * dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, (1, 2)))
    # u = x − (exp(50 x) − 1) / (exp(50) − 1), and exp(−50) is below round-off.
    return Case(problem, u**2 * dx, 1 / 3 - 2 * (1 / 50 - 1 / 50**2) + 1 / 100)


def reaction(dimension: int = 2, degree: int = 1, comm: MPI.Comm = COMM_WORLD) -> Case:
    """−Δu + u³ = f with u = 4 Π sin(π xᵢ), and the nonlinear goal ∫u²."""
    meshes = {1: fd.UnitIntervalMesh, 2: fd.UnitSquareMesh, 3: fd.UnitCubeMesh}
    mesh = meshes[dimension](*[4] * dimension, comm=comm)
    exact = 4 * math.prod(fd.sin(math.pi * x) for x in fd.SpatialCoordinate(mesh))
    V = fd.FunctionSpace(mesh, "CG", degree)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    source = dimension * math.pi**2 * exact + exact**3
    F = (inner(grad(u), grad(v)) + (u**3 - source) * v) * dx(degree=4 * degree)
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary"))
    return Case(problem, u**2 * dx, 16 / 2**dimension)


def _wave(V: Any) -> Any:
    x, y = fd.SpatialCoordinate(V.mesh())
    return (8 * math.pi**2 + 1) * fd.cos(2 * math.pi * x) * fd.cos(2 * math.pi * y)


def interpolated_source(
    meaning: str | None = "expression", n: int = 10, comm: MPI.Comm = COMM_WORLD
) -> Case:
    """Firedrake's first tutorial, its source in ``data`` an "expression", a "callable" or not."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(n, n, comm=comm), "CG", 1)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    source = fd.Function(V, name="source").interpolate(_wave(V))
    problem = fd.NonlinearVariationalProblem((inner(grad(u), grad(v)) + (u - source) * v) * dx, u)
    meanings = {"expression": _wave(V), "callable": lambda W: fd.Function(W).interpolate(_wave(W))}
    return Case(problem, u**2 * dx, 0.25, {"data": {source: meanings[meaning]}} if meaning else {})


def point_source(comm: MPI.Comm = COMM_WORLD) -> Case:
    """An assembled unit load at the centre of the unit square, which ``data`` places."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(5, 5, comm=comm), "CG", 1)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    well = fd.FunctionSpace(fd.VertexOnlyMesh(V.mesh(), [(0.5, 0.5)]), "DG", 0)
    load = fd.assemble(fd.interpolate(v, fd.Cofunction(well.dual()).assign(1)))
    a = inner(grad(fd.TrialFunction(V)), grad(v)) * dx
    problem = fd.LinearVariationalProblem(a, load, u, fd.DirichletBC(V, 0, "on_boundary"))
    return Case(problem, u * dx, POISSON_CENTRE, {"data": {load: PointValue(v, (0.5, 0.5))}})


def polygon_disc(refinements: int = 1, snap: Any = "auto", comm: MPI.Comm = COMM_WORLD) -> Case:
    """−Δu = 1 on the disc that ``UnitDiskMesh`` stands for."""
    problem, u = laplace(fd.UnitDiskMesh(refinements, comm=comm), 1)
    return Case(problem, u * dx, math.pi / 8, {"snap": snap})


def sphere(refinements: int = 1, snap: Any = "auto", comm: MPI.Comm = COMM_WORLD) -> Case:
    """−Δu + u = 3 z on the unit sphere, which u = z solves."""
    V = fd.FunctionSpace(fd.UnitIcosahedralSphereMesh(refinements, comm=comm), "CG", 1)
    u, v, z = fd.Function(V, name="u"), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())[2]
    F = (inner(grad(u), grad(v)) + (u - 3 * z) * v) * dx
    return Case(fd.NonlinearVariationalProblem(F, u), u * z * dx, 4 * math.pi / 3, {"snap": snap})


def cut_wall(
    a: float = 0.52, contrast: float = 100, mesh: Any = None, comm: MPI.Comm = COMM_WORLD
) -> Case:
    """Heat through two materials, whose interface x = `a` cuts cells."""
    V = fd.FunctionSpace(mesh or fd.UnitSquareMesh(8, 8, comm=comm), "CG", 1)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    k = fd.conditional(fd.SpatialCoordinate(V.mesh())[0] < fd.Constant(a), 1, fd.Constant(contrast))
    bcs = [fd.DirichletBC(V, 0, 1), fd.DirichletBC(V, 1, 2)]
    flux = 1 / (a + (1 - a) / contrast)
    exact = flux * a**2 / 2 + (1 - a) * (flux * a + 1) / 2
    return Case(
        fd.NonlinearVariationalProblem(k * inner(grad(u), grad(v)) * dx, u, bcs), u * dx, exact
    )


def inclusion(contrast: float = 10, radius: float = 0.27, comm: MPI.Comm = COMM_WORLD) -> Case:
    """A disc of another conductivity in a uniform field, and the potential at a point in it."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(6, 6, comm=comm), "CG", 1)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    x = fd.SpatialCoordinate(V.mesh()) - fd.Constant((0.48, 0.53))
    k = fd.conditional(dot(x, x) < fd.Constant(radius**2), fd.Constant(contrast), 1)
    dipole = fd.Constant((1 - contrast) / (1 + contrast) * radius**2)
    bc = fd.DirichletBC(V, x[0] * (1 + dipole / dot(x, x)), "on_boundary")
    problem = fd.NonlinearVariationalProblem(k * inner(grad(u), grad(v)) * dx, u, bc)
    return Case(problem, PointValue(u, (0.48 + radius / 2, 0.5)), radius / (1 + contrast))


def cut_load(radius: float = 0.21, degree: int = 1, comm: MPI.Comm = COMM_WORLD) -> Case:
    """The Poisson problem, loaded only in a disc that cuts cells."""
    mesh = fd.UnitSquareMesh(5, 5, comm=comm)
    x = fd.SpatialCoordinate(mesh) - fd.Constant((0.5, 0.5))
    problem, u = laplace(mesh, degree, fd.conditional(dot(x, x) < fd.Constant(radius**2), 1, 0))
    # The adjoint's mean over a disc is its centre's value less r² / 8.
    return Case(problem, u * dx, math.pi * radius**2 * (POISSON_CENTRE - radius**2 / 8))


def rough_source(a: float = 0.5171, b: float = 0.1533, comm: MPI.Comm = COMM_WORLD) -> Case:
    """u = |x − a y − b|^1.5, whose source is singular along a line."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(6, 6, comm=comm), "CG", 1)
    u, v, (x, y) = fd.Function(V, name="u"), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    s = abs(x - fd.Constant(a) * y - fd.Constant(b))
    F = inner(grad(u), grad(v)) * dx + fd.Constant(0.75 * (1 + a * a)) / fd.sqrt(s) * v * dx(
        degree=4
    )
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, s**1.5, "on_boundary"))
    return Case(
        problem, u * dx, np.diff([c**3.5 - (1 - c) ** 3.5 for c in (b, a + b)])[0] / (8.75 * a)
    )


def hot_area(threshold: float = 0.7, comm: MPI.Comm = COMM_WORLD) -> Case:
    """The area in which u = exp(−4 r²) exceeds a threshold: a goal that jumps with u."""
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    x = fd.SpatialCoordinate(mesh) - fd.Constant((0.47, 0.52))
    exact = fd.exp(-4 * dot(x, x))
    problem, u = laplace(mesh, 1, -div(grad(exact)), exact)
    return Case(
        problem,
        fd.conditional(u > fd.Constant(threshold), 1, 0) * dx,
        -math.pi * math.log(threshold) / 4,
    )
