"""Whatever is taken as a Constant, or as an expression in t, follows it or is refused."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, dx, pi, sin
from irksome import BoundsConstrainedDirichletBC, Dt

from firedrake_dwr import (
    AccuracyWarning,
    AdaptiveSolver,
    AdaptiveTimeSolver,
    PointValue,
    TimeIntegral,
)

pytestmark = pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")


@pytest.fixture
def rod():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    return fd.Function(V), fd.TestFunction(V), fd.Constant(0.0)


def heated(rod, source=1, stored=0, **keywords):
    """An insulated rod, which keeps the heat that it gets."""
    u, v, t = rod
    F = ((Dt(u - stored) - source) * v + u.dx(0) * v.dx(0)) * dx
    keywords = {"end": 1, "goal": u * dx, "initial": 0, "tolerance": 1e-6} | keywords
    return AdaptiveTimeSolver(F, t, 0.1, u, **keywords)


def goal_of(solver):
    solver.solve()
    assert solver.converged
    return solver.estimate.goal


def test_the_end_and_an_integrals_limits(rod):
    (u, _, t), end, start = rod, fd.Constant(1), fd.Constant(0)
    solver = heated(rod, end=end, goal=TimeIntegral(u * dx, start) / t)
    assert goal_of(solver) == pytest.approx(1 / 2)
    end.assign(2), start.assign(0.55)
    assert goal_of(solver) == pytest.approx((4 - 0.55**2) / 4)


def test_a_breakpoint(rod):
    time = fd.Constant(0.123)
    solver = heated(rod, breakpoints=[time])
    time.assign(0.456)
    solver.solve()
    assert 0.456 in solver.times and 0.123 not in solver.times


@pytest.mark.parametrize("spelt", [lambda c: c, lambda c: (c,), lambda c: fd.as_vector([c])])
def test_a_point(rod, spelt):
    (u, v, _), place = rod, fd.Constant(0.3)
    bc = fd.DirichletBC(u.function_space(), 0, "on_boundary")
    problem = fd.NonlinearVariationalProblem((u.dx(0) * v.dx(0) - v) * dx, u, bc)
    solver = AdaptiveSolver(problem, PointValue(u, spelt(place)), tolerance=1e-6, max_degree=2)
    assert goal_of(solver) == pytest.approx(0.105, abs=1e-6)
    place.assign(0.6)
    assert goal_of(solver) == pytest.approx(0.12, abs=1e-6)
    assert solver.sensitivity(place) == pytest.approx(-0.1, abs=5e-3)
    place.assign(2)
    with pytest.raises(ValueError, match="outside the domain"):
        solver.solve()


def test_a_meaning_in_time(rod):
    f, t = fd.Function(rod[0].function_space()), rod[2]
    measured = fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(7), "CG", 1)).assign(3)
    assert goal_of(heated(rod, f + f.dx(0), data={f: 1 + 2 * t})) == pytest.approx(2)
    assert goal_of(heated(rod, f, data={f: t * measured})) == pytest.approx(1.5)
    squares = {f: lambda V: fd.Function(V).assign(float(t) ** 2)}
    assert goal_of(heated(rod, f, data=squares)) == pytest.approx(1 / 3)


def test_a_condition_that_works_out_its_own_values(rod):
    V = rod[0].function_space()
    bounds = fd.Function(V), fd.Function(V).assign(9)
    with pytest.raises(ValueError, match="BoundsConstrainedDirichletBC"):
        heated(rod, bcs=BoundsConstrainedDirichletBC(V, rod[2], 1, bounds))


def test_a_jump_under_dt(rod):
    u, _, t = rod
    assert goal_of(heated(rod, 0, conditional(t > 0.33, 2, 0))) == pytest.approx(2)
    x = fd.SpatialCoordinate(u.function_space().mesh())[0]
    for front in (x < t, u > 0.5):
        with pytest.raises(ValueError, match="jump moves"):
            heated(rod, 0, conditional(front, 1, 0))


def test_new_values_in_a_function_with_a_meaning(rod):
    (u, v, k), V = rod, rod[0].function_space()
    formula = (1 + k) * sin(pi * fd.SpatialCoordinate(V.mesh())[0])
    f, bc = fd.Function(V).interpolate(formula), fd.DirichletBC(V, 0, "on_boundary")
    problem = fd.NonlinearVariationalProblem((u.dx(0) * v.dx(0) - f * v) * dx, u, bc)
    solver = AdaptiveSolver(problem, u * dx, data={f: formula})
    k.assign(1), f.interpolate(formula)
    assert goal_of(solver) == pytest.approx(4 / np.pi**3, rel=1e-3)
    f.assign(7)
    with pytest.warns(AccuracyWarning, match="has new values"):
        solver.transfer(f * dx)
