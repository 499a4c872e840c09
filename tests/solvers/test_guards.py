"""Each guard, on a steady problem, an eigenvalue and a problem in time that share their forms."""

import contextlib

import firedrake as fd
import numpy as np
import pytest
import spectra
from firedrake import dx, grad, inner, pi, sin
from irksome import Dt

from firedrake_dwr import (
    AccuracyWarning,
    AdaptiveEigensolver,
    AdaptiveSolver,
    AdaptiveTimeSolver,
    TimeIntegral,
)
from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.solving.automatic import AutomaticSolver
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.problems.estimate import Estimate

KINDS = ["steady", "eigenvalue", "time"]
HOPELESS = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1}


def solver_of(kind, mesh=None, spots=0.0, **keywords):
    """−Δu + c u, where c has `spots` that lie between the points of the user's rule."""
    mesh = mesh or fd.UnitSquareMesh(4, 4)
    V, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, v, bc = fd.Function(V), fd.TestFunction(V), fd.DirichletBC(V, 0, "on_boundary")
    c = fd.Constant(spots) * (sin(12 * pi * x) * sin(12 * pi * y)) ** 2

    def a(w):
        return (inner(grad(w), grad(v)) + c * w * v) * dx(degree=1)

    if kind == "eigenvalue":
        w = fd.TrialFunction(V)
        return AdaptiveEigensolver(fd.LinearEigenproblem(a(w), w * v * dx, bcs=bc), **keywords)
    if kind == "steady":
        problem = fd.NonlinearVariationalProblem(a(u) - v * dx, u, bc)
        return AdaptiveSolver(problem, u * dx, **keywords)
    F, clock = (Dt(u) - 1) * v * dx + a(u), (fd.Constant(0.0), fd.Constant(0.25))
    goal = TimeIntegral(u * dx)
    return AdaptiveTimeSolver(F, *clock, u, bcs=bc, end=1, initial=0, goal=goal, **keywords)


def solved(*arguments, **keywords):
    solver = solver_of(*arguments, **keywords)
    solver.solve()
    return solver


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("spots, is_blind", [(0, False), (1e3, True)])
def test_two_quadratures_that_disagree_give_no_bar(kind, spots, is_blind):
    assert np.isinf(solved(kind, spots=spots, max_levels=1).history[0].error_bar) == is_blind


@pytest.mark.parametrize("kind", KINDS)
def test_cells_too_small_to_split_end_the_run(kind):
    mesh = fd.UnitSquareMesh(4, 4)
    mesh.coordinates.dat.data[:] += 2.0**32
    with pytest.warns(AccuracyWarning, match="round-off"):
        solver = solved(kind, mesh, relative_tolerance=1e-3)
    assert solver.reason == "round-off" and len(solver.history) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_failed_solve_at_a_raised_degree_goes_back(kind, monkeypatch, caplog):
    def failing_when_raised(level, problem, adapted, choices, added=0):
        if added:
            raise fd.ConvergenceError("It is too hard.")
        original(level, problem, adapted, choices, added)

    original = LevelProblem.__init__
    monkeypatch.setattr(LevelProblem, "__init__", failing_when_raised)
    solver = solved(kind, relative_tolerance=5e-4, max_degree=2)
    assert solver.converged and {level.degree for level in solver.history} == {1}
    assert "The degree stayed below 2. Its solve failed: It is too hard." in caplog.text


@pytest.mark.parametrize("kind", KINDS)
def test_a_failed_enriched_solve_warns_and_claims_nothing(kind, monkeypatch):
    def failing_when_enriched(estimate, name):
        with attempting(estimate, name), monkeypatch.context() as patch:
            patch.setattr(AutomaticSolver, "solve", fail)
            patch.setattr("firedrake_dwr.algebra.solving.stages.ComplexFactors.solve", fail)
            yield

    def fail(*_, **__):
        raise fd.ConvergenceError("It is too hard.")

    attempting = Estimate._attempting
    monkeypatch.setattr(Estimate, "_attempting", contextlib.contextmanager(failing_when_enriched))
    with pytest.warns(AccuracyWarning) as caught:
        solver = solved(kind, relative_tolerance=0.9, max_levels=2)
    assert "enriched primal solve failed" in str(caught[0].message) and not solver.converged


@pytest.mark.parametrize("kind", ["steady", "time"])
def test_failing_options_of_the_adjoint_give_way_until_a_reset(kind, caplog):
    usual = solved(kind, max_levels=2).estimate.total
    solver = solver_of(kind, max_levels=2, adjoint_solver_parameters=HOPELESS)
    for notices, resets in ((1, True), (1, False), (2, True)):
        if resets:
            solver.reset()
        solver.solve()
        assert caplog.text.count("pass adjoint_solver_parameters") == notices
    assert solver.estimate.total == pytest.approx(usual, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_monitor_prints_and_changes_nothing(kind, capfd):
    quiet = solved(kind, max_levels=2).estimate
    assert not capfd.readouterr().out
    monitor, words = ("eps_monitor", "EPS") if kind == "eigenvalue" else ("snes_monitor", "SNES")
    assert solved(kind, max_levels=2, solver_parameters={monitor: None}).estimate == quiet
    assert words in capfd.readouterr().out


@pytest.mark.parametrize("kind", KINDS)
def test_the_users_marking_chooses_the_cells(kind):
    def left_half(indicators):
        x = fd.SpatialCoordinate(indicators.function_space().mesh())[0]
        return indicators.interpolate(fd.conditional(x < 0.5, 2, 0))

    solver = solved(kind, fd.UnitSquareMesh(8, 8), max_levels=2, marking=left_half)
    x = solver.mesh.coordinates.dat.data_ro[:, 0]
    assert (x < 0.25).sum() == 8 * 33 and (x > 0.75).sum() == 2 * 9


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_more_enrichment_misses_less(kind):
    once, twice = (
        solved(kind, max_levels=1, weights="solve", enrichment=added) for added in (1, 2)
    )
    best = solved(kind, fd.UnitSquareMesh(32, 32), max_levels=1, weights="solve")
    misses = [
        abs(next(iter(each.goals.values()), each).corrected_goal - exact)
        for exact in [next(iter(best.estimate.goals.values()), best.estimate).corrected_goal]
        for each in (once.estimate, twice.estimate)
    ]
    assert misses[1] < misses[0] / 5


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_corner_is_graded_into(kind, monkeypatch):
    def watched(adapted, marker, vertex_marker=None):
        if vertex_marker is not None:
            at_corner = ~adapted.mesh.coordinates.dat.data_ro.any(axis=1)
            halvings.extend(vertex_marker.dat.data_ro[at_corner])
        return plan(adapted, marker, vertex_marker)

    halvings, plan = [], AdaptedMesh.plan
    monkeypatch.setattr(AdaptedMesh, "plan", watched)
    assert solved(kind, spectra.l_mesh(), relative_tolerance=3e-4, max_degree=3).converged
    assert max(halvings) >= 1
