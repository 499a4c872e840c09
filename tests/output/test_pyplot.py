import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest

from firedrake_dwr import pyplot
from firedrake_dwr.records.estimates import History


@pytest.fixture(autouse=True)
def render_and_close():
    plt.switch_backend("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def curves(lines):
    return {line.get_label(): list(line.get_ydata()) for line in lines}


def test_convergence_draws_on_the_given_axes(history):
    axes = plt.figure().add_subplot()
    lines = pyplot.plot_convergence(history, axes=axes, c="red", ls="-.")
    assert lines == list(axes.lines)
    assert list(lines[0].get_xdata()) == [25, 5000, 1000000]
    assert curves(lines) == {
        "estimate": [0.75 / 4**n for n in (3, 4, 5)],
        "true error": [1 / 4**n for n in (3, 4, 5)],
        "tolerance": [1e-3, 1e-3],
    }
    assert {line.get_color() for line in lines} == {"red"}


def test_without_an_exact_goal(blind_history):
    assert list(curves(pyplot.plot_convergence(blind_history))) == ["estimate", "tolerance"]
    with pytest.raises(ValueError, match="exact_goal"):
        pyplot.plot_effectivity(blind_history)


def test_several_goals_keep_their_names_and_tolerances(named_history):
    history = named_history(r"$\nonsense$", "_lift")
    lines = pyplot.plot_convergence(history)
    assert len(lines[0].axes.get_legend().get_texts()) == 6
    picked = curves(pyplot.plot_convergence(history, goal="_lift"))
    assert picked[" _lift: tolerance"] == [2e-2, 2e-2]
    assert len(picked) == 3
    assert len(pyplot.plot_effectivity(history)) == 2
    with pytest.raises(ValueError, match="'drag'.*'_lift'"):
        pyplot.plot_convergence(history, goal="drag")


def test_effectivities_parts_and_solves(history):
    indices = [line.get_ydata()[0] for line in pyplot.plot_effectivity(history)]
    assert indices == pytest.approx([0.75, 0.625, 0.5])
    assert curves(pyplot.plot_parts(history))["primal weight"][0] == 0.0625 / 4**3
    primal, adjoint = pyplot.plot_solves(history)
    assert [bar.get_height() for bar in primal] == [0, 1, 0]
    assert [(bar.get_y(), bar.get_height()) for bar in adjoint] == [(0, 0), (1, 1), (0, 2)]


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="solve"):
        pyplot.plot_parts(History())
    with pytest.raises(TypeError, match="history"):
        pyplot.plot_convergence(object())
    mesh = fd.UnitSquareMesh(1, 1)
    with pytest.raises(TypeError, match="DG0"):
        pyplot.plot_indicators(fd.Function(fd.FunctionSpace(mesh, "CG", 1)))
    with pytest.raises(ValueError, match="2D axes"):
        axes = plt.figure().add_subplot(projection="3d")
        pyplot.plot_indicators(fd.Function(fd.FunctionSpace(mesh, "DG", 0)), axes=axes)


def sloping_indicators(mesh):
    """Negative, and as large as 1 + x at each cell's centre."""
    x = fd.SpatialCoordinate(mesh)
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(-1 - x[0])


@pytest.mark.parametrize(
    "make_mesh",
    [
        lambda: fd.UnitSquareMesh(3, 2),
        lambda: fd.UnitSquareMesh(3, 2, quadrilateral=True),
        lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 2),
    ],
    ids=["triangles", "quadrilaterals", "extruded"],
)
def test_cells_tile_the_domain_in_their_own_colours(make_mesh):
    cells = pyplot.plot_indicators(sloping_indicators(make_mesh()))
    x, y = np.array([path.vertices[:-1] for path in cells.get_paths()]).T
    assert np.allclose(cells.get_array(), 1 + x.mean(axis=0))
    areas = abs((x * np.roll(y, 1, axis=0) - y * np.roll(x, 1, axis=0)).sum(axis=0)) / 2
    assert areas.sum() == pytest.approx(1)


def test_intervals_become_steps():
    steps = pyplot.plot_indicators(sloping_indicators(fd.UnitIntervalMesh(4)))
    x, heights = np.array(steps.get_segments()).T
    assert np.allclose(heights, 1 + x.mean(axis=0))


def test_a_solid_shows_its_boundary():
    indicators = sloping_indicators(fd.UnitCubeMesh(4, 1, 1))
    assert len(pyplot.plot_indicators(indicators).get_array()) == 36
    corners, cells = pyplot._visible_faces(indicators.function_space())
    on_a_side = np.isclose(corners, 0).all(axis=1) | np.isclose(corners, 1).all(axis=1)
    assert on_a_side.any(axis=1).all()
    # A tetrahedron's centre is within a quarter of its width of each face's centre.
    centres = -1 - indicators.dat.data_ro[cells]
    assert abs(centres - corners[:, :, 0].mean(axis=1)).max() < 1 / 16 + 1e-12


def test_hexahedra_show_their_boundary():
    indicators = sloping_indicators(fd.UnitCubeMesh(2, 2, 2, hexahedral=True))
    assert len(pyplot.plot_indicators(indicators).get_array()) == 24
    corners, _ = pyplot._visible_faces(indicators.function_space())
    assert np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2) == pytest.approx(0.5)
    assert (
        (np.isclose(corners, 0).all(axis=1) | np.isclose(corners, 1).all(axis=1)).any(axis=1).all()
    )


def test_zero_indicators_still_get_a_colour():
    zero = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "DG", 0))
    cells = pyplot.plot_indicators(zero)
    plt.colorbar(cells)
    assert (cells.to_rgba(cells.get_array())[:, 3] == 1).all()
