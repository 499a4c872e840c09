"""Firedrake's solvers with the user's options, for a steady problem or for one step in time.

None relies on the transpose of a user's preconditioner, which PETSc may lack at any depth.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import firedrake as fd
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr._backend.solvers import set_constant_jacobian, solving_context, untaped_problem
from firedrake_dwr.algebra.context import System
from firedrake_dwr.algebra.matrices import looks_symmetric, matrix_type
from firedrake_dwr.algebra.solving.automatic import AutomaticSolver
from firedrake_dwr.algebra.solving.options import ROUGH, SolverSettings
from firedrake_dwr.algebra.vectors import Vector, load, through, values_of
from firedrake_dwr.collective import collectively

# What a step of Newton's method may leave of its linear residual.
_FORCING = 1e-4
BOUNDED_METHODS = ("vinewtonrsls", "vinewtonssls")
# A step frees one layer of nodes and may raise the residual. PETSc's zero would have a unit.
_WITH_BOUNDS = {
    "snes_type": BOUNDED_METHODS[0],
    "snes_linesearch_type": "basic",
    "snes_max_it": 500,
    "snes_divergence_tolerance": 1e30,
    "snes_vi_zero_tolerance": 0.0,
}


class Configured:
    """Solves `system` as the `settings` say, with the `automatic` linear solver if they name none.

    If it `has_one_matrix`, that is assembled once. `unassembled` gives a matrix for the automatic
    solver, in place of Firedrake's. Call `release` when done with it.
    """

    def __init__(
        self,
        system: System,
        settings: SolverSettings,
        has_one_matrix: bool,
        unassembled: Callable[[], PETSc.Mat] | None = None,
    ) -> None:
        self._u, self._bounds, V = system.u, system.bounds, system.u.function_space()
        problem = untaped_problem(
            *(system.F, system.u, system.bcs),
            **{"J": system.jacobian, **system.given},
            form_compiler_parameters=system.compiler_parameters,
            restrict=settings.restrict and not system.bounds,
        )
        # PETSc's semismooth method scales the matrix in place.
        if has_one_matrix and not system.bounds:
            set_constant_jacobian(problem)
        parameters, callbacks = dict(settings.parameters), dict(settings.callbacks)
        is_automatic = not settings.names_solver and "Jp" not in system.given
        if system.bounds:
            parameters = _WITH_BOUNDS | parameters
            if parameters["snes_type"] not in BOUNDED_METHODS:
                parameters["snes_type"] = BOUNDED_METHODS[0]
        if is_automatic:
            parameters.update(matrix_type(V), ksp_type="preonly", pc_type="python")
            parameters.update({"mat_type": "matfree"} if unassembled else {})
            if has_one_matrix and not settings.sets_newton_tolerance:
                parameters.setdefault("snes_type", "ksponly")
        if "post_function_callback" in callbacks:
            callbacks["post_function_callback"] = _read_only(callbacks["post_function_callback"])
        kind = fd.LinearVariationalSolver if settings.is_linear else fd.NonlinearVariationalSolver
        self.solver = kind(
            problem,
            options_prefix=settings.prefix,
            pre_apply_bcs=settings.pre_apply_bcs,
            **system.keywords(parameters),
            **{name: _shared(each, V.comm) for name, each in callbacks.items()},
        )
        self.snes = self.solver.snes
        self.automatic = AutomaticSolver(V, system.is_singular) if is_automatic else None
        if self.automatic:
            self.automatic.serve(self.snes.ksp.pc, unassembled)
            if settings.only_print and self.snes.getType() == "newtonls":
                self.automatic.reduction = _FORCING

    def solve_from(self, guess: Vector) -> Vector:
        load(self._u, guess)
        with kept_after_error(self.snes):
            self.solver.solve(bounds=self._bounds, annotate=False)
        return values_of(self._u)

    def invalidate_jacobian(self) -> None:
        if isinstance(self.solver, fd.LinearVariationalSolver):
            self.solver.invalidate_jacobian()

    def release(self) -> None:
        if self.automatic:
            self.automatic.release()
        # PETSc holds the monitors, and so their owners, out of the garbage collector's sight.
        self.snes.monitorCancel()
        self.snes.destroy()


class ConfiguredInverse(Configured):
    """For the true Jacobian of `system` at its `state`, or for the transpose of that."""

    def __init__(
        self, system: System, settings: SolverSettings, state: Vector, transposed: bool
    ) -> None:
        self._unknown, self.state, V = system.u, state, system.u.function_space()
        x, self._b = fd.Function(V), fd.Cofunction(V.dual())
        parameters = {k: v for k, v in settings.parameters.items() if not k.startswith("snes_")}
        forms = {"J": system.jacobian}
        # Without iterations, a preconditioning form would stand in for the true derivative.
        iterates = parameters.get("ksp_type", "gmres" if "pc_type" in parameters else "preonly")
        if "Jp" in system.given and iterates != "preonly":
            forms["Jp"] = system.given["Jp"]
        forms = {name: fd.adjoint(form) if transposed else form for name, form in forms.items()}
        linear = replace(
            system,
            u=x,
            F=fd.action(forms["J"], x) - self._b,
            bcs=[type(bc)(bc.function_space(), 0, bc.sub_domain) for bc in system.bcs],
            given=forms,
            bounds=None,
            keywords=lambda options: system.keywords(options, transposed, state=system.u),
        )
        super().__init__(linear, SolverSettings(parameters, settings.prefix, is_linear=True), True)

    def solve(self, b: Vector, transposed: bool, is_rough: bool = False) -> Vector:
        load(self._unknown, self.state)
        load(self._b, b)
        with _loosened(self.snes.ksp, is_rough):
            return self.solve_from(0 * b)


class ReusedSolver:
    """The linear solver that Newton's method has left, with its preconditioner set up."""

    def __init__(self, newton: Configured) -> None:
        self._newton, self._ksp = newton, newton.snes.ksp
        self._x, self._b = self._ksp.getOperators()[1].createVecs()

    def solve(self, b: Vector, transposed: bool, is_rough: bool = False) -> Vector:
        ksp, transposed = self._ksp, transposed and not self._is_symmetric
        if transposed and not self.is_factorisation:
            raise ConvergenceError("The matrix is not symmetric.")
        self._x.zeroEntries()
        with kept_after_error(self._newton.snes), solving_context(self._newton.solver):
            with _loosened(ksp, is_rough):
                x = through(ksp.solveTranspose if transposed else ksp.solve, b, self._b, self._x)
        if ksp.getConvergedReason() < 0:
            raise ConvergenceError("The linear solver did not converge.")
        return x

    def release(self) -> None:
        """Newton's method owns the solver."""

    @cached_property
    def is_factorisation(self) -> bool:
        """Whether the preconditioner is one factor matrix, whose transpose is safe to try."""
        try:
            return bool(self._ksp.pc.getFactorMatrix().handle)
        except PETSc.Error:
            return False

    @cached_property
    def _is_symmetric(self) -> bool:
        return looks_symmetric(self._ksp.getOperators()[0])


@contextlib.contextmanager
def kept_after_error(solver: PETSc.Object) -> Iterator[None]:
    """Never destroy a solver that an error has torn out of its work.

    PETSc's multigrid then still holds vectors that it only borrowed, and would free them twice.
    """
    try:
        yield
    except ConvergenceError:
        raise
    except BaseException:
        solver.incRef()
        raise


@contextlib.contextmanager
def _loosened(ksp: PETSc.KSP, is_rough: bool) -> Iterator[None]:
    tolerance = ksp.rtol
    ksp.rtol = max(tolerance, ROUGH * is_rough)
    try:
        yield
    finally:
        ksp.rtol = tolerance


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
