"""Taylor tests over the ways in which a control can reach a problem, and derivatives' accuracy."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, dx, grad, inner, pi, sin
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from pyadjoint import set_working_tape

from firedrake_dwr import AccuracyWarning, AdaptiveSolver

pytestmark = pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")
WAYS = ["coefficient", "source", "boundary", "meaning", "constant meaning", "callable"]


@pytest.fixture
def tape():
    with set_working_tape():
        continue_annotation()
        yield
        pause_annotation()


def unknown(mesh):
    V = fd.FunctionSpace(mesh, "CG", 1)
    return fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)[0]


def solved(u, F, goal, value=0, sides="on_boundary", **keywords):
    bc = fd.DirichletBC(u.function_space(), value, sides)
    solver = AdaptiveSolver(fd.NonlinearVariationalProblem(F, u, bc), goal, **keywords)
    solver.solve()
    return solver


def reached(m, ways, mesh):
    """A solver on one mesh, whose problem holds m² in these `ways`, and other numbers elsewhere."""
    u, v, x = unknown(mesh)
    p = {way: m**2 if way in ways else fd.Constant(0.5) for way in WAYS}
    f, g, h = (fd.Function(u.function_space()) for _ in range(3))

    def sampled(V):
        return fd.Function(V).interpolate(p["callable"] * fd.SpatialCoordinate(V.mesh())[0])

    data = {f: p["meaning"] * sin(pi * x), g: p["constant meaning"], h: sampled}
    F = ((1 + p["coefficient"] * u**2) * u.dx(0) * v.dx(0) - (p["source"] + f + g * u + h) * v) * dx
    options = {"snes_rtol": 1e-12, "snes_atol": 1e-13, "snes_stol": 0}
    return solved(
        u, F, u**2 * dx, p["boundary"] * x, data=data, max_levels=1, solver_parameters=options
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_drawn_ways_to_a_constant(seed):
    random, mesh = np.random.default_rng(seed), fd.UnitIntervalMesh(16)
    ways = [*WAYS[seed::4], random.choice(WAYS)]
    m = fd.Constant(value := random.uniform(0.5, 1))
    solver = reached(m, ways, mesh)
    slope, start, remainders = solver.sensitivity(m), solver.estimate.goal, []
    for step in (1e-2, 1e-3):
        m.assign(value + step)
        solver.solve()
        remainders.append(solver.estimate.goal - start - step * slope)
    assert remainders[0] / remainders[1] == pytest.approx(100, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_drawn_ways_on_the_tape(seed, tape):
    random, mesh = np.random.default_rng(seed), fd.UnitIntervalMesh(16)
    ways = [*WAYS[:5][seed::3], random.choice(WAYS[:5])]
    R, value = fd.FunctionSpace(mesh, "R", 0), random.uniform(0.5, 1)
    m = fd.Function(R, val=value)
    start = fd.assemble(reached(m, ways, mesh).get_solution() ** 2 * dx)
    pause_annotation()
    reduced = ReducedFunctional(start, Control(m))
    slope = reduced.derivative().dat.data_ro.item()
    remainders = [reduced(fd.Function(R, val=value + h)) - start - h * slope for h in (1e-2, 1e-3)]
    assert remainders[0] / remainders[1] == pytest.approx(100, rel=0.1)


def test_a_function_behind_a_sample_is_refused_on_the_tape(tape):
    u, v, _ = unknown(fd.UnitIntervalMesh(4))
    f, g = fd.Function(u.function_space()), unknown(fd.UnitIntervalMesh(9))[0].assign(1)
    solver = solved(u, (u.dx(0) * v.dx(0) - f * v) * dx, u * dx, data={f: g})
    reduced = ReducedFunctional(fd.assemble(solver.get_solution() * dx), Control(g))
    pause_annotation()
    assert reduced(fd.Function(g).assign(2)) == pytest.approx(1 / 6, rel=1e-3)
    with pytest.raises(NotImplementedError, match="in data"):
        reduced.derivative()


def test_a_replay_keeps_its_condition_and_counts_a_part_once(tape):
    u, v, _ = unknown(fd.UnitIntervalMesh(4))
    V = u.function_space()
    m, bc = fd.Function(V * V).assign(1.0), fd.DirichletBC(V, fd.Function(V).assign(1.0), (1, 2))
    F = (u.dx(0) * v.dx(0) - (fd.split(m)[0] + m.subfunctions[1]) * v) * dx
    solver = AdaptiveSolver(fd.NonlinearVariationalProblem(F, u, bc), u * dx, tolerance=1e-4)
    reduced = ReducedFunctional(fd.assemble(solver.solve() * dx), Control(m))
    pause_annotation()
    bc.homogenize()
    assert reduced(m) == pytest.approx(7 / 6, abs=1e-4)
    assert sum(x.data_ro.sum() for x in reduced.derivative().dat) == pytest.approx(1 / 6, abs=1e-4)


def test_the_tape_says_that_restrict_hides_a_boundary_value(tape):
    u, v, _ = unknown(fd.UnitIntervalMesh(4))
    bc = fd.DirichletBC(u.function_space(), fd.Function(u).assign(1.0), (1, 2))
    problem = fd.NonlinearVariationalProblem(u.dx(0) * v.dx(0) * dx, u, bc, restrict=True)
    with pytest.warns(UserWarning, match="restrict=True.*tape"):
        AdaptiveSolver(problem, u * dx).solve()


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("place", [0.4, 0.5])
def test_the_edge_of_a_heater(place):
    """On a rod of length L, the goal is L c² / 4 − c³ / 6."""
    mesh, c = fd.UnitSquareMesh(16, 16), fd.Constant(place)
    (u, v, x), X = unknown(mesh), fd.SpatialCoordinate(mesh)
    level_set = fd.Function(u.function_space()).interpolate(place - x)
    stretch = fd.Function(mesh.coordinates.function_space()).interpolate(fd.as_vector([x, 0]))
    heater = (conditional(x < c, 1, 0) + conditional(level_set > 0, 1, 0)) / 2
    F = (inner(grad(u), grad(v)) - heater * v) * dx
    solver = solved(u, F, u * dx, sides=(1, 2), tolerance=1e-4, data={level_set: None})
    half = place * (1 - place) / 4
    assert solver.sensitivity(c) == pytest.approx(half, rel=0.03)
    assert mesh.comm.allreduce(solver.sensitivity(level_set).dat.data_ro.sum()) == pytest.approx(
        half, rel=0.03
    )
    # The level set moves with the mesh, and the expression stays.
    stretching = fd.assemble(fd.action(solver.sensitivity(X), stretch))
    assert stretching == pytest.approx(place**2 / 4 + place * half, rel=0.03)


def test_the_edge_of_a_material_gets_a_warning():
    (u, v, x), c = unknown(fd.UnitIntervalMesh(8)), fd.Constant(0.4)
    solver = solved(
        u, (conditional(x < c, 1, 5) * u.dx(0) * v.dx(0) - v) * dx, u * dx, tolerance=1e-2
    )
    with pytest.warns(AccuracyWarning) as caught:
        solver.sensitivity(c)
    assert "edge of a conditional" in str(caught[0].message)


@pytest.mark.parallel([1, 2])
def test_a_derivative_that_the_goals_mesh_does_not_serve():
    (u, v, x), m = unknown(fd.UnitIntervalMesh(4)), fd.Constant([0.0, 0.0])
    F = (u.dx(0) * v.dx(0) - (m[0] * sin(3 * pi * x) + m[1]) * v) * dx
    solver = solved(u, F, {"mean": u * dx, "twice": 2 * u * dx}, tolerance=1e-6)
    with pytest.warns(AccuracyWarning, match="too coarse for it. Pass a tolerance"):
        solver.sensitivity(m)
    found, exact = solver.sensitivity(m, tolerance=1e-6), np.array([2 / (3 * pi) ** 3, 1 / 12])
    assert found["mean"] == pytest.approx(exact, abs=1e-6)
    assert found["twice"] == pytest.approx(2 * exact, abs=1e-6)
    assert len(solver.history) == 1
    with pytest.raises(TypeError, match="only where m is a Constant"):
        solver.sensitivity(fd.SpatialCoordinate(solver.mesh), tolerance=1e-3)
