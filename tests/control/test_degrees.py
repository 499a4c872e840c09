"""The choice of degree, on made-up histories."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up import evidence, judged

from firedrake_dwr.control.degrees import looks_much_faster_higher, next_degree
from firedrake_dwr.control.limits import Limits


def after(sizes, share, **limits):
    """The next degree, if the enriched space has missed that share of each level's error."""
    levels = [evidence(n, 1 / n, share / n) for n in sizes]
    verdict = judged(levels, tolerance=limits["tolerance"]).verdicts[-1]
    limits = Limits((), 1, **limits)
    return next_degree(verdict, len(sizes) > 1, limits), looks_much_faster_higher(verdict, limits)


@given(st.floats(-12, -3), st.floats(0, 1), st.integers(1, 8))
def test_a_tighter_tolerance_never_gets_a_much_lower_degree(exponent, step, highest):
    loose, tight = (
        after([100, 400], 0.05, tolerance=10**k, max_degree=highest)[0]
        for k in (exponent, exponent - 3 - step)
    )
    assert 1 <= loose <= tight <= highest


@pytest.mark.parametrize(
    "sizes, share, tolerance, rises, is_advised",
    [
        ([100, 400], 0.05, 1e-7, True, True),
        ([100, 400], 0.05, 1e-3, False, False),
        # New kernels would take longer than the one small level that is left, but not than two.
        ([25, 100], 0.01, 2e-3, False, False),
        ([100, 400], 0.05, 5e-4, True, False),
        ([10_000, 40_000], 0.05, 1e-5, True, False),
        # A run of seconds needs no advice.
        ([25, 100], 0.01, 3.5e-5, True, False),
        ([25, 100], 0.01, 2e-5, True, True),
        # A shock.
        ([100, 400], 0.45, 1e-7, False, False),
        # One level shows nothing, but may leave no choice.
        ([100], 0.05, 1e-5, False, False),
        ([100], 0.05, 1e-10, True, False),
    ],
)
def test_when_the_degree_rises(sizes, share, tolerance, rises, is_advised):
    degree, advice = after(sizes, share, tolerance=tolerance, max_degree=6)
    assert (degree > 1, advice) == (rises, is_advised)


@given(st.integers(2, 8))
def test_the_first_bar_of_a_new_degree_holds_a_cracks_error(degree):
    share = (degree / (degree + 1)) ** 2
    levels = [evidence(100, 1e-2), evidence(900, 1e-3, share * 1e-3, degree=degree)]
    assert judged(levels).verdicts[-1].bars[0] >= 1e-3 * (1 - 1e-9)


def test_a_degree_that_ends_on_this_mesh_beats_one_that_must_refine():
    """Degree 2 would solve here and again on a finer mesh."""
    assert after([1000, 4000], 0.05, tolerance=1e-5, max_degree=6)[0] == 3


def test_a_degree_is_not_skipped_for_a_saving_that_denser_cells_would_eat():
    assert after([1000, 4000], 0.05, tolerance=1e-6, max_degree=6)[0] == 2


@pytest.mark.parametrize("degree", [4, 8])
def test_that_bar_has_room_for_mixed_conditions_but_wastes_no_level(degree):
    """A crack that is clamped on one side converges like 1 / p."""
    share = degree / (degree + 1)
    levels = [evidence(100, 1e-2), evidence(900, 1e-3, share * 1e-3, degree=degree)]
    assert 0.9e-3 < judged(levels).verdicts[-1].bars[0] < 1.5e-3
