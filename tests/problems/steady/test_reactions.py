"""Fluxes and forces from the residual."""

import firedrake as fd
import problems
import pytest
from firedrake import ds, dx, grad, inner

from firedrake_dwr import AdaptiveSolver, Goal, Reaction


def test_the_whole_flux_is_exact_on_any_mesh():
    problem = problems.poisson().problem
    goals = {"all": Reaction("on_boundary"), "sides": sum(Reaction(k) for k in (1, 2, 3, 4))}
    solver = AdaptiveSolver(problem, goals, tolerance=1e-10)
    solver.solve()
    assert solver.converged and len(solver.history) == 1
    assert [goal.goal for goal in solver.estimate.goals.values()] == pytest.approx([-1, -1])


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_flux_between_other_walls_converges_on_few_unknowns():
    solver = problems.wall_flux().solver(tolerance=3e-4)
    solver.solve()
    assert solver.converged and abs(solver.estimate.error) < 3e-4
    assert solver.estimate.effectivity == pytest.approx(1, abs=0.1)
    assert solver.history[-1].dofs < 10_000


@pytest.mark.slow
def test_a_weighted_nonlinear_flux_in_arithmetic():
    # u + u³/3 = x (1 + y) is harmonic, so the flux through x = 1 is 1 + y.
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v, (x, y) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    s = 1.5 * x * (1 + y)
    root = (s + fd.sqrt(s**2 + 1)) ** (1 / 3)
    F = (1 + u**2) * inner(grad(u), grad(v)) * dx + x * v * ds(3) - x * v * ds(4)
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, root - 1 / root, (1, 2)))
    goal = Reaction(2, fd.sin(fd.pi * y)) ** 2 + 0 * Goal(u * dx)
    solver = AdaptiveSolver(problem, goal, tolerance=1e-5, exact_goal=(3 / fd.pi) ** 2)
    solver.solve()
    assert solver.converged and abs(solver.estimate.error) < 1e-5
    assert solver.estimate.effectivity == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    "make, error, message",
    [
        (lambda u: Reaction(3), ValueError, "needs a DirichletBC"),
        (lambda u: Reaction(9), ValueError, "which the mesh lacks"),
        (lambda u: Reaction(1, (1, 0)), ValueError, "field's shape"),
        (lambda u: Reaction(1, u), ValueError, "cannot hold the solution"),
        (lambda u: Reaction(1, field=1), ValueError, "index of a part"),
        (lambda u: Reaction("left"), TypeError, "must be boundary labels"),
        (lambda u: Reaction(1, "x"), TypeError, "must be numbers"),
    ],
)
def test_bad_reactions_are_refused(make, error, message):
    problem = problems.two_layers().problem
    with pytest.raises(error, match=message):
        AdaptiveSolver(problem, make(problem.u))
