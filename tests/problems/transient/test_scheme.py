"""One level's sweeps, against Irksome and against the error that they estimate."""

import evolutions
import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, sin
from irksome import DiscontinuousGalerkinScheme, Dt, TimeStepper

from firedrake_dwr import AdaptiveTimeSolver, TimeIntegral


def one_level(problem, **keywords):
    solver = AdaptiveTimeSolver(**problem | keywords, max_levels=1)
    solver.solve()
    return solver


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_a_nonlinear_sweep_is_irksomes(degree):
    problem = evolutions.burgers(16, 4, 1) | {"end": 0.2, "dt": fd.Constant(0.05)}
    F, t, dt, u = (problem[name] for name in ("F", "t", "dt", "u"))
    u.interpolate(problem.pop("initial"))
    solver = one_level(problem, time_degree=degree, data={u: None}, confirm=False)
    scheme = DiscontinuousGalerkinScheme(degree, quadrature_degree=2 * degree + 1)
    stepper = TimeStepper(F, scheme, t, dt, u, bcs=problem["bcs"])
    for time, solution in solver.trajectory():
        assert time == pytest.approx(float(t))
        assert np.abs(solution.dat.data_ro - u.dat.data_ro).max() < 1e-7
        stepper.advance()
        t.assign(float(t) + float(dt))


def logistic(steps):
    """u′ = cos(t) u (1 − u) in every place, which has no error in space."""
    u, t = fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)), fd.Constant(0.0)
    F = (Dt(u) - fd.cos(t) * u * (1 - u)) * fd.TestFunction(u.function_space()) * dx
    exact = 1 / (1 + 9 * np.exp(-np.sin(2)))
    return dict(F=F, t=t, dt=2 / steps, u=u, end=2, initial=0.1, goal=u * dx, exact_goal=exact)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_the_part_in_time_is_the_error_and_has_its_order(degree):
    counts = (8, 16) if degree else (32, 64)
    coarse, fine = (
        one_level(logistic(n), time_degree=degree, confirm=False).estimate for n in counts
    )
    errors = [each.error - each.iteration for each in (coarse, fine)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree + 1, abs=0.3)
    assert fine.time == pytest.approx(errors[1], rel=0.05)
    assert abs(fine.space) < 1e-3 * abs(fine.time)
    assert fine.discretisation == pytest.approx(errors[1], rel=0.05)


@pytest.mark.parametrize("weights", ["smart", "solve", "recover"])
def test_each_part_is_the_error_of_its_own_discretisation(weights):
    def estimate(n, steps):
        problem = evolutions.decay(n, steps)
        return one_level(problem, time_degree=0, weights=weights, confirm=False).estimate

    both, in_space = estimate(16, 64), one_level(evolutions.decay(16, 16), time_degree=2).estimate
    # Backward Euler's factor, for the eigenvalue 2π².
    in_time = 4 / np.pi**2 * (np.exp(-0.2 * np.pi**2) - (1 + 0.2 * np.pi**2 / 64) ** -64)
    assert both.time == pytest.approx(in_time, rel=0.05)
    assert both.space == pytest.approx(in_space.error, rel=0.25 if weights == "recover" else 0.05)
    assert both.enriched_primal_solves == (weights == "solve")


def test_the_rule_in_time_is_in_the_estimate():
    problem = logistic(4)
    t, u = problem["t"], problem["u"]
    F = (Dt(u) - sin(3 * t)) * fd.TestFunction(u.function_space()) * dx
    # The scheme is exact at the steps' ends but for its quadrature.
    exact = 0.1 + (1 - np.cos(6)) / 3
    estimate = one_level(problem, F=F, exact_goal=exact, confirm=False).estimate
    assert abs(estimate.error) > 1e-6
    assert estimate.time == pytest.approx(estimate.error, rel=0.01)


def test_boundary_values_in_time_are_in_the_estimate():
    V, t = fd.FunctionSpace(fd.UnitIntervalMesh(16), "CG", 2), fd.Constant(0.0)
    u, v, (x,) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    exact = fd.exp(-x) * fd.cos(2 * t - x)
    F, bcs = (Dt(u) * v + u.dx(0) * v.dx(0)) * dx, fd.DirichletBC(V, exact, "on_boundary")
    value = (np.exp(2j * np.array([0, 1])) @ [-1, 1] / 2j * (1 - np.exp(-1 - 1j)) / (1 + 1j)).real
    problem = dict(F=F, t=t, dt=0.25, u=u, end=1, bcs=bcs, initial=exact, exact_goal=value)
    estimate = one_level(problem, goal=TimeIntegral(u * dx), confirm=False).estimate
    assert estimate.effectivity == pytest.approx(1, abs=0.05)
    assert abs(estimate.time) > 10 * abs(estimate.space)


@pytest.mark.parametrize("is_inside", [True, False])
def test_a_nonlinear_mass(is_inside):
    """(u²)′ = −u, so u = 1 − t / 2; and with a source, u = exp(−t)."""
    problem = logistic(2)
    t, u = problem["t"], problem["u"]
    rate = Dt(u**2) if is_inside else 2 * u * Dt(u)
    F = (rate + 2 * u * fd.exp(-t)) * fd.TestFunction(u.function_space()) * dx
    solver = AdaptiveTimeSolver(
        **problem | dict(F=F, end=1, initial=1, exact_goal=np.exp(-1)), tolerance=1e-6
    )
    solver.solve()
    assert solver.converged and abs(solver.estimate.error) < 1e-6
    assert solver.history[-2].effectivity == pytest.approx(1, abs=0.1)
