"""Steps 1 to 5 of the algorithm: the adjoint, the recovered weights, and the enriched solves."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from immutabledict import immutabledict

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.state import State
from firedrake_dwr.algebra.vectors import Vector, absolute_sum, dot, fields_of, largest, values_of
from firedrake_dwr.control.evidence import Evidence
from firedrake_dwr.diagnostics import warn
from firedrake_dwr.errors.indicators import Indicators, localised
from firedrake_dwr.errors.modelling import effect
from firedrake_dwr.errors.parts import Pair, Parts
from firedrake_dwr.errors.roughness import Roughness, of_jumps, of_quadrature
from firedrake_dwr.problems.checks import check_determined, check_estimate, check_finite
from firedrake_dwr.problems.settings import Settings
from firedrake_dwr.records.estimates import ErrorEstimate, GoalEstimate
from firedrake_dwr.symbolic.perturbations import Perturbation
from firedrake_dwr.weights.enriched import EnrichedSolver
from firedrake_dwr.weights.recovery import Recovery

# A goal's own adjoint only weighs the errors of data and geometry, for which four digits do.
_ROUGH_ADJOINT = 1e-4
# If the two spaces' quadrature rules differ by this share of a goal, neither sees the problem.
_BLIND_CONSISTENCY = 0.1
# A surplus below this share of its function is round-off.
_BARE = 1e-12


class LevelEstimate:
    """The estimate for the solution `u` of `level`. ``stage(text)`` hears of each step.

    Call `release` when done with it.
    """

    def __init__(
        self,
        level: LevelProblem,
        u: Vector,
        settings: Settings,
        stage: Callable[[str], None],
        doubts_quadrature: bool = True,
    ) -> None:
        self.level = level
        self.low = State(level.low, level.problem.goals, u)
        #: Whether an enriched solve was needed, and failed.
        self.failed = False
        self._settings, self._policy = settings, settings.policy
        self._stage, self._doubts_quadrature = stage, doubts_quadrature
        self._steps: list[ErrorEstimate] = []
        self._solves = {"primal": 0, "adjoint": 0}
        # The enriched problems that have been tried with their present input.
        self._tried: set[str] = set()
        self._solver: EnrichedSolver | None = None

    def recover(self, adjoint_tolerance: float) -> None:
        """Solve the adjoint problem, and estimate with recovered weights."""
        level, goals = self.level, self.level.problem.goals
        self._stage("recovering the primal weight")
        self._check_goals()
        fine, recovery = (
            level.fine,
            None if self.skips_recovery else self._recovery,
        )
        self._has_unrecovered_fields = recovery is None or bool(recovery.unsupported)
        self.recovery_needs_evidence = recovery is not None and recovery.needs_nodal_errors
        u1, u2 = self._recovered(recovery, self.low.u)
        embedded = State(fine, goals, u1)
        enriched = embedded.moved_to(fine.constrained(u2))
        if not self._is_defined(enriched):
            u2, enriched = u1, embedded.moved_to(fine.constrained(u1))
        self.weights = np.ones(len(goals))
        will_solve = self._must_solve(self._policy.c_u, u1, u2)
        if will_solve and goals.names:
            self.weights = self._combination(enriched.values - self.low.values)
            enriched = self._solved_primal(enriched, embedded, None, 0.0)
        elif not will_solve and (self._corrects_nodal_values or self.recovery_needs_evidence):
            corrected = self._with_nodal_errors(enriched, embedded)
            enriched = corrected if self._is_defined(corrected) else enriched
        if goals.names:
            # Each goal's own error, and so its sign, can only be read off u₂.
            self.weights = self._combination(enriched.values - self.low.values)

        self._stage("solving the adjoint problem")
        with PETSc.Log.Event("DWRAdjoint"):
            rhs = self.low.goal_derivative(self.weights)
            z = level.solver.solve_adjoint(self.low.u, rhs, adjoint_tolerance)
        self._stage("estimating the error")
        z1, z2 = self._recovered_adjoint(recovery, z, self.weights)
        self._fixed = Pair(self.low, z, self.weights), Pair(embedded, z1, self.weights)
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

    @property
    def skips_recovery(self) -> bool:
        return self._settings.skips_recovery(self.level) and not self.failed

    def evidence(self) -> Evidence:
        parts, problem, first = self.parts, self.level.problem, self._steps[0]
        is_single, weights = not problem.goals.names, np.abs(self.weights)
        rough = self.roughness.total / weights
        weight_parts = abs(parts.primal_weight) + abs(parts.adjoint_weight)
        return Evidence(
            dofs=self.level.low.space.dim(),
            degree=self.level.degree,
            dimension=problem.mesh.topological_dimension,
            rate=self.level.order / problem.mesh.topological_dimension,
            values=self.low.values,
            corrected=np.array(
                [parts.corrected_goal] if is_single else parts.enriched.state.values
            ),
            recovered=np.array([goal.total for goal in first.goals.values() or [first]]),
            magnitudes=self.magnitudes,
            weights=weights,
            activity=self.indicators.activity,
            iteration=parts.iteration,
            # The weight parts are then what inexact enriched solves have left.
            missed=rough + weight_parts * (is_single and len(self._tried) == 2),
            paper_bars=rough + abs(parts.eta) + weight_parts if is_single else None,
            solved=frozenset(self._tried),
            failed=self.failed,
            is_blind=self.is_blind,
            is_at_resolution_limit=self.indicators.are_at_resolution_limit,
            needs_second_mesh=bool(problem.cell_sizes()),
            recovery_needs_evidence=self.recovery_needs_evidence,
        )

    @property
    def estimate(self) -> ErrorEstimate:
        return replace(self._steps[-1], steps=tuple(self._steps))

    @cached_property
    def indicators(self) -> Indicators:
        self._stage("localising the error")
        return localised(self.level, self.parts, self.roughness.cells)

    @cached_property
    def roughness(self) -> Roughness:
        """What the estimate misses of jumps inside cells, and of rough data."""
        return self.quadrature_error + of_jumps(self.level.fine, self.parts.enriched)

    @cached_property
    def quadrature_error(self) -> Roughness:
        if not self._doubts_quadrature:
            return Roughness()
        return of_quadrature(self.level.fine, self.parts.enriched)

    def effects(self, changes: Sequence[Perturbation]) -> list[np.ndarray]:
        """δJ = δL(u, z) + ρ*(u, z)(δg), where δg is the change of the Dirichlet values."""
        fine, pairs = self.level.fine, self._pair_of_each_goal()
        found = [effect(change, fine, pairs) for change in changes]
        for errors, change in zip(found, changes, strict=True):
            if change.values is not None:
                shift = np.nan_to_num(fine.boundary_change(change.values), posinf=0, neginf=0)
                errors += [dot(pair.adjoint_residual, shift, fine.comm) for pair in pairs]
        return found

    def _pair_of_each_goal(self) -> list[Pair]:
        """An enriched primal and adjoint pair for each goal alone."""
        level, embedded = self.level, self.parts.embedded
        if not level.problem.goals.names:
            return [self.parts.enriched]
        pairs = []
        for unit in np.eye(len(self.weights)):
            z = level.solver.solve_adjoint(
                self.low.u, self.low.goal_derivative(unit), _ROUGH_ADJOINT
            )
            z = self._recovered_adjoint(self._recovery, z, unit)[1]
            pairs.append(Pair(embedded.state, z, unit))
        return pairs

    @cached_property
    def magnitudes(self) -> np.ndarray:
        """‖J′‖₁ ‖u‖∞, field by field, for each goal: its size, were nothing in it to cancel."""
        comm, V = self.level.comm, self.level.low.space
        sizes = [largest(field, comm) for field in fields_of(self.low.u, V)]
        derivatives = map(self.low.goal_derivative, np.eye(len(self.low.values)))
        sums = [[absolute_sum(field, comm) for field in fields_of(d, V)] for d in derivatives]
        return np.array(sums) @ sizes

    @cached_property
    def is_blind(self) -> bool:
        """Whether the mesh is too coarse for its nodes or quadrature points to see the problem."""
        level, comm = self.level, self.level.comm
        if not absolute_sum(level.low.free, comm):
            return True
        forms, state = level.problem.forms, self.parts.embedded.state
        for terms, vectors in (
            (forms.goal, [state.goal_derivative(self.weights)]),
            (forms.residual, [state.residual, state.u]),
        ):
            if terms.selects_a_region() and not any(largest(each, comm) for each in vectors):
                return True
        return bool(
            abs(self.parts.consistency)
            > _BLIND_CONSISTENCY * np.abs(self.weights) @ self.magnitudes
        )

    def release(self) -> None:
        if self._solver is not None:
            self._solver.release()

    def _check_goals(self) -> None:
        level, labels = self.level, self.level.problem.goals.labels
        is_folded = level.adapted.geometry.is_folded
        for i, unit in enumerate(np.eye(len(labels))):
            check_finite(labels[i], self.low.values[i], self.magnitudes[i])
            # Over a fold, Gauss's theorem fails, and with it this check.
            for vector in [] if is_folded else level.solver.context.null_vectors:
                check_determined(labels[i], self.low.goal_derivative(unit), vector, level.comm)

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

    def _is_defined(self, state: State) -> bool:
        """Recovery may overshoot, into values at which a root or a logarithm is undefined."""
        if self._is_linear:
            return True
        return math.isfinite(absolute_sum(state.residual, self.level.comm) + state.values.sum())

    def _is_bare(self, embedded: Vector, recovered: Vector) -> bool:
        """Whether recovery left out a field, or added nothing, so that a weight is no guide."""
        comm = self.level.comm
        surplus = largest(self.level.fine.free * (recovered - embedded), comm)
        return self._has_unrecovered_fields or surplus <= _BARE * largest(embedded, comm)

    def _solved_primal(self, start: State, embedded: State, z: Vector | None, eta: float) -> State:
        try:
            solved = self._begin("primal").solve_primal(start, embedded, self.weights, z, eta)
        except ConvergenceError as error:
            self._fail("primal", error)
            return start
        self._solves["primal"] += 1
        if not self._is_linear:
            self._tried.discard("adjoint")
        return solved

    def _solved_adjoint(self, parts: Parts) -> Vector:
        two = parts.enriched
        residuals = two.adjoint_residual, parts.embedded.adjoint_residual
        try:
            z = self._begin("adjoint").solve_adjoint(
                two.state, self.weights, two.z, residuals, parts.e - parts.e_boundary, parts.eta
            )
        except ConvergenceError as error:
            self._fail("adjoint", error)
            return two.z
        self._solves["adjoint"] += 1
        return z

    def _begin(self, name: str) -> EnrichedSolver:
        self._stage(f"solving the enriched {name} problem")
        self._tried.add(name)
        # The enriched solves need the memory.
        vars(self).pop("_recovery", None)
        is_exact = max(self._policy.c_u, self._policy.c_z) < 0
        self._solver = self._solver or EnrichedSolver(self.level, self.low.u, is_exact)
        return self._solver

    def _fail(self, name: str, error: Exception) -> None:
        self.failed = True
        warn(
            f"The enriched {name} solve failed on the mesh with {self.level.low.space.dim()} "
            f"unknowns, so its estimate rests on the recovered weight. {error}"
            + " It used your enriched_solver_parameters."
            * self.level.choices.enriched.is_explicit,
            self.level.comm,
        )

    @property
    def _corrects_nodal_values(self) -> bool:
        # For one point value the paper's rule stands: η_u exposes the nodal error, and the solve
        # that it calls for does better than a recovery beside the adjoint's singularity.
        problem = self.level.problem
        has_points = any(atom.points for atom in problem.forms.atoms)
        return bool(problem.goals.names) or not (
            has_points or self._settings.recovery == "siblings"
        )

    @cached_property
    def _is_linear(self) -> bool:
        forms = self.level.problem.forms
        return forms.is_linear and forms.atoms_are_linear and self.level.problem.goals.is_affine

    @cached_property
    @PETSc.Log.EventDecorator("DWRWeights")
    def _recovery(self) -> Recovery:
        low, fine = self.level.low, self.level.fine
        form = low.rewrite(low.forms.residual.form)
        recovery = Recovery(low.space, fine.space, method=self._settings.recovery, form=form)
        self._settings.report_unrecovered(recovery.unsupported, low.comm)
        return recovery

    @PETSc.Log.EventDecorator("DWRWeights")
    def _recovered(self, recovery: Recovery | None, low: Vector) -> tuple[Vector, Vector]:
        """A vector of the user's space in the enriched one: as it is, and with its surplus."""
        embedded = self.level.embedding(low)
        if recovery is None:
            return embedded, embedded
        function = self.level.fine.function(embedded)
        recovery.add_surplus(self.level.low.function(low), function)
        return embedded, values_of(function)

    def _recovered_adjoint(
        self, recovery: Recovery | None, z: Vector, weights: np.ndarray
    ) -> tuple[Vector, Vector]:
        low, fine, factors = self.level.low, self.level.fine, self.low.factors(weights)
        z1, z2 = self._recovered(recovery, z - low.lifted(factors))
        return fine.free * (z1 + fine.lifted(factors)), fine.free * (z2 + fine.lifted(factors))

    @PETSc.Log.EventDecorator("DWRWeights")
    def _with_nodal_errors(self, recovered: State, embedded: State) -> State:
        """u₂ − P A⁻¹ Pᵀ (F(u₂) − F(u)): recovery keeps the nodal values, which goals depend on."""
        solver, embedding = self.level.solver, self.level.embedding
        residual = self.level.fine.free * (recovered.residual - embedded.residual)
        rhs = solver.context.solvable(embedding.transposed(residual), transposed=False)
        correction = solver.context.unique(solver.inverse(self.low.u).solve(rhs, False), False)
        return recovered.moved_to(self.level.fine.constrained(recovered.u - embedding(correction)))

    def _combination(self, errors: np.ndarray) -> np.ndarray:
        """wᵢ = sign(Jᵢ(u₂) − Jᵢ(u)) / toleranceᵢ, so that the goals' errors cannot cancel."""
        tolerances = self._settings.tolerances.scales(self.low.values, errors, self.magnitudes)
        return np.where(errors < 0, -1.0, 1.0) / tolerances

    @PETSc.Log.EventDecorator("DWREstimate")
    def _evaluate(self, state: State, z: Vector) -> None:
        self._stage("estimating the error")
        for name in ("indicators", "roughness"):
            vars(self).pop(name, None)
        enriched = Pair(state, z, self.weights)
        parts = self.parts = Parts(self.level.fine, *self._fixed, enriched, self._is_linear)
        check_estimate(parts.total)
        exact = self._settings.exact_goals
        errors = [
            None if j is None else j - float(v) for j, v in zip(exact, self.low.values, strict=True)
        ]
        goals = {
            name: GoalEstimate(float(low), float(high), float(high - low), error)
            for name, low, high, error in zip(
                self.level.problem.goals.names, self.low.values, state.values, errors, strict=False
            )
        }
        self._steps.append(
            ErrorEstimate(
                goal=parts.low.goal,
                corrected_goal=parts.corrected_goal,
                total=parts.total,
                discretisation=parts.discretisation,
                iteration=parts.iteration,
                remainder=parts.remainder,
                primal_weight=parts.primal_weight,
                adjoint_weight=parts.adjoint_weight,
                enriched_primal_solves=self._solves["primal"],
                enriched_adjoint_solves=self._solves["adjoint"],
                error=None if None in errors else float(self.weights @ np.array(errors)),
                goals=immutabledict(goals),
            )
        )
