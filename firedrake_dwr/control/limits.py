"""Step 6 of the algorithm: when a run ends, and why."""

from __future__ import annotations

from collections.abc import Sequence

from firedrake_dwr.control.checks import PerGoal, count
from firedrake_dwr.control.error_bar import Verdict
from firedrake_dwr.control.tolerances import Tolerances

_DEFAULT_MAX_DOFS = 1_000_000
_DEFAULT_MAX_LEVELS = 50
_DEFAULT_MAX_STEPS = 100_000
# How far to refine uniformly in search of a goal that no quadrature point has met.
_MOST_BLIND_DOFS = 20_000
#: What so many levels in a row have not mended, refinement will not.
PATIENCE = 3


class Limits:
    """The keywords of these names, checked, for goals of those `names` and `first_dofs`."""

    def __init__(
        self,
        names: tuple[str | int, ...],
        first_dofs: int,
        *,
        tolerance: PerGoal = None,
        relative_tolerance: PerGoal = None,
        max_dofs: int | None = None,
        max_levels: int | None = None,
        max_degree: int | None = None,
        max_steps: int | None = None,
    ) -> None:
        dofs, levels = count(max_dofs, "max_dofs"), count(max_levels, "max_levels")
        steps = count(max_steps, "max_steps")
        is_limited = bool(dofs or levels or steps)
        self.tolerances = Tolerances(tolerance, relative_tolerance, names, is_limited)
        self.max_steps = steps or _DEFAULT_MAX_STEPS
        self.max_dofs = dofs or max(_DEFAULT_MAX_DOFS, 4 * first_dofs)
        self.max_levels = levels or _DEFAULT_MAX_LEVELS
        #: 0 if the user's element stays.
        self.max_degree = count(max_degree, "max_degree")
        self.has_size_in_view = self.tolerances.are_given or bool(dofs or steps)
        # Whether the user's own limit ends a run before memory does, whatever its tolerance.
        self._has_near_limit = bool(levels) or 0 < dofs <= _DEFAULT_MAX_DOFS
        if first_dofs > self.max_dofs:
            raise ValueError(
                f"max_dofs is {self.max_dofs}, but the first mesh already has {first_dofs} "
                "unknowns. Raise it, or start from a coarser mesh."
            )

    def reason_to_stop(self, verdicts: Sequence[Verdict]) -> str | None:
        """Why the run ends with the last of these `verdicts`, if it does."""
        verdict, now = verdicts[-1], verdicts[-1].evidence
        is_met = self.tolerances.are_given and verdict.met.all()
        failures = sum(each.evidence.failed for each in verdicts[-PATIENCE:])
        is_hopeless = verdict.are_below_noise.any() and not self._has_near_limit
        reasons = {
            "infinite": now.is_infinite,
            "tolerance": is_met and not now.failed,
            "unconfirmed": is_met and failures == PATIENCE,
            "round-off": is_hopeless or verdict.is_at_noise or now.is_at_resolution_limit,
            "max_levels": len(verdicts) >= self.max_levels,
            "nothing marked": now.is_blind and not now.activity and now.dofs > _MOST_BLIND_DOFS,
        }
        return next((reason for reason, holds in reasons.items() if holds), None)

    def reason_against(self, planned: float | str) -> str | None:
        """Why there is no next level, given what `Problem.plan` returned."""
        if isinstance(planned, str):
            return planned
        if planned > self.max_dofs:
            return "max_dofs"
        return None if planned else "nothing marked"
