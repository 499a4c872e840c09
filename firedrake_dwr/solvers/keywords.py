"""Firedrake's keywords, and PETSc's options in the place of ours."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import petsctools
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.context import NULL_SPACES
from firedrake_dwr.algebra.level import P
from firedrake_dwr.algebra.solving.options import (
    CALLBACKS,
    PerProblem,
    SolverChoices,
    petsc_options,
)
from firedrake_dwr.control.checks import for_each_goal
from firedrake_dwr.control.limits import Limits
from firedrake_dwr.control.policy import Policy
from firedrake_dwr.problems.settings import Settings

#: The keywords of ``NonlinearVariationalSolver`` that apply.
FIREDRAKE_KEYWORDS = (
    *("solver_parameters", "options_prefix", "appctx", "pre_apply_bcs"),
    *NULL_SPACES,
    *CALLBACKS,
)
_OPTIONS = (Mapping, "a dictionary of PETSc options")
_BASES = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis
_TYPES: dict[str, tuple[Any, str]] = {
    **{f"{whose}solver_parameters": _OPTIONS for whose in ("", "adjoint_", "enriched_")},
    **dict.fromkeys(NULL_SPACES, (_BASES, "a VectorSpaceBasis or a MixedVectorSpaceBasis")),
    **dict.fromkeys((*CALLBACKS, "callback"), (Callable, "callable")),
    "options_prefix": (str, "a string"),
    "appctx": (Mapping, "a dictionary"),
}
# The keywords that can be PETSc options, as in -dwr_tolerance.
_SCALARS = {
    **dict.fromkeys(("tolerance", "relative_tolerance", "c_u", "c_z", "exact_goal"), float),
    **dict.fromkeys(("max_dofs", "max_levels", "max_degree", "enrichment"), int),
    **dict.fromkeys(("max_steps", "time_degree", "memory_budget"), int),
    **dict.fromkeys(("weights", "recovery", "marking"), str),
    **dict.fromkeys(("confirm", "monitor", "anisotropic"), bool),
}


class Keywords:
    """Checks the `arguments` of a call of `owner`, which may have the `allowed` ones of Firedrake.

    Call it with some names, for those of them that `owner` has, with PETSc's options on top.
    """

    def __init__(
        self, owner: type, arguments: Mapping[str, Any], allowed: Sequence[str] = FIREDRAKE_KEYWORDS
    ) -> None:
        others = arguments["solver_keywords"]
        for name, value in others.items():
            if name == "marking_callback" and value is not None:
                raise TypeError(
                    "marking_callback is not supported, as the estimate chooses the cells. "
                    "Use marking= to decide from the indicators."
                )
            if name not in (*allowed, "marking_callback"):
                parameters = inspect.signature(owner).parameters.values()
                own = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
                raise TypeError(_unknown("keyword", name, [*own, *allowed]))
        self._given = {**arguments, **others}
        if isinstance(problems := arguments.get("problem"), list | tuple):
            self._read_lists(len(problems))
        for name, (kind, words) in _TYPES.items():
            for value in self._entries(name):
                if not isinstance(value, kind | None):
                    raise TypeError(f"{name} must be {words}, not {value!r}.")
        prefixes = [x and f"{x.removesuffix('_')}_" for x in self._entries("options_prefix")]
        self._given["options_prefix"] = PerProblem(prefixes) if prefixes[1:] else prefixes[0]
        flats = (petsctools.flatten_parameters(x or {}) for x in self._entries("solver_parameters"))
        given = {k[4:]: v for flat in flats for k, v in flat.items() if k.startswith("dwr_")}
        database = PETSc.Options(f"{prefixes[0] or ''}dwr_")
        given |= {name: database.getString(name) for name in petsc_options(database.prefix)}
        for name in sorted(given.keys() - _SCALARS.keys()):
            raise ValueError(_unknown("option", f"dwr_{name}", [f"dwr_{key}" for key in _SCALARS]))
        options = {name: _parsed(name, value) for name, value in given.items()}
        self._given |= {name: value for name, value in options.items() if name in self._given}

    def _read_lists(self, count: int) -> None:
        """For so many problems in a row, a keyword of their solvers may list a value for each."""
        for name in (
            *FIREDRAKE_KEYWORDS,
            "adjoint_solver_parameters",
            "enriched_solver_parameters",
        ):
            value = self._given.get(name)
            if isinstance(value, list | tuple) and len(value) == count:
                self._given[name] = PerProblem(value)
            elif isinstance(value, list | tuple) or (name in NULL_SPACES and value is not None):
                raise TypeError(
                    f"For a list of {count} problems, {name} must be a list with an entry for "
                    "each. An entry may be None."
                )

    def _entries(self, name: str) -> Sequence[Any]:
        value = self._given.get(name)
        return value if isinstance(value, PerProblem) else [value]

    def __call__(self, *names: str) -> dict[str, Any]:
        return {name: self._given[name] for name in names if name in self._given}

    def settings(self, problem: P, exact_goals: list[complex | None] | None = None) -> Settings[P]:
        """What the keywords mean for `problem`."""
        given, goals = self._given, problem.goals
        if exact_goals is None:
            if len(goals) > 1 and not isinstance(given["exact_goal"], Mapping | None):
                raise TypeError(
                    f"exact_goal must be a dictionary like goal, not {given['exact_goal']!r}."
                )
            exact_goals = [*for_each_goal(given["exact_goal"], "exact_goal", goals.names, False)]
        tolerances = self("tolerance", "relative_tolerance")
        limits = self("max_dofs", "max_levels", "max_degree", "max_steps")
        return Settings(
            problem,
            Limits(goals.names, problem.space.dim(), **tolerances, **limits),
            Policy(**self("weights", "c_u", "c_z", "confirm")),
            SolverChoices(given, problem),
            exact_goals,
            **self("snap", "recovery"),
        )


def _unknown(kind: str, name: str, known: list[str]) -> str:
    guess = "".join(f" Did you mean {m!r}?" for m in difflib.get_close_matches(name, known, n=1))
    return f"Unknown {kind} {name!r}.{guess} The {kind}s are {', '.join(known)}."


def _parsed(name: str, value: object) -> object:
    """The value of a PETSc option, which may be text."""
    kind = _SCALARS[name]
    if kind is bool and (value is None or isinstance(value, str)):
        words = {**dict.fromkeys(("", "1", "true", "yes", "on"), True)}
        words.update(dict.fromkeys(("0", "false", "no", "off"), False))
        return words.get((value or "").lower(), value)
    if kind is str or not isinstance(value, str):
        return value
    try:
        parsed = float(value)
    except ValueError:
        raise ValueError(f"The option dwr_{name} must be a number, not {value!r}.") from None
    return int(parsed) if kind is int and parsed.is_integer() else parsed
