"""Steps solved by Firedrake's solvers, with the user's parameters."""

from __future__ import annotations

import math
from functools import cached_property

import firedrake as fd
from firedrake.exceptions import ConvergenceError
from mpi4py import MPI

from firedrake_dwr._backend.solvers import set_constant_jacobian
from firedrake_dwr.algebra.matrices import matrix_type
from firedrake_dwr.algebra.solving.automatic import AutomaticSolver
from firedrake_dwr.algebra.solving.configured import kept_after_error
from firedrake_dwr.algebra.solving.options import SolverChoices, SolverSettings
from firedrake_dwr.algebra.solving.steps import StepSolver
from firedrake_dwr.algebra.transient.rule import Step
from firedrake_dwr.algebra.transient.scheme import Scheme, Stages, Start
from firedrake_dwr.algebra.transient.stage_form import StageForm
from firedrake_dwr.algebra.vectors import load, values_of
from firedrake_dwr.collective import failing_together
from firedrake_dwr.diagnostics import notice, solver_failure

_PACKAGE = "pc_factor_mat_solver_type"
# Symmetric methods, and their counterparts for a matrix that is not symmetric.
_GENERAL = {
    "ksp_type": dict.fromkeys(("cg", "cr", "minres", "symmlq", "pipecg"), "gmres"),
    "pc_type": {"cholesky": "lu", "icc": "ilu"},
}


def fit_to_stages(choices: SolverChoices, degree: int, comm: MPI.Comm) -> None:
    """Check the user's parameters, which may have been made for one symmetric stage."""
    replaced = {}
    for name in ("primal", "adjoint", "enriched"):
        settings = getattr(choices, name)
        for key, value in settings.parameters.items():
            if str(value).startswith("irksome."):
                raise ValueError(
                    f"{key} is {value!r}, which needs Irksome's own stepper. Use a fieldsplit by "
                    "stages, or leave solver_parameters out."
                )
            has_stages = degree or name != "primal"
            if has_stages and (other := _GENERAL.get(key, {}).get(value)):
                settings.parameters[key] = other
                if other == "lu" and settings.parameters.get(_PACKAGE) == "cholmod":
                    settings.parameters[_PACKAGE] = "umfpack"
                if name == "primal" or settings.is_explicit:
                    replaced[value] = f"{other} takes the place of {value}"
    if replaced:
        notice(f"A step's stages are not symmetric, so {' and '.join(replaced.values())}.", comm)


def primal_solver(scheme: Scheme, settings: SolverSettings) -> StepSolver | UsersSolver:
    return UsersSolver(scheme, settings) if settings.parameters else StepSolver(scheme)


def other_solver(scheme: Scheme, choices: SolverChoices, name: str, transposed: bool) -> StepSolver:
    """One for the problem of that `name`, "adjoint" or "enriched"."""
    settings = getattr(choices, name)
    # Our own factorisations serve many steps, and take the stages apart.
    is_direct = settings.parameters.get("pc_type", "lu") in ("lu", "cholesky")
    if not settings.is_explicit and is_direct:
        return StepSolver(scheme)
    return StepSolver(scheme, _UsersInverse(scheme, choices, name, transposed))


class _Stepping:
    """A Firedrake `solver` that keeps its Jacobian for as long as that stays the same."""

    solver: fd.NonlinearVariationalSolver

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.form, self._length = scheme, StageForm(scheme), 0.0
        self._compiler = {
            "form_compiler_parameters": scheme.operators.discretisation.compiler_parameters
        }

    def hold(self, step: Step, U: Stages, start: Start) -> None:
        self.form.hold(step, U, start)
        is_same = self.scheme.operators.forms.is_autonomous and math.isclose(
            step.length, self._length
        )
        if isinstance(self.solver, fd.LinearVariationalSolver) and not is_same:
            self.solver.invalidate_jacobian()
        self._length = step.length

    def solved(self, unknown: fd.Function) -> Stages:
        with kept_after_error(self.solver.snes):
            self.solver.solve()
        return values_of(unknown).reshape(self.scheme.rule.size, -1)

    def close(self) -> None:
        if solver := vars(self).pop("solver", None):
            solver.snes.destroy()


class UsersSolver(_Stepping):
    """Solves the steps of `scheme` as the user's `settings` say, to their tolerances."""

    def __init__(self, scheme: Scheme, settings: SolverSettings) -> None:
        super().__init__(scheme)
        self.iterations, form, operators = 0, self.form, scheme.operators
        problem = fd.NonlinearVariationalProblem(
            form.residual + form.rest,
            form.U,
            form.conditions(is_homogeneous=False),
            fd.derivative(form.residual, form.U),
            **self._compiler,
        )
        kind, parameters = fd.NonlinearVariationalSolver, dict(settings.parameters)
        if operators.forms.is_linear and operators.forms.has_constant_mass:
            set_constant_jacobian(problem)
            kind = fd.LinearVariationalSolver
        if not settings.names_solver:
            parameters.update(matrix_type(form.space), ksp_type="preonly", pc_type="none")
        self.solver = kind(problem, options_prefix=settings.prefix, **form.keywords(parameters))
        self._automatic = AutomaticSolver(form.space, bool(operators.context.null_vectors))
        if not settings.names_solver:
            self._automatic.serve(self.solver.snes.ksp.pc)

    def solve(self, step: Step, start: Start, guess: Stages, tolerance: float) -> Stages:
        self.hold(step, self.scheme.constrained(step, guess), start)
        U = self.solved(self.form.U)
        self.iterations += self.solver.snes.getIterationNumber()
        # An inexact preconditioner moves Dirichlet nodes.
        return self.scheme.constrained(step, U)

    def close(self) -> None:
        self._automatic.release()
        super().close()


class _UsersInverse(_Stepping):
    """The user's linear solver for the Jacobian, or for its transpose, until it fails."""

    def __init__(self, scheme: Scheme, choices: SolverChoices, name: str, transposed: bool) -> None:
        super().__init__(scheme)
        self._choices, self._name, self._transposed = choices, name, transposed
        self._settings: SolverSettings = getattr(choices, name)
        self._x, self._b = fd.Function(self.form.space), fd.Cofunction(self.form.space.dual())

    def at(self, step: Step, U: Stages) -> bool:
        if is_wanted := getattr(self._choices, self._name) is self._settings:
            self.hold(step, U, Start(self.scheme.rule.left @ U))
        return is_wanted

    def solve(self, b: Stages, transposed: bool) -> Stages:
        load(self._b, b.ravel())
        self._x.zero()
        try:
            with failing_together(self.scheme.comm):
                return self.solved(self._x)
        except Exception as error:
            if (failure := solver_failure(error)) is None:
                raise
        name = self._name
        setattr(self._choices, name, SolverSettings())
        notice(
            f"The solver's parameters did not solve a step of the {name} problem. {failure} It "
            f"gets a solver of this package's choice; pass {name}_solver_parameters to name "
            "another.",
            self.scheme.comm,
        )
        raise ConvergenceError(failure)

    def release(self) -> None:
        self.close()

    @cached_property
    def solver(self) -> fd.LinearVariationalSolver:  # type: ignore[override]
        form, settings = self.form, self._settings
        jacobian = fd.derivative(form.residual, form.U)
        problem = fd.LinearVariationalProblem(
            fd.adjoint(jacobian) if self._transposed else jacobian,
            self._b,
            self._x,
            form.conditions(is_homogeneous=True),
            constant_jacobian=True,
            **self._compiler,
        )
        keywords = form.keywords(settings.linear_parameters, self._transposed)
        keywords["appctx"]["state"] = form.U
        return fd.LinearVariationalSolver(problem, options_prefix=settings.prefix, **keywords)
