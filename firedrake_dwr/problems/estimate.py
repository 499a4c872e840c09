"""What every kind of problem makes of its solves and its samples: the guards and the records."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Generic

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from immutabledict import immutabledict

from firedrake_dwr.algebra.discretisation import Value
from firedrake_dwr.algebra.level import LevelProblem, P
from firedrake_dwr.algebra.solving.ladder import finite
from firedrake_dwr.algebra.vectors import absolute_sum
from firedrake_dwr.control.evidence import Evidence
from firedrake_dwr.control.tolerances import NEGLIGIBLE
from firedrake_dwr.diagnostics import Stage, warn
from firedrake_dwr.errors.directions import Directions
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.errors.roughness import Roughness, roughness
from firedrake_dwr.errors.samples import Counted, Sample
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.problems.checks import check_estimate
from firedrake_dwr.problems.settings import Settings
from firedrake_dwr.records.estimates import PARTS, ErrorEstimate, GoalEstimate, plain
from firedrake_dwr.symbolic.perturbations import Perturbation

# If the two spaces' quadrature rules differ by this share of a goal, neither sees the problem.
_BLIND_CONSISTENCY = 0.1
# A goal that has no slope even on so many unknowns is taken to be as flat as it seems.
_MOST_FLAT_DOFS = 10_000
# Errors of random sign leave the next degree up to so many times the norm of the cells' shares.
_SCATTER = 3.0
# At a jump inside a cell, the error falls no faster than 1 / p.
_LAG_AT_JUMPS = 0.5
# The check on a finer mesh may cost a steady solve of so many unknowns, or a few levels' set-up.
_CHEAP, _MOST_HALVINGS = 20_000, 4


class Estimate(ABC, Generic[P]):
    """Steps 1 to 5 of the algorithm on `level`. Arrays have an entry for each goal.

    A kind of problem sets the attributes that are named here, and calls `_record` after each solve.
    If it `doubts_quadrature`, a finer rule is tried.
    """

    #: The goals at the solution, and their sizes were nothing in them to cancel.
    values: np.ndarray
    magnitudes: np.ndarray
    #: How much each goal counts in the indicators, with the sign that `_weigh` gives it.
    weights: np.ndarray
    #: L(u, z) under the enriched quadrature and geometry, less L(u, z) under the user's.
    consistency: float
    #: The slots of the residual, at a typical state of the solution.
    linearisation: Mapping[str, Value]
    #: Those of the primal solver.
    iterations: int
    #: Whether recovery may fail unnoticed in singularities.
    recovery_needs_evidence = False

    def __init__(
        self, level: LevelProblem[P], settings: Settings[P], stage: Stage, doubts_quadrature: bool
    ) -> None:
        self.level, self.problem, self.settings = level, level.problem, settings
        self._stage, self._doubts_quadrature = stage, doubts_quadrature
        #: Whether an enriched solve was needed, and failed.
        self.failed = False
        # The enriched problems that have been tried with their present input, and those solved.
        self._tried: set[str] = set()
        self._solves: Counter[str] = Counter()
        self._steps: list[ErrorEstimate] = []
        self._errors: list[np.ndarray] = []
        self._finer: np.ndarray | None = None
        self._halvings = 0

    @abstractmethod
    def improve_weights(self, required: Collection[str] = ()) -> None:
        """Attempt those enriched problems: "primal", "adjoint" or both."""

    @abstractmethod
    def samples_of_goals(self, changes: Sequence[Perturbation]) -> Iterable[Counted]:
        """Each goal's own Lagrangian in the enriched space, as far as `changes` touch it."""

    @abstractmethod
    def _localised(self) -> Indicators: ...

    @abstractmethod
    def _goals_on(self, finer: LevelProblem[P]) -> np.ndarray:
        """The goals, solved for in the enriched space of a `finer` level."""

    def _cost(self, growth: int) -> float:
        """That of `_goals_on` a mesh with so many times the cells, in a steady solve's unknowns."""
        return growth * self.level.fine.space.dim()

    def _finest_mesh(self) -> AdaptedMesh:
        return self.level.adapted

    def check_on_finer_mesh(self) -> None:
        """The next degree shares this mesh's blind spots, and a mesh of halved cells does not."""
        level, pieces = self.level, 2**self.level.mesh.topological_dimension
        most = _MOST_HALVINGS if level.adapted.is_local else 1
        halvings = sum(self._cost(pieces**n) <= _CHEAP for n in range(1, most + 1))
        if not (halvings and self._solves["primal"]):
            return
        self._stage("checking the goal on a finer mesh")
        # Without this second opinion, the stop rests on the first, as it does on a large mesh.
        with PETSc.Log.Event("DWRFinerMesh"), contextlib.suppress(ConvergenceError):
            adapted = self._finest_mesh().apart()
            marker = fd.Function(fd.FunctionSpace(adapted.mesh, "DG", 0)).assign(halvings)
            adapted = adapted.plan(marker).build()
            finer = LevelProblem(self.problem, adapted, level.choices, level.added)
            self._finer, self._halvings = finite(self._goals_on(finer), level.comm), halvings

    def _samples_of_sum(self) -> Iterable[Sample]:
        """The Lagrangian of the goals' weighted sum, at the enriched solutions."""
        return ()

    def _sees_goals(self) -> bool:
        return True

    def _has_solution(self) -> bool:
        return True

    @property
    def numbers(self) -> ErrorEstimate:
        return replace(self._steps[-1], steps=tuple(self._steps))

    @cached_property
    def indicators(self) -> Indicators:
        self._stage("localising the error")
        return self._localised()

    @cached_property
    def roughness(self) -> Roughness:
        """What the estimate misses of jumps inside cells, and of rough data."""
        found = roughness(self._samples_of_sum(), self._doubts_quadrature, len(self.values) > 1)
        return found.per_goal(np.abs(self.weights))

    def directions(self) -> Directions:
        return Directions(self.level, self.indicators, self._samples_of_sum())

    @property
    def is_blind(self) -> bool:
        """Whether the mesh is too coarse for its nodes or quadrature points to see the problem."""
        forms = self.problem.forms
        has_region = any(each.selects_a_region() for each in forms.equations)
        return bool(
            not absolute_sum(self.level.low.inside, self.level.comm)
            or (forms.goal.selects_a_region() and not self._sees_goals())
            or (self._is_flat and self.level.low.space.dim() < _MOST_FLAT_DOFS)
            or (has_region and not self._has_solution())
            or abs(self.consistency) > _BLIND_CONSISTENCY * np.abs(self.weights) @ self.magnitudes
        )

    @property
    def _is_flat(self) -> bool:
        """Whether a goal has no slope, and so an estimate of 0 that shows nothing."""
        is_flat = not self.magnitudes.all() and not self.problem.forms.atoms_are_linear
        return is_flat and self._has_solution()

    def evidence(self) -> Evidence:
        first, last = self._steps[0], self._steps[-1]
        problem, rough = self.problem, self.roughness.total
        of_jumps = rough - self.roughness.of_quadrature
        if problem.data.samplers:
            # Two samples of noisy data may agree in their sum by chance.
            rough = rough + _SCATTER * self.indicators.scatter / np.abs(self.weights)
        dimension, is_single = problem.mesh.topological_dimension, not problem.goals.names
        eta = last.discretisation + last.iteration + last.remainder
        weight_parts = abs(last.primal_weight) + abs(last.adjoint_weight)
        return Evidence(
            dofs=self.level.low.space.dim(),
            degree=self.level.degree,
            dimension=dimension,
            rate=self.level.order / dimension,
            values=self.values,
            corrected=self.values + self._errors[-1],
            recovered=np.array([each.total for each in first.goals.values() or [first]]),
            magnitudes=self.magnitudes,
            weights=np.abs(self.weights),
            activity=self.indicators.activity,
            iteration=last.iteration,
            # The weight parts are then what inexact enriched solves have left.
            missed=rough + weight_parts * (is_single and len(self._tried) == 2),
            finer=self._finer,
            halvings=self._halvings,
            paper_bars=np.atleast_1d(rough + abs(eta) + weight_parts) if is_single else None,
            solved=frozenset(self._tried),
            lag=_LAG_AT_JUMPS * (of_jumps > NEGLIGIBLE * np.abs(self._errors[-1])),
            failed=self.failed,
            is_blind=self.is_blind,
            is_at_resolution_limit=self.indicators.are_at_resolution_limit,
            needs_second_mesh=bool(problem.cell_sizes() or (self._tried and not self._solves)),
            recovery_needs_evidence=self.recovery_needs_evidence,
        )

    def _weigh(self, errors: np.ndarray) -> np.ndarray:
        """wᵢ = sign(errorᵢ) / toleranceᵢ, so that the errors of several goals cannot cancel."""
        if not self.problem.goals.names:
            return np.ones(1)
        signs = np.divide(abs(errors), errors, out=np.ones_like(errors), where=abs(errors) > 0)
        return signs / self.settings.tolerances.scales(self.values, errors, self.magnitudes)

    @contextlib.contextmanager
    def _attempting(self, name: str) -> Iterator[None]:
        """Go on with the weights at hand, if the enriched problem of that `name` fails."""
        self._stage(f"solving the enriched {name} problem")
        self._tried.add(name)
        try:
            yield
        except ConvergenceError as error:
            self.failed = True
            warn(
                f"The enriched {name} solve failed on the mesh with {self.level.low.space.dim()} "
                f"unknowns, so nothing confirms its estimate. {error}"
                + " It used your enriched_solver_parameters."
                * self.level.choices["enriched"].is_explicit,
                self.level.comm,
            )

    def _record(
        self,
        errors: np.ndarray,
        parts: Mapping[str, float],
        corrected: float | None = None,
        **split: np.ndarray,
    ) -> None:
        """Take each goal's `errors`, maybe `split` into space and time, and their sum's `parts`.

        That sum, `corrected`, is by default its value and its parts.
        """

        def weighted(each: np.ndarray) -> float:
            return float((self.weights @ each).real)

        check_estimate(total := sum(parts.values()))
        for stale in ("indicators", "roughness"):
            vars(self).pop(stale, None)
        exact, values = self.settings.exact_goals, self.values
        true = [None if j is None else plain(j - v) for j, v in zip(exact, values, strict=True)]
        goals = {
            name: GoalEstimate(
                goal=plain(values[i]),
                corrected_goal=plain(values[i] + errors[i]),
                total=plain(errors[i]),
                error=true[i],
                **{part: plain(each[i]) for part, each in split.items()},
            )
            for i, name in enumerate(self.problem.goals.names)
        }
        numbers = ErrorEstimate(
            goal=weighted(values),
            corrected_goal=weighted(values) + total if corrected is None else corrected,
            total=total,
            **{part: plain(parts.get(part, 0.0)) for part in PARTS},
            enriched_primal_solves=self._solves["primal"],
            enriched_adjoint_solves=self._solves["adjoint"],
            error=None if None in true else weighted(np.array(true)),
            goals=immutabledict(goals),
            **{part: plain(weighted(each)) for part, each in split.items()},
        )
        self._steps.append(numbers)
        self._errors.append(errors)
