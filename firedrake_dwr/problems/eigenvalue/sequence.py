"""The levels of an eigenproblem: each one's eigensolve, and what the next inherits."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.stability import needs_penalty, unstable_modes
from firedrake_dwr.algebra.vectors import Vector, absolute_sum
from firedrake_dwr.control.error_bar import Verdict
from firedrake_dwr.diagnostics import Stage, warn
from firedrake_dwr.marking.planner import Planner
from firedrake_dwr.meshes.geometry.boundaries import Snap
from firedrake_dwr.problems.eigenvalue.estimate import EigenEstimate
from firedrake_dwr.problems.eigenvalue.pencil import STIFFNESS, Modes, Pencil
from firedrake_dwr.problems.eigenvalue.request import Request
from firedrake_dwr.problems.levels import Finished, RefinedLevels
from firedrake_dwr.problems.settings import Settings

# Only the lower part of a mesh's spectrum means anything, so each mode needs so many unknowns.
UNKNOWNS_PER_MODE = 3


@dataclass(frozen=True)
class FinishedSpectrum(Finished):
    #: The real and the imaginary part of each wanted eigenfunction.
    eigenfunctions: list[tuple[fd.Function, fd.Function]]
    is_symmetric: bool
    #: All the eigenvalues that were carried, and the sum of their eigenfunctions.
    known: np.ndarray
    start: fd.Function


class EigenLevels(RefinedLevels[EigenEstimate, FinishedSpectrum]):
    """An eigenproblem, as the loop takes it."""

    def __init__(
        self, settings: Settings, snap: Snap | None, request: Request, max_dofs: int
    ) -> None:
        super().__init__(settings, snap, Planner())
        self._request, self._max_dofs = request, max_dofs

    def start(self, stage: Stage) -> Verdict | None:
        self._has_weak_penalty: bool | None = None
        return super().start(stage)

    def _solved(self, cleanup: contextlib.ExitStack) -> EigenEstimate:
        level = self._next_level()
        start = self._inherited(self.last.start, level, level.low.u) if self.last else None
        while (modes := self._eigensolve(level, start)) is None:
            level, start = self._uniformly_refined(level), None
        self._stage("estimating the error")
        solve = partial(self._enriched_eigensolve, level, modes.values)
        estimate = EigenEstimate(level, modes, self._request, self.settings, solve)
        cleanup.callback(estimate.release)
        estimate.estimate_at_first()
        return estimate

    def keep(self, estimate: EigenEstimate, verdict: Verdict) -> None:
        level, modes = estimate.level, estimate.modes
        finished = FinishedSpectrum(
            level.adapted,
            level.added,
            estimate.indicators,
            verdict,
            [
                (
                    level.low.function(u.real, f"eigenfunction_{i}"),
                    level.low.function(u.imag, f"eigenfunction_{i}_imaginary"),
                )
                for i, u in enumerate(modes.right[estimate.chosen])
            ],
            self._is_symmetric,
            modes.values,
            level.low.function(modes.real_span(modes.right).sum(axis=0)),
        )
        self._keep(estimate, finished, self._iterations)
        self._select_stiffness()

    @PETSc.Log.EventDecorator("DWRPrimal")
    def _eigensolve(self, level: LevelProblem, start: Vector | None) -> Modes | None:
        self._stage("solving the eigenproblem")
        request = self._request
        if absolute_sum(level.low.free, self._comm) < UNKNOWNS_PER_MODE * request.carried:
            return None
        pencil = Pencil(level.low)
        try:
            known = self.last.known if self.last and self._index else np.empty(0)
            if request.order == "smallest_real" and not len(known):
                known = pencil.lowest()
            prefix = self.settings.solvers.primal.prefix
            modes = pencil.solve(request, request.shift(known), start, prefix)
        finally:
            pencil.release()
        self._iterations, self._is_symmetric = pencil.iterations, pencil.is_symmetric
        return modes

    def _enriched_eigensolve(
        self, level: LevelProblem, known: np.ndarray, pencil: Pencil, start: Vector
    ) -> Modes | None:
        self._stage("solving the enriched eigenproblem")
        if self._has_weak_penalty is None:
            self._has_weak_penalty = self._finds_weak_penalty(level)
        if self._has_weak_penalty:
            return None
        request = self._request.quiet()
        if (modes := pencil.solve(request, request.shift(known), start, None)) is None:
            raise ConvergenceError("It has too few eigenvalues.")
        return modes

    def _finds_weak_penalty(self, level: LevelProblem) -> bool:
        if not needs_penalty(self.problem.forms):
            return False
        self._select_stiffness()
        if unstable_modes(level.fine, margin=1) <= 2 * unstable_modes(level.low, margin=1):
            return False
        warn(
            "The form's penalty is too weak for the next degree, which then has spurious "
            "eigenvalues. The estimate rests on recovered weights alone. Raise the penalty.",
            self._comm,
        )
        return True

    def _select_stiffness(self) -> None:
        """A penalty is judged by a(u, v) alone."""
        for constant, value in zip(self.problem.forms.factors, STIFFNESS, strict=True):
            constant.assign(value)

    def _uniformly_refined(self, level: LevelProblem) -> LevelProblem:
        self._stage("refining the mesh")
        plan = level.adapted.plan(fd.Function(fd.FunctionSpace(level.mesh, "DG", 0)).assign(1))
        if plan.dofs(level.low.space.ufl_element()) > self._max_dofs:
            raise ValueError(
                f"No mesh within max_dofs={self._max_dofs} has room for {self._request.count} "
                "finite eigenvalues. Raise max_dofs, or lower n_evals."
            )
        self._suspects = False
        return LevelProblem(self.problem, plan.build(), level.choices, level.added)
