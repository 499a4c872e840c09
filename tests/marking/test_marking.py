import firedrake as fd
import numpy as np
import pytest

from firedrake_dwr import BulkMarking, FixedShareMarking, MeanMarking


def marked(strategy, values):
    indicators = fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(len(values)), "DG", 0))
    indicators.dat.data[:] = values
    return np.flatnonzero(strategy(indicators).dat.data_ro).tolist()


@pytest.mark.parametrize(
    "strategy, expected",
    [
        (BulkMarking(0.5), [1]),
        (BulkMarking(0.51), [1, 4]),
        (BulkMarking(0.9), [0, 1, 4]),
        (BulkMarking(1), [0, 1, 2, 4]),
        (FixedShareMarking(0.4), [1, 4]),
        (FixedShareMarking(1), [0, 1, 2, 3, 4]),
        (MeanMarking(), [1, 4]),
    ],
)
def test_strategies_mark_the_largest_absolute_values(strategy, expected):
    assert marked(strategy, [3, -10, 1, 0, 6]) == expected


@pytest.mark.parametrize("strategy", [BulkMarking(0.1), FixedShareMarking(0.1)])
def test_ties_are_marked_alike(strategy):
    assert marked(strategy, [1, 0.5, -1 + 1e-10, 1 + 1e-10]) == [0, 2, 3]


@pytest.mark.parametrize("fraction", [0, 1.5, float("nan"), "half"])
def test_bad_fractions_are_refused(fraction):
    with pytest.raises((TypeError, ValueError), match="fraction must be a number above 0"):
        BulkMarking(fraction)
