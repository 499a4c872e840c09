"""Whole runs, against true errors."""

import numpy as np
import problems
import pytest
from tsfc.ufl_utils import extract_firedrake_constants

from firedrake_dwr import BulkMarking


def solves(history):
    estimates = [level.estimate for level in history]
    return sum(e.enriched_primal_solves + e.enriched_adjoint_solves for e in estimates)


def run(case, **keywords):
    solver = case.solver(**keywords)
    solver.solve()
    return solver


@pytest.mark.parametrize(
    "weights, low, high", [("solve", 0.97, 1.03), ("smart", 0.8, 1.25), ("recover", 0.8, 1.25)]
)
@pytest.mark.parametrize("marking", ["predictive", "bulk"])
def test_poisson(weights, low, high, marking, slope):
    history = run(problems.poisson(), weights=weights, marking=marking, max_dofs=12_000).history
    levels = [level for level in history if level.dofs > 500]
    assert all(low < level.effectivity < high for level in levels)
    assert -1.15 < slope(levels) < -0.85
    # A smart run confirms its last level, and solves on fewer than half of the others.
    least, most = {"solve": [2 * len(history)] * 2, "smart": (1, len(history)), "recover": (0, 0)}[
        weights
    ]
    assert least <= solves(history) <= most


@pytest.mark.parametrize("marking", ["fixed", "mean", BulkMarking(0.8)])
def test_other_markings_converge(marking, slope):
    history = run(problems.poisson(), marking=marking, max_dofs=5000).history
    assert -1.2 < slope(history[2:]) < -0.8


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 3])
def test_higher_degrees_converge_at_their_rate(degree, slope):
    history = run(problems.poisson(degree), max_dofs=8000).history
    assert -1.25 * degree < slope(history[1:]) < -0.8 * degree
    assert history[-1].effectivity == pytest.approx(1, abs=0.1)


def test_p_laplacian_integral(slope):
    runs = {
        (weights, marking): run(
            problems.p_laplace(), weights=weights, marking=marking, max_dofs=8000
        ).history
        for weights in ("smart", "solve")
        for marking in ("bulk", "predictive")
    }
    cost = {key: history[-1].error * history[-1].dofs for key, history in runs.items()}
    for marking in ("bulk", "predictive"):
        levels = [level for level in runs["solve", marking] if level.dofs > 200]
        assert -1.2 < slope(levels) < -0.85
        assert solves(runs["smart", marking]) <= 0.6 * solves(runs["solve", marking])
        assert cost["smart", marking] < 8
    # Bulk marking leaves the slit's tip a fixed share of the error, and so of the remainder.
    levels = runs["solve", "predictive"][2:]
    assert slope(levels, lambda level: level.estimate.remainder) < slope(levels) - 0.1
    assert cost["smart", "predictive"] < 1.3 * cost["smart", "bulk"]
    assert len(runs["smart", "predictive"]) < 0.6 * len(runs["smart", "bulk"])


@pytest.mark.parametrize("goal", ["point", "printed point"])
def test_p_laplacian_point_value(goal):
    solver = run(problems.p_laplace(goal), tolerance=1e-5)
    assert solver.converged and abs(solver.estimate.error) < 1e-5


def test_smart_weights_notice_a_point_goal_on_a_vertex():
    case = problems.frame().solved()
    recovered, smart = (case.estimator(weights=w).estimate() for w in ("recover", "smart"))
    assert abs(recovered.effectivity) < 0.1
    assert smart.enriched_primal_solves == 1 and smart.effectivity > 0.6


OTHERS = {
    "frame": (problems.frame, 1),
    "sine data": (problems.sine_data, 1),
    "interior penalty": (problems.interior_penalty, 1),
    "mixed Poisson": (problems.mixed_poisson, 1),
    "two layers": (problems.two_layers, 1),
    "stretched": (problems.stretched, 1),
    "disc": (problems.disc, 1),
    "3D corner": (problems.corner_3d, 2 / 3),
    "reaction in 1D": (lambda: problems.reaction(1), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("weights, low, high", [("solve", 0.8, 1.2), ("smart", 0.6, 1.5)])
@pytest.mark.parametrize("name", OTHERS)
def test_effectivity_and_rate(name, weights, low, high, slope):
    make, rate = OTHERS[name]
    case = make()
    size = {1: 2000, 2: 15_000, 3: 6000}[case.problem.u.function_space().mesh().geometric_dimension]
    history = run(case, weights=weights, max_dofs=size).history
    assert len(history) < 10
    assert all(low < level.effectivity < high for level in history[-2:])
    # On the first levels, errors of both signs can cancel.
    assert -1.5 * rate < slope(history[-3:]) < -0.75 * rate


@pytest.mark.slow
def test_interface_goal():
    solver = run(problems.two_layers("interface"), tolerance=1e-7)
    assert solver.converged and abs(solver.estimate.error) < 1e-7


@pytest.mark.slow
def test_point_derivative():
    solver = run(problems.frame("derivative", degree=2), tolerance=2e-5)
    assert solver.converged and abs(solver.estimate.error) < 2e-5


@pytest.mark.slow
def test_tolerances_hold_without_waste():
    """The short version of the reliability benchmark."""
    cases = [
        (problems.poisson, 1e-3),
        (problems.p_laplace, 3e-2),
        (problems.frame, 3e-4),
        (problems.sine_data, 1e-3),
        (problems.two_layers, 1e-4),
    ]
    ratios = []
    for make, loosest in cases:
        for tolerance in loosest * np.logspace(0, -1.5, 4):
            solver = run(make(), tolerance=tolerance)
            assert solver.converged and solver.error_bar <= tolerance
            ratios.append(abs(solver.estimate.error) / tolerance)
    assert np.mean(np.array(ratios) <= 1) >= 0.95 and max(ratios) < 2
    assert np.median(ratios) >= 0.2


@pytest.mark.slow
def test_continuation_in_the_reynolds_number():
    case = problems.cylinder("drag")
    (viscosity,) = extract_firedrake_constants(case.problem.F)
    solver = case.solver(tolerance=5e-3)
    viscosity.assign(4e-3)
    solver.solve()
    assert solver.estimate.goal > 2 * case.exact
    dofs = solver.history[-1].dofs
    viscosity.assign(1e-3)
    solver.solve()
    assert solver.history[0].dofs == dofs
    assert solver.converged and abs(solver.estimate.error) < 5e-3
