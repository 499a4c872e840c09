"""The loop, the stop and the step, on problems that are only numbers."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up import MadeUp, evidence

from firedrake_dwr.control.limits import Limits
from firedrake_dwr.control.policy import Policy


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


def test_the_default_is_three_digits_and_no_more():
    problem = converging()
    assert problem.run() == "tolerance" and 1000 <= problem.dofs < 1500


@pytest.mark.parametrize("digits, reason", [(5.8, "tolerance"), (6.1, "max_dofs")])
def test_a_run_without_limits_fills_a_workstation_and_no_more(digits, reason):
    assert converging().run(tolerance=10**-digits) == reason


@pytest.mark.parametrize("levels, reason", [(40, "tolerance"), (70, "max_levels")])
def test_a_marking_that_adds_a_few_cells_is_given_time_but_ends(levels, reason):
    problem = converging(0.0)
    problem.most_growth = 1.1
    assert problem.run(tolerance=1e-2 / 1.1**levels) == reason


@pytest.mark.parametrize("days, fits", [(8, True), (16, False)])
def test_steps_of_ten_seconds_may_cover_a_week_but_not_two(days, fits):
    assert (days * 8640 <= Limits((), 1).max_steps) == fits


@pytest.mark.parametrize("needed, reason", [(40_000, "tolerance"), (100_000, "nothing marked")])
def test_a_small_region_is_sought_while_that_is_cheap(needed, reason):
    def describe(n, solved):
        return evidence(n, 0.0, is_blind=True) if n < needed else evidence(n, 1 / n, solved=solved)

    problem = MadeUp(describe)
    problem.planned = 2000 if reason == "nothing marked" else 3000
    assert problem.run(tolerance=1e-2) == reason


@pytest.mark.parametrize("failures, reason", [(2, "tolerance"), (4, "unconfirmed")])
def test_an_enriched_solve_may_fail_on_the_coarsest_meshes(failures, reason):
    problem = MadeUp(lambda n, solved: evidence(n, 1 / n, failed=problem.levels <= failures))
    assert problem.run(tolerance=1.0) == reason


@pytest.mark.parametrize("factor, reason", [(7, "tolerance"), (15, "round-off")])
def test_an_inexact_solver_ends_a_run_only_once_it_swamps_the_mesh(factor, reason):
    problem = MadeUp(lambda n, solved: evidence(n, 1 / n, iteration=factor / n))
    assert problem.run(tolerance=1e-3) == reason


@pytest.mark.parametrize("confirm", [True, False])
def test_a_finer_mesh_leads_the_run_until_the_estimate_agrees_with_it(confirm):
    """Below 1,000 unknowns, the estimate sees none of the error."""

    def describe(n, solved):
        finer = dict(finer=np.array([1 - 1 / (16 * n)]), halvings=2) if n in problem.checked else {}
        return evidence(n, 1 / n, (n < 1000) * (1 - 1e-6) / n, solved=solved, **finer)

    problem = MadeUp(describe)
    assert problem.run(Policy(confirm=confirm), tolerance=1e-3) == "tolerance"
    assert (problem.dofs >= 1000) == confirm
    assert len(problem.checked) == confirm * problem.levels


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
