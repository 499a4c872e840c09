"""anisotropic=True, against known goals."""

import logging
import math

import evolutions
import firedrake as fd
import layers
import numpy as np
import problems
import pytest
from firedrake import Constant, dx, grad, inner
from scipy.optimize import brentq

from firedrake_dwr import (
    AccuracyWarning,
    AdaptiveEigensolver,
    AdaptiveSolver,
    AdaptiveTimeSolver,
    PointValue,
)
from firedrake_dwr.meshes.common.reference import reference_cell
from firedrake_dwr.meshes.simplices.shapes import edge_lengths, flat_corners, widths


def stretch(mesh):
    x = flat_corners(mesh)
    lengths = edge_lengths(x, reference_cell(mesh.ufl_cell())).max(axis=1)
    return max(mesh.comm.allgather((lengths / widths(x)).max(initial=0)))


def assert_met(solver, most_dofs, least_stretch):
    last = solver.history[-1]
    assert solver.converged
    assert abs(last.error) < last.tolerance
    assert last.dofs / (last.steps or 1) < most_dofs
    assert stretch(solver.mesh) > least_stretch


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("jolt", [0, 0.3])
def test_a_wall(jolt):
    solver = layers.wall(degree=3, jolt=jolt).run(tolerance=1e-5, anisotropic=True)
    assert_met(solver, 8000, 30)


def test_a_flux_at_an_outflow():
    solver = layers.outflow(degree=2).run(tolerance=3e-3, anisotropic=True)
    assert_met(solver, 30_000, 1000)


@pytest.mark.parametrize("jolt", [0.1, 0.2, 0.3])
def test_no_part_of_a_wall_is_left_behind(jolt):
    case = layers.outflow(degree=2, n=7, jolt=jolt)
    assert_met(case.run(tolerance=3e-2, anisotropic=True), 30_000, 1000)


@pytest.mark.parametrize("anisotropic", [False, True])
def test_a_flux_that_is_still_growing_has_no_error_bar(anisotropic):
    with pytest.warns(AccuracyWarning):
        solver = layers.outflow().run(
            tolerance=5e-2, max_dofs=500 - 350 * anisotropic, anisotropic=anisotropic
        )
    assert not solver.converged


@pytest.mark.parametrize("is_bent", [False, True])
def test_a_front_across_the_cells(is_bent):
    solver = layers.front(is_bent=is_bent).run(tolerance=2e-5, anisotropic=True)
    assert_met(solver, 10_000, 8)


def test_a_wall_in_three_dimensions():
    case = layers.wall(1e-2, dimension=3, n=2)
    assert_met(case.run(tolerance=3e-2, anisotropic=True), 30_000, 8)


@pytest.mark.parallel([1, 2])
def test_a_curved_wall():
    assert_met(layers.round_wall().run(tolerance=5e-4, anisotropic=True), 8000, 30)


def test_a_penalty_holds():
    assert_met(layers.wall_by_penalty().run(tolerance=1e-4, anisotropic=True), 25_000, 30)


def test_a_stabilisation_does_not_smear_the_layer():
    solver = layers.outflow(is_stabilised=True).run(tolerance=1e-2, anisotropic=True)
    assert_met(solver, 8000, 1000)


@pytest.mark.parametrize("degree", [1, 2])
def test_recovery_on_very_thin_cells(degree):
    x = np.cumsum([0, *np.geomspace(1e-6, 0.5, 60)])
    V = fd.FunctionSpace(mesh := fd.TensorRectangleMesh(x, [0, 0.5, 1]), "CG", degree)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = (Constant(1e-10) * inner(grad(u), grad(v)) + u * v) * dx
    case = problems.Case(
        fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 1, 1)), u * dx, 1e-5
    )
    assert stretch(mesh) > 10_000
    estimate = case.run(max_levels=1, weights="recover").estimate
    assert estimate.total == pytest.approx(estimate.error, rel=0.25)


def test_a_point_in_a_very_thin_layer():
    case, width = layers.wall(1e-5, degree=3), 1e-5
    goal = PointValue(case.problem.u, (1 - 0.7 * width, 0.4))
    solver = AdaptiveSolver(
        case.problem, goal, tolerance=1e-4, exact_goal=1 - math.exp(-0.7), anisotropic=True
    )
    solver.solve()
    assert_met(solver, 40_000, 10_000)


@pytest.mark.filterwarnings("ignore::firedrake_dwr.AccuracyWarning")
@pytest.mark.parametrize("tolerance", [1e-8, 1e-11, 1e-13])
def test_round_off_on_thin_cells_is_not_taken_for_accuracy(tolerance):
    mesh = fd.TensorRectangleMesh([0, 0.3, *(0.5 + 2e-5 * np.arange(9)), 1], np.linspace(0, 1, 5))
    x, y = fd.SpatialCoordinate(mesh)
    problem, u = problems.laplace(mesh, 3, -4, 100 + x**2 + y**2)
    solver = AdaptiveSolver(
        problem,
        u * dx,
        tolerance=tolerance,
        exact_goal=100 + 2 / 3,
        max_dofs=5000,
        anisotropic=True,
    )
    solver.solve()
    assert abs(solver.history[-1].error) < solver.error_bar
    assert solver.converged == (tolerance == 1e-8)


@pytest.mark.parallel([1, 2])
def test_a_mode_that_clings_to_a_wall():
    mesh, k = layers.box(), 300
    V = fd.FunctionSpace(mesh, "CG", 2)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    a = inner(grad(u), grad(v)) * dx - Constant(k) * u * v * fd.ds(1) + Constant(k**2) * u * v * dx
    problem = fd.LinearEigenproblem(a, u * v * dx, fd.DirichletBC(V, 0, (3, 4)))
    exact = math.pi**2 + k**2 - brentq(lambda s: s * math.tanh(s) - k, 1, 2 * k) ** 2
    solver = AdaptiveEigensolver(problem, 1, tolerance=2.0, exact_goal=[exact], anisotropic=True)
    solver.solve()
    assert solver.converged
    assert abs(solver.eigenvalue(0) - exact) < 2
    assert solver.history[-1].dofs < 15_000
    assert stretch(solver.mesh) > 30


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("is_flux", [False, True])
def test_a_layer_in_time(is_flux):
    """Heat enters through all walls, and the box keeps the share (1 − 4 √(κt / π))² of its cold."""
    V, kappa, dt = fd.FunctionSpace(layers.box(jolt=0.2), "CG", 2), Constant(1e-5), Constant(0.25)
    u, old, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F = ((u - old) / dt * v + kappa * inner(grad(u), grad(v))) * dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 1, "on_boundary"))
    exact = 1 - (1 - 4 * math.sqrt(1e-5 / math.pi)) ** 2
    goal = u * dx
    if is_flux:
        goal = kappa * inner(grad(u), fd.FacetNormal(V.mesh())) * fd.ds
        exact = 4 * math.sqrt(1e-5 / math.pi) * (1 - exact) ** 0.5
    solver = AdaptiveTimeSolver.from_step(
        problem,
        previous=old,
        dt=dt,
        end=1.0,
        initial=0,
        goal=goal,
        tolerance=2e-4,
        exact_goal=exact,
        anisotropic=True,
    )
    solver.solve()
    # A flux's first levels are round, as its layer does not show yet.
    assert_met(solver, 12000 if is_flux else 8000, 30)


def test_a_feature_that_moves_is_followed_by_round_cells(caplog):
    with caplog.at_level(logging.WARNING):
        solver = AdaptiveTimeSolver(**evolutions.pulse(), tolerance=3e-2, anisotropic=True)
        solver.solve()
    assert_met(solver, 20_000, 1)
    assert len(solver._last.windows) > 1
    assert sum("The error moves" in each.message for each in caplog.records) == 1


WITHOUT_LAYERS = {
    "smooth": (problems.poisson, 1e-4),
    "corners": (lambda: problems.frame(degree=2), 1e-5),
    "one direction at the walls": (problems.p_laplace, 3e-3),
    "a singular adjoint": (lambda: problems.cylinder("drag"), 1e-2),
}


@pytest.mark.parametrize("name", WITHOUT_LAYERS)
def test_problems_without_a_layer_keep_their_meshes(name):
    make, tolerance = WITHOUT_LAYERS[name]
    sizes = [
        [level.dofs for level in make().run(tolerance=tolerance, anisotropic=each).history]
        for each in (False, True)
    ]
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_a_loose_tolerance_is_not_met_by_a_flux_that_the_first_mesh_misses(degree):
    with pytest.warns(AccuracyWarning):
        solver = layers.outflow(degree=degree).run(tolerance=0.2, max_levels=1)
    assert solver.error_bar > solver.estimate.error > 0.5


def test_the_users_marking_chooses_the_cells():
    solver = layers.wall().run(tolerance=1e-3, anisotropic=True, marking="bulk")
    assert_met(solver, 3000, 30)


def test_it_is_an_option_of_petsc():
    solver = layers.wall().run(tolerance=1e-3, solver_parameters={"dwr_anisotropic": None})
    assert_met(solver, 3000, 30)


def test_it_must_be_a_flag():
    with pytest.raises(TypeError, match="anisotropic"):
        layers.wall().solver(tolerance=1, anisotropic="yes")


def _with_volumes():
    case = layers.wall()
    u, v = case.problem.u, case.problem.F.arguments()[0]
    mesh = u.function_space().mesh()
    F = case.problem.F + 1e-6 * fd.CellVolume(mesh) * u * v * dx
    return problems.Case(fd.NonlinearVariationalProblem(F, u, case.problem.bcs), case.goal, None)


@pytest.mark.parametrize(
    ("make", "cause"),
    [(_with_volumes, "CellVolume"), (lambda: problems.poisson(quadrilateral=True), "triangles")],
)
def test_cells_that_must_stay_round_are_said_to(make, cause, caplog):
    with caplog.at_level(logging.WARNING):
        solver = make().run(max_levels=4, anisotropic=True)
    assert sum(cause in each.message for each in caplog.records) == 1
    assert not solver._last.adapted.is_stretched


@pytest.mark.filterwarnings("ignore::firedrake_dwr.AccuracyWarning")
@pytest.mark.parametrize(("make", "count"), [(layers.wall, 1), (problems.poisson, 0)])
def test_a_long_run_says_once_that_stretching_would_pay(make, count, capfd):
    make().run(tolerance=1e-7, max_dofs=60_000, monitor=True)
    assert capfd.readouterr().out.count("anisotropic=True") == count
