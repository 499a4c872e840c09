"""What every level of a problem must know of the user's keywords."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic

from firedrake_dwr.algebra.level import LevelProblem, P
from firedrake_dwr.algebra.nodal import reference_embeddings
from firedrake_dwr.algebra.solving.options import SolverChoices
from firedrake_dwr.control.limits import Limits
from firedrake_dwr.control.policy import Policy
from firedrake_dwr.control.tolerances import Tolerances
from firedrake_dwr.meshes.geometry.boundaries import Snap
from firedrake_dwr.weights.recovery import check_recovery
from firedrake_dwr.weights.recovery.fields import unsupported_families

_SMALL = 10_000


@dataclass(frozen=True)
class Settings(Generic[P]):
    """They are checked against `problem`."""

    problem: P
    limits: Limits
    policy: Policy
    solvers: SolverChoices
    exact_goals: Sequence[complex | None]
    snap: Snap | None
    recovery: str = "least_squares"

    def __post_init__(self) -> None:
        problem = self.problem
        if 0 < self.limits.max_degree < problem.degree:
            raise ValueError(
                f"max_degree is {self.limits.max_degree}, but the element already has the degree "
                f"{problem.degree}. Raise it, or leave it out to keep the element."
            )
        reference_embeddings(problem.space, problem.enriched_space)
        check_recovery(problem.space, problem.enriched_space, self.recovery)

    @property
    def tolerances(self) -> Tolerances:
        return self.limits.tolerances

    def skips_recovery(self, level: LevelProblem) -> bool:
        """Whether to solve for the weights at once, as a choice of degree needs their evidence.

        That costs no more on a small mesh, nor from a high degree to the next.
        """
        may_rise = self.policy.is_wary and self.limits.max_degree > self.problem.degree
        return may_rise and (level.added > 0 or level.fine.space.dim() <= _SMALL)

    def check_recovery(self, level: LevelProblem) -> None:
        """Say if some of its fields have no recovery."""
        if not (families := unsupported_families(level.low.space, level.fine.space)):
            return
        fact = f"There is no recovery for {', '.join(families)} elements here"
        if math.inf in (self.policy.c_u, self.policy.c_z):
            raise ValueError(f'{fact}, so weights cannot be recovered. Use weights="smart".')
        if self.policy.weights == "smart":
            self.solvers.notice(f"{fact}, so the enriched problems are solved on every mesh.")
