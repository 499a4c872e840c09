"""The five parts, against derivations that share no code with the package."""

import firedrake as fd
import numpy as np
import problems
import pytest
from firedrake import derivative, dx, grad, inner

from firedrake_dwr import ErrorEstimator, Goal, PointValue, enrich


class Cubic:
    """−Δu + 3 ∂ₓu + u³ = 40, with the goal ∫u³: neither symmetric nor linear."""

    def __init__(self, n=4):
        self.V = fd.FunctionSpace(fd.UnitSquareMesh(n, n), "CG", 1)
        self.load = fd.Constant(40.0)
        self.u = fd.Function(self.V)
        self.problem = self.problem_for(self.u)
        self.goal = self.u**3 * dx

    def form(self, u, v):
        return (inner(grad(u), grad(v)) + (3 * u.dx(0) + u**3 - self.load) * v) * dx

    def problem_for(self, u):
        V = u.function_space()
        F = self.form(u, fd.TestFunction(V))
        return fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary"))

    def solve(self, u):
        parameters = {"snes_rtol": 1e-13}
        fd.NonlinearVariationalSolver(self.problem_for(u), solver_parameters=parameters).solve()
        return u

    def adjoint(self, u):
        problem, z = self.problem_for(u), fd.Function(u.function_space())
        fd.solve(fd.adjoint(problem.J) == derivative(u**3 * dx, u), z, problem.bcs)
        return z

    def four_functions(self):
        """u and z in the enriched space, then u₂ and z₂."""
        V2 = enrich(self.V)
        u, z = (fd.Function(V2).interpolate(f) for f in (self.u, self.adjoint(self.u)))
        u2 = self.solve(u.copy(deepcopy=True))
        return u, z, u2, self.adjoint(u2)


@pytest.fixture(params=[1.0, 0.8], ids=["converged", "unconverged"])
def cubic(request):
    cubic = Cubic()
    cubic.solve(cubic.u).assign(request.param * cubic.u)
    return cubic


@pytest.mark.slow
def test_remainder_is_the_integral_of_the_third_derivative(cubic):
    u, z, u2, z2 = cubic.four_functions()
    W = u.function_space() * u.function_space()
    w, step = fd.Function(W), fd.Function(W)
    step.sub(0).assign(u2 - u)
    step.sub(1).assign(z2 - z)
    third = fd.split(w)[0] ** 3 * dx - cubic.form(*fd.split(w))
    for _ in range(3):
        third = derivative(third, w, step)
    expected = 0
    for point, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
        s = (point + 1) / 2
        w.sub(0).assign(u + s * (u2 - u))
        w.sub(1).assign(z + s * (z2 - z))
        expected += 0.5 * fd.assemble(third) * s * (s - 1) * weight / 2
    estimate = ErrorEstimator(cubic.problem, cubic.goal, weights="solve").estimate()
    assert abs(expected) > 1e-3
    assert estimate.remainder == pytest.approx(expected, rel=1e-6)


def test_parts_match_their_formulas_and_sum_to_the_change_of_the_goal(cubic):
    u, z, u2, z2 = cubic.four_functions()
    e = fd.Function(u.function_space()).assign(u2 - u)
    primal = -fd.assemble(cubic.form(u, z2 - z))
    adjoint = fd.assemble(derivative(u**3 * dx - cubic.form(u, z), u, e))
    estimate = ErrorEstimator(cubic.problem, cubic.goal, weights="solve").estimate()
    assert estimate.discretisation == pytest.approx((primal + adjoint) / 2, rel=1e-6)
    assert estimate.iteration == pytest.approx(-fd.assemble(cubic.form(u, z)), rel=1e-6, abs=1e-9)
    assert estimate.total == pytest.approx(fd.assemble((u2**3 - u**3) * dx), rel=1e-6)
    assert estimate.corrected_goal == pytest.approx(fd.assemble(u2**3 * dx), rel=1e-8)


def test_iteration_part_has_the_sign_and_size_of_the_iteration_error():
    cubic = Cubic(n=16)
    converged = fd.assemble(cubic.solve(cubic.u) ** 3 * dx)
    cubic.u.assign(0.98 * cubic.u)
    estimate = ErrorEstimator(cubic.problem, cubic.goal, weights="recover").estimate()
    assert estimate.iteration == pytest.approx(converged - estimate.goal, rel=0.02)


def test_each_weight_part_vanishes_after_its_solve(cubic):
    estimate = ErrorEstimator(cubic.problem, cubic.goal, weights="solve").estimate()
    recovered, after_primal, after_both = estimate.steps
    assert min(abs(recovered.primal_weight), abs(after_primal.adjoint_weight)) > 1e-4
    assert abs(after_primal.primal_weight) < 1e-7
    assert abs(after_both.adjoint_weight) < 1e-9
    solves = [(s.enriched_primal_solves, s.enriched_adjoint_solves) for s in estimate.steps]
    assert solves == [(0, 0), (1, 0), (1, 1)]


@pytest.mark.parametrize("weights", ["solve", "recover"])
def test_signed_indicators_sum_to_what_they_localise(cubic, weights):
    estimator = ErrorEstimator(cubic.problem, cubic.goal, weights=weights)
    estimate, indicators = estimator.estimate(), estimator.indicators()
    assert indicators.ufl_element().degree() == 0
    expected = estimate.discretisation + estimate.remainder
    assert indicators.dat.data_ro.sum() == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
def test_indicators_lie_where_the_error_is():
    """On an interval P1 is exact at the nodes, and a cell's error in ∫u is f h³ / 12."""
    mesh = fd.UnitIntervalMesh(40)
    V, cells = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
    (x,) = fd.SpatialCoordinate(mesh)
    f = fd.Function(cells).interpolate(1 + 3 * x)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = (inner(grad(u), grad(v)) - f * v) * dx
    case = problems.Case(
        fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary")), u * dx, None
    )
    indicators = case.solved().estimator(weights="solve").indicators()
    assert indicators.dat.data_ro == pytest.approx(f.dat.data_ro / 40**3 / 12, rel=0.02)


@pytest.mark.slow
def test_adjoint_of_a_non_symmetric_problem_matches_a_finite_difference():
    cubic = Cubic(n=8)
    x = fd.SpatialCoordinate(cubic.V.mesh())[0]
    size = fd.Constant(0.0)
    cubic.load = 40 + size * x**2
    goals = []
    for value in (1e-3, -1e-3, 0):
        size.assign(value)
        goals.append(fd.assemble(cubic.solve(cubic.u) ** 3 * dx))
    z = ErrorEstimator(cubic.problem_for(cubic.u), cubic.goal, weights="recover").adjoint_solution
    assert fd.assemble(x**2 * z * dx) == pytest.approx((goals[0] - goals[1]) / 2e-3, rel=1e-6)


@pytest.mark.slow
def test_goal_arithmetic_follows_the_chain_rule():
    cubic = Cubic(n=8)
    u = cubic.solve(cubic.u)
    u2 = cubic.four_functions()[2]

    def goal(u):
        return (2 * Goal(u**3 * dx) ** 0.5 - PointValue(u, (0.3, 0.4))) / Goal(u * dx) + 1

    def value(u):
        point = fd.PointEvaluator(cubic.V.mesh(), [(0.3, 0.4)]).evaluate(u)[0]
        return (2 * fd.assemble(u**3 * dx) ** 0.5 - point) / fd.assemble(u * dx) + 1

    estimator = ErrorEstimator(cubic.problem, goal(u), weights="solve")
    estimate = estimator.estimate()
    assert estimate.goal == pytest.approx(value(u), rel=1e-9)
    assert estimate.total == pytest.approx(value(u2) - value(u), rel=1e-5)
    # A wrong derivative would leave a remainder of first order.
    assert abs(estimate.remainder) < 0.02 * abs(estimate.discretisation)
    expected = estimate.discretisation + estimate.remainder
    assert estimator.indicators().dat.data_ro.sum() == pytest.approx(expected)


def test_dividing_by_a_constant_goal_only_scales_the_indicators():
    cubic = Cubic()
    u = cubic.solve(cubic.u)
    area = Goal(2 * dx(cubic.V.mesh()))
    plain, divided = (
        ErrorEstimator(cubic.problem, goal, weights="solve").indicators().dat.data_ro
        for goal in (u**3 * dx, Goal(u**3 * dx) / area)
    )
    assert 2 * divided == pytest.approx(plain, abs=1e-9)


@pytest.mark.slow
def test_dirichlet_error_belongs_to_the_discretisation_part():
    estimator = problems.sine_data().solved().estimator(weights="solve")
    estimate = estimator.estimate()
    assert abs(estimate.adjoint_weight) < 1e-12
    assert estimate.discretisation == pytest.approx(estimate.total)
    assert estimate.effectivity == pytest.approx(1, abs=0.1)
    assert estimator.indicators().dat.data_ro.sum() == pytest.approx(estimate.discretisation)


def test_rough_enriched_solves_leave_little_of_the_error():
    cubic = Cubic(n=48)
    cubic.solve(cubic.u)
    exact = ErrorEstimator(cubic.problem, cubic.goal, weights="solve").estimate()
    rough = ErrorEstimator(cubic.problem, cubic.goal, c_u=0, c_z=0).estimate()
    assert rough.enriched_primal_solves == 1 and rough.enriched_adjoint_solves >= 1
    assert 1e-9 < abs(rough.total / exact.total - 1) < 0.03
    assert abs(rough.corrected_goal - exact.corrected_goal) < 0.005 * abs(exact.total)


def test_indicators_follow_a_change_of_the_solution(cubic):
    estimator = ErrorEstimator(cubic.problem, cubic.goal, weights="recover")
    before = estimator.indicators().dat.data_ro
    cubic.u.assign(0.5 * cubic.u)
    assert not np.allclose(estimator.indicators().dat.data_ro, before)
