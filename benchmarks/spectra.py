"""Eigenproblems with known eigenvalues, for the benchmarks and the tests."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import pi
from typing import Any

import firedrake as fd
from firedrake import COMM_WORLD, curl, div, dot, dx, grad, inner
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from problems import grid
from scipy.special import jn_zeros

from firedrake_dwr import AdaptiveEigensolver

# Trefethen and Betcke's, and Dauge's.
L_DRUM = [9.639723844021941, 15.197251926454, 2 * pi**2, 29.521481114145, 31.912635957138]
L_MAXWELL = [1.475621824, 3.534031367, pi**2, pi**2]


@dataclass
class Spectrum:
    """A problem, its first `exact` eigenvalues, and any keywords that it needs."""

    problem: fd.LinearEigenproblem
    exact: list[complex]
    keywords: dict[str, Any] = field(default_factory=dict)

    def solver(self, n_evals: int | None = None, **keywords: Any) -> AdaptiveEigensolver:
        exact = self.exact[:n_evals]
        keywords = {"exact_goal": exact, **self.keywords, **keywords}
        return AdaptiveEigensolver(self.problem, len(exact), **keywords)


def l_mesh(n: int = 4, comm: MPI.Comm = COMM_WORLD) -> fd.MeshGeometry:
    cells, points = grid(n, lambda x, y: (x < 0) | (y > 0), False)
    return fd.Mesh(plex_from_cell_list(2, cells, points, comm), comm=comm)


def laplacian(
    mesh: fd.MeshGeometry, degree: int = 1, wind: Any = None, **keywords: Any
) -> fd.LinearEigenproblem:
    V = fd.FunctionSpace(mesh, "CG", degree)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    a = inner(grad(u), grad(v)) * dx
    if wind is not None:
        a += dot(wind, grad(u)) * v * dx
    return fd.LinearEigenproblem(a, u * v * dx, fd.DirichletBC(V, 0, "on_boundary"), **keywords)


def square(degree: int = 1) -> Spectrum:
    return Spectrum(laplacian(fd.UnitSquareMesh(4, 4), degree), [k * pi**2 for k in (2, 5, 5, 8)])


def drum(degree: int = 1) -> Spectrum:
    return Spectrum(laplacian(l_mesh(), degree), L_DRUM)


def drift(degree: int = 1) -> Spectrum:
    """−Δ + b·∇ on the L, which adds |b|² / 4."""
    problem = laplacian(l_mesh(), degree, fd.Constant((3.0, 1.0)))
    return Spectrum(problem, [value + 2.5 for value in L_DRUM[:3]])


def swirl(degree: int = 1) -> Spectrum:
    """−Δ + w (−y, x)·∇ on the disc: j² ± i m w, for each zero j of Bessel's Jₘ."""
    mesh = fd.UnitDiskMesh(2)
    x, y = fd.SpatialCoordinate(mesh)
    first, second = (jn_zeros(m, 1)[0] ** 2 for m in (0, 1))
    problem = laplacian(mesh, degree, 3 * fd.as_vector([-y, x]))
    return Spectrum(problem, [first, second + 3j, second - 3j], {"snap": "auto"})


def maxwell(degree: int = 1) -> Spectrum:
    """curl curl on the L. The target lies nearer to all four than to the kernel."""
    V = fd.FunctionSpace(l_mesh(), "N1curl", degree)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    bc = fd.DirichletBC(V, 0, "on_boundary")
    problem = fd.LinearEigenproblem(curl(u) * curl(v) * dx, inner(u, v) * dx, bc)
    return Spectrum(problem, sorted(L_MAXWELL, key=lambda value: abs(value - 5.5)), {"target": 5.5})


def stokes(domain: str = "square") -> Spectrum:
    """Taylor and Hood's pair, with the pressure's constant left open."""
    mesh = fd.UnitSquareMesh(4, 4) if domain == "square" else l_mesh()
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    problem = fd.LinearEigenproblem(a, inner(u, v) * dx, fd.DirichletBC(W.sub(0), 0, "on_boundary"))
    return Spectrum(problem, [52.34469117 if domain == "square" else 32.1326947])


def cube(degree: int = 2) -> Spectrum:
    return Spectrum(laplacian(fd.UnitCubeMesh(2, 2, 2), degree), [k * pi**2 for k in (3, 6, 6, 6)])
