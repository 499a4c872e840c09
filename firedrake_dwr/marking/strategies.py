"""Marking strategies: functions from the signed indicators to a DG0 marker.

Thresholds are found by reductions, and cells that tie with one are marked alike, so the marker
does not depend on the partition.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from firedrake_dwr.algebra.vectors import largest, load, values_of
from firedrake_dwr.control.checks import number

Marking = Callable[[fd.Function], fd.Function]

# Indicators this close are equal but for the accuracy of the solvers.
_TIE = 1e-6


@dataclass(frozen=True)
class _ShareMarking:
    fraction: float

    def __post_init__(self) -> None:
        allowed = "a number above 0 and at most 1"
        if not 0 < number(self.fraction, "fraction", allowed) <= 1:
            raise ValueError(f"fraction must be {allowed}, not {self.fraction!r}.")

    def _mark(self, indicators: fd.Function, measure: Callable) -> fd.Function:
        """Mark the largest indicators, until they hold the fraction of the `measure`."""
        sizes, comm = np.abs(values_of(indicators)), indicators.comm
        ordered = np.sort(sizes)
        held = np.append(np.cumsum(measure(ordered)[::-1])[::-1], 0.0)
        wanted = (1 - 1e-12) * self.fraction * comm.allreduce(held[0])
        # Bisection of the exponent, as indicators span many orders of magnitude.
        peak = largest(sizes, comm)
        low, high = -200.0, 1.0
        while high - low > 1e-3 * _TIE:
            middle = (low + high) / 2
            if comm.allreduce(held[np.searchsorted(ordered, peak * 2**middle)]) >= wanted:
                low = middle
            else:
                high = middle
        return _marker(indicators, sizes, peak * 2**low if low > -200 else 0.0)


@dataclass(frozen=True)
class BulkMarking(_ShareMarking):
    """Dörfler's marking: the fewest cells that hold `fraction` of the absolute indicators."""

    fraction: float = 0.5

    def __call__(self, indicators: fd.Function) -> fd.Function:
        return self._mark(indicators, np.asarray)


@dataclass(frozen=True)
class FixedShareMarking(_ShareMarking):
    """Marks the `fraction` of the cells that has the largest absolute indicators."""

    fraction: float = 0.2

    def __call__(self, indicators: fd.Function) -> fd.Function:
        return self._mark(indicators, np.ones_like)


@dataclass(frozen=True)
class MeanMarking:
    """Marks the cells whose absolute indicator is at least the mean."""

    def __call__(self, indicators: fd.Function) -> fd.Function:
        sizes = np.abs(values_of(indicators))
        total = indicators.comm.allreduce(sizes.sum())
        return _marker(indicators, sizes, total / indicators.function_space().dim())


def marking_from(choice: str | Marking | None) -> Marking | None:
    """The strategy that the keyword asks for; ``None`` is the predictive one."""
    named: dict[str, Marking | None] = {
        "predictive": None,
        "bulk": BulkMarking(),
        "fixed": FixedShareMarking(),
        "mean": MeanMarking(),
    }
    allowed = f"one of {list(named)}, or a callable from the indicators to a DG0 marker"
    if isinstance(choice, str):
        if choice not in named:
            raise ValueError(f"marking must be {allowed}, not {choice!r}.")
        return named[choice]
    if choice is not None and (isinstance(choice, type) or not callable(choice)):
        raise TypeError(f"marking must be {allowed}, not {choice!r}.")
    return choice


def _marker(indicators: fd.Function, sizes: np.ndarray, threshold: float) -> fd.Function:
    marker = fd.Function(indicators.function_space(), name="marker")
    return load(marker, sizes >= (1 - _TIE) * threshold)
