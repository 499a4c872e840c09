"""All that the rules may know of one level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """A level in numbers, the same on every rank. Arrays have an entry for each goal."""

    #: In a run in time, the mean over its `steps`.
    dofs: int
    steps: int | None = None
    degree: int = 1
    dimension: int = 2
    #: The best order, in the unknowns, at which this level's elements can converge.
    rate: float
    #: The goals at the solution, and with the estimate added.
    values: np.ndarray
    corrected: np.ndarray
    #: The errors as recovered weights estimated them.
    recovered: np.ndarray
    #: The goals' sizes, were nothing in them to cancel.
    magnitudes: np.ndarray
    #: How much each goal counts in the indicators.
    weights: np.ndarray
    #: The sum of the absolute indicators, which no cancellation makes small.
    activity: float
    #: The part of the estimate that an unfinished solve has left.
    iteration: float = 0.0
    #: Sizes of errors that the corrected goals are known to miss.
    missed: np.ndarray | float = 0.0
    #: How far a maximum, or a flux through a layer, may lie beyond the enriched solution's.
    leads: np.ndarray | float = 0.0
    #: The share of each error that the next degree leaves, where this level alone can tell.
    lag: np.ndarray | float = 0.0
    #: The goals in the enriched space of a mesh whose cells were all halved so often, if any.
    finer: np.ndarray | None = None
    halvings: int = 0
    #: The bars of the paper's step 6, where that applies.
    paper_bars: np.ndarray | None = None
    #: The enriched problems that have been attempted, and whether one failed.
    solved: frozenset[str] = frozenset()
    failed: bool = False
    #: Whether the mesh is too coarse to see the problem, or too fine to be split.
    is_blind: bool = False
    is_at_resolution_limit: bool = False
    #: Whether the forms hold a term in h, which both spaces share.
    needs_second_mesh: bool = False
    #: Whether the elements are of a kind whose recovery fails unnoticed in singularities.
    recovery_needs_evidence: bool = False

    @property
    def size(self) -> int:
        return self.dofs * (self.steps or 1)

    @property
    def is_infinite(self) -> bool:
        return bool(np.isinf(self.leads).any())

    @property
    def errors(self) -> np.ndarray:
        return np.abs(self.corrected - self.values)
