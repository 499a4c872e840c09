"""One level's eigenvalues, against those of an enriched pair of subspaces.

With r(u, z) = a(u, z) − λ m(u, z), the error is λ₂ − λ = r(u, z₂) / m(u, z₂) = r(u₂, z) / m(u₂, z).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from scipy.optimize import linear_sum_assignment

from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.solving.ladder import released
from firedrake_dwr.algebra.vectors import Vector
from firedrake_dwr.control.error_bar import ROUND_OFF, most_missed
from firedrake_dwr.control.evidence import Evidence
from firedrake_dwr.diagnostics import Stage
from firedrake_dwr.errors.indicators import NEGLIGIBLE, Indicators
from firedrake_dwr.errors.samples import Counted, Sample
from firedrake_dwr.problems.eigenvalue.pencil import STIFFNESS, Modes, Pencil, by_parts
from firedrake_dwr.problems.eigenvalue.request import Request
from firedrake_dwr.problems.estimate import Estimate
from firedrake_dwr.problems.settings import Settings
from firedrake_dwr.symbolic.eigenvalue import EigenProblem
from firedrake_dwr.symbolic.perturbations import Perturbation
from firedrake_dwr.weights.surplus import Surplus

# Eigenvalues that lie within so many errors of each other may be one, split by the mesh.
_CLUSTER = 2.0
# With less overlap than this, a mode has no counterpart among the enriched ones.
_LEAST_OVERLAP = 0.1
# With a smaller defect than this in the enriched space, a mode is resolved.
_RESOLVED = 0.03
# One that is not belongs to its mesh alone, if its defect or its relative error is this large.
_STRAY = 0.25
# So many modes cost as much as a steady solve.
_MODES_PER_SOLVE = 2


class EigenEstimate(Estimate[EigenProblem]):
    """The estimate for the `modes` of `level`, which `solved` has found.

    ``may_solve()`` says whether the enriched eigenvalues are of use. Call `release` when done.
    """

    # In a corner the quotient of recovered modes can miss all of the error.
    recovery_needs_evidence = True

    def __init__(
        self,
        level: LevelProblem[EigenProblem],
        settings: Settings[EigenProblem],
        stage: Stage,
        doubts_quadrature: bool,
        request: Request,
        solved: Pencil,
        modes: Modes,
        may_solve: Callable[[], bool],
    ) -> None:
        super().__init__(level, settings, stage, doubts_quadrature)
        self.modes, self._request, self._may_solve = modes, request, may_solve
        self.iterations, self.is_symmetric = solved.iterations, solved.is_symmetric
        self.linearisation = {**STIFFNESS, "u": modes.right[0].real}
        self._pencil = Pencil(level.fine)
        self._embedded = self._on_both(level.embedding)

    def estimate_at_first(self) -> None:
        """With recovered weights, and then with solved ones if the parts call for it."""
        policy = self.settings.policy
        share = min(policy.c_u, policy.c_z)
        if share < 0 or self.settings.skips_recovery(self.level):
            self.improve_weights()
        if not self._steps:
            is_bare = self._recover()
            if share < np.inf and (is_bare or self._disagreement > share):
                self.improve_weights()

    @PETSc.Log.EventDecorator("DWREnrichedPrimal")
    def improve_weights(self, required: Collection[str] = ()) -> None:
        """One eigensolve serves for both enriched problems."""
        if self._tried:
            return
        self._tried.add("adjoint")
        with self._attempting("primal"):
            if self._may_solve():
                start, request = self._embedded.right.real.sum(axis=0), self._request.quiet()
                if (enriched := self._pencil.solve(request, self.known, start, None)) is None:
                    raise ConvergenceError("It has too few eigenvalues.")
                self._solves.update(primal=1, adjoint=int(not self._pencil.is_symmetric))
                self._compare(enriched)

    def evidence(self) -> Evidence:
        found = super().evidence()
        return replace(found, missed=found.missed + self._overtaken)

    def samples_of_goals(self, changes: Sequence[Perturbation]) -> Iterator[Counted]:
        """δλ = δr(u, z) / m(u, z), whose real and imaginary parts come one by one."""
        parts = (1, 1j) if np.iscomplexobj(self.modes.values) else (1,)
        for unit, part in itertools.product(np.eye(len(self.modes.values)), parts):
            if (shares := part * self._clusters @ unit).any():
                for sample in self._samples(self.level.fine, self._projected, unit / part):
                    yield sample, shares

    def _goals_on(self, finer: LevelProblem[EigenProblem]) -> np.ndarray:
        with released(Pencil(finer.fine)) as pencil:
            if (modes := pencil.solve(self._request.quiet(), self.known, None, None)) is None:
                raise ConvergenceError("It has too few eigenvalues.")
        slack = self.settings.tolerances.at(self._corrected).max()
        wanted = modes.values[self._request.ranking(modes.values, slack)[: self._request.count]]
        return wanted[linear_sum_assignment(np.abs(self._corrected[:, None] - wanted) ** 2)[1]]

    def _cost(self, growth: int) -> float:
        return super()._cost(growth) * self._request.carried / _MODES_PER_SOLVE

    def _samples_of_sum(self) -> Iterator[Sample]:
        return self._samples(self.level.fine, self._projected, self._shares)

    @PETSc.Log.EventDecorator("DWRLocalise")
    def _localised(self) -> Indicators:
        level, total = self.level, self._steps[-1].discretisation
        embedded = list(self._samples(level.fine, self._embedded, self._shares))
        vertices = sum(
            one.density(*(np.subtract(two.values[name], one.values[name]) for name in "uz"))
            for one, two in zip(embedded, self._samples_of_sum(), strict=True)
        )
        in_cells: Vector | float = 0.0
        if self.consistency > NEGLIGIBLE * abs(total) or self.problem.data.samplers:
            low = self._samples(level.low, self.modes, self._shares)
            in_cells = sum(map(Sample.lagrangian, embedded)) - sum(map(Sample.lagrangian, low))
        return Indicators(level.mesh, total, np.asarray(vertices), in_cells, self.roughness.cells)

    @property
    def are_stray(self) -> np.ndarray:
        """Which of the chosen modes show no sign of being near a mode of the true problem."""
        values, defects = self.values, self._defects[self.chosen]
        sizes = np.maximum(np.abs(values), np.abs(self._corrected))
        if not self._solves:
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
    def _all_magnitudes(self) -> np.ndarray:
        values, terms = self.modes.values, self._pencil.uncancelled(self._embedded)
        sizes = np.abs(values) + np.median(np.abs(values - self._request.target))
        # A rigid mode's eigenvalue is the round-off of its terms, which refinement only raises.
        is_rigid = np.abs(values) <= ROUND_OFF * terms
        return np.maximum(sizes, is_rigid * terms / self.level.low.space.dim() ** 0.5)

    def _samples(self, on: Discretisation, modes: Modes, weights: np.ndarray) -> Iterator[Sample]:
        """Σᵢ Re(wᵢ r(uᵢ, zᵢ)), as values of the Lagrangian −α a + λ m at real functions."""
        for i in np.flatnonzero(weights):
            u, z, value = modes.right[i], -weights[i] * modes.left[i], self.modes.values[i]
            for trial, test, alpha, factor in (
                (u.real, z.real, 1.0, value.real),
                (u.imag, -z.imag, 1.0, value.real),
                (u.real, z.imag, 0.0, -value.imag),
                (u.imag, z.real, 0.0, -value.imag),
            )[: 4 if value.imag else 1]:
                yield Sample(on, {"u": trial, "z": test, "alpha": alpha, "eigenvalue": factor})

    def _on_both(self, function: Callable[[Vector], Vector]) -> Modes:
        def lifted(rows: np.ndarray) -> np.ndarray:
            return self.level.fine.free * by_parts(function, rows)

        right = lifted(self.modes.right)
        is_same = self._pencil.is_symmetric and np.allclose(self.modes.right, self.modes.left)
        is_same = self.level.comm.allreduce(not is_same) == 0
        return Modes(self.modes.values, right, right if is_same else lifted(self.modes.left))

    @PETSc.Log.EventDecorator("DWRWeights")
    def _recover(self) -> bool:
        """Compare with the best modes among the recovered ones. Say if a field was left out."""
        self.settings.check_recovery(self.level)
        surplus = Surplus(self.level)
        found = self._on_both(lambda x: self.level.embedding(x) + surplus(x))
        spans = found.real_span(found.right), found.real_span(found.left)
        self._compare(self._pencil.ritz(*spans, self._request.target))
        return bool(surplus.recovery.unsupported)

    @PETSc.Log.EventDecorator("DWREstimate")
    def _compare(self, two: Modes) -> None:
        pencil, one, values = self._pencil, self._embedded, self.modes.values
        # uᵢ ≈ Σⱼ u₂ⱼ to_rightⱼᵢ, and zᵢ ≈ Σⱼ to_leftᵢⱼ z₂ⱼ: the nearest, in whatever cluster.
        to_right = pencil.products(pencil.M, one.right, two.left)
        to_left = pencil.products(pencil.M, two.right, one.left)
        likeness = np.abs(to_right * to_left.T)
        wanted = self._match(two.values, likeness)
        overlaps = self._overlaps = (to_right * to_left.T).sum(axis=0)
        scale = np.where(np.abs(overlaps) > _LEAST_OVERLAP, overlaps, 1.0)[:, None]
        near = Modes(values, to_right.T @ two.right / scale, to_left @ two.left / scale)
        self._projected = near

        def r(right: np.ndarray, left: np.ndarray) -> np.ndarray:
            a, m = (np.diag(pencil.products(each, right, left)) for each in (pencil.A, pencil.M))
            return (a - values * m)[self.chosen]

        self.values, self.magnitudes = values[self.chosen], self._all_magnitudes[self.chosen]
        errors = self._corrected - self.values
        self.weights = self._weigh(errors)
        # Each eigenvalue's indicators are the mean of its cluster's, which no basis changes.
        reach = _CLUSTER * np.abs(errors)[:, None]
        members = np.abs(values - values[self.chosen, None]) <= reach
        self._clusters = members / members.sum(axis=1, keepdims=True)
        self._shares = self.weights @ self._clusters + self._rivals(two.values, likeness, wanted)
        self.consistency = float(np.abs(self.weights) @ np.abs(r(one.right, one.left)))
        eta = errors if self._solves else (r(one.right, near.left) + r(near.right, one.left)) / 2
        self._disagreement = np.max(abs(errors - eta) / (abs(eta) + 1e-300))
        discretisation, total = ((self.weights @ each).real for each in (eta, errors))
        rest = dict.fromkeys(("primal_weight", "adjoint_weight"), (total - discretisation) / 2)
        self._record(errors, {"discretisation": discretisation, **rest})

    def _match(self, enriched: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        """Choose the modes whose enriched counterparts are wanted, whatever their own rank."""
        values, tolerances = self.modes.values, self.settings.tolerances
        # Two values are as good as tied if they differ by less than the error or the tolerance.
        # One that the user's modes lack, as from a kernel, is accurate however far it is from them.
        errors = np.abs(enriched[:, None] - values).min(axis=1)
        errors *= overlaps.sum(axis=1) > _LEAST_OVERLAP
        slack = np.maximum(errors, tolerances.at(enriched[:, None]).min(axis=1) / 2)
        wanted = self._request.ranking(enriched, slack)[: self._request.count]
        self._corrected = enriched[wanted]
        chosen = linear_sum_assignment(overlaps[wanted], maximize=True)[1]
        # Inside a cluster the eigenfunctions say nothing, and the order does.
        distances = np.abs(self._corrected[:, None] - values[chosen]) ** 2
        self.chosen = chosen[linear_sum_assignment(distances)[1]]
        return wanted

    def _rivals(self, enriched: np.ndarray, likeness: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The weights of the spare modes that may yet overtake a wanted one, and by how much."""
        values, found = self.modes.values, likeness.sum(axis=1, keepdims=True)
        # Each enriched mode against those that it is made of, unless the user's space lacks it.
        shares = np.where(found > 0.5, likeness / (found + 1e-300), 0.0)
        errors = shares.sum(axis=1) * enriched - shares @ values
        reach = _CLUSTER * most_missed(self.level.degree) * np.abs(errors)
        best = self._request.distances(enriched) - reach
        leads = np.maximum(best[wanted, None] - best, 0)
        leads[:, wanted] = 0
        self._overtaken = leads.max(axis=1)
        urgency = np.minimum((np.abs(self.weights)[:, None] * leads).max(axis=0), 1)
        signs = np.divide(abs(errors), errors, out=np.zeros_like(errors), where=errors != 0)
        return _CLUSTER * np.abs(self.weights).max() * (urgency * signs) @ shares
