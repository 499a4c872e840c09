"""Steps 1 to 5 of the algorithm: the adjoint, the recovered weights, and the enriched solves."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.solving.ladder import released
from firedrake_dwr.algebra.solving.options import ROUGH
from firedrake_dwr.algebra.state import State
from firedrake_dwr.algebra.vectors import (
    Fine,
    Low,
    S,
    Solution,
    Vector,
    absolute_sum,
    fields_of,
    largest,
    values_of,
)
from firedrake_dwr.control.evidence import Evidence
from firedrake_dwr.diagnostics import Stage
from firedrake_dwr.errors.indicators import Indicators, localised
from firedrake_dwr.errors.parts import Pair, Parts
from firedrake_dwr.errors.samples import Counted, Sample
from firedrake_dwr.errors.walls import hidden_fluxes
from firedrake_dwr.problems.checks import check_determined, check_finite
from firedrake_dwr.problems.estimate import Estimate
from firedrake_dwr.problems.settings import Settings
from firedrake_dwr.problems.steady.peaks import Probe, Rivalry, probed
from firedrake_dwr.records.estimates import PARTS
from firedrake_dwr.symbolic.perturbations import Perturbation
from firedrake_dwr.symbolic.steady import SteadyProblem
from firedrake_dwr.weights.enriched import EnrichedSolver, own_solver
from firedrake_dwr.weights.surplus import Surplus

# A surplus below this share of its function is round-off.
_BARE = 1e-12
# A maximum that the next degree raises by less than this share of its range has settled.
_RISING = 0.005


class SteadyEstimate(Estimate[SteadyProblem]):
    """The estimate for the solution `u` of `level`. Call `release` when done with it."""

    def __init__(
        self,
        level: LevelProblem[SteadyProblem],
        u: Solution[Low],
        settings: Settings[SteadyProblem],
        stage: Stage,
        doubts_quadrature: bool = True,
    ) -> None:
        super().__init__(level, settings, stage, doubts_quadrature)
        self.low, self.linearisation = State(level.low, self.problem.goals, u), {"u": u}
        self.iterations, self._policy = level.solver.newton_steps, settings.policy
        self._solver: EnrichedSolver | None = None
        #: Those of the atoms that are maxima.
        self.rivalries: dict[int, Rivalry] = {}
        self.probes: dict[int, Probe] = {}

    def recover(self, adjoint_tolerance: float) -> None:
        """Solve the adjoint problem, and estimate with recovered weights."""
        level, goals, fine = self.level, self.problem.goals, self.level.fine
        self._stage("recovering the primal weight")
        self._measure_goals()
        surplus = None if self.settings.skips_recovery(level) and not self.failed else self._surplus
        self._has_unrecovered_fields = surplus is None or bool(surplus.recovery.unsupported)
        self.recovery_needs_evidence = surplus is not None and surplus.recovery.needs_nodal_errors
        u1, u2 = self._recovered(surplus, self.low.u)
        embedded = State(fine, goals, u1)
        enriched = embedded.moved_to(fine.constrained(u2))
        if not self._is_defined(enriched):
            u2, enriched = u1, embedded.moved_to(fine.constrained(u1))
        will_solve = self._must_solve(self._policy.c_u, u1, u2)
        # Only a solve shows a peak that the mesh has missed, or where a bound is touched.
        will_solve |= bool(fine.lattices or fine.bounds) and self._policy.c_u < math.inf
        if will_solve and (self.problem.has_summed_adjoint or fine.bounds):
            self.weights = self._weigh(enriched.values - self.values)
            enriched = self._solved_primal(enriched, embedded, None, 0.0)
        elif not will_solve and (self._corrects_nodal_values or self.recovery_needs_evidence):
            corrected = self._with_nodal_errors(enriched, embedded)
            enriched = corrected if self._is_defined(corrected) else enriched
        # Each goal's own error, and so its sign, can only be read off u₂.
        self.weights = self._weigh(enriched.values - self.values)

        for k, surface in enriched.surfaces.items():
            rivalry = self.rivalries[k] = Rivalry(self.low.surfaces[k], surface)
            surface.lattice.sites = rivalry.sites

        self._stage("solving the adjoint problem")
        with PETSc.Log.Event("DWRAdjoint"):
            rhs = self.low.goal_derivative(self.weights)
            z = level.solver.solve_adjoint(self.low.u, rhs, adjoint_tolerance)
        self._stage("estimating the error")
        z1, z2 = self._recovered_adjoint(surplus, z, self.weights)
        if not self.problem.has_summed_adjoint:
            # Nothing more will be recovered, and the fits take as much memory as the mesh.
            vars(self).pop("_surplus", None)
        del surplus
        self._fixed = self._pair(self.low, z), self._pair(embedded, z1)
        self._evaluate(enriched, z2)

    def improve_weights(self, required: Collection[str] = ()) -> None:
        """Solve the enriched problems that the parts call for, and the `required` ones."""
        while name := self._next_solve(required):
            parts = self.parts
            one, two = parts.embedded, parts.enriched
            if name == "primal":
                self._evaluate(self._solved_primal(two.state, one.state, two.z, parts.eta), two.z)
            else:
                self._evaluate(two.state, self._solved_adjoint(parts))

    def samples_of_goals(self, changes: Sequence[Perturbation]) -> Iterator[Counted]:
        low, pair = self.low, self.parts.enriched
        pair.state.aim_at_peaks()
        for unit in np.eye(len(self.values)):
            if self.problem.has_summed_adjoint:
                z = self.level.solver.solve_adjoint(low.u, low.goal_derivative(unit), ROUGH)
                z2 = self._recovered_adjoint(self._surplus, z, unit)[1]
                pair = Pair(self.parts.embedded.state, z2, unit)
            yield pair.whole_sample(), unit

    def evidence(self) -> Evidence:
        found, state = super().evidence(), self.parts.enriched.state
        gradients, leads = (
            np.abs(state.factors(np.eye(len(self.values)))),
            np.zeros(len(self.values)),
        )
        for k, rivalry in self.rivalries.items():
            lead = max(rivalry.lead, self.probes[k].lead if k in self.probes else 0)
            leads += np.where(gradients[:, k] > 0, lead, 0) * gradients[:, k]
        hidden = self.level.comm.allreduce(np.sum(self._hidden)) / found.weights
        return replace(found, leads=leads + hidden)

    def check_on_finer_mesh(self) -> None:
        for k, rivalry in self.rivalries.items():
            # A loose tolerance may be met on the way up a weak singularity.
            if rivalry.rise > _RISING * rivalry.scale:
                self.probe(k)
        super().check_on_finer_mesh()

    def probe(self, atom: int) -> None:
        """Find out whether the maximum with that index is infinite."""
        if atom not in self.probes:
            self._stage("following a peak")
            with contextlib.suppress(ConvergenceError):
                state = self.parts.enriched.state
                self.probes[atom] = probed(self.level, state, atom, self._solved_on)

    def release(self) -> None:
        if self._solver is not None:
            self._solver.release()

    def _samples_of_sum(self) -> list[Sample]:
        return [self.parts.enriched.sample()]

    def _localised(self) -> Indicators:
        rough, factors = self.roughness.cells + self._hidden, np.abs(self.parts.enriched.factors)
        for k, rivalry in self.rivalries.items():
            rough = rough + factors[k] * rivalry.cell_doubts(self.level.mesh)
        return localised(self.level, self.parts, rough)

    def _goals_on(self, finer: LevelProblem[SteadyProblem]) -> np.ndarray:
        return self._solved_on(finer, self.parts.enriched.state).values

    def _solved_on(self, finer: LevelProblem[SteadyProblem], coarser: State[Fine]) -> State[Fine]:
        guess = values_of(finer.adapted.from_parent(coarser.on.function(coarser.u)))
        start = State(finer.fine, self.problem.goals, finer.fine.constrained(guess))
        with released(own_solver(finer)) as solver:
            return solver.solve_primal(start, start)

    def _sees_goals(self) -> bool:
        return largest(self.parts.embedded.state.goal_derivative(self.weights), self.level.comm) > 0

    def _has_solution(self) -> bool:
        state = self.parts.embedded.state
        return any(largest(each, self.level.comm) for each in (state.residual, state.u))

    def _measure_goals(self) -> None:
        """A goal's magnitude is ‖J′‖₁ ‖u‖∞, field by field."""
        level, low, labels = self.level, self.low, self.problem.goals.labels
        comm, V = level.comm, level.low.space
        low.aim_at_peaks()
        derivatives = list(map(low.goal_derivative, np.eye(len(labels))))
        sums = [[absolute_sum(field, comm) for field in fields_of(d, V)] for d in derivatives]
        self.values = low.values
        self.magnitudes = np.array(sums) @ [largest(field, comm) for field in fields_of(low.u, V)]
        for i, label in enumerate(labels):
            check_finite(label, self.values[i], self.magnitudes[i])
            check_determined(label, derivatives[i], level)

    def _next_solve(self, required: Collection[str]) -> str | None:
        parts, policy = self.parts, self._policy
        one, two = parts.embedded, parts.enriched
        # The adjoint is linearised at u₂, so solving it first would mean solving it twice.
        for name, part, constant, embedded, enriched in (
            ("primal", parts.primal_weight, policy.c_u, one.u, two.u),
            ("adjoint", parts.adjoint_weight, policy.c_z, one.z, two.z),
        ):
            if name not in self._tried and (
                name in required
                or self._must_solve(constant, embedded, enriched)
                or abs(part) > constant * abs(parts.eta)
            ):
                return name
        return None

    def _must_solve(self, constant: float, embedded: Vector, recovered: Vector) -> bool:
        return constant < 0 or (constant < math.inf and self._is_bare(embedded, recovered))

    def _is_defined(self, state: State[Fine]) -> bool:
        """Recovery may overshoot, into values at which a root or a logarithm is undefined."""
        if self._is_linear:
            return True
        return math.isfinite(absolute_sum(state.residual, self.level.comm) + state.values.sum())

    def _is_bare(self, embedded: Vector, recovered: Vector) -> bool:
        """Whether recovery left out a field, or added nothing, so that a weight is no guide."""
        comm = self.level.comm
        surplus = largest(self.level.fine.free * (recovered - embedded), comm)
        return self._has_unrecovered_fields or surplus <= _BARE * largest(embedded, comm)

    @PETSc.Log.EventDecorator("DWREnrichedPrimal")
    def _solved_primal(
        self, start: State[Fine], embedded: State[Fine], z: Solution[Fine] | None, eta: float
    ) -> State[Fine]:
        with self._attempting("primal"):
            solver = self._enriched_solver(start)
            start = solver.climb(
                lambda way: way.solve_primal(start, embedded, self.weights, z, eta)
            )
            self._solves["primal"] += 1
            if not self._is_linear:
                self._tried.discard("adjoint")
        return start

    @PETSc.Log.EventDecorator("DWREnrichedAdjoint")
    def _solved_adjoint(self, parts: Parts) -> Solution[Fine]:
        state, z, e = parts.enriched.state, parts.enriched.z, parts.e - parts.e_boundary
        residuals = parts.enriched.adjoint_residual, parts.embedded.adjoint_residual
        with self._attempting("adjoint"):
            z = self._enriched_solver(state).climb(
                lambda way: way.solve_adjoint(state, self.weights, z, residuals, e, parts.eta)
            )
            self._solves["adjoint"] += 1
        return z

    def _enriched_solver(self, near: State[Fine]) -> EnrichedSolver:
        # The enriched solves need the memory.
        vars(self).pop("_surplus", None)
        is_exact = max(self._policy.c_u, self._policy.c_z) < 0
        self._solver = self._solver or EnrichedSolver(self.level, self.low.u, near.u, is_exact)
        return self._solver

    @property
    def _corrects_nodal_values(self) -> bool:
        # For one point value the paper's rule stands: η_u exposes the nodal error, and the solve
        # that it calls for does better than a recovery beside the adjoint's singularity.
        problem = self.problem
        has_points = any(atom.points for atom in problem.forms.atoms)
        return problem.has_summed_adjoint or not (
            has_points or self.settings.recovery == "siblings"
        )

    @cached_property
    def _is_linear(self) -> bool:
        forms = self.problem.forms
        return forms.is_linear and forms.atoms_are_linear and self.problem.goals.is_affine

    @cached_property
    def _surplus(self) -> Surplus:
        self.settings.check_recovery(self.level)
        return Surplus(self.level, self.settings.recovery)

    def _recovered(
        self, surplus: Surplus | None, low: Solution[Low]
    ) -> tuple[Solution[Fine], Solution[Fine]]:
        """A vector of the user's space in the enriched one: as it is, and with its surplus."""
        embedded = self.level.embedding(low)
        return embedded, embedded + surplus(low) if surplus else embedded

    def _recovered_adjoint(
        self, surplus: Surplus | None, z: Solution[Low], weights: np.ndarray
    ) -> tuple[Solution[Fine], Solution[Fine]]:
        low, fine, factors = self.level.low, self.level.fine, self.low.factors(weights)
        z1, z2 = self._recovered(surplus, z - low.lifted(factors))
        return fine.inside * (z1 + fine.lifted(factors)), fine.free * (z2 + fine.lifted(factors))

    @PETSc.Log.EventDecorator("DWRWeights")
    def _with_nodal_errors(self, recovered: State[Fine], embedded: State[Fine]) -> State[Fine]:
        """u₂ − P A⁻¹ Pᵀ (F(u₂) − F(u)): recovery keeps the nodal values, which goals depend on."""
        solver, embedding = self.level.solver, self.level.embedding
        residual = self.level.fine.free * (recovered.residual - embedded.residual)
        correction = solver.correction(self.low.u, embedding.transposed(residual))
        return recovered.moved_to(self.level.fine.constrained(recovered.u - embedding(correction)))

    def _pair(self, state: State[S], z: Solution[S]) -> Pair[S]:
        factors, rivalries = state.factors(self.weights), self.rivalries.items()
        unplaced = sum(factors[k] * each.unplaced(state.surfaces[k]) for k, each in rivalries)
        return Pair(state, z, self.weights, unplaced)

    @PETSc.Log.EventDecorator("DWREstimate")
    def _evaluate(self, state: State[Fine], z: Solution[Fine]) -> None:
        self._stage("estimating the error")
        low, embedded = self._fixed
        parts = self.parts = Parts(low, embedded, self._pair(state, z), self._is_linear)
        is_solved = self._solves["primal"] > 0
        self._hidden = hidden_fluxes(self.level, self._samples_of_sum(), lambda: parts.e, is_solved)
        self.consistency, five = parts.consistency, {name: getattr(parts, name) for name in PARTS}
        # L(u₂, z₂) belongs to the goals' weighted sum.
        better = state.values if self.problem.has_summed_adjoint else parts.corrected_goal
        self._record(better - self.values, five, None if self.rivalries else parts.corrected_goal)
