"""Firedrake's ``solve``, with a goal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import stop_annotating

from firedrake_dwr.control.checks import Parameters
from firedrake_dwr.solvers.steady import AdaptiveSolver
from firedrake_dwr.symbolic.goals import Goals


def solve(
    equation: ufl.equation.Equation,
    u: fd.Function,
    bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
    *,
    goal: Goals,
    J: ufl.Form | None = None,
    Jp: ufl.Form | None = None,
    objective: ufl.Form | None = None,
    form_compiler_parameters: Parameters | None = None,
    restrict: bool = False,
    full_output: bool = False,
    **keywords: Any,
) -> fd.Function | tuple[fd.Function, AdaptiveSolver]:
    """Solve ``F == 0`` or ``a == L`` adaptively, and return the solution on the last mesh.

    The arguments are those of Firedrake's ``solve``, then `goal` and the other keywords of
    `AdaptiveSolver`. `u` receives the solution on the first mesh. With `full_output` it returns
    ``(solution, solver)``, whose ``estimate``, ``error_bar`` and ``converged`` tell the rest.
    """
    if not isinstance(equation, ufl.equation.Equation) or not isinstance(
        equation.lhs, ufl.BaseForm
    ):
        raise TypeError(f"equation must be F == 0 or a == L, not a {type(equation).__name__}.")
    if not isinstance(u, fd.Function):
        raise TypeError(f"u must be a Function, not a {type(u).__name__}.")
    common = {"form_compiler_parameters": form_compiler_parameters, "restrict": restrict}
    with stop_annotating():
        if len(equation.lhs.arguments()) == 2:
            if objective is not None:
                raise ValueError("objective applies to F == 0 alone, not to a == L.")
            problem = fd.LinearVariationalProblem(equation.lhs, equation.rhs, u, bcs, Jp, **common)
        elif isinstance(equation.rhs, ufl.BaseForm) or equation.rhs != 0:
            raise ValueError("The right-hand side of a nonlinear equation must be 0.")
        else:
            problem = fd.NonlinearVariationalProblem(
                equation.lhs, u, bcs, J, Jp, objective, **common
            )
    solver = AdaptiveSolver(problem, goal, **keywords)
    solution = solver.solve()
    return (solution, solver) if full_output else solution
