"""The goals' derivatives on a finished level."""

from __future__ import annotations

from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.solving.ladder import released
from firedrake_dwr.algebra.solving.options import TIGHT
from firedrake_dwr.algebra.state import State
from firedrake_dwr.algebra.vectors import absolute_sum, largest, values_of
from firedrake_dwr.diagnostics import warn
from firedrake_dwr.errors.derivatives import Derivatives, step_for
from firedrake_dwr.errors.parts import Pair
from firedrake_dwr.problems.steady.sequence import FinishedLevel
from firedrake_dwr.symbolic.rewriting import parts_as_expressions
from firedrake_dwr.symbolic.steady import SteadyProblem
from firedrake_dwr.symbolic.terms import Terms
from firedrake_dwr.weights.enriched import own_solver

Parameter: TypeAlias = fd.Constant | fd.Function | fd.Cofunction | ufl.SpatialCoordinate
Sensitivity: TypeAlias = float | np.ndarray | fd.Cofunction | fd.Function


# A derivative that the next degree changes by this share gets a warning.
_DOUBTFUL = 0.1


def sensitivities(
    level: LevelProblem[SteadyProblem], last: FinishedLevel, m: Parameter
) -> list[Sensitivity]:
    """dJ/dm for each goal, where `level` is `last` again."""
    goals, comm = level.problem.goals, level.comm
    check_held(level.problem, m)
    state, units = State(level.low, goals, values_of(last.solution)), np.eye(len(goals))
    state.aim_at_peaks()
    level.low.settle(state.u)
    if level.problem.has_summed_adjoint and not last.adjoints:
        with released(level.solver):
            for rhs in map(state.goal_derivative, units):
                last.adjoints.append(level.solver.solve_adjoint(state.u, rhs, TIGHT))
    adjoints = last.adjoints or [values_of(last.adjoint)]
    found = [
        slope_at(level, Pair(state, z, unit), m) for z, unit in zip(adjoints, units, strict=True)
    ]
    if not _is_shape(level.problem, m):
        # The enriched adjoint belongs to the weighted sum too.
        enriched, z2 = State(level.fine, goals, values_of(last.enriched)), last.enriched_adjoint
        level.fine.settle(enriched.u)
        if enriched.surfaces:
            enriched.aim_at_peaks()
            with released(own_solver(level)) as solver:
                z2 = solver.solve_adjoint(enriched, last.weights)
        better = _numbers(slope_at(level, Pair(enriched, z2, last.weights), m))
        rough = np.array([_numbers(each) for each in found]) * last.weights[:, None]
        errors, sizes = np.abs(better - rough.sum(axis=0)), np.abs(rough).sum(axis=0)
        # A Constant's components count one by one, and a Function's together.
        if not (is_global := isinstance(m, fd.Constant)):
            errors, sizes = (np.array([absolute_sum(each, comm)]) for each in (errors, sizes))
        # Were m to change by its own size, a smaller error would still be within the tolerance.
        felt = np.abs(last.weights) @ last.verdict.tolerances / (largest(_numbers(m), comm) or 1)
        for i in np.flatnonzero(errors > np.maximum(_DOUBTFUL * sizes, felt))[:1]:
            error, size = errors[i], sizes[i]
            may_adapt = is_global and not enriched.surfaces
            cure = (
                "Pass a tolerance to sensitivity()" if may_adapt else "Lower the goal's tolerance"
            )
            warn(
                f"The derivative changes by {error / max(size, error):.0%} with the next degree, "
                f"so the mesh that serves the goal is too coarse for it. {cure}.",
                comm,
            )
    return found


def slope_at(level: LevelProblem[SteadyProblem], pair: Pair, m: Parameter) -> Sensitivity:
    """The derivative of the Lagrangian at `pair`."""
    sample = pair.whole_sample()._replace(residual=pair.state.residual)
    derivatives = Derivatives(level, sample.on, lambda: [sample])
    slope = derivatives.by_shape() if _is_shape(level.problem, m) else derivatives.by(m)
    if isinstance(m, fd.Constant) and not m.ufl_shape:
        direct = level.problem.goals.evaluate(pair.state.atom_values, [m])[1][:, 0]
        return float(slope + pair.weights @ direct)
    return slope


def _is_shape(problem: SteadyProblem, m: Parameter) -> bool:
    return m is problem.mesh.coordinates or isinstance(m, ufl.SpatialCoordinate)


def _numbers(x: fd.Constant | Sensitivity) -> np.ndarray:
    if isinstance(x, fd.Function | fd.Cofunction):
        return values_of(x)
    return np.ravel(x.values() if isinstance(x, fd.Constant) else x)


def check_held(problem: SteadyProblem, m: Parameter) -> None:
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
    is_value = isinstance(m, fd.Constant | fd.Function)
    if is_value and (m in problem.constants() or problem.data.readers(m, step_for(m, mesh.comm))):
        return
    if isinstance(m, fd.Function | fd.Cofunction) and problem.data.declared.get(m) is not None:
        raise ValueError(
            f"data gives {m.name()!r} a definition, so its values are not used. Ask for a Constant "
            "in that definition, or declare it exact with None."
        )
    raise ValueError(
        f"m is {m}, which is not part of the problem, its conditions or its goal. Pass the same "
        "object that is in the form."
    )
