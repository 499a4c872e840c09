"""The same scripts on several ranks, against true errors and against a serial run."""

import warnings

import firedrake as fd
import numpy as np
import problems
import pytest
from firedrake import COMM_SELF, COMM_WORLD, dx, grad, inner

import firedrake_dwr
from firedrake_dwr import AccuracyWarning, AdaptiveSolver, PointValue

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


def by_position(function):
    """A DG0 function's values on all ranks, in an order that the partition does not change."""
    mesh = function.function_space().mesh()
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    centres.interpolate(fd.SpatialCoordinate(mesh))
    rows = np.c_[centres.dat.data_ro.round(9), function.dat.data_ro]
    rows = np.vstack(mesh.comm.allgather(rows))
    return rows[np.lexsort(rows[:, :-1].T), -1]


def meets(case, tolerance, **keywords):
    solver = case.solver(tolerance=tolerance, **keywords)
    solver.solve()
    assert solver.converged and len(solver.history) > 1
    assert abs(solver.estimate.error) <= tolerance
    return solver


@pytest.mark.parallel([2, 3, 4])
def test_estimates_indicators_and_markers_do_not_depend_on_the_ranks():
    cases = [lambda comm: problems.poisson(n=12, comm=comm), lambda comm: problems.frame(comm=comm)]
    markings = [firedrake_dwr.BulkMarking(), firedrake_dwr.FixedShareMarking()]
    for make in cases:
        for weights in ("recover", "solve"):
            estimators = [
                make(c).solved().estimator(weights=weights) for c in (COMM_SELF, COMM_WORLD)
            ]
            serial, parallel = (estimator.estimate() for estimator in estimators)
            for part in ("goal", "discretisation", "primal_weight", "adjoint_weight"):
                assert getattr(parallel, part) == pytest.approx(getattr(serial, part), abs=1e-11)
            indicators = [estimator.indicators() for estimator in estimators]
            assert np.allclose(*map(by_position, indicators), rtol=0, atol=1e-12)
            for marking in markings:
                assert np.array_equal(*(by_position(marking(each)) for each in indicators))
    serial, parallel = (meets(problems.frame(comm=c), 1e-5) for c in (COMM_SELF, COMM_WORLD))
    assert [level.dofs for level in serial.history] == [level.dofs for level in parallel.history]
    cells = COMM_WORLD.allgather(parallel.mesh.cell_set.size)
    assert max(cells) <= 1.2 * np.mean(cells)


@pytest.mark.parallel(2)
def test_curved_flow_with_several_goals():
    tolerances = {"drag": 5e-3, "lift": 5e-4, "pressure": 5e-4}
    solver = problems.cylinder("all").solver(tolerance=tolerances)
    solver.solve()
    assert solver.converged and len(solver.history) > 1
    assert all(abs(goal.error) <= goal.tolerance for goal in solver.estimate.goals.values())


@pytest.mark.parallel(3)
def test_labels_mixed_spaces_nonlinearity_and_three_dimensions():
    meets(problems.two_layers(), 2e-5)
    meets(problems.mixed_poisson(), 1e-4)
    meets(problems.p_laplace(), 2e-3)
    meets(problems.corner_3d(), 1e-2)
    meets(problems.poisson(), 1e-4, solver_parameters={"ksp_type": "cg", "pc_type": "mg"})


@pytest.mark.parallel(4)
def test_empty_ranks_real_spaces_and_sub_communicators():
    meets(problems.poisson(n=1), 1e-3)
    ensemble = fd.Ensemble(COMM_WORLD, 2)
    meets(problems.poisson(comm=ensemble.comm), [1e-3, 1e-4][ensemble.ensemble_comm.rank])

    mesh = fd.UnitSquareMesh(4, 4)
    W = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0)
    w = fd.Function(W)
    (u, c), (v, d) = fd.split(w), fd.TestFunctions(W)
    source = fd.pi**2 * fd.cos(fd.pi * fd.SpatialCoordinate(mesh)[0])
    F = (inner(grad(u), grad(v)) + c * v + (u - 1) * d - source * v) * dx
    meets(problems.Case(fd.NonlinearVariationalProblem(F, w), u**2 * dx, 1.5), 1e-3)


@pytest.mark.parallel(2)
def test_stops_errors_and_output_are_collective(capfd):
    is_last = COMM_WORLD.rank == 1
    solver = problems.poisson().solver(callback=lambda _: is_last, monitor=True)
    solver.solve()
    assert solver.reason == "callback"
    assert COMM_WORLD.allgather(bool(capfd.readouterr().out)) == [True, False]

    def fail(_):
        if is_last:
            raise OSError("disk full")

    for keyword in ("callback", "marking"):
        solver = problems.poisson().solver(**{keyword: fail})
        with pytest.raises((OSError, RuntimeError), match="disk full"):
            solver.solve()
        assert len(solver.history) == 1

    with pytest.raises((OSError, RuntimeError), match="disk full"):
        problems.poisson().solver(pre_function_callback=fail).solve()

    problem = problems.poisson().problem
    with pytest.raises(ValueError, match="outside the domain"):
        AdaptiveSolver(problem, PointValue(problem.u, (1.01, 1)))
    with warnings.catch_warnings(), pytest.raises(AccuracyWarning):
        warnings.simplefilter("error", AccuracyWarning)
        problems.poisson().solver(tolerance=1e-9, max_levels=2).solve()
