"""Obstacles and contact, against known values."""

import engineering
import firedrake as fd
import numpy as np
import problems
import pytest
from firedrake import dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, taylor_test

from firedrake_dwr import (
    AccuracyWarning,
    AdaptiveSolver,
    ErrorEstimator,
    Maximum,
    Reaction,
)

pytestmark = pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")
# A string under this load lies on a floor at −1 but for a third of its length at each end.
LOAD, FORCE, MEAN = 18, 6, -7 / 9


def string(cells=7, degree=1):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", degree)
    u, v, load = fd.Function(V), fd.TestFunction(V), fd.Constant(LOAD)
    F = (u.dx(0) * v.dx(0) + load * v) * dx
    return fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary")), u, load


def met(problem, goal, exact, tolerance, bounds, **keywords):
    solver = AdaptiveSolver(problem, goal, tolerance=tolerance, exact_goal=exact, **keywords)
    solver.solve(bounds=bounds)
    assert solver.converged
    for each in solver.estimate.goals.values() or [solver.estimate]:
        assert abs(each.error) < tolerance
    return solver


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degree, tolerance", [(1, 2e-3), (2, 1e-4)])
def test_the_estimate_tracks_the_error_on_the_ball(degree, tolerance):
    solver = engineering.ball(degree=degree).run(tolerance=tolerance)
    assert solver.converged and abs(solver.estimate.error) < tolerance
    assert 0.5 < solver.estimate.effectivity < 2
    assert abs(solver.estimate.primal_weight) + abs(solver.estimate.adjoint_weight) < 1e-9


@pytest.mark.slow
def test_hertz():
    case = engineering.hertz()
    solver = case.run(relative_tolerance=5e-3)
    assert solver.converged and solver.estimate.goal == pytest.approx(case.exact, rel=5e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "options",
    [
        None,
        {"snes_type": "vinewtonrsls", "ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12},
        {"snes_type": "vinewtonssls", "pc_type": "lu", "snes_linesearch_type": "bt"},
    ],
)
def test_several_goals_with_the_users_options(options):
    problem, u, _ = string()
    lower, upper = (fd.Function(u.function_space()).assign(x) for x in (-1, fd.PETSc.INFINITY))
    goals, exact = {"force": Reaction("bounds"), "mean": u * dx}, {"force": FORCE, "mean": MEAN}
    solver = met(problem, goals, exact, 1e-3, (lower, upper), solver_parameters=options)
    assert solver.get_solution().dat.data_ro.min() > -1 - 1e-6


def test_each_solve_has_its_own_bounds():
    problem, u, load = string()
    solver = met(problem, u * dx, MEAN, 1e-4, (-1, None), max_degree=3)
    for bounds, sign, mean in [((-1, 1), 1, MEAN), ((None, 1), -1, -MEAN), (None, 1, -LOAD / 12)]:
        load.assign(sign * LOAD)
        solver.solve(bounds)
        assert solver.converged and solver.estimate.goal == pytest.approx(mean, abs=1e-4)


def test_the_derivatives_by_the_load_and_by_the_obstacle():
    """The force is f − 2 √(2 f d), for the depth d."""
    (problem, _, load), depth = string(), fd.Constant(1)
    solver = met(problem, Reaction("bounds"), FORCE, 1e-4, (-depth, None))
    assert solver.sensitivity(load) == pytest.approx(2 / 3, rel=2e-2)
    assert solver.sensitivity(depth) == pytest.approx(-6, rel=2e-2)
    assert solver.sensitivity(depth, tolerance=5e-2) == pytest.approx(-6, abs=5e-2)


def test_the_tape_keeps_the_bounds(tape):
    problem, u, _ = string()
    depth = fd.Function(fd.FunctionSpace(u.function_space().mesh(), "R", 0)).assign(1.0)
    solution = AdaptiveSolver(problem, u * dx, max_levels=2).solve((-depth, None))
    functional = ReducedFunctional(fd.assemble(solution**2 * dx), Control(depth))
    assert taylor_test(functional, depth, depth.copy(deepcopy=True).assign(1e-2)) > 1.9


@pytest.mark.slow
def test_an_interpolated_obstacle_is_data():
    """The string meets it at the distance √(3/22) from each end."""
    problem, u, _ = string(cells=5)
    (x,) = fd.SpatialCoordinate(u.function_space().mesh())
    lower = fd.Function(u.function_space(), name="floor").interpolate(
        floor := -1 - 2 * (x - 0.5) ** 2
    )
    exact = 22 * (1 - 2 * (3 / 22) ** 0.5)
    solver = AdaptiveSolver(problem, Reaction("bounds"), tolerance=1e-3)
    with pytest.warns(AccuracyWarning, match="data={lower:"):
        solver.solve((lower, None))
    assert solver.estimate.data == pytest.approx(exact - solver.estimate.goal, rel=0.5)
    for meaning in (
        floor,
        lambda V: fd.Function(V).interpolate(-1 - 2 * (V.mesh().coordinates[0] - 0.5) ** 2),
    ):
        met(problem, Reaction("bounds"), exact, 1e-3, (lower, None), data={lower: meaning})


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("far", [np.inf, 1e10])
def test_contact_on_a_boundary_in_a_mixed_space(far):
    """An incompressible block is pressed onto a floor, and closes a gap of 0.1 on the way."""
    mesh = fd.UnitSquareMesh(3, 3)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w, lower = fd.Function(W), fd.Function(W).assign(-far)
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    F = (2 * inner(fd.sym(grad(u)), grad(v)) - p * fd.div(v) - q * fd.div(u)) * dx
    bcs = [fd.DirichletBC(W.sub(0).sub(0), 0, 1), fd.DirichletBC(W.sub(0).sub(1), -0.3, 4)]
    fd.DirichletBC(W.sub(0).sub(1), -0.1, 3).apply(lower)
    problem = fd.NonlinearVariationalProblem(F, w, bcs)
    goals = {"force": Reaction("bounds", (0, 1)), "bulge": Maximum(u[0])}
    met(problem, goals, {"force": 0.8, "bulge": 0.2}, 1e-8, (lower, None))
    floor = -0.1 - fd.SpatialCoordinate(mesh)[1]
    met(problem, goals, {"force": 0.8, "bulge": 0.2}, 1e-8, ([(None, floor), None], None))
    fd.DirichletBC(W.sub(0).sub(1), -0.1 - fd.SpatialCoordinate(mesh)[0] ** 2, 3).apply(lower)
    with pytest.warns(AccuracyWarning, match="on some nodes alone"):
        AdaptiveSolver(problem, goals, max_levels=2).solve((lower, None))


def test_bad_input_comes_before_any_solve():
    problem, u, _ = string()
    (x,), V = fd.SpatialCoordinate(u.function_space().mesh()), u.function_space()
    solver = AdaptiveSolver(problem, Reaction("bounds"))
    for bounds, error, message in [
        (None, ValueError, "needs bounds"),
        ((0.0,), TypeError, "must be a pair"),
        ((0, -1), ValueError, "lower bound lies above the upper one at 8 nodes, by up to 1"),
        ((fd.Function(V).assign(np.inf), 0), ValueError, "infinite on the wrong side"),
        ((fd.as_vector([x, x]), None), ValueError, r"It has the shape \(2,\)"),
        ((None, "1"), TypeError, "The upper bound must be"),
        ((-fd.sqrt(x - 0.5), None), ValueError, "NaN at some nodes"),
        ((1, None), ValueError, "contradicts a DirichletBC, by up to 1"),
        ((u - 1, None), ValueError, "holds the solution"),
    ]:
        with pytest.raises(error, match=message):
            solver.solve(bounds)
        assert not solver.history and not u.dat.data_ro.any()
    with pytest.raises(ValueError, match='Use weights="smart"'):
        AdaptiveSolver(problem, u * dx, weights="recover").solve((-1, None))
    with pytest.raises(ValueError, match="only AdaptiveSolver takes"):
        ErrorEstimator(problem, Reaction("bounds"))
    with pytest.raises(ValueError, match="not point values"):
        problems.mixed_poisson().solver().solve((0, None))
