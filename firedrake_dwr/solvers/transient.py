"""The solver for goals in time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape, stop_annotating

from firedrake_dwr.algebra.context import NULL_SPACES
from firedrake_dwr.control.checks import Parameters, PerGoal, count, number
from firedrake_dwr.diagnostics import warn
from firedrake_dwr.marking.planner import Planner
from firedrake_dwr.marking.strategies import Marking
from firedrake_dwr.meshes.geometry.boundaries import Snap
from firedrake_dwr.problems.transient.sequence import FinishedSweep, Stepping, TimeLevels
from firedrake_dwr.problems.transient.store import DEFAULT_BUDGET
from firedrake_dwr.solvers.base import Adaptive
from firedrake_dwr.solvers.keywords import Keywords
from firedrake_dwr.symbolic.data import Meanings
from firedrake_dwr.symbolic.goals import Goals
from firedrake_dwr.symbolic.terms import Expr
from firedrake_dwr.symbolic.transient.goals import followed_time
from firedrake_dwr.symbolic.transient.problem import Initial, TimeProblem

_FIREDRAKE_KEYWORDS = ("solver_parameters", "options_prefix", "appctx", *NULL_SPACES)


class AdaptiveTimeSolver(Adaptive[FinishedSweep]):
    """Solves a problem in time, on steps and meshes that it adapts to a goal.

    It stands in for Irksome's ``TimeStepper`` and the loop around that. The other keywords and
    members are those of `AdaptiveSolver`, where ``max_dofs`` bounds each mesh.

    Parameters
    ----------
    F, t, dt, u, bcs
        As ``TimeStepper`` takes them. `t` gives the start, and `dt` the first level's step. None
        of them is changed.
    end
        The last time.
    goal
        A steady goal means its value at `end`, and `TimeIntegral` integrates one. They combine by
        arithmetic, and in a dictionary.
    initial
        An expression, or a list with one for each field. By default, and for a field's None, it
        is the values in `u`, which keep the first mesh's resolution.
    time_degree
        That of the discontinuous Galerkin method in time: 0, 1 or 2.
    breakpoints
        Times that no step may cross, as where a load is switched on.
    max_steps
        A limit that no level exceeds; by default 100,000.
    memory_budget
        The bytes of a level's solution that each rank keeps in memory; by default 128 MiB. The
        rest goes to a temporary file.
    solver_parameters, nullspace, transpose_nullspace, near_nullspace, appctx, options_prefix
        For one step, whose unknown has a copy of the space for each of its stages. The null spaces
        are those of one copy.
    """

    _levels: TimeLevels

    def __init__(
        self,
        F: ufl.Form,
        t: fd.Constant | fd.Function,
        dt: fd.Constant | fd.Function | float,
        u: fd.Function,
        *,
        end: float,
        goal: Goals,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
        initial: Initial = None,
        time_degree: int = 1,
        breakpoints: Iterable[float] = (),
        tolerance: PerGoal = None,
        relative_tolerance: PerGoal = None,
        max_dofs: int | None = None,
        max_steps: int | None = None,
        max_levels: int | None = None,
        max_degree: int | None = None,
        memory_budget: int | None = None,
        weights: str = "smart",
        confirm: bool = True,
        enrichment: int | Sequence[int] = 1,
        marking: str | Marking = "predictive",
        snap: Snap | None = None,
        data: Meanings | None = None,
        form_compiler_parameters: Parameters | None = None,
        adjoint_solver_parameters: Parameters | None = None,
        enriched_solver_parameters: Parameters | None = None,
        exact_goal: PerGoal = None,
        monitor: bool = False,
        callback: Callable[[AdaptiveTimeSolver], object] | None = None,
        **solver_keywords: object,
    ) -> None:
        for name in solver_keywords.keys() & NULL_SPACES:
            solver_keywords[name] = _as_basis(solver_keywords[name], u)
        read = Keywords(AdaptiveTimeSolver, locals(), _FIREDRAKE_KEYWORDS)
        with stop_annotating():
            posed = TimeProblem(
                *(F, t, dt, u, end, goal, bcs, initial),
                **read("data", "enrichment", "form_compiler_parameters"),
            )
            settings = read.settings(posed)
            degree, budget = read("time_degree", "memory_budget").values()
            stepping = Stepping(
                _checked_degree(degree),
                _checked_times(breakpoints),
                0 if budget == 0 else count(budget, "memory_budget") or DEFAULT_BUDGET,
            )
            levels = TimeLevels(settings, Planner(**read("marking")), stepping)
        super().__init__(levels, **read("monitor", "callback"))

    def solve(self) -> fd.Function:
        """Adapt over the whole span, and return the solution at its end.

        A second call starts from the last steps and meshes, with the data's present values. After
        an exception, the solver still holds the last finished level.
        """
        if annotate_tape():
            warn("AdaptiveTimeSolver is not recorded on pyadjoint's tape.", self._comm, UserWarning)
        self._run()
        return self.get_solution()

    def get_solution(self) -> fd.Function:
        """The solution at the end, on the last mesh."""
        return self._levels.solution(self._last, len(self._last.stages))

    @property
    def times(self) -> np.ndarray:
        """The last level's start, and the end of each of its steps."""
        return self._levels.times(self._last)

    def trajectory(self) -> Iterator[tuple[float, fd.Function]]:
        """Each of `times`, with a new ``Function`` on the mesh of the step that ends there."""
        levels, last = self._levels, self._last
        return ((time, levels.solution(last, i)) for i, time in enumerate(self.times.tolist()))

    def _fields(self) -> dict[str, fd.Function]:
        return {"solution": self.get_solution()}


def _as_basis(given: object, u: fd.Function) -> object:
    """Irksome also takes a list of pairs of a field's index and its basis."""
    if not (isinstance(given, list | tuple) and isinstance(u, fd.Function)):
        return given
    V = u.function_space()
    if not all(isinstance(pair, tuple) and pair[0] in range(len(V)) for pair in given):
        return given
    bases = [dict(given).get(index, V.sub(index)) for index in range(len(V))]
    return fd.MixedVectorSpaceBasis(V, bases) if len(V) > 1 else dict(given).get(0)


def _checked_degree(degree: object) -> int:
    if (value := number(degree, "time_degree", "0, 1 or 2")) not in (0, 1, 2):
        raise ValueError(f"time_degree must be 0, 1 or 2, not {degree!r}.")
    return int(value)


def _checked_times(times: Iterable[float] | None) -> list[Expr | float]:
    is_single = isinstance(times, str | Expr) or not isinstance(times, Iterable | None)
    listed = [times] if is_single else [] if times is None else times
    return [followed_time(time, "Each of breakpoints") for time in listed]
