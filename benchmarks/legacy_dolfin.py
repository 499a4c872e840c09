"""Legacy DOLFIN's adaptive solver on two of the problems. Run it with Debian's own Python.

    /usr/bin/python3 benchmarks/legacy_dolfin.py poisson 1e-6

Its estimate is not its true error, so its tolerance is searched for: the run that counts is the
shortest one that reaches the true error. The last line of the output is JSON.
"""

import json
import sys
import time
from collections.abc import Callable

import dolfin as df
from dolfin import dx, grad, inner


def poisson() -> tuple:
    V = df.FunctionSpace(df.UnitSquareMesh(4, 4), "CG", 1)
    u, v = df.Function(V), df.TestFunction(V)
    F = inner(grad(u), grad(v)) * dx - v * dx
    return F, u, df.DirichletBC(V, 0.0, "on_boundary"), 0.03514425373878841


def slit_mesh() -> df.Mesh:
    mesh, editor, numbers, cells = df.Mesh(), df.MeshEditor(), {}, []
    for j in range(4):
        for i in range(4):
            corners = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)]
            keys = [(a, b, a == 2 and b < 2 and i == 2) for a, b in corners]
            a, b, c, d = (numbers.setdefault(key, len(numbers)) for key in keys)
            cells += [[a, b, c], [a, c, d]]
    editor.open(mesh, "triangle", 2, 2)
    editor.init_vertices(len(numbers))
    editor.init_cells(len(cells))
    for (a, b, _), number in numbers.items():
        editor.add_vertex(number, df.Point(a / 2 - 1, b / 2 - 1))
    for number, cell in enumerate(cells):
        editor.add_cell(number, cell)
    editor.close()
    return mesh


def p_laplace() -> tuple:
    mesh = slit_mesh()
    mesh.init(1)
    mesh.init(1, 2)
    labels = df.MeshFunction("size_t", mesh, 1, 0)
    for facet in df.facets(mesh):
        if facet.exterior():
            is_left = df.Cell(mesh, facet.entities(2)[0]).midpoint().x() < 0
            labels[facet] = 2 if abs(facet.midpoint().x()) < 1e-9 and is_left else 1
    V = df.FunctionSpace(mesh, "CG", 1)
    u, v = df.Function(V), df.TestFunction(V)
    bc = df.DirichletBC(V, 0.0, labels, 1)
    df.solve(inner(grad(df.TrialFunction(V)), grad(v)) * dx == v * dx, u, bc)
    F = (inner(grad(u), grad(u)) + 1e-20) * inner(grad(u), grad(v)) * dx - v * dx
    return F, u, bc, 0.717552


def run(make: Callable[[], tuple], tolerance: float) -> dict[str, float]:
    F, u, bc, exact = make()
    started = time.perf_counter()
    problem = df.NonlinearVariationalProblem(F, u, [bc], df.derivative(F, u))
    df.AdaptiveNonlinearVariationalSolver(problem, u * dx).solve(tolerance)
    seconds = time.perf_counter() - started
    last = u.leaf_node()
    error = abs(exact - df.assemble(last * dx))
    return {"seconds": seconds, "error": error, "dofs": last.function_space().dim()}


def main() -> None:
    make, error = {"poisson": poisson, "p_laplace": p_laplace}[sys.argv[1]], float(sys.argv[2])
    df.set_log_level(df.LogLevel.ERROR)
    df.parameters["refinement_algorithm"] = "plaza_with_parent_facets"
    # A short run warms the caches. A level gains about a third, so steps of a quarter skip none.
    run(make, 100 * error)
    tolerance = 1.2 * error
    while (result := run(make, tolerance))["error"] > error:
        tolerance *= 0.75
    print(json.dumps(result))


if __name__ == "__main__":
    main()
