"""The primal and the adjoint solve of one discretisation, which share a factorisation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr._firedrake_private import set_constant_jacobian
from firedrake_dwr.algebra.automatic import AutomaticSolver
from firedrake_dwr.algebra.context import SolverContext
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.inverses import (
    REUSABLE,
    ConfiguredInverse,
    Inverse,
    ReusedSolver,
    automatic_inverse,
    matrix_type,
)
from firedrake_dwr.algebra.krylov import minimise_residual
from firedrake_dwr.algebra.settings import SolverSettings
from firedrake_dwr.algebra.vectors import Vector, dot, load, norm, values_of
from firedrake_dwr.diagnostics import collectively

# Past this many iterations with an old factorisation, a new one is cheaper.
_REUSE_ITERATIONS = 30


class DiscreteSolver:
    """Solves the equations of `discretisation`, and their adjoint."""

    def __init__(
        self,
        discretisation: Discretisation,
        context: SolverContext,
        settings: SolverSettings,
        adjoint_settings: SolverSettings,
    ) -> None:
        self.discretisation = discretisation
        self.context = context
        self.newton_steps = 0
        self.stopped_early = False
        self._settings = settings
        self._adjoint_settings = adjoint_settings
        self._newton: fd.NonlinearVariationalSolver | None = None
        self._automatic: AutomaticSolver | None = None
        self._inverse: Inverse | None = None
        # Where `_inverse` is the true Jacobian's, if anywhere.
        self._exact_at: Vector | None = None
        forms = discretisation.forms
        self._is_constant = forms.is_linear and not settings.callbacks
        self._has_true_matrix = forms.J is None and forms.Jp is None

    def solve(
        self,
        guess: Vector,
        sensitivity: Vector | None = None,
        target: float = 0.0,
        is_close: bool = False,
    ) -> Vector:
        """Newton's method. Given J′ as `sensitivity`, it may stop once |η_k| is below `target`.

        If the guess `is_close`, a step that raises the residual is an overshoot, and is shortened.
        """
        self._drop_inverse()
        newton = self._newton = self._newton or self._newton_solver()
        settings = self._settings
        may_stop = not (settings.sets_newton_tolerance or settings.restrict or self._is_constant)
        if self._automatic and self._has_true_matrix and not settings.names_newton_method:
            if newton.snes.getType() == "newtonls":
                newton.snes.getLineSearch().setType("bt" if is_close else "basic")
        self.stopped_early = False
        self._stop = (
            self._early_stop(sensitivity, target) if may_stop and sensitivity is not None else None
        )
        load(self.discretisation.u, guess)
        try:
            newton.solve()
        finally:
            self._stop = None
        u = values_of(self.discretisation.u)
        self.newton_steps += newton.snes.getIterationNumber()
        if newton.snes.getIterationNumber() and not settings.restrict:
            self._adopt_preconditioner(newton.snes, u)
        return u

    def inverse(self, u: Vector) -> Inverse:
        """An inverse of the Jacobian near `u`: the one at hand, if there is one."""
        return self._inverse or self._new_inverse(u)

    def solve_adjoint(self, u: Vector, rhs: Vector, tolerance: float) -> Vector:
        """Solve F′(u)ᵀ z = `rhs`, to that relative `tolerance` or the user's own."""
        context, comm = self.context, self.discretisation.comm
        rhs = context.solvable(rhs, transposed=True)
        if self._adjoint_settings.is_explicit:
            inverse = self._configured_inverse(u)
            z = inverse.solve(rhs, transposed=True)
            inverse.release()
            return context.unique(z, transposed=True)
        reused = self.inverse(u)
        if not (self._exact_at is u or (self._is_constant and self._exact_at is not None)):
            goal = tolerance * norm(rhs, comm)
            z, converged = minimise_residual(
                lambda z: context.solvable(self.discretisation.transposed_action(u, z), True),
                lambda b: context.unique(reused.approximate(b, True), True),
                rhs,
                lambda z, residual, size: size <= goal,
                _REUSE_ITERATIONS,
                comm,
            )
            if converged:
                return z
            self._new_inverse(u)
        return context.unique(self.inverse(u).solve(rhs, transposed=True), transposed=True)

    def release(self) -> None:
        """Free the factorisations now, collectively."""
        self._drop_inverse()
        if self._automatic:
            self._automatic.release()
        if self._newton:
            # PETSc holds the monitor, and so this solver, out of the garbage collector's sight.
            self._newton.snes.monitorCancel()
            self._newton.snes.destroy()
        self._newton = self._automatic = None

    def _drop_inverse(self) -> None:
        if self._inverse is not None and self._inverse is not self._automatic:
            self._inverse.release()
        self._inverse = self._exact_at = None

    def _new_inverse(self, u: Vector) -> Inverse:
        self._drop_inverse()
        if self._settings.names_solver:
            self._inverse = self._configured_inverse(u)
        else:
            self._inverse = automatic_inverse(self.discretisation, self.context, u)
        self._exact_at = u
        return self._inverse

    def _configured_inverse(self, u: Vector) -> Inverse:
        forward = self._settings.derived("coarse", None)
        adjoint = self._adjoint_settings
        return ConfiguredInverse(self.discretisation, self.context, u, forward, adjoint)

    def _adopt_preconditioner(self, snes: PETSc.SNES, u: Vector) -> None:
        if snes.getType() not in ("newtonls", "newtontr", "ksponly"):
            return
        kind = snes.ksp.pc.getType()
        is_direct = bool(self._automatic) or kind in ("lu", "cholesky")
        if self._automatic:
            self._inverse = self._automatic
        elif kind in REUSABLE:
            self._inverse = ReusedSolver(snes.ksp)
        if is_direct and self._is_constant and self._has_true_matrix:
            self._exact_at = u

    def _newton_solver(self) -> fd.NonlinearVariationalSolver:
        discretisation, settings = self.discretisation, self._settings
        forms, rewrite = discretisation.forms, discretisation.rewrite
        F, point_loads = rewrite(forms.residual.form), discretisation.point_loads()
        problem = fd.NonlinearVariationalProblem(
            F if point_loads is None else F + point_loads,
            discretisation.u,
            discretisation.bcs,
            J=discretisation.jacobian if forms.J is None else rewrite(forms.J),
            Jp=rewrite(forms.Jp),
            objective=rewrite(forms.objective),
            form_compiler_parameters=discretisation.compiler_parameters,
            restrict=settings.restrict,
        )
        if self._is_constant and self._has_true_matrix:
            set_constant_jacobian(problem)
        parameters = dict(settings.parameters)
        is_automatic = not settings.names_solver and forms.Jp is None
        if is_automatic:
            parameters.update(matrix_type(discretisation.space), ksp_type="preonly", pc_type="none")
            if self._is_constant and self._has_true_matrix and not settings.sets_newton_tolerance:
                parameters.setdefault("snes_type", "ksponly")
        callbacks = dict(settings.callbacks)
        if "post_function_callback" in callbacks:
            callbacks["post_function_callback"] = _read_only(callbacks["post_function_callback"])
        callbacks = {name: _shared(each, discretisation.comm) for name, each in callbacks.items()}
        kind = fd.LinearVariationalSolver if settings.is_linear else fd.NonlinearVariationalSolver
        solver = kind(
            problem,
            solver_parameters=parameters,
            options_prefix=settings.prefix,
            pre_apply_bcs=settings.pre_apply_bcs,
            **self.context.keywords(),
            **callbacks,
        )
        if is_automatic:
            self._automatic = AutomaticSolver(discretisation.space, bool(self.context.null_vectors))
            solver.snes.ksp.pc.setType("python")
            solver.snes.ksp.pc.setPythonContext(self._automatic)
        solver.snes.setMonitor(lambda *arguments: self._stop and self._stop(*arguments))
        return solver

    def _early_stop(self, sensitivity: Any, target: float) -> Callable:
        """A monitor that ends the iteration when its next update would hardly change the goal."""
        goals: list[float] = []
        residuals: list[float] = []

        def monitor(snes: PETSc.SNES, iteration: int, residual: float) -> None:
            goals.append(dot(sensitivity, snes.getSolution().array_r, self.discretisation.comm))
            residuals.append(residual)
            if len(goals) < 2 or not residual < residuals[-2]:
                return
            # η_k = J′(δu) for the updates to come, each smaller as the residual was.
            rate = residual / residuals[-2]
            if abs(goals[-1] - goals[-2]) * rate / (1 - rate) <= target:
                if snes.getConvergedReason() == 0:
                    self.stopped_early = True
                    snes.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_ITS)

        return monitor


def _shared(callback: Callable, comm: MPI.Comm) -> Callable:
    return lambda *arguments: collectively(lambda: callback(*arguments), comm)


def _read_only(callback: Callable) -> Callable:
    def checked(state: PETSc.Vec, residual: PETSc.Vec) -> None:
        before = residual.copy()
        callback(state, residual)
        if not before.equal(residual):
            raise ValueError(
                "post_function_callback changed the residual, so the estimate would belong to "
                "another problem. Write the change into the form."
            )

    return checked
