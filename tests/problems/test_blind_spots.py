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
    AdaptiveEigensolver,
    AdaptiveSolver,
    AdaptiveTimeSolver,
    PointValue,
    TimeIntegral,
)

pytestmark = pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, seed",
    [
        *((family, 0) for family in FAMILIES),
        # Each of these needs a check that the others do without.
        *(("overtone", 17), ("overtone", 27), ("carried jump", 16), ("carried jump", 19)),
        *(("laminate", 6), ("laminate", 24), ("oblique jump", 10), ("viscous shock", 8)),
        *(("penalty contact", 131), ("overtone", 135), ("corner", 114), ("carried jump", 105)),
        *(("viscous shock", 1007), ("laminate", 1016), ("corner", 1015)),
    ],
)
def test_a_drawn_problem_is_within_its_tolerance(family, seed):
    outcome = drawn.outcome(family, seed)
    assert outcome.is_claimed and outcome.ratio <= 1


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("friction", [0, 10])
@pytest.mark.filterwarnings("ignore:The tolerance was not met")
def test_a_wave_that_the_steps_damp_counts_as_far_as_the_equations_keep_it(friction):
    V = fd.FunctionSpace(mesh := fd.UnitIntervalMesh(40), "CG", 2)
    w, (x,) = fd.Function(V * V), fd.SpatialCoordinate(mesh)
    (u, speed), (v, q) = fd.split(w), fd.TestFunctions(V * V)
    damping = fd.Constant(friction / (25 * np.pi) ** 2)
    F = ((Dt(u) - speed) * v + Dt(speed) * q + (u + damping * speed).dx(0) * q.dx(0)) * dx
    solver = AdaptiveTimeSolver(
        *(F, fd.Constant(0), 0.125, w),
        bcs=[fd.DirichletBC(part, 0, "on_boundary") for part in w.function_space()],
        initial=[fd.sin(np.pi * x) + 0.02 * fd.sin(25 * np.pi * x), 0],
        end=2,
        time_degree=2,
        goal=PointValue(u, 0.5),
        max_levels=1,
    )
    solver.solve()
    missed = solver._last.verdict.evidence.missed[0]
    assert missed == pytest.approx(0.02 * np.exp(-friction), abs=2e-3)


@pytest.mark.parametrize(
    "size",
    [
        fd.CellDiameter,
        fd.CellVolume,
        lambda mesh: 1 / abs(fd.JacobianInverse(mesh)[0, 0]),
    ],
)
def test_the_estimate_sees_a_stabilisation_however_it_measures_the_cell(size):
    V = fd.FunctionSpace(mesh := fd.UnitIntervalMesh(50), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = ((1 + size(mesh)) * u.dx(0) * v.dx(0) - v) * dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary"))
    solver = AdaptiveSolver(problem, u * dx, max_levels=1, exact_goal=1 / 12)
    solver.solve()
    assert solver.estimate.effectivity == pytest.approx(0.5, abs=0.03)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["steady", "eigenvalue", "time"])
def test_a_finer_mesh_finds_what_both_degrees_share(kind):
    """A callable hides the cell size, so the next degree has the same artificial diffusion."""
    V = fd.FunctionSpace(mesh := fd.UnitIntervalMesh(16), "CG", 2)
    u, v, h = fd.Function(V), fd.TestFunction(V), fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    keywords = dict(
        data={h: lambda W: fd.Function(W).interpolate(fd.CellDiameter(W.mesh()))},
        relative_tolerance=1e-2,
    )
    a, bc = (1 + h) * u.dx(0) * v.dx(0) * dx, fd.DirichletBC(V, 0, "on_boundary")
    if kind == "steady":
        problem, exact = fd.NonlinearVariationalProblem(a - v * dx, u, bc), 1 / 12
        solver = AdaptiveSolver(problem, u * dx, **keywords)
    elif kind == "eigenvalue":
        problem, exact = fd.LinearEigenproblem(fd.derivative(a, u), bcs=bc), np.pi**2
        solver = AdaptiveEigensolver(problem, **keywords)
    else:
        first, exact = fd.sin(np.pi * fd.SpatialCoordinate(mesh)[0]), np.exp(-(np.pi**2) / 10)
        keywords |= dict(bcs=bc, initial=first, end=0.1, goal=PointValue(u, 0.5))
        solver = AdaptiveTimeSolver(Dt(u) * v * dx + a, fd.Constant(0), 0.02, u, **keywords)
    solver.solve()
    assert abs(solver.history[0].estimate.total) < 1e-3 * abs(solver.history[0].estimate.goal)
    value = solver.eigenvalue(0) if kind == "eigenvalue" else solver.estimate.goal
    assert solver.converged and value == pytest.approx(exact, rel=1e-2)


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
