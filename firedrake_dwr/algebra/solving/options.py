"""The keywords of ``NonlinearVariationalSolver``, and what they mean for the other solves."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import petsctools
from firedrake.petsc import PETSc
from immutabledict import immutabledict

from firedrake_dwr.algebra.context import NULL_SPACES
from firedrake_dwr.control.checks import Parameters
from firedrake_dwr.diagnostics import notice, solver_failure
from firedrake_dwr.symbolic.problem import GoalProblem

CALLBACKS = tuple(f"{a}_{b}_callback" for b in ("jacobian", "function") for a in ("pre", "post"))
#: Relative tolerances: of a solve that an outer iteration checks, of an adjoint that only weighs
#: residuals, and of a solve whose result must show that it is exact.
ROUGH, ADJOINT_TOLERANCE, TIGHT = 1e-3, 1e-6, 1e-10
#: Past this many iterations with one inverse, the next is cheaper.
MOST_ITERATIONS = 30
_OURS = ("dwr_", "adjoint_", "enriched_")
_CHOOSES_SOLVER = ("pc_", "ksp_type", "mat_type", "pmat_type", "npc_", "fas_", "snes_mf", "snes_fd")
_SNES_TOLERANCES = ("snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test")
_PRINTS = ("monitor", "view", "converged_reason")


class PerProblem(tuple):
    """A keyword's values for each problem of a chain."""


def petsc_options(prefix: str | None) -> Parameters:
    """PETSc's options under `prefix`, without it."""
    return {} if prefix is None else PETSc.Options(prefix).getAll()


@dataclass(frozen=True)
class SolverSettings:
    """How to solve one problem. `parameters` is flat, and holds the command line's options too."""

    parameters: Parameters = immutabledict()
    prefix: str | None = None
    #: Entries for the other problems, such as ``adjoint_ksp_rtol``.
    nested: Parameters = immutabledict()
    callbacks: Mapping[str, Callable] = immutabledict()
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
        dropped = (*_SNES_TOLERANCES, *self.monitors)
        parameters = {key: value for key, value in self.parameters.items() if key not in dropped}
        return SolverSettings(parameters, is_linear=self.is_linear)

    def automatic(self) -> SolverSettings:
        """These settings without their choice of a linear solver."""
        newton = ("snes_linesearch", "snes_max_it", *_SNES_TOLERANCES)
        parameters = {k: v for k, v in self.parameters.items() if k.startswith(newton)}
        return SolverSettings(parameters, is_linear=self.is_linear)

    @property
    def monitors(self) -> Parameters:
        """The options that only print."""
        return {k: v for k, v in self.parameters.items() if any(word in k for word in _PRINTS)}

    @property
    def names_solver(self) -> bool:
        return self.uses_multigrid or any(k.startswith(_CHOOSES_SOLVER) for k in self.parameters)

    @property
    def only_print(self) -> bool:
        """Whether they leave every choice to this package."""
        return len(self.monitors) == len(self.parameters)

    @property
    def is_inherited(self) -> bool:
        """Whether they name a solver that was chosen for the primal problem."""
        return self.names_solver and not self.is_explicit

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
    """How to solve the primal, the adjoint and the enriched problems, by the user's `keywords`.

    The settings never change. What the runs learn of them is kept apart, until `forget`.
    """

    def __init__(self, keywords: Mapping[str, Any], problem: GoalProblem) -> None:
        self._comm = problem.mesh.comm
        #: Those of each problem of a chain, which has none of its own.
        self.links = [
            SolverChoices({k: _entry(v, index) for k, v in keywords.items()}, link)
            for index, link in enumerate(problem.links)
        ]
        keywords = {} if self.links else keywords
        self.forget()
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
        self._derived = {
            name: self.primal.derived(name, keywords.get(f"{name}_solver_parameters"))
            for name in ("adjoint", "enriched")
        }
        self.needs_hierarchy = any(s.uses_multigrid for s in (self.primal, *self._derived.values()))
        self.needs_hierarchy |= any(each.needs_hierarchy for each in self.links)
        self.has_callbacks = any(each.primal.callbacks for each in (self, *self.links))

    def __getitem__(self, name: str) -> SolverSettings:
        """The settings for "primal", "adjoint" or "enriched"."""
        settings = self._derived.get(name, self.primal)
        return settings.automatic() if name in self.given_up else settings

    @contextlib.contextmanager
    def giving_up(self, name: str) -> Iterator[None]:
        """If a solver fails in here, the problem of that `name` gets our own from then on."""
        try:
            yield
        except Exception as error:
            if (failure := solver_failure(error)) is not None and name not in self.given_up:
                self.given_up.add(name)
                whose = "adjoint problem" if name == "adjoint" else "problem of the next degree"
                self.notice(
                    f"The solver's parameters did not solve the {whose}. {failure} It gets a "
                    f"solver of this package's choice; pass {name}_solver_parameters to name "
                    "another."
                )
            raise

    def notice(self, message: str) -> None:
        """Tell the user, unless they have been told."""
        if message not in self._noticed:
            notice(message, self._comm)
        self._noticed.add(message)

    def forget(self) -> None:
        self._noticed: set[str] = set()
        #: The problems on which the user's settings have failed.
        self.given_up: set[str] = set()
        for each in self.links:
            each.forget()


def _entry(value: object, index: int) -> object:
    return value[index] if isinstance(value, PerProblem) else value
