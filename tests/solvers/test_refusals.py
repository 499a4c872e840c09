"""Bad input is refused at construction, with its name and a remedy."""

import firedrake as fd
import problems
import pytest
from firedrake import dS, ds, dx, grad, inner

from firedrake_dwr import AdaptiveSolver, ErrorEstimator, Goal, PointValue, solve


@pytest.fixture
def problem():
    return problems.poisson().problem


def elsewhere():
    return fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1))


@pytest.mark.parametrize("kind", [AdaptiveSolver, ErrorEstimator])
@pytest.mark.parametrize(
    "goal, error, message",
    [
        (lambda u: u, TypeError, "goal must be a UFL 0-form.*Multiply it by a measure"),
        (lambda u: 1.0, TypeError, "goal must be a UFL 0-form.*not a float"),
        (lambda u: fd.TestFunction(u.function_space()) * dx, ValueError, "not a 1-form"),
        (lambda u: fd.Function(u.function_space()) * dx, ValueError, "does not depend on"),
        (lambda u: elsewhere() * dx, ValueError, "another mesh"),
        (lambda u: u * ds(7), ValueError, r"label 7.*facet labels are \[1, 2, 3, 4\]"),
        (lambda u: u("+") * dS(1), ValueError, "label 1.*interior facets"),
        (lambda u: u * dx(2), ValueError, "label 2"),
        (lambda u: PointValue(u, (1.01, 0.5)), ValueError, "outside the domain"),
        (lambda u: PointValue(u, (5, 5)), ValueError, "outside the domain"),
        (lambda u: PointValue(u, 0.5), ValueError, "have 2 coordinates"),
        (lambda u: PointValue(grad(u), (0.5, 0.5)), ValueError, "must be scalar"),
        (lambda u: {}, ValueError, "empty dictionary"),
        (lambda u: {"a": u * dx, "b": u}, TypeError, r"goal\['b'\]"),
        (lambda u: Goal(u * dx) + "1", TypeError, "unsupported operand"),
    ],
)
def test_bad_goals(kind, problem, goal, error, message):
    with pytest.raises(error, match=message):
        kind(problem, goal(problem.u))


@pytest.mark.parametrize(
    "keywords, error, message",
    [
        *[
            ({"tolerance": value}, ValueError, "tolerance must be a positive, finite number")
            for value in (0, -1e-3, float("nan"), float("inf"))
        ],
        ({"relative_tolerance": "1e-3"}, TypeError, "relative_tolerance must be"),
        ({"tolerance": {"a": 1}}, TypeError, "there is one goal"),
        ({"tolerence": 1e-3}, TypeError, "Did you mean 'tolerance'"),
        ({"weights": "clever"}, ValueError, "weights must be one of.*'clever'"),
        ({"weights": "solve", "c_u": 0.3}, ValueError, "c_u applies to"),
        ({"recovery": "spr"}, ValueError, "recovery"),
        ({"marking": "max"}, ValueError, "marking must be one of"),
        ({"marking": 0.5}, TypeError, "marking must be one of"),
        ({"enrichment": 0}, ValueError, "enrichment must be"),
        ({"max_levels": 0}, ValueError, "max_levels must be a positive whole number"),
        ({"max_dofs": 10}, ValueError, "first mesh already has 25"),
        ({"confirm": "no"}, TypeError, "confirm must be True or False"),
        ({"callback": 1}, TypeError, "callback must be callable"),
        ({"solver_parameters": "lu"}, TypeError, "solver_parameters must be a dictionary"),
        ({"solver_parameters": {"dwr_tol": 1}}, ValueError, "Unknown option 'dwr_tol'"),
        ({"marking_callback": print}, TypeError, "marking_callback is not supported"),
    ],
)
def test_bad_keywords(problem, keywords, error, message):
    with pytest.raises(error, match=message):
        AdaptiveSolver(problem, problem.u * dx, **keywords)


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"tolerance": {"a": 1e-3}}, r"\['b'\] have no tolerance"),
        ({"tolerance": {"a": 1e-3, "c": 1e-3}}, r"has the keys \['c'\]"),
    ],
)
def test_tolerances_must_match_the_goals(problem, keywords, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveSolver(problem, {"a": problem.u * dx, "b": problem.u**2 * dx}, **keywords)


def test_unsupported_problems_are_refused_by_name(problem):
    u, V = problem.u, problem.u.function_space()
    v, trial = fd.TestFunction(V), fd.TrialFunction(V)
    a = inner(grad(trial), grad(v)) * dx

    def nonlinear(F=problem.F, bcs=None):
        return fd.NonlinearVariationalProblem(F, u, bcs)

    refused = {
        "EquationBC": nonlinear(bcs=fd.EquationBC(u * v * ds(1) == 0, u, 1)),
        "label 9": nonlinear(bcs=fd.DirichletBC(V, 0, 9)),
        "matrix or a Slate tensor": fd.LinearVariationalProblem(fd.assemble(a), v * dx, u),
        "another mesh": nonlinear(problem.F + elsewhere() * v * dx(V.mesh())),
        "External operators": nonlinear(problem.F + fd.interpolate(u**2, V) * v * dx),
        "hold its solution u as data": fd.LinearVariationalProblem(a, u * v * dx, u),
        "must be a NonlinearVariationalProblem": problem.F,
    }
    for message, each in refused.items():
        with pytest.raises((TypeError, ValueError), match=message):
            AdaptiveSolver(each, u * dx)


@pytest.mark.parametrize("family, degree", [("CR", 1), ("Argyris", 5), ("HDiv Trace", 0)])
def test_elements_without_a_nested_enrichment_are_refused(family, degree):
    V = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), family, degree)
    u = fd.Function(V)
    with pytest.raises(ValueError, match="Use a family"):
        AdaptiveSolver(fd.NonlinearVariationalProblem(u * fd.TestFunction(V) * ds, u), u * ds)


def test_bounds_and_early_questions(problem):
    solver = AdaptiveSolver(problem, problem.u * dx)
    with pytest.raises(ValueError, match="A bound holds the solution"):
        solver.solve(bounds=(problem.u, problem.u))
    with pytest.raises(RuntimeError, match=r"Call solve\(\) first"):
        _ = solver.estimate
    with pytest.raises(TypeError, match="equation must be F == 0 or a == L"):
        solve(problem.F, problem.u, goal=problem.u * dx)


def test_complex_builds_are_refused(problem, monkeypatch):
    monkeypatch.setattr("firedrake_dwr.symbolic.checks.complex_mode", True)
    with pytest.raises(ValueError, match="Complex builds"):
        AdaptiveSolver(problem, problem.u * dx)
