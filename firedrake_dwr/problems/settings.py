"""What every level of a problem must know of the user's keywords."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mpi4py import MPI

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.nodal import reference_embeddings
from firedrake_dwr.algebra.settings import SolverChoices
from firedrake_dwr.control.checks import PerGoal, for_each_goal
from firedrake_dwr.control.policy import Policy
from firedrake_dwr.control.tolerances import Tolerances
from firedrake_dwr.diagnostics import notice
from firedrake_dwr.symbolic.problem import GoalProblem
from firedrake_dwr.weights.recovery import check_recovery

_SMALL = 10_000


@dataclass
class Settings:
    """They are checked against `problem`."""

    problem: GoalProblem
    tolerances: Tolerances
    policy: Policy
    solvers: SolverChoices
    recovery: str = "least_squares"
    exact_goal: PerGoal = None
    max_degree: int = 0
    _has_reported: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        problem, exact = self.problem, self.exact_goal
        if len(problem.goals) > 1 and exact is not None and not isinstance(exact, Mapping):
            raise TypeError(f"exact_goal must be a dictionary like goal, not {exact!r}.")
        self.exact_goals: list = for_each_goal(
            exact, "exact_goal", problem.goals.names, positive=False
        )
        if 0 < self.max_degree < problem.degree:
            raise ValueError(
                f"max_degree is {self.max_degree}, but the element already has the degree "
                f"{problem.degree}. Raise it, or leave it out to keep the element."
            )
        reference_embeddings(problem.space, problem.enriched_space)
        check_recovery(problem.space, problem.enriched_space, self.recovery)

    def skips_recovery(self, level: LevelProblem) -> bool:
        """Whether to solve for the weights at once, as a choice of degree needs their evidence.

        That costs no more on a small mesh, nor from a high degree to the next.
        """
        may_rise = self.policy.is_wary and self.max_degree > self.problem.degree
        return may_rise and (level.added > 0 or level.fine.space.dim() <= _SMALL)

    def report_unrecovered(self, families: Sequence[str], comm: MPI.Comm) -> None:
        """Say, once, that these element `families` have no recovery."""
        if not families or self._has_reported:
            return
        fact = f"There is no recovery for {', '.join(families)} elements here"
        if math.inf in (self.policy.c_u, self.policy.c_z):
            raise ValueError(f'{fact}, so weights cannot be recovered. Use weights="smart".')
        self._has_reported = True
        if self.policy.weights == "smart":
            notice(f"{fact}, so the enriched problems are solved on every mesh.", comm)
