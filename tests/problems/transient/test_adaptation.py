"""Whole runs in time, against true errors."""

import evolutions
import firedrake as fd
import numpy as np
import pytest
import scipy.sparse.linalg
from firedrake import conditional, cos, div, dx, exp, grad, inner, pi, sin
from irksome import Dt

from firedrake_dwr import AccuracyWarning, AdaptiveTimeSolver, PointValue, Reaction, TimeIntegral
from firedrake_dwr.algebra.solving import stages
from firedrake_dwr.problems.transient import planning

pytestmark = pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")


def solved(problem, **keywords):
    solver = AdaptiveTimeSolver(**problem | keywords)
    solver.solve()
    solver.asked = problem | keywords
    return solver


def assert_met(solver):
    """Against the tolerances that `solved` was given, and not those that the solver reports."""
    assert solver.converged
    for name, goal in solver.estimate.goals.items() or [(None, solver.estimate)]:
        absolute, relative = (
            given.get(name, 0) if isinstance(given, dict) else given or 0
            for given in map(solver.asked.get, ("tolerance", "relative_tolerance"))
        )
        relative = relative if absolute or relative else 1e-3
        assert abs(goal.error) <= max(absolute, relative * abs(goal.goal + goal.error))


@pytest.mark.parametrize(
    "name, tolerance", [("decay", 1e-4), ("hill", 1e-4), ("burgers", 1e-2), ("string", 1e-4)]
)
def test_the_true_error_is_within_the_tolerance(name, tolerance):
    solver = solved(getattr(evolutions, name)(), tolerance=tolerance)
    assert_met(solver)
    # Burgers' slope is known to five decimals.
    doubt = 1e-5 * (name == "burgers")
    assert solver.estimate.total == pytest.approx(solver.estimate.error, rel=0.15, abs=doubt)


@pytest.mark.parametrize("degree", [0, 2])
def test_other_degrees_in_time(degree):
    solver = solved(evolutions.string(), tolerance=1e-2, time_degree=degree)
    assert_met(solver)
    assert (solver.history[-1].steps > 200) == (degree == 0)


def test_each_level_refines_what_pays():
    first, *_, last = solved(evolutions.decay(16, 2, 2), time_degree=0, tolerance=1e-3).history
    assert last.steps > 16 * first.steps and last.dofs // last.steps == first.dofs // first.steps
    first, *_, last = solved(evolutions.decay(4, 64), tolerance=3e-4).history
    assert last.steps < first.steps and last.dofs / last.steps > 16 * first.dofs / first.steps


def travelling(n=16):
    """A narrow Gaussian in a wind, with no flux through the ends."""
    V, t = fd.FunctionSpace(fd.IntervalMesh(n, 4), "CG", 1), fd.Constant(0.0)
    u, v, (x,) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    F = (Dt(u) * v - u * v.dx(0) + 1e-3 * u.dx(0) * v.dx(0)) * dx
    initial = exp(-((x - 1) ** 2) / 0.02)
    goal, exact = PointValue(u, 3.0), (0.01 / 0.014) ** 0.5
    return dict(F=F, t=t, dt=0.1, u=u, end=2, initial=initial, goal=goal, exact_goal=exact)


@pytest.mark.parallel([1, 2])
def test_the_mesh_follows_a_pulse_and_its_changes_are_in_the_estimate(monkeypatch):
    # So small a problem would not be worth many meshes.
    monkeypatch.setattr(planning, "_SET_UP", 500)
    solver = solved(travelling(), tolerance=2e-3)
    assert_met(solver)
    assert solver.estimate.steps[0].effectivity == pytest.approx(1, abs=0.03)
    meshes = {}
    for time, u in solver.trajectory():
        meshes[u.function_space().mesh()] = time, u
    assert len(meshes) > 3
    for mesh, (time, _) in meshes.items():
        (x,) = fd.SpatialCoordinate(mesh)
        cells = [
            fd.assemble(conditional(abs(x - centre) < 0.2, 1, 0) / fd.CellVolume(mesh) * dx)
            for centre in (1 + time, 1.0 if time > 1 else 3.0)
        ]
        assert cells[0] > 5 * cells[1]
    masses = [fd.assemble(u * dx) for _, u in meshes.values()]
    assert np.ptp(masses) < 1e-11


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_windows_in_two_dimensions():
    solver = solved(evolutions.pulse(), tolerance=3e-2)
    assert_met(solver)
    assert len({u.function_space().mesh() for _, u in solver.trajectory()}) > 1
    assert solver.estimate.steps[0].effectivity == pytest.approx(1, abs=0.1)


def rod(source=lambda t: 0, **changes):
    """The heat equation on the unit interval, with a `source` in its lowest mode."""
    V, t = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1), fd.Constant(0.0)
    u, v, (x,) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    F = (Dt(u) * v + u.dx(0) * v.dx(0) - source(t) * sin(pi * x) * v) * dx
    bcs = fd.DirichletBC(V, 0, "on_boundary")
    return dict(F=F, t=t, dt=0.25, u=u, end=0.5, bcs=bcs, goal=u * dx) | changes


def mean_of_mode(source, times):
    """∫u dx at the last of these dense `times`, by Duhamel's formula."""
    return 2 / pi * np.trapezoid(source(times) * np.exp(pi**2 * (times - times[-1])), times)


def test_several_goals_of_every_kind():
    problem = rod()
    u, t, (x,) = (
        problem["u"],
        problem["t"],
        fd.SpatialCoordinate(problem["u"].function_space().mesh()),
    )
    a = pi**2

    def integral(rate, start=0.0, end=0.5):
        return (np.exp(-rate * start) - np.exp(-rate * end)) / rate

    goals = {
        "late": (TimeIntegral(u * dx, 0.1, 0.3), 2 / pi * integral(a, 0.1, 0.3)),
        "weighted": (TimeIntegral(PointValue(exp(t) * u, 0.5)), integral(a - 1)),
        "norm": (TimeIntegral(u**2 * dx) ** 0.5, (integral(2 * a) / 2) ** 0.5),
        "flux": (TimeIntegral(Reaction(1)), -pi * integral(a)),
        "last flux": (Reaction(2), -pi * np.exp(-a / 2)),
        "ratio": (TimeIntegral(u * dx) / (u * dx), integral(a) * np.exp(a / 2)),
    }
    goal, exact = ({name: pair[i] for name, pair in goals.items()} for i in range(2))
    solver = solved(
        problem, goal=goal, exact_goal=exact, initial=sin(pi * x), relative_tolerance=1e-4
    )
    assert_met(solver)
    assert {0.1, 0.3} <= set(solver.times)
    for name, each in solver.estimate.goals.items():
        assert each.space + each.time == pytest.approx(each.error, abs=0.1 * each.tolerance), name


def test_steps_end_where_a_load_switches_and_at_breakpoints():
    exact = mean_of_mode(np.ones_like, np.linspace(0.37, 0.5, 10**5))
    problem = rod(lambda t: conditional(t > 0.37, 1, 0), breakpoints=[0.123, 7], exact_goal=exact)
    solver = solved(problem, tolerance=1e-5)
    assert_met(solver)
    assert {0.123, 0.37} <= set(solver.times) and solver.times[-1] == 0.5


def test_a_flash_between_the_first_steps_points_is_found():
    def flash(t, exp=exp):
        return 1000 * exp(-(((t - 0.38) / 1e-3) ** 2))

    exact = mean_of_mode(lambda t: flash(t, np.exp), np.linspace(0, 0.5, 10**5))
    solver = solved(rod(flash, exact_goal=exact), tolerance=1e-4)
    assert_met(solver)
    lengths = np.diff(solver.times)
    assert lengths.max() > 30 * lengths.min()


def test_an_initial_function_keeps_the_first_meshs_resolution():
    problem = rod(end=0.1, exact_goal=2 / pi * np.exp(-0.1 * pi**2), tolerance=1e-5)
    u = problem["u"]
    mode = sin(pi * fd.SpatialCoordinate(u.function_space().mesh())[0])
    u.interpolate(mode)
    with pytest.warns(AccuracyWarning, match="the initial value"):
        estimate = solved(problem).estimate
    assert estimate.data == pytest.approx(estimate.error - estimate.total, rel=0.1)
    assert_met(solved(problem, data={u: mode}))


def test_a_source_function_is_estimated_as_data():
    problem = rod(exact_goal=mean_of_mode(np.ones_like, np.linspace(0, 0.5, 10**5)))
    V = problem["u"].function_space()
    f = fd.Function(V, name="f").interpolate(sin(pi * fd.SpatialCoordinate(V.mesh())[0]))
    with pytest.warns(AccuracyWarning, match="'f'"):
        estimate = solved(
            problem, F=problem["F"] - f * fd.TestFunction(V) * dx, tolerance=1e-5
        ).estimate
    assert estimate.data == pytest.approx(estimate.error - estimate.total, rel=0.1)


def vortex():
    """Taylor and Green's, in a box whose walls move with it."""
    mesh, t = fd.UnitSquareMesh(3, 3), fd.Constant(0.0)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    flow, (x, y) = fd.Function(W), fd.SpatialCoordinate(mesh)
    (u, p), (v, q) = fd.split(flow), fd.TestFunctions(W)
    fall = exp(-0.2 * pi**2 * t)
    exact = fall * fd.as_vector([-cos(pi * x) * sin(pi * y), sin(pi * x) * cos(pi * y)])
    F = inner(Dt(u) + grad(u) * u, v) + 0.1 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)
    return dict(
        F=F * dx(degree=5),
        t=t,
        dt=0.25,
        u=flow,
        end=0.5,
        bcs=fd.DirichletBC(W.sub(0), exact, "on_boundary"),
        initial=[exact, 0],
        nullspace=[(1, fd.VectorSpaceBasis(constant=True, comm=mesh.comm))],
        goal=TimeIntegral(p * cos(2 * pi * x) * dx),
        exact_goal=-(1 - np.exp(-0.2 * pi**2)) / (0.4 * pi**2) / 8,
    )


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_navier_stokes_with_a_goal_in_the_pressure():
    solver = solved(vortex(), tolerance=3e-5)
    assert_met(solver)
    assert solver.estimate.effectivity == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_a_goal_that_the_null_space_leaves_open_is_refused():
    problem = vortex()
    x, _ = fd.SpatialCoordinate(problem["u"].function_space().mesh())
    with pytest.raises(ValueError, match="null space"):
        solved(problem, goal=TimeIntegral(fd.split(problem["u"])[1] * cos(2 * x) * dx))


def blowing_up(end):
    """u′ = u², from 1."""
    V, t = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1), fd.Constant(0.0)
    u = fd.Function(V)
    F = (Dt(u) - u**2) * fd.TestFunction(V) * dx
    return dict(F=F, t=t, dt=2, u=u, end=end, initial=1, goal=u * dx, time_degree=0)


@pytest.mark.parametrize("parameters", [None, {"snes_max_it": 8}])
def test_a_step_without_a_solution_is_shortened(parameters):
    # Backward Euler has none for a step beyond 1 / 4u.
    solver = solved(blowing_up(0.5), exact_goal=2, tolerance=2e-2, solver_parameters=parameters)
    assert solver.history[0].steps > 2
    assert_met(solver)


def test_a_solution_that_blows_up_is_reported():
    with pytest.raises(fd.ConvergenceError, match="blow up"):
        solved(blowing_up(2), tolerance=1e-2)


def test_the_degree_in_space_may_rise():
    solver = solved(evolutions.string(), tolerance=1e-8, max_degree=4, time_degree=2)
    assert_met(solver)
    assert solver.history[-1].degree > 1 and solver.get_solution().function_space().dim() < 300


def test_quadrilaterals():
    assert_met(solved(evolutions.decay(quadrilateral=True), tolerance=3e-4))


@pytest.mark.parametrize("limit, size", [("max_dofs", 200), ("max_steps", 20)])
def test_no_level_exceeds_a_limit(limit, size):
    with pytest.warns(AccuracyWarning, match=limit):
        solver = solved(evolutions.string(), tolerance=1e-8, **{limit: size})
    sizes = {
        "max_dofs": max(u.function_space().dim() for _, u in solver.trajectory()),
        "max_steps": len(solver.times) - 1,
    }
    assert solver.reason == limit and size / 2 < sizes[limit] <= size
    assert solver.estimate.effectivity == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("degree, rest", [(1, 0), (2, 300)])
def test_a_wave_that_the_first_steps_damp_away_is_not_taken_for_zero(degree, rest):
    problem = evolutions.string(8, 4, 2, 30.25)
    problem["bcs"][0].function_arg = rest
    problem["initial"][0] += rest
    problem["exact_goal"] += rest
    solver = solved(problem, tolerance=1e-2, time_degree=degree)
    first = solver.history[0]
    assert abs(first.estimate.total) < 1e-2 < first.error / 10
    assert_met(solver)


def test_a_term_in_dt_is_in_the_error_bar():
    problem = rod(dt=fd.Constant(0.1), end=0.2, exact_goal=2 / pi * np.exp(-0.2 * pi**2))
    u, v = problem["u"], problem["F"].arguments()[0]
    (x,) = fd.SpatialCoordinate(u.function_space().mesh())
    F = problem["F"] + 0.01 * problem["dt"] * u.dx(0) * v.dx(0) * dx
    assert_met(solved(problem, F=F, initial=sin(pi * x), tolerance=1e-5))


def test_a_switch_on_the_solution_inside_a_step():
    problem = rod(bcs=None, end=1, dt=0.1, exact_goal=0.437 + 0.2 * 0.563)
    u = problem["u"]
    heating = conditional(u < 0.437, 1, 0.2) * fd.TestFunction(u.function_space()) * dx
    assert_met(solved(problem, F=problem["F"] - heating, tolerance=1e-4))


def test_a_transient_that_dies_within_the_first_step_costs_few_steps():
    problem = rod(lambda t: pi**2, dt=100, end=1000, initial=0, exact_goal=2 / pi)
    solver = solved(problem, tolerance=1e-4)
    assert_met(solver)
    assert solver.history[-1].steps < 50


def test_a_source_that_crosses_between_the_first_steps_points_is_found():
    problem = rod(bcs=None, end=1, exact_goal=0.1 * pi**0.5)
    V, t = problem["u"].function_space(), problem["t"]
    (x,) = fd.SpatialCoordinate(V.mesh())
    source = 100 * exp(-(((x - 200 * (t - 0.63)) / 0.2) ** 2))
    assert_met(solved(problem, F=problem["F"] - source * fd.TestFunction(V) * dx, tolerance=1e-4))


def test_a_source_with_a_moving_edge():
    problem = rod(bcs=None, end=1, exact_goal=0.03)
    u, t = problem["u"], problem["t"]
    V = u.function_space()
    source = conditional(abs(fd.SpatialCoordinate(V.mesh())[0] - 0.2 - 0.6 * t) < 0.03, 1, 0)
    F = problem["F"] - source * fd.TestFunction(V) * dx
    assert_met(solved(problem, F=F, goal=TimeIntegral(u * dx), tolerance=1e-3))


def test_a_mass_that_changes_in_time():
    """((1 + t) u)′ = (1 + t)² u″, far from the time 0."""
    problem = rod(end=1000.2, exact_goal=2 / pi / 1.2 * np.exp(-0.22 * pi**2))
    u, s = problem["u"], problem["t"].assign(1000) - 999
    v, (x,) = fd.TestFunction(u.function_space()), fd.SpatialCoordinate(u.function_space().mesh())
    F = (Dt(s * u) * v + s**2 * u.dx(0) * v.dx(0)) * dx
    assert_met(solved(problem, F=F, initial=sin(pi * x), tolerance=1e-5))


def solid(wind=0.0):
    """The lowest mode of a cube. The goal is exact only without a `wind`."""
    V, t = fd.FunctionSpace(fd.UnitCubeMesh(4, 4, 4), "CG", 1), fd.Constant(0.0)
    u, v, (x, y, z) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    return rod(
        F=(Dt(u) * v + inner(grad(u), grad(v)) + fd.Constant(wind) * u.dx(0) * v) * dx,
        t=t,
        u=u,
        end=0.05,
        bcs=fd.DirichletBC(V, 0, "on_boundary"),
        initial=sin(pi * x) * sin(pi * y) * sin(pi * z),
        goal=u * dx,
        exact_goal=8 / pi**3 * np.exp(-0.15 * pi**2),
    )


@pytest.mark.slow
def test_a_solid_meets_its_tolerance():
    solver = solved(solid(), tolerance=3e-3)
    assert_met(solver)
    assert solver.history[0].effectivity == pytest.approx(1, abs=0.1)
    assert solver.estimate.effectivity == pytest.approx(1, abs=0.05)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_iterating_on_a_solids_stages_gives_what_factorising_does(monkeypatch):
    def numbers():
        estimate = solved(solid(10), max_levels=1, weights="solve").estimate
        return estimate.goal, estimate.space, estimate.time, estimate.total

    factorised, found, solve = numbers(), [], stages.IteratedPair.solve

    def watched(pair, b, transposed, is_rough):
        x = solve(pair, b, transposed)
        found.append(transposed)
        return x

    monkeypatch.setattr(stages, "MULTIGRID_SIZE", 0)
    monkeypatch.setattr(stages.IteratedPair, "solve", watched)
    assert numbers() == pytest.approx(factorised, rel=1e-6)
    assert set(found) == {False, True}


def test_a_waves_short_step_on_small_cells_is_factorised_without_pivoting(monkeypatch):
    """Pivoting would undo the ordering, and multiply the fill."""
    factors, splu = [], scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda *a, **k: factors.append(splu(*a, **k)) or factors[-1]
    )
    monkeypatch.setattr(stages, "Coupled", lambda *_: pytest.fail("A residual was large."))
    solved(evolutions.string(400), max_levels=1)
    assert factors and all((each.perm_r == each.perm_c).all() for each in factors)


def test_a_field_without_an_initial_expression_keeps_its_values():
    problem = evolutions.string()
    problem["u"].sub(1).assign(2)
    solver = solved(problem, initial=[problem["initial"][0], None], max_levels=1)
    _, start = next(solver.trajectory())
    assert fd.assemble(start[1] * dx) == pytest.approx(2, rel=0.15)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_an_inflow_that_is_switched_on_is_no_damped_wave():
    mesh = fd.RectangleMesh(4, 2, 2, 1)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w, t, y = fd.Function(W), fd.Constant(0), fd.SpatialCoordinate(mesh)[1]
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    F = (inner(Dt(u), v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    inflow = conditional(t > 0.3, -1, 1) * fd.as_vector([4 * y * (1 - y), 0])
    bcs = [fd.DirichletBC(W.sub(0), inflow, 1), fd.DirichletBC(W.sub(0), 0, (3, 4))]
    problem = {"F": F, "t": t, "dt": 0.25, "u": w, "bcs": bcs, "end": 1, "max_levels": 4}
    # Poiseuille's flow has this energy.
    assert_met(solved(problem, goal=inner(u, u) / 2 * dx, exact_goal=8 / 15, tolerance=1e-3))


def test_an_adjoint_that_decays_to_underflow():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    w, t = fd.Function(V * V), fd.Constant(0)
    (u, q), (v, r) = fd.split(w), fd.TestFunctions(V * V)
    # The multiplier q holds u, so the adjoint loses 16 digits on each step.
    F = (Dt(u) * v + inner(grad(u), grad(v)) - q * v + (u - sin(5 * t)) * r) * dx
    problem = {"F": F, "t": t, "dt": 0.01, "u": w, "end": 1, "initial": [0, 0], "goal": q * dx}
    solver = solved(problem, time_degree=0, max_levels=1)
    # The constraint holds in the middle of each step.
    assert solver.estimate.goal == pytest.approx((sin(4.975) - sin(4.925)) / 0.01)


def test_a_run_goes_on_from_an_earlier_result():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    u, v, t = fd.Function(V), fd.TestFunction(V), fd.Constant(0)
    problem = {"F": (Dt(u) * v + u.dx(0) * v.dx(0)) * dx, "t": t, "dt": 0.05, "u": u}
    problem |= {"bcs": fd.DirichletBC(V, 0, "on_boundary"), "goal": u * dx, "tolerance": 1e-4}
    start = sin(pi * fd.SpatialCoordinate(V.mesh())[0])
    halfway = AdaptiveTimeSolver(**problem, initial=start, end=0.1).solve()
    t.assign(0.1)
    solver = solved(problem, initial=2 * halfway, end=0.2)
    assert solver.estimate.goal == pytest.approx(4 / pi * exp(-0.2 * pi**2), abs=2e-4)


@pytest.mark.parametrize("rate", [lambda g, t: Dt(g), fd.diff], ids=["Dt", "diff"])
def test_rates_of_data_as_initial_and_boundary_values(rate):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    u, v, t = fd.Function(V), fd.TestFunction(V), fd.Function(fd.FunctionSpace(V.mesh(), "R", 0))
    g = t + t**2 / 2 + fd.SpatialCoordinate(V.mesh())[0]
    problem = {"F": (Dt(u) * v + inner(grad(u), grad(v)) - v) * dx, "t": t, "dt": 0.25, "u": u}
    problem |= {"bcs": fd.DirichletBC(V, fd.diff(g, t), 1), "end": 1, "goal": u * dx}
    assert_met(solved(problem, initial=rate(g, t), exact_goal=2, tolerance=1e-9))
    with pytest.raises(ValueError, match="initial holds Dt of the solution"):
        solved(problem, initial=Dt(u))
