"""The paper's interpolation on sibling cells."""

import firedrake as fd
import problems
import pytest
from recovery_helpers import cellwise, distance, polynomial, recovered, recovery_error, slit_square

from firedrake_dwr.symbolic.enrichment import enrich
from firedrake_dwr.weights.recovery import check_recovery


@pytest.mark.parametrize(
    ("make_mesh", "degree"),
    [
        (lambda: fd.UnitSquareMesh(2, 3, quadrilateral=True), 1),
        (lambda: fd.UnitSquareMesh(2, 3, quadrilateral=True), 2),
        (lambda: fd.UnitSquareMesh(2, 3), 1),
        (lambda: fd.UnitIntervalMesh(2), 3),
        (lambda: fd.UnitCubeMesh(1, 1, 1), 1),
    ],
    ids=["Q1", "Q2", "triangles", "intervals", "tetrahedra"],
)
def test_polynomials_of_twice_the_degree(make_mesh, degree):
    mesh = fd.MeshHierarchy(make_mesh(), 1)[1]
    p = polynomial(fd.SpatialCoordinate(mesh), 2 * degree)
    V = fd.FunctionSpace(mesh, "CG", degree)
    assert recovery_error(p, V, degree, method="siblings") < 1e-12


def test_any_biquadratic_of_the_coarse_mesh_is_recovered():
    *_, coarse, fine = fd.MeshHierarchy(fd.UnitSquareMesh(2, 1, quadrilateral=True), 2)
    rough = fd.RandomGenerator(fd.PCG64(seed=1)).uniform(fd.FunctionSpace(coarse, "CG", 2))
    exact = fd.Function(fd.FunctionSpace(fine, "CG", 2))
    fd.prolong(rough, exact)
    u = fd.Function(fd.FunctionSpace(fine, "CG", 1)).interpolate(exact)
    assert distance(recovered(u, method="siblings"), exact) < 1e-12


@pytest.mark.slow
def test_the_first_row_of_the_papers_first_table():
    mesh = fd.MeshHierarchy(slit_square(2, quadrilateral=True), 1)[1]
    case = problems.p_laplace("point", mesh=mesh)
    fd.NonlinearVariationalSolver(case.problem, solver_parameters={"snes_rtol": 1e-13}).solve()
    names = ("discretisation", "remainder", "primal_weight", "adjoint_weight", "total")

    def parts(**keywords):
        estimate = case.estimator(recovery="siblings", **keywords).estimate()
        assert estimate.goal == pytest.approx(0.0143205581, abs=5e-11)
        solves = estimate.enriched_primal_solves, estimate.enriched_adjoint_solves
        return [float(f"{round(getattr(estimate, name), 10):.6e}") for name in names], solves

    recovered_row = [5.476101e-3, 1.291619e-3, 4.422957e-3, -2.171064e-3, 9.019613e-3]
    assert parts(weights="recover") == (recovered_row, (0, 0))
    exactly = {"snes_rtol": 1e-13, "ksp_type": "preonly", "pc_type": "lu"}
    solved_row = [1.676931e-2, 1.924330e-3, 0, 0, 1.869364e-2]
    assert parts(weights="smart", enriched_solver_parameters=exactly) == (solved_row, (1, 1))


def locally_refined():
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 0)
    x, _ = fd.SpatialCoordinate(hierarchy[0])
    marker = cellwise(hierarchy[0], fd.conditional(x < 0.3, 1, 0))
    return hierarchy.add_mesh(hierarchy[0].refine_marked_elements(marker))


def hierarchy(**options):
    return fd.MeshHierarchy(fd.UnitSquareMesh(1, 1), 1, **options)


@pytest.mark.parametrize(
    ("make_space", "cause"),
    [
        (lambda: fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1), "in no hierarchy"),
        (lambda: fd.FunctionSpace(hierarchy()[0], "CG", 1), "the coarsest"),
        (lambda: fd.FunctionSpace(locally_refined(), "CG", 1), "does not halve every edge"),
        (lambda: fd.FunctionSpace(hierarchy(refinements_per_level=2)[1], "CG", 1), "not one"),
        (lambda: fd.FunctionSpace(fd.ExtrudedMesh(hierarchy()[1], 2), "CG", 1), "extruded"),
        (lambda: fd.FunctionSpace(hierarchy()[1], "RT", 1), "not Raviart-Thomas"),
        (lambda: fd.FunctionSpace(hierarchy()[1], "CG", 3, variant="spectral"), "equispaced"),
    ],
)
def test_refusals_name_the_cause_and_the_remedy(make_space, cause):
    V = make_space()
    with pytest.raises(ValueError, match=f"{cause}.*recovery='least_squares'"):
        check_recovery(V, enrich(V), "siblings")
