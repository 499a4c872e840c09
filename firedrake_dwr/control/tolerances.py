"""What the user asked of each goal."""

from __future__ import annotations

import numpy as np

from firedrake_dwr.control.checks import PerGoal, for_each_goal

DEFAULT_RELATIVE_TOLERANCE = 1e-3
#: So small a share of an error, or of a tolerance, changes nothing.
NEGLIGIBLE = 0.1


class Tolerances:
    """Each goal's absolute and relative tolerance; meeting either is enough."""

    def __init__(
        self, absolute: PerGoal, relative: PerGoal, goals: tuple[str | int, ...], limited: bool
    ) -> None:
        if absolute is None and relative is None and not limited:
            relative = DEFAULT_RELATIVE_TOLERANCE
        self.are_given = absolute is not None or relative is not None
        self._absolute, self._relative = (
            np.array([value or 0.0 for value in for_each_goal(given, name, goals, positive=True)])
            for name, given in (("tolerance", absolute), ("relative_tolerance", relative))
        )
        unset = (self._absolute == 0) & (self._relative == 0)
        if self.are_given and unset.any():
            raise ValueError(
                f"The goals {np.array(goals)[unset].tolist()} have no tolerance. Give each goal an "
                "entry in tolerance or in relative_tolerance."
            )
        # In a run to a limit, several goals count by their relative errors.
        self._relative[unset] = DEFAULT_RELATIVE_TOLERANCE

    def at(
        self,
        values: np.ndarray,
        are_zero: np.ndarray | bool = False,
        magnitudes: np.ndarray | float = 0,
    ) -> np.ndarray:
        """The absolute tolerances for goals of these `values`."""
        # No error is small beside zero, so a goal that seems zero is measured by its terms.
        floor = NEGLIGIBLE * np.minimum(self._relative, DEFAULT_RELATIVE_TOLERANCE) * magnitudes
        relative = np.maximum(self._relative * np.abs(values), floor * are_zero)
        return np.maximum(self._absolute, relative)

    def scales(self, values: np.ndarray, errors: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
        """Positive numbers to measure the goals' estimated `errors` in."""
        noise = 1e-12 * magnitudes
        corrected = values + errors
        tolerances = self.at(corrected, np.abs(corrected) <= np.abs(errors) + noise, magnitudes)
        return np.where(tolerances > 0, np.maximum(tolerances, noise), 1.0)
