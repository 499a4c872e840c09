"""Goals and data that are a history, and the solution at any time."""

import xml.etree.ElementTree as ElementTree

import evolutions
import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, Function, dx, pi, sin
from irksome import Dt, GaussLegendre
from scipy.optimize import minimize_scalar

from firedrake_dwr import (
    AdaptiveTimeSolver,
    At,
    PointValue,
    Reaction,
    TimeIntegral,
    TimeMaximum,
    VTKWriter,
)
from firedrake_dwr.problems.transient.timeline import Timeline, between

pytestmark = pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")


@pytest.fixture
def rod():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 2)
    return (
        Function(V),
        fd.TestFunction(V),
        Constant(0.0),
        sin(pi * fd.SpatialCoordinate(V.mesh())[0]),
    )


def solved(rod, source=0, **keywords):
    """u = a sin πx, where a′ + a = `source`."""
    u, v, t, mode = rod
    F = ((Dt(u) - source * mode) * v + u.dx(0) * v.dx(0) / pi**2) * dx
    usual = dict(end=2, goal=PointValue(u, 0.5), initial=0, tolerance=1e-4)
    bc = fd.DirichletBC(u.function_space(), 0, (1, 2))
    solver = AdaptiveTimeSolver(F, t, 0.25, u, bcs=bc, **usual | keywords)
    solver.solve()
    assert solver.converged
    return solver


def assert_goals(solver, exact, tolerance=1e-4):
    found = {name: each.goal for name, each in solver.estimate.goals.items()}
    assert (found or solver.estimate.goal) == pytest.approx(exact, abs=tolerance)


@pytest.mark.parallel([1, 2])
def test_values_at_times(rod):
    (u, _, t, mode), time = rod, Constant(0.37)
    middle = PointValue(u, 0.5)
    goal = {
        "early": At(middle, time),
        "ratio": At(middle * t, 1.5) / At(u * dx, 0),
        "flux": At(Reaction(1), 1),
        "misfit": sum((At(middle, each) - 0.5) ** 2 for each in (0.1, 0.2, 2)),
    }
    solver = solved(rod, goal=goal, initial=mode, tolerance=1e-3)
    exact = {"early": np.exp(-0.37), "ratio": 0.75 * pi * np.exp(-1.5), "flux": -1 / np.e / pi}
    exact["misfit"] = ((np.exp(-np.array([0.1, 0.2, 2])) - 0.5) ** 2).sum()
    assert_goals(solver, exact, 1e-3)
    time.assign(0.81)
    solver.solve()
    assert_goals(solver, exact | {"early": np.exp(-0.81)}, 1e-3)


def highest(a, start, end):
    times = np.linspace(start, end, 2001)
    near = times[a(times).argmax()] + np.array([-1e-3, 1e-3])
    found = minimize_scalar(lambda t: -a(t), bounds=near.clip(start, end), options={"xatol": 1e-12})
    return found.x, -found.fun


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degree, tolerance", [(0, 1e-2), (1, 1e-5), (2, 1e-5)])
def test_a_peak_between_steps(rod, degree, tolerance):
    goal = TimeMaximum(PointValue(rod[0], 0.5))
    solver = solved(rod, fd.exp(-2 * rod[2]), goal=goal, tolerance=tolerance, time_degree=degree)
    assert_goals(solver, 0.25, tolerance)
    assert solver.location(goal) == pytest.approx(np.log(2), abs=3 * tolerance**0.5)
    assert solver.estimate.total == pytest.approx(0.25 - solver.estimate.goal, rel=0.3)


@pytest.mark.parametrize("seed", range(6))
def test_drawn_peaks_of_which_a_later_one_is_a_little_higher(rod, seed):
    random, t = np.random.default_rng(seed), rod[2]
    speed, growth, start = (
        random.uniform(5, 14),
        10 ** random.uniform(-3, -2),
        random.uniform(0, 0.5),
    )
    w, g = Constant(speed), Constant(growth)
    source = (1 + g + g * t) * sin(w * t) + (1 + g * t) * w * fd.cos(w * t)
    middle = PointValue(rod[0], 0.5)
    goal = {"high": TimeMaximum(middle), "low": -TimeMaximum(-middle, start, 1.5)}
    solver = solved(rod, source, goal=goal, tolerance=3e-4)
    time, high = highest(lambda t: (1 + growth * t) * np.sin(speed * t), 0, 2)
    low = -highest(lambda t: -(1 + growth * t) * np.sin(speed * t), start, 1.5)[1]
    assert_goals(solver, {"high": high, "low": low}, 3e-4)
    assert solver.location("high") == pytest.approx(time, abs=0.01)


def test_peaks_at_a_switch_and_at_the_ends(rod):
    u, _, t, _ = rod
    middle = PointValue(u, 0.5)
    goal = {"switch": TimeMaximum(middle), "end": TimeMaximum(middle, 0, 0.3)}
    goal["start"] = TimeMaximum(middle, 1)
    solver = solved(rod, fd.conditional(t < 0.6, 1, 0), goal=goal)
    top = -np.expm1(-0.6)
    assert_goals(solver, {"switch": top, "end": -np.expm1(-0.3), "start": top * np.exp(-0.4)})
    assert list(map(solver.location, goal)) == pytest.approx([0.6, 0.3, 1])
    with pytest.raises(ValueError, match="one TimeMaximum, not 3"):
        solver.location()


TIMES, LOADS = [0, 0.7, 0.71, 0.72, 2], [0, 0, 100, 0, 0]


def table(time):
    return np.interp(time, TIMES, LOADS)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("how", ["constant", "time", "space and time", "reads t", "own solver"])
def test_a_short_pulse_in_a_table(rod, how):
    u, _, t, _ = rod
    f = Constant(0) if how in ("constant", "own solver") else Function(u.function_space())
    meaning = {
        "space and time": lambda V, time: Function(V).assign(table(time)),
        "reads t": lambda V: Function(V).assign(table(float(t))),
    }.get(how, lambda time: table(time))
    options = {"ksp_type": "preonly", "pc_type": "lu"} if how == "own solver" else None
    solver = solved(rod, f, data={f: meaning}, tolerance=1e-3, solver_parameters=options)
    assert_goals(solver, np.exp(-1.29), 1e-3)
    assert float(t) == 0


def test_a_field_from_files_on_another_mesh(rod):
    u, f = rod[0], Function(rod[0].function_space())
    stored = Function(fd.FunctionSpace(fd.UnitIntervalMesh(7), "CG", 1))
    solver = solved(rod, f, data={f: lambda t: stored.assign(t)}, tolerance=1e-3)
    assert_goals(solver, 1 + np.exp(-2), 1e-3)
    assert fd.assemble(solver.transfer(f * dx + u * dx)) == pytest.approx(2 + 2 / pi * 1.1353, 1e-3)


def test_a_table_under_dt(rod):
    f = Constant(0)
    assert_goals(solved(rod, Dt(f) + f, data={f: np.sin}), np.sin(2))


@pytest.mark.parametrize(
    "meaning, error, words",
    [
        (lambda t: "1 kN", TypeError, "must return a value of the shape"),
        (lambda t: np.nan if t > 1 else 0, ValueError, "is not finite at t = 1"),
    ],
)
def test_a_bad_table(rod, meaning, error, words):
    with pytest.raises(error, match=words):
        solved(rod, f := Constant(0), data={f: meaning})


def test_the_rest_of_a_script(rod, tmp_path):
    u, _, t, mode = rod
    solver, exact = solved(rod, initial=mode, tolerance=1e-5), fd.exp(-t) * mode
    assert fd.errornorm(solver.transfer(exact), solver.get_solution()) < 1e-3
    assert solver.transfer(u) is solver.get_solution()
    times = [0, 0.333, 1.234, 2]
    means = [fd.assemble(each * dx) for _, each in solver.trajectory(times)]
    assert means == pytest.approx(2 / pi * np.exp(-np.array(times)), abs=2e-4)
    with pytest.raises(ValueError, match="goes from 0 to 2"):
        solver.solution_at(2.1)
    VTKWriter(tmp_path / "run.pvd", times=times)(solver)
    written = ElementTree.parse(tmp_path / "run.pvd").iter("DataSet")
    assert [float(each.get("timestep")) for each in written] == times


def test_a_growth_that_makes_the_search_for_it_singular():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "DG", 0)
    u, v = Function(V), fd.TestFunction(V)
    keywords = dict(end=64, initial=1, goal=u * dx, relative_tolerance=1e-2, time_degree=2)
    solver = AdaptiveTimeSolver((Dt(u) - u) * v * dx, Constant(0), 1e-3, u, **keywords)
    solver.solve()
    assert solver.converged and solver.estimate.goal == pytest.approx(np.exp(64), rel=1e-2)


def test_a_small_wave_that_grows_a_little_is_not_lost():
    V = fd.VectorFunctionSpace(fd.UnitIntervalMesh(2), "CG", 1, dim=3)
    u, v = Function(V), fd.TestFunction(V)
    rate = fd.as_matrix([[3, -300, 0], [300, 3, 0], [0, 0, -1]]) * u
    F = (fd.dot(Dt(u) - rate, v) + fd.inner(fd.grad(u), fd.grad(v))) * dx
    keywords = dict(end=1, initial=(2e-3, 0, 1), goal=(u[1] + u[2]) * dx, time_degree=2)
    solver = AdaptiveTimeSolver(F, Constant(0), 1e-5, u, tolerance=1e-2, **keywords)
    solver.solve()
    assert_goals(solver, 2e-3 * np.e**3 * np.sin(300) + 1 / np.e, 1e-2)


def test_a_level_keeps_the_limits_that_an_earlier_one_found():
    solver = AdaptiveTimeSolver(**evolutions.decay())
    timeline = Timeline(solver._levels.problem, np.array([0.0, 1.0]), 1)
    timeline.limited(between(np.array([0, 0.5, 1])), np.array([0.1, np.inf]))
    found = timeline.limited(between(np.array([0, 0.25, 0.75, 1])), np.array([0.05, 1, np.inf]))
    assert found.tolist() == [0.05, 0.1, np.inf]


def test_bad_goals_and_a_tableau(rod):
    u, problem = rod[0], evolutions.decay()
    with pytest.raises(ValueError, match="At has the time 3"):
        solved(rod, goal=At(u * dx, 3))
    with pytest.raises(ValueError, match="cannot hold"):
        TimeMaximum(TimeIntegral(u * dx))
    with pytest.raises(TypeError, match="tableau"):
        F, *others = map(problem.pop, ("F", "t", "dt", "u"))
        AdaptiveTimeSolver(F, GaussLegendre(1), *others, **problem)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("growth, frequency, end", [(1, 0, 200), (1, 12, 8), (200, 0, 10)])
def test_an_instability_is_found_whatever_the_first_steps(growth, frequency, end):
    """Stuart and Landau's oscillator grows from a seed, which long steps would damp."""
    V = fd.VectorFunctionSpace(fd.UnitIntervalMesh(4), "CG", 1, dim=2)
    u, v = Function(V), fd.TestFunction(V)
    rate = Constant(growth) * (1 - fd.dot(u, u)) * u + Constant(frequency) * fd.as_vector(
        [-u[1], u[0]]
    )
    F = (fd.dot(Dt(u) - rate, v) + fd.inner(fd.grad(u), fd.grad(v))) * dx
    keywords = dict(end=end, initial=(1e-2, 0), goal=fd.dot(u, u) * dx, time_degree=2)
    solver = AdaptiveTimeSolver(F, Constant(0), 1e-5, u, tolerance=2e-2, **keywords)
    solver.solve()
    assert solver.converged and solver.history[-1].steps < 1000
    assert_goals(solver, 1 / (1 + 9999 * np.exp(-2 * growth * end)), 2e-2)
