"""When recovered weights will do, and when the enriched problems must be solved."""

from __future__ import annotations

import math

from firedrake_dwr.control.checks import flag, number

# The paper's c_u and c_z for each choice of weights.
_SHARES = {"smart": 0.5, "solve": -1.0, "recover": math.inf}


class Policy:
    """The keywords of these names, checked."""

    def __init__(
        self,
        weights: str = "smart",
        c_u: float | None = None,
        c_z: float | None = None,
        confirm: bool = True,
    ) -> None:
        if not isinstance(weights, str) or weights not in _SHARES:
            raise ValueError(f"weights must be one of {list(_SHARES)}, not {weights!r}.")
        self.weights, self.confirm = weights, flag(confirm, "confirm")
        self.c_u, self.c_z = self._share(c_u, "c_u"), self._share(c_z, "c_z")
        #: Whether to solve for doubts that the paper's two constants do not raise.
        self.is_wary = weights == "smart" and c_u is c_z is None
        self.solves_to_confirm = self.confirm and weights == "smart"

    def required(self, reason: str | None) -> set[str]:
        """The enriched problems to solve before a stop. A run's last figure gets quoted."""
        if reason is None or not self.solves_to_confirm:
            return set()
        return {"primal", "adjoint"} if reason == "tolerance" else {"primal"}

    def _share(self, value: float | None, name: str) -> float:
        if value is None:
            return _SHARES[self.weights]
        if math.isnan(number(value, name, "a number")):
            raise ValueError(f"{name} must be a number, not {value!r}.")
        if self.weights != "smart" and value != _SHARES[self.weights]:
            raise ValueError(f'{name} applies to weights="smart" alone, not to "{self.weights}".')
        return float(value)
