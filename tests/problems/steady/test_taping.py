"""The solve on pyadjoint's tape."""

import firedrake as fd
import pytest
from firedrake import div, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, taylor_test
from pyadjoint import pause_annotation

from firedrake_dwr import AdaptiveSolver

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::firedrake_dwr.AccuracyWarning")]


def nonlinear(mesh, f, r):
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = ((r + u**2) * inner(grad(u), grad(v)) - 9 * f * v) * dx
    return fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, r * f, 1)), u


def mixed(mesh, f, r):
    W = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
    w, (sigma, u), (tau, v) = fd.Function(W), fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (r * inner(sigma, tau) + u * div(tau) + div(sigma) * v) * dx
    return fd.LinearVariationalProblem(a, fd.assemble(-9 * f * v * dx), w), fd.split(w)[1]


def controls():
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    f = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(1 + x - y / 2)
    return mesh, f, fd.Function(fd.FunctionSpace(mesh, "R", 0), val=0.8)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("make", [nonlinear, mixed])
def test_a_reduced_functional_replays_and_differentiates(tape, make):
    mesh, f, r = controls()
    problem, u = make(mesh, f, r)
    parameters = {"snes_rtol": 1e-12}
    solver = AdaptiveSolver(problem, u**2 * dx, max_levels=3, solver_parameters=parameters)
    blocks = len(tape.get_blocks())
    solver.solve()
    assert len(tape.get_blocks()) == blocks + 1
    # The last term is on the first mesh, whose solution is on the tape too.
    J = fd.assemble(solver.transfer((u**2 + r * f**3) * dx)) + fd.assemble(u**3 * dx)
    pause_annotation()
    reduced = ReducedFunctional(J, [Control(f), Control(r)])
    assert reduced([f, r]) == pytest.approx(float(J), rel=1e-9)
    y = fd.SpatialCoordinate(mesh)[1]
    directions = [fd.Function(f.function_space()).interpolate(fd.cos(3 * y)), r.copy(deepcopy=True)]
    assert 1.95 < taylor_test(reduced, [f, r], directions) < 2.05
    assert float(r) == 0.8
    with pytest.raises(NotImplementedError, match="Hessians"):
        reduced.hessian(directions)


def test_the_tape_agrees_with_the_sensitivity_at_a_raised_degree(tape):
    mesh, f, r = controls()
    problem, u = nonlinear(mesh, f, r)
    solver = AdaptiveSolver(problem, u * dx, tolerance=1e-6, max_degree=3)
    J = fd.assemble(solver.solve() * dx)
    assert solver.history[-1].degree > 1
    gradient = ReducedFunctional(J, Control(f)).derivative()
    assert gradient.dat.data_ro == pytest.approx(solver.sensitivity(f).dat.data_ro, abs=1e-6)


def test_a_control_that_moves_the_mesh_is_refused(tape):
    mesh, f, r = controls()
    shift = fd.Function(mesh.coordinates.function_space())
    mesh.coordinates.assign(mesh.coordinates + shift)
    problem, u = nonlinear(mesh, f, r)
    J = fd.assemble(AdaptiveSolver(problem, u * dx, max_levels=2).solve() * dx)
    with pytest.raises(NotImplementedError, match="sensitivity"):
        ReducedFunctional(J, Control(shift)).derivative()
