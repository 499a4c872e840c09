"""The keywords of ``NonlinearVariationalSolver``, and what they mean for the other solves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
import petsctools
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.context import NULL_SPACES
from firedrake_dwr.control.checks import Parameters
from firedrake_dwr.diagnostics import notice
from firedrake_dwr.symbolic.problem import GoalProblem

CALLBACKS = tuple(f"{a}_{b}_callback" for b in ("jacobian", "function") for a in ("pre", "post"))
_OURS = ("dwr_", "adjoint_", "enriched_")
_CHOOSES_SOLVER = ("pc_", "ksp_type", "mat_type", "pmat_type", "npc_", "fas_", "snes_mf", "snes_fd")
_SNES_TOLERANCES = ("snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test")
_PRINTS = ("monitor", "view", "converged_reason")


def petsc_options(prefix: str | None) -> dict[str, Any]:
    """PETSc's options under `prefix`, without it."""
    return {} if prefix is None else PETSc.Options(prefix).getAll()


@dataclass(frozen=True)
class SolverSettings:
    """How to solve one problem. `parameters` is flat, and holds the command line's options too."""

    parameters: dict[str, Any] = field(default_factory=dict)
    #: Entries for the other problems, such as ``adjoint_ksp_rtol``.
    nested: dict[str, Any] = field(default_factory=dict)
    prefix: str | None = None
    callbacks: dict[str, Callable] = field(default_factory=dict)
    pre_apply_bcs: bool = True
    restrict: bool = False
    is_linear: bool = False
    #: Whether the user gave these parameters for this very problem.
    is_explicit: bool = False

    def with_parameters(self, given: Parameters | None) -> SolverSettings:
        given = petsctools.flatten_parameters(given or {})
        options = {**given, **petsc_options(self.prefix)}
        return replace(
            self,
            parameters={k: v for k, v in options.items() if not k.startswith(_OURS)},
            nested={k: v for k, v in given.items() if k.startswith(_OURS)},
        )

    def derived(self, name: str, given: Parameters | None) -> SolverSettings:
        """Settings for the `name` problem: those `given`, or else these without their output."""
        nested = {
            k.removeprefix(f"{name}_"): v for k, v in self.nested.items() if k.startswith(name)
        }
        given = {**nested, **(given or {})} if nested else given
        prefix = f"{self.prefix or ''}{name}_"
        is_named = self.prefix is not None or bool(petsc_options(prefix))
        own = SolverSettings(prefix=prefix if is_named else None, is_linear=self.is_linear)
        own = own.with_parameters(given)
        if given is not None or own.names_solver:
            return replace(own, is_explicit=True)
        parameters = {**self.quiet().parameters, **own.parameters}
        return replace(own, parameters=parameters, is_explicit=bool(own.parameters))

    def quiet(self) -> SolverSettings:
        """These settings for other equations: without output, and without Newton's tolerances."""
        parameters = {
            key: value
            for key, value in self.parameters.items()
            if key not in _SNES_TOLERANCES and not any(word in key for word in _PRINTS)
        }
        return SolverSettings(parameters, is_linear=self.is_linear)

    def automatic(self) -> SolverSettings:
        """These settings without their choice of a linear solver."""
        newton = ("snes_linesearch", "snes_max_it", *_SNES_TOLERANCES)
        parameters = {k: v for k, v in self.parameters.items() if k.startswith(newton)}
        return SolverSettings(parameters, is_linear=self.is_linear)

    @property
    def linear_parameters(self) -> dict[str, Any]:
        return {key: value for key, value in self.parameters.items() if not key.startswith("snes_")}

    @property
    def names_solver(self) -> bool:
        return self.uses_multigrid or any(k.startswith(_CHOOSES_SOLVER) for k in self.parameters)

    @property
    def prints_linear_solves(self) -> bool:
        keys = (key for key in self.parameters if "ksp_" in key)
        return any(word in key for key in keys for word in _PRINTS)

    @property
    def names_newton_method(self) -> bool:
        return any(key.startswith(("snes_type", "snes_linesearch")) for key in self.parameters)

    @property
    def sets_newton_tolerance(self) -> bool:
        return any(key in self.parameters for key in _SNES_TOLERANCES)

    @property
    def uses_multigrid(self) -> bool:
        return any(
            key.endswith(("pc_type", "snes_type")) and value in ("mg", "fas")
            for key, value in self.parameters.items()
        )


class SolverChoices:
    """How to solve the primal, the adjoint and the enriched problems.

    `keywords` are the user's for `problem`.
    """

    def __init__(self, keywords: Mapping[str, Any], problem: GoalProblem) -> None:
        self._comm, self._noticed = problem.mesh.comm, set[str]()
        self.context = {name: keywords.get(name) for name in (*NULL_SPACES, "appctx")}
        self.deflates = isinstance((keywords.get("appctx") or {}).get("deflation"), fd.Deflation)
        self.primal = SolverSettings(
            prefix=keywords.get("options_prefix"),
            callbacks={name: keywords[name] for name in CALLBACKS if keywords.get(name)},
            pre_apply_bcs=keywords.get("pre_apply_bcs", True),
            restrict=problem.restricts,
            is_linear=problem.is_declared_linear,
        ).with_parameters(keywords.get("solver_parameters"))
        if any(key.startswith("snes_adapt") for key in self.primal.parameters):
            raise ValueError("PETSc's snes_adapt options are not supported. Use max_levels.")
        self.adjoint = self.primal.derived("adjoint", keywords.get("adjoint_solver_parameters"))
        self.enriched = self.primal.derived("enriched", keywords.get("enriched_solver_parameters"))
        self.needs_hierarchy = any(
            settings.uses_multigrid for settings in (self.primal, self.adjoint, self.enriched)
        )

    def notice(self, message: str) -> None:
        """Tell the user, unless they have been told."""
        if message not in self._noticed:
            notice(message, self._comm)
        self._noticed.add(message)

    def forget(self) -> None:
        self._noticed.clear()
