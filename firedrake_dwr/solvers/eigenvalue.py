"""The solver for eigenvalues."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from firedrake_dwr.control.checks import PerGoal, count
from firedrake_dwr.diagnostics import warn
from firedrake_dwr.marking.planner import PLANNER_KEYWORDS, Planner
from firedrake_dwr.marking.strategies import Marking
from firedrake_dwr.meshes.geometry.boundaries import Snap
from firedrake_dwr.problems.eigenvalue.request import Request
from firedrake_dwr.problems.eigenvalue.sequence import (
    UNKNOWNS_PER_MODE,
    EigenLevels,
    FinishedSpectrum,
)
from firedrake_dwr.solvers.base import Adaptive
from firedrake_dwr.solvers.keywords import Keywords
from firedrake_dwr.symbolic.data import Meanings
from firedrake_dwr.symbolic.eigenvalue import EigenProblem


class AdaptiveEigensolver(Adaptive[FinishedSpectrum]):
    """Finds eigenvalues to a tolerance, on a mesh that it adapts to them. It needs SLEPc.

    It replaces ``LinearEigensolver``. Each eigenvalue is a goal, named by its index. The
    other keywords and members are those of `AdaptiveSolver`.

    Parameters
    ----------
    problem
        A ``LinearEigenproblem``.
    n_evals
        How many eigenvalues to find, each as often as its multiplicity.
    target
        The eigenvalues nearest to this are found, nearest first. It may be complex.
    exact_goal
        The known eigenvalues in that order, which add errors and effectivities to the history.
    ncv, mpd, solver_parameters, options_prefix
        As ``LinearEigensolver`` takes them. A target or an order in there overrides `target`.
    """

    def __init__(
        self,
        problem: fd.LinearEigenproblem,
        n_evals: int = 1,
        *,
        target: complex = 0,
        tolerance: PerGoal = None,
        relative_tolerance: PerGoal = None,
        max_dofs: int | None = None,
        max_levels: int | None = None,
        max_degree: int | None = None,
        weights: str = "smart",
        confirm: bool = True,
        enrichment: int | Sequence[int] = 1,
        marking: str | Marking = "predictive",
        anisotropic: bool = False,
        snap: Snap | None = None,
        data: Meanings | None = None,
        exact_goal: Sequence[complex] | None = None,
        monitor: bool = False,
        callback: Callable[[AdaptiveEigensolver], object] | None = None,
        ncv: int | None = None,
        mpd: int | None = None,
        **solver_keywords: object,
    ) -> None:
        read = Keywords(AdaptiveEigensolver, locals(), ("solver_parameters", "options_prefix"))
        if importlib.util.find_spec("slepc4py") is None:
            raise ImportError(
                "AdaptiveEigensolver needs SLEPc. Run: conda install -c conda-forge slepc4py, or "
                "pip install --no-build-isolation slepc slepc4py"
            )
        with stop_annotating():
            size = count(n_evals, "n_evals") or 1
            posed = EigenProblem(problem, size, **read("enrichment", "data"))
            settings = read.settings(posed, _listed(exact_goal, size))
            sizes = {f"eps_{k}": count(n, k) for k, n in (("ncv", ncv), ("mpd", mpd)) if n}
            request = Request(n_evals, target, {**sizes, **settings.solvers.primal.parameters})
            for remark in request.remarks:
                warn(remark, posed.mesh.comm, UserWarning)
            if (needed := UNKNOWNS_PER_MODE * request.carried) > settings.limits.max_dofs:
                raise ValueError(
                    f"{n_evals} eigenvalues need at least {needed} unknowns, but max_dofs is "
                    f"{settings.limits.max_dofs}. Raise max_dofs, or lower n_evals."
                )
            levels = EigenLevels(settings, Planner(**read(*PLANNER_KEYWORDS)), request)
        super().__init__(levels, **read("monitor", "callback"))

    def solve(self) -> int:
        """Adapt until the tolerance or a limit is met, and return the number of eigenvalues."""
        self._run()
        return len(self._last.eigenfunctions)

    def eigenvalue(self, i: int) -> float | complex:
        """The eigenvalue with that index, on the last mesh."""
        return self.estimate.goals[self._checked(i)].goal

    def eigenfunction(self, i: int) -> tuple[fd.Function, fd.Function]:
        """Its eigenfunction's real and imaginary parts, scaled so that m(u, ū) is 1 in size."""
        real, imaginary = self._last.eigenfunctions[self._checked(i)]
        return real.copy(deepcopy=True), imaginary.copy(deepcopy=True)

    def _checked(self, i: int) -> int:
        size = len(self._last.eigenfunctions)
        if not isinstance(i, Integral) or not 0 <= int(i) < size:
            raise IndexError(f"The index must be from 0 to {size - 1}, not {i!r}. Raise n_evals.")
        return int(i)

    def _fields(self) -> dict[str, fd.Function]:
        parts = 1 if self._last.is_symmetric else 2
        return {f.name(): f for pair in self._last.eigenfunctions for f in pair[:parts]}


def _listed(exact: Any, size: int) -> list[complex | None]:
    is_by_index = isinstance(exact, dict | None)
    given = [dict(exact or {}).get(i) for i in range(size)] if is_by_index else exact
    values = np.atleast_1d(np.array(given, dtype=object))
    if len(values) != size:
        raise ValueError(f"exact_goal must list {size} eigenvalues, not {len(values)}.")
    return [None if value is None else complex(value) for value in values]
