"""What the next degree on the same mesh misses too."""

import functools

import drawn
import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner, tanh
from irksome import Dt
from rough import FAMILIES

from firedrake_dwr import (
    AccuracyWarning,
    AdaptiveSolver,
    AdaptiveTimeSolver,
    PointValue,
    TimeIntegral,
)

pytestmark = pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_drawn_problem_is_within_its_tolerance(family):
    outcome = drawn.outcome(family, seed=0)
    assert outcome.is_claimed and outcome.ratio <= 1


@pytest.mark.parametrize("place", ["load", "boundary", "goal", "squared goal"])
def test_a_short_box_in_time_is_found_wherever_it_stands(place):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 2)
    u, v, t = fd.Function(V), fd.TestFunction(V), fd.Constant(0)
    box = (tanh((t - 0.325) / 5e-4) - tanh((t - 0.345) / 5e-4)) / 2
    source, bcs, goal, exact = {
        "load": (1 - box, None, u * dx, 0.98),
        # All heat has left again by the end, so u″ integrates to 0 in time.
        "boundary": (0, fd.DirichletBC(V, box, (1, 2)), TimeIntegral(u * dx), 0.02),
        "goal": (1, None, TimeIntegral((1 + box) * u * dx), 0.5 + 0.02 * 0.335),
        "squared goal": (50 * box, None, u**2 * dx, 1),
    }[place]
    F = ((Dt(u) - source) * v + 5 * u.dx(0) * v.dx(0)) * dx
    solver = AdaptiveTimeSolver(F, t, 0.1, u, bcs=bcs, end=1, goal=goal, initial=0, tolerance=1e-4)
    solver.solve()
    assert solver.converged and solver.estimate.goal == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("threshold, exact", [(0.123, 0.002), (0.2, 0)])
def test_a_goal_without_a_slope_on_the_first_mesh(threshold, exact):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(3), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    F, bc = (u.dx(0) * v.dx(0) - v) * dx, fd.DirichletBC(V, 0, "on_boundary")
    goal = PointValue(fd.max_value(u - fd.Constant(threshold), 0), 0.5)
    solver = AdaptiveSolver(fd.NonlinearVariationalProblem(F, u, bc), goal, tolerance=1e-5)
    solver.solve()
    assert solver.converged and solver.estimate.goal == pytest.approx(exact, abs=1e-5)


class AtTheOrigin(fd.DirichletBC):
    @functools.cached_property
    def nodes(self):
        x = self.function_space().mesh().coordinates.dat.data_ro_with_halos
        return np.flatnonzero(~x.any(axis=1))


@pytest.mark.parametrize("mean, carries_load", [(0, False), (1, True)])
def test_a_support_on_a_point(mean, carries_load, recwarn):
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v, (x, _) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    F = (inner(grad(u), grad(v)) - (x - 0.5 + fd.Constant(mean)) * v) * dx
    problem = fd.NonlinearVariationalProblem(F, u, AtTheOrigin(V, 0, "on_boundary"))
    AdaptiveSolver(problem, u.dx(0) * dx, max_levels=2).solve()
    said = [str(each.message) for each in recwarn if each.category is AccuracyWarning]
    assert any("a point or a line carries load" in each for each in said) == carries_load


def test_a_point_source_in_the_middle_of_a_cell():
    V = fd.FunctionSpace(mesh := fd.UnitIntervalMesh(10), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    place = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, [(0.35,)]), "DG", 0)
    load = fd.assemble(fd.interpolate(v, fd.Cofunction(place.dual()).assign(1.0)))
    a, bc = fd.TrialFunction(V).dx(0) * v.dx(0) * dx, fd.DirichletBC(V, 0, "on_boundary")
    solver = AdaptiveSolver(fd.LinearVariationalProblem(a, load, u, bc), u * dx, tolerance=5e-5)
    with pytest.warns(AccuracyWarning, match="data="):
        solver.solve()
    assert 1 / 3 < abs(solver.estimate.data / (0.35 * 0.65 / 2 - solver.estimate.goal)) < 3
