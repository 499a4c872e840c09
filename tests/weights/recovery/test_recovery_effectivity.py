"""Recovered weights estimate the true error of Poisson's integral."""

import problems
import pytest


def test_a_uniform_mesh():
    case = problems.poisson(n=24).solved()
    estimate = case.estimator(weights="recover").estimate()
    assert 0.9 < estimate.total / (case.exact - estimate.goal) < 1.1


@pytest.mark.slow
@pytest.mark.parametrize("make_case", [problems.poisson, problems.mixed_poisson])
def test_adapted_meshes(make_case):
    case = make_case()
    solver = case.solver(weights="recover", max_dofs=6000)
    solver.solve()
    estimates = [level.estimate for level in solver.history if level.dofs > 1000]
    assert estimates
    for estimate in estimates:
        assert 0.8 < estimate.total / (case.exact - estimate.goal) < 1.25
