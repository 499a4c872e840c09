"""One level's eigenvalues, against those of an enriched pair of subspaces.

With r(u, z) = a(u, z) − λ m(u, z), the error is λ₂ − λ = r(u, z₂) / m(u, z₂) = r(u₂, z) / m(u₂, z).
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from immutabledict import immutabledict
from scipy.optimize import linear_sum_assignment

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.vectors import Vector, values_of
from firedrake_dwr.control.error_bar import ROUND_OFF
from firedrake_dwr.control.evidence import Evidence
from firedrake_dwr.diagnostics import warn
from firedrake_dwr.errors.indicators import NEGLIGIBLE, Indicators
from firedrake_dwr.errors.modelling import effect
from firedrake_dwr.errors.roughness import Roughness, of_jumps, of_quadrature
from firedrake_dwr.problems.eigenvalue.pencil import Modes, Pencil, by_parts
from firedrake_dwr.problems.eigenvalue.request import Request
from firedrake_dwr.problems.settings import Settings
from firedrake_dwr.records.estimates import ErrorEstimate, GoalEstimate, Name, plain
from firedrake_dwr.symbolic.perturbations import Perturbation
from firedrake_dwr.weights.recovery import Recovery

# Eigenvalues that lie within so many errors of each other may be one, split by the mesh.
_CLUSTER = 2.0
# With less overlap than this, a mode has no counterpart among the enriched ones.
_LEAST_OVERLAP = 0.1
# With a smaller defect than this in the enriched space, a mode is resolved.
_RESOLVED = 0.03
# One that is not belongs to its mesh alone, if its defect or its relative error is this large.
_STRAY = 0.25

#: Solves a pencil near known eigenvalues, from a start. It returns None if it must not.
Solve = Callable[[Pencil, np.ndarray, Vector], Modes | None]


class _Term(NamedTuple):
    """One real term of Re(w r(u, z)), as the Lagrangian takes it."""

    u: Vector
    z: Vector
    factors: np.ndarray
    weights: np.ndarray


class EigenEstimate:
    """The estimate for the `modes` of `level`. Call `release` when done with it."""

    is_blind = False

    def __init__(
        self, level: LevelProblem, modes: Modes, request: Request, settings: Settings, solve: Solve
    ) -> None:
        self.level, self.modes = level, modes
        self._request, self._settings, self._solve = request, settings, solve
        self._steps: list[ErrorEstimate] = []
        self._is_tried = self._is_solved = self._has_failed = False
        self._pencil = Pencil(level.fine)
        self._embedded = self._on_both(lambda x: level.fine.free * level.embedding(x))

    def estimate_at_first(self) -> None:
        """With recovered weights, and then with solved ones if the parts call for it."""
        policy = self._settings.policy
        share = min(policy.c_u, policy.c_z)
        if share < 0 or self._settings.skips_recovery(self.level):
            self.improve_weights()
        if not self._steps:
            is_bare = self._recover()
            if share < np.inf and (is_bare or self._disagreement > share):
                self.improve_weights()

    @PETSc.Log.EventDecorator("DWREnrichedPrimal")
    def improve_weights(self, required: Collection[str] = ()) -> None:
        """One eigensolve serves for both enriched problems."""
        if self._is_tried:
            return
        self._is_tried = True
        try:
            enriched = self._solve(self._pencil, self.known, self._embedded.right.real.sum(axis=0))
        except ConvergenceError as error:
            self._has_failed = True
            warn(
                f"The enriched eigensolve failed on the mesh with {self.level.low.space.dim()} "
                f"unknowns, so its estimate rests on recovered weights. {error}",
                self.level.comm,
            )
            return
        if enriched is not None:
            self._is_solved = True
            self._compare(enriched)

    def evidence(self) -> Evidence:
        values, problem = self.modes.values[self.chosen], self.level.problem
        return Evidence(
            dofs=self.level.low.space.dim(),
            degree=self.level.degree,
            dimension=problem.mesh.topological_dimension,
            rate=self.level.order / problem.mesh.topological_dimension,
            values=values,
            corrected=self._corrected,
            recovered=np.array([goal.total for goal in self._steps[0].goals.values()]),
            magnitudes=self._magnitudes,
            weights=np.abs(self.weights),
            activity=self.indicators.activity,
            missed=self._roughness.total / np.abs(self.weights),
            solved=frozenset({"primal", "adjoint"} if self._is_tried else ()),
            failed=self._has_failed,
            is_at_resolution_limit=self.indicators.are_at_resolution_limit,
            needs_second_mesh=bool(problem.cell_sizes()) or self._is_tried > self._is_solved,
            # In a corner the quotient of recovered modes can miss all of the error.
            recovery_needs_evidence=True,
        )

    @property
    def estimate(self) -> ErrorEstimate:
        return replace(self._steps[-1], steps=tuple(self._steps))

    @cached_property
    @PETSc.Log.EventDecorator("DWRLocalise")
    def indicators(self) -> Indicators:
        low, fine, one, two = self.level.low, self.level.fine, self._embedded, self._projected
        vertices = sum(
            fine.discretisation_density(a.u, a.z, b.u - a.u, b.z - a.z, a.factors)
            for a, b in zip(*(self._terms(each, self._shares) for each in (one, two)), strict=True)
        )
        in_cells: Vector | float = 0.0
        total = self._steps[-1].discretisation
        if self._consistency > NEGLIGIBLE * abs(total):
            for on, modes, sign in ((fine, one, 1), (low, self.modes, -1)):
                for term in self._terms(modes, self._shares):
                    in_cells += sign * on.cell_lagrangian(term.u, term.z, term.factors)
        return Indicators(
            self.level.mesh, total, np.asarray(vertices), in_cells, self._roughness.cells
        )

    def effects(self, changes: Sequence[Perturbation]) -> list[np.ndarray]:
        """δλ = δr(u, z) / m(u, z), whose real and imaginary parts come one by one."""

        def one(change: Perturbation, shares: np.ndarray) -> float:
            return effect(change, self.level.fine, list(self._terms(self._projected, shares))).sum()

        is_complex = np.iscomplexobj(self.modes.values)
        return [
            np.array(
                [one(c, s) + (1j * one(c, -1j * s) if is_complex else 0) for s in self._clusters]
            )
            for c in changes
        ]

    @property
    def are_stray(self) -> np.ndarray:
        """Which of the chosen modes show no sign of being near a mode of the true problem."""
        values, defects = self.modes.values[self.chosen], self._defects[self.chosen]
        sizes = np.maximum(np.abs(values), np.abs(self._corrected))
        if not self._is_solved:
            # Recovery finds little to add to such a mode.
            return defects > _STRAY / 2
        are_off = (np.abs(self._corrected - values) > _STRAY * sizes) | (defects > _STRAY)
        are_matched = np.abs(self._overlaps[self.chosen]) > 1 - _LEAST_OVERLAP
        return are_off & (defects > _RESOLVED) & ~are_matched

    @property
    def known(self) -> np.ndarray:
        """The eigenvalues, unless they are no guide to where a finer space's spectrum ends."""
        is_guide = not self._request.side or self._defects[0] <= _RESOLVED
        return self.modes.values if is_guide else np.empty(0)

    @cached_property
    def _defects(self) -> np.ndarray:
        return self._pencil.defects(self._embedded)

    def release(self) -> None:
        self._pencil.release()

    @cached_property
    def _roughness(self) -> Roughness:
        fine, terms = self.level.fine, self._terms(self._projected, self._shares)
        return sum((of_quadrature(fine, t) + of_jumps(fine, t) for t in terms), Roughness())

    @cached_property
    def _all_magnitudes(self) -> np.ndarray:
        values, terms = self.modes.values, self._pencil.uncancelled(self._embedded)
        sizes = np.abs(values) + np.median(np.abs(values - self._request.target))
        # A rigid mode's eigenvalue is the round-off of its terms, which refinement only raises.
        is_rigid = np.abs(values) <= ROUND_OFF * terms
        return np.maximum(sizes, is_rigid * terms / self.level.low.space.dim() ** 0.5)

    @property
    def _magnitudes(self) -> np.ndarray:
        return self._all_magnitudes[self.chosen]

    def _terms(self, modes: Modes, weights: np.ndarray) -> Iterator[_Term]:
        """Σᵢ Re(wᵢ r(uᵢ, zᵢ)), as values of the Lagrangian −α a + λ m at real functions."""
        for i in np.flatnonzero(weights):
            u, z, value = modes.right[i], -weights[i] * modes.left[i], self.modes.values[i]
            for trial, test, factors in (
                (u.real, z.real, (1.0, value.real)),
                (u.imag, -z.imag, (1.0, value.real)),
                (u.real, z.imag, (0.0, -value.imag)),
                (u.imag, z.real, (0.0, -value.imag)),
            )[: 4 if value.imag else 1]:
                yield _Term(trial, test, np.array(factors), self.weights)

    def _on_both(self, function: Callable[[Vector], Vector]) -> Modes:
        right = by_parts(function, self.modes.right)
        is_same = self._pencil.is_symmetric and np.allclose(self.modes.right, self.modes.left)
        is_same = self.level.comm.allreduce(not is_same) == 0
        return Modes(
            self.modes.values, right, right if is_same else by_parts(function, self.modes.left)
        )

    @PETSc.Log.EventDecorator("DWRWeights")
    def _recover(self) -> bool:
        """Compare with the best modes among the recovered ones. Say if a field was left out."""
        low, fine = self.level.low, self.level.fine
        recovery = Recovery(low.space, fine.space, form=low.rewrite(low.forms.residual.form))
        self._settings.report_unrecovered(recovery.unsupported, low.comm)

        def recovered(x: Vector) -> Vector:
            function = fine.function(self.level.embedding(x))
            recovery.add_surplus(low.function(x), function)
            return fine.free * values_of(function)

        found = self._on_both(recovered)
        spans = found.real_span(found.right), found.real_span(found.left)
        self._compare(self._pencil.ritz(*spans, self._request.target))
        return bool(recovery.unsupported)

    @PETSc.Log.EventDecorator("DWREstimate")
    def _compare(self, two: Modes) -> None:
        pencil, one, values = self._pencil, self._embedded, self.modes.values
        for name in ("indicators", "_roughness"):
            vars(self).pop(name, None)
        # uᵢ ≈ Σⱼ u₂ⱼ to_rightⱼᵢ, and zᵢ ≈ Σⱼ to_leftᵢⱼ z₂ⱼ: the nearest, in whatever cluster.
        to_right = pencil.products(pencil.M, one.right, two.left)
        to_left = pencil.products(pencil.M, two.right, one.left)
        self._match(two.values, np.abs(to_right * to_left.T))
        overlaps = self._overlaps = (to_right * to_left.T).sum(axis=0)
        scale = np.where(np.abs(overlaps) > _LEAST_OVERLAP, overlaps, 1.0)[:, None]
        near = Modes(values, to_right.T @ two.right / scale, to_left @ two.left / scale)
        self._projected = near

        def r(right: np.ndarray, left: np.ndarray) -> np.ndarray:
            a, m = (np.diag(pencil.products(each, right, left)) for each in (pencil.A, pencil.M))
            return (a - values * m)[self.chosen]

        errors = self._corrected - values[self.chosen]
        scales = self._settings.tolerances.scales(values[self.chosen], errors, self._magnitudes)
        self.weights = (
            np.divide(abs(errors), errors, out=np.ones_like(errors), where=errors != 0) / scales
        )
        # Each eigenvalue's indicators are the mean of its cluster's, which no basis changes.
        reach = _CLUSTER * np.abs(errors)[:, None]
        members = np.abs(values - values[self.chosen, None]) <= reach
        self._clusters = members / members.sum(axis=1, keepdims=True)
        self._shares = self.weights @ self._clusters
        self._consistency = np.abs(self.weights) @ np.abs(r(one.right, one.left))
        eta = errors if self._is_solved else (r(one.right, near.left) + r(near.right, one.left)) / 2
        self._disagreement = np.max(abs(errors - eta) / (abs(eta) + 1e-300))
        self._record(errors, float((self.weights @ eta).real))

    def _match(self, enriched: np.ndarray, overlaps: np.ndarray) -> None:
        """Choose the modes whose enriched counterparts are wanted, whatever their own rank."""
        values, tolerances = self.modes.values, self._settings.tolerances
        # Two values are as good as tied if they differ by less than the error or the tolerance.
        errors = np.abs(enriched[:, None] - values).min(axis=1)
        slack = np.maximum(errors, tolerances.at(enriched[:, None]).min(axis=1) / 2)
        wanted = self._request.ranking(enriched, slack)[: self._request.count]
        self._corrected = enriched[wanted]
        chosen = linear_sum_assignment(overlaps[wanted], maximize=True)[1]
        # Inside a cluster the eigenfunctions say nothing, and the order does.
        distances = np.abs(self._corrected[:, None] - values[chosen]) ** 2
        self.chosen = chosen[linear_sum_assignment(distances)[1]]

    def _record(self, errors: np.ndarray, eta: float) -> None:
        values, exact = self.modes.values[self.chosen], self._settings.exact_goals
        goal, total = (float((self.weights @ each).real) for each in (values, errors))
        true = [None if j is None else plain(j - v) for j, v in zip(exact, values, strict=True)]
        goals: dict[Name, GoalEstimate] = {
            i: GoalEstimate(plain(values[i]), plain(self._corrected[i]), plain(errors[i]), true[i])
            for i in range(len(values))
        }
        self._steps.append(
            ErrorEstimate(
                goal=goal,
                corrected_goal=goal + total,
                total=total,
                discretisation=eta,
                iteration=0.0,
                remainder=0.0,
                primal_weight=(total - eta) / 2,
                adjoint_weight=(total - eta) / 2,
                enriched_primal_solves=int(self._is_solved),
                enriched_adjoint_solves=int(self._is_solved and not self._pencil.is_symmetric),
                error=None if None in true else float((self.weights @ np.array(true)).real),
                goals=immutabledict(goals),
            )
        )
