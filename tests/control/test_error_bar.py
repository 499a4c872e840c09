"""The error bar on made-up histories, whose true errors are known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up import evidence, judged

from firedrake_dwr.control.policy import Policy

growths = st.lists(st.floats(2, 6), min_size=2, max_size=6)
signs = st.sampled_from([-1, 1])


def sizes(factors):
    return np.cumprod([100, *factors]).astype(int).tolist()


@given(growths, st.sampled_from([0.5, 0.75, 1]), st.floats(-0.9, 0.45), signs)
def test_the_bar_holds_a_fixed_share_that_the_enriched_space_misses(factors, rate, share, sign):
    errors = {n: sign * n**-rate for n in sizes(factors)}
    last = judged(evidence(n, e, share * e) for n, e in errors.items()).verdicts[-1]
    error = abs(errors[last.evidence.dofs])
    assert error * (1 - 1e-6) <= last.bars[0] <= 3 * error


@given(growths, st.floats(0, 1e-3))
def test_a_first_level_does_not_trust_an_estimate_that_cancels(factors, surviving):
    (verdict,) = judged([evidence(sizes(factors)[-1], surviving, activity=1.0)]).verdicts
    assert verdict.bars[0] >= 1


@given(st.floats(0.1, 0.4))
def test_one_lucky_level_does_not_shrink_the_bar(share):
    # The last two corrected goals agree to the last digit, and are both wrong.
    levels = [evidence(n, 1 / n, share / m) for n, m in [(100, 100), (400, 1600), (1600, 1600)]]
    assert judged(levels).verdicts[-1].bars[0] >= (1 - 1e-9) / 1600


@given(growths, st.floats(0, 1e-16))
def test_no_bar_is_below_round_off(factors, error):
    verdict = judged((evidence(n, error) for n in sizes(factors)), tolerance=1e-18).verdicts[-1]
    assert verdict.is_at_noise and verdict.are_below_noise.all() and not verdict.met.any()


@pytest.mark.parametrize("share, is_distrusted", [(0.1, False), (0.5, False), (0.9, True)])
def test_the_next_level_exposes_a_poor_recovery(share, is_distrusted):
    judge = judged([evidence(100, 1e-2, share * 1e-2, solved=())])
    assert judge.distrusts_recovery(evidence(400, 25e-4, share * 25e-4, solved=())) == is_distrusted


def test_a_zero_goal_is_known_only_after_enough_growth():
    verdicts = judged(evidence(n, 1 / n, exact=0.0) for n in sizes([4, 4])).verdicts
    assert [verdict.are_zero[0] for verdict in verdicts] == [False, False, True]


@pytest.mark.parametrize(
    "facts, policy",
    [({"is_blind": True}, None), ({"needs_second_mesh": True}, None), ({}, Policy("recover"))],
)
def test_some_first_levels_have_no_bar(facts, policy):
    assert judged([evidence(100, 1e-9, **facts)], policy).verdicts[0].bars[0] == np.inf


@pytest.mark.parametrize("share, is_distrusted", [(0.2, False), (0.4, True)])
def test_a_recovery_that_may_fail_unnoticed_must_earn_trust(share, is_distrusted):
    before, now = (
        evidence(n, 1 / n, share / n, solved=(), recovery_needs_evidence=True) for n in (100, 6400)
    )
    assert judged([before]).distrusts_recovery(now) == is_distrusted


def test_twelve_digits_can_be_had_on_a_fair_mesh_but_not_on_a_huge_one():
    fair, huge = (
        judged([evidence(n, 0.0)], tolerance=1e-12).verdicts[0] for n in (50_000, 250_000)
    )
    assert fair.met.all() and not fair.are_below_noise.any()
    assert huge.are_below_noise.all() and not huge.met.any()


def test_a_wild_first_level_is_forgotten():
    levels = [evidence(100, 1e-2, 1e-1), *(evidence(n, 1 / n, 0.1 / n) for n in sizes([4] * 3)[1:])]
    assert judged(levels).verdicts[-1].bars[0] < 1.1 / 6400


def test_small_steps_forget_it_too():
    levels = [evidence(n, 1 / n, 0.1 / n) for n in sizes([2] * 3)[1:]]
    assert judged([evidence(100, 1e-2, 1e-1), *levels]).verdicts[-1].bars[0] < 1.1 / 800


def test_levels_that_hardly_differ_are_no_yardsticks():
    """Their corrected goals agree, as the cells that were split did not hold what is missed."""
    levels = [evidence(n, 1 / n, 0.3 / min(n, 400)) for n in (100, 400, 440, 480)]
    assert judged(levels).verdicts[-1].bars[0] >= 0.8 / 480


@pytest.mark.parametrize("q", [0.75, 0.99])
def test_a_slow_fall_widens_the_bar_but_never_without_end(q):
    levels = [evidence(n, q**k, 0.3 * q**k) for k, n in enumerate(sizes([4]))]
    # Two levels so alike count as one, whose bar is twice its estimate.
    assert min(q, 0.75) * 0.9 <= judged(levels).verdicts[-1].bars[0] <= 1.401 * q


def test_levels_that_are_all_alike_are_no_better_than_the_first():
    levels = [evidence(n, 0.5 + 50 / n, 0.5) for n in (100, 110, 120)]
    assert judged(levels).verdicts[-1].bars[0] == pytest.approx(2 * 50 / 120)


# With a larger share, the finer mesh's goal outgrows this one's, and there is no bar.
@given(st.integers(1, 4), st.floats(0.5, 4), st.floats(-0.999, 0.2))
def test_a_finer_mesh_shows_what_no_level_does(halvings, order, share):
    """The corrected goal is off by the same on both levels, and that falls like a power of h."""
    finer = np.array([1 - share * 2.0 ** (-order * halvings)])
    levels = [evidence(100, share + 4e-3, share), evidence(400, share + 1e-3, share)]
    assert judged(levels).verdicts[-1].bars[0] < 2e-3
    levels[1] = replace(levels[1], finer=finer, halvings=halvings)
    assert abs(share + 1e-3) * (1 - 1e-9) <= judged(levels).verdicts[-1].bars[0] < 4


def test_a_lag_is_seen_behind_a_first_error_that_the_estimate_held():
    levels = [evidence(100, 20.0, 1.0), *(evidence(n, 800 / n, 400 / n) for n in (400, 500, 640))]
    assert judged(levels).verdicts[-1].bars[0] >= 0.999 * 800 / 640


@pytest.mark.parametrize("lag", [0.9, 1.0, 1.5])
def test_a_next_degree_that_gains_nothing_leaves_a_wide_but_finite_bar(lag):
    levels = (evidence(n, 1 / n, lag=lag) for n in (100, 400, 1600))
    assert 4 / 1600 < judged(levels).verdicts[-1].bars[0] < 6 / 1600


@pytest.mark.parametrize(("factor", "is_bounded"), [(1.1, True), (2, False)])
def test_a_goal_that_outgrows_its_last_estimate_has_no_bar(factor, is_bounded):
    """As a flux does through a layer that is far thinner than the cells."""
    levels = [evidence(100 * 4**k, 1 - 1e-3 * factor**k, 1 - 1.2e-3 * factor**k) for k in (0, 1)]
    assert np.isfinite(judged(levels).verdicts[-1].bars[0]) == is_bounded
    checked = replace(levels[0], finer=levels[1].corrected, halvings=1)
    assert np.isfinite(judged([checked]).verdicts[-1].bars[0]) == is_bounded
