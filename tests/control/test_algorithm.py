"""The loop, the stop and the step, on problems that are only numbers."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up import MadeUp, evidence

from firedrake_dwr.control.policy import Policy
from firedrake_dwr.control.steps import BINS, Aim, Forecast


def converging(share=0.1, **facts):
    return MadeUp(lambda n, solved: evidence(n, 1 / n, share / n, solved=solved, **facts))


@given(st.floats(-5, -3), st.floats(-0.5, 0.45))
def test_a_run_ends_confirmed_and_within_its_tolerance(exponent, share):
    problem, tolerance = converging(share), 10**exponent
    assert problem.run(tolerance=tolerance) == "tolerance"
    assert tolerance / 4 <= 1 / problem.dofs <= tolerance * (1 + 1e-6)
    assert problem.attempted == {"primal", "adjoint"}


def test_each_level_is_kept_before_anything_else_can_fail():
    problem = converging()
    problem.run(max_levels=2)
    assert problem.log == ["keep", "plan", "next", "keep", "solve", "keep", "last"]


def test_a_stop_that_solved_weights_contradict_is_taken_back():
    problem = MadeUp(lambda n, solved: evidence(n, 1 / n, (not solved) * 0.99 / n, solved=solved))
    assert problem.run(tolerance=1e-3) == "tolerance"
    assert problem.dofs >= 1000


def test_nothing_is_solved_if_the_user_wants_no_confirmation():
    problem = converging()
    assert problem.run(Policy(confirm=False), tolerance=1e-4) == "tolerance"
    assert "solve" not in problem.log


@pytest.mark.parametrize(
    "reason, facts, limits",
    [
        ("max_dofs", {}, {"tolerance": 1e-9, "max_dofs": 5000}),
        ("max_levels", {}, {"tolerance": 1e-9, "max_levels": 3}),
        ("round-off", {}, {"tolerance": 1e-17}),
        ("round-off", {"iteration": 1.0}, {"tolerance": 1e-9}),
        ("round-off", {"is_at_resolution_limit": True}, {"tolerance": 1e-9}),
        ("unconfirmed", {"failed": True}, {"tolerance": 1.0}),
        ("nothing marked", {"is_blind": True, "activity": 0.0}, {"tolerance": 1.0}),
    ],
)
def test_each_reason_to_stop(reason, facts, limits):
    problem = converging(**facts)
    assert problem.run(**limits) == reason
    assert problem.dofs <= limits.get("max_dofs", 30_000)


@given(st.lists(st.integers(0, 200), min_size=30, max_size=300), st.floats(1e-6, 0.9))
def test_a_step_goes_no_further_than_its_aim(bins, reduction):
    bins = np.array([0, *bins])
    sums = np.bincount(bins, 2.0 ** (-bins / 16), BINS)
    forecast = Forecast(np.bincount(bins, minlength=BINS), sums, order=2, dimension=2, step=0.5)
    assert (np.diff(forecast.growth) >= 0).all() and (np.diff(forecast.reduction) <= 1e-12).all()
    final = forecast.threshold_to_reach(reduction)
    step = forecast.next_threshold(Aim(reduction, 10**9), len(bins))
    assert forecast.reduction[final] <= reduction
    assert step <= final and 1 < forecast.growth[step] <= 5.6


def test_the_rules_run_without_firedrake():
    script = f"""
import sys, types
sys.modules.update(dict.fromkeys(["firedrake", "ufl", "petsc4py", "mpi4py"]))
sys.modules["firedrake_dwr"] = package = types.ModuleType("firedrake_dwr")
package.__path__ = [{str(Path(__file__).parents[2] / "firedrake_dwr")!r}]
from made_up import MadeUp, evidence
print(MadeUp(lambda n, solved: evidence(n, 1 / n, solved=solved)).run(tolerance=1e-4))
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent)
    assert output.strip() == b"tolerance"
