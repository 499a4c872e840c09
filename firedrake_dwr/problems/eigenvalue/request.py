"""Which eigenvalues the user wants, and in which order."""

from __future__ import annotations

import cmath
import copy
from numbers import Complex

import numpy as np

from firedrake_dwr.algebra.solving.options import SolverSettings
from firedrake_dwr.control.checks import Parameters, count

# Of several, SLEPc takes the last.
_ORDERS = (
    *("largest_magnitude", "smallest_magnitude", "largest_real", "smallest_real"),
    *("largest_imaginary", "smallest_imaginary"),
    *("target_magnitude", "target_real", "target_imaginary"),
)
_REFUSED = {
    "smallest_imaginary": "all real eigenvalues tie in it",
    "target_imaginary": "SLEPc has it for complex numbers alone",
    "all": "a run needs a fixed number of eigenvalues",
    "interval": "a run needs a fixed number of eigenvalues",
}
#: The end of the list may cut a cluster or a complex pair, or be out of order on a coarse mesh.
SPARE = 3
#: Eigenvalues tie if they differ by less than this share of their distance from the shift.
TIE = 1e-9
#: Right on an eigenvalue the others would lose their digits, so a shift keeps this share away.
CLEARANCE = 1e-4


class Request:
    """The `n_evals` eigenvalues nearest `target`, unless the `parameters` say otherwise."""

    def __init__(self, n_evals: int, target: complex, parameters: Parameters) -> None:
        if n_evals is None:
            raise TypeError("n_evals must be a positive whole number, not None.")
        self.count = count(n_evals, "n_evals")
        self.carried = self.count + SPARE
        asked = [name for name in (*_ORDERS, "all", "interval") if _is_set(parameters, name)]
        order = asked[-1] if asked else "target_magnitude"
        if "eps_target" in parameters and order in _ORDERS and not order.startswith("target"):
            order = "target_magnitude"
        if order in _REFUSED:
            raise ValueError(
                f"eps_{order} is not supported, as {_REFUSED[order]}. Give a target, which may be "
                "complex, and n_evals."
            )
        # Where these options make no choice, SLEPc would take the largest.
        is_chosen = bool(asked) or parameters.get("st_type") in ("sinvert", "cayley")
        given = parameters.get("eps_target", target)
        if "eps_target" not in parameters and not is_chosen:
            given = parameters.get("st_shift", target)
        self.target = _as_target(given)
        if not order.startswith("target"):
            self.target = 0.0
        elif order == "target_real":
            self.target = self.target.real
        self.order = "target_magnitude" if order == "smallest_magnitude" else order
        #: Whether the user has said nothing of which eigenvalues they want.
        self.is_default = not (is_chosen or self.target or "eps_target" in parameters)
        #: What to tell the user of options that do not do as they may think.
        self.remarks = []
        if _as_target(parameters.get("st_shift", self.target)) != self.target:
            self.remarks.append("st_shift selects no eigenvalues. For that, give eps_target.")
        if int(parameters.get("eps_nev", self.count)) != self.count:
            self.remarks.append(f"eps_nev is overridden by n_evals, which is {self.count}.")
        taken = ("eps_target", "eps_nev", "st_shift", *(f"eps_{name}" for name in _ORDERS))
        #: The options that say how to find them.
        self.parameters = {k: v for k, v in parameters.items() if k not in taken}
        if parameters.get("st_type") in ("sinvert", "shift"):
            del self.parameters["st_type"]

    @property
    def is_inverted(self) -> bool:
        """Whether shift and invert finds them. The others need the inverse of M."""
        return self.order not in ("largest_magnitude", "largest_imaginary")

    @property
    def side(self) -> int:
        """1 for the rightmost eigenvalues, −1 for the leftmost, and else 0."""
        return {"largest_real": 1, "smallest_real": -1}.get(self.order, 0)

    @property
    def hint(self) -> str:
        """For a run that has found nothing near the default target."""
        return self.is_default * (
            " No target or order was named, so this solver looked near 0, where LinearEigensolver "
            "takes the largest eigenvalues. For those, add eps_largest_magnitude to "
            "solver_parameters."
        )

    def quiet(self) -> Request:
        """The same, without the options that print."""
        return self.with_parameters(SolverSettings(self.parameters).quiet().parameters)

    def with_parameters(self, parameters: Parameters) -> Request:
        other = copy.copy(self)
        other.parameters = dict(parameters)
        return other

    def shift(self, known: np.ndarray) -> complex:
        """Where to invert, given eigenvalues that are `known` roughly."""
        if not (len(known) and self.is_inverted):
            return self.target
        if self.side:
            last = known[np.argmax(self.side * known.real)]
            beyond = (np.abs(known).min() + abs(last.imag)) / 2 + np.ptp(known.real) / 10
            return float(last.real + self.side * beyond)
        clearance = float(CLEARANCE * np.abs(known).max())
        return self.target - 2 * clearance * bool(np.abs(known - self.target).min() < clearance)

    def distances(self, values: np.ndarray) -> np.ndarray:
        """The smallest is wanted first."""
        offsets = values - self.target
        return {
            "target_magnitude": np.abs(offsets),
            "target_real": np.abs(offsets.real),
            "smallest_real": values.real,
            "largest_real": -values.real,
            "largest_magnitude": -np.abs(values),
            "largest_imaginary": -np.abs(values.imag),
        }[self.order]

    def ranking(self, values: np.ndarray, slack: np.ndarray | float = 0.0) -> np.ndarray:
        """The indices of `values`, the first wanted first. Of a pair, the upper one leads.

        Of two on opposite sides of the target, the left one leads unless it is further by more
        than its `slack`. Otherwise each mesh would choose afresh between ±λ.
        """
        offsets, distances = values - self.target, self.distances(values)
        scale = TIE * (np.median(np.abs(offsets)) or 1.0)
        is_left = np.round(offsets.real / scale) < 0
        left = np.flatnonzero(is_left)[np.argsort(distances[is_left])]
        favoured = distances.copy()
        favoured[left] = np.maximum.accumulate((distances - slack)[left])
        ties = [np.round(each / scale) for each in (distances, favoured)]
        # Two copies of an eigenvalue keep their order, however near they are.
        return np.lexsort((-values.imag, np.abs(offsets), ties[0], ~is_left, ties[1]))


def _is_set(parameters: Parameters, name: str) -> bool:
    return parameters.get(f"eps_{name}", False) not in (False, "0", "false", "no", "off")


def _as_target(given: object) -> complex:
    if isinstance(given, bool) or not isinstance(given, Complex | str):
        raise TypeError(f"target must be a number, not {given!r}.")
    try:
        # PETSc writes the imaginary unit as i.
        target = complex(given.replace("i", "j") if isinstance(given, str) else given)
    except ValueError:
        target = cmath.nan
    if not cmath.isfinite(target):
        raise ValueError(f"target must be a finite number, not {given!r}.")
    return target if target.imag else target.real
