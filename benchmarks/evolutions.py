"""Problems in time with known goals, as the arguments of AdaptiveTimeSolver."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import cos, div, dot, dx, exp, grad, inner, pi, sin
from irksome import Dt
from problems import cylinder_mesh

from firedrake_dwr import PointValue, Reaction, TimeIntegral, TimeMaximum

Arguments = dict[str, Any]


def _unknown(mesh: fd.MeshGeometry, degree: int) -> tuple:
    V = fd.FunctionSpace(mesh, "CG", degree)
    return V, fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh), fd.Constant(0.0)


def decay(n: int = 4, steps: int = 4, degree: int = 1, end: float = 0.1, **mesh: Any) -> Arguments:
    """The heat equation, from its lowest mode."""
    V, u, v, (x, y), t = _unknown(fd.UnitSquareMesh(n, n, **mesh), degree)
    return dict(
        F=(Dt(u) * v + inner(grad(u), grad(v))) * dx,
        t=t,
        dt=fd.Constant(end / steps),
        u=u,
        bcs=fd.DirichletBC(V, 0, "on_boundary"),
        end=end,
        initial=sin(pi * x) * sin(pi * y),
        goal=u * dx,
        exact_goal=4 * np.exp(-2 * pi**2 * end) / pi**2,
    )


def hill(n: int = 8, steps: int = 10, degree: int = 1) -> Arguments:
    """Hartmann's rotating hill."""
    V, u, v, x, t = _unknown(fd.UnitSquareMesh(n, n), degree)
    offset = x - fd.as_vector([0.5 + cos(2 * pi * t) / 4, 0.5 + sin(2 * pi * t) / 4])
    exact = 1 / (1 + 50 * dot(offset, offset))
    velocity = pi / 2 * fd.as_vector([-sin(2 * pi * t), cos(2 * pi * t)])
    f = -dot(velocity, grad(exact)) - div(grad(exact))
    return dict(
        F=(Dt(u) * v + inner(grad(u), grad(v)) - f * v) * dx(degree=2 * degree + 2),
        t=t,
        dt=fd.Constant(1 / steps),
        u=u,
        bcs=fd.DirichletBC(V, exact, "on_boundary"),
        end=1.0,
        initial=exact,
        goal=TimeIntegral(u * dx),
        exact_goal=0.164247205283663,
    )


def pulse(n: int = 8, steps: int = 30, degree: int = 1) -> Arguments:
    """A narrow Gaussian that a wind carries down a channel."""
    V, u, v, (x, y), t = _unknown(fd.RectangleMesh(4 * n, n, 4, 1), degree)
    diffusion, first_variance = 1e-3, 0.0025
    variance = first_variance + 2 * diffusion * t
    exact = first_variance / variance * exp(-((x - 0.5 - t) ** 2 + (y - 0.5) ** 2) / (2 * variance))
    return dict(
        F=(Dt(u) * v + u.dx(0) * v + diffusion * inner(grad(u), grad(v))) * dx,
        t=t,
        dt=fd.Constant(3 / steps),
        u=u,
        bcs=fd.DirichletBC(V, exact, "on_boundary"),
        end=3.0,
        initial=exact,
        goal=PointValue(u, (3.5, 0.5)),
        exact_goal=5 / 17,
    )


def burgers(n: int = 32, steps: int = 10, degree: int = 2) -> Arguments:
    """The steepest slope of a viscous shock, after Basdevant and others."""
    V, u, v, (x,), t = _unknown(fd.IntervalMesh(n, -1, 1), degree)
    return dict(
        F=(Dt(u) * v + u * u.dx(0) * v + 0.01 / pi * u.dx(0) * v.dx(0)) * dx,
        t=t,
        dt=fd.Constant(1.6037 / pi / steps),
        u=u,
        bcs=fd.DirichletBC(V, 0, "on_boundary"),
        end=1.6037 / pi,
        initial=-sin(pi * x),
        goal=PointValue(u.dx(0), 0),
        exact_goal=-152.00516,
    )


def string(n: int = 8, steps: int = 8, degree: int = 1, end: float = 2.25) -> Arguments:
    """The wave equation, as a system of first order."""
    V, _, _, (x,), t = _unknown(fd.UnitIntervalMesh(n), degree)
    state = fd.Function(V * V)
    (u, w), (v, q) = fd.split(state), fd.TestFunctions(V * V)
    return dict(
        F=((Dt(u) - w) * v + Dt(w) * q + u.dx(0) * q.dx(0)) * dx,
        t=t,
        dt=fd.Constant(end / steps),
        u=state,
        bcs=[fd.DirichletBC(state.function_space().sub(i), 0, "on_boundary") for i in range(2)],
        end=end,
        initial=[sin(pi * x), 0],
        goal=u * dx,
        exact_goal=2 * np.cos(pi * end) / pi,
    )


def cylinder(steps: int = 1600) -> Arguments:
    """Schäfer and Turek's 2D-3: the drag's mean and peak, and the last pressure difference."""
    mesh, obstacle = cylinder_mesh(), (5, 6, 7, 8)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    flow, t, y = fd.Function(W, name="flow"), fd.Constant(0.0), fd.SpatialCoordinate(mesh)[1]
    (u, p), (v, q) = fd.split(flow), fd.TestFunctions(W)
    F = inner(Dt(u) + grad(u) * u, v) + 1e-3 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)
    inflow = fd.as_vector([6 * sin(pi * t / 8) * y * (0.41 - y) / 0.41**2, 0])
    return dict(
        F=F * dx,
        t=t,
        dt=fd.Constant(8 / steps),
        u=flow,
        bcs=[fd.DirichletBC(W.sub(0), inflow, 4), fd.DirichletBC(W.sub(0), 0, (1, 3, *obstacle))],
        end=8.0,
        goal={
            "drag": TimeIntegral(-20 * Reaction(obstacle, (1, 0))) / 8,
            "largest drag": TimeMaximum(-20 * Reaction(obstacle, (1, 0))),
            "pressure": PointValue(p, (0.15, 0.2)) - PointValue(p, (0.25, 0.2)),
        },
        exact_goal={"drag": 1.6073, "largest drag": 2.95092, "pressure": -0.1116},
    )
