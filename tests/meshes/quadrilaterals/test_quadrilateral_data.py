"""Labels, geometry and functions on locally refined quadrilaterals."""

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    PointEvaluator,
    RelabeledMesh,
    SpatialCoordinate,
    as_vector,
    assemble,
    conditional,
    dS,
    dx,
    jump,
)
from firedrake.mesh import MeshTopology, make_mesh_from_mesh_topology
from firedrake.petsc import PETSc
from quadrilateral_meshes import (
    angle_range,
    areas,
    boundary_length,
    cell_function,
    centres,
    random_marker,
    ring,
    single_cell,
    slit,
    sorted_centres,
    square,
    torus,
    two_pieces,
    unstructured,
)

from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.meshes.building.orientation import REFLECTIONS, orient
from firedrake_dwr.meshes.common.cells import point_names


def refined(adapted, levels=4):
    for level in range(levels):
        adapted = adapted.plan(random_marker(adapted.mesh, level)).build()
    return adapted


def labelled_square(comm=COMM_WORLD):
    mesh = square(comm)
    x, _ = SpatialCoordinate(mesh)
    left = cell_function(mesh, centres(mesh)[:, 0] < 0.5)
    interface = Function(FunctionSpace(mesh, "HDiv Trace", 0))
    interface.interpolate(conditional(abs(x - 0.5) < 1e-9, 1, 0))
    return RelabeledMesh(mesh, [left, interface], [7, 8])


def check_labels(mesh):
    assert [boundary_length(mesh, side) for side in (1, 2, 3, 4)] == pytest.approx([1] * 4)
    assert assemble(Constant(1) * dx(7, domain=mesh)) == pytest.approx(0.5)
    assert assemble(Constant(1) * dS(8, domain=mesh)) == pytest.approx(1)
    on_right = DirichletBC(FunctionSpace(mesh, "CG", 1), 0, 2).nodes
    positions = mesh.coordinates.dat.data_ro_with_halos
    assert set(on_right) == set(np.flatnonzero(positions[:, 0] > 1 - 1e-12))


def check_linear_solution(mesh):
    """The patch test, which fails if two cells disagree on the direction of an edge."""
    V = FunctionSpace(mesh, "CG", 3)
    x, y = SpatialCoordinate(mesh)
    u = Function(V).interpolate(x + 2 * y)
    assert assemble(jump(u) ** 2 * dS(degree=6)) < 1e-22
    assert assemble((u.dx(1) - 2) ** 2 * dx(degree=6)) < 1e-18


def test_labels_are_kept():
    check_labels(refined(AdaptedMesh(labelled_square())).mesh)


@pytest.mark.parametrize("first_mesh", [ring, unstructured, slit])
def test_firedrake_orients_the_mesh(first_mesh):
    check_linear_solution(refined(AdaptedMesh(first_mesh())).mesh)


def misoriented(comm, repair):
    """A square whose cells are reflected at random."""
    plex = PETSc.DMPlex().createBoxMesh((6, 5), simplex=False, comm=comm)
    topology = MeshTopology(plex, "box", True, {}, comm=comm)
    closure, names = topology.cell_closure, point_names(topology)
    for columns, seed in zip(REFLECTIONS, (1e3, 2e3), strict=True):
        chosen = np.sin(seed * names[closure[:, -1]]) > 0
        closure[chosen] = closure[chosen][:, columns]
    if repair:
        orient(topology)
    return make_mesh_from_mesh_topology(topology, "box")


def check_misoriented_meshes(comm):
    check_linear_solution(misoriented(comm, repair=True))
    first = misoriented(comm, repair=False)
    with pytest.raises(AssertionError):
        check_linear_solution(first)
    mesh = refined(AdaptedMesh(first)).mesh
    assert boundary_length(mesh) == pytest.approx(4)
    check_linear_solution(mesh)


def test_cells_that_disagree_on_an_edge_are_reflected_and_can_be_refined():
    check_misoriented_meshes(COMM_WORLD)


def test_a_function_keeps_its_jump_across_a_slit():
    mesh = slit()
    f = Function(FunctionSpace(mesh, "CG", 1))
    lower_right = np.isclose(centres(mesh), [0.5, -0.5]).all(axis=1)
    nodes = f.function_space().cell_node_list[lower_right][0]
    f.dat.data[nodes] = -mesh.coordinates.dat.data_ro[nodes, 1]
    adapted = refined(AdaptedMesh(mesh))
    at_mouth = np.isclose(adapted.mesh.coordinates.dat.data_ro, [0, -1]).all(axis=1)
    assert sorted(adapted.from_first_mesh(f).dat.data_ro[at_mouth]) == pytest.approx([0, 1])
    assert boundary_length(adapted.mesh) == pytest.approx(10)


def test_moved_coordinates_are_kept():
    mesh = square()
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [[2, 1], [0, 3]]
    moved = refined(AdaptedMesh(mesh)).mesh
    assert areas(moved).sum() == pytest.approx(6)
    assert boundary_length(moved, 3) == pytest.approx(5**0.5)


def test_snap_keeps_new_vertices_on_both_circles():
    def onto_circles(points):
        radii = np.linalg.norm(points, axis=1, keepdims=True)
        return points / radii * np.where(radii < 1.5, 1, 2)

    adapted = AdaptedMesh(ring(), snap={"on_boundary": onto_circles})
    adapted = refined(adapted.plan(cell_function(adapted.mesh, 3)).build(), levels=6)
    mesh = adapted.mesh
    boundary = DirichletBC(FunctionSpace(mesh, "CG", 1), 0, "on_boundary").nodes
    radii = np.linalg.norm(mesh.coordinates.dat.data_ro[boundary], axis=1)
    assert np.abs(radii - radii.round()).max() < 1e-14
    assert areas(mesh).sum() == pytest.approx(3 * np.pi, rel=3e-3)
    assert angle_range(mesh)[1] < 170


@pytest.mark.parametrize(("family", "degree"), [("Q", 1), ("DQ", 1), ("Q", 2), ("RTCF", 2)])
def test_linear_coefficients_arrive_exactly(family, degree):
    def linear(mesh):
        x, y = SpatialCoordinate(mesh)
        value = as_vector([x + 1, y - 2]) if family == "RTCF" else 1 + x - 2 * y
        return Function(FunctionSpace(mesh, family, degree)).interpolate(value)

    first = square()
    adapted = refined(AdaptedMesh(first))
    expected = linear(adapted.mesh).dat.data_ro
    assert adapted.from_first_mesh(linear(first)).dat.data_ro == pytest.approx(expected, abs=1e-12)


def test_the_last_solution_is_interpolated_though_the_meshes_are_not_nested():
    adapted = AdaptedMesh(square())
    for level in range(5):
        old = adapted.mesh
        f = Function(FunctionSpace(old, "Q", 1))
        f.dat.data[:] = np.random.default_rng(level).random(old.num_vertices())
        adapted = adapted.plan(random_marker(old, level, count=10)).build()
        expected = PointEvaluator(old, adapted.mesh.coordinates.dat.data_ro).evaluate(f)
        assert adapted.from_parent(f).dat.data_ro == pytest.approx(expected, abs=1e-8)


def test_a_piecewise_constant_coefficient_is_not_smeared():
    mesh = unstructured()
    k = cell_function(mesh, np.arange(mesh.num_cells()))
    adapted = refined(AdaptedMesh(mesh), levels=6)
    values = adapted.from_first_mesh(k).dat.data_ro
    assert values == pytest.approx(values.round(), abs=1e-12)
    assert np.bincount(values.round().astype(int), areas(adapted.mesh)) == pytest.approx(
        areas(mesh)
    )


@pytest.mark.parallel(3)
@pytest.mark.slow
def test_three_ranks_make_the_same_mesh_as_one():
    check_misoriented_meshes(COMM_WORLD)
    for first_mesh in (labelled_square, ring, unstructured, slit, single_cell, two_pieces, torus):
        serial = refined(AdaptedMesh(first_mesh(COMM_SELF)), levels=3).mesh
        adapted = refined(AdaptedMesh(first_mesh(COMM_WORLD)), levels=3)
        mesh = adapted.mesh
        assert sorted_centres(mesh) == pytest.approx(sorted_centres(serial), abs=1e-13)
        assert FunctionSpace(mesh, "CG", 1).dim() == serial.num_vertices()
        assert boundary_length(mesh) == pytest.approx(boundary_length(serial))
        assert mesh.cell_set.size < 0.45 * serial.num_cells()
        if first_mesh is labelled_square:
            check_labels(mesh)
        if first_mesh is not torus:
            check_linear_solution(mesh)
