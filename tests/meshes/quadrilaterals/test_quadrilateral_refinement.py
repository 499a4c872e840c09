"""Properties of local refinement, over seeded random markings."""

import numpy as np
import pytest
from firedrake import (
    FiniteElement,
    Function,
    FunctionSpace,
    PeriodicRectangleMesh,
    UnitSquareMesh,
    quadrilateral,
)
from quadrilateral_meshes import (
    angle_range,
    areas,
    boundary_length,
    cell_function,
    centres,
    cube_surface,
    random_marker,
    ring,
    single_cell,
    slit,
    square,
    torus,
    two_pieces,
    unstructured,
)

from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.meshes.common.cells import corner_coordinates

FLAT = [square, single_cell, ring, unstructured, slit, two_pieces, torus]


def refine(adapted, marker, vertex_marker=None):
    return adapted.plan(marker, vertex_marker).build()


def cell_areas_at(mesh, points):
    """The area of the cell that holds each point, by a search that knows nothing of trees."""
    around = corner_coordinates(mesh)[:, [0, 1, 3, 2]].copy().view(complex)[..., 0]
    offsets = points.copy().view(complex)[:, :, None] - around
    turns = ((np.roll(around, -1, axis=1) - around).conj() * offsets).imag
    inside = (turns >= 0).all(axis=2) | (turns <= 0).all(axis=2)
    assert inside.any(axis=1).all()
    return areas(mesh)[inside.argmax(axis=1)]


def smallest_angle_to_a_diagonal(mesh):
    """New edges run along a first cell's sides or diagonals, so no angle falls below this."""
    around = corner_coordinates(mesh)[:, [0, 1, 3, 2]].copy().view(complex)[..., 0]
    ahead, behind = np.roll(around, -1, axis=1) - around, np.roll(around, 1, axis=1) - around
    diagonals = np.array([ahead + behind, ahead - behind])
    angles = np.angle(diagonals[:, None] / [ahead, behind], deg=True) % 180
    return np.minimum(angles, 180 - angles).min()


def inner_points(mesh):
    """Four points in each cell, on no line that refinement draws."""
    weights = np.array([np.roll([0.61, 0.17, 0.13, 0.09], k) for k in range(4)])
    return weights @ corner_coordinates(mesh)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("first_mesh", FLAT)
def test_ten_random_levels_conform_and_keep_their_shape(first_mesh, seed):
    first = first_mesh()
    adapted = AdaptedMesh(first)
    assert adapted.is_local
    bound = smallest_angle_to_a_diagonal(first)
    for level in range(10):
        old, marker = adapted.mesh, random_marker(adapted.mesh, [seed, level])
        plan = adapted.plan(marker)
        adapted = plan.build()
        mesh = adapted.mesh

        assert mesh.ufl_cell() == quadrilateral
        assert plan.cells == mesh.num_cells()
        assert plan.dofs(FiniteElement("Q", quadrilateral, 1)) == mesh.num_vertices()
        assert boundary_length(mesh) == pytest.approx(boundary_length(first), abs=1e-11)
        assert areas(mesh).sum() == pytest.approx(areas(first).sum(), rel=1e-12)
        smallest, largest = angle_range(mesh)
        assert min(smallest, 180 - largest) > bound - 1e-6

        marked = marker.dat.data_ro > 0
        new_areas = cell_areas_at(mesh, inner_points(old)[marked].reshape(-1, 2)).reshape(-1, 4)
        assert (new_areas.mean(axis=1) < 0.8 * areas(old)[marked]).all()
    assert areas(mesh).min() < areas(first).max() / 4**9


def test_squares_give_angles_of_45_90_and_135_degrees():
    adapted = AdaptedMesh(UnitSquareMesh(3, 3, quadrilateral=True))
    for level in range(10):
        adapted = refine(adapted, random_marker(adapted.mesh, level))
        assert angle_range(adapted.mesh) == pytest.approx((45, 135))


@pytest.mark.parametrize("size", [8, 32])
def test_one_marked_cell_costs_fifteen_more(size):
    mesh = UnitSquareMesh(size, size, quadrilateral=True)
    marker = cell_function(mesh, np.isclose(centres(mesh), 0.5 + 0.5 / size).all(axis=1))
    # The cell becomes four, and each of the six round its two marked corners becomes three.
    assert AdaptedMesh(mesh).plan(marker).cells == size**2 + 3 + 6 * 2


def test_an_odd_ring_is_refined_locally_wherever_it_is_marked():
    mesh = ring(sectors=31, layers=3)
    adapted, cells = AdaptedMesh(mesh), mesh.num_cells()
    added = [adapted.plan(cell_function(mesh, row)).cells - cells for row in np.eye(cells)]
    assert np.median(added) <= 15
    assert max(added) <= 30


@pytest.mark.parametrize(("halvings", "factor"), [(0, 1), (-1, 1), (0.3, 4), (1, 4), (3, 64)])
def test_a_constant_marker_refines_uniformly(halvings, factor):
    mesh = unstructured()
    refined = refine(AdaptedMesh(mesh), cell_function(mesh, halvings)).mesh
    assert refined.num_cells() == factor * mesh.num_cells()


def test_marked_transition_cells_give_way_to_squares():
    mesh = UnitSquareMesh(2, 2, quadrilateral=True)
    adapted = refine(AdaptedMesh(mesh), cell_function(mesh, [1, 0, 0, 0]))
    while angle_range(adapted.mesh)[0] < 89:
        coarse = areas(adapted.mesh) > 1.1 / 16
        assert coarse.any()
        adapted = refine(adapted, cell_function(adapted.mesh, coarse))
    assert areas(adapted.mesh) == pytest.approx(np.full(16, 1 / 16))


@pytest.mark.parametrize("vertex", [(0.5, 0.5), (0.25, 0.5), (0, 0.25)])
def test_a_vertex_marker_grades_the_mesh_at_a_cost_linear_in_the_depth(vertex):
    mesh = UnitSquareMesh(4, 4, quadrilateral=True)
    vertex_marker = Function(FunctionSpace(mesh, "CG", 1))
    vertex_marker.dat.data[:] = 30 * (mesh.coordinates.dat.data_ro == vertex).all(axis=1)
    refined = refine(AdaptedMesh(mesh), cell_function(mesh, 0), vertex_marker).mesh
    distances = np.linalg.norm(corner_coordinates(refined) - vertex, axis=2).min(axis=1)
    assert areas(refined)[distances < 1e-14] * 4.0**32 == pytest.approx(1, rel=1e-4)
    assert refined.num_cells() < 16 + 20 + 8 * 30
    assert boundary_length(refined) == pytest.approx(4)


def test_vertex_markers_on_transition_cells_conform():
    adapted = AdaptedMesh(ring())
    for level in range(5):
        mesh, rng = adapted.mesh, np.random.default_rng(level)
        vertex_marker = Function(FunctionSpace(mesh, "CG", 1))
        vertex_marker.dat.data[rng.choice(mesh.num_vertices(), 6)] = rng.integers(1, 4, 6)
        adapted = refine(adapted, cell_function(mesh, 0), vertex_marker)
        assert adapted.mesh.num_cells() > mesh.num_cells()
        assert boundary_length(adapted.mesh) == pytest.approx(boundary_length(mesh))


@pytest.mark.parametrize("offset", [0, 1e6])
def test_refinement_stops_before_round_off_spoils_a_cell(offset):
    mesh = single_cell()
    mesh.coordinates.dat.data[:] += offset
    adapted = AdaptedMesh(mesh)
    for _ in range(2):
        vertex_marker = Function(FunctionSpace(adapted.mesh, "CG", 1))
        at_origin = (adapted.mesh.coordinates.dat.data_ro == offset).all(axis=1)
        vertex_marker.dat.data[:] = 1e30 * at_origin
        adapted = refine(adapted, cell_function(adapted.mesh, 0), vertex_marker)
    assert angle_range(adapted.mesh) == pytest.approx((45, 135), abs=1)
    assert 0 < areas(adapted.mesh).min() < 4.0**-20


def test_a_marker_that_asks_too_much_is_refused():
    mesh = square()
    with pytest.raises(ValueError, match="marker asks for"):
        AdaptedMesh(mesh).plan(cell_function(mesh, 20))


def test_a_periodic_mesh_that_is_too_narrow_is_refused():
    mesh = PeriodicRectangleMesh(2, 3, 1, 1, quadrilateral=True)
    with pytest.raises(ValueError, match="at least three cells"):
        AdaptedMesh(mesh).plan(cell_function(mesh, 1))


def test_a_closed_surface_stays_closed():
    adapted = AdaptedMesh(cube_surface())
    area = areas(adapted.mesh).sum()
    for level in range(5):
        adapted = refine(adapted, random_marker(adapted.mesh, level))
    assert adapted.mesh.exterior_facets.set.size == 0
    assert areas(adapted.mesh).sum() == pytest.approx(area)
