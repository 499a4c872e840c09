"""Kernels that are compiled together must be the very ones that PyOP2 then looks for."""

import random

import firedrake as fd
import problems
import pytest
from firedrake import dx, grad, inner
from pyop2 import compilation, op2
from pyop2.exceptions import CompilationError

from firedrake_dwr._backend.compiling import Batch
from firedrake_dwr.symbolic.forms import Forms, functions_of
from firedrake_dwr.symbolic.terms import Terms


@pytest.mark.slow
def test_a_first_level_leaves_nothing_for_pyop2_to_compile(monkeypatch):
    problems.poisson().solver(max_levels=1).solve()
    # A number in the forms that no cache has seen.
    k = random.SystemRandom().uniform(1, 2)
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = (k * inner(grad(u), grad(v)) - v) * dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary"))
    solver = problems.Case(problem, k * u * dx, problems.POISSON).solver(max_levels=1, max_degree=2)
    monkeypatch.setattr(compilation, "_run", lambda *_, **__: pytest.fail("PyOP2 compiled."))
    solver.solve()
    assert solver.estimate.effectivity == pytest.approx(1, abs=0.05)


def test_pyop2_reports_what_a_batch_cannot_compile():
    cells = op2.Set(1)
    kernel = op2.Kernel("static void broken(double *x) { not C }", "broken")
    loop = op2.ParLoop(kernel, cells, op2.Dat(cells)(op2.WRITE))
    with Batch() as batch:
        batch.add([loop])
    assert len(batch.started) == 1
    with pytest.raises(CompilationError):
        loop()


def test_a_saddle_point_is_known_without_compiling_its_diagonal():
    mesh = fd.UnitSquareMesh(1, 1)
    w = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1))
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(w.function_space())
    stokes = (inner(grad(u), grad(v)) - p * fd.div(v) - q * fd.div(u)) * dx
    assert Forms(functions_of(w), [Terms(stokes)]).has_constraint
    assert not Forms(functions_of(w), [Terms(stokes - p * q * dx)]).has_constraint
