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
# A coarse mesh may not resolve a true mode. One that so many meshes in a row do not is none.
_STRAY_LEVELS = 3


@dataclass(frozen=True)
class FinishedSpectrum(Finished):
    #: The real and the imaginary part of each wanted eigenfunction.
    eigenfunctions: list[tuple[fd.Function, fd.Function]]
    is_symmetric: bool
    #: Eigenvalues to search near, and the sum of all the eigenfunctions that were carried.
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
        #: The size of a stray eigenvalue, on each of the last levels that had one.
        self._strays: list[float] = []
        return super().start(stage)

    def _solved(self, cleanup: contextlib.ExitStack) -> EigenEstimate:
        level = self._next_level()
        start = self._inherited(self.last.start, level, level.low.u) if self.last else None
        while (modes := self._eigensolve(level, start)) is None:
            level, start = self._uniformly_refined(level), None
        self._stage("estimating the error")
        solve = partial(self._enriched_eigensolve, level)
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
            estimate.known,
            level.low.function(modes.real_span(modes.right).sum(axis=0)),
        )
        self._keep(estimate, finished, self._iterations)
        self._select_stiffness()

    def conclude(self, level: EigenEstimate, is_last: bool) -> None:
        super().conclude(level, is_last)
        if not len(strays := np.flatnonzero(level.are_stray)):
            self._strays = []
            return
        self._stage("comparing the levels")
        request, value = self._request, level.modes.values[level.chosen[strays[0]]]
        self._strays.append(abs(value))
        sizes = self._strays[-_STRAY_LEVELS:]
        is_lasting = len(sizes) == _STRAY_LEVELS
        if is_lasting and not request.order.startswith("target") and (np.diff(sizes) > 0).all():
            raise ValueError(
                f"The eigenvalue that eps_{request.order} asks for seems to grow without end under "
                f"refinement: its size was {', '.join(f'{size:.3g}' for size in sizes)} on the "
                "last meshes, none of which resolved its eigenfunction. Give a target instead."
            )
        if is_last or (request.is_default and len(self._strays) == _STRAY_LEVELS):
            warn(
                f"{self.problem.goals.labels[strays[0]]}, {value:.6g}, may be no eigenvalue of the "
                "problem: its eigenfunction changes from node to node, and does not fit the next "
                f"degree's equations.{request.hint or f' It was chosen by eps_{request.order}.'}",
                self._comm,
            )

    @PETSc.Log.EventDecorator("DWRPrimal")
    def _eigensolve(self, level: LevelProblem, start: Vector | None) -> Modes | None:
        self._stage("solving the eigenproblem")
        request = self._request
        if absolute_sum(level.low.free, self._comm) < UNKNOWNS_PER_MODE * request.carried:
            return None
        pencil = Pencil(level.low)
        try:
            known = self.last.known if self.last and self._index else np.empty(0)
            modes = pencil.solve(request, known, start, self.settings.solvers.primal.prefix)
        finally:
            pencil.release()
        self._iterations, self._is_symmetric = pencil.iterations, pencil.is_symmetric
        return modes

    def _enriched_eigensolve(
        self, level: LevelProblem, pencil: Pencil, known: np.ndarray, start: Vector
    ) -> Modes | None:
        self._stage("solving the enriched eigenproblem")
        if self._has_weak_penalty is None:
            self._has_weak_penalty = self._finds_weak_penalty(level)
        if self._has_weak_penalty:
            return None
        if (modes := pencil.solve(self._request.quiet(), known, start, None)) is None:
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
