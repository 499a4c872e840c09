import firedrake as fd
import numpy as np
import pytest
import ufl
from mesh_helpers import (
    assert_conforming_box,
    cell_count,
    check_labels,
    check_numbering,
    fingerprint,
    labelled_square,
    onto_sphere,
    random_function,
    refined,
    size,
    unstructured_box,
)

from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.meshes.common.cells import corner_coordinates
from firedrake_dwr.meshes.common.reference import reference_cell
from firedrake_dwr.meshes.simplices.shapes import narrowed, widths


def ends_of_edges(mesh):
    """(two ends, cells, edges, coordinates)"""
    return np.moveaxis(corner_coordinates(mesh)[:, reference_cell(mesh.ufl_cell()).edges], 2, 0)


def at_random(a, b):
    """A cut at a quarter from the end that comes first along some axis, in the middle, or none."""
    axis = np.array([1234.5, 2345.6, 3456.7][: a.shape[-1]])
    noise = np.sin((a + b) @ axis)
    return np.select([noise > 0.7, noise > 0], [0.5 + np.sign((a - b) @ axis) / 4, 0.5])


def towards(distance):
    """Cut the edges that leave the place where `distance` vanishes."""

    def cuts(a, b):
        first, second = (np.abs(distance(x)) < 1e-14 for x in (a, b))
        return 0.25 * (first & ~second) + 0.75 * (second & ~first)

    return cuts


def cut(adapted, cuts=at_random, times=1):
    for _ in range(times):
        adapted = adapted.plan_cuts(cuts(*ends_of_edges(adapted.mesh))).build()
    return adapted


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_any_cuts_conform_and_can_be_bisected(dimension, seed):
    adapted = cut(AdaptedMesh(unstructured_box(dimension, seed)), times=2)
    assert adapted.is_stretched
    assert_conforming_box(adapted.mesh)
    assert_conforming_box(refined(adapted).mesh)


def test_each_cut_makes_one_vertex_at_its_place():
    mesh = unstructured_box(3)
    a, b = ends_of_edges(mesh)
    shares = at_random(a, b)
    wanted = np.concatenate(
        [mesh.coordinates.dat.data_ro, (a + shares[..., None] * (b - a))[shares > 0]]
    )
    found = cut(AdaptedMesh(mesh)).mesh.coordinates.dat.data_ro
    assert len(found) == len(np.unique(wanted.round(9), axis=0))
    assert np.linalg.norm(found[:, None] - wanted, axis=-1).min(axis=0).max() < 1e-14


@pytest.mark.parallel([1, 2])
def test_labels_and_functions_are_kept():
    first = labelled_square()
    adapted = cut(AdaptedMesh(first), times=3)
    check_labels(adapted.mesh)
    check_numbering(adapted.mesh)
    f = random_function(fd.FunctionSpace(first, "RT", 2))
    assert fingerprint(adapted.from_first_mesh(f)) == pytest.approx(fingerprint(f), rel=1e-10)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("make", [fd.UnitSquareMesh, fd.UnitCubeMesh])
def test_ranks_make_the_mesh_that_one_does(make):
    def measures(comm):
        adapted = cut(AdaptedMesh(make(*[2] * (2 + (make is fd.UnitCubeMesh)), comm=comm)), times=2)
        plan = adapted.plan_cuts(at_random(*ends_of_edges(adapted.mesh)))
        mesh = plan.build().mesh
        V = fd.FunctionSpace(mesh, "CG", 2)
        assert plan.dofs(V.ufl_element()) == V.dim()
        return cell_count(mesh), V.dim(), size(fd.dS(mesh)), size(fd.ds(mesh))

    assert measures(fd.COMM_WORLD) == pytest.approx(measures(fd.COMM_SELF), rel=1e-12)


def test_a_periodic_seam_stays_closed():
    mesh = cut(AdaptedMesh(fd.PeriodicUnitSquareMesh(4, 4, direction="x")), times=2).mesh
    assert (size(fd.dx(mesh)), size(fd.ds(mesh))) == pytest.approx((1, 2))


def test_cuts_stop_before_round_off_spoils_a_cell():
    adapted = cut(AdaptedMesh(fd.UnitSquareMesh(1, 1)), towards(lambda x: x[..., 0] - 1), 24)
    assert 1e-15 < widths(corner_coordinates(adapted.mesh)).min() < 1e-10
    assert size(fd.ds(2, domain=adapted.mesh)) == pytest.approx(1)


@pytest.mark.parametrize("degree", [1, 2])
def test_thin_cells_on_a_curve_do_not_fold(degree):
    adapted = AdaptedMesh(fd.UnitDiskMesh(1), snap={"on_boundary": onto_sphere()})
    adapted = adapted.for_degree(degree)
    adapted = cut(adapted, towards(lambda x: np.linalg.norm(x, axis=-1) - 1), 5)
    mesh = refined(cut(adapted)).curved(degree + 1)
    assert not adapted.geometry.is_folded
    assert size(fd.dx(mesh)) == pytest.approx(np.pi, rel=1e-6)


@pytest.mark.parametrize("length", [ufl.CellDiameter, ufl.Circumradius, ufl.MinCellEdgeLength])
@pytest.mark.parametrize(
    "mesh", [lambda: fd.UnitSquareMesh(2, 2), lambda: fd.UnitCubeMesh(1, 1, 1)]
)
def test_round_cells_keep_their_lengths(length, mesh):
    found = narrowed(length(mesh := mesh()), mesh)
    assert found.dat.data_ro == pytest.approx(
        found.copy(True).interpolate(length(mesh)).dat.data_ro
    )


def test_a_length_is_that_of_the_thinner_cell_at_a_facet():
    mesh = fd.TensorRectangleMesh([0, 1e-4, 1], [0, 1])
    found = np.sort(narrowed(ufl.CellDiameter(mesh), mesh).dat.data_ro)
    assert found == pytest.approx([2e-4, 2e-4, 2e-4, 2**0.5], rel=1e-3)
