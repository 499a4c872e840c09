"""Jumps and poles inside cells, which both spaces miss alike."""

import firedrake as fd
import numpy as np
import problems
import pytest
from firedrake import ds, dx, grad, inner
from problems import Case

from firedrake_dwr.errors.cuts import Cuts

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")]


def meets(case, tolerance):
    solver = case.solver(tolerance=tolerance, max_dofs=60_000)
    solver.solve()
    assert solver.converged and abs(solver.estimate.error) < tolerance
    return solver


@pytest.mark.parametrize(
    "make",
    [
        lambda: fd.UnitSquareMesh(3, 3),
        lambda: fd.UnitCubeMesh(2, 2, 2),
        lambda: fd.UnitCubeMesh(2, 2, 2, hexahedral=True),
        lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 3),
    ],
)
def test_the_shares_of_a_plane_are_exact(make):
    mesh = make()
    x = fd.SpatialCoordinate(mesh)
    shares = Cuts(0.7 - x[0] - 2 * x[len(x) - 1], mesh).shares
    assert shares.mean() == pytest.approx(0.7**2 / 4, abs=1e-13)
    assert not Cuts(0.7 - x[0] - 2 * x[len(x) - 1] + 3, mesh).are_cut.any()


@pytest.mark.parametrize(
    "a, contrast", [(0.52, 100), (0.52, 0.01), (0.503, 100), (0.33, 2), (0.71, 1e4)]
)
def test_a_wall_of_two_materials(a, contrast):
    meets(problems.cut_wall(a, contrast), 1e-3)


def test_an_interface_along_cells_costs_nothing():
    solver = meets(problems.cut_wall(0.5), 1e-10)
    assert len(solver.history) == 1


def test_a_wall_of_quadrilaterals_and_of_tetrahedra():
    meets(problems.cut_wall(mesh=fd.UnitSquareMesh(4, 4, quadrilateral=True)), 3e-3)
    meets(problems.cut_wall(mesh=fd.BoxMesh(4, 1, 1, 1, 1, 1)), 3e-2)


@pytest.mark.parametrize("contrast, radius", [(10, 0.27), (0.1, 0.04)])
def test_an_inclusion(contrast, radius):
    meets(problems.inclusion(contrast, radius), 2e-3)


@pytest.mark.parametrize("radius, tolerance", [(0.21, 2e-5), (0.03, 2e-6)])
def test_a_load_in_a_disc(radius, tolerance):
    solver = meets(problems.cut_load(radius), tolerance)
    # A load needs no more than its quadrature mended.
    assert abs(solver.estimate.error) > 0.05 * tolerance


def test_a_source_that_is_singular_along_a_line():
    meets(problems.rough_source(), 6e-3)


@pytest.mark.parametrize("threshold", [0.7, 0.97])
def test_the_area_above_a_threshold(threshold):
    assert abs(meets(problems.hot_area(threshold), 1e-3).estimate.error) > 1e-4


def bar(mesh):
    V = fd.FunctionSpace(mesh, "CG", 1)
    return V, fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)


def test_a_thin_layer_between_the_corners():
    V, u, v, (x,) = bar(fd.UnitIntervalMesh(4))
    k = fd.conditional(abs(x - 0.3) < 0.002, 0.01, 1)
    bcs = [fd.DirichletBC(V, 0, 1), fd.DirichletBC(V, 1, 2)]
    problem = fd.NonlinearVariationalProblem(k * u.dx(0) * v.dx(0) * dx, u, bcs)
    meets(Case(problem, u.dx(0) * ds(2), 1 / (0.996 + 0.4)), 1e-4)


def test_a_flux_through_part_of_a_facet():
    V, u, v, (_, y) = bar(fd.UnitSquareMesh(4, 4))
    F = inner(grad(u), grad(v)) * dx - fd.conditional(y < 0.26, 1, 0) * v * ds(2)
    # The adjoint solution is x, so only quadrature errs.
    meets(
        Case(fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, 1)), u * ds(2), 0.26), 1e-5
    )


def test_mixed_darcy_flow_through_cut_layers():
    mesh = fd.UnitSquareMesh(4, 4)
    W = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
    w, n = fd.Function(W), fd.FacetNormal(mesh)
    (q, p), (r, s) = fd.split(w), fd.TestFunctions(W)
    k = fd.conditional(fd.SpatialCoordinate(mesh)[1] < 0.27, 20, 1)
    F = (inner(q, r) / k - p * fd.div(r) - s * fd.div(q)) * dx + inner(r, n) * ds(1)
    problem = fd.NonlinearVariationalProblem(F, w, fd.DirichletBC(W.sub(0), 0, (3, 4)))
    meets(Case(problem, inner(q, n) * ds(2), 0.27 * 20 + 0.73), 3e-2)


@pytest.mark.parallel(3)
def test_the_bar_does_not_depend_on_the_ranks():
    for make in (problems.cut_wall, problems.cut_load):
        bars = []
        for comm in (fd.COMM_SELF, fd.COMM_WORLD):
            solver = make(comm=comm).solver(max_levels=3)
            solver.solve()
            bars.append([level.error_bar for level in solver.history])
        np.testing.assert_allclose(*bars, rtol=1e-6)
