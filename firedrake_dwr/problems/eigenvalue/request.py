"""Which eigenvalues the user wants, and in which order."""

from __future__ import annotations

import copy
import math

import numpy as np

from firedrake_dwr.algebra.settings import Parameters, SolverSettings
from firedrake_dwr.control.checks import count, number

_ORDERS = (
    "target_magnitude",
    "target_real",
    "target_imaginary",
    "smallest_magnitude",
    "smallest_real",
)
_ENDLESS = ("largest_magnitude", "largest_real", "largest_imaginary", "smallest_imaginary")
# The end of the list may cut a cluster or a complex pair, or be out of order on a coarse mesh.
_SPARE = 3
# Distances from the target that agree to so many digits are a tie.
_DIGITS = 9
_CLEARANCE = 1e-4


class Request:
    """The `n_evals` eigenvalues nearest `target`, unless the `parameters` say otherwise."""

    def __init__(self, n_evals: int, target: float, parameters: Parameters) -> None:
        if n_evals is None:
            raise TypeError("n_evals must be a positive whole number, not None.")
        self.count = count(n_evals, "n_evals")
        self.carried = self.count + _SPARE
        for key in (f"eps_{name}" for name in (*_ENDLESS, "all", "interval")):
            if _is_set(parameters, key):
                raise ValueError(
                    f"{key} is not supported. The largest eigenvalues of a differential operator "
                    "grow without end under refinement, so a run needs a fixed number of them near "
                    "a finite place. Give target, such as one to the right of a growth rate."
                )
        asked = [name for name in _ORDERS if _is_set(parameters, f"eps_{name}")]
        self.order = asked[0] if asked else _ORDERS[0]
        given = parameters.get("eps_target", parameters.get("st_shift", target))
        self.target = number(float(given) if isinstance(given, str) else given, "target", "real")
        if not math.isfinite(self.target):
            raise ValueError(f"target must be finite, not {given!r}.")
        if self.order == "smallest_magnitude":
            self.order, self.target = _ORDERS[0], 0.0
        #: The options that mean the same under shift and invert.
        taken = (
            "eps_target",
            "eps_smallest_real",
            "eps_smallest_magnitude",
            "st_shift",
            "st_type",
            "eps_nev",
        )
        self.parameters = {k: v for k, v in parameters.items() if k not in taken}
        if (kind := parameters.get("st_type", "sinvert")) not in ("sinvert", "shift"):
            self.parameters["st_type"] = kind

    def quiet(self) -> Request:
        """The same, without the options that print."""
        other = copy.copy(self)
        other.parameters = SolverSettings(self.parameters).quiet().parameters
        return other

    def shift(self, known: np.ndarray) -> float:
        """Where to invert, given eigenvalues that are `known` roughly."""
        if not len(known):
            return self.target
        if self.order == "smallest_real":
            return float(known.real.min() - np.abs(known).min() / 2 - np.ptp(known.real) / 10)
        # Right on an eigenvalue, the others would lose their digits.
        clearance = _CLEARANCE * np.abs(known).max()
        return self.target - 2 * clearance * bool(np.abs(known - self.target).min() < clearance)

    def ranking(self, values: np.ndarray) -> np.ndarray:
        """The indices of `values`, the first wanted first. Of a pair, the upper one leads."""
        offsets = values - self.target
        distances = {
            "target_magnitude": np.abs(offsets),
            "target_real": np.abs(offsets.real),
            "target_imaginary": np.abs(values.imag),
            "smallest_real": values.real,
        }[self.order]
        scale = np.median(np.abs(offsets)) or 1.0
        is_real = not values.imag.any()
        # Two copies of a real eigenvalue keep their order, however near they are.
        within = np.abs(offsets) if is_real else -values.imag
        return np.lexsort((within, np.sign(offsets.real), np.round(distances / scale, _DIGITS)))


def _is_set(parameters: Parameters, key: str) -> bool:
    return parameters.get(key, False) not in (False, "0", "false", "no", "off")
