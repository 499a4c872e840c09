"""Problems with layers and edges, whose goals are known, with round cells and stretched ones.

python benchmarks/layers.py [wall outflow ...]
"""

from __future__ import annotations

import itertools
import math
import sys
import time
import warnings
from functools import partial

import firedrake as fd
import numpy as np
from firedrake import COMM_WORLD, avg, dot, dS, ds, dx, grad, inner, jump
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from problems import Case, laplace
from scipy import special

FICHERA = 0.397968


def box(dimension: int = 2, n: int = 4, jolt: float = 0.0, comm: MPI.Comm = COMM_WORLD):
    """The unit square or cube, its inner vertices moved by up to `jolt` cells."""
    mesh = (fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*[n] * dimension, comm=comm)
    x = mesh.coordinates.dat.data
    phases = x @ np.sqrt(np.arange(301.0, 301 + 97 * dimension**2, 97)).reshape(dimension, -1)
    x += jolt / n * np.sin(phases) * (x * (1 - x) > 1e-9)
    return mesh


def _screened(mesh: fd.MeshGeometry, width: float, degree: int, source=1, data=0) -> tuple:
    """−ε²Δu + u = f."""
    V = fd.FunctionSpace(mesh, "CG", degree)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    F = (fd.Constant(width) ** 2 * inner(grad(u), grad(v)) + (u - source) * v) * dx
    return fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, data, "on_boundary")), u


def _lost_at_walls(dimension: int, width: float) -> float:
    """∫(1 − u), from the heat (1 − 4 √(t / π))ᵈ that a box keeps for a short time."""
    return -sum(
        math.comb(dimension, k) * (-4 * width / math.pi**0.5) ** k * math.gamma(1 + k / 2)
        for k in range(1, dimension + 1)
    )


def wall(width: float = 1e-3, degree: int = 1, **mesh) -> Case:
    """A layer of that `width` on each wall of a `box`."""
    problem, u = _screened(domain := box(**mesh), width, degree)
    return Case(problem, (1 - u) * dx, _lost_at_walls(domain.topological_dimension, width))


def wall_by_penalty(width: float = 1e-3, degree: int = 2, **mesh) -> Case:
    """The same by the interior penalty method, with a penalty that suits round cells."""
    domain = box(**mesh)
    V = fd.FunctionSpace(domain, "DG", degree)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    n, h, penalty = fd.FacetNormal(domain), fd.CellDiameter(domain), 10 * degree**2
    a = inner(grad(u), grad(v)) * dx
    a -= (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * dS
    a += penalty / avg(h) * jump(u) * jump(v) * dS
    a += (penalty / h * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds
    problem = fd.NonlinearVariationalProblem(fd.Constant(width) ** 2 * a + (u - 1) * v * dx, u)
    return Case(problem, (1 - u) * dx, _lost_at_walls(domain.topological_dimension, width))


def round_wall(width: float = 1e-3, degree: int = 1, comm: MPI.Comm = COMM_WORLD) -> Case:
    """A layer on the unit circle, from a polygon."""
    problem, u = _screened(fd.UnitDiskMesh(1, comm=comm), width, degree)
    exact = 2 * math.pi * width * special.i1e(1 / width) / special.i0e(1 / width)
    return Case(problem, (1 - u) * dx, exact, {"snap": "auto"})


def front(width: float = 2e-3, degree: int = 2, is_bent: bool = False, **mesh) -> Case:
    """u = tanh(s / ε), where s is the distance from an oblique plane or a sphere, and ∫(1 − u²)."""
    domain = box(**mesh)
    x, d = fd.SpatialCoordinate(domain), domain.topological_dimension
    if is_bent:
        radius = 0.71
        distance = fd.sqrt(dot(x, x) + 1e-30) - radius
        exact = (
            math.pi
            / 2
            * 2
            * width
            * (radius if d == 2 else radius**2 + (math.pi * width) ** 2 / 12)
        )
    else:
        slopes = np.array([0.37, 0.21][: d - 1])
        length = math.hypot(1, *slopes)
        distance = (x[0] - 0.23 - sum(a * x[i + 1] for i, a in enumerate(slopes))) / length
        exact = 2 * width * length
    epsilon = fd.Constant(width)
    solution = fd.tanh(distance / epsilon)
    source = solution * (3 - 2 * solution**2)
    if is_bent:
        source -= epsilon * (d - 1) * (1 - solution**2) / (distance + radius)
    problem, u = _screened(domain, width, degree, source, solution)
    return Case(problem, (1 - u**2) * dx, exact)


def outflow(goal: str = "flux", degree: int = 1, is_stabilised: bool = False, **mesh) -> Case:
    """−εΔu + uₓ = 0 with ε = 1e-4, from sin πy to 0, and the wall's flux or the integral of u."""
    domain, epsilon = box(**mesh), fd.Constant(1e-4)
    V, y = fd.FunctionSpace(domain, "CG", degree), fd.SpatialCoordinate(domain)[1]
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    F = (epsilon * inner(grad(u), grad(v)) + u.dx(0) * v) * dx
    if is_stabilised:
        h = fd.CellDiameter(domain)
        tau = 1 / fd.sqrt(4 / h**2 + (12 * epsilon / h**2) ** 2)
        F += tau * (u.dx(0) - epsilon * fd.div(grad(u))) * v.dx(0) * dx
    bcs = [fd.DirichletBC(V, fd.sin(math.pi * y), 1), fd.DirichletBC(V, 0, (2, 3, 4))]
    goals = {"flux": (-epsilon * u.dx(0) * ds(2), 0.635991889399), "mean": (u * dx, 0.636242117292)}
    return Case(fd.NonlinearVariationalProblem(F, u, bcs), *goals[goal])


def cubes(corners: np.ndarray, size: float, comm: MPI.Comm = COMM_WORLD) -> fd.MeshGeometry:
    """Six tetrahedra in each of the cubes at these whole `corners`, all with one orientation."""
    steps = [np.eye(3, dtype=int)[list(axes)] for axes in itertools.permutations(range(3))]
    paths = [np.cumsum([(0, 0, 0), *each], axis=0) for each in steps]
    paths = [p if np.linalg.det(p[1:]) < 0 else p[[1, 0, 2, 3]] for p in paths]
    vertices = (np.asarray(corners)[:, None, None] + paths).reshape(-1, 3)
    points, cells = np.unique(vertices, axis=0, return_inverse=True)
    return fd.Mesh(plex_from_cell_list(3, cells.reshape(-1, 4), size * points, comm), comm=comm)


def fichera(degree: int = 1, comm: MPI.Comm = COMM_WORLD) -> Case:
    """−Δu = 1 on (−1, 1)³ without [0, 1]³, and the integral of u."""
    corners = np.array([c for c in np.ndindex(4, 4, 4) if min(c) < 2]) - 2
    problem, u = laplace(cubes(corners, 0.5, comm), degree)
    return Case(problem, u * dx, FICHERA)


# Each with its tolerance and its max_degree.
RACES = {
    "wall": (wall, 1e-6, 4),
    "outflow": (outflow, 3e-3, 4),
    "oblique front": (front, 1e-6, None),
    "bent front": (partial(front, is_bent=True), 1e-6, None),
    "round wall": (round_wall, 1e-6, 4),
    "Fichera": (fichera, 2e-5, 6),
}


def main() -> None:
    warnings.simplefilter("ignore")
    print("| problem | tolerance | unknowns, round | stretched | time ratio | error / tolerance |")
    print("|---|---|---|---|---|---|")
    for name in sys.argv[1:] or RACES:
        make, tolerance, degree = RACES[name]
        keywords, sizes, times = (
            {"tolerance": tolerance, "max_degree": degree, "max_dofs": 250_000},
            [],
            [],
        )
        # The first run compiles.
        for anisotropic in (True, False, True):
            case, started = make(), time.process_time()
            solver = case.run(**keywords, anisotropic=anisotropic)
            times.append(time.process_time() - started)
            sizes.append("not met on " * (not solver.converged) + f"{solver.history[-1].dofs:,}")
        print(
            f"| {name} | {tolerance:.0e} | {sizes[1]} | {sizes[2]} | {times[2] / times[1]:.2f} | "
            f"{abs(solver.history[-1].error) / tolerance:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
