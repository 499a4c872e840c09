"""The curves that a polygon stands for, against exact volumes."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import pi
from mesh_helpers import refined
from netgen import occ

from firedrake_dwr.meshes.adapted import AdaptedMesh

slow = pytest.mark.slow


def without_geometry(shape, dimension, size, degree=1):
    """A mesh as Gmsh would give it."""
    mesh = fd.Mesh(occ.OCCGeometry(shape, dim=dimension).GenerateMesh(maxh=size))
    return fd.Mesh(mesh.curve_field(degree) if degree > 1 else mesh.coordinates.copy(deepcopy=True))


def mapped(mesh, function):
    mesh.coordinates.dat.data[:] = np.transpose(function(*mesh.coordinates.dat.data_ro.T))
    return mesh


def unlabelled(mesh):
    mesh.topology_dm.removeLabel("Face Sets")
    return mesh


def stadium():
    return without_geometry(occ.WorkPlane().Line(2).Arc(1, 180).Line(2).Arc(1, 180).Face(), 2, 0.4)


def volume(mesh):
    return fd.assemble(1 * fd.dx(mesh, degree=8))


def moved_by_gap(mesh):
    gap = AdaptedMesh(mesh).geometry.gap
    return fd.Mesh(fd.Function(gap.function_space()).interpolate(fd.SpatialCoordinate(mesh) + gap))


def cap():
    return without_geometry(
        occ.Sphere((0, 0, 0), 1) * occ.HalfSpace((0, 0, 0.5), (0, 0, 1)), 3, 0.4
    )


ROUND = {
    "disc": (lambda: fd.UnitDiskMesh(1), pi, "a circle of radius 1 about (0, 0)"),
    "refined polygon": (lambda: fd.MeshHierarchy(fd.UnitDiskMesh(1), 2)[-1], pi, "circle"),
    "six digits": (
        lambda: mapped(fd.UnitDiskMesh(3), lambda *x: np.round(np.add(x, 1), 5)),
        pi,
        "circle",
    ),
    "stadium": (stadium, 4 + pi, "about (2, 1)"),
    "unlabelled stadium": (lambda: unlabelled(stadium()), 4 + pi, "about (0, 1)"),
    "curve_field": (
        lambda: without_geometry(occ.WorkPlane().Circle(0, 0, 1).Face(), 2, 0.6, 2),
        pi,
        "circle",
    ),
    "ball": (lambda: fd.UnitBallMesh(2), 4 * pi / 3, "a sphere of radius 1 about (0, 0, 0)"),
    "cut ball": (cap, 9 * pi / 8, "sphere"),
    "slanted rod": (
        lambda: without_geometry(occ.Cylinder((0, 0, 0), (1, 1, 0), 1, 2), 3, 0.5),
        2 * pi,
        "along (0.707107, 0.707107, 0)",
    ),
    "cubed sphere": (lambda: fd.UnitCubedSphereMesh(2), 4 * pi, "sphere"),
    "tube of one layer": (lambda: fd.CylinderMesh(12, 1), 2 * pi, "cylinder"),
    "annulus": (lambda: fd.AnnulusMesh(2, 1, 2, 16), 3 * pi, "radius 2"),
    "extruded disc": (lambda: fd.ExtrudedMesh(fd.UnitDiskMesh(1), 2), pi, "cylinder"),
}


@pytest.mark.parametrize("name", ["disc", *(pytest.param(n, marks=slow) for n in list(ROUND)[1:])])
def test_round_shapes_are_measured_and_followed(name, caplog):
    make, exact, found = ROUND[name]
    mesh = make()
    error = abs(exact - volume(mesh))
    assert abs(exact - volume(moved_by_gap(mesh))) < 0.04 * error
    adapted = AdaptedMesh(mesh, snap="auto")
    assert abs(exact - volume(adapted.curved(4))) < 2e-3 * error
    assert adapted.geometry.gap is None and found in caplog.text
    assert abs(exact - volume(refined(adapted, 1).mesh)) < 0.45 * error


@slow
@pytest.mark.parametrize(
    "make, exact",
    [
        (lambda: mapped(fd.UnitDiskMesh(2), lambda x, y: (2 * x, y)), 2 * pi),
        (lambda: mapped(fd.UnitDiskMesh(2), lambda x, y: (1.01 * x, y)), 1.01 * pi),
        (
            lambda: mapped(fd.UnitSquareMesh(8, 2), lambda x, y: (x, y + y * np.sin(pi * x) / 5)),
            1 + 0.4 / pi,
        ),
        (lambda: fd.TorusMesh(24, 12, 2, 1), 8 * pi**2),
    ],
)
def test_other_curves_are_measured_and_reported(make, exact, caplog):
    mesh = make()
    assert abs(exact - volume(moved_by_gap(mesh))) < 0.15 * abs(exact - volume(mesh))
    adapted = AdaptedMesh(mesh, snap="auto")
    assert adapted.curved(2) is None and "could not fit the curve near" in caplog.text
    assert adapted.geometry.gap is not None


def cook(x, y):
    return 48 * x, 44 * x + y * (44 - 28 * x)


def ramp(x, y):
    return 3 * x, y + (1 - y) * np.interp(
        x, [0, 0.25, 0.375, 0.625, 0.75, 1], [0, 0, 0.1, 0.1, 0, 0]
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: fd.UnitSquareMesh(1, 1),
        lambda: fd.UnitDiskMesh(0),
        lambda: fd.MeshHierarchy(fd.UnitDiskMesh(0), 1)[-1],
        lambda: mapped(fd.UnitSquareMesh(1, 1), cook),
        lambda: mapped(fd.UnitSquareMesh(4, 4, quadrilateral=True), cook),
        lambda: mapped(fd.UnitSquareMesh(8, 2), ramp),
        lambda: fd.PeriodicUnitSquareMesh(3, 3, direction="x"),
        lambda: fd.UnitCubeMesh(1, 1, 1),
        lambda: fd.UnitIntervalMesh(3),
    ],
)
def test_polygons_are_left_alone(make):
    assert AdaptedMesh(make()).geometry.gap is None


@slow
def test_labels_choose_what_is_followed():
    ring = fd.AnnulusMesh(2, 1, 2, 16)
    polygon = volume(ring)
    inner = AdaptedMesh(ring, snap={1: "auto", 2: False})
    assert inner.geometry.gap is None
    assert volume(inner.curved(4)) == pytest.approx(4 * polygon / 3 - pi, abs=1e-5)
    assert AdaptedMesh(ring, snap={1: "auto"}).geometry.gap is not None
    assert AdaptedMesh(ring, snap=False).geometry.gap is None
    assert volume(AdaptedMesh(fd.UnitDiskMesh(0), snap={1: "auto"}).curved(4)) == pytest.approx(
        pi, abs=1e-4
    )


@slow
@pytest.mark.parallel([1, 3])
def test_interfaces_and_pieces_that_span_ranks():
    mesh = fd.UnitDiskMesh(2)
    X = fd.SpatialCoordinate(mesh)
    half = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(X[0] > 0, 1, 0))
    assert volume(
        AdaptedMesh(fd.RelabeledMesh(mesh, [half], [7]), snap="auto").curved(4)
    ) == pytest.approx(pi, abs=1e-7)

    # The line y = 1 of a rectangle in polar coordinates parts two cell labels.
    mesh = fd.RectangleMesh(8, 2, 2, 2)
    y = fd.SpatialCoordinate(mesh)[1]
    low = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(y < 1, 1, 0))
    mesh = fd.RelabeledMesh(mapped(mesh, lambda t, r: (1 + r) * [np.cos(t), np.sin(t)]), [low], [7])
    curved = AdaptedMesh(mesh, snap="auto").curved(4)
    assert fd.assemble(1 * fd.dx(7, domain=curved, degree=8)) == pytest.approx(3, abs=1e-6)

    for make in (
        lambda c: mapped(fd.UnitBallMesh(2, comm=c), lambda x, y, z: (x, y, 1.3 * z)),
        lambda c: fd.UnitBallMesh(2, comm=c),
        lambda c: fd.ExtrudedMesh(fd.UnitDiskMesh(2, comm=c), 3),
    ):
        serial, parallel = (volume(moved_by_gap(make(c))) for c in (fd.COMM_SELF, fd.COMM_WORLD))
        assert parallel == pytest.approx(serial, rel=1e-9)


@pytest.mark.parametrize("is_labelled", [True, False])
def test_a_flat_on_a_shaft_stays_flat(is_labelled):
    angles = np.linspace(pi / 6, 11 * pi / 6, 33)
    points = np.vstack([np.c_[np.cos(angles), np.sin(angles)], [0, 0]])
    cells = np.int32([(33, i, (i + 1) % 33) for i in range(33)])
    mesh = fd.Mesh(fd.mesh.plex_from_cell_list(2, cells, points, fd.COMM_WORLD))
    if is_labelled:
        is_flat = fd.conditional(fd.SpatialCoordinate(mesh)[0] > np.cos(pi / 6) - 1e-9, 1, 0)
        marker = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(is_flat)
        mesh = fd.RelabeledMesh(mesh, [marker], [1])
    exact = pi - (pi / 3 - np.sin(pi / 3)) / 2
    assert volume(AdaptedMesh(mesh, snap="auto").curved(4)) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-3, 1.002])
def test_a_netgen_mesh_whose_points_were_scaled_keeps_its_size(scale, caplog):
    source = occ.OCCGeometry(occ.Circle((0, 0), 1).Face(), dim=2).GenerateMesh(maxh=0.5)
    source.Scale(scale)
    assert not AdaptedMesh(fd.Mesh(source)).geometry.is_curved
    assert "no longer lies where Netgen made it" in caplog.text
