"""The goals' parts, from what each step of a sweep adds to them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from firedrake_dwr.algebra.transient.goals import StepGoals
from firedrake_dwr.algebra.transient.peaks import Curve
from firedrake_dwr.algebra.transient.rule import Rule, Step
from firedrake_dwr.symbolic.transient.goals import Part


class Totals:
    """Those of the `parts`, which may jump at the `fixed` times."""

    def __init__(self, parts: list[Part], fixed: np.ndarray) -> None:
        self._parts, self._fixed = parts, fixed
        self._values: list[np.ndarray] = []
        self._read: dict[int, dict[Step, list[float]]] = defaultdict(dict)
        self._steps: list[Step] = []

    def add(self, step: Step, rule: Rule, goals: StepGoals) -> None:
        self._rule = rule
        self._steps.append(step)
        self._values.append(goals.values)
        for part, values in goals.curves.items():
            self._read[part][step] = values

    @cached_property
    def curves(self) -> dict[int, Curve]:
        return {
            part: Curve(list(read), np.array(list(read.values())), self._rule, self._fixed)
            for part, read in self._read.items()
        }

    def sums(self) -> np.ndarray:
        found = np.sum(self._values, axis=0)
        found[list(self.curves)] = [curve.value for curve in self.curves.values()]
        return found

    def with_peaks(self, rivals: Mapping[int, Sequence[float]]) -> tuple[list[Part], np.ndarray]:
        """The parts, and each step's values. A maximum is the mean of its peak and its `rivals`."""
        parts, values = list(self._parts), np.array(self._values)
        for index, curve in self.curves.items():
            found = [curve.peak, *(curve.peak_near(time)[0] for time in rivals.get(index, ()))]
            peaks = tuple(peak._replace(weight=1 / len(found)) for peak in found)
            parts[index] = replace(parts[index], peaks=peaks)
            for peak in peaks:
                last = self._steps.index(peak.step)
                for i in range(last - peak.joins, last + 1):
                    read = self._read[index][self._steps[i]]
                    values[i, index] += peak.weights(self._steps[i], self._rule) @ read
        return parts, values
