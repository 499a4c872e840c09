"""Problems in three dimensions with known goals, on which speed and memory are measured."""

from __future__ import annotations

import math
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import COMM_WORLD, div, ds, dx, grad, inner, sym, tr
from layers import cubes, fichera
from mpi4py import MPI
from problems import Case

from firedrake_dwr import AdaptiveTimeSolver, Reaction

__all__ = ["beam", "cooling_cube", "fichera", "flow", "plate"]


def _cantilever(mesh: fd.MeshGeometry, degree: int, exact: float | None) -> Case:
    """Elasticity under its own weight, clamped on label 1, and the deflection of label 2."""
    V = fd.VectorFunctionSpace(mesh, "CG", degree)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    strain = sym(grad(u))
    stress = 1000 / 1.3 * strain + 300 / (1.3 * 0.4) * tr(strain) * fd.Identity(3)
    F = inner(stress, grad(v)) * dx + v[2] * dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, 1))
    return Case(problem, u[2] * ds(2), exact)


def beam(degree: int = 1, comm: MPI.Comm = COMM_WORLD) -> Case:
    """A cantilever of 4 × 1 × 1, from cubes of side ½."""
    mesh = cubes(np.array(list(np.ndindex(8, 2, 2))), 0.5, comm)
    x, facets = fd.SpatialCoordinate(mesh)[0], fd.FunctionSpace(mesh, "HDiv Trace", 0)
    ends = [
        fd.Function(facets).interpolate(fd.conditional(abs(x - a) < 1e-9, 1, 0)) for a in (0, 4)
    ]
    return _cantilever(fd.RelabeledMesh(mesh, ends, [1, 2]), degree, -0.400483)


def plate(degree: int = 1, comm: MPI.Comm = COMM_WORLD) -> Case:
    """A cantilever of 1 × 1 × 0.05, on which linear elements lock."""
    return _cantilever(fd.BoxMesh(10, 10, 1, 1, 1, 0.05, comm=comm), degree, None)


def flow(comm: MPI.Comm = COMM_WORLD) -> Case:
    """The drag in Schäfer and Turek's 3D-1Z, from the half of the channel below its mirror."""
    from netgen import occ

    H = 0.41
    body = occ.Cylinder((0.5, 0.2, 0), occ.Z, r=0.05, h=H)
    body.faces.name = "body"
    channel = occ.Box((0, 0, 0), (2.5, H, H / 2))
    channel.faces.name = "wall"
    channel.faces.Min(occ.X).name, channel.faces.Max(occ.X).name = "inlet", "outlet"
    channel.faces.Max(occ.Z).name = "mirror"
    draft = occ.OCCGeometry(channel - body).GenerateMesh(maxh=0.2, grading=0.5)
    names = draft.GetRegionNames(codim=1)
    on = {name: tuple(k + 1 for k, x in enumerate(names) if x == name) for name in names}
    mesh = fd.Mesh(draft, netgen_flags={"degree": 2}, comm=comm)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w = fd.Function(W, name="flow")
    (u, p), (v, q), (_, y, z) = fd.split(w), fd.TestFunctions(W), fd.SpatialCoordinate(mesh)
    nu = fd.Constant(1e-3)
    F = (nu * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
    inflow = fd.as_vector([7.2 * y * z * (H - y) * (H - z) / H**4, 0, 0])
    bcs = [
        fd.DirichletBC(W.sub(0).sub(2), 0, on["mirror"]),
        fd.DirichletBC(W.sub(0), inflow, on["inlet"]),
        fd.DirichletBC(W.sub(0), 0, on["wall"] + on["body"]),
    ]
    drag = -2 * 500 / H * Reaction(on["body"], (1, 0, 0))
    return Case(fd.NonlinearVariationalProblem(F, w, bcs), drag, 6.18533)


class _Evolution(Case):
    def solver(self, **keywords: Any) -> AdaptiveTimeSolver:
        return AdaptiveTimeSolver(**self.problem, goal=self.goal, exact_goal=self.exact, **keywords)


def cooling_cube(comm: MPI.Comm = COMM_WORLD) -> Case:
    """The heat equation from its lowest mode, and the heat that is left at t = 0.05."""
    from irksome import Dt

    V = fd.FunctionSpace(fd.UnitCubeMesh(3, 3, 3, comm=comm), "CG", 2)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    problem = dict(
        F=(Dt(u) * v + inner(grad(u), grad(v))) * dx,
        t=fd.Constant(0.0),
        dt=fd.Constant(0.0125),
        u=u,
        bcs=fd.DirichletBC(V, 0, "on_boundary"),
        end=0.05,
        initial=math.prod(fd.sin(math.pi * x) for x in fd.SpatialCoordinate(V.mesh())),
    )
    return _Evolution(problem, u * dx, 8 * math.exp(-3 * math.pi**2 * 0.05) / math.pi**3)
