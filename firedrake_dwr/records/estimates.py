"""The records of a run. They hold numbers only, so they keep no mesh alive."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from immutabledict import immutabledict

from firedrake_dwr.output import export, tables


def _effectivity(estimate: float, error: float | None) -> float | None:
    if error is None:
        return None
    return estimate / error if error else math.nan


@dataclass(frozen=True)
class GoalEstimate(tables.Printable):
    """One of several goals, on one mesh.

    Attributes
    ----------
    goal, corrected_goal
        Its value at the solution and at the enriched solution.
    total
        The signed estimate of its error.
    error
        Its true error, if ``exact_goal`` was given.
    error_bar, tolerance, converged
        What `AdaptiveSolver` compared, and its verdict.
    data, geometry
        As in `ErrorEstimate`.
    """

    goal: float
    corrected_goal: float
    total: float
    error: float | None = None
    error_bar: float | None = None
    tolerance: float | None = None
    converged: bool = False
    data: float = 0.0
    geometry: float = 0.0

    @property
    def effectivity(self) -> float | None:
        """``total / error``."""
        return _effectivity(self.total, self.error)

    def _tables(self) -> list[tables.Table]:
        return [tables.goal_table(self)]


@dataclass(frozen=True)
class ErrorEstimate(tables.Printable):
    """The estimate of J(exact) − J(u) on one mesh, and its five parts.

    With several goals the numbers describe their weighted sum, in which a goal's tolerance
    counts as 1, and `goals` describes each.

    Attributes
    ----------
    goal, corrected_goal
        J(u), and the more accurate L(u₂, z₂).
    total
        The sum of the five parts.
    discretisation, iteration, remainder, primal_weight, adjoint_weight
        η_h, η_k, η_R, η_u and η_z.
    enriched_primal_solves, enriched_adjoint_solves
        The enriched problems solved on this mesh.
    error
        The true error, if ``exact_goal`` was given.
    steps
        The estimate after each step on this mesh: with the recovered weights, then after each
        enriched solve.
    goals
        Each of several goals, by name.
    data, geometry
        Signed estimates of what the first mesh's functions and its polygon cost the goal. No
        refinement removes them, so they are no part of `total` or of the error bar.
    """

    goal: float
    corrected_goal: float
    total: float
    discretisation: float
    iteration: float
    remainder: float
    primal_weight: float
    adjoint_weight: float
    enriched_primal_solves: int = 0
    enriched_adjoint_solves: int = 0
    error: float | None = None
    steps: tuple[ErrorEstimate, ...] = ()
    goals: Mapping[str, GoalEstimate] = immutabledict()
    data: float = 0.0
    geometry: float = 0.0

    @property
    def effectivity(self) -> float | None:
        """``total / error``: the paper's I_eff, with its sign."""
        return _effectivity(self.total, self.error)

    @property
    def effectivity_h(self) -> float | None:
        """``discretisation / error``: the paper's I_eff,h, with its sign."""
        return _effectivity(self.discretisation, self.error)

    @property
    def effectivity_r(self) -> float | None:
        """``(discretisation + iteration + remainder) / error``: I_eff,R, with its sign."""
        return _effectivity(self.discretisation + self.iteration + self.remainder, self.error)

    def _tables(self) -> list[tables.Table]:
        return tables.estimate_tables(self)


@dataclass(frozen=True)
class Level(tables.Printable):
    """One mesh of an adaptive run.

    Attributes
    ----------
    index
        Its place in the history, from 0.
    cells, dofs, enriched_dofs
        Sizes, summed over all ranks.
    newton_steps
        Iterations of the primal solver.
    seconds
        Wall time, with the refinement that made this mesh.
    estimate
        Its `ErrorEstimate`.
    error_bar, tolerance
        What the stop compared. With several goals: the largest ratio of a goal's error bar to
        its tolerance, and 1. `tolerance` is ``None`` in a run to a limit.
    """

    index: int
    cells: int
    dofs: int
    enriched_dofs: int
    newton_steps: int
    seconds: float
    estimate: ErrorEstimate
    error_bar: float
    tolerance: float | None

    @property
    def error(self) -> float | None:
        """The true error, if ``exact_goal`` was given."""
        return self.estimate.error

    @property
    def effectivity(self) -> float | None:
        """The estimate's ``total / error``."""
        return self.estimate.effectivity

    def _tables(self) -> list[tables.Table]:
        return [tables.levels_table([self])]


class History(tables.Printable, tuple[Level, ...]):
    """The levels of one ``solve()``, coarsest first: a tuple that prints as a table."""

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return History(found) if isinstance(index, slice) else found

    def __repr__(self) -> str:
        return str(self)

    def _tables(self) -> list[tables.Table]:
        return [tables.levels_table(self)]

    def to_dicts(self) -> list[dict[str, Any]]:
        """A flat dictionary for each level, as ``pandas.DataFrame`` takes them.

        The keys are the names of the numbers in `Level` and `ErrorEstimate`. Each of several
        goals adds those of `GoalEstimate`, as in ``"goals.drag.total"``.
        """
        return [export.flattened(level) for level in self]

    def to_csv(self, filename: str | os.PathLike) -> None:
        """Write `to_dicts` as CSV, with an empty cell for ``None``. Any rank may call it."""
        export.write_whole(export.as_csv(self.to_dicts()), filename)

    def to_json(self, filename: str | os.PathLike) -> None:
        """Write `to_dicts` as JSON, with ``null`` for what is not finite. Any rank may call it."""
        export.write_whole(export.as_json(self.to_dicts()), filename)
