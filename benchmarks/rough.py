"""Families of rough problems with known answers. Each draws its data, its mesh and its degree.

What is drawn stands in ``Constant``s, so that a family needs few kernels.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import engineering
import firedrake as fd
import numpy as np
import spectra
from firedrake import Constant, dx, grad, inner, pi, sin
from irksome import Dt
from numpy.random import Generator
from scipy.integrate import quad
from scipy.optimize import brentq, minimize

from firedrake_dwr import (
    AdaptiveEigensolver,
    AdaptiveSolver,
    AdaptiveTimeSolver,
    Maximum,
    PointValue,
    Reaction,
)


class Drawn(NamedTuple):
    """`solver` takes the keywords. The relative tolerance lies between those `powers` of ten."""

    solver: Callable[..., Any]
    exact: list[float]
    powers: tuple[float, float]
    #: Those of ``solve``.
    arguments: dict[str, Any] = {}


def _between(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _square(random: Generator) -> fd.MeshGeometry:
    diagonal = random.choice(["left", "right", "crossed"])
    return fd.UnitSquareMesh(*random.integers(3, 13, 2).tolist(), diagonal=diagonal)


def _rod(random: Generator) -> fd.MeshGeometry:
    return fd.UnitIntervalMesh(int(random.integers(4, 25)))


def _unknown(random: Generator, mesh: fd.MeshGeometry, space: Callable = fd.FunctionSpace) -> tuple:
    V = space(mesh, "CG", int(random.integers(1, 3)))
    return fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)


def _steady(F: Any, u: fd.Function, goal: Any, bcs: Any = None, **keywords: Any) -> Callable:
    bcs = bcs or fd.DirichletBC(u.function_space(), 0, "on_boundary")
    return partial(AdaptiveSolver, fd.NonlinearVariationalProblem(F, u, bcs), goal, **keywords)


def outflow_layer(random: Generator) -> Drawn:
    """Convection with SUPG, into a wall. The goal is the mean."""
    u, v, (_, y) = _unknown(random, mesh := _square(random))
    e, V = _between(random, 1e-4, 1e-2), u.function_space()
    h = [fd.CellDiameter(mesh), fd.sqrt(2 * fd.CellVolume(mesh))][random.integers(2)]
    eps = Constant(e)
    tau = 1 / fd.sqrt(4 / h**2 + (12 * eps / h**2) ** 2)
    F = (eps * inner(grad(u), grad(v)) + u.dx(0) * v) * dx
    F += tau * (u.dx(0) - eps * fd.div(grad(u))) * v.dx(0) * dx(degree=4)
    bcs = [fd.DirichletBC(V, sin(pi * y), 1), fd.DirichletBC(V, 0, (2, 3, 4))]
    fast, slow = ((1 + sign * np.hypot(1, 2 * e * pi)) / (2 * e) for sign in (1, -1))
    exact = 2 / pi * (np.expm1(slow) / slow - np.exp(slow) / fast)
    return Drawn(_steady(F, u, u * dx, bcs), [exact], (-2.7, -1.5))


def steep_load_in_time(random: Generator) -> Drawn:
    """A cooling rod's lowest mode, whose heating changes for a moment."""
    u, v, (x,) = _unknown(random, _rod(random))
    start, width = random.uniform(0.1, 0.8), _between(random, 2e-3, 0.1)
    edge, height, t = width * _between(random, 0.01, 0.3), random.uniform(-1, 5), Constant(0)

    def load(t: Any, tanh: Callable, number: Callable) -> Any:
        up, down = (tanh((t - number(at)) / number(edge)) for at in (start, start + width))
        return 1 + number(height / 2) * (up - down)

    F = ((Dt(u) - load(t, fd.tanh, Constant) * sin(pi * x)) * v + u.dx(0) * v.dx(0) / pi**2) * dx
    edges = np.add.outer([start, start + width], edge * np.arange(-9, 10, 3)).clip(0, 1).ravel()
    heat = quad(lambda s: load(s, np.tanh, float) * np.exp(s - 1), 0, 1, points=edges, limit=500)
    bc, dt = fd.DirichletBC(u.function_space(), 0, "on_boundary"), 1 / random.integers(3, 20)
    solver = partial(AdaptiveTimeSolver, F, t, dt, u, bcs=bc, end=1, initial=0, goal=u * dx)
    return Drawn(solver, [2 / pi * heat[0]], (-4.5, -2))


def carried_jump(random: Generator) -> Drawn:
    """A top hat goes once round a ring. The goal is the mass back in its own place."""
    mesh = fd.PeriodicUnitIntervalMesh(int(random.integers(10, 40)))
    V = fd.FunctionSpace(mesh, "DG", int(random.integers(1, 3)))
    u, v, (x,), n = (
        fd.Function(V),
        fd.TestFunction(V),
        fd.SpatialCoordinate(mesh),
        fd.FacetNormal(mesh),
    )
    width = random.uniform(0.2, 0.6)
    hat = fd.conditional(abs(x - 0.5) < Constant(width / 2), 1, 0)
    F = (Dt(u) * v - u * v.dx(0)) * dx + fd.jump(v) * fd.jump((n[0] + abs(n[0])) / 2 * u) * fd.dS
    clock = Constant(0), 1 / random.integers(10, 60)
    solver = partial(AdaptiveTimeSolver, F, *clock, u, end=1, goal=hat * u * dx, initial=hat)
    return Drawn(solver, [width], (-1.7, -1))


def two_wells(random: Generator) -> Drawn:
    """Pöschl and Teller's wells have the lowest level −(s / width)². The narrow one's is lower."""
    mesh = fd.IntervalMesh(int(random.integers(20, 80)), -20, 20)
    u, v, (x,) = _unknown(random, mesh)
    w, level = fd.TrialFunction(u.function_space()), 1 + _between(random, 1e-3, 0.2)
    potential = 0
    for centre, width, root in (
        (-8, 2, 1),
        (random.uniform(6, 8), _between(random, 0.1, 1), level**0.5),
    ):
        s = root * width
        depth = Constant(s * (s + 1) / width**2)
        potential -= depth * (1 - fd.tanh((x - Constant(centre)) / Constant(width)) ** 2)
    a = (w.dx(0) * v.dx(0) + (potential + 2) * w * v) * dx(degree=6)
    bc = fd.DirichletBC(u.function_space(), 0, "on_boundary")
    problem = fd.LinearEigenproblem(a, w * v * dx, bcs=bc)
    return Drawn(partial(AdaptiveEigensolver, problem), [2 - level], (-4, -2))


def two_drums(random: Generator) -> Drawn:
    """An L beside a square whose lowest eigenvalue is a little higher."""
    n, lowest = 2 * int(random.integers(2, 5)), 9.6397238440219
    side = pi * (2 / lowest / (1 + _between(random, 1e-3, 3e-2))) ** 0.5
    points: dict[tuple, int] = {}
    cells = []
    for left, size, is_l in ((0, 2, True), (3, side, False)):
        for i, j in np.ndindex(n, n):
            if not (is_l and min(i, j) >= n // 2):
                corners = (i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)
                places = ((left + k * size / n, m * size / n) for k, m in corners)
                a, b, c, d = (points.setdefault(place, len(points)) for place in places)
                cells += [(a, b, c), (a, c, d)]
    plex = fd.mesh.plex_from_cell_list(2, np.int32(cells), np.array(list(points)), fd.COMM_WORLD)
    problem = spectra.laplacian(fd.Mesh(plex), int(random.integers(1, 3)))
    return Drawn(partial(AdaptiveEigensolver, problem), [lowest], (-3.5, -2.5))


def close_eigenvalues(random: Generator) -> Drawn:
    """A rectangle that is nearly square, and a count that may cut a cluster."""
    mesh, stretch = _square(random), 1 + _between(random, 1e-4, 3e-2)
    mesh.coordinates.dat.data[:, 0] *= stretch
    count, modes = int(random.integers(2, 6)), np.arange(1, 5) ** 2 * pi**2
    exact = np.sort(np.add.outer(modes / stretch**2, modes), axis=None)[:count]
    problem = spectra.laplacian(mesh, int(random.integers(1, 3)))
    return Drawn(partial(AdaptiveEigensolver, problem, count), exact.tolist(), (-3, -2))


def narrow_source(random: Generator) -> Drawn:
    """A Gaussian load. The goal's adjoint is sin πx sin πy."""
    u, v, x = _unknown(random, _square(random))
    centre, width = random.uniform(0.3, 0.7, 2), _between(random, 5e-3, 5e-2)
    offset = (x - Constant(centre)) / Constant(width)
    source = fd.exp(-inner(offset, offset) / 2) / Constant(2 * pi * width**2)
    F = inner(grad(u), grad(v)) * dx - source * v * dx(degree=4)
    goal = 2 * pi**2 * sin(pi * x[0]) * sin(pi * x[1]) * u * dx(degree=6)
    exact = np.sin(pi * centre).prod() * np.exp(-((pi * width) ** 2))
    return Drawn(_steady(F, u, goal), [exact], (-3.5, -1.5))


def locking(random: Generator) -> Drawn:
    """A nearly incompressible solid, whose exact displacement is a whirl."""
    u, v, (x, y) = _unknown(random, _square(random), fd.VectorFunctionSpace)
    stream = 100 * (x * (1 - x) * y * (1 - y)) ** 2
    load = -fd.div(grad(fd.as_vector([stream.dx(1), -stream.dx(0)])))
    stiffness = inner(grad(u), grad(v)) + Constant(_between(random, 1e1, 1e4)) * fd.div(u) * fd.div(
        v
    )
    F = (stiffness - inner(load, v)) * dx
    return Drawn(_steady(F, u, u[0] * y * dx), [-1 / 9], (-2, -1))


def overtone(random: Generator) -> Drawn:
    """A string with a higher mode on its lowest. The goal is a displacement at the end."""
    mesh = _rod(random)
    V = fd.FunctionSpace(mesh, "CG", int(random.integers(1, 3)))
    w, (x,) = fd.Function(V * V), fd.SpatialCoordinate(mesh)
    (u, speed), (v, q) = fd.split(w), fd.TestFunctions(w.function_space())
    F = ((Dt(u) - speed) * v + Dt(speed) * q + u.dx(0) * q.dx(0)) * dx
    k, height, place = random.integers(3, 14), _between(random, 0.01, 0.3), random.uniform(0.3, 0.7)
    solver = partial(
        AdaptiveTimeSolver,
        *(F, Constant(0), 2 / random.integers(6, 30), w),
        end=2,
        bcs=[fd.DirichletBC(part, 0, "on_boundary") for part in w.function_space()],
        initial=[sin(pi * x) + Constant(height) * sin(Constant(k) * pi * x), 0],
        time_degree=int(random.integers(1, 3)),
        goal=PointValue(u, place),
    )
    return Drawn(solver, [np.sin(pi * place) + height * np.sin(k * pi * place)], (-2.5, -1.5))


def penalty_contact(random: Generator) -> Drawn:
    """A string sags onto a stiff floor at −1. The goal is the pressure in its middle."""
    u, v, (x,) = _unknown(random, _rod(random))
    load, stiffness = random.uniform(9, 30), _between(random, 1e2, 1e5)
    pressure = Constant(stiffness) * fd.max_value(-1 - u, 0)
    F = (u.dx(0) * v.dx(0) + (Constant(load) - pressure) * v) * dx(degree=6)
    root = stiffness**0.5

    def end_value(a: float) -> float:
        """That of the string which lifts off at the distance `a` from the middle."""
        return -1 + load / root * np.tanh(root * a) * (0.5 - a) + load / 2 * (0.5 - a) ** 2

    exact = load * (1 - 1 / np.cosh(root * brentq(end_value, 0, 0.5, xtol=1e-14)))
    return Drawn(_steady(F, u, PointValue(pressure, 0.5)), [exact], (-3, -1.5))


def noisy_data(random: Generator) -> Drawn:
    """A measured source on a mesh of its own. The goal's adjoint is sin πx sin πy."""
    u, v, (x, y) = _unknown(random, _square(random))
    grid = fd.UnitSquareMesh(*[int(random.integers(20, 60))] * 2)
    measured, (X, Y) = fd.Function(fd.FunctionSpace(grid, "CG", 1)), fd.SpatialCoordinate(grid)
    measured.dat.data[:] = 1 + random.uniform(0.2, 1) * random.uniform(
        -1, 1, len(measured.dat.data)
    )
    exact = fd.assemble(measured * sin(pi * X) * sin(pi * Y) * dx(degree=6))
    f, goal = (
        fd.Function(u.function_space()),
        2 * pi**2 * sin(pi * x) * sin(pi * y) * u * dx(degree=6),
    )
    F = (inner(grad(u), grad(v)) - f * v) * dx
    return Drawn(_steady(F, u, goal, data={f: measured}), [exact], (-2.3, -1.3))


def wall_layers(random: Generator) -> Drawn:
    """Reaction and weak diffusion between two walls. The goal is the mean."""
    u, v, _ = _unknown(random, _square(random))
    width = _between(random, 2e-3, 5e-2)
    F = (Constant(width**2) * inner(grad(u), grad(v)) + (u - 1) * v) * dx
    bc = fd.DirichletBC(u.function_space(), 0, (1, 2))
    exact = 1 - 2 * width * np.tanh(0.5 / width)
    return Drawn(_steady(F, u, u * dx, bc), [exact], (-3, -1.5))


def corner(random: Generator) -> Drawn:
    """A point value near the place where a wall's condition changes, like √r."""
    mesh = fd.RectangleMesh(2 * int(random.integers(2, 7)), int(random.integers(2, 7)), 1, 1, -1, 0)
    u, v, (x, y) = _unknown(random, mesh)
    root = fd.sqrt(fd.max_value(fd.sqrt(x**2 + y**2) - x, 0) / 2)
    # The floor holds the solution where x > 0, by a penalty that is too stiff to matter.
    floor = fd.conditional(x > 0, Constant(1e12), 0) * u * v * fd.ds(3)
    bc = fd.DirichletBC(u.function_space(), root, (1, 2, 4))
    r, angle = _between(random, 0.02, 0.5), random.uniform(0.5, 3)
    goal = PointValue(u, (r * np.cos(angle), r * np.sin(angle)))
    F = inner(grad(u), grad(v)) * dx + floor
    return Drawn(_steady(F, u, goal, bc), [r**0.5 * np.sin(angle / 2)], (-3, -1.5))


def laminate(random: Generator) -> Drawn:
    """A conductivity that swings faster than the first mesh sees. The goal is the end's value."""
    u, v, (x,) = _unknown(random, _rod(random))
    waves, swing = int(random.integers(10, 200)), random.uniform(0.3, 0.9)
    k = 1 + Constant(swing) * sin(Constant(2 * pi * waves) * x)
    F = k * u.dx(0) * v.dx(0) * dx(degree=4) - v * fd.ds(2)
    bc = fd.DirichletBC(u.function_space(), 0, 1)
    return Drawn(_steady(F, u, u * fd.ds(2), bc), [(1 - swing**2) ** -0.5], (-3, -1.5))


def resonance(random: Generator) -> Drawn:
    """Helmholtz's equation, near a mode that the load excites."""
    u, v, (x, y) = _unknown(random, _square(random))
    m, n = random.integers(1, 4, 2)
    gap = (m**2 + n**2) * pi**2 * random.choice([-1, 1]) * _between(random, 0.01, 0.2)
    mode = sin(Constant(m * pi) * x) * sin(Constant(n * pi) * y)
    square = Constant((m**2 + n**2) * pi**2 - gap)
    F = (inner(grad(u), grad(v)) - (square * u + mode) * v) * dx(degree=6)
    return Drawn(_steady(F, u, mode * u * dx(degree=6)), [0.25 / gap], (-2, -1))


def oblique_jump(random: Generator) -> Drawn:
    """A wind carries a jump across the cells. The goal is the mass that stays on its own side."""
    V = fd.FunctionSpace(mesh := _square(random), "DG", int(random.integers(1, 3)))
    u, v, (x, y) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
    slope, height = random.uniform(0.1, 0.5), random.uniform(0.2, 0.4)
    wind, n = Constant((1, slope)), fd.FacetNormal(mesh)
    above = fd.conditional(y - wind[1] * x > Constant(height), 1, 0)
    leaving = fd.max_value(fd.dot(wind, n), 0)
    F = fd.jump(v) * fd.jump(leaving * u) * fd.dS - u * fd.dot(wind, grad(v)) * dx
    F += (leaving * u + fd.min_value(fd.dot(wind, n), 0) * above) * v * fd.ds
    problem = fd.NonlinearVariationalProblem(F, u)
    solver = partial(AdaptiveSolver, problem, above * u * dx)
    return Drawn(solver, [1 - height - slope / 2], (-2.3, -1.5))


def quench(random: Generator) -> Drawn:
    """A hot rod whose ends are cooled at once. The goal is the heat that it has lost."""
    u, v, _ = _unknown(random, _rod(random))
    end, odd = _between(random, 1e-4, 0.1), pi * np.arange(1, 2000, 2)
    F, bc = (Dt(u) * v + u.dx(0) * v.dx(0)) * dx, fd.DirichletBC(u.function_space(), 0, (1, 2))
    clock = Constant(0), end / random.integers(2, 20)
    solver = partial(
        AdaptiveTimeSolver, F, *clock, u, bcs=bc, end=end, initial=1, goal=(1 - u) * dx
    )
    return Drawn(solver, [1 - 8 * (np.exp(-(odd**2) * end) / odd**2).sum()], (-3.5, -1.5))


def viscous_shock(random: Generator) -> Drawn:
    """Burgers' travelling wave. The goal is a value inside its front at the end."""
    u, v, (x,) = _unknown(random, _rod(random))
    nu, shift, t = _between(random, 3e-3, 3e-2), random.uniform(-1, 1), Constant(0)
    viscosity = Constant(nu)
    wave = (1 - fd.tanh((x - 0.2 - t / 2) / (4 * viscosity))) / 2
    F = ((Dt(u) + u * u.dx(0)) * v + viscosity * u.dx(0) * v.dx(0)) * dx
    bc, goal = fd.DirichletBC(u.function_space(), wave, (1, 2)), PointValue(u, 0.7 + 4 * nu * shift)
    dt = 1 / random.integers(5, 30)
    solver = partial(AdaptiveTimeSolver, F, t, dt, u, bcs=bc, end=1, initial=wave, goal=goal)
    return Drawn(solver, [(1 - np.tanh(shift)) / 2], (-2, -1))


def hidden_peak(random: Generator) -> Drawn:
    """The largest value is a narrow hill's or a broad one's, and the first mesh sees the broad."""
    u, v, x = _unknown(random, _square(random))
    centres = random.uniform((0.2, 0.2), (0.3, 0.8)), random.uniform((0.7, 0.2), (0.8, 0.8))
    shapes = list(
        zip(
            centres, (0.15, _between(random, 0.01, 0.1)), (1, random.uniform(0.9, 1.2)), strict=True
        )
    )

    def hills(x: Any, exp: Callable, number: Callable) -> Any:
        ways = ((height, (x - number(centre)) / number(width)) for centre, width, height in shapes)
        return sum(number(height) * exp(-(way[0] ** 2 + way[1] ** 2)) for height, way in ways)

    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-8, "fatol": 1e-13}}
    exact = max(-minimize(lambda y: -hills(y, np.exp, np.array), c, **options).fun for c in centres)
    known = hills(x, fd.exp, Constant)
    F = inner(grad(u), grad(v)) * dx + fd.div(grad(known)) * v * dx(degree=6)
    bc = fd.DirichletBC(u.function_space(), known, "on_boundary")
    return Drawn(_steady(F, u, Maximum(u), bc), [exact], (-3, -1.5))


def steep_ridge(random: Generator) -> Drawn:
    """The largest slope is the same all along an oblique front."""
    u, v, x = _unknown(random, _square(random))
    angle, width = random.uniform(0, pi), _between(random, 0.05, 0.4)
    across = Constant(np.array([np.cos(angle), np.sin(angle)]) / width)
    known = fd.tanh(inner(x - Constant(random.uniform(0.3, 0.7, 2)), across))
    F = inner(grad(u), grad(v)) * dx + fd.div(grad(known)) * v * dx(degree=6)
    bc = fd.DirichletBC(u.function_space(), known, "on_boundary")
    goal = Maximum(fd.sqrt(inner(grad(u), grad(u))))
    return Drawn(_steady(F, u, goal, bc), [1 / width], (-2, -1))


def obstacle(random: Generator) -> Drawn:
    """A membrane sags onto a floor, and lies there on a disc. The goal is the contact force."""
    u, v, x = _unknown(random, _square(random))
    radius = _between(random, 0.03, 0.35)
    way = (x - Constant(random.uniform(0.4, 0.6, 2))) / Constant(radius)
    square = fd.max_value(inner(way, way), 1)
    known = Constant(radius**2 / 4) * (square - 1 - fd.ln(square))
    bc = fd.DirichletBC(u.function_space(), known, "on_boundary")
    solver = _steady((inner(grad(u), grad(v)) + v) * dx, u, Reaction("bounds"), bc)
    return Drawn(solver, [pi * radius**2], (-3, -1.3), {"bounds": (0, None)})


def contact_on_a_wall(random: Generator) -> Drawn:
    """Signorini's problem, whose solution leaves the wall like r^(3/2). The goal is near there."""
    u, v, (x, y) = _unknown(random, _square(random))
    V, edge = u.function_space(), random.uniform(0.2, 0.8)
    along = x - Constant(edge)
    r = fd.sqrt(along**2 + y**2)
    known = fd.sqrt(fd.max_value(r + along, 0) / 2) * (2 * along - r)
    lower = fd.Function(V).assign(random.choice([-np.inf, -1e10]))
    fd.DirichletBC(V, 0, 3).apply(lower)
    distance, angle = _between(random, 0.03, 0.19), random.uniform(0.1, 0.8)
    goal = PointValue(u, (edge + distance * np.cos(angle), distance * np.sin(angle)))
    solver = _steady(inner(grad(u), grad(v)) * dx, u, goal, fd.DirichletBC(V, known, (1, 2, 4)))
    exact = distance**1.5 * np.cos(1.5 * angle)
    return Drawn(solver, [exact], (-2.7, -1.3), {"bounds": (lower, None)})


def heat_then_load(random: Generator) -> Drawn:
    """A narrow source heats a plate, whose temperature is the load of a second problem."""
    (T, s, x), centre = _unknown(random, mesh := _square(random)), random.uniform(0.3, 0.7, 2)
    (w, v, _), width = _unknown(random, mesh), _between(random, 5e-3, 5e-2)
    offset, unit = (x - Constant(centre)) / Constant(width), _between(random, 1e-6, 1e6)
    source = fd.exp(-inner(offset, offset) / 2) / Constant(2 * pi * width**2)
    forms = (
        inner(grad(T), grad(s)) * dx - source * s * dx(degree=4),
        (inner(grad(w), grad(v)) - Constant(unit) * T * v) * dx,
    )
    chain = [
        fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(u.function_space(), 0, "on_boundary"))
        for F, u in zip(forms, (T, w), strict=True)
    ]
    goal = 4 * pi**4 * sin(pi * x[0]) * sin(pi * x[1]) * w * dx(degree=6)
    exact = unit * np.sin(pi * centre).prod() * np.exp(-((pi * width) ** 2))
    return Drawn(partial(AdaptiveSolver, chain, goal), [exact], (-3.3, -1.5))


def slender_ellipse(random: Generator) -> Drawn:
    """A coarse polygon whose STEP file holds an ellipse. The goal is its stiffness in torsion."""
    axes, size = (_between(random, 1.2, 6), 1), random.uniform(0.4, 1.2)
    case = engineering.ellipse(axes, size, int(random.integers(1, 3)))
    return Drawn(case.solver, [case.exact], (-3.3, -1.5))


FAMILIES = {
    family.__name__.replace("_", " "): family
    for family in (
        *(outflow_layer, steep_load_in_time, carried_jump, two_wells, two_drums),
        *(close_eigenvalues, narrow_source, locking, overtone, penalty_contact, noisy_data),
        *(wall_layers, corner, laminate, resonance, oblique_jump, quench, viscous_shock),
        *(hidden_peak, steep_ridge, obstacle, contact_on_a_wall, heat_then_load, slender_ellipse),
    )
}
