"""The primal and the adjoint solve of one discretisation, which share a factorisation."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial

import firedrake as fd
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr._backend.solvers import set_constant_jacobian, untaped_problem
from firedrake_dwr.algebra.context import SolverContext
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.matrices import matrix_type
from firedrake_dwr.algebra.solving.automatic import AutomaticSolver
from firedrake_dwr.algebra.solving.configured import (
    ConfiguredInverse,
    Fallbacks,
    Inverse,
    ReusedSolver,
    automatic_inverse,
    kept_after_error,
)
from firedrake_dwr.algebra.solving.failures import newton_failure
from firedrake_dwr.algebra.solving.iterations import minimise_residual
from firedrake_dwr.algebra.solving.options import SolverSettings
from firedrake_dwr.algebra.vectors import Vector, dot, largest, load, norm, values_of
from firedrake_dwr.collective import collectively

# Past this many iterations with one inverse, the next is cheaper.
_MOST_ITERATIONS = 30
# The user's own tolerance for the adjoint stands, unless it leaves more of the residual than this.
_LOOSEST = 1e-4
# Newton's method starts again if the Dirichlet values have moved by this share of the solution.
_DRIFT = 1e-7
_MOST_RESTARTS = 6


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
        self._inverse: Fallbacks | None = None
        self._reused: Inverse | None = None
        self._inverse_at: Vector | None = None
        forms = discretisation.forms
        self._is_constant = forms.is_linear and not settings.callbacks
        self._has_true_matrix = not forms.given.keys() & {"J", "Jp"}
        self._has_one_matrix = self._is_constant and self._has_true_matrix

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
        discretisation, comm = self.discretisation, self.discretisation.comm
        try:
            for _ in range(_MOST_RESTARTS):
                found = self._run_newton(newton, guess)
                guess = discretisation.constrained(found)
                # An inexact preconditioner moves Dirichlet nodes, and Firedrake's residual is
                # blind to those.
                has_drifted = largest(found - guess, comm) > _DRIFT * largest(found, comm)
                if not has_drifted or newton.snes.getType() == "ksponly":
                    break
        finally:
            self._stop = None
        if newton.snes.getIterationNumber() and not settings.restrict:
            self._reused = self._left_by(newton)
        return guess

    def _run_newton(self, newton: fd.NonlinearVariationalSolver, guess: Vector) -> Vector:
        load(self.discretisation.u, guess)
        try:
            with kept_after_error(newton.snes):
                newton.solve(annotate=False)
        except ConvergenceError as error:
            cause = newton_failure(newton.snes, self.discretisation, self.context, guess)
            error.args = (f"{error}\n{cause}",)
            raise
        self.newton_steps += newton.snes.getIterationNumber()
        return values_of(self.discretisation.u)

    def inverse(self, u: Vector) -> Fallbacks:
        """Inverses of the Jacobian near `u`: the one at hand, the user's kind, and our own."""
        if self._inverse is None:
            discretisation, context, reused = self.discretisation, self.context, self._reused
            makers: list[Callable[[], Inverse]] = [lambda: reused] if reused else []
            if self._settings.names_solver:
                settings = self._settings.quiet()
                makers.append(partial(ConfiguredInverse, discretisation, context, u, settings))
            if not (reused is self._automatic is not None and self._has_one_matrix):
                makers.append(partial(automatic_inverse, discretisation, context, u))
            self._inverse, self._inverse_at = Fallbacks(makers, discretisation.space), u
        return self._inverse

    def solve_adjoint(self, u: Vector, rhs: Vector, tolerance: float) -> Vector:
        """Solve F′(u)ᵀ z = `rhs`, to that relative `tolerance` or the user's own."""
        context, settings = self.context, self._adjoint_settings
        rhs = context.solvable(rhs, transposed=True)
        if settings.is_explicit:
            with contextlib.ExitStack() as cleanup:
                own = ConfiguredInverse(self.discretisation, context, u, settings)
                cleanup.callback(own.release)
                z = self._iterated(u, rhs, own.solve, max(tolerance, _LOOSEST))
            if z is None:
                raise ConvergenceError("The adjoint's own solver parameters do not solve it.")
            return z
        if not self._is_constant and self._inverse_at is not u and not self._reused:
            self._drop_inverse()
        inverse = self.inverse(u)
        while not (inverse.is_at_last(True) and (self._is_constant or self._inverse_at is u)):
            if (z := self._iterated(u, rhs, inverse.approximate, tolerance)) is not None:
                return z
            if inverse.is_at_last(True):
                self._drop_inverse()
                inverse = self.inverse(u)
            else:
                inverse.pass_on(True)
        # The last is our own, which checks itself.
        return context.unique(inverse.solve(rhs, transposed=True), transposed=True)

    def _iterated(
        self,
        u: Vector,
        rhs: Vector,
        precondition: Callable[[Vector, bool], Vector],
        tolerance: float,
    ) -> Vector | None:
        """The adjoint solution by its true residual, which no converged reason vouches for."""
        context, comm = self.context, self.discretisation.comm
        goal = tolerance * norm(rhs, comm)
        z, converged = minimise_residual(
            lambda z: context.solvable(self.discretisation.transposed_action(u, z), True),
            lambda b: context.unique(precondition(b, True), True),
            rhs,
            lambda z, residual, size: size <= goal,
            _MOST_ITERATIONS,
            comm,
            restart=_MOST_ITERATIONS // 2,
        )
        return z if converged else None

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
        if self._inverse is not None:
            self._inverse.release(keep=self._automatic)
        self._inverse = self._inverse_at = self._reused = None

    def _left_by(self, newton: fd.NonlinearVariationalSolver) -> Inverse | None:
        """The linear solver that has just been used, if it can be used again."""
        if newton.snes.getType() not in ("newtonls", "newtontr", "ksponly"):
            return None
        if self._automatic:
            return self._automatic
        reused = ReusedSolver(newton)
        # Its monitors would pass the other solves off as Newton's.
        return (
            reused if reused.is_factorisation or not self._settings.prints_linear_solves else None
        )

    def _newton_solver(self) -> fd.NonlinearVariationalSolver:
        discretisation, settings = self.discretisation, self._settings
        forms, rewrite = discretisation.forms, discretisation.rewrite
        F, point_loads = rewrite(forms.residual.form), discretisation.point_loads()
        problem = untaped_problem(
            F if point_loads is None else F + point_loads,
            discretisation.u,
            discretisation.bcs,
            J=rewrite(forms.given.get("J")) or discretisation.jacobian,
            Jp=rewrite(forms.given.get("Jp")),
            objective=rewrite(forms.given.get("objective")),
            form_compiler_parameters=discretisation.compiler_parameters,
            restrict=settings.restrict,
        )
        if self._has_one_matrix:
            set_constant_jacobian(problem)
        parameters = dict(settings.parameters)
        is_automatic = not settings.names_solver and forms.given.get("Jp") is None
        if is_automatic:
            parameters.update(matrix_type(discretisation.space), ksp_type="preonly", pc_type="none")
            if self._has_one_matrix and not settings.sets_newton_tolerance:
                parameters.setdefault("snes_type", "ksponly")
        callbacks = dict(settings.callbacks)
        if "post_function_callback" in callbacks:
            callbacks["post_function_callback"] = _read_only(callbacks["post_function_callback"])
        callbacks = {name: _shared(each, discretisation.comm) for name, each in callbacks.items()}
        kind = fd.LinearVariationalSolver if settings.is_linear else fd.NonlinearVariationalSolver
        solver = kind(
            problem,
            options_prefix=settings.prefix,
            pre_apply_bcs=settings.pre_apply_bcs,
            **self.context.keywords(parameters),
            **callbacks,
        )
        if is_automatic:
            self._automatic = AutomaticSolver(discretisation.space, bool(self.context.null_vectors))
            self._automatic.serve(solver.snes.ksp.pc)
        solver.snes.setMonitor(lambda *arguments: self._stop and self._stop(*arguments))
        return solver

    def _early_stop(self, sensitivity: Vector, target: float) -> Callable:
        """A monitor that ends the iteration when its next update would hardly change the goal."""
        goals: list[float] = []
        residuals: list[float] = []

        def monitor(snes: PETSc.SNES, iteration: int, residual: float) -> None:
            goals.append(dot(sensitivity, snes.getSolution().array_r, self.discretisation.comm))
            residuals.append(residual)
            if not iteration or not residual < residuals[-2]:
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
