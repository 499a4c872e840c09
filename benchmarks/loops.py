"""Six problems of Firedrake's demos, as loops over steps are written, with independent goals.

Each returns the arguments of ``AdaptiveTimeSolver.from_step``. `step` is the length of a step.
"""

from __future__ import annotations

from typing import Any

import firedrake as fd
import loop_values as known
import numpy as np
from firedrake import Constant, Function, cos, dot, dS, ds, dx, exp, grad, inner, pi, sin

from firedrake_dwr import At, PointValue

Arguments = dict[str, Any]


def burgers(step: float = 1 / 30) -> Arguments:
    """One nonlinear residual, by backward Euler. The goal is the kinetic energy."""
    mesh = fd.UnitSquareMesh(8, 8)
    V, (x, _) = fd.VectorFunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    u, u_old, v, dt = Function(V), Function(V), fd.TestFunction(V), Constant(step)
    F = inner((u - u_old) / dt + grad(u) * u, v) * dx + 0.02 * inner(grad(u), grad(v)) * dx
    return dict(
        step=fd.NonlinearVariationalProblem(F, u),
        previous=u_old,
        dt=dt,
        end=0.5,
        initial=(sin(pi * x), 0),
        goal=inner(u, u) * dx,
        exact_goal=known.burgers(0.02, 0.5),
    )


def camassa_holm(step: float = 0.1) -> Arguments:
    """The midpoint rule in a mixed space, one of whose equations has no derivative in time."""
    mesh = fd.PeriodicIntervalMesh(100, 40.0)
    V, (x,), dt = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), Constant(step)
    new, old, (p, q) = Function(V * V), Function(V * V), fd.TestFunctions(V * V)
    (m1, u1), (m0, u0) = fd.split(new), fd.split(old)
    m, u = (m0 + m1) / 2, (u0 + u1) / 2
    F = (q * (u1 - m1) + q.dx(0) * u1.dx(0)) * dx
    F += (p * (m1 - m0) + dt * m * (p * u.dx(0) - p.dx(0) * u)) * dx
    humps = 0.2 / fd.cosh(x - 403 / 15) + 0.5 / fd.cosh(x - 203 / 15)
    return dict(
        step=fd.NonlinearVariationalProblem(F, new),
        previous=old,
        dt=dt,
        end=10.0,
        initial=[humps - humps.dx(0).dx(0), humps],
        goal=PointValue(u1, 19.5),
        exact_goal=known.camassa_holm(10.0, 19.5),
    )


def advection(step: float = 2 * pi / 600) -> Arguments:
    """One explicit stage for the change. A bell and a cone turn by a quarter."""
    mesh = fd.UnitSquareMesh(10, 10, quadrilateral=True)
    V, (x, y), n = fd.FunctionSpace(mesh, "DQ", 1), fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    q, change, phi, dt = Function(V), Function(V), fd.TestFunction(V), Constant(step)
    wind = fd.as_vector([0.5 - y, x - 0.5])
    outwards = (dot(wind, n) + abs(dot(wind, n))) / 2
    rate = q * fd.div(phi * wind) * dx - fd.jump(phi) * fd.jump(outwards * q) * dS
    rate -= phi * dot(wind, n) * fd.conditional(dot(wind, n) > 0, q, 1) * ds

    def radius(x0: float, y0: float) -> Any:
        return fd.min_value(fd.sqrt((x - x0) ** 2 + (y - y0) ** 2) / 0.15, 1)

    return dict(
        step=fd.LinearVariationalProblem(phi * fd.TrialFunction(V) * dx, dt * rate, change),
        previous=q,
        increment=True,
        dt=dt,
        end=pi / 2,
        initial=2 + (1 + cos(pi * radius(0.25, 0.5))) / 4 - radius(0.5, 0.25),
        goal=(q - 1) * exp(-200 * ((x - 0.5) ** 2 + (y - 0.25) ** 2)) * dx(degree=6),
        exact_goal=known.advection(200),
    )


def rossby_wave(step: float = 0.1) -> Arguments:
    """Two solves in turn: the stream function, and an explicit stage for the vorticity."""
    mesh = fd.PeriodicRectangleMesh(12, 12, 2 * pi, 2 * pi, direction="x", quadrilateral=True)
    Q, P = fd.FunctionSpace(mesh, "DQ", 1), fd.FunctionSpace(mesh, "CG", 1)
    (x, y), n = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    q, q_new, psi, beta, dt = Function(Q), Function(Q), Function(P), 0.1, Constant(step)
    trial, phi, p = fd.TrialFunction(P), fd.TestFunction(P), fd.TestFunction(Q)
    inversion = fd.LinearVariationalProblem(
        (inner(grad(trial), grad(phi)) + trial * phi) * dx,
        -q * phi * dx,
        psi,
        fd.DirichletBC(P, 0, "on_boundary"),
    )
    wind = fd.as_vector([-psi.dx(1), psi.dx(0)])
    outwards = (dot(wind, n) + abs(dot(wind, n))) / 2
    loss = (beta * p * psi.dx(0) - q * dot(wind, grad(p))) * dx + fd.jump(p) * fd.jump(
        outwards * q
    ) * dS
    transport = fd.LinearVariationalProblem(
        p * fd.TrialFunction(Q) * dx, p * q * dx - dt * loss, q_new
    )
    return dict(
        step=[inversion, transport],
        previous={q_new: q},
        dt=dt,
        end=10.0,
        initial={q: 0.1 * sin(x) * sin(y)},
        goal=q * cos(x) * sin(y) * dx,
        # The wave is exact, and goes west at β / 3.
        exact_goal=0.1 * pi**2 * np.sin(10 * beta / 3),
    )


def benney_luke(step: float = 0.005) -> Arguments:
    """Four solves in turn, by Störmer and Verlet. The goal is the height of a soliton's flank."""
    mesh = fd.IntervalMesh(25, 10)
    V, (x,), dt, small = (
        fd.FunctionSpace(mesh, "CG", 2),
        fd.SpatialCoordinate(mesh),
        Constant(step),
        0.01,
    )
    phi0, phi_half, phi1, eta0, eta1, q = (Function(V) for _ in range(6))
    v = fd.TestFunction(V)

    def change(new: Function, old: Function, length: Any) -> Any:
        return v * (new - old) / length + small / 2 * inner(grad(v), grad((new - old) / length))

    kinetic, slope = small / 2 * inner(grad(phi_half), grad(phi_half)) * v, grad(v)
    flux = (1 + small * (eta0 + eta1) / 2) * grad(phi_half) + small * grad(q)
    steps = [
        fd.NonlinearVariationalProblem(
            (change(phi_half, phi0, dt / 2) + v * eta0 + kinetic) * dx, phi_half
        ),
        fd.LinearVariationalProblem(
            v * fd.TrialFunction(V) * dx, 2 / 3 * inner(slope, grad(phi_half)) * dx, q
        ),
        fd.NonlinearVariationalProblem((change(eta1, eta0, dt) - inner(slope, flux)) * dx, eta1),
        fd.NonlinearVariationalProblem(
            (change(phi1, phi_half, dt / 2) + v * eta1 + kinetic) * dx, phi1
        ),
    ]
    return dict(
        step=steps,
        previous={phi1: phi0, eta1: eta0},
        dt=dt,
        end=2.0,
        initial={phi0: 2 / 3 * (fd.tanh((x - 5) / 2) + 1), eta0: fd.cosh((x - 5) / 2) ** -2 / 3},
        goal=PointValue(eta1, 6.0),
        exact_goal=known.benney_luke(small, 2.0, 6.0),
    )


def lumped_wave(step: float = 0.001) -> Arguments:
    """Three levels with a lumped mass, and a source that the loop would update."""
    mesh = fd.UnitSquareMesh(10, 10)
    V, (x, y) = fd.FunctionSpace(mesh, "KMV", 2), fd.SpatialCoordinate(mesh)
    u, v, dt, wavelet = fd.TrialFunction(V), fd.TestFunction(V), Constant(step), Constant(0)
    u_next, u_now, u_before = Function(V), Function(V), Function(V)
    F = (u - 2 * u_now + u_before) / (dt * dt) * v * dx(scheme="KMV", degree=2)
    F += 1.5**2 * dot(grad(u_now), grad(v)) * dx
    F -= 2000 * wavelet * exp(-200 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)) * v * dx
    return dict(
        step=fd.LinearVariationalProblem(fd.lhs(F), fd.rhs(F), u_next),
        previous=(u_now, u_before),
        dt=dt,
        end=0.6,
        data={wavelet: known.ricker},
        goal=At(PointValue(u_now, (0.75, 0.5)), 0.5),
        exact_goal=2000 * known.wave(1.5, 200, 0.5, (0.75, 0.5)),
    )
