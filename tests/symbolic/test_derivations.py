"""What is derived from the user's UFL, against derivations by hand. Nothing here is solved."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import dx, grad, inner
from irksome import Dt

from firedrake_dwr import Goal, PointValue, TimeIntegral
from firedrake_dwr.symbolic import perturbations, switches
from firedrake_dwr.symbolic.eigenvalue import EigenProblem
from firedrake_dwr.symbolic.forms import Forms, functions_of
from firedrake_dwr.symbolic.goals import GoalSet
from firedrake_dwr.symbolic.steady import SteadyProblem
from firedrake_dwr.symbolic.terms import Terms
from firedrake_dwr.symbolic.transient.problem import TimeProblem
from firedrake_dwr.symbolic.transient.script import FirstOrder


@pytest.fixture
def unknown():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    return fd.Function(V), fd.TestFunction(V)


def value(terms, mapping):
    """The sum of the integrands, with numbers in place of these terminals and 1 for arguments."""
    ones = dict.fromkeys(terms.form.arguments(), 1.0)
    numbers = {key: ufl.as_ufl(number) for key, number in (ones | mapping).items()}
    return sum(float(each.integrand()) for each in terms.replace(numbers).form.integrals())


def steady(u, F, goal):
    return SteadyProblem(fd.NonlinearVariationalProblem(F, u), goal)


def test_the_lagrangian_and_its_derivatives(unknown):
    u, v = unknown
    forms = steady(u, (u**3 - 2) * v * dx, u**2 * dx).forms
    at = {u: 3.0, forms.z: 5.0, forms.factors[0]: 7.0}
    assert value(forms.lagrangian, at) == 7 * 9 - 25 * 5
    assert value(forms.goal_derivative, at) == 7 * 6
    assert value(forms.transposed_action, at) == 27 * 5
    errors = {forms.functions["e"]: 11.0, forms.functions["e_star"]: 13.0}
    density = (-25 * 13 + (42 - 135) * 11) / 2
    assert value(forms.discretisation_density, at | errors) == density


def test_a_template_names_the_slots_that_it_holds(unknown):
    u, v = unknown
    forms = steady(u, (u - 1) * v * dx, u**2 * dx).forms
    assert forms.slots_in(forms.transposed_action) == ["z"]
    assert forms.slots_in(forms.goal_derivative) == ["u", "factors"]


@pytest.mark.parametrize(
    "term, is_linear",
    [(lambda u: 2 * u + 1, True), (lambda u: u * u, False), (lambda u: u + fd.sign(u), False)],
)
def test_linearity(unknown, term, is_linear):
    u, v = unknown
    assert steady(u, term(u) * v * dx, u * dx).forms.is_linear == is_linear


def test_the_enriched_rule_is_exact_for_the_next_degree(unknown):
    u, v = unknown
    forms = steady(u, u * v * dx(degree=1), u * dx).raised_forms((1,), 1, {})
    (integral,) = forms.residual.form.integrals()
    assert forms.space.ufl_element().degree() == 2
    assert integral.metadata()["quadrature_degree"] == 4


def test_an_eigenproblem_is_one_residual(unknown):
    u, v = unknown
    w = fd.TrialFunction(u.function_space())
    forms = EigenProblem(fd.LinearEigenproblem(6 * w * v * dx, 2 * w * v * dx), 1, 1, None).forms
    at = {forms.u: 1.0, forms.constants["alpha"]: 1.0}
    assert value(forms.residual, at | {forms.constants["eigenvalue"]: 3.0}) == 0
    assert value(forms.residual, at | {forms.constants["eigenvalue"]: 1.0}) == 4


def test_dt_becomes_a_rate_and_a_jump(unknown):
    u, v = unknown
    t = fd.Constant(0.0)
    F = (Dt(t * u**2) + u) * v * dx
    forms = TimeProblem(FirstOrder(F, t, 0.1, u, None, 0, None), 1, TimeIntegral(u * dx), 1).forms
    at = {u: 3.0, forms.functions["rate"]: 5.0, forms.functions["before"]: 2.0}
    at |= {forms.clock.now: 7.0, forms.clock.earlier: 6.0}
    assert value(forms.residual, at) == 9 + 7 * 2 * 3 * 5 + 3
    assert value(forms.jump, at) == 7 * 9 - 6 * 4
    assert not forms.has_constant_mass


def test_the_chain_rule_of_goals(unknown):
    u, _ = unknown
    a, b = Goal(u * dx), PointValue(u, 0.5)
    values, slopes = GoalSet({"ratio": a / b, "root": (a * b) ** 0.5}).evaluate(
        np.array([8.0, 2.0])
    )
    assert values == pytest.approx([4, 4])
    assert slopes == pytest.approx(np.array([[0.5, -2], [0.25, 1]]))


def test_a_constants_derivative_reaches_the_lagrangian_and_the_boundary(unknown):
    u, v = unknown
    m = fd.Constant(2.0)
    forms = steady(u, (m**2 * u - 1) * v * dx, m * u * dx).forms
    change = perturbations.of_constant(forms, m, np.ones(1), {})
    constants = {node for node in change.lagrangian.nodes() if isinstance(node, fd.Constant)}
    at = {u: 3.0, forms.z: 5.0} | {each: float(each) for each in constants}
    assert value(change.lagrangian, at) == 3 - 4 * 3 * 5
    assert float(change.shift(m**3).points[0][0]) == 12 and not change.shift(fd.Constant(1.0))


def test_only_the_summands_with_a_switch_are_kept(unknown):
    u, v = unknown
    x = fd.SpatialCoordinate(u.function_space().mesh())[0]
    edge = ufl.lt(x, 0.3)
    terms = Terms((inner(grad(u), grad(v)) + (fd.conditional(edge, 2, 0) + u) * v) * dx)
    assert switches.comparisons(terms) == [edge]
    kept = switches.only(terms, edge.__eq__)
    assert kept and not kept.holds(u)


def test_a_saddle_point_is_known_without_compiling_its_diagonal():
    mesh = fd.UnitSquareMesh(1, 1)
    w = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1))
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(w.function_space())
    stokes = (inner(grad(u), grad(v)) - p * fd.div(v) - q * fd.div(u)) * dx
    assert Forms(functions_of(w), [Terms(stokes)]).multipliers == {1}
    assert not Forms(functions_of(w), [Terms(stokes - p * q * dx)]).multipliers
