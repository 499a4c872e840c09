"""Short runs of the paper's examples. benchmarks/paper.py has the long ones."""

import numpy as np
import paper
import problems
import pytest
from firedrake import COMM_SELF, COMM_WORLD, DirichletBC

modes = pytest.mark.parametrize("weights", paper.MODES.values())


def history_of(case, **keywords):
    solver = case.solver(**keywords)
    solver.solve()
    return solver.history


@modes
def test_poisson(weights, slope):
    history = history_of(problems.poisson(quadrilateral=True), weights=weights, max_dofs=3000)
    assert -1.2 < slope(history) < -0.9
    assert history[-1].effectivity == pytest.approx(1, abs=0.05)


@modes
@pytest.mark.slow
def test_the_p_laplacian_s_error_falls_like_one_over_the_unknowns(weights, slope):
    history = history_of(problems.p_laplace(quadrilateral=True), weights=weights, max_dofs=4000)
    assert all(abs(level.error) * level.dofs < 10 for level in history)
    assert -1.3 < slope(history[2:]) < -0.85
    assert 0.5 < history[-1].effectivity < 1.3


@pytest.mark.slow
def test_the_point_value_is_good_to_1e_6_within_20_000_unknowns():
    history = history_of(problems.p_laplace("point", quadrilateral=True), max_dofs=20_000)
    assert abs(history[-1].error) < 1e-6
    assert history[-1].error_bar < 1e-6


@pytest.mark.slow
def test_the_lift_with_doubled_degrees_on_a_curved_cylinder():
    for weights in paper.MODES.values():
        sums = []
        solver = paper.lift().solver(
            weights=weights,
            max_dofs=2500,
            callback=lambda s, sums=sums: sums.append(np.abs(s.indicators.dat.data_ro).sum()),
        )
        solver.solve()
        first, last = solver.history[0], solver.history[-1]
        assert 3.5 < first.enriched_dofs / first.dofs < 4
        assert sums[-1] < sums[0] / 3
        # The first error is small by cancellation, which recovered weights cannot match so soon.
        if weights != "recover":
            assert abs(last.error) < abs(first.error) / 3
        if weights == "solve":
            assert first.effectivity == pytest.approx(1, abs=0.2)

    coordinates = solver.mesh.coordinates
    nodes = DirichletBC(coordinates.function_space(), 0, paper.OBSTACLE).nodes
    radii = np.linalg.norm(coordinates.dat.data_ro[nodes] - paper.CENTRE, axis=1)
    assert len(nodes) > 16
    assert radii == pytest.approx(paper.RADIUS, abs=1e-14)


@pytest.mark.slow
def test_the_benchmark_prints_its_tables_and_draws_its_plots(tmp_path, capfd):
    pytest.importorskip("matplotlib")
    paper.main(["point", "--max-dofs", "60", "--pictures", str(tmp_path)])
    # The paper's first row has these sizes and this error.
    row = next(line for line in capfd.readouterr().out.splitlines() if line.startswith("| 1 |"))
    assert row.startswith("| 1 | 27 | 85 |")
    assert row.count("3.07e-02") == 2
    assert (tmp_path / "paper_point.png").read_bytes().startswith(b"\x89PNG")


def test_table_2_puts_each_solve_in_its_column():
    case = problems.p_laplace("point", quadrilateral=True)
    history = history_of(case, weights="solve", max_levels=1)
    recovered, adjoint_first, primal, adjoint_last = paper.table_2(history).split("|")[-5:-1]
    assert adjoint_first.strip() == "×"
    assert "×" not in recovered + primal
    # Row 1 of the paper's Table 1.
    assert adjoint_last.strip() == "0.55 / 0.61 / 0.61"


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks_take_the_same_levels_as_one():
    one, two = (
        history_of(problems.poisson(quadrilateral=True, comm=comm), marking="bulk", max_levels=5)
        for comm in (COMM_SELF, COMM_WORLD)
    )
    assert [level.dofs for level in two] == [level.dofs for level in one]
    assert two[-1].error == pytest.approx(one[-1].error, rel=1e-6)
