"""Maxima and minima, against known values and places."""

import engineering
import firedrake as fd
import numpy as np
import problems
import pytest
from firedrake import dS, ds, dx, grad, inner, sqrt
from irksome import Dt

from firedrake_dwr import (
    AccuracyWarning,
    AdaptiveSolver,
    AdaptiveTimeSolver,
    ErrorEstimator,
    Goal,
    Maximum,
    Minimum,
    PointValue,
)

pytestmark = pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")
VALUE, SLOPE = engineering.TORSION.values()


def met(problem, goal, exact, tolerance, **keywords):
    solver = AdaptiveSolver(problem, goal, tolerance=tolerance, exact_goal=exact, **keywords)
    solver.solve()
    assert solver.converged
    for each in solver.estimate.goals.values() or [solver.estimate]:
        assert abs(each.error) < tolerance
    return solver


def slope_of(u):
    return sqrt(inner(grad(u), grad(u)))


def known(expression, mesh, degree=2):
    """The problem whose solution is that function of the coordinates."""
    V, exact = fd.FunctionSpace(mesh, "CG", degree), expression(*fd.SpatialCoordinate(mesh))
    u, v = fd.Function(V), fd.TestFunction(V)
    F = (inner(grad(u), grad(v)) + fd.div(grad(exact)) * v) * dx
    sides = ["on_boundary", *["top", "bottom"] * mesh.extruded]
    return fd.NonlinearVariationalProblem(F, u, [fd.DirichletBC(V, exact, k) for k in sides]), u


@pytest.mark.parallel([1, 2])
def test_a_peak_between_the_nodes():
    problem = engineering.torsion().problem
    solver = met(problem, Maximum(problem.u), VALUE, 1e-4)
    assert solver.location() == pytest.approx([0.5, 0.5], abs=1e-3)
    assert all(abs(level.effectivity - 1) < 0.05 for level in solver.history)
    highest = solver.get_solution().dat.data_ro.max()
    assert solver.estimate.goal == pytest.approx(max(fd.COMM_WORLD.allgather(highest)), rel=1e-12)


@pytest.mark.parallel([1, 2])
def test_four_tied_peaks_of_a_gradient():
    problem = engineering.torsion(degree=2).problem
    solver = met(problem, Maximum(slope_of(problem.u)), SLOPE, 1e-5)
    assert np.sort(abs(solver.location() - 0.5)) == pytest.approx([0, 0.5], abs=2e-3)
    assert solver.history[-1].dofs < 5000


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_several_goals_with_a_normal_and_a_rising_degree():
    problem = engineering.torsion().problem
    u, n = problem.u, fd.FacetNormal(problem.u.function_space().mesh())
    flux, top = Minimum(inner(grad(u), n), over=ds(2)), Maximum(u)
    goals = {"flux": flux, "ratio": Goal(u * dx) / top}
    exact = {"flux": -SLOPE, "ratio": problems.POISSON / VALUE}
    solver = met(problem, goals, exact, 1e-5, max_degree=3)
    assert solver.history[-1].degree > 1
    assert solver.location(flux) == pytest.approx([1, 0.5], abs=2e-3)
    assert (solver.location("ratio") == solver.location(top)).all()
    with pytest.raises(ValueError, match="one Maximum or Minimum, not 2"):
        solver.location()


@pytest.mark.slow
def test_each_side_of_an_interface_has_its_own_peak():
    """The flux is 13/44 − x, and the conductivity 1 on the left and 10 on the right."""
    problem = problems.two_layers().problem
    u = problem.u
    goals = {
        "left": Minimum(u.dx(0), dx(1)),
        "right": Maximum(u.dx(0), dx(2)),
        "on it": Maximum(u.dx(0), dS(10)),
        "value": Maximum(fd.avg(u), dS(10) + ds(1)),
    }
    exact = {"left": -9 / 44, "right": -9 / 440, "on it": -9 / 440, "value": 1 / 44}
    solver = met(problem, goals, exact, 1e-6, max_degree=2)
    assert solver.location("right")[0] == pytest.approx(0.5)


@pytest.mark.slow
def test_a_conditional_that_cuts_the_cells_does_not_overshoot():
    problem, u = known(lambda x, y: x * (1 - x) + y * (1 - y), fd.UnitSquareMesh(5, 5))
    x = fd.SpatialCoordinate(u.function_space().mesh())[0]
    solver = met(problem, Maximum(fd.conditional(x > 0.73, u, 0)), 0.73 * 0.27 + 0.25, 2e-3)
    assert solver.location() == pytest.approx([0.73, 0.5], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mesh",
    [
        lambda: fd.UnitIntervalMesh(3),
        lambda: fd.UnitSquareMesh(3, 3, quadrilateral=True),
        lambda: fd.UnitCubeMesh(2, 2, 2),
        lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 2),
    ],
)
def test_every_kind_of_cell(mesh):
    problem, u = known(lambda *x: 1 - sum((each - 0.43) ** 2 for each in x), mesh := mesh())
    side = fd.ds_t if mesh.extruded else ds(2)
    goals = {"inside": Maximum(u), "side": Maximum(u, side)}
    solver = met(problem, goals, {"inside": 1, "side": 1 - 0.57**2}, 1e-9)
    assert solver.location("inside") == pytest.approx(0.43, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_an_infinite_peak_is_named_early_with_its_place():
    problem = problems.frame().problem
    solver = AdaptiveSolver(problem, Maximum(slope_of(problem.u)), relative_tolerance=1e-2)
    with pytest.warns(AccuracyWarning) as said:
        solver.solve()
    assert solver.reason == "infinite" and len(solver.history) <= 3 and solver.error_bar == np.inf
    assert "infinite, at (0.5, 0.5)" in str(said[0].message).replace("-", "")
    assert "fillet" in str(said[0].message)


@pytest.mark.slow
def test_a_peak_under_a_point_load_is_infinite_too():
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = inner(grad(u), grad(v)) * dx - (load := fd.assemble(v * dx))
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary"))
    solver = AdaptiveSolver(problem, Maximum(u), data={load: PointValue(v, (0.37, 0.61))})
    with pytest.warns(AccuracyWarning, match=r"infinite, at \(0.37, 0.61\)"):
        solver.solve()
    assert len(solver.history) <= 3


@pytest.mark.slow
def test_a_thin_layer_is_not_taken_for_infinite():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = (1e-10 * u.dx(0) * v.dx(0) + (u - 1) * v) * dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, 1))
    met(problem, Maximum(u.dx(0)), 1e5, 1e3)


@pytest.mark.slow
def test_derivatives_and_data():
    V = fd.FunctionSpace(mesh := fd.UnitSquareMesh(5, 5), "CG", 2)
    u, v, (x, y), load = (
        fd.Function(V),
        fd.TestFunction(V),
        fd.SpatialCoordinate(mesh),
        fd.Constant(3),
    )
    f = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    f.interpolate(source := 2 * fd.pi**2 * fd.sin(fd.pi * x) * fd.sin(fd.pi * y))
    F = (inner(grad(u), grad(v)) - load * f * v) * dx(degree=6)
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary"))
    goal = Minimum(inner(grad(u), fd.FacetNormal(mesh)), ds(2))
    solver = AdaptiveSolver(problem, goal, tolerance=1e-2)
    with pytest.warns(AccuracyWarning, match="data="):
        solver.solve()
    assert solver.estimate.data == pytest.approx(-3 * np.pi - solver.estimate.goal, rel=0.3)
    # With its functions, a mesh stretched by s has s times the flux.
    shape = solver.sensitivity(fd.SpatialCoordinate(mesh))
    assert fd.assemble(shape(mesh.coordinates)) == pytest.approx(solver.estimate.goal, rel=1e-6)
    solver = met(problem, goal, -3 * np.pi, 1e-2, data={f: source})
    assert solver.sensitivity(load) == pytest.approx(solver.estimate.goal / 3, rel=1e-8)
    with pytest.raises(ValueError, match="no tolerance where a goal holds a Minimum"):
        solver.sensitivity(load, tolerance=1e-3)


@pytest.mark.parametrize("weights", ["recover", "solve"])
def test_the_estimator_alone(weights):
    estimate = engineering.torsion().solved().estimator(weights=weights).estimate()
    assert estimate.effectivity == pytest.approx(1, abs=0.3)


def test_bad_input():
    problem = engineering.torsion().problem
    u, v = problem.u, fd.TestFunction(problem.u.function_space())
    for arguments, error, message in [
        ((grad(u),), ValueError, "Maximum's expr must be scalar"),
        ((u * dx,), TypeError, "not a Form"),
        ((u, 2), TypeError, "over must be a measure"),
        ((u, dx + ds), ValueError, "over must be dx, or else"),
        ((fd.FacetNormal(u.function_space().mesh())[0] * u,), ValueError, "needs over=ds"),
        ((fd.jump(u.dx(0)), dS), ValueError, "mixes the two sides"),
        ((u, ds(7)), ValueError, "none of the mesh's boundary facets has it"),
        ((u, dx(1)), ValueError, "none of the mesh's cells has it"),
        ((u, dx(domain=fd.UnitSquareMesh(1, 1))), ValueError, "another mesh"),
        ((fd.Constant(1),), ValueError, "does not depend on the solution"),
        ((v,), ValueError, "holds a test or trial function"),
    ]:
        with pytest.raises(error, match=message):
            ErrorEstimator(problem, Maximum(*arguments))
    with pytest.raises(TypeError, match="holds a Maximum, which is for steady problems"):
        AdaptiveTimeSolver(Dt(u) * v * dx, fd.Constant(0), 0.1, u, end=1, goal=Maximum(u))
