"""Problems that are solved in a row, to one tolerance."""

from inspect import isfunction

import engineering
import firedrake as fd
import numpy as np
import problems
import pytest
from firedrake import ds, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, taylor_test

from firedrake_dwr import AccuracyWarning, AdaptiveSolver, CheckpointWriter, Reaction

pytestmark = pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")


def rods(source=1):
    """−T″ = source and then −w″ = T, so ∫w = source / 120."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    T, w, v = fd.Function(V, name="T"), fd.Function(V, name="w"), fd.TestFunction(V)
    bc, source = fd.DirichletBC(V, 0, "on_boundary"), source(V) if isfunction(source) else source
    return [
        fd.NonlinearVariationalProblem((u.dx(0) * v.dx(0) - load * v) * dx, u, bc)
        for u, load in ((T, source), (w, T))
    ]


@pytest.mark.parallel([1, 2])
def test_the_first_problems_error_counts():
    case = engineering.chain()
    (first, second), solver = case.problem, case.solver(tolerance=1e-5)
    T, w = solver.solve()
    assert solver.converged and abs(solver.estimate.error) < 1e-5
    assert solver.estimate.effectivity == pytest.approx(1, abs=0.02)
    assert (T.name(), w.name()) == ("u", "w") and solver.transfer(second.u) is w
    assert fd.assemble(solver.transfer(case.goal)) == pytest.approx(solver.estimate.goal)
    assert fd.assemble(T * dx) == pytest.approx(problems.POISSON, rel=1e-2)
    # Each problem is the other's adjoint.
    assert fd.errornorm(w, solver.adjoint_solution[0]) < 1e-5 * fd.norm(w)
    assert fd.norm(first.u) > 0 < fd.norm(second.u)


@pytest.mark.slow
def test_each_problem_has_its_own_options(capfd):
    calls = []
    solver = engineering.chain().solver(
        tolerance=1e-5,
        solver_parameters=[{"ksp_type": "cg", "pc_type": "mg"}, {"snes_converged_reason": None}],
        options_prefix=["heat", "load"],
        pre_function_callback=[None, lambda _: calls.append(1)],
    )
    solver.solve()
    printed = capfd.readouterr().out
    assert solver.converged and abs(solver.estimate.error) < 1e-5 and calls
    assert printed.count("load_ solve converged") == len(solver.history) and "heat" not in printed


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_nonlinear_problem_then_a_mixed_one_with_a_null_space():
    """T + T²/2 = 3x/2 drives a flow. A force that is a gradient only makes the pressure p = T."""
    mesh = fd.UnitSquareMesh(3, 3)
    Q = fd.FunctionSpace(mesh, "CG", 1)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * Q
    T, s, w = fd.Function(Q), fd.TestFunction(Q), fd.Function(W)
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    heat = (1 + T) * inner(grad(T), grad(s)) * dx
    flow = (inner(grad(u), grad(v)) - p * fd.div(v) - q * fd.div(u) - inner(grad(T), v)) * dx
    chain = [
        fd.NonlinearVariationalProblem(heat, T, [fd.DirichletBC(Q, k - 1, k) for k in (1, 2)]),
        fd.NonlinearVariationalProblem(flow, w, fd.DirichletBC(W.sub(0), 0, "on_boundary")),
    ]
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    keywords = dict(nullspace=[None, fd.MixedVectorSpaceBasis(W, [W.sub(0), constants])])
    goals = {"pressure": p * dx - p * ds(1), "heat": Reaction(2)}
    solver = AdaptiveSolver(chain, goals, tolerance=1e-4, **keywords)
    assert [len(each.dat) for each in solver.solve()] == [1, 2] and solver.converged
    found = [each.goal for each in solver.estimate.goals.values()]
    assert found == pytest.approx([5 / 9, 1.5], abs=1e-4)
    with pytest.raises(ValueError, match="changes along the null space"):
        AdaptiveSolver(chain, p * dx, **keywords).solve()


def test_data_derivatives_and_a_rising_degree():
    source, scale = [], fd.Constant(2)
    first, second = rods(lambda V: source.append(fd.Function(V)) or source[0])
    (x,) = fd.SpatialCoordinate(second.u.function_space().mesh())
    data = {source[0]: scale * fd.sin(fd.pi * x)}
    solver = AdaptiveSolver(
        [first, second], second.u * dx, tolerance=1e-10, data=data, max_degree=4
    )
    solver.solve()
    assert solver.converged and solver.history[-1].degree > 1
    assert solver.estimate.goal == pytest.approx(4 / np.pi**5, abs=1e-10)
    assert solver.sensitivity(scale) == pytest.approx(2 / np.pi**5, abs=1e-9)


def test_a_bound_on_the_first_and_a_second_solve():
    """T is the string on its floor, and ∫w = ∫T x (1 − x) / 2."""
    first, second = rods(load := fd.Constant(-18))
    solver = AdaptiveSolver([first, second], second.u * dx, tolerance=1e-5)
    solver.solve(bounds=([-1, None], None))
    assert solver.converged and solver.estimate.goal == pytest.approx(-61 / 810, abs=1e-5)
    load.assign(1)
    solver.solve()
    assert solver.converged and solver.estimate.goal == pytest.approx(1 / 120, abs=1e-5)


def test_the_tape_and_a_checkpoint(tape, tmp_path):
    source = []
    chain = rods(lambda V: source.append(fd.Function(V).assign(1.0)) or source[0])
    writer = CheckpointWriter(tmp_path / "chain.h5")
    solver = AdaptiveSolver(chain, chain[1].u * dx, max_levels=2, callback=writer)
    T, w = solver.solve()
    value = fd.assemble(1e4 * T * w * dx) + fd.assemble(1e4 * chain[1].u ** 2 * dx)
    functional = ReducedFunctional(value, Control(source[0]))
    assert functional(source[0].copy(deepcopy=True).assign(2.0)) == pytest.approx(4 * value)
    assert taylor_test(functional, source[0], source[0].copy(deepcopy=True)) > 1.9
    with fd.CheckpointFile(str(tmp_path / "chain.h5"), "r") as file:
        saved = file.load_function(file.load_mesh(), "solution_1")
    assert fd.norm(saved) == pytest.approx(fd.norm(w))


@pytest.mark.parallel([1, 2])
def test_a_function_that_is_filled_between_the_solves():
    first, second = rods()
    T, w, copy = first.u, second.u, fd.Function(first.u.function_space())
    chain = [first, fd.NonlinearVariationalProblem(fd.replace(second.F, {T: copy}), w, second.bcs)]
    solver = AdaptiveSolver(chain, w * dx, tolerance=1e-6, data={copy: 3 * T})
    found, _ = solver.solve()
    assert solver.estimate.goal == pytest.approx(3 / 120, abs=1e-6)
    assert fd.assemble((solver.transfer(copy) - 3 * found) ** 2 * dx) < 1e-20
    for value in (0, 1):
        copy.assign(value)
        with pytest.warns(AccuracyWarning, match="holds the Function copy, which keeps"):
            AdaptiveSolver(chain, w * dx, tolerance=1e-3).solve()
        AdaptiveSolver(chain, w * dx, tolerance=1e-3, data={copy: None}).solve()
    lagged = fd.NonlinearVariationalProblem(fd.replace(second.F, {T: copy, w: T}), T, first.bcs)
    for pair, meaning in ((chain, w), ([lagged, second], T)):
        with pytest.raises(ValueError, match="holds the solution"):
            AdaptiveSolver(pair, w * dx, data={copy: meaning})


def test_bad_input():
    first, second = rods()
    goal, V = second.u * dx, second.u.function_space()
    tied = fd.NonlinearVariationalProblem(second.F, second.u, fd.DirichletBC(V, 2 * first.u, 1))
    for chain, keywords, error, message in [
        ([], {}, TypeError, "problem must be a NonlinearVariationalProblem"),
        ([second, first], {}, ValueError, "holds T, the unknown of a later one"),
        ([first, first], {}, ValueError, "the same unknown"),
        ([first, rods()[1]], {}, ValueError, "several meshes"),
        ([first, tied], {}, ValueError, "A DirichletBC of problem 1 holds T"),
        ([first, second], {"solver_parameters": [{}]}, TypeError, "an entry for each"),
        ([first, second], {"solver_parameters": [{}, 1]}, TypeError, "must be a dictionary"),
    ]:
        with pytest.raises(error, match=message):
            AdaptiveSolver(chain, goal, **keywords)
    with pytest.raises(TypeError, match="an entry for each problem"):
        AdaptiveSolver([first, second], goal).solve((0, None))
