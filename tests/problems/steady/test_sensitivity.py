"""Derivatives of goals, against closed forms and by Taylor remainders on the last mesh."""

import firedrake as fd
import numpy as np
import problems
import pytest
from firedrake import div, dot, dS, ds, dx, grad, inner

from firedrake_dwr import AdaptiveSolver, Goal, PointValue, Reaction


def poisson(source=1, value=0, conductivity=1, mesh=None):
    V = fd.FunctionSpace(mesh or fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = (conductivity * inner(grad(u), grad(v)) - source * v) * dx
    return fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, value, "on_boundary")), u


def solved(problem, goal, **keywords):
    solver = AdaptiveSolver(problem, goal, **keywords)
    solver.solve()
    return solver


def along(gradient, direction):
    return fd.assemble(fd.action(gradient, direction))


@pytest.mark.slow
def test_closed_forms():
    # J = c (g + f P / k), where P is Poisson's integral.
    f, g, k, c = map(fd.Constant, (3.0, 0.5, 2.0, 5.0))
    problem, u = poisson(f, g, k)
    solver = solved(problem, c * Goal(u * dx), tolerance=1e-7, max_degree=4)
    P = problems.POISSON
    expected = [(f, 5 * P / 2), (g, 5), (k, -5 * 3 * P / 4), (c, 0.5 + 3 * P / 2)]
    for m, slope in expected:
        assert isinstance(solver.sensitivity(m), float)
        assert solver.sensitivity(m) == pytest.approx(slope, abs=2e-7)
    # Stretching the square by s multiplies the two terms by s² and s⁴.
    mesh = u.function_space().mesh()
    shape = solver.sensitivity(fd.SpatialCoordinate(mesh))
    assert shape.function_space() == mesh.coordinates.function_space().dual()
    assert along(shape, mesh.coordinates) == pytest.approx(5 * (2 * 0.5 + 4 * 1.5 * P), abs=1e-6)


@pytest.mark.slow
def test_the_shape_derivative_of_a_disc_that_is_followed():
    case = problems.polygon_disc(2)
    mesh = case.problem.u.function_space().mesh()
    solver = case.solver(tolerance=1e-4)
    solver.solve()
    # The direction is linear on the first mesh's cells, and so points inside the arcs.
    slope = along(solver.sensitivity(mesh.coordinates), mesh.coordinates)
    assert slope == pytest.approx(4 * np.pi / 8, rel=0.01)


def refine_left(indicators):
    x = fd.SpatialCoordinate(indicators.function_space().mesh())
    return fd.Function(indicators.function_space()).interpolate(fd.conditional(x[0] < 0.4, 1, 0))


def assert_second_order(make):
    """``make(**changes)`` gives a problem, its goals, and each parameter with a direction."""
    keywords = {"max_levels": 3, "marking": refine_left, "confirm": False, "weights": "recover"}
    keywords["solver_parameters"] = {"snes_rtol": 1e-13, "snes_atol": 1e-13}
    problem, goals, parameters = make()
    solver = AdaptiveSolver(problem, goals, **keywords)

    def values():
        solver.reset()
        solver.solve()
        return np.array([each.goal for each in solver.estimate.goals.values()])

    base = values()
    gradients = {name: solver.sensitivity(m) for name, (m, _) in parameters.items()}
    for name, (m, direction) in parameters.items():
        is_constant = isinstance(m, fd.Constant)
        product = np.vdot if is_constant else along
        slopes = np.array([product(each, direction) for each in gradients[name].values()])
        start = m.values().reshape(m.ufl_shape).copy() if is_constant else m.copy(deepcopy=True)
        remainders = []
        for h in (2e-3, 1e-3):
            m.assign(start + h * direction)
            remainders.append(abs(values() - base - h * slopes))
        m.assign(start)
        is_linear = remainders[0] < 1e-11
        assert abs(slopes).max() > 1e-4, name
        assert remainders[0][~is_linear] == pytest.approx(4 * remainders[1][~is_linear], rel=0.05)


def nonlinear():
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = X = fd.SpatialCoordinate(mesh)
    V, Q = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
    u, v = fd.Function(V), fd.TestFunction(V)
    k, g = fd.Function(Q).assign(1.5), fd.Function(V).interpolate(1 + y)
    r = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=0.7)
    wind, c = fd.Constant((1.0, 0.5)), fd.Constant(0.3)
    F = (k * (1 + u**2) * inner(grad(u), grad(v)) + (dot(wind, grad(u)) - r * x) * v) * dx
    F += c * fd.avg(u) * fd.avg(v) * dS(degree=2) - g * v * ds(4)
    bcs = [fd.DirichletBC(V, g**2 + r * y, 1), fd.DirichletBC(V, fd.sin(c + x * y + x), (2, 3))]
    goals = {
        "ratio": c * Goal(k * u**2 * dx) / Goal(u * dx),
        "point": PointValue(c * u + g * u.dx(0), (0.31, 0.57)),
        "flux": Reaction(1, 1 + c * y),
    }
    bend = fd.as_vector([x * y, fd.sin(x + y)])
    return (
        fd.NonlinearVariationalProblem(F, u, bcs),
        goals,
        {
            "wind": (wind, np.array([1.0, -2.0])),
            "c": (c, 1.0),
            "k": (k, fd.Function(Q).interpolate(dot(X, X))),
            "g": (g, fd.Function(V).interpolate(fd.cos(3 * y))),
            "r": (r, fd.Function(r.function_space(), val=1.0)),
            "shape": (
                mesh.coordinates,
                fd.Function(mesh.coordinates.function_space()).interpolate(bend),
            ),
        },
    )


def mixed():
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    S, Q = fd.FunctionSpace(mesh, "RT", 1), fd.FunctionSpace(mesh, "DG", 0)
    w, data = fd.Function(S * Q), fd.Function(S * Q)
    (sigma, u), (tau, v) = fd.split(w), fd.TestFunctions(S * Q)
    data.sub(0).interpolate(fd.as_vector([1 + y, x]))
    data.sub(1).assign(2)
    drift, k = data.subfunctions
    F = (inner(k * sigma + drift, tau) + u * div(tau) + (div(sigma) + 1) * v) * dx
    problem = fd.NonlinearVariationalProblem(F, w, fd.DirichletBC((S * Q).sub(0), 0.5 * drift, 1))
    direction = fd.Function(S * Q)
    direction.sub(0).interpolate(fd.as_vector([fd.cos(y), x * y]))
    direction.sub(1).interpolate(1 + x)
    return problem, {"u": u**2 * dx, "flow": sigma[0] * y * ds(2)}, {"data": (data, direction)}


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore::firedrake_dwr.AccuracyWarning")
@pytest.mark.parametrize("make", [nonlinear, mixed])
def test_taylor_remainders(make):
    assert_second_order(make)


def test_what_has_no_sensitivity():
    f = fd.Constant(1.0)
    problem, u = poisson(f)
    solver = AdaptiveSolver(problem, u * dx, tolerance=1e-3)
    with pytest.raises(RuntimeError, match="Call solve"):
        solver.sensitivity(f)
    solver.solve()
    foreign = fd.SpatialCoordinate(fd.UnitSquareMesh(1, 1))
    for m in (fd.Constant(1.0), u, fd.Function(u.function_space()), foreign):
        with pytest.raises(ValueError, match="not part of the problem"):
            solver.sensitivity(m)
    with pytest.raises(TypeError, match="m must be"):
        solver.sensitivity(1.0)
    f.assign(2)
    with pytest.raises(RuntimeError, match="changed since the last solve"):
        solver.sensitivity(f)
