"""Firedrake's keywords, and PETSc's options in the place of ours."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import petsctools
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.settings import (
    CALLBACKS,
    NULL_SPACES,
    Parameters,
    SolverChoices,
    petsc_options,
)
from firedrake_dwr.symbolic.problem import GoalProblem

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
    **dict.fromkeys(("confirm", "monitor"), bool),
}


class Keywords:
    """Checks the keywords of `owner`, where `others` are those that its signature does not name.

    Called with some of its own, it returns them with PETSc's options on top.
    """

    def __init__(
        self, owner: type, others: Mapping[str, Any], allowed: Sequence[str] = FIREDRAKE_KEYWORDS
    ) -> None:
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
        self._options: dict[str, Any] = {}
        self._others = self(**others)
        if (prefix := others.get("options_prefix")) and not prefix.endswith("_"):
            self._others["options_prefix"] = prefix = f"{prefix}_"
        flat = petsctools.flatten_parameters(others.get("solver_parameters") or {})
        given = {key[4:]: value for key, value in flat.items() if key.startswith("dwr_")}
        database = PETSc.Options(f"{prefix or ''}dwr_")
        given |= {name: database.getString(name) for name in petsc_options(database.prefix)}
        for name in sorted(given.keys() - _SCALARS.keys()):
            raise ValueError(_unknown("option", f"dwr_{name}", [f"dwr_{key}" for key in _SCALARS]))
        self._options = {name: _parsed(name, value) for name, value in given.items()}

    def __call__(self, **own: Any) -> dict[str, Any]:
        for name, value in own.items():
            if name in _TYPES and value is not None and not isinstance(value, _TYPES[name][0]):
                raise TypeError(f"{name} must be {_TYPES[name][1]}, not {value!r}.")
        return {name: self._options.get(name, value) for name, value in own.items()}

    def solvers(
        self, problem: GoalProblem, adjoint: Parameters | None, enriched: Parameters | None
    ) -> SolverChoices:
        self(adjoint_solver_parameters=adjoint, enriched_solver_parameters=enriched)
        return SolverChoices(
            self._others,
            adjoint,
            enriched,
            restrict=bool(problem.original.restrict) or problem.u is not problem.users_u,
            is_linear=isinstance(problem.original, fd.LinearVariationalProblem),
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
