"""Ways to solve with a Jacobian, or with its transpose."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Protocol

import firedrake as fd
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.automatic import AutomaticSolver
from firedrake_dwr.algebra.context import SolverContext
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.settings import SolverSettings
from firedrake_dwr.algebra.vectors import Vector, load, through, values_of
from firedrake_dwr.symbolic.enrichment import Space, is_real

#: Preconditioners that have a transpose, and need no Firedrake solver round them.
REUSABLE = ("lu", "cholesky", "ilu", "icc", "jacobi", "bjacobi", "asm", "gamg")


class Inverse(Protocol):
    """An inverse on the free nodes. Right-hand sides vanish on Dirichlet nodes."""

    def solve(self, b: Vector, transposed: bool) -> Vector:
        """The best solution on offer."""

    def approximate(self, b: Vector, transposed: bool) -> Vector:
        """A solution that will do for a preconditioner."""

    def release(self) -> None:
        """Free the factorisation now, collectively."""


def matrix_type(V: Space) -> dict[str, str]:
    """The kind of matrix that `AutomaticSolver` takes."""
    if any(map(is_real, V)):
        return {"mat_type": "nest", "sub_mat_type": "aij"}
    return {"mat_type": "aij"}


def automatic_inverse(discretisation: Discretisation, context: SolverContext, u: Vector) -> Inverse:
    load(discretisation.u, u)
    matrix = fd.assemble(
        discretisation.jacobian,
        bcs=discretisation.bcs,
        form_compiler_parameters=discretisation.compiler_parameters,
        **matrix_type(discretisation.space),
    )
    solver = AutomaticSolver(discretisation.space, bool(context.null_vectors))
    solver.update(matrix.petscmat)
    return solver


class ReusedSolver:
    """The linear solver that Newton's method has left, with its preconditioner set up."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self._ksp = ksp
        self._x, self._b = ksp.getOperators()[1].createVecs()

    def solve(self, b: Vector, transposed: bool) -> Vector:
        method = self._ksp.solveTranspose if transposed else self._ksp.solve
        self._x.zeroEntries()
        return through(method, b, self._b, self._x)

    def approximate(self, b: Vector, transposed: bool) -> Vector:
        with _loosened(self._ksp):
            return self.solve(b, transposed)

    def release(self) -> None:
        """Newton's method owns the solver."""


class ConfiguredInverse:
    """Firedrake solvers with the user's parameters, for the Jacobian at `u`."""

    def __init__(
        self,
        discretisation: Discretisation,
        context: SolverContext,
        u: Vector,
        settings: SolverSettings,
        adjoint_settings: SolverSettings,
    ) -> None:
        self._discretisation = discretisation
        self._context = context
        self._u = u
        self._settings = {False: settings, True: adjoint_settings}
        self._x = fd.Function(discretisation.space)
        self._b = fd.Cofunction(discretisation.space.dual())
        self._solvers: dict[bool, fd.LinearVariationalSolver] = {}

    def solve(self, b: Vector, transposed: bool) -> Vector:
        load(self._discretisation.u, self._u)
        load(self._b, b)
        self._x.zero()
        self._solver(transposed).solve()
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
        discretisation, settings = self._discretisation, self._settings[transposed]
        forms = discretisation.forms
        parameters = {k: v for k, v in settings.parameters.items() if not k.startswith("snes_")}
        iterates = parameters.get("ksp_type", "gmres" if "pc_type" in parameters else "preonly")
        # Without iterations, a preconditioning form would stand in for the true derivative.
        a, aP = (
            form and discretisation.rewrite(forms.transposed(form) if transposed else form)
            for form in (forms.jacobian.form, forms.Jp if iterates != "preonly" else None)
        )
        problem = fd.LinearVariationalProblem(
            a,
            self._b,
            self._x,
            [fd.DirichletBC(bc.function_space(), 0, bc.sub_domain) for bc in discretisation.bcs],
            aP=aP,
            form_compiler_parameters=discretisation.compiler_parameters,
            constant_jacobian=True,
        )
        keywords = self._context.keywords(transposed)
        keywords["appctx"]["state"] = discretisation.u
        self._solvers[transposed] = fd.LinearVariationalSolver(
            problem, solver_parameters=parameters, options_prefix=settings.prefix, **keywords
        )
        return self._solvers[transposed]


@contextlib.contextmanager
def _loosened(ksp: PETSc.KSP) -> Iterator[None]:
    tolerance = ksp.rtol
    ksp.rtol = max(tolerance, 1e-3)
    try:
        yield
    finally:
        ksp.rtol = tolerance
