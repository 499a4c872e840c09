"""The keywords of `AdaptiveSolver` and `ErrorEstimator`, checked before anything is solved."""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import firedrake as fd
import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr.algebra.context import NULL_SPACES
from firedrake_dwr.algebra.nodal import reference_embeddings
from firedrake_dwr.algebra.settings import SolverSettings, petsc_options
from firedrake_dwr.control.tolerances import Tolerances, for_each_goal, number
from firedrake_dwr.diagnostics import notice
from firedrake_dwr.symbolic.problem import GoalProblem
from firedrake_dwr.weights.recovery import check_recovery

_CONSTANTS = {"smart": 0.5, "solve": -1.0, "recover": math.inf}
_DEFAULT_MAX_DOFS = 1_000_000
_DEFAULT_MAX_LEVELS = 50
_CALLBACKS = tuple(f"{a}_{b}_callback" for b in ("jacobian", "function") for a in ("pre", "post"))
_PARAMETERS = ("solver_parameters", "adjoint_solver_parameters", "enriched_solver_parameters")
#: The keywords of ``NonlinearVariationalSolver`` that apply.
FIREDRAKE_KEYWORDS = (
    *("solver_parameters", "options_prefix", "appctx", "pre_apply_bcs"),
    *NULL_SPACES,
    *_CALLBACKS,
)
# The keywords that can be PETSc options, as in -dwr_tolerance.
_SCALARS = {
    **dict.fromkeys(("tolerance", "relative_tolerance", "c_u", "c_z", "exact_goal"), float),
    **dict.fromkeys(("max_dofs", "max_levels", "enrichment"), int),
    **dict.fromkeys(("weights", "recovery", "marking"), str),
    **dict.fromkeys(("confirm", "monitor"), bool),
}


def gathered(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords among a constructor's `arguments`, with PETSc's options on top."""
    extra = arguments["solver_keywords"]
    others = ("self", "problem", "goal", "solver_keywords")
    own = {name: value for name, value in arguments.items() if name not in others}
    for name, value in extra.items():
        if name == "marking_callback" and value is not None:
            raise TypeError(
                "marking_callback is not supported, as the estimate chooses the cells. "
                "Use marking= to decide from the indicators."
            )
        if name not in (*FIREDRAKE_KEYWORDS, "marking_callback"):
            raise TypeError(_unknown("keyword", name, [*own, *FIREDRAKE_KEYWORDS]))
    keywords = {**own, **extra}
    for name in _PARAMETERS:
        _check_type(keywords, name, Mapping, "a dictionary of PETSc options")
    _check_type(keywords, "options_prefix", str, "a string")
    prefix = keywords.get("options_prefix")
    if prefix and not prefix.endswith("_"):
        keywords["options_prefix"] = prefix = f"{prefix}_"

    parameters = petsctools.flatten_parameters(keywords.get("solver_parameters") or {})
    given = {key[4:]: value for key, value in parameters.items() if key.startswith("dwr_")}
    database = PETSc.Options(f"{prefix or ''}dwr_")
    given.update({name: database.getString(name) for name in petsc_options(database.prefix)})
    for name, value in given.items():
        if name not in _SCALARS:
            raise ValueError(_unknown("option", f"dwr_{name}", [f"dwr_{key}" for key in _SCALARS]))
        if name in own:
            keywords[name] = _parsed(name, value)
    return keywords


class Options:
    """The `keywords`, checked against `problem` and in the form that the algorithm needs."""

    def __init__(self, problem: GoalProblem, keywords: dict[str, Any]) -> None:
        names = problem.goals.names
        self.max_dofs, self.max_levels = (_count(keywords, n) for n in ("max_dofs", "max_levels"))
        self.tolerances = Tolerances(
            keywords["tolerance"],
            keywords["relative_tolerance"],
            names,
            limited=bool(self.max_dofs or self.max_levels),
        )
        self.has_own_tolerance = bool(keywords["tolerance"] or keywords["relative_tolerance"])
        self.has_size_in_view = self.tolerances.are_given or bool(self.max_dofs)
        #: Whether the user's own limit ends a run before memory does, whatever its tolerance.
        self.has_near_limit = bool(self.max_levels) or 0 < self.max_dofs <= _DEFAULT_MAX_DOFS
        self.max_dofs = self.max_dofs or max(_DEFAULT_MAX_DOFS, 4 * problem.space.dim())
        self.max_levels = self.max_levels or _DEFAULT_MAX_LEVELS
        if problem.space.dim() > self.max_dofs:
            raise ValueError(
                f"max_dofs is {self.max_dofs}, but the first mesh already has "
                f"{problem.space.dim()} unknowns. Raise it, or start from a coarser mesh."
            )
        exact = keywords["exact_goal"]
        if len(names) > 1 and exact is not None and not isinstance(exact, Mapping):
            raise TypeError(f"exact_goal must be a dictionary like goal, not {exact!r}.")
        self.exact_goals = for_each_goal(exact, "exact_goal", names, positive=False)

        self.weights = keywords["weights"]
        if not isinstance(self.weights, str) or self.weights not in _CONSTANTS:
            raise ValueError(f"weights must be one of {list(_CONSTANTS)}, not {self.weights!r}.")
        self.c_u, self.c_z = (self._constant(keywords, name) for name in ("c_u", "c_z"))
        #: Whether to solve for doubts that the paper's two constants do not raise.
        self.is_wary = self.weights == "smart" and keywords["c_u"] is keywords["c_z"] is None
        self.confirm, self.monitor = (_flag(keywords, name) for name in ("confirm", "monitor"))
        self.snap = keywords["snap"]
        self.reference_embeddings = reference_embeddings(problem.space, problem.enriched_space)
        self.recovery = keywords["recovery"]
        check_recovery(problem.space, problem.enriched_space, self.recovery)
        # For one point value the paper's rule stands: η_u exposes the nodal error, and the solve
        # that it calls for does better than a recovery beside the adjoint's singularity.
        has_points = any(atom.points for atom in problem.forms.atoms)
        self.corrects_nodal_values = bool(names) or not (has_points or self.recovery == "siblings")
        self._has_reported = False
        self._read_solver_keywords(problem, keywords)

    def report_unrecovered(self, families: Sequence[str], comm: MPI.Comm) -> None:
        """Say, once, that these element `families` have no recovery."""
        if not families or self._has_reported:
            return
        fact = f"There is no recovery for {', '.join(families)} elements here"
        if math.inf in (self.c_u, self.c_z):
            raise ValueError(f'{fact}, so weights cannot be recovered. Use weights="smart".')
        self._has_reported = True
        if self.weights == "smart":
            notice(f"{fact}, so the enriched problems are solved on every mesh.", comm)

    def give_up_enriched_parameters(self, failure: str, comm: MPI.Comm) -> None:
        """Choose the enriched problems' solver ourselves from now on, and say so."""
        self.enriched: SolverSettings = self.enriched.automatic()
        notice(
            f"solver_parameters did not solve the problem of the next degree. {failure} It gets a "
            "solver of this package's choice; pass enriched_solver_parameters to name another.",
            comm,
        )

    def _constant(self, keywords: dict[str, Any], name: str) -> float:
        value = keywords[name]
        if value is None:
            return _CONSTANTS[self.weights]
        if math.isnan(number(value, name, "a number")):
            raise ValueError(f"{name} must be a number, not {value!r}.")
        if self.weights != "smart" and value != _CONSTANTS[self.weights]:
            raise ValueError(f'{name} applies to weights="smart" alone, not to "{self.weights}".')
        return float(value)

    def _read_solver_keywords(self, problem: GoalProblem, keywords: dict[str, Any]) -> None:
        for name in NULL_SPACES:
            bases = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis
            _check_type(keywords, name, bases, "a VectorSpaceBasis or a MixedVectorSpaceBasis")
        _check_type(keywords, "appctx", Mapping, "a dictionary")
        for name in (*_CALLBACKS, "callback"):
            if keywords.get(name) is not None and not callable(keywords[name]):
                raise TypeError(f"{name} must be callable, not {keywords[name]!r}.")
        self.context = {name: keywords.get(name) for name in (*NULL_SPACES, "appctx")}
        self.deflates = isinstance((keywords.get("appctx") or {}).get("deflation"), fd.Deflation)
        self.primal = SolverSettings(
            prefix=keywords.get("options_prefix"),
            callbacks={name: keywords[name] for name in _CALLBACKS if keywords.get(name)},
            pre_apply_bcs=keywords.get("pre_apply_bcs", True),
            restrict=bool(problem.original.restrict) or problem.u is not problem.users_u,
            is_linear=isinstance(problem.original, fd.LinearVariationalProblem),
        ).with_parameters(keywords.get("solver_parameters"))
        if any(key.startswith("snes_adapt") for key in self.primal.parameters):
            raise ValueError("PETSc's snes_adapt options are not supported. Use max_levels.")
        self.adjoint = self.primal.derived("adjoint", keywords["adjoint_solver_parameters"])
        self.enriched = self.primal.derived("enriched", keywords["enriched_solver_parameters"])
        self.needs_hierarchy = any(
            settings.uses_multigrid for settings in (self.primal, self.adjoint, self.enriched)
        )


def _unknown(kind: str, name: str, known: list[str]) -> str:
    guess = "".join(f" Did you mean {m!r}?" for m in difflib.get_close_matches(name, known, n=1))
    return f"Unknown {kind} {name!r}.{guess} The {kind}s are {', '.join(known)}."


def _check_type(keywords: dict[str, Any], name: str, kind: Any, allowed: str) -> None:
    if keywords.get(name) is not None and not isinstance(keywords[name], kind):
        raise TypeError(f"{name} must be {allowed}, not {keywords[name]!r}.")


def _count(keywords: dict[str, Any], name: str) -> int:
    """The limit of that `name`, or 0 if none is given."""
    value = keywords.get(name)
    if value is None:
        return 0
    allowed = "a positive whole number"
    size = number(value, name, allowed)
    if size < 1 or not (isinstance(value, Integral) or size.is_integer()):
        raise ValueError(f"{name} must be {allowed}, not {value!r}.")
    return int(value)


def _flag(keywords: dict[str, Any], name: str) -> bool:
    value = keywords.get(name, False)
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _parsed(name: str, value: Any) -> Any:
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
