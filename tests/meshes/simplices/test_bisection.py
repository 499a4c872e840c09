import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from mesh_helpers import (
    assert_conforming_box,
    cell_count,
    centres,
    check_labels,
    check_numbering,
    diameters,
    labelled_square,
    marker,
    near_origin,
    refined,
    scattered,
    size,
    unstructured_box,
    volumes,
)

from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.meshes.common.cells import corner_coordinates


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_one_halving_everywhere_needs_no_closure(dimension):
    adapted = AdaptedMesh(unstructured_box(dimension))
    assert adapted.is_local and adapted.step == 1 / dimension
    for _ in range(2):
        before, adapted = cell_count(adapted.mesh), refined(adapted, 1)
        assert cell_count(adapted.mesh) == 2**dimension * before
        assert_conforming_box(adapted.mesh)


@pytest.mark.parametrize("dimension, seed", [(1, 0), (2, 0), (2, 1), (3, 0), (3, 1)])
def test_scattered_marks_are_met_and_conform(dimension, seed):
    adapted = AdaptedMesh(unstructured_box(dimension, seed))
    for _ in range(2):
        marks = marker(adapted.mesh, scattered)
        most = marker(adapted.mesh, 0)
        most.dat.data[:] = volumes(adapted.mesh) / 2 ** (dimension * marks.dat.data_ro - 0.051)
        adapted = adapted.plan(marks).build()
        assert_conforming_box(adapted.mesh)
        assert (volumes(adapted.mesh) <= adapted.from_parent(most).dat.data_ro).all()


def test_markers_round_up_with_slack():
    adapted = AdaptedMesh(fd.UnitCubeMesh(1, 1, 1))
    cells = [adapted.plan(marker(adapted.mesh, h)).cells for h in (-1, 0, 0.1, 0.34, 0.4, 1)]
    assert cells == [6, 6, 12, 12, 24, 48]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_plan_counts_dofs_exactly(dimension):
    adapted = refined(AdaptedMesh(unstructured_box(dimension)))
    plan = adapted.plan(marker(adapted.mesh, near_origin))
    mesh = plan.build().mesh
    spaces = [
        fd.FunctionSpace(mesh, "CG", 4),
        fd.VectorFunctionSpace(mesh, "CG", 2),
        fd.TensorFunctionSpace(mesh, "DG", 1, symmetry=True),
        fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0),
    ]
    if dimension > 1:
        spaces += [fd.FunctionSpace(mesh, family, 2) for family in ("RT", "N1curl")]
    assert plan.cells == mesh.num_cells()
    check_numbering(mesh)
    assert [plan.dofs(space.ufl_element()) for space in spaces] == [V.dim() for V in spaces]


def graded(adapted, halvings):
    vertices = fd.Function(fd.FunctionSpace(adapted.mesh, "CG", 1))
    x = adapted.mesh.coordinates.dat.data_ro.reshape(len(vertices.dat.data_ro), -1)
    vertices.dat.data[(x == 0).all(axis=1)] = halvings
    return adapted.plan(marker(adapted.mesh, 0), vertices).build()


@pytest.mark.parametrize("dimension", [2, 3])
def test_grading_adds_a_fixed_number_of_cells_and_no_shapes(dimension):
    first = AdaptedMesh(unstructured_box(dimension))
    meshes = [graded(first, halvings).mesh for halvings in (10, 20, 30)]
    counts = [mesh.num_cells() for mesh in meshes]
    assert counts[2] - counts[1] == counts[1] - counts[0] > 0
    worst = [(volumes(mesh) / diameters(mesh) ** dimension).min() for mesh in meshes]
    assert worst[2] == pytest.approx(worst[0])
    touching = (corner_coordinates(meshes[0]) == 0).all(axis=2).any(axis=1)
    assert volumes(meshes[0])[touching].max() <= volumes(first.mesh).max() / 2 ** (10 * dimension)
    assert_conforming_box(meshes[2])


def test_refinement_stops_above_round_off():
    adapted = graded(AdaptedMesh(fd.UnitSquareMesh(1, 1, diagonal="right")), 1000)
    assert diameters(adapted.mesh).min() == pytest.approx(2**-39.5)
    assert cell_count(graded(adapted, 5).mesh) == cell_count(adapted.mesh)
    assert size(fd.ds(1, domain=adapted.mesh)) == pytest.approx(1, abs=1e-14)


def test_labels_survive():
    check_labels(refined(AdaptedMesh(labelled_square()), times=3).mesh)


def test_labels_of_faces_edges_and_vertices_survive():
    mesh = fd.UnitCubeMesh(1, 1, 1)
    plex = mesh.topology_dm
    for dimension in (0, 1):
        plex.setLabelValue("mine", plex.getDepthStratum(dimension)[0], 10 + dimension)
    fine = refined(AdaptedMesh(mesh), 1, times=2).mesh
    assert [fine.topology_dm.getStratumSize("mine", value) for value in (10, 11)] == [1, 4]
    x = fd.SpatialCoordinate(fine)
    assert fd.assemble(x[2] * fd.ds(6)) == pytest.approx(1)
    assert len(fd.DirichletBC(fd.FunctionSpace(fine, "CG", 2), 0, 6).nodes) == 81


GMSH = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
4
1 0 0 0
2 2 0 0
3 2 1 0
4 0 3 0
$EndNodes
$Elements
4
1 1 2 11 1 1 2
2 1 2 12 2 1 3
3 2 2 21 1 1 2 3
4 2 2 22 2 1 3 4
$EndElements
"""


def test_gmsh_labels_survive(tmp_path):
    (tmp_path / "two.msh").write_text(GMSH)
    mesh = refined(refined(AdaptedMesh(fd.Mesh(tmp_path / "two.msh")), 2)).mesh
    measures = [fd.ds(11), fd.dS(12), fd.dx(21), fd.dx(22)]
    assert [size(measure(domain=mesh)) for measure in measures] == pytest.approx([2, 5**0.5, 1, 3])


def test_slit_stays_open():
    points = [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 0)]
    cells = [(0, k, k + 1) for k in range(1, 5)]
    mesh = fd.Mesh(fd.mesh.plex_from_cell_list(2, cells, points, fd.COMM_WORLD))
    fine = refined(refined(AdaptedMesh(mesh), 1), lambda x: 2.0 * (x[:, 1] > 0)).mesh
    assert size(fd.ds(fine)) == pytest.approx(2 + 4 * 2**0.5)


def test_settings_are_kept_and_the_first_mesh_is_untouched():
    mesh = fd.UnitSquareMesh(2, 2, name="plate")
    mesh.tolerance = 0.125
    labels, before = mesh.topology_dm.getNumLabels(), centres(mesh)
    fine = refined(AdaptedMesh(mesh), 1).mesh
    assert (fine.name, fine.tolerance, fine.comm) == ("plate", 0.125, mesh.comm)
    assert mesh.topology_dm.getNumLabels() == labels and (centres(mesh) == before).all()
    assert volumes(fd.MeshHierarchy(fine, 1)[-1]).sum() == pytest.approx(1)


def test_old_meshes_are_freed():
    adapted, alive = AdaptedMesh(fd.UnitSquareMesh(2, 2)), weakref.WeakSet()
    u = marker(adapted.mesh, 1)
    for _ in range(4):
        adapted = refined(adapted, near_origin)
        u = adapted.from_parent(u)
        alive.add(adapted.mesh.topology)
    gc.collect()
    assert set(alive) == {adapted.mesh.topology}


def test_bad_markers_are_refused():
    adapted = AdaptedMesh(fd.UnitSquareMesh(2, 2))
    mesh, nothing = adapted.mesh, marker(adapted.mesh, 0)
    with pytest.raises(TypeError, match="marker must be a Function, not ndarray"):
        adapted.plan(np.ones(8))
    with pytest.raises(ValueError, match="marker must be a scalar DG0"):
        adapted.plan(fd.Function(fd.FunctionSpace(mesh, "CG", 1)))
    with pytest.raises(ValueError, match="vertex_marker must be a scalar CG1"):
        adapted.plan(nothing, nothing)
    with pytest.raises(ValueError, match="on the mesh that is being refined"):
        adapted.plan(marker(fd.UnitSquareMesh(2, 2), 1))
    with pytest.raises(ValueError, match="not finite"):
        adapted.plan(marker(mesh, np.nan))
    with pytest.raises(ValueError, match="asks for .* cells on one rank"):
        adapted.plan(marker(mesh, 1e9))
