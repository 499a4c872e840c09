"""Polygons that stand for curves: their error, its warning and its cure."""

import firedrake as fd
import numpy as np
import problems
import pytest
from firedrake import ds, dx, grad, inner, pi
from problems import Case

from firedrake_dwr import AccuracyWarning, AdaptiveSolver, PointValue

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")]


def harmonic(kind):
    """u = x² − y² on the disc, from its values or its flux."""
    V = fd.FunctionSpace(fd.UnitDiskMesh(2), "CG", 1)
    u, v, (x, y) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    F, bc = inner(grad(u), grad(v)) * dx, None
    if kind == "values":
        # This is u on the circle alone.
        bc = fd.DirichletBC(V, 2 * x**2 - 1, 1)
    else:
        F += (u - 3 * (x**2 - y**2)) * v * ds
    return Case(
        fd.NonlinearVariationalProblem(F, u, bc), PointValue(u, (0.5, 0.1)), 0.24, {"snap": "auto"}
    )


def curve_field():
    mesh = fd.Mesh(problems.disc(mesh_degree=1).problem.u.function_space().mesh().curve_field(2))
    V = fd.FunctionSpace(mesh, "CG", 2)
    u, v = fd.Function(V), fd.TestFunction(V)
    problem = fd.NonlinearVariationalProblem(
        (inner(grad(u), grad(v)) - v) * dx, u, fd.DirichletBC(V, 0, "on_boundary")
    )
    return Case(problem, u * dx, pi / 8, {"snap": "auto"})


@pytest.mark.parametrize(
    "make, tolerance",
    [
        (problems.polygon_disc, 1e-3),
        (lambda: problems.polygon_disc(3), 1e-4),
        (problems.sphere, 5e-3),
        (lambda: harmonic("values"), 2e-4),
        (lambda: harmonic("flux"), 5e-5),
        (curve_field, 1e-6),
    ],
    ids=["16 sides", "64 sides", "sphere", "values", "flux", "curve_field"],
)
def test_the_polygons_error_is_sized_and_snap_removes_it(make, tolerance):
    solver = make().solver(tolerance=tolerance, snap=None)
    with pytest.warns(AccuracyWarning, match='Pass snap="auto" to follow a .* of radius 1 '):
        solver.solve()
    estimate = solver.estimate
    assert solver.converged and abs(estimate.error) > 3 * tolerance
    assert estimate.geometry / (estimate.error - estimate.total) == pytest.approx(1, abs=0.2)

    solver = make().solver(tolerance=tolerance)
    solver.solve()
    assert solver.converged and abs(solver.estimate.error) < tolerance
    assert solver.estimate.geometry == 0


def test_a_polygon_that_is_meant_gives_no_warning():
    for case in (problems.polygon_disc(snap=False), problems.polygon_disc(0, snap=None)):
        solver = case.solver(tolerance=1e-3)
        solver.solve()
        assert solver.converged and solver.estimate.geometry == 0 and solver.estimate.error > 0.02


def test_netgens_geometry_is_followed_at_degree_one():
    solver = problems.disc(mesh_degree=1).solver(tolerance=4e-4)
    solver.solve()
    assert solver.converged and abs(solver.estimate.error) < 4e-4


def test_a_function_that_snap_distorts_counts_as_data():
    V = fd.FunctionSpace(fd.UnitDiskMesh(1), "CG", 1)
    u, v, (x, _) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    bc = fd.DirichletBC(V, fd.Function(V, name="slope").interpolate(x), 1)
    case = Case(
        fd.NonlinearVariationalProblem(inner(grad(u), grad(v)) * dx, u, bc), u * x * dx, pi / 4
    )
    solver = case.solver(tolerance=1e-3, snap="auto")
    with pytest.warns(AccuracyWarning, match="slope"):
        solver.solve()
    estimate = solver.estimate
    assert estimate.data / (estimate.error - estimate.total) == pytest.approx(1, abs=0.1)


@pytest.mark.parallel(2)
def test_on_two_ranks():
    solver = problems.polygon_disc(2, snap=None).solver(tolerance=1e-3)
    with pytest.warns(AccuracyWarning, match="snap"):
        solver.solve()
    assert solver.estimate.geometry == pytest.approx(solver.estimate.error, rel=0.2)
    for case, tolerance in ((problems.sphere(), 1e-2), (problems.disc(mesh_degree=1), 1e-3)):
        solver = case.solver(tolerance=tolerance)
        solver.solve()
        assert solver.converged and abs(solver.estimate.error) < tolerance


@pytest.mark.slow
def test_a_stress_at_a_point_of_a_polygonal_ring():
    mesh = fd.RectangleMesh(4, 8, 1, np.pi / 2)
    r, angle = mesh.coordinates.dat.data.T + [[1], [0]]
    mesh.coordinates.dat.data[:] = np.column_stack([r * np.cos(angle), r * np.sin(angle)])
    V = fd.VectorFunctionSpace(mesh, "CG", 2)
    u, v = fd.Function(V), fd.TestFunction(V)
    stress = 8 * fd.sym(fd.grad(u)) + 6 * fd.div(u) * fd.Identity(2)
    F = fd.inner(stress, fd.grad(v)) * fd.dx + fd.dot(fd.FacetNormal(mesh), v) * fd.ds(1)
    bcs = [fd.DirichletBC(V.sub(1), 0, 3), fd.DirichletBC(V.sub(0), 0, 4)]
    problem, goal = fd.NonlinearVariationalProblem(F, u, bcs), PointValue(stress[1, 1], (1.5, 0))
    # Lamé's hoop stress in a ring under inner pressure.
    solver = AdaptiveSolver(problem, goal, tolerance=3e-4, exact_goal=(1 + 4 / 1.5**2) / 3)
    with pytest.warns(AccuracyWarning, match='snap="auto"'):
        solver.solve()
    estimate = solver.estimate
    assert estimate.geometry == pytest.approx(estimate.error - estimate.total, rel=0.3)
