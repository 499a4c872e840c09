"""The next level's steps and windows, from this one's estimate."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from firedrake_dwr.algebra.transient.rule import Step
from firedrake_dwr.control.damping import least_halvings
from firedrake_dwr.control.forecast import Pieces, thresholds
from firedrake_dwr.control.steps import LEAST_SURVIVING, Aim
from firedrake_dwr.marking.planner import Planner
from firedrake_dwr.marking.prediction import Window, predicted
from firedrake_dwr.meshes.adapted import AdaptedMesh, Plan
from firedrake_dwr.problems.transient.estimate import TimeEstimate
from firedrake_dwr.problems.transient.timeline import Timeline

# A mesh's set-up takes as long as this many steps on it, and so many unknowns of one step besides.
_SET_UP_STEPS, _SET_UP = 10, 10_000
# With such a `Directions.stretch`, one stretched mesh beats several that follow the error.
_BEATS_WINDOWS = 4.0


class Planned(NamedTuple):
    """A window of the next level: the mesh that it had, and a `plan` if that changes."""

    adapted: AdaptedMesh
    plan: Plan | None
    steps: list[Step]


def planned(
    estimate: TimeEstimate, timeline: Timeline, aim: Aim, first: AdaptedMesh, planner: Planner
) -> tuple[list[Planned], int | str]:
    """The windows and the largest mesh's unknowns, or the limit that forbids any gain."""
    old = estimate.forward.steps
    steps, slabs = _steps(estimate, timeline, old), list(_slabs(estimate))
    if not aim.may_join:
        steps = replace(steps, least=np.maximum(steps.least, 0))
        slabs = [[replace(slab, least=0.0) for slab in each] for each in slabs]
    windows, max_steps = list(map(_joined, slabs)), estimate.settings.limits.max_steps
    level, solves = estimate.level, 1 + len(old) / _SET_UP_STEPS
    directions = (
        None if windows[1:] else planner.stretching(level, estimate.directions, aim, solves)
    )
    # Several windows have round cells.
    stays = directions.stretch > _BEATS_WINDOWS if directions else level.adapted.is_stretched
    may_cut = first.can_coarsen and not stays
    if estimate.hides_dynamics:
        # The indicators mean nothing yet.
        aim, windows = replace(aim, reduction=np.inf), [replace(w, least=0.0) for w in windows]
    elif may_cut and planner.is_predictive and not _feels_new_meshes(estimate):
        cells = [slab.cells for each in slabs for slab in each]
        threshold, _ = thresholds(cells, steps, aim.reduction, aim.most_growth**2)
        windows = [window for each in slabs for window in cut(each, threshold)]
    if windows[1:] and planner.is_anisotropic:
        planner.say("The error moves, so the mesh changes in time, and is not stretched.", level)
    changes: dict = {"has_neighbours": True} if windows[1:] else {"directions": directions}
    windows = [replace(window, **changes) for window in windows]
    plans, halvings, dofs, _ = predicted(windows, steps, aim, max_steps, first)
    if any(plans) and not planner.is_predictive:
        # The user's marking chooses the cells of the one mesh, whenever the forecast refines it.
        plans = [planner.plan(level, estimate.indicators, True, aim, directions)]
        dofs = plans[0].dofs(level.low.space.ufl_element()) if plans[0] else "max_dofs"
    found = [
        Planned(
            w.level.adapted,
            plan,
            timeline.changed(old[w.steps], halvings[w.steps], estimate.unseen),
        )
        for w, plan in zip(windows, plans, strict=True)
    ]
    return found, dofs if sum(len(each.steps) for each in found) <= max_steps else "max_steps"


def _feels_new_meshes(estimate: TimeEstimate) -> bool:
    """The jump onto a new mesh is a blow. A maximum of a force or a pressure would be that blow."""
    forms = estimate.problem.forms
    return bool(estimate.forward.curves and (forms.lifts or forms.multipliers))


def cut(slabs: list[Window], threshold: int) -> list[Window]:
    """The cheapest windows that these slabs make up, by dynamic programming."""
    best: dict[int, tuple[float, list[Window]]] = {0: (0.0, [])}
    for start, end in itertools.combinations(range(len(slabs) + 1), 2):
        cells = (window := _joined(slabs[start:end])).cells
        count = window.indicators.cell_space.dim() * cells.growth(threshold, joins=True)
        # At its best, the error that a mesh leaves is worth 1 / rate of its cost.
        cost = best[start][0] + (1 + cells.dimension / cells.order) * count * window.cost + _SET_UP
        if end not in best or cost < best[end][0]:
            best[end] = cost, [*best[start][1], window]
    return best[len(slabs)][1]


def _joined(slabs: list[Window]) -> Window:
    first, steps = slabs[0], slice(slabs[0].steps.start, slabs[-1].steps.stop)
    per_cell = first.level.low.space.dim() / first.indicators.cell_space.dim()
    cost = per_cell * (steps.stop - steps.start + _SET_UP_STEPS)
    return replace(first, steps=steps, errors=np.sum([s.errors for s in slabs], axis=0), cost=cost)


def _slabs(estimate: TimeEstimate) -> Iterator[list[Window]]:
    """Each window's. Their errors count by the share of them that survives cancellation."""
    tally, activity = estimate.tally, estimate.activity_in_space
    error = np.abs(estimate.weights) @ (np.abs(estimate.shares[0]) + tally.rough)
    surviving = max(float(error) / activity, LEAST_SURVIVING) if activity else 0.0
    for slabs, sizes in zip(tally.slabs, estimate.cell_sizes, strict=True):
        level, bounds = slabs.window.level, np.add(slabs.first, slabs.bounds)
        indicators = slabs.indicators(surviving * estimate.weights, tally.space)
        errors, least = surviving * np.array(sizes), -level.adapted.depths()
        if not (level.adapted.is_local and activity):
            # All cells are refined or none. A blind mesh has an error, whatever it shows.
            equal = surviving * activity or estimate.is_blind
            errors[:] = equal / len(errors) / indicators.cell_space.dim()
        # A peak in a sum over many steps is no accident.
        yield [
            _joined([Window(level, indicators, slice(*steps), each, 0.0, least, suspects=True)])
            for steps, each in zip(itertools.pairwise(bounds), errors, strict=True)
        ]


def _steps(estimate: TimeEstimate, timeline: Timeline, steps: list[Step]) -> Pieces:
    windows, (starts, ends) = estimate.forward.windows, np.array(steps).T
    spans = np.split(estimate.step_sizes, np.searchsorted(starts, timeline.fixed[1:-1]))
    # An indicator that changes its sign is small by accident.
    sizes = np.hstack([np.convolve(np.pad(s, 1, "edge"), [1, 2, 1], "valid") / 4 for s in spans])
    missed = estimate.tally.missed_in_time.sum(axis=0)
    error = np.abs(estimate.weights) @ (np.abs(estimate.shares[1]) + missed)
    surviving = max(float(error / (sizes.sum() or 1)), LEAST_SURVIVING) * (not estimate.is_blind)
    order, halves = 2 * windows[0].degree + 1, timeline.are_halves(steps) & (not estimate.is_blind)
    may_join = np.append(halves, False) | np.append(False, halves)
    least = np.maximum(least_halvings(estimate.losses, ends - starts, order), -1.0 * may_join)
    least = np.maximum(least, np.ceil(np.log2(((ends - starts) / estimate.longest).clip(0.5))))
    costs = np.array([w.level.low.space.dim() for w in windows for _ in w.steps])
    return Pieces(order, 1, 1.0, surviving * sizes, costs, least)
