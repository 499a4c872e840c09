"""Runs whose degree may rise."""

import firedrake as fd
import problems
import pytest
from firedrake import dx

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")]


def met(case, tolerance, max_degree=6, **keywords):
    solver = case.solver(tolerance=tolerance, max_degree=max_degree, **keywords)
    solver.solve()
    assert solver.converged and abs(solver.estimate.error) < tolerance
    return solver


@pytest.mark.parallel([1, 2])
def test_ten_digits_from_linear_elements():
    case = problems.poisson()
    solver = met(case, 1e-10)
    first, last = solver.history[0], solver.history[-1]
    assert (first.degree, solver.get_solution().ufl_element().degree()) == (1, last.degree)
    assert last.degree >= 4 and last.dofs < 10_000
    assert fd.assemble(case.goal) == pytest.approx(first.estimate.goal)
    assert fd.assemble(solver.transfer(case.goal)) == pytest.approx(solver.estimate.goal, abs=1e-14)
    assert " p " in str(solver.history) and solver.history.to_dicts()[-1]["degree"] == last.degree
    solver.solve()
    assert [level.degree for level in solver.history] == [last.degree]


def test_a_loose_tolerance_and_a_cut_material_keep_the_degree():
    for case, tolerance in ((problems.poisson(), 3e-4), (problems.cut_wall(), 5e-3)):
        assert met(case, tolerance).history[-1].degree == 1


def test_the_coordinates_rise_on_a_curve():
    solver = met(problems.polygon_disc(), 1e-8, max_degree=3)
    assert solver.mesh.ufl_coordinate_element().degree() == solver.history[-1].degree == 3
    assert solver.history[-1].dofs < 10_000


def test_a_weak_penalty_holds_the_degree_down(caplog):
    solver = met(problems.interior_penalty(), 1e-7, max_degree=4)
    assert 1 < solver.history[-1].degree < 4
    assert "penalty is too weak" in caplog.text


class UpToQuadratic(fd.AssembledPC):
    def apply(self, pc, x, y):
        super().apply(pc, x, y)
        if self.get_appctx(pc)["state"].ufl_element().degree() > 2:
            y.set(float("nan"))


def test_a_solver_that_fails_at_a_higher_degree_holds_it_down(caplog):
    parameters = {
        "ksp_type": "cg",
        "pc_type": "python",
        "pc_python_type": f"{__name__}.UpToQuadratic",
    }
    solver = met(
        problems.poisson(), 1e-8, max_degree=3, solver_parameters=parameters | {"ksp_rtol": 1e-12}
    )
    assert solver.history[-1].degree == 2 and "Its solve failed" in caplog.text


def test_a_null_space_and_sampled_data_rise_too():
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v, x = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())[0]

    def sample(W):
        return fd.Function(W).interpolate(fd.cos(fd.pi * fd.SpatialCoordinate(W.mesh())[0]))

    f, ones = sample(V), fd.VectorSpaceBasis([fd.Function(V).assign(1)])
    ones.orthonormalize()
    problem = fd.NonlinearVariationalProblem((fd.inner(fd.grad(u), fd.grad(v)) - f * v) * dx, u)
    keywords = {"data": {f: sample}, "nullspace": ones, "transpose_nullspace": ones}
    case = problems.Case(problem, (x - 0.5) * u * dx, -2 / fd.pi**4, keywords)
    assert met(case, 1e-9, max_degree=3).history[-1].degree == 3


def test_a_long_run_says_once_that_a_higher_degree_is_faster(capsys):
    problems.poisson().solver(
        tolerance=1e-8, monitor=True, callback=lambda s: len(s.history) > 5
    ).solve()
    assert capsys.readouterr().out.count("max_degree") == 1


def test_a_limit_below_the_element_is_refused():
    with pytest.raises(ValueError, match="already has the degree 2"):
        problems.poisson(degree=2).solver(max_degree=1)


def test_recovery_stands_in_for_an_enriched_solve_that_fails():
    failing = {"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 1}
    solver = problems.poisson().solver(
        max_degree=3, max_levels=3, enriched_solver_parameters=failing
    )
    with pytest.warns(UserWarning, match="enriched .* solve failed"):
        solver.solve()
    assert solver.reason == "max_levels" and solver.estimate.effectivity == pytest.approx(
        1, abs=0.3
    )
