"""The closing warnings of made-up runs: each cause and remedy, with its evidence and without."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up import evidence, judged

from firedrake_dwr.control import advice

SIZES = [100, 400, 1600, 6400]


def doubts(levels, is_point=False, tolerance=1e-4):
    return advice.doubts(judged(levels, tolerance=tolerance).verdicts, ["lift"], [is_point], "(0)")


def remedy(levels, reason, tolerance=1e-6):
    return advice.shortfall(judged(levels, tolerance=tolerance).verdicts, reason, ["lift"], "(0)")


@given(st.floats(1, 2), st.booleans(), st.booleans())
def test_a_goal_may_be_infinite_only_if_it_grows(factor, grows, is_point):
    levels = [
        evidence(n, factor**k, exact=factor**k + (k if grows else (-1) ** k))
        for k, n in enumerate(SIZES)
    ]
    (message,) = doubts(levels, is_point)
    assert message.startswith("lift is not converging") and "near (0)" in message
    assert ("infinite" in message) == grows and ("point" in message) == (grows and is_point)
    assert "Raise" not in remedy(levels, "max_dofs")


@pytest.mark.parametrize("share, is_doubted", [(0.2, False), (0.8, True)])
def test_failing_saturation_is_doubted(share, is_doubted):
    levels = [evidence(n, 1 / n, share / n) for n in SIZES]
    assert [each.startswith("The estimate is too small") for each in doubts(levels)] == [
        True
    ] * is_doubted
    assert "Raise max_dofs" in remedy(levels, "max_dofs")


@pytest.mark.parametrize(
    "last, tolerance, words",
    [
        (evidence(100, 1e-3), 1e-18, "Relax the tolerance"),
        (evidence(100, 1e-3, is_at_resolution_limit=True), 1e-6, "too small to be split"),
        (evidence(100, 1e-3, activity=1e-5, iteration=1e-3), 1e-6, "Tighten its tolerances"),
        (evidence(100, 1e-3, activity=0.0), 1e-6, "indicators are at round-off"),
    ],
)
def test_the_causes_of_round_off_are_told_apart(last, tolerance, words):
    assert words in remedy([last], "round-off", tolerance)
