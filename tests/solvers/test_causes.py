"""Runs that go wrong, whose messages must name the true cause and no other."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, ds, dx, grad, inner, sym

from firedrake_dwr import AccuracyWarning, AdaptiveSolver, PointValue, Reaction

slow = pytest.mark.slow


def scalar(residual, mesh=None, values=0, where="on_boundary"):
    V = fd.FunctionSpace(mesh or fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    return fd.NonlinearVariationalProblem(residual(u, v), u, fd.DirichletBC(V, values, where))


def poisson(u, v):
    return (inner(grad(u), grad(v)) - v) * dx


def cavity(reynolds):
    mesh = fd.UnitSquareMesh(12, 12)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w = fd.Function(W)
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    F = (inner(grad(u), grad(v)) / reynolds + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
    bcs = [fd.DirichletBC(W.sub(0), (1, 0), 4), fd.DirichletBC(W.sub(0), 0, (1, 2, 3))]
    constants = [W.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)]
    keywords = {"nullspace": fd.MixedVectorSpaceBasis(W, constants), "max_levels": 1}
    return fd.NonlinearVariationalProblem(F, w, bcs), inner(u, u) * dx, keywords


def failure(problem, goal=None, **keywords):
    with pytest.raises(fd.ConvergenceError) as caught:
        AdaptiveSolver(problem, goal or problem.u * dx, **keywords).solve()
    return str(caught.value)


def warnings_of(problem, goal, **keywords):
    with pytest.warns(AccuracyWarning) as said:
        AdaptiveSolver(problem, goal, **keywords).solve()
    return " ".join(str(each.message) for each in said)


@slow
def test_newton_fails_from_rest_and_continuation_cures_it():
    problem, goal, keywords = cavity(reynolds := fd.Constant(1000))
    message = failure(problem, goal, **keywords)
    assert "continuation" in message and "null space" not in message
    solver = AdaptiveSolver(problem, goal, **keywords)
    for value in (200, 400, 600, 800, 1000):
        reynolds.assign(value)
        solver.solve()
    assert 0 < solver.estimate.goal < 1


@slow
def test_a_preconditioner_that_fails_on_a_regular_matrix():
    problem, goal, keywords = cavity(fd.Constant(1))
    parameters = {"ksp_type": "gmres", "pc_type": "sor", "ksp_max_it": 3}
    message = failure(problem, goal, solver_parameters=parameters, **keywords)
    assert "direct solver can invert" in message and "boundary condition" not in message


def test_a_jacobian_that_is_singular_at_the_guess_alone():
    message = failure(scalar(lambda u, v: (u**2 * inner(grad(u), grad(v)) - v) * dx))
    assert "another guess" in message and "boundary condition" not in message


@slow
def test_an_infinite_stress():
    V = fd.VectorFunctionSpace(fd.RectangleMesh(10, 2, 10, 1), "CG", 2)
    u, v = fd.Function(V), fd.TestFunction(V)
    stress = 7 * sym(grad(u)) + 3 * div(u) * fd.Identity(2)
    F = inner(stress, grad(v)) * dx + v[1] * ds(4)
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, 1))
    goal = PointValue(stress[0, 0], (0, 1))
    text = warnings_of(problem, goal, relative_tolerance=2e-2, max_dofs=50_000)
    assert "may be infinite" in text and "Move the point" in text
    assert "Relax" not in text and "Raise" not in text


@slow
def test_an_infinite_wall_flux_has_no_point_to_move():
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    bcs = [fd.DirichletBC(V, 0, 3), fd.DirichletBC(V, 1, 1)]
    problem = fd.NonlinearVariationalProblem(inner(grad(u), grad(v)) * dx, u, bcs)
    text = warnings_of(problem, Reaction(1), relative_tolerance=1e-2, max_levels=6)
    assert "may be infinite" in text and "the point" not in text
    place = text.partition("lies near (")[2].partition(")")[0]
    assert np.hypot(*map(float, place.split(","))) < 0.01


def moved(mesh, degree, old, new):
    space = fd.VectorFunctionSpace(mesh, "CG", degree)
    x = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh))
    x.dat.data[np.isclose(x.dat.data_ro, old).all(axis=1)] = new
    return fd.Mesh(x)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "is_quadrilateral, degree, old, new",
    [
        (False, 1, (0.5, 0.5), (0.8, 0.6)),
        (False, 2, (0.375, 0), (0.375, 0.2)),
        (True, 1, (0.5, 0.5), (0.72, 0.72)),
    ],
)
def test_a_fold_is_named_once(is_quadrilateral, degree, old, new):
    mesh = moved(fd.UnitSquareMesh(4, 4, quadrilateral=is_quadrilateral), degree, old, new)
    problem = scalar(poisson, mesh)
    text = warnings_of(problem, problem.u * dx, max_levels=2, snap=False)
    place = text.partition("folds over near (")[2].partition(")")[0]
    assert text.count("folds over") == 1
    assert np.abs(np.array(place.split(","), dtype=float) - old).max() < 0.25
