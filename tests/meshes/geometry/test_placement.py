import firedrake as fd
import numpy as np
import pytest
from mesh_helpers import (
    cell_count,
    check_labels,
    fingerprint,
    labelled_square,
    marker,
    netgen_mesh,
    onto_sphere,
    random_function,
    refined,
    size,
    volumes,
)

from firedrake_dwr.meshes.adapted import AdaptedMesh


def volume(mesh):
    return size(fd.dx(mesh, degree=10))


def boundary_radii(mesh, label="on_boundary"):
    nodes = fd.DirichletBC(mesh.coordinates.function_space(), 0, label).nodes
    return np.linalg.norm(mesh.coordinates.dat.data_ro_with_halos[nodes], axis=1)


def annulus():
    """A coarse ring between the radii 1 (label 1) and 2 (label 2), with a slit."""
    mesh = fd.RectangleMesh(1, 8, 1, 2 * np.pi)
    r, angle = mesh.coordinates.dat.data_ro.T.copy()
    mesh.coordinates.dat.data[:] = ((1 + r) * [np.cos(angle), np.sin(angle)]).T
    return mesh


def test_moved_coordinates_are_kept():
    mesh = fd.UnitSquareMesh(2, 2)
    mesh.coordinates.dat.data[:] *= 2
    adapted = refined(AdaptedMesh(mesh), times=2)
    assert volumes(adapted.mesh).sum() == pytest.approx(4)
    assert adapted.curved(2) is None


def test_higher_order_coordinates_are_kept():
    flat = fd.UnitSquareMesh(3, 3)
    x, y = fd.SpatialCoordinate(flat)
    bent = fd.as_vector([x, y * (1 + x**2)])
    mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(flat, "CG", 3)).interpolate(bent))
    fine = refined(AdaptedMesh(mesh), times=2).mesh
    assert fine.ufl_coordinate_element() == mesh.ufl_coordinate_element()
    assert volume(fine) == pytest.approx(4 / 3, rel=1e-13)


@pytest.mark.parametrize(
    "make, boundary",
    [
        (lambda: fd.PeriodicUnitIntervalMesh(5), 0),
        (lambda: fd.PeriodicUnitSquareMesh(3, 4), 0),
        (lambda: fd.PeriodicUnitSquareMesh(3, 1, direction="x"), 2),
        (lambda: fd.PeriodicUnitCubeMesh(3, 3, 3), 0),
    ],
)
@pytest.mark.slow
def test_periodic_meshes_stay_periodic(make, boundary):
    first = AdaptedMesh(make())
    middle = refined(first)
    plan = middle.plan(marker(middle.mesh, 0.3))
    last = plan.build()
    assert volumes(last.mesh).sum() == pytest.approx(1)
    assert volumes(fd.MeshHierarchy(middle.mesh, 1)[-1]).sum() == pytest.approx(1)
    assert size(fd.ds(last.mesh)) == pytest.approx(boundary)
    f = random_function(fd.FunctionSpace(first.mesh, "CG", 2))
    g = last.from_first_mesh(f)
    assert fingerprint(g) == pytest.approx(fingerprint(f), rel=1e-12)
    assert plan.dofs(f.ufl_element()) == g.function_space().dim()


def test_too_coarse_a_periodic_mesh_is_refused():
    with pytest.raises(ValueError, match="at least three cells"):
        refined(AdaptedMesh(fd.PeriodicUnitSquareMesh(2, 3)))


@pytest.mark.slow
def test_surfaces_keep_their_orientation():
    mesh = fd.UnitIcosahedralSphereMesh(0)
    mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    adapted = refined(AdaptedMesh(mesh), times=2)

    def outflow(surface):
        return fd.assemble(fd.dot(fd.CellNormal(surface), fd.SpatialCoordinate(surface)) * fd.dx)

    assert outflow(adapted.mesh) == pytest.approx(outflow(mesh), rel=1e-12)
    f = random_function(fd.FunctionSpace(mesh, "RT", 1))
    assert fingerprint(adapted.from_first_mesh(f)) == pytest.approx(fingerprint(f), rel=1e-12)


def test_snap_converges_at_each_degree_s_rate():
    adapted = AdaptedMesh(fd.UnitDiskMesh(1), snap={1: onto_sphere()})
    errors = []
    for _ in range(2):
        adapted = refined(adapted, 1)
        curved = adapted.curved(2)
        assert curved.topology is adapted.mesh.topology
        assert np.allclose(boundary_radii(curved), 1, rtol=0, atol=1e-14)
        errors.append([np.pi - volume(mesh) for mesh in (adapted.mesh, curved)])
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 4], abs=0.1)


def test_deep_refinement_beside_a_hole_inverts_nothing():
    snap = {1: onto_sphere(1), 2: onto_sphere(2)}
    mesh = refined(AdaptedMesh(annulus(), snap=snap), 5).mesh
    # Overlapping cells would add area.
    assert volumes(mesh).sum() == pytest.approx(3 * np.pi, rel=2e-4)
    # Each first cell has 4**5 children, and the largest is not many times the smallest.
    assert volumes(mesh).max() < 8 * volumes(mesh).min()
    assert np.allclose(boundary_radii(mesh, 1), 1, rtol=0, atol=1e-14)


def test_snap_in_three_dimensions():
    first = AdaptedMesh(fd.UnitBallMesh(1), snap={"on_boundary": onto_sphere()})
    levels = [refined(first, halvings) for halvings in (1, 2)]
    assert np.allclose(boundary_radii(levels[1].mesh), 1, rtol=0, atol=1e-14)
    errors = [4 / 3 * np.pi - volume(level.curved(2)) for level in levels]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


def test_an_edge_meets_both_of_its_boundaries():
    def top(x):
        return np.column_stack([x[:, :2], 1 + 0.5 * x[:, 0] * (1 - x[:, 0]) * x[:, 1]])

    def back(x):
        return np.column_stack([x[:, 0], 1 + 0.5 * x[:, 0] * (1 - x[:, 0]) * x[:, 2], x[:, 2]])

    mesh = refined(AdaptedMesh(fd.UnitCubeMesh(1, 1, 1), snap={6: top, 4: back}), 2).mesh
    for label, function in [(6, top), (4, back)]:
        nodes = fd.DirichletBC(mesh.coordinates.function_space(), 0, label).nodes
        points = mesh.coordinates.dat.data_ro[nodes]
        np.testing.assert_allclose(function(points), points, atol=1e-13)


def test_quadrilaterals_are_curved_too():
    mesh = fd.UnitSquareMesh(2, 2, quadrilateral=True)
    snap = {4: lambda x: np.column_stack([x[:, 0], 1 + x[:, 0] ** 2])}
    assert volume(AdaptedMesh(mesh, snap=snap).curved(2)) == pytest.approx(4 / 3)


@pytest.mark.parametrize(
    "snap, error, message",
    [
        (onto_sphere(), TypeError, "snap must be a dictionary"),
        ({"top": onto_sphere()}, TypeError, "must be a boundary id"),
        ({9: onto_sphere()}, ValueError, r"boundary 9, but the mesh's ids are \[1, 2, 3, 4\]"),
        ({1: 3.0}, TypeError, r"snap\[1\] must be a function"),
        ({1: lambda x: x[:, 0]}, ValueError, "must return an array of the shape"),
        ({1: lambda x: x * np.nan}, ValueError, "not finite"),
        ({1: lambda x: x * [0, 1] + [0.7, 0]}, ValueError, "inside out"),
    ],
)
def test_bad_snap_is_refused(snap, error, message):
    with pytest.raises(error, match=message):
        refined(AdaptedMesh(fd.UnitSquareMesh(2, 2), snap=snap), 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, exact", [("disc", np.pi), ("hole", 16 - np.pi), ("ball", 4 / 3 * np.pi)]
)
def test_netgen_meshes_approach_their_geometry(kind, exact):
    pytest.importorskip("netgen")
    mesh = netgen_mesh(kind)
    before = mesh.coordinates.dat.data_ro.copy()
    levels = [refined(AdaptedMesh(mesh), halvings) for halvings in (1, 2)]
    errors = [abs(volume(level.mesh) - exact) for level in levels]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)
    assert abs(volume(levels[0].curved(4)) - exact) < 0.01 * errors[0]
    assert (mesh.coordinates.dat.data_ro == before).all()


def test_moved_or_meant_netgen_meshes_keep_their_domain():
    pytest.importorskip("netgen")
    moved = netgen_mesh("disc")
    moved.coordinates.dat.data[:] *= 2
    for mesh, snap in ((moved, None), (netgen_mesh("disc", degree=1), False)):
        adapted = refined(AdaptedMesh(mesh, snap=snap), 1)
        assert adapted.curved(3) is None
        assert volume(adapted.mesh) == pytest.approx(volume(mesh), rel=1e-13)


@pytest.mark.parametrize("make", [labelled_square, lambda: fd.PeriodicUnitSquareMesh(3, 3)])
@pytest.mark.slow
def test_checkpoint_round_trip(make, tmp_path):
    mesh = refined(AdaptedMesh(make())).mesh
    f = random_function(fd.FunctionSpace(mesh, "CG", 2))
    with fd.CheckpointFile(str(tmp_path / "level.h5"), "w") as file:
        file.save_function(f, name="f")
    with fd.CheckpointFile(str(tmp_path / "level.h5"), "r") as file:
        loaded = file.load_mesh()
        g = file.load_function(loaded, "f")
    assert cell_count(loaded) == cell_count(mesh)
    adapted = refined(AdaptedMesh(loaded))
    assert fingerprint(adapted.from_first_mesh(g)) == pytest.approx(fingerprint(f), rel=1e-12)
    if make is labelled_square:
        check_labels(adapted.mesh)
