"""The sweep forwards through all windows."""

from __future__ import annotations

import bisect
import contextlib
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from firedrake.exceptions import ConvergenceError

from firedrake_dwr.algebra.discretisation import Value
from firedrake_dwr.algebra.solving.configured_steps import other_solver, primal_solver
from firedrake_dwr.algebra.solving.ladder import released
from firedrake_dwr.algebra.transient.goals import StepGoals
from firedrake_dwr.algebra.transient.peaks import Curve, Peak
from firedrake_dwr.algebra.transient.rule import Rule, Step, rule_of
from firedrake_dwr.algebra.transient.scheme import Stages, Start
from firedrake_dwr.algebra.transient.totals import Totals
from firedrake_dwr.algebra.vectors import Vector, largest
from firedrake_dwr.collective import failing_together
from firedrake_dwr.diagnostics import Stage
from firedrake_dwr.problems.transient.events import tied
from firedrake_dwr.problems.transient.store import Store
from firedrake_dwr.problems.transient.windows import LOW, Kind, Window
from firedrake_dwr.symbolic.enrichment import Space
from firedrake_dwr.symbolic.transient.goals import Part

# A step on which Newton's method fails is halved, down to this share of the step it began as.
# What jumps even within so short a step is no wave.
_SHORTEST = 2.0**-16
_BLOW_UP = 10.0


class Taken(NamedTuple):
    """A step of `window`, its stages `U`, and what it adds to the `goals`."""

    window: Window
    step: Step
    start: Start
    U: Stages
    goals: StepGoals
    iterations: int


@dataclass(frozen=True)
class Forward:
    """A finished sweep forwards: each step's `stages`, and the `values` it adds to the parts."""

    windows: Sequence[Window]
    #: Each window's space, and the steps on it. They outlive the `windows`.
    spaces: list[Space]
    spans: list[list[Step]]
    fixed: np.ndarray
    #: The goals' parts, whose peaks are known, and the `Curve` of each maximum.
    parts: list[Part]
    curves: dict[int, Curve]
    #: The relative one that its steps were solved to.
    tolerance: float
    stages: Store
    values: np.ndarray
    #: The goals, and their derivatives by the parts.
    goals: np.ndarray
    gradients: np.ndarray
    iterations: int
    #: Each step's `Scheme.squares`, from its window's start.
    squares: np.ndarray

    @cached_property
    def steps(self) -> list[Step]:
        return [step for steps in self.spans for step in steps]

    def finished(self) -> Forward:
        """Without its forms and its matrices."""
        return replace(self, windows=())

    def at(self, time: float) -> Vector:
        """The solution. Where two steps meet, it is the earlier one's."""
        return np.sum([row @ self.stages[index] for index, row in self.rows(time).items()], axis=0)

    def space_at(self, time: float) -> Space:
        ends = [steps[-1].end for steps in self.spans[:-1]]
        return self.spaces[bisect.bisect_left(ends, time)]

    def rows(self, time: float) -> dict[int, np.ndarray]:
        """What the stages of a step or two count `at` that time."""
        index = min(
            bisect.bisect_left(self.steps, time, key=lambda step: step.end), len(self.steps) - 1
        )
        step, rule = self.steps[index], rule_of(len(self.stages[index]) - 1)
        joins = step.start not in (*self.fixed, *(steps[0].start for steps in self.spans))
        place = Peak(step, (time - step.start) / step.length, joins)
        near = range(index - joins, index + 1)
        return {i: place.weights(self.steps[i], rule) @ rule.at(rule.readings) for i in near}

    def last_state(self, window: Window) -> dict[str, Value]:
        """The slots of the residual on the last step of `window`."""
        index = sum(len(each.steps) for each in self.windows[: self.windows.index(window) + 1]) - 1
        return {
            "u": self.stages[index][0],
            "rate": 0.0,
            **window.scheme(LOW).moments(window.steps[-1])[0],
        }


def stored_sweep(
    windows: Sequence[Window],
    fixed: np.ndarray,
    rivals: Mapping[int, Sequence[float]],
    tolerance: float,
    store: Store,
    max_steps: int,
    stage: Stage,
) -> Forward:
    """Solve the user's scheme into `store`. The `windows` get the steps that were taken."""
    goals = windows[0].level.problem.goals
    totals = Totals(parts := tied(goals.parts, fixed), fixed)
    steps: dict[Window, list[Step]] = {window: [] for window in windows}
    norms, iterations = [], 0
    with contextlib.closing(sweep_forwards(windows, LOW, parts, tolerance, stage)) as sweep:
        for taken in sweep:
            steps[taken.window].append(taken.step)
            totals.add(taken.step, rule_of(taken.window.degree), taken.goals)
            if len(steps[taken.window]) == 1:
                origin = taken.start.value
            norms.append(taken.window.scheme(LOW).squares(taken.step, taken.U, taken.start, origin))
            iterations += taken.iterations
            with failing_together(taken.window.level.comm):
                store.append(taken.U)
            if len(store) > max_steps:
                raise ConvergenceError(
                    f"Steps that could not be solved were halved, and now there are more than "
                    f"max_steps = {max_steps} at t = {taken.step.end:.6g}. Raise max_steps."
                )
    for window in windows:
        window.steps = steps[window]
    squares = np.abs(np.nan_to_num(windows[0].level.comm.allreduce(np.array(norms))))
    (parts, values), (sums, gradients) = totals.with_peaks(rivals), goals.of_parts(totals.sums())
    return Forward(
        windows=windows,
        spaces=[each.level.low.space for each in windows],
        spans=list(steps.values()),
        fixed=fixed,
        parts=parts,
        curves=totals.curves,
        tolerance=tolerance,
        stages=store,
        values=values,
        goals=sums,
        gradients=gradients,
        iterations=iterations,
        squares=squares,
    )


def without_impulses(forward: Forward) -> np.ndarray:
    """The sweep's `squares`, less the jumps that no step is short enough to avoid.

    A constraint makes the solution jump where its data does: at the start, and at fixed times.
    """
    squares, index = forward.squares.copy(), 0
    for window in forward.windows:
        scheme = window.scheme(LOW)
        solver = primal_solver(scheme, window.level.choices, is_quiet=True)
        with released(solver), failing_together(scheme.comm):
            for place in np.flatnonzero(np.isin(np.array(window.steps)[:, 0], forward.fixed)):
                step, at = window.steps[place], index + int(place)
                u = scheme.rule.right @ forward.stages[at - 1] if at else None
                start = window.start_of(step, LOW, u)
                instant = Step(step.start, step.start + _SHORTEST * step.length)
                with contextlib.suppress(ConvergenceError):
                    guess = _guess(scheme.rule, instant, start, None)
                    after = scheme.rule.right @ solver.solve(
                        instant, start, guess, forward.tolerance
                    )
                    jump = scheme.loss(step, forward.stages[at], Start(after))
                    squares[at, 0] = min(squares[at, 0], abs(scheme.comm.allreduce(jump)))
        index += len(window.steps)
    return squares


def sweep_forwards(
    windows: Sequence[Window], kind: Kind, parts: list[Part], tolerance: float, stage: Stage
) -> Generator[Taken]:
    """Solve each step of that `kind` to a relative `tolerance`, in halves where it must be."""
    span, u = Step(windows[0].steps[0].start, windows[-1].steps[-1].end), None
    doing = "stepping forwards" if kind == LOW else "stepping forwards in the enriched spaces"
    for window in windows:
        scheme, choices = window.scheme(kind), window.level.choices
        solver = (
            primal_solver(scheme, choices)
            if kind == LOW
            else other_solver(scheme, choices, "enriched")
        )
        with released(solver), failing_together(scheme.comm):
            start, last = window.start(kind, u), None
            waiting = [(step, _SHORTEST * step.length) for step in reversed(window.steps)]
            while waiting:
                step, shortest = waiting.pop()
                stage(f"{doing}, at t = {step.start:.6g}", (step.start - span.start) / span.length)
                before = solver.iterations
                try:
                    # Halves cost less than a factorisation of all stages, and confirm as well.
                    insists = kind == LOW or step.length < shortest / _SHORTEST / 10
                    guess = _guess(scheme.rule, step, start, last)
                    U = solver.solve(step, start, guess, tolerance, insists)
                except ConvergenceError as error:
                    if step.length <= shortest:
                        sizes = [largest(x, scheme.comm) for x in (windows[0].initial, start.value)]
                        raise _hopeless(step, error, sizes) from error
                    waiting += [(half, shortest) for half in reversed(step.halves())]
                    continue
                residual = partial(scheme.residual, step, U, start)
                goals = StepGoals(parts, scheme, step, U, residual)
                yield Taken(window, step, start, U, goals, solver.iterations - before)
                u = scheme.rule.right @ U
                start, last = Start(u), (step, U)


def _guess(rule: Rule, step: Step, start: Start, last: tuple[Step, Stages] | None) -> Stages:
    if last is None or step.length > 2.001 * last[0].length:
        return np.tile(start.value, (rule.size, 1))
    return rule.at(1 + rule.points * step.length / last[0].length) @ last[1]


def _hopeless(step: Step, error: Exception, sizes: list[float]) -> ConvergenceError:
    """`sizes` are the solution's largest values at the start, and before this step."""
    growth = (
        f" Until then, the solution's largest value went from {sizes[0]:.3g} to {sizes[1]:.3g}."
    )
    if sizes[1] > _BLOW_UP * sizes[0] > 0:
        growth += " It seems to blow up there. If so, lower end."
    return ConvergenceError(
        f"The step from t = {step.start:.9g} could not be solved, even at the length "
        f"{step.length:.1e}. The last failure was: {error}{growth}"
    )
