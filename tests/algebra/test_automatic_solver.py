import re

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner

from firedrake_dwr.algebra.solving.automatic import AutomaticSolver


@pytest.fixture
def packages(capfd):
    """A function for those that PETSc's own view has named since the last call."""
    options = fd.PETSc.Options("firedrake_dwr_automatic_")
    options["ksp_view"] = None
    yield lambda: re.findall(
        r"package used to perform factorization: (\w+)", capfd.readouterr().out
    )
    del options["ksp_view"]


@pytest.mark.parametrize(
    "wind, shift, package", [(0, 1, "cholmod"), (5, 1, "umfpack"), (0, -2000, "umfpack")]
)
def test_the_matrix_picks_the_package(wind, shift, package, packages):
    V = fd.FunctionSpace(fd.UnitSquareMesh(6, 6), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    a = (inner(grad(u), grad(v)) + (fd.Constant(wind) * u.dx(0) + fd.Constant(shift) * u) * v) * dx
    matrix = fd.assemble(a)
    solver = AutomaticSolver(V, singular=False)
    solver.update(matrix.petscmat)
    b = np.arange(V.dim(), dtype=float)
    assert matrix.M.values.T @ solver.solve(b, transposed=True) == pytest.approx(b, abs=1e-8)
    assert packages()[-1] == package

    # A singular matrix fails, without harm to the next.
    singular = matrix.petscmat.copy()
    singular.zeroRows([0], 0.0)
    solver.update(singular)
    with pytest.raises(fd.ConvergenceError, match="singular"):
        solver.solve(b + 1, transposed=False)
    solver.update(matrix.petscmat)
    assert matrix.M.values @ solver.solve(b, transposed=False) == pytest.approx(b, abs=1e-8)


def test_a_saddle_point_goes_to_mumps(packages):
    mesh = fd.UnitSquareMesh(4, 4)
    W = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
    (sigma, u), (tau, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (inner(sigma, tau) - u * fd.div(tau) + fd.div(sigma) * v) * dx
    matrix = fd.assemble(a, mat_type="aij").petscmat
    solver = AutomaticSolver(W, singular=False)
    solver.update(matrix)
    b = np.arange(W.dim(), dtype=float)
    assert matrix[:, :].T @ solver.solve(b, transposed=True) == pytest.approx(b, abs=1e-8)
    assert set(packages()) == {"mumps"}
