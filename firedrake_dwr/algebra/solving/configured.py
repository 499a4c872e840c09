"""Ways to solve with a Jacobian, or with its transpose.

None relies on the transpose of a user's preconditioner, which PETSc may lack at any depth.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Protocol

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from firedrake_dwr._backend.solvers import solving_context
from firedrake_dwr.algebra.context import SolverContext
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.solving.automatic import AutomaticSolver
from firedrake_dwr.algebra.solving.options import SolverSettings
from firedrake_dwr.algebra.vectors import Vector, load, norm, through, values_of
from firedrake_dwr.collective import failing_together
from firedrake_dwr.diagnostics import solver_failure
from firedrake_dwr.symbolic.enrichment import Space

# An inner solve need be no better than this, as an outer iteration checks the result.
_ROUGH = 1e-3


class Inverse(Protocol):
    """An inverse on the free nodes. Right-hand sides vanish on Dirichlet nodes."""

    def solve(self, b: Vector, transposed: bool) -> Vector:
        """The best solution on offer."""

    def approximate(self, b: Vector, transposed: bool) -> Vector:
        """A solution that will do for a preconditioner."""

    def release(self) -> None:
        """Free the factorisation now, collectively."""


def automatic_inverse(discretisation: Discretisation, context: SolverContext, u: Vector) -> Inverse:
    solver = AutomaticSolver(discretisation.space, bool(context.null_vectors))
    solver.update(discretisation.jacobian_matrix(u))
    return solver


class Fallbacks:
    """The first of some inverses that works, in each direction. `makers` make them when needed."""

    def __init__(self, makers: Sequence[Callable[[], Inverse]], space: Space) -> None:
        self._makers, self._comm = makers, space.comm
        self._made: dict[int, Inverse] = {}
        self._place = {False: 0, True: 0}

    def current(self, transposed: bool) -> Inverse:
        place = self._place[transposed]
        if place not in self._made:
            self._made[place] = self._makers[place]()
        return self._made[place]

    def is_at_last(self, transposed: bool) -> bool:
        return self._place[transposed] == len(self._makers) - 1

    def pass_on(self, transposed: bool) -> None:
        self._place[transposed] += 1

    def solve(self, b: Vector, transposed: bool) -> Vector:
        return self._first_success(lambda inverse: inverse.solve(b, transposed), transposed)

    def approximate(self, b: Vector, transposed: bool) -> Vector:
        return self._first_success(lambda inverse: inverse.approximate(b, transposed), transposed)

    def release(self, keep: Inverse | None = None) -> None:
        for inverse in self._made.values():
            if inverse is not keep:
                inverse.release()
        self._made = {}

    def _first_success(self, apply: Callable[[Inverse], Vector], transposed: bool) -> Vector:
        while True:
            try:
                with failing_together(self._comm):
                    x = apply(self.current(transposed))
                if not np.isfinite(norm(x, self._comm)):
                    raise ConvergenceError("The linear solver's result is not finite.")
                return x
            except Exception as error:
                if solver_failure(error) is None or self.is_at_last(transposed):
                    raise
            self.pass_on(transposed)


class ReusedSolver:
    """The linear solver that Newton's method has left, with its preconditioner set up."""

    def __init__(self, newton: fd.NonlinearVariationalSolver) -> None:
        self._newton, self._ksp = newton, newton.snes.ksp
        self._x, self._b = self._ksp.getOperators()[1].createVecs()

    def solve(self, b: Vector, transposed: bool) -> Vector:
        method = self._ksp.solve
        if transposed and not self._is_symmetric:
            if not self.is_factorisation:
                raise ConvergenceError("The matrix is not symmetric.")
            method = self._ksp.solveTranspose
        self._x.zeroEntries()
        with kept_after_error(self._newton.snes), solving_context(self._newton):
            x = through(method, b, self._b, self._x)
        if self._ksp.getConvergedReason() < 0:
            raise ConvergenceError("The linear solver did not converge.")
        return x

    def approximate(self, b: Vector, transposed: bool) -> Vector:
        with _loosened(self._ksp):
            return self.solve(b, transposed)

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
        """y·Ax = x·Ay for random x and y, which needs no transposed product."""
        matrix = self._ksp.getOperators()[0]
        x, y, image = (self._x.duplicate() for _ in range(3))
        random = np.random.default_rng(matrix.comm.rank)
        x.array_w[:], y.array_w[:] = random.standard_normal((2, x.getLocalSize()))
        matrix.mult(x, image)
        one = y.dot(image)
        matrix.mult(y, image)
        return abs(one - x.dot(image)) <= 1e-10 * image.norm()


class ConfiguredInverse:
    """Firedrake solvers with the user's parameters, for the Jacobian at `u` and its transpose."""

    def __init__(
        self,
        discretisation: Discretisation,
        context: SolverContext,
        u: Vector,
        settings: SolverSettings,
    ) -> None:
        self._discretisation = discretisation
        self._context = context
        self._u = u
        self._settings = settings
        self._x = fd.Function(discretisation.space)
        self._b = fd.Cofunction(discretisation.space.dual())
        self._solvers: dict[bool, fd.LinearVariationalSolver] = {}

    def solve(self, b: Vector, transposed: bool) -> Vector:
        load(self._discretisation.u, self._u)
        load(self._b, b)
        self._x.zero()
        solver = self._solver(transposed)
        with kept_after_error(solver.snes):
            solver.solve()
        return values_of(self._x)

    def approximate(self, b: Vector, transposed: bool) -> Vector:
        with _loosened(self._solver(transposed).snes.ksp):
            return self.solve(b, transposed)

    def release(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1].snes.destroy()

    def _solver(self, transposed: bool) -> fd.LinearVariationalSolver:
        if transposed in self._solvers:
            return self._solvers[transposed]
        discretisation, settings = self._discretisation, self._settings
        forms = discretisation.forms
        parameters = settings.linear_parameters
        iterates = parameters.get("ksp_type", "gmres" if "pc_type" in parameters else "preonly")
        # Without iterations, a preconditioning form would stand in for the true derivative.
        a, aP = (
            form and discretisation.rewrite(forms.transposed(form) if transposed else form)
            for form in (
                forms.jacobian.form,
                forms.given.get("Jp") if iterates != "preonly" else None,
            )
        )
        problem = fd.LinearVariationalProblem(
            a,
            self._b,
            self._x,
            [type(bc)(bc.function_space(), 0, bc.sub_domain) for bc in discretisation.bcs],
            aP=aP,
            form_compiler_parameters=discretisation.compiler_parameters,
            constant_jacobian=True,
        )
        keywords = self._context.keywords(parameters, transposed)
        keywords["appctx"]["state"] = discretisation.u
        self._solvers[transposed] = fd.LinearVariationalSolver(
            problem, options_prefix=settings.prefix, **keywords
        )
        return self._solvers[transposed]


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
def _loosened(ksp: PETSc.KSP) -> Iterator[None]:
    tolerance = ksp.rtol
    ksp.rtol = max(tolerance, _ROUGH)
    try:
        yield
    finally:
        ksp.rtol = tolerance
