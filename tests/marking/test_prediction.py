"""The default marking on real meshes with made-up errors, steady and in time. Nothing is solved."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest

from firedrake_dwr.algebra.vectors import values_of
from firedrake_dwr.control.forecast import Pieces, thresholds
from firedrake_dwr.control.steps import Aim
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.marking.planner import Planner
from firedrake_dwr.marking.prediction import Window, predicted
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.problems.transient.planning import cut


def made_up(adapted, density):
    """A level of linear elements, and indicators whose vertices hold that `density` of x."""
    mesh = adapted.mesh
    V = fd.FunctionSpace(mesh, "CG", 1)
    level = SimpleNamespace(adapted=adapted, low=SimpleNamespace(space=V), order=2, comm=mesh.comm)
    vertices = values_of(fd.Function(V).interpolate(density(fd.SpatialCoordinate(mesh))))
    return level, Indicators(mesh, mesh.comm.allreduce(vertices.sum()), vertices, 0, 0)


def window(adapted, density, steps=slice(0, 10)):
    level, indicators = made_up(adapted, density)
    cost = steps.stop - steps.start + 10
    return Window(level, indicators, steps, indicators.cells, cost, -adapted.depths(), True)


def steps(error, count=10):
    return Pieces(3, 1, 1.0, error * np.linspace(0.5, 1.5, count) / count, 100.0)


def square(n=8):
    return AdaptedMesh(fd.UnitSquareMesh(n, n))


def smooth(x):
    return fd.exp(x[0] + 2 * x[1] ** 2)


def corner(x):
    return 1 + fd.conditional(x[0] + x[1] < 1e-9, 1000, 0)


def shrinking(plan):
    """How much smaller the smallest cell is than those of `square`, in diameter."""
    mesh = plan.build().mesh
    sizes = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.CellDiameter(mesh))
    return 2**0.5 / 8 / min(mesh.comm.allgather(sizes.dat.data_ro.min(initial=1)))


@pytest.mark.parallel([1, 2])
def test_a_corner_is_graded_in_time_as_in_a_steady_problem():
    first, aim = square(), Aim(0.15, 10**6)
    steady = Planner().plan(*made_up(first, corner), True, aim)
    (in_time,), *_ = predicted([window(first, corner)], steps(1e-3), aim, 100, first)
    for plan in (steady, in_time):
        assert shrinking(plan) >= 8 and plan.cells < 2 * 128


@pytest.mark.parametrize("unit", [1e-20, 3.0, 1e20])
def test_the_unit_of_a_steady_goal_does_not_matter(unit):
    first, aim = square(), Aim(0.3, 10**6)
    plain = Planner().plan(*made_up(first, smooth), False, aim)
    scaled = Planner().plan(*made_up(first, lambda x: fd.Constant(unit) * smooth(x)), False, aim)
    assert scaled.cells == plain.cells


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("max_dofs", [120, 200, 300])
def test_max_dofs_is_filled_and_not_exceeded(max_dofs):
    level, indicators = made_up(square(), smooth)
    plan = Planner().plan(level, indicators, False, Aim(1e-3, max_dofs))
    assert 0.85 * max_dofs < plan.dofs(level.low.space.ufl_element()) <= max_dofs


def test_a_level_that_the_limit_leaves_no_room_for_is_not_planned():
    assert Planner().plan(*made_up(square(), smooth), False, Aim(1e-3, 85)) is None


@pytest.mark.parametrize(
    "error, max_dofs, max_steps, limit",
    [(1e-3, 85, 100, "max_dofs"), (1e6, 10**6, 10, "max_steps")],
)
def test_the_limit_that_is_in_the_way_is_named(error, max_dofs, max_steps, limit):
    first = square()
    windows, aim = [window(first, smooth)], Aim(1e-3, max_dofs)
    assert predicted(windows, steps(error), aim, max_steps, first)[2] == limit


def test_steps_alone_are_halved_if_they_hold_the_error_and_no_more_than_fit():
    first = square()
    plans, halvings, dofs, _ = predicted(
        [window(first, smooth)], steps(1e6), Aim(0.01, 100), 15, first
    )
    assert (plans, dofs, np.exp2(halvings).sum()) == ((None,), 81, 15)


def test_a_large_gain_from_a_few_cells_is_not_taken_for_a_limit():
    first = square(32)
    spike = window(first, lambda x: corner(x) ** 3)
    _, _, dofs, _ = predicted([spike], steps(1e-3), Aim(1e-4, 10**6), 100, first)
    assert 33**2 < dofs < 1.1 * 33**2


def hill(centre):
    return lambda x: fd.exp(-(((x[0] - fd.Constant(centre)) / 0.05) ** 2))


@pytest.mark.parallel([1, 2])
def test_a_mesh_gives_back_the_cells_that_a_hill_has_left_even_at_its_limit():
    first = AdaptedMesh(fd.UnitIntervalMesh(8))
    fine = first.plan(fd.Function(fd.FunctionSpace(first.mesh, "DG", 0)).assign(5)).build()
    (plan,), _, dofs, _ = predicted([window(fine, hill(0.3))], steps(0), Aim(0.25, 257), 100, first)
    assert dofs < 200 and plan.cells == dofs - 1
    (plan,), _, dofs, _ = predicted([window(fine, hill(0.3))], steps(0), Aim(0.0, 257), 1000, first)
    assert 200 < dofs <= 257


@pytest.mark.parametrize("speed, count, is_cut", [(1, 500, True), (0, 500, False), (1, 1, False)])
def test_a_window_is_cut_only_where_a_hill_moves_and_the_steps_repay_a_mesh(speed, count, is_cut):
    first = AdaptedMesh(fd.UnitIntervalMesh(100))
    slabs = [
        window(first, hill(0.1 + 0.1 * speed * i), slice(i * count, (i + 1) * count))
        for i in range(8)
    ]
    threshold, _ = thresholds([slab.cells for slab in slabs], steps(0), 0.01, np.inf)
    bounds = [(each.steps.start, each.steps.stop) for each in cut(slabs, threshold)]
    assert (len(bounds) > 2) == is_cut and (len(bounds) == 1) != is_cut
    assert [start for start, _ in bounds] + [8 * count] == [0] + [stop for _, stop in bounds]
