"""The solver for eigenvalues."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import firedrake as fd
from pyadjoint import stop_annotating

from firedrake_dwr.control.checks import PerGoal, count
from firedrake_dwr.control.limits import Limits
from firedrake_dwr.control.policy import Policy
from firedrake_dwr.diagnostics import warn
from firedrake_dwr.meshes.geometry.boundaries import Snap
from firedrake_dwr.problems.eigenvalue.posing import posed
from firedrake_dwr.problems.eigenvalue.request import Request
from firedrake_dwr.problems.eigenvalue.sequence import (
    UNKNOWNS_PER_MODE,
    EigenLevels,
    FinishedSpectrum,
)
from firedrake_dwr.problems.settings import Settings
from firedrake_dwr.solvers.base import Adaptive
from firedrake_dwr.solvers.keywords import Keywords
from firedrake_dwr.symbolic.data import Meanings


class AdaptiveEigensolver(Adaptive[FinishedSpectrum]):
    """Finds eigenvalues to a tolerance, on a mesh that it adapts to them. It needs SLEPc.

    It stands in for ``LinearEigensolver``. Each eigenvalue is a goal, named by its index. The
    other keywords and members are those of `AdaptiveSolver`.

    Parameters
    ----------
    problem
        A ``LinearEigenproblem``.
    n_evals
        How many eigenvalues to find, each as often as its multiplicity.
    target
        They are the nearest to this, which may be complex, nearest first.
    exact_goal
        The known eigenvalues in that order, which add errors and effectivities to the history.
    ncv, mpd, solver_parameters, options_prefix
        As ``LinearEigensolver`` takes them. A target or an order among the parameters wins.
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
        snap: Snap | None = None,
        data: Meanings | None = None,
        exact_goal: Sequence[complex] | None = None,
        monitor: bool = False,
        callback: Callable[[AdaptiveEigensolver], object] | None = None,
        ncv: int | None = None,
        mpd: int | None = None,
        **solver_keywords: Any,
    ) -> None:
        if importlib.util.find_spec("slepc4py") is None:
            raise ImportError(
                "AdaptiveEigensolver needs SLEPc. Run: conda install -c conda-forge slepc4py, or "
                "pip install --no-build-isolation slepc slepc4py"
            )
        read = Keywords(
            AdaptiveEigensolver, solver_keywords, ("solver_parameters", "options_prefix")
        )
        with stop_annotating():
            templates = posed(problem, count(n_evals, "n_evals") or 1, data)
            solvers = read.solvers(templates, None, None)
            sizes = {f"eps_{k}": count(n, k) for k, n in (("ncv", ncv), ("mpd", mpd)) if n}
            request = Request(n_evals, target, sizes | solvers.primal.parameters)
            for remark in request.remarks:
                warn(remark, templates.mesh.comm, UserWarning)
            limits = Limits(
                templates.goals.names,
                templates.space.dim(),
                **read(tolerance=tolerance, relative_tolerance=relative_tolerance),
                **read(max_dofs=max_dofs, max_levels=max_levels, max_degree=max_degree),
            )
            if (needed := UNKNOWNS_PER_MODE * request.carried) > limits.max_dofs:
                raise ValueError(
                    f"{n_evals} eigenvalues need at least {needed} unknowns, but max_dofs is "
                    f"{limits.max_dofs}. Raise max_dofs, or lower n_evals."
                )
            policy = Policy(**read(weights=weights, confirm=confirm))
            settings = Settings(
                templates, limits.tolerances, policy, solvers, max_degree=limits.max_degree
            )
            if exact_goal is not None:
                settings.exact_goals = _listed(exact_goal, request.count)
            levels = EigenLevels(settings, snap, request, limits.max_dofs)
        super().__init__(levels, limits, **read(monitor=monitor, callback=callback))

    def solve(self) -> int:
        """Adapt until the tolerance or a limit is met, and return the number of eigenvalues."""
        self._run()
        return len(self._last.eigenfunctions)

    def eigenvalue(self, i: int) -> float | complex:
        """The eigenvalue with that index, on the last mesh."""
        return self.estimate.goals[self._checked(i)].goal

    def eigenfunction(self, i: int) -> tuple[fd.Function, fd.Function]:
        """Its eigenfunction's real and imaginary parts, scaled so that m(u, ū) has the size 1."""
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
    values = [exact.get(i) for i in range(size)] if isinstance(exact, dict) else exact
    values = list(values) if hasattr(values, "__len__") else [values]
    if len(values) != size:
        raise ValueError(f"exact_goal must list {size} eigenvalues, not {len(values)}.")
    return [None if value is None else complex(value) for value in values]
