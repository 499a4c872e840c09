"""Which eigenvalues come, for every kind of M and every order, and how an eigensolve fails."""

from math import pi, sqrt

import firedrake as fd
import numpy as np
import pytest
import spectra
from firedrake import LinearEigenproblem as Problem
from firedrake import curl, div, dot, dx, grad, inner, sym
from hypothesis import given
from hypothesis import strategies as st

from firedrake_dwr import AccuracyWarning, AdaptiveEigensolver
from firedrake_dwr.algebra.solving.automatic import AutomaticSolver
from firedrake_dwr.problems.eigenvalue.request import Request

pytestmark = pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")
slow = pytest.mark.slow


def square(degree=1):
    """Stiffness, mass, the drift ∂/∂x, and walls."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(6, 6), "CG", degree)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    walls = fd.DirichletBC(V, 0, "on_boundary")
    return inner(grad(u), grad(v)) * dx, u * v * dx, u.dx(0) * v * dx, walls


def order(name):
    return {"solver_parameters": {f"eps_{name}": None}}


def check(problem, exact, tolerance=1e-2, max_dofs=6000, **keywords):
    solver = AdaptiveEigensolver(
        problem, len(exact), relative_tolerance=tolerance, max_dofs=max_dofs, **keywords
    )
    found = [solver.eigenvalue(i) for i in range(solver.solve())]
    assert solver.converged and found == pytest.approx(exact, rel=tolerance, abs=0.1 * (0 in exact))
    return solver


@pytest.mark.parametrize("name", ["largest_magnitude", "largest_real"])
def test_poincares_constant(name):
    K, M, _, walls = square()
    check(Problem(M, K, walls), [1 / (k * pi**2) for k in (2, 5)], **order(name))


@slow
@pytest.mark.parallel([1, 2])
def test_a_skew_form_on_either_side_and_a_complex_target():
    K, M, D, walls = square(2)
    first, second = (1j / (2 * sqrt(k * pi**2 + 1)) for k in (2, 5))
    check(Problem(D, K + M, walls), [first, -first, second], 1e-3, **order("largest_imaginary"))
    check(Problem(D, K + M, walls), [-first], 1e-3, target=-0.1j)
    check(Problem(K + M, D, walls), [-1 / first, 1 / first], 1e-3)
    check(Problem(K + M, D, walls), [-1 / second] * 2, 1e-3, target=14j)


def test_a_complex_target_among_real_eigenvalues():
    K, M, _, walls = square()
    check(Problem(K, M, walls), [5 * pi**2, 5 * pi**2, 8 * pi**2], target=55 + 20j)


@slow
def test_the_rightmost_eigenvalue_lies_far_from_the_axis():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(12), "CG", 2)
    W = V * V * V
    u, v = fd.TrialFunction(W), fd.TestFunction(W)
    reaction = fd.Constant([[12, -300, 0], [300, 12, 0], [0, 0, 11]])
    A = (dot(reaction * u, v) - inner(grad(u), grad(v))) * dx
    problem = Problem(A, bcs=[fd.DirichletBC(W.sub(i), 0, "on_boundary") for i in range(3)])
    check(problem, np.array([12 + 300j, 12 - 300j, 11]) - pi**2, 1e-5, **order("largest_real"))


@pytest.mark.parametrize("sign, name", [(1, "largest_magnitude"), (-1, "smallest_real")])
def test_an_end_that_grows_is_refused(sign, name):
    K, M, _, walls = square()
    solver = AdaptiveEigensolver(Problem(sign * K, M, walls), **order(name))
    with pytest.raises(ValueError, match=f"eps_{name} .* grow without end"):
        solver.solve()
    assert len(solver.history) == 3


@pytest.mark.parametrize("weights", ["smart", "recover"])
@pytest.mark.parametrize("is_skew", [False, True])
def test_the_default_order_warns_where_eigenvalues_accumulate(weights, is_skew):
    K, M, D, walls = square()
    problem = Problem(D if is_skew else M, K, walls)
    # A skew matrix has a kernel, and one of several dimensions is refused at once.
    with pytest.raises((AccuracyWarning, fd.ConvergenceError), match="add eps_largest_magnitude"):
        AdaptiveEigensolver(problem, tolerance=1e-3, weights=weights).solve()


@pytest.mark.filterwarnings("ignore:st_shift selects")
@pytest.mark.parametrize(
    "parameters",
    [
        {"st_type": "sinvert"},
        {"st_type": "sinvert", "st_shift": 52},
        {"st_type": "sinvert", "eps_target": 52, "eps_smallest_real": None},
        {"st_type": "sinvert", "eps_target": 52, "eps_smallest_magnitude": None},
        {"eps_target": 75, "eps_largest_real": None},
        {"eps_largest_real": None, "eps_smallest_real": None},
        {"eps_smallest_magnitude": None, "eps_largest_magnitude": False},
        {"eps_target_real": None, "eps_target": 52, "st_type": "sinvert"},
        {"eps_type": "lobpcg", "eps_gen_hermitian": None, "eps_smallest_real": None},
        {"eps_type": "gd", "eps_smallest_real": None},
        {"eps_ncv": 4, "st_type": "sinvert"},
        {"eps_two_sided": None, "eps_balance": "twoside", "st_type": "sinvert"},
    ],
    ids=lambda parameters: "-".join(parameters),
)
def test_options_select_what_they_do_in_firedrake(parameters):
    K, M, _, walls = square(2)
    problem = Problem(K, M, walls)
    plain = fd.LinearEigensolver(problem, 1, solver_parameters=parameters)
    plain.solve()
    solver = AdaptiveEigensolver(problem, max_levels=1, solver_parameters=parameters)
    solver.solve()
    assert solver.eigenvalue(0) == pytest.approx(plain.eigenvalue(0), rel=1e-8)


@pytest.mark.parametrize("parameters", [{"eps_nev": 4}, {"st_type": "sinvert", "st_shift": 52}])
def test_an_option_that_selects_nothing_is_named(parameters):
    with pytest.warns(UserWarning, match=list(parameters)[-1]):
        AdaptiveEigensolver(spectra.square().problem, solver_parameters=parameters)


@pytest.mark.parametrize("parameters", [{"eps_mpd": 1}, {"eps_type": "none"}, {"st_pc_type": "?"}])
def test_an_option_that_fails_is_named(parameters):
    solver = AdaptiveEigensolver(spectra.square().problem, 2, solver_parameters=parameters)
    with pytest.raises(ValueError, match=f"options {list(parameters)[0]}, and succeeds without"):
        solver.solve()


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_exception_inside_slepc_keeps_its_type(monkeypatch, error):
    def fail(*arguments):
        raise error

    solver = spectra.square().solver(1, relative_tolerance=1e-2)
    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(AutomaticSolver, "apply", fail)
        solver.solve()
    solver.solve()
    assert solver.converged


def test_forms_that_are_not_finite():
    K, M, _, walls = square()
    with pytest.raises(FloatingPointError, match="not finite"):
        AdaptiveEigensolver(Problem(fd.Constant(np.nan) * K, M, walls)).solve()


@slow
def test_a_singular_mass_has_no_largest_eigenvalue_but_its_inverse_has():
    stokes = spectra.stokes()
    A, M, bcs = stokes.problem.A, stokes.problem.M, stokes.problem.bcs
    with pytest.raises(fd.ConvergenceError, match="inverse of M, which is singular"):
        AdaptiveEigensolver(stokes.problem, **order("largest_magnitude")).solve()
    check(Problem(M, A, bcs), [1 / stokes.exact[0]], **order("largest_magnitude"))


@slow
def test_a_waveguides_mass_is_indefinite_with_a_positive_diagonal():
    width, k = 0.02286, 209.6
    mesh = fd.RectangleMesh(4, 2, width, 0.01016)
    W = fd.FunctionSpace(mesh, "N1curl", 2) * fd.FunctionSpace(mesh, "CG", 2)
    (e, z), (f, y) = fd.TrialFunctions(W), fd.TestFunctions(W)
    A = (inner(curl(e), curl(f)) - k**2 * inner(e, f)) * dx
    M = (inner(e + grad(z), f + grad(y)) - k**2 * z * y) * dx
    problem = Problem(A, M, [fd.DirichletBC(W.sub(i), 0, "on_boundary") for i in (0, 1)])
    check(problem, [(pi / width) ** 2 - k**2], 1e-4, target=-(k**2))


@slow
@pytest.mark.parametrize("n_evals", [1, 2])
def test_buckling_in_shear_comes_in_pairs(n_evals):
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 2)
    W = V * V
    (w, moment), (v, n) = fd.TrialFunctions(W), fd.TestFunctions(W)
    bending = (inner(grad(moment), grad(v)) + inner(grad(w), grad(n)) - moment * n) * dx
    shear = (w.dx(0) * v.dx(1) + w.dx(1) * v.dx(0)) * dx
    problem = Problem(bending, shear, [fd.DirichletBC(W.sub(i), 0, "on_boundary") for i in (0, 1)])
    check(problem, [-9.3245 * pi**2, 9.3245 * pi**2][:n_evals], 1e-3)


@slow
@pytest.mark.parametrize("target", [0, -1])
def test_rigid_modes_in_si_units(target):
    V = fd.VectorFunctionSpace(fd.RectangleMesh(20, 1, 1, 0.02), "CG", 2)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    stiffness = 2.1e11 / 0.91 * (0.7 * inner(sym(grad(u)), grad(v)) + 0.3 * div(u) * div(v)) * dx
    # From plain Firedrake in CG4 on 60 × 2 cells.
    check(Problem(stiffness, 7850 * inner(u, v) * dx), [0, 0, 0, 445081.9], 1e-3, target=target)


@given(st.lists(st.floats(-0.01, 0.01), min_size=6, max_size=6), st.permutations(range(6)))
def test_errors_within_the_slack_do_not_reorder_opposite_pairs(errors, shuffle):
    exact = np.array([-1, 1, -2, 2, 3, -3.1])[shuffle]
    ranking = Request(6, 0, {}).ranking(exact + errors, slack=0.021)
    assert exact[ranking].tolist() == [-1, 1, -2, 2, 3, -3.1]
