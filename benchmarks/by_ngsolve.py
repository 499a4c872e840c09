"""A goal-adaptive loop as one would write it in NGSolve, which compiles nothing.

    python benchmarks/by_ngsolve.py poisson|p_laplace|drag ERROR DEGREE

It is told the true error, and stops on the first level that has it. It runs in an environment
with ``ngsolve`` and ``numpy``, and prints its best time of three as JSON.
"""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry
from netgen.meshing import Mesh as NetgenMesh
from ngsolve import GridFunction, InnerProduct, div, dx, grad


def square_mesh(lower: float, is_slit: bool) -> ng.Mesh:
    """4 × 4 squares, cut into triangles. Only the slit's left face is not "fixed"."""
    line = np.linspace(lower, 1, 5)
    points = np.array([(x, y, 0) for y in line for x in line])
    corner = np.array([5 * j + i for j in range(4) for i in range(4)])[:, None]
    cells = np.vstack([corner + [0, 1, 6], corner + [0, 6, 5]])
    is_right = points[cells].mean(axis=1)[:, :1] > 0
    for vertex in (2, 7) if is_slit else ():
        cells[(cells == vertex) & is_right] = len(points)
        points = np.vstack([points, points[vertex]])
    sides = {
        (a, b) for cell in cells.tolist() for a, b in zip(cell, cell[1:] + cell[:1], strict=True)
    }
    outer = {(a, b) for a, b in sides if (b, a) not in sides}
    free = outer & {(2, 7), (7, 12)}
    mesh = NetgenMesh(dim=2)
    mesh.AddPoints(points)
    for name, rows in (("inside", cells), ("fixed", sorted(outer - free)), ("free", sorted(free))):
        if len(rows):
            dim = len(rows[0]) - 1
            mesh.AddElements(dim, mesh.AddRegion(name, dim=dim), np.array(rows, np.int32), base=0)
    return ng.Mesh(mesh)


class Diffusion:
    """−div(k ∇u) = 1 and the integral of u, where k is 1 or |∇u|²."""

    factoriser = "sparsecholesky"

    def __init__(self, is_linear: bool) -> None:
        self.is_linear, self.mesh = is_linear, square_mesh(0 if is_linear else -1, not is_linear)
        self.exact = 0.03514425373878841 if is_linear else 0.717552

    def space(self, degree: int) -> ng.FESpace:
        return ng.H1(self.mesh, order=degree, dirichlet="fixed")

    def fields(self, u: GridFunction) -> list:
        return [u]

    def tested(self, u: list, values: list, slopes: list) -> ng.CoefficientFunction:
        k = 1 if self.is_linear else grad(u[0]) * grad(u[0]) + 1e-20
        return k * grad(u[0]) * slopes[0] - values[0]

    def start(self, u: GridFunction, before: GridFunction | None) -> None:
        V = u.space
        if self.is_linear:
            return
        if before is None:
            trial, test = V.TnT()
            stiffness = ng.BilinearForm(grad(trial) * grad(test) * dx).Assemble().mat
            u.vec.data = stiffness.Inverse(V.FreeDofs()) * ng.LinearForm(test * dx).Assemble().vec
        else:
            u.Set(before)
            ng.Projector(V.FreeDofs(), True).Project(u.vec)

    def goal(self, u: GridFunction, form: ng.BilinearForm, inverse: ng.BaseMatrix) -> tuple:
        z, load = GridFunction(u.space), ng.LinearForm(u.space.TestFunction() * dx).Assemble().vec
        z.vec.data = inverse * load
        return InnerProduct(load, u.vec), z


class Flow:
    """Schäfer and Turek's cylinder, and its drag from the residual."""

    factoriser, is_linear, exact = "umfpack", False, 5.57953523384

    def __init__(self) -> None:
        geometry = SplineGeometry()
        geometry.AddRectangle((0, 0), (2.2, 0.41), bcs=["wall", "outlet", "wall", "inlet"])
        geometry.AddCircle((0.2, 0.2), 0.05, leftdomain=0, rightdomain=1, bc="body", maxh=0.03)
        self.mesh = ng.Mesh(geometry.GenerateMesh(maxh=0.12))

    def space(self, degree: int) -> ng.FESpace:
        velocity = ng.VectorH1(self.mesh, order=degree, dirichlet="wall|inlet|body")
        return velocity * ng.H1(self.mesh, order=degree - 1)

    def fields(self, u: GridFunction) -> list:
        return list(u.components)

    def tested(self, u: list, values: list, slopes: list) -> ng.CoefficientFunction:
        stress = 1e-3 * grad(u[0]) - u[1] * ng.Id(2)
        return (
            InnerProduct(stress, slopes[0])
            + (grad(u[0]) * u[0]) * values[0]
            - div(u[0]) * values[1]
        )

    def start(self, u: GridFunction, before: GridFunction | None) -> None:
        inflow = ng.CF((1.2 * ng.y * (0.41 - ng.y) / 0.41**2, 0))
        u.components[0].Set(inflow, definedon=self.mesh.Boundaries("inlet"))
        if before is not None:
            inside = GridFunction(u.space)
            for new, old in zip(inside.components, before.components, strict=True):
                new.Set(old)
            u.vec.data += ng.Projector(u.space.FreeDofs(), True) * inside.vec

    def goal(self, u: GridFunction, form: ng.BilinearForm, inverse: ng.BaseMatrix) -> tuple:
        z = GridFunction(u.space)
        z.components[0].Set(ng.CF((-500, 0)), definedon=self.mesh.Boundaries("body"))
        drag = InnerProduct((form.Apply(u.vec)).Evaluate(), z.vec)
        z.vec.data -= inverse.T * (form.mat.T * z.vec).Evaluate()
        return drag, z


def solved(problem: Diffusion | Flow, degree: int, before: GridFunction | None) -> tuple:
    """The solution, its goal and the adjoint, which takes Newton's last factorisation."""
    V = problem.space(degree)
    u = GridFunction(V, autoupdate=False)
    problem.start(u, before)
    trial, test = (each if isinstance(each, list) else [each] for each in V.TnT())
    form = ng.BilinearForm(problem.tested(trial, test, [grad(test[0])]).Compile() * dx)
    residual = u.vec.CreateVector()
    while True:
        form.Apply(u.vec, residual)
        form.AssembleLinearization(u.vec)
        inverse = form.mat.Inverse(V.FreeDofs(), inverse=problem.factoriser)
        step = (inverse * residual).Evaluate()
        u.vec.data -= step
        if problem.is_linear or step.Norm() < 1e-5 * u.vec.Norm():
            return u, *problem.goal(u, form, inverse)


def mark(problem: Diffusion | Flow, degree: int, *functions: GridFunction) -> None:
    """The cells that hold half of the residual, weighted with z₂ − z and the hat functions."""
    u, z, z2 = map(problem.fields, functions)
    hat = ng.H1(problem.mesh, order=1).TestFunction()
    weights = [high - low for high, low in zip(z2, z, strict=True)]
    spread = weights[0] * grad(hat) if len(u) == 1 else ng.OuterProduct(weights[0], grad(hat))
    slope = (grad(z2[0]) - grad(z[0])) * hat + spread
    density = problem.tested(u, [weight * hat for weight in weights], [slope]).Compile()
    at_vertices = ng.LinearForm(density * dx(bonus_intorder=2 * degree)).Assemble().vec.FV().NumPy()
    flag_half(problem.mesh.ngmesh.Elements2D().NumPy(), 3, at_vertices)


def flag_half(cells: np.ndarray, corners: int, at_vertices: np.ndarray) -> None:
    vertices = cells["nodes"][:, :corners] - 1
    sizes = (np.abs(at_vertices) / np.bincount(vertices.ravel()))[vertices].sum(axis=1)
    descending = np.argsort(-sizes)
    held_before = sizes[descending].cumsum() - sizes[descending]
    cells["refine"] = np.isin(np.arange(len(sizes)), descending[held_before < sizes.sum() / 2])


def run(name: str, error: float, degree: int) -> dict[str, float]:
    problem = Flow() if name == "drag" else Diffusion(is_linear=name == "poisson")
    started, u = time.perf_counter(), None
    while True:
        if name == "drag":
            problem.mesh.Curve(degree + 1)
        u, goal, z = solved(problem, degree, u)
        if abs(problem.exact - goal) <= error:
            seconds = time.perf_counter() - started
            return {"seconds": seconds, "error": problem.exact - goal, "dofs": u.space.ndof}
        mark(problem, degree, u, z, solved(problem, degree + 1, u)[2])
        problem.mesh.Refine()
        u.space.Update()
        u.Update()


def main(run: Callable[[str, float, int], dict[str, float]]) -> None:
    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level = 0
    runs = [run(sys.argv[1], float(sys.argv[2]), int(sys.argv[3])) for _ in range(3)]
    print(json.dumps(min(runs, key=lambda each: each["seconds"])))


if __name__ == "__main__":
    main(run)
