"""Algorithm 1 of Endtmayer, Langer and Wick, for any problem that can solve and estimate."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager
from typing import Protocol, TypeVar

from firedrake_dwr.control.error_bar import Judge, Verdict
from firedrake_dwr.control.evidence import Evidence
from firedrake_dwr.control.limits import Limits
from firedrake_dwr.control.steps import Aim, aim_after


class Solved(Protocol):
    """One level, solved and estimated."""

    def evidence(self) -> Evidence: ...

    def improve_weights(self, required: Collection[str]) -> None:
        """Attempt those enriched problems: "primal", "adjoint" or both."""

    def check_on_finer_mesh(self) -> None:
        """Solve on a uniformly finer mesh too, if that is cheap."""


S = TypeVar("S", bound=Solved)


class Problem(Protocol[S]):
    def solved(self) -> AbstractContextManager[S]:
        """The level that was last planned, or else the one at hand."""

    def keep(self, level: S, verdict: Verdict) -> None:
        """Make this the result, which no later failure may lose."""

    def plan(self, level: S, aim: Aim) -> float | str:
        """Plan the next level, and return its unknowns, or the name of a limit that forbids it.

        They are 0 if it would be this one again.
        """

    def conclude(self, level: S, is_last: bool) -> None:
        """The last that is seen of `level`."""


def adapt(problem: Problem[S], judge: Judge, limits: Limits) -> Iterator[str | None]:
    """After each level, yield the reason to stop, if there is one."""
    reason = None
    while reason is None:
        with problem.solved() as level:  # Steps 1 to 5.
            if judge.distrusts_recovery(level.evidence()):
                level.improve_weights({"primal"})
            if is_checked := judge.was_misled:
                level.improve_weights({"primal", "adjoint"})
                level.check_on_finer_mesh()
            while True:
                verdict = judge.assess(level.evidence())
                problem.keep(level, verdict)
                reason = limits.reason_to_stop([*judge.verdicts, verdict])  # Step 6.
                if reason is None:
                    aim = aim_after(verdict, limits, judge)
                    reason = limits.reason_against(problem.plan(level, aim))  # Step 7.
                if not (required := judge.policy.required(reason)) <= verdict.evidence.solved:
                    level.improve_weights(required)
                elif reason == "tolerance" and judge.policy.confirm and not is_checked:
                    level.check_on_finer_mesh()
                    is_checked = True
                else:
                    break
            problem.conclude(level, is_last=reason is not None)
        # The next level needs the memory.
        del level
        judge.verdicts.append(verdict)
        yield reason
