"""The planner, on cells and steps that are only numbers and whose errors fall as theory says."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up import evidence, judged

from firedrake_dwr.control.forecast import Pieces, thresholds
from firedrake_dwr.control.limits import Limits
from firedrake_dwr.control.steps import Aim, aim_after

NO_STEPS = Pieces(1, 1, 1.0, np.zeros(1), 1.0)


def cells(order=2, count=200, octaves=4):
    """Triangles whose errors sum to 1, and are spread evenly over so many `octaves`."""
    errors = np.logspace(0, -octaves, count, base=2)
    return Pieces(order, 2, 0.5, errors / errors.sum(), 1.0)


def split(pieces, threshold):
    halvings = pieces.halvings(threshold)
    counts = np.exp2(pieces.dimension * halvings).astype(int)
    errors = pieces.errors * np.exp2(-pieces.order * halvings) / counts
    return replace(pieces, errors=np.repeat(errors, counts))


def aim_for(level, **limits):
    judge = judged([level], **limits)
    return aim_after(judge.verdicts[-1], Limits((), 1, **limits), judge)


def run(mesh, tolerance, steps=NO_STEPS):
    """Each level's cells and steps."""
    levels = [(mesh, steps)]
    while (error := mesh.errors.sum() + steps.errors.sum()) > tolerance:
        mesh, steps = replace(mesh, costs=len(steps.errors)), replace(steps, costs=len(mesh.errors))
        # A first level's bar is twice its estimate.
        aim = aim_for(evidence(100, error), tolerance=2 * tolerance)
        threshold, _ = thresholds([mesh], steps, aim.reduction, np.inf)
        levels.append((mesh := split(mesh, threshold), steps := split(steps, threshold)))
    return levels


@pytest.mark.parametrize("order, gain, most_levels", [(2, 200, 6), (4, 2e3, 5), (6, 1e6, 5)])
def test_a_tolerance_takes_few_levels_and_little_more_than_the_best_mesh(order, gain, most_levels):
    first = cells(order)
    sizes = [len(mesh.errors) for mesh, _ in run(first, 1 / gain)]
    # With equal errors, N = (Σ η^(1 / (1 + r)))^(1 + 1 / r) / tolerance^(1 / r), at the rate r.
    rate = order / 2
    best = (first.errors ** (1 / (1 + rate))).sum() ** (1 + 1 / rate) * gain ** (1 / rate)
    assert len(sizes) <= most_levels
    assert best <= sizes[-1] < 1.3 * best and sum(sizes) < 2.2 * best


@pytest.mark.parametrize("order, most_gain", [(2, 6), (4, 10)])
def test_a_level_on_the_way_gains_no_more_than_indicators_foresee(order, most_gain):
    mesh = cells(order, octaves=2)
    threshold, _ = thresholds([mesh], NO_STEPS, 1e-12, np.inf)
    assert most_gain / 2 < 1 / mesh.error(threshold) < most_gain


@given(st.lists(st.floats(0, 12), min_size=30, max_size=300), st.floats(1e-6, 0.9))
def test_a_step_goes_no_further_than_its_aim(octaves, reduction):
    mesh = replace(cells(), errors=np.exp2(-np.array([0, *octaves])))
    threshold, final = thresholds([mesh], NO_STEPS, reduction, np.inf)
    assert mesh.error(final) <= reduction * mesh.errors.sum() < mesh.error(final - 1)
    assert threshold <= final and 1 < mesh.growth(threshold) <= 5.6


def test_the_last_level_lands_close_to_its_aim():
    mesh = cells(count=5000)
    for reduction in np.linspace(0.3, 0.5, 30):
        threshold, _ = thresholds([mesh], NO_STEPS, reduction, np.inf)
        assert 0.96 * reduction < mesh.error(threshold) <= reduction


def test_cells_that_differ_by_a_solvers_accuracy_are_refined_alike():
    mesh = replace(cells(), errors=np.linspace(0.99, 1, 200))
    threshold, _ = thresholds([mesh], NO_STEPS, 0.7, np.inf)
    assert set(mesh.halvings(threshold)) == {0.5}


def test_a_run_to_a_limit_ends_just_under_it_in_equal_steps():
    mesh, growths = cells(), []
    while (room := 20_000 / len(mesh.errors)) > 1.1:
        threshold, _ = thresholds([mesh], NO_STEPS, 0.0, room)
        growths.append(mesh.growth(threshold))
        mesh = split(mesh, threshold)
    assert room >= 1 and len(growths) == 4 and max(growths) < 1.1 * min(growths)


def test_a_run_of_so_many_levels_takes_small_steps():
    aim, mesh = aim_for(evidence(100, 1e-2), max_levels=5), cells()
    threshold, _ = thresholds([mesh], NO_STEPS, aim.reduction, aim.most_growth)
    assert mesh.growth(threshold) == pytest.approx(2, rel=0.05)


def test_a_near_miss_is_followed_by_a_level_that_is_worth_its_solve():
    assert 0.6 < aim_for(evidence(100, 0.505), tolerance=1.0).reduction < 0.8


@pytest.mark.parametrize("surviving, surprise", [(1, 1.1), (1 / 16, 2), (1e-6, 2.5)])
def test_the_aim_has_room_for_cancellation_that_does_not_last(surviving, surprise):
    """The next error may be that much larger than foreseen, but no more is paid for."""
    judge = judged(
        [evidence(n, 1 / n, activity=1 / n / surviving) for n in (100, 400)], tolerance=1e-4
    )
    aim = aim_after(judge.verdicts[-1], Limits((), 1, tolerance=1e-4), judge)
    assert 0.8e-4 < surprise * aim.reduction / 400 <= 1e-4


def test_a_large_first_level_is_refined_for_its_estimate_and_not_for_its_worst_case():
    def reduction(dofs, tolerance):
        judge = judged([], tolerance=tolerance)
        verdict = judge.assess(evidence(dofs, 0.1, activity=1.0))
        return aim_after(verdict, Limits((), 1, tolerance=tolerance), judge).reduction

    assert reduction(100, 0.05) < 0.05
    assert reduction(5000, 0.05) == pytest.approx(0.9 * 0.05 / 0.2)
    # The second level must differ enough from the first to get a bar from it.
    assert reduction(5000, 0.5) < 0.55


def test_a_wary_aim_lengthens_a_short_step_and_splits_a_long_one():
    aim = Aim(0.3, 10**6)
    short, long = aim.warier(50_000, 100_000), aim.warier(20_000, 400_000)
    assert short.reduction < 0.25 and short.max_dofs == 200_000
    assert 4 < long.max_dofs / 20_000 < 6


def test_a_corner_is_graded_at_once_only_if_its_peak_has_lasted():
    mesh = replace(cells(), errors=np.ones(10))
    threshold, _ = thresholds([mesh], NO_STEPS, 0.5, np.inf)
    shares = np.array([0.0, 0.9, 1100.0])
    assert mesh.grading(threshold, shares, True).tolist() == [0, 0, 10]
    assert mesh.grading(threshold, shares, False).tolist() == [0, 0, 4]


def steps(order, error):
    return replace(
        cells(order, count=20), dimension=1, step=1.0, errors=error * cells(count=20).errors
    )


@pytest.mark.parametrize("order, gain", [(1, 30), (3, 100), (5, 100)])
@pytest.mark.parametrize("error", [0.1, 1, 10])
def test_space_and_time_share_a_tolerance_for_about_the_least_work(order, gain, error):
    first, tolerance = (cells(), steps(order, error)), (1 + error) / gain
    levels = run(first[0], tolerance, first[1])
    # The work N n is least where the errors are in the inverse ratio of their rates, 1 and `order`.
    least = 1.0
    for part, rate, share in zip(first, (1, order), (order, 1), strict=True):
        least *= (part.errors ** (1 / (1 + rate))).sum() ** (1 + 1 / rate)
        least /= (tolerance * share / (1 + order)) ** (1 / rate)
    assert least <= np.prod([len(part.errors) for part in levels[-1]]) < 1.7 * least
    assert len(levels) <= 5


def test_a_part_whose_error_is_negligible_is_left_alone_or_joined():
    mesh, short = replace(cells(), costs=20.0), replace(steps(3, 1e-6), costs=200.0)
    threshold, _ = thresholds([mesh], short, 0.3, np.inf)
    assert not short.halvings(threshold).any()
    assert (replace(short, least=-1.0).halvings(threshold) == -1).all()
    threshold, _ = thresholds([mesh], long := replace(steps(3, 1e3), costs=200.0), 0.3, np.inf)
    assert not mesh.halvings(threshold).any() and long.growth(threshold) > 1


def test_what_has_been_joined_is_not_split_again():
    pieces = replace(steps(3, 1), errors=np.logspace(0, -8, 50), least=-3.0)
    threshold, _ = thresholds([cells()], pieces, 0.5, np.inf)
    halvings = pieces.halvings(threshold)
    joined = replace(pieces, errors=(pieces.errors * np.exp2(-4 * halvings))[halvings < 0])
    assert len(joined.errors) > 10 and (joined.halvings(threshold) <= 0).all()
