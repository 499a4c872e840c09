"""What the first mesh's functions and its polygon cost the goals. No refinement removes that."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Protocol

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from immutabledict import immutabledict

from firedrake_dwr.algebra.bounds import gaps_in
from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.vectors import fields_of, values_of
from firedrake_dwr.diagnostics import warn
from firedrake_dwr.errors.derivatives import effects
from firedrake_dwr.errors.samples import Counted
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.meshes.common.exchange import differ
from firedrake_dwr.records.estimates import ErrorEstimate, plain
from firedrake_dwr.symbolic.forms import Forms
from firedrake_dwr.symbolic.perturbations import Perturbation, of_data, of_domain
from firedrake_dwr.symbolic.problem import GoalProblem
from firedrake_dwr.weights.recovery.data import along_boundaries, beyond_its_space, surplus

# These errors belong to the first mesh, so they settle soon. They are measured again when the
# unknowns have grown by this factor, until they change by less than this share.
_GROWTH = 3.0
_SETTLED = 0.1
# An unsettled error must exceed the tolerance this often for a warning.
_MARGIN = 3.0


@dataclass(eq=False)
class _Source:
    """One function, or the polygon."""

    kind: str
    subject: str
    cure: str
    perturbation: Callable[[Forms], Perturbation]
    errors: np.ndarray
    is_settled: bool = False
    has_warned: bool = False


class Estimated(Protocol):
    level: LevelProblem

    @property
    def is_blind(self) -> bool: ...

    def samples_of_goals(self, changes: Sequence[Perturbation]) -> Iterable[Counted]: ...


class ModellingErrors:
    """The estimates ``data`` and ``geometry`` through one run from the mesh `first`."""

    def __init__(self, problem: GoalProblem, first: AdaptedMesh) -> None:
        self._problem, self._first = problem, first
        self._measured_at = 0
        #: The functions that another warning has spoken of.
        self.explained: set[fd.Function] = set()

    @PETSc.Log.EventDecorator("DWRModelling")
    def update(self, estimate: Estimated, tolerances: np.ndarray, is_last: bool) -> None:
        """Measure the errors on this level, unless an earlier level's will do."""
        dofs = estimate.level.low.space.dim()
        is_due = dofs >= _GROWTH * self._measured_at or (is_last and dofs > self._measured_at)
        sources = [source for source in self._sources if not source.is_settled]
        if not (sources and is_due) or (estimate.is_blind and not is_last):
            return
        changes = [source.perturbation(estimate.level.fine.forms) for source in sources]
        found = effects(changes, estimate.samples_of_goals(changes))
        for source, errors in zip(sources, found, strict=True):
            before, source.errors = source.errors, errors
            scale = np.maximum(np.abs(source.errors), tolerances)
            is_close = (np.abs(source.errors - before) <= _SETTLED * scale).all()
            source.is_settled = bool(self._measured_at and is_close)
        self._measured_at = dofs

    def added_to(self, numbers: ErrorEstimate, weights: np.ndarray) -> ErrorEstimate:
        """`numbers` with the two estimates. Several goals count by their `weights`."""
        data, geometry = (
            sum((source.errors for source in self._sources if source.kind == kind), 0 * weights)
            for kind in ("data", "geometry")
        )
        goals = {
            name: replace(goal, data=plain(data[i]), geometry=plain(geometry[i]))
            for i, (name, goal) in enumerate(numbers.goals.items())
        }
        return replace(
            numbers,
            goals=immutabledict(goals),
            data=float((weights @ data).real),
            geometry=float((weights @ geometry).real),
        )

    def warn(self, tolerances: np.ndarray, is_last: bool) -> None:
        """Warn, once for each source, as soon as it is sure to exceed the `tolerances`."""
        sources = self._sources
        is_sure = is_last or all(source.is_settled for source in sources)
        allowed = tolerances * (1 if is_sure else _MARGIN)
        total = np.abs(sum(source.errors for source in sources))
        for source in sources:
            # Several errors may exceed the tolerance only together.
            sizes = np.abs(source.errors)
            (goals,) = np.nonzero(
                (sizes > allowed) | ((total > allowed) & (sizes > allowed / len(sources)))
            )
            if len(goals) and not source.has_warned:
                source.has_warned = True
                costs = ", and ".join(
                    f"{self._problem.goals.labels[i]} an error of about "
                    f"{plain(source.errors[i]):.1e}, against a tolerance of {tolerances[i]:.1e}"
                    for i in goals
                )
                warn(
                    f"{source.subject} That gives the {costs}. Refinement does not remove it, and "
                    f"the error bar omits it. {source.cure}",
                    self._problem.mesh.comm,
                )

    @cached_property
    def _sources(self) -> list[_Source]:
        problem, geometry = self._problem, self._first.geometry
        sources = [source for f in problem.undeclared_data() if (source := self._of_function(f))]
        if geometry.gap is not None:
            change = partial(of_domain, data=problem.all_data(), gap=geometry.gap)
            sources.append(
                _Source(
                    "geometry",
                    "The first mesh only approximates what looks like a smooth curve or surface.",
                    f"{geometry.cure()} If the mesh's own shape is meant, say snap=False.",
                    cache(change),
                    np.zeros(len(problem.goals)),
                )
            )
        return sources

    def _warn_of_gaps(self, f: fd.Function, gaps: np.ndarray) -> None:
        """No recovery follows a bound on some nodes alone, but a constant one needs none."""
        V, (name, variable) = f.function_space(), self._problem.names_of(f)
        fields = fields_of(np.where(gaps, np.nan, values_of(f)), V)
        columns = (c for x, W in zip(fields, V, strict=True) for c in x.reshape(-1, W.block_size).T)
        if any([differ(each[~np.isnan(each), None], f.comm, 1e-11) for each in columns]):
            warn(
                f"The Function {name} gives a bound on some nodes alone, and keeps the first "
                "mesh's resolution there. The error from that is not estimated. Pass "
                f"data={{{variable}: <its expression, or a callable that makes it in a space>}}, "
                f"or data={{{variable}: None}} if it is exact.",
                f.comm,
            )

    def _of_function(self, f: fd.Function) -> _Source | None:
        problem = self._problem
        holders = [each for each in problem.conditions() if each.holds(f)]
        for gaps in filter(None, (gaps_in(f, each.side) for each in holders if each.side)):
            self._warn_of_gaps(f, gaps.nodes)
            return None
        if (added := surplus(f, self._first, on_boundary=bool(holders))) is None:
            return None
        name, variable = problem.names_of(f)
        if loads := [load for load, each in problem.densities.items() if each is f]:
            added = beyond_its_space(added, f, loads[0])
            subject = f"The Cofunction {name} was assembled on the first mesh, and gains no detail."
            meaning = "<its form, or PointValue(v, x) for a point source>"
        else:
            subject = f"The Function {name} keeps the first mesh's resolution."
            meaning = "<its expression>"
        sides = [side for each in holders if not each.pins for side in each.sub_domain]
        change = partial(
            of_data,
            f=f,
            inside=added if f in problem.coefficients() else None,
            on_boundary=along_boundaries(added, f, sides) if holders else None,
        )
        cure = f"Pass data={{{variable}: {meaning}}}, or data={{{variable}: None}} if it is exact."
        return _Source(
            "data",
            subject,
            cure,
            cache(change),
            np.zeros(len(problem.goals)),
            has_warned=f in self.explained,
        )
