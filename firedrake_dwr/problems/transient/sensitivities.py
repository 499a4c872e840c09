"""Derivatives of a finished run in time. They are exact for its steps and its meshes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

import firedrake as fd
import numpy as np

from firedrake_dwr.algebra.solving.configured_steps import other_solver
from firedrake_dwr.algebra.solving.ladder import released
from firedrake_dwr.algebra.transient.scheme import Stages
from firedrake_dwr.algebra.vectors import Vector, dot
from firedrake_dwr.collective import failing_together
from firedrake_dwr.errors.derivatives import Derivatives, Slope, added, step_for
from firedrake_dwr.errors.samples import Sample
from firedrake_dwr.problems.transient import samples
from firedrake_dwr.problems.transient.adjoints import Adjoint, Point
from firedrake_dwr.problems.transient.forward import Forward
from firedrake_dwr.problems.transient.sequence import FinishedSweep, TimeLevels
from firedrake_dwr.problems.transient.store import Store
from firedrake_dwr.problems.transient.windows import LOW, Window
from firedrake_dwr.symbolic.data import holding
from firedrake_dwr.symbolic.problem import Input
from firedrake_dwr.symbolic.terms import Terms


class Functional(NamedTuple):
    """The sum of the goals with these `weights`, and of the `seeds` times the solution."""

    weights: np.ndarray
    #: Vectors by time.
    seeds: Sequence[tuple[float, Vector]] = ()

    def value(self, forward: Forward) -> float:
        comm = forward.windows[0].level.comm
        products = (dot(seed, forward.at(time), comm) for time, seed in self.seeds)
        return self.weights @ forward.goals + sum(products)

    def loads(self, forward: Forward) -> Mapping[int, Stages]:
        """The seeds on the stages of each step that they touch."""
        found: dict[int, Stages] = {}
        for time, seed in self.seeds:
            for index, row in forward.rows(time).items():
                found[index] = found.get(index, 0.0) + np.outer(row, seed)
        return found


def sensitivities(levels: TimeLevels, last: FinishedSweep, m: Input) -> list[Slope | float]:
    """dJ/dm for each goal."""
    problem = levels.problem
    if not isinstance(m, Input):
        raise TypeError(
            f"In time, m must be a Constant, a Function or a Cofunction, not a {type(m).__name__}. "
            "For one component, pass the whole and index the result."
        )
    for whole in problem.script.first_values:
        for index in (i for i, part in enumerate(whole.subfunctions) if part is m):
            return [
                cast(fd.Cofunction, each).subfunctions[index]
                for each in sensitivities(levels, last, whole)
            ]
    levels.check_unchanged(last.fingerprint)
    held = problem.users_inputs()
    is_held = not held.keys().isdisjoint([m, *getattr(m, "subfunctions", ())])
    if is_held or (isinstance(m, fd.Constant) and m not in (problem.script.t, problem.script.dt)):
        forward, units = levels.again(last, last.forward), np.eye(len(problem.goals))
        found = [slopes(levels, last, forward, Functional(unit), [m])[0] for unit in units]
        # A callable or a breakpoint may hold a constant unseen.
        if is_held or np.any(found):
            return [float(x) if isinstance(x, np.ndarray) and not x.shape else x for x in found]
    raise ValueError(
        f"m is {m}, which is not part of the problem, its conditions, its initial values or its "
        "goal. Pass the same object that is in the form, and none that data defines."
    )


def slopes(
    levels: TimeLevels,
    last: FinishedSweep,
    forward: Forward,
    of: Functional,
    by: Sequence[Input],
    with_parts: bool = True,
) -> list[Slope]:
    """The derivatives `by` some of the user's inputs, where `forward` is `last` at their values."""
    held = levels.problem.users_inputs()
    found: dict[Input, Slope | None] = {
        m: _by_difference(levels, last, of, m) for m in by if _needs_difference(levels, m)
    }
    if others := [m for m in by if m not in found]:
        for derivatives in _sweep(forward, of, levels.memory_budget):
            for m in others:
                found[m] = added(found.get(m), derivatives.by(held.get(m, m), with_parts))
    return [found[m] for m in by]


def _needs_difference(levels: TimeLevels, m: Input) -> bool:
    """Whether `m` acts where no form shows it: in a callable, on a goal's parts, or on a time."""
    if not isinstance(m, fd.Constant):
        return False
    problem = levels.problem
    directions = (Terms.of(lift.direction) for lift in problem.forms.lifts.values())
    if (
        problem.tables.holders
        or m in problem.goals.constants
        or any(d.holds(m) for d in directions)
    ):
        return True
    fixed = levels.fixed_times()
    with holding(m, [m.dat.data_ro + step_for(m, problem.mesh.comm)]):
        return not np.array_equal(fixed, levels.fixed_times())


def _by_difference(
    levels: TimeLevels, last: FinishedSweep, functional: Functional, m: fd.Constant
) -> np.ndarray:
    step, values = step_for(m, levels.problem.mesh.comm), m.dat.data_ro.copy()

    def value(change: np.ndarray) -> float:
        with holding(m, [values + change.reshape(values.shape)]):
            return functional.value(levels.replayed(last))

    try:
        found = [(value(each) - value(-each)) / (2 * step) for each in step * np.eye(values.size)]
    finally:
        levels.problem.read_values()
    return np.reshape(found, m.ufl_shape)


def _sweep(forward: Forward, functional: Functional, budget: int) -> Iterator[Derivatives]:
    """Those of each window, the last first, and of the jump into it."""
    gradient, loads = functional.weights @ forward.gradients, functional.loads(forward)
    adjoint, first = Adjoint(gradient, LOW), len(forward.stages)
    for window in reversed(forward.windows):
        first -= len(window.steps)
        solver, solved = (
            other_solver(window.scheme(LOW), window.level.choices, "adjoint"),
            Store(budget),
        )
        with released(solver), failing_together(window.level.comm):
            for index, point, before in _points(forward, window, first):
                load = adjoint.load(point) + loads.get(index, 0.0)
                Z = adjoint.solve(solver, point, load)
                adjoint.pass_back(window, point, Z, before)
                residual = load - point.scheme.transposed(point.step, point.U, point.start.value, Z)
                solved.append(np.array([Z, residual]))
        each = partial(_samples, forward, window, first, gradient, solved)
        yield Derivatives(window.level, window.level.low, each)
        if before is not None:
            yield _of_handover(window, point, before, Z)


def _points(
    forward: Forward, window: Window, first: int
) -> Iterator[tuple[int, Point, Vector | None]]:
    """Its steps, the last first, each with its index and with the value before it."""
    scheme = window.scheme(LOW)
    for index, step in reversed(list(enumerate(window.steps, first))):
        before = scheme.rule.right @ forward.stages[index - 1] if index else None
        start = window.start_of(step, LOW, before)
        yield index, Point(scheme, step, forward.stages[index], start, forward.parts), before


def _samples(
    forward: Forward, window: Window, first: int, gradient: np.ndarray, solved: Store
) -> Iterator[Sample]:
    for number, (index, point, _) in enumerate(_points(forward, window, first)):
        Z, residual = solved[number]
        yield from samples.inside(point, gradient, Z)
        yield from samples.at_ends(point, gradient, Z, is_first=index == 0)
        yield from samples.on_boundary(point, residual)
        if index > first:
            left = point.scheme.rule.left
            on, at = window.level.low, point.scheme.at(point.step, 0)
            yield samples.of_jump(on, at, point.start.value, left @ point.U, left @ Z)


def _of_handover(window: Window, point: Point, before: Vector, Z: Stages) -> Derivatives:
    left = point.scheme.rule.left
    common, vectors = window.on_common(before, left @ point.U, left @ Z)
    sample = samples.of_jump(common.low, point.scheme.at(point.step, 0), *vectors)
    return Derivatives(common, common.low, lambda: [sample])
