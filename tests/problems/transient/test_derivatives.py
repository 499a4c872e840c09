"""Derivatives of a run in time, against differences on its own steps and against formulas."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, Function, conditional, dx, exp, pi, sin
from firedrake.adjoint import Control, ReducedFunctional, taylor_test
from irksome import Dt
from pyadjoint import pause_annotation

from firedrake_dwr import (
    AdaptiveTimeSolver,
    At,
    PointValue,
    Reaction,
    TimeIntegral,
    TimeMaximum,
)

pytestmark = pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")


class Rod:
    """A nonlinear loop, any of whose numbers may be given as a control."""

    def __init__(self):
        self.V = fd.FunctionSpace(fd.UnitIntervalMesh(6), "CG", 1)
        self.R, (self.x,) = (
            fd.FunctionSpace(self.V.mesh(), "R", 0),
            fd.SpatialCoordinate(self.V.mesh()),
        )
        self.u, self.old, self.t = Function(self.V), Function(self.V), Constant(0)

    def solver(self, capacity=1, k=0.1, source=1, wall=0, off=0.6, goal=None, **keywords):
        u, old, v, t, dt = self.u, self.old, fd.TestFunction(self.V), self.t, Constant(0.125)
        F = (capacity * (u - old) / dt + u * old - source * conditional(t < off, 1, 0)) * v * dx
        F += k * u.dx(0) * v.dx(0) * dx
        bc = fd.DirichletBC(self.V, wall * t, 1) if wall else fd.DirichletBC(self.V, 0, 1)
        goal = goal or u**2 * dx + TimeIntegral(Reaction(1)) + TimeMaximum(PointValue(u, 0.5))
        usual = dict(previous=old, dt=dt, t=t, end=1, goal=goal, max_levels=2)
        step = fd.NonlinearVariationalProblem(F, u, bc)
        return AdaptiveTimeSolver.from_step(step, **usual | keywords)


def replayed(solver, m, change):
    """The goal on the same steps and meshes."""
    before = m.dat.data_ro.copy()
    m.dat.data[...] += change
    found = solver._levels.replayed(solver._last).goals[0]
    m.dat.data[...] = before
    return found


WAYS = {
    "capacity": lambda r, m: {"capacity": m},
    "k": lambda r, m: {"k": m / 5},
    "source": lambda r, m: {"source": m},
    "wall": lambda r, m: {"wall": m},
    "initial": lambda r, m: {"initial": m * r.x},
    "goal": lambda r, m: {"goal": At(m * r.u * dx, 0.5)},
}
CONSTANT_WAYS = {
    "switch": lambda r, m: {"off": m},
    "end": lambda r, m: {"end": m},
    "time of At": lambda r, m: {"goal": At(r.u * dx, m)},
    "factor": lambda r, m: {"goal": TimeIntegral(PointValue(r.u, 0.3) * m) ** m},
    "point": lambda r, m: {"goal": PointValue(r.u, m)},
    "table": lambda r, m: {"source": (f := Constant(0)), "data": {f: lambda t: float(m) ** 2 * t}},
}


@pytest.mark.parametrize(
    "way, kind",
    [*((way, "Constant") for way in WAYS | CONSTANT_WAYS), *((way, "Function") for way in WAYS)],
)
def test_every_way_in_which_a_control_acts(way, kind):
    rod, random = Rod(), np.random.default_rng(0)
    m = Constant(0.71) if kind == "Constant" else Function(rod.V).interpolate(0.5 + rod.x)
    keywords = (WAYS | CONSTANT_WAYS)[way](rod, m)
    solver = rod.solver(**{"data": {m: None} if kind == "Function" else None} | keywords)
    solver.solve()
    # A first call must leave nothing behind that a second takes for new data.
    solver.sensitivity(m)
    slope, direction = solver.sensitivity(m), random.uniform(0.5, 1, m.dat.data_ro.shape)
    found = np.sum((slope if kind == "Constant" else slope.dat.data_ro) * direction)
    up, down = (replayed(solver, m, each * direction) for each in (1e-4, -1e-4))
    assert abs(found) > 1e-3 and found == pytest.approx((up - down) / 2e-4, rel=1e-4)


@pytest.mark.parallel([1, 2])
def test_against_formulas():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 2)
    u, v, t, k = Function(V), fd.TestFunction(V), Constant(0), Constant(0.1)
    mode = sin(pi * fd.SpatialCoordinate(V.mesh())[0])
    F, bc = (Dt(u) * v + k * u.dx(0) * v.dx(0)) * dx, fd.DirichletBC(V, 0, (1, 2))
    goal = {"end": u * dx, "half": At(u * dx, 0.5)}
    solver = AdaptiveTimeSolver(
        F, t, 0.1, u.interpolate(mode), bcs=bc, end=1, goal=goal, data={u: None}
    )
    solver.solve()
    for name, time in (("end", 1), ("half", 0.5)):
        value = 2 / pi * np.exp(-0.1 * pi**2 * time)
        assert solver.sensitivity(k)[name] == pytest.approx(-(pi**2) * time * value, rel=1e-3)
        assert fd.assemble(solver.sensitivity(u)[name](u)) == pytest.approx(value, rel=1e-3)
    with pytest.raises(ValueError, match="not part of the problem"):
        solver.sensitivity(Constant(1))
    k.assign(0.2)
    with pytest.raises(RuntimeError, match="has changed"):
        solver.sensitivity(k)


@pytest.mark.parallel([1, 2])
def test_through_windows_with_meshes_of_their_own():
    V = fd.FunctionSpace(mesh := fd.IntervalMesh(16, 4), "CG", 1)
    u, v, (x,), rho = Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh), Constant(1.0)
    F = ((rho * Dt(u) + u.dx(0)) * v + 1e-3 * u.dx(0) * v.dx(0)) * dx
    solver = AdaptiveTimeSolver(
        *(F, Constant(0), 0.1, u),
        bcs=fd.DirichletBC(V, 0, 1),
        end=2,
        initial=exp(-100 * (x - 1) ** 2),
        goal=PointValue(u, 3.1),
        tolerance=3e-4,
    )
    solver.solve()
    assert len({f.function_space().mesh() for _, f in solver.trajectory()}) > 1
    up, down = (replayed(solver, rho, each) for each in (1e-5, -1e-5))
    assert solver.sensitivity(rho) == pytest.approx((up - down) / 2e-5, rel=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("control", ["k", "old"])
def test_one_block_on_the_tape(tape, control):
    rod = Rod()
    k = Function(rod.R, val=0.1)
    rod.old.interpolate(rod.x)
    solver, before = rod.solver(k=k, data={rod.old: None}), len(tape.get_blocks())
    solution = solver.solve()
    early = solver.solution_at(0.33)
    assert len(tape.get_blocks()) == before + 1
    J = fd.assemble(solution**3 * dx) + fd.assemble(early**2 * dx) + solver.estimate.goal**2
    J += fd.assemble(solver.transfer(k * rod.u * dx))
    m = k if control == "k" else rod.old
    reduced = ReducedFunctional(J, Control(m))
    pause_annotation()
    assert reduced(m) == pytest.approx(J, rel=1e-6)
    direction = Function(m.function_space()).assign(0.1)
    assert taylor_test(reduced, m.copy(deepcopy=True), direction) > 1.9
    assert taylor_test(reduced, m.copy(deepcopy=True).assign(1.3 * m), direction) > 1.9


def test_one_field_of_the_initial_values():
    V = Rod().V
    new, old, (v, q), dt = Function(V * V), Function(V * V), fd.TestFunctions(V * V), Constant(0.1)
    (a, b), (a0, b0) = fd.split(new), old.subfunctions
    step = fd.NonlinearVariationalProblem(((a - a0 - dt * b) * v + (b - b0 + dt * a) * q) * dx, new)
    a0.assign(1)
    solver = AdaptiveTimeSolver.from_step(step, previous=old, dt=dt, end=1, goal=a * dx)
    solver.solve()
    slopes = [solver.sensitivity(each).dat.data_ro.sum() for each in (a0, b0)]
    assert slopes == pytest.approx([np.cos(1), np.sin(1)], rel=1e-3)


def test_a_wave_speed_on_the_tape(tape):
    rod = Rod()
    u, v, c = rod.u, fd.TestFunction(rod.V), Function(rod.V).interpolate(1 + rod.x)
    F = (Dt(u, 2) * v + c * u.dx(0) * v.dx(0)) * dx
    keywords = dict(end=1, goal=u**2 * dx, initial=fd.cos(pi * rod.x), max_levels=2, data={c: None})
    solution = AdaptiveTimeSolver(F, rod.t, 0.1, u, **keywords).solve()
    reduced = ReducedFunctional(fd.assemble(solution**2 * dx), Control(c))
    pause_annotation()
    assert (
        taylor_test(reduced, c.copy(deepcopy=True), Function(rod.V).interpolate(rod.x / 10)) > 1.9
    )
