"""Conditions, spaces, points and forms as scripts really hold them."""

import math
import os
import random
import subprocess
import sys
from functools import partial

import firedrake as fd
import numpy as np
import problems
import pytest
from firedrake import dx, grad, inner, pi, sin
from problems import POISSON, Case

import firedrake_dwr
from firedrake_dwr import AccuracyWarning, PointValue
from firedrake_dwr.meshes.adapted import AdaptedMesh

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")]


def meets(case, tolerance, **keywords):
    solver = case.solver(tolerance=tolerance, **keywords)
    solver.solve()
    assert solver.converged and len(solver.history) > 1 and abs(solver.estimate.error) < tolerance
    return solver


def poisson_in(V, bcs, source=1):
    u, v = fd.Function(V), fd.TestFunction(V)
    return fd.NonlinearVariationalProblem((inner(grad(u), grad(v)) - source * v) * dx, u, bcs), u


def pinned(V, where):
    """A condition on the nodes at which `where` holds."""
    bc = fd.DirichletBC(V, 0, "on_boundary")
    chosen = fd.Function(V).interpolate(
        fd.conditional(where(*fd.SpatialCoordinate(V.mesh())), 1, 0)
    )
    bc.nodes = np.flatnonzero(chosen.dat.data_ro_with_halos).astype(np.int32)
    return bc


@pytest.mark.parallel([1, 2])
def test_conditions_with_their_own_nodes():
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    x = fd.SpatialCoordinate(V.mesh())[0]
    # u = 3 x² − 2 x³ − ½ has no flux through the boundary.
    problem, u = poisson_in(V, pinned(V, lambda x, y: abs(x - 0.5) + y < 1e-9), 12 * x - 6)
    meets(Case(problem, u * x * dx, 0.1), 5e-4)
    problem, u = poisson_in(V, pinned(V, lambda x, y: abs(x - 0.5) < 1e-9))
    meets(Case(problem, u * dx, 1 / 12), 1e-4)
    problem, u = poisson_in(V, pinned(V, lambda x, y: x * (1 - x) * y * (1 - y) < 1e-9))
    meets(
        Case(problem, u * dx, POISSON), 1e-4, solver_parameters={"ksp_type": "cg", "pc_type": "mg"}
    )


def test_a_pinned_pressure_in_a_field_split():
    class FirstNode(fd.DirichletBC):
        nodes = np.array([0])

    mesh = fd.UnitSquareMesh(4, 4)
    W = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
    w, x = fd.Function(W), fd.SpatialCoordinate(mesh)[0]
    (q, p), (r, s) = fd.split(w), fd.TestFunctions(W)
    F = (inner(q, r) - p * fd.div(r) + (fd.div(q) - (12 * x - 6)) * s) * dx
    bcs = [fd.DirichletBC(W.sub(0), 0, "on_boundary"), FirstNode(W.sub(1), 0, 1)]
    case = Case(fd.NonlinearVariationalProblem(F, w, bcs), p * (x - 0.5) * dx, 0.1)
    split = {"ksp_type": "fgmres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    meets(case, 2e-4, solver_parameters={**split, "fieldsplit_1_pc_type": "none"})


def test_part_of_an_edge_cannot_be_pinned():
    V = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 2)
    problem, u = poisson_in(V, pinned(V, lambda x, y: x + y < 0.3))
    with pytest.raises(ValueError, match="some nodes of an edge"):
        Case(problem, u * dx, None).solver().solve()


@pytest.mark.parametrize("has_condition", [True, False])
def test_a_restricted_space(has_condition):
    plain = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    V = fd.RestrictedFunctionSpace(plain, boundary_set=["on_boundary"])
    problem, u = poisson_in(V, fd.DirichletBC(V, 2, "on_boundary") if has_condition else None)
    solver = meets(Case(problem, u * dx, POISSON + 2 * has_condition), 1e-4)
    assert fd.assemble(u * dx) == pytest.approx(solver.history[0].estimate.goal)
    assert fd.assemble(solver.transfer(u * dx)) == pytest.approx(solver.estimate.goal)


def test_a_mixed_space_of_one_field():
    W = fd.MixedFunctionSpace([fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)])
    w = fd.Function(W)
    (u,), (v,) = fd.split(w), fd.TestFunctions(W)
    F = (inner(grad(u), grad(v)) - v) * dx
    problem = fd.NonlinearVariationalProblem(F, w, fd.DirichletBC(W.sub(0), 0, "on_boundary"))
    solver = meets(Case(problem, w.sub(0) * dx, POISSON), 1e-4)
    assert solver.get_solution().ufl_element() == W.ufl_element()


def test_a_penalty_in_cell_sizes_on_a_snapped_boundary():
    mesh = fd.UnitDiskMesh(1)
    problem, u = poisson_in(fd.FunctionSpace(mesh, "CG", 1), None)
    F = problem.F + 1e4 / mesh.cell_sizes * u * fd.TestFunction(u.function_space()) * fd.ds
    meets(Case(fd.NonlinearVariationalProblem(F, u), u * dx, pi / 8), 2e-3, snap="auto")


def turned(x, y):
    c, s = math.cos(pi / 6), math.sin(pi / 6)
    return c * x - s * y, s * x + c * y


@pytest.mark.parametrize(
    "move, point, tolerance",
    [
        (turned, (0.36603, 1.36603), 1.5e-5),
        (lambda x, y: (x + 5e6, y + 5e6), (5e6 + 1, 5e6 + 0.6), 1e-5),
    ],
    ids=["five decimals", "map coordinates"],
)
def test_a_point_on_the_boundary_stays_accepted(move, point, tolerance):
    mesh = fd.UnitSquareMesh(4, 4)
    mesh.coordinates.dat.data[:] = np.transpose(move(*mesh.coordinates.dat.data_ro.T))
    V = fd.FunctionSpace(mesh, "CG", 1)
    problem, u = poisson_in(V, fd.DirichletBC(V, 0, 1))
    meets(Case(problem, PointValue(u, point), 0.5), tolerance)


def test_a_point_on_the_curve_outside_its_polygon():
    V = fd.FunctionSpace(fd.UnitDiskMesh(1), "CG", 1)
    u, v, x = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())[0]
    problem = fd.NonlinearVariationalProblem(
        inner(grad(u), grad(v)) * dx + (u - 2 * x) * v * fd.ds, u
    )
    case = Case(
        problem, PointValue(u, (round(math.cos(0.2), 5), round(math.sin(0.2), 5))), math.cos(0.2)
    )
    meets(case, 1e-4, snap="auto")
    with pytest.warns(AccuracyWarning, match="snap"):
        case.solver(tolerance=1e-3).solve()
    with pytest.raises(ValueError, match="outside the domain"):
        Case(problem, PointValue(u, (1.02 * math.cos(0.2), 1.02 * math.sin(0.2))), None).solver(
            snap="auto"
        )


@pytest.mark.parametrize("root", [fd.sqrt, lambda square: square ** fd.Constant(0.5)])
def test_a_magnitude_that_is_zero_in_a_cell(root):
    case = problems.poisson()
    u = case.problem.u
    # From quadratic elements on 64 x 64 squares.
    meets(Case(case.problem, root(inner(grad(u), grad(u))) * dx, 0.17453), 1e-3)


def test_a_fractional_power_of_a_solution_that_touches_zero():
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    x, y = fd.SpatialCoordinate(V.mesh())
    exact = sin(pi * x) ** 2 * sin(pi * y) ** 2
    u, v = fd.Function(V).interpolate(exact / 2 + 0.01), fd.TestFunction(V)
    F = (inner(grad(u), grad(v)) + (u**1.5 + fd.div(grad(exact)) - exact**1.5) * v) * dx(degree=4)
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary"))
    meets(Case(problem, u * dx, 0.25), 7.5e-4, max_dofs=5000)


def test_enriched_solves_that_keep_failing_end_the_run():
    hopeless = {"ksp_type": "richardson", "pc_type": "jacobi", "ksp_max_it": 1}
    solver = problems.poisson(n=16).solver(tolerance=1e-2, enriched_solver_parameters=hopeless)
    with pytest.warns(AccuracyWarning) as caught:
        solver.solve()
    assert solver.reason == "unconfirmed" and len(solver.history) == 3 and not solver.converged
    assert "DIVERGED" in str(caught[0].message)


def swept():
    """A seeded choice of cells, families, degrees and shapes, and the paper's own element."""
    choices = [
        (cell, family, degree, shape)
        for cell in ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism")
        for family in ("CG", "DG")
        for degree in ((1, 2) if cell in ("tetrahedron", "hexahedron", "prism") else (1, 2, 3))
        for shape in ((), (2,), (2, 2))
        if cell not in ("hexahedron", "prism") or (family, degree) == ("CG", 1)
    ]
    return [("quadrilateral", "CG", 2, ()), *random.Random(2026).sample(choices, 7)]


@pytest.mark.parametrize("cell, family, degree, shape", swept(), ids=str)
def test_the_estimate_tracks_the_error_in_any_element(cell, family, degree, shape):
    mesh = {
        "interval": lambda: fd.UnitIntervalMesh(6),
        "triangle": lambda: fd.UnitSquareMesh(6, 6),
        "quadrilateral": lambda: fd.UnitSquareMesh(6, 6, quadrilateral=True),
        "tetrahedron": lambda: fd.UnitCubeMesh(4, 4, 4),
        "hexahedron": lambda: fd.UnitCubeMesh(4, 4, 4, hexahedral=True),
        "prism": lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(4, 4), 4),
    }[cell]()
    spaces = {
        (): fd.FunctionSpace,
        (2,): partial(fd.VectorFunctionSpace, dim=2),
        (2, 2): partial(fd.TensorFunctionSpace, shape=(2, 2)),
    }
    V = spaces[shape](mesh, family, degree)
    u, v = fd.Function(V), fd.TestFunction(V)
    wave, dimension = (
        math.prod(fd.cos(pi * x) for x in fd.SpatialCoordinate(mesh)),
        mesh.topological_dimension,
    )
    exact = wave * fd.Constant(np.ones(shape))
    # A screened Poisson problem, or in DG a projection, tested with its own solution.
    stiffness = float(family == "CG")
    load = (1 + stiffness * dimension * pi**2) * exact
    F = (stiffness * inner(grad(u), grad(v)) + inner(u - load, v)) * dx(degree=2 * degree + 4)
    goal = inner(u, exact) * dx(degree=2 * degree + 4)
    case = Case(fd.NonlinearVariationalProblem(F, u), goal, math.prod(shape) / 2**dimension)
    solver = case.solver(max_levels=1)
    solver.solve()
    assert solver.estimate.effectivity == pytest.approx(1, abs=0.1)


def test_a_marker_beyond_max_dofs_makes_no_cells(monkeypatch):
    solver = problems.poisson().solver(max_dofs=1000, marking=lambda eta: eta.assign(11))
    monkeypatch.setattr(AdaptedMesh, "plan", lambda *_: pytest.fail("The cells were made."))
    solver.solve()
    assert solver.reason == "max_dofs" and len(solver.history) == 1


def test_a_tolerance_below_round_off_is_said_on_the_first_level():
    solver = problems.poisson().solver(tolerance=1e-300, max_dofs=10**12)
    with pytest.warns(AccuracyWarning, match="Round-off"):
        solver.solve()
    assert solver.reason == "round-off" and len(solver.history) == 1
    solver = problems.poisson().solver(relative_tolerance=1e-17, max_levels=3)
    with pytest.raises(AccuracyWarning, match="below its round-off.*goes on to the limit"):
        solver.solve()
    assert len(solver.history) == 1


def test_solve_hands_over_its_solver_and_ends_with_the_answer(capsys):
    problem = problems.poisson().problem
    solution, solver = firedrake_dwr.solve(
        problem.F == 0, problem.u, problem.bcs, goal=problem.u * dx, monitor=True, full_output=True
    )
    assert solver.converged and solver.estimate.goal == pytest.approx(fd.assemble(solution * dx))
    *_, verdict, answer = capsys.readouterr().out.splitlines()
    level = solver.history[-1]
    assert verdict == f"Converged, on {level.dofs} unknowns:"
    numbers = [float(word) for word in answer.replace(",", "").split() if word[0].isdigit()]
    assert numbers == pytest.approx(
        [level.estimate.goal, level.error_bar, level.tolerance], rel=0.01
    )


ONE_RANK_FAILS = """
import firedrake_dwr.collective, problems
from firedrake_dwr.marking.planner import Planner
from firedrake import COMM_WORLD, assemble, dx
firedrake_dwr.collective._PATIENCE_SECONDS = 1

def fail(*arguments):
    if COMM_WORLD.rank == 0:
        raise OSError("disk full")
    COMM_WORLD.barrier()

{setting}
try:
    solver.solve()
except OSError:
    COMM_WORLD.recv()
"""


@pytest.mark.parametrize(
    "setting",
    [
        "solver = problems.poisson().solver(callback=fail)",
        "solver = problems.poisson().solver(); Planner.plan = fail",
    ],
    ids=["callback", "package"],
)
def test_an_exception_on_one_rank_ends_the_job_with_its_message(setting):
    paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = ["mpiexec", "-n", "2", sys.executable, "-c", ONE_RANK_FAILS.format(setting=setting)]
    job = subprocess.run(
        command, env=os.environ | paths, capture_output=True, text=True, timeout=300
    )
    assert job.returncode and "disk full" in job.stderr and "job ends here" in job.stderr
