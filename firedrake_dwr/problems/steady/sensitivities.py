"""The goals' derivatives on a finished level."""

from __future__ import annotations

from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.solving.options import TIGHT
from firedrake_dwr.algebra.state import State
from firedrake_dwr.algebra.vectors import values_of
from firedrake_dwr.errors.derivatives import Derivatives
from firedrake_dwr.errors.parts import Pair
from firedrake_dwr.problems.steady.sequence import FinishedLevel
from firedrake_dwr.symbolic.rewriting import parts_as_expressions
from firedrake_dwr.symbolic.steady import SteadyProblem
from firedrake_dwr.symbolic.terms import Terms

Parameter: TypeAlias = fd.Constant | fd.Function | fd.Cofunction | ufl.SpatialCoordinate
Sensitivity: TypeAlias = float | np.ndarray | fd.Cofunction | fd.Function


def sensitivities(
    level: LevelProblem[SteadyProblem], last: FinishedLevel, m: Parameter
) -> list[Sensitivity]:
    """dJ/dm for each goal, where `level` is `last` again."""
    problem, goals = level.problem, level.problem.goals
    is_shape = m is problem.mesh.coordinates or isinstance(m, ufl.SpatialCoordinate)
    _check_held(problem, m)
    state, found = State(level.low, goals, values_of(last.solution)), []
    if goals.names and not last.adjoints:
        # The adjoint at hand belongs to the goals' weighted sum.
        last.adjoints.extend(
            level.solver.solve_adjoint(state.u, rhs, TIGHT)
            for rhs in map(state.goal_derivative, np.eye(len(goals)))
        )
        level.solver.release()
    for unit, z in zip(np.eye(len(goals)), last.adjoints or [values_of(last.adjoint)], strict=True):
        sample = Pair(state, z, unit).whole_sample()._replace(residual=state.residual)
        derivatives = Derivatives(level, sample)
        slope = derivatives.by_shape() if is_shape else derivatives.by(m)
        if isinstance(m, fd.Constant) and not m.ufl_shape:
            slope = float(slope + unit @ goals.evaluate(state.atom_values, [m])[1][:, 0])
        found.append(slope)
    return found


def _check_held(problem: SteadyProblem, m: Parameter) -> None:
    if not isinstance(m, Parameter):
        raise TypeError(
            "m must be a Constant, a Function, a Cofunction or the mesh's SpatialCoordinate, not "
            f"a {type(m).__name__}. For one component, pass the whole and index the result."
        )
    mesh, forms = problem.mesh, problem.forms
    directions = [Terms.of(lift.direction) for lift in forms.lifts.values()]
    held = {node for terms in (*forms.atoms, *directions) for node in terms.nodes()} - {problem.u}
    held |= {*problem.inputs(), *problem.goals.constants, mesh.coordinates}
    held = {*held, ufl.SpatialCoordinate(mesh)} - set(problem.data.samplers)
    if held & {m, *(parts_as_expressions(m) if isinstance(m, fd.Function) else ())}:
        return
    if isinstance(m, fd.Function | fd.Cofunction) and problem.data.declared.get(m) is not None:
        raise ValueError(
            f"data gives {m.name()!r} a meaning, so its values are not used. Ask for a Constant "
            "in that meaning, or declare it exact with None."
        )
    raise ValueError(
        f"m is {m}, which is no data of the problem, its conditions or its goal. Pass the very "
        "object that the form holds."
    )
