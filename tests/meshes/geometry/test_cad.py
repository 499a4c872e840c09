"""Meshes that follow a STEP or BREP file, against exact volumes and solutions."""

import sys
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from FIAT import create_quadrature
from finat.element_factory import as_fiat_cell
from firedrake import pi
from mesh_helpers import refined
from netgen import occ

from firedrake_dwr import AccuracyWarning, AdaptiveSolver
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.meshes.common.cells import cell_values

slow = pytest.mark.slow


def ellipse(a=2, b=1):
    return occ.WorkPlane().Ellipse(a, b).Face()


def ellipsoid():
    return occ.Ellipsoid(occ.Axes((0, 0, 0), occ.Z, occ.X), 1, 2, 1.5)


def rounded_box():
    box = occ.Box((0, 0, 0), (2, 1, 1))
    return box.MakeFillet(box.edges, 0.3)


def square(low, high):
    return occ.MoveTo(low, low).Rectangle(high - low, high - low).Face()


def plain(shape, size, dimension=2):
    """A straight mesh with Netgen's labels, but without its geometry."""
    made = fd.Mesh(occ.OCCGeometry(shape, dim=dimension).GenerateMesh(maxh=size))
    return fd.Mesh(made.coordinates.copy(deepcopy=True))


def from_cells(points, cells, dimension=2):
    """A mesh without labels."""
    plex = fd.mesh.plex_from_cell_list(dimension, np.int32(cells), points, fd.COMM_WORLD)
    return fd.Mesh(plex, dim=points.shape[1])


def fan(rim):
    count = len(rim)
    return from_cells(np.vstack([rim, [0, 0]]), [(count, i, (i + 1) % count) for i in range(count)])


@pytest.fixture
def saved(tmp_path):
    def save(shape, name="part.step"):
        path = tmp_path / name
        (shape.WriteBrep if path.suffix.lower() == ".brep" else shape.WriteStep)(str(path))
        return path

    return save


def volume(mesh):
    """In NumPy, since a kernel for each kind of mesh would take most of these tests' time."""
    basis = basis_of(mesh.ufl_coordinate_element())
    rule = create_quadrature(as_fiat_cell(mesh.ufl_cell()), 10)
    gradients = basis.gradients(np.array(rule.get_points())).swapaxes(1, 2)
    tangents = gradients @ cell_values(mesh.coordinates)[:, None]
    sizes = np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3)))
    return mesh.comm.allreduce((sizes @ rule.get_weights()).sum())


def followed(mesh, snap):
    """The volume after one refinement, with coordinates of degree 4."""
    return volume(refined(AdaptedMesh(mesh, snap=snap), 1).curved(4))


def boundary_nodes(mesh, label="on_boundary"):
    nodes = fd.DirichletBC(mesh.coordinates.function_space(), 0, label).nodes
    return mesh.coordinates.dat.data_ro_with_halos[nodes]


def ids_where(mesh, holds):
    ids = map(int, mesh.exterior_facets.unique_markers)
    return tuple(i for i in ids if holds(boundary_nodes(mesh, i).T).all())


@pytest.mark.parametrize("name, kind", [("a.step", str), ("b.STP", Path), ("c.Brep", str)])
def test_an_ellipse_is_approached_at_each_degree_s_rate(saved, name, kind):
    first = AdaptedMesh(plain(ellipse(), 0.6), snap=kind(saved(ellipse(), name)))
    assert first.geometry.gap is None
    levels = [refined(first, halvings) for halvings in (1, 2)]
    errors = [[2 * pi - volume(m) for m in (each.mesh, each.curved(2))] for each in levels]
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 4], abs=0.1)
    x, y = boundary_nodes(levels[1].curved(3)).T
    assert np.hypot(x / 2, y) == pytest.approx(1, abs=1e-9)


def test_a_thin_spline_keeps_its_sides_and_knots(saved):
    # The chords of the upper side pass nearer to the lower side, and each spans several knots.
    t = np.linspace(-1, 1, 25)
    sides = [(1 - t**2) * (height + 0.002 * np.sin(9 * t)) for height in (0.5, 0.48)]
    splines = [
        occ.SplineInterpolation([occ.Pnt(*p, 0) for p in zip(t, y, strict=True)]) for y in sides
    ]
    x = np.array(
        [
            (p.x, p.y)
            for p in map(splines[0].Value, np.linspace(*splines[0].parameter_interval, 100_001))
        ]
    )
    mesh = from_cells(np.vstack([x[::25_000], [0, 2]]), [(5, i, i + 1) for i in range(4)])
    lines = [occ.Segment((end, 0, 0), (0, 2, 0)) for end in (-1, 1)]
    path = saved(occ.Compound([*splines[::-1], *lines]), "blade.brep")
    fine = refined(AdaptedMesh(mesh, snap=path), 5).curved(4)
    assert volume(fine) == pytest.approx(2 - np.trapezoid(x[:, 1], x[:, 0]), abs=1e-9)


@slow
@pytest.mark.parallel([1, 2])
def test_fillets_keep_their_edges_and_corners(saved):
    mesh = plain(rounded_box(), 0.5, 3)
    fine = refined(refined(AdaptedMesh(mesh, snap=saved(rounded_box())), 1 / 3)).curved(4)
    x = boundary_nodes(fine)
    apart = np.linalg.norm(x - x.clip(0.3, [1.7, 0.7, 0.7]), axis=1)
    assert apart == pytest.approx(0.3, abs=1e-7)
    exact = 1.4 * 0.4**2 + 0.6 * (2 * 1.4 * 0.4 + 0.4**2) + pi * 0.3**2 * 2.2 + 4 / 3 * pi * 0.3**3
    assert volume(fine) == pytest.approx(exact, rel=1e-5)
    # Each label is one face of the file, so none may spill over a line at which a fillet begins.
    for label in range(1, 27):
        offsets = boundary_nodes(fine, label)[..., None] - [[0.3, 1.7], [0.3, 0.7], [0.3, 0.7]]
        assert not ((offsets > 1e-7).any(axis=0) & (offsets < -1e-7).any(axis=0)).any()


@slow
@pytest.mark.parallel([1, 2])
def test_a_quarter_stays_in_its_planes_of_symmetry(saved, caplog):
    mesh = plain(occ.Sphere((0, 0, 0), 1) * occ.Box((0, 0, -2), (2, 2, 2)), 0.5, 3)
    # These planes are no mirrors of the ellipsoid, so its nearest points would leave them.
    turn = np.array([[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]])
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ turn * [2, 1.5, 1]
    assert followed(mesh, saved(ellipsoid())) == pytest.approx(pi, rel=1e-6)
    assert mesh.comm.rank or "on planes of symmetry are not in the file" in caplog.text


@slow
def test_a_surface_has_seams_poles_and_a_rim(saved):
    # No vertex of this sphere lies on the file's seam or at its poles.
    sphere = occ.Sphere((0, 0, 0), 1).Rotate(occ.Axis((0, 0, 0), (1, 2, 3)), 40)
    assert followed(fd.UnitIcosahedralSphereMesh(1), saved(sphere)) == pytest.approx(4 * pi, 1e-6)
    disc = fd.UnitDiskMesh(1)
    points = np.pad(disc.coordinates.dat.data_ro, [(0, 0), (0, 1)]) * [2, 1, 0]
    sheet = from_cells(points, disc.coordinates.cell_node_map().values)
    assert followed(sheet, saved(ellipse())) == pytest.approx(2 * pi, rel=1e-7)


@slow
def test_an_interface_between_solids_is_followed(saved):
    core = ellipse(0.6, 0.4).Extrude(occ.Vec(0, 0, 0.5))
    solids = occ.Glue([core, occ.Box((-1, -1, 0), (1, 1, 0.5)) - core])
    fine = refined(AdaptedMesh(plain(solids, 0.5, 3), snap=saved(solids)), 1).curved(3)
    assert fd.assemble(1 * fd.dx(1, domain=fine)) == pytest.approx(0.12 * pi, rel=1e-5)


def test_an_interface_that_the_file_lacks_is_still_estimated(saved):
    core = occ.Circle((0, 0), 0.5).Face()
    adapted = AdaptedMesh(plain(occ.Glue([core, ellipse() - core]), 0.3), snap=saved(ellipse()))
    assert adapted.geometry.gap is not None
    assert "a circle of radius 0.5" in adapted.geometry.cure()


def test_a_file_serves_some_ids(saved):
    ring = ellipse(3, 2) - occ.Circle((0, 0), 1).Face()
    mesh, path = plain(ring, 0.6), saved(ellipse(3, 2))
    (hole,) = ids_where(mesh, lambda x: np.hypot(*x) < 1.01)
    assert followed(mesh, {"on_boundary": path, hole: "auto"}) == pytest.approx(5 * pi, rel=1e-8)
    assert followed(mesh, {3 - hole: path, "on_boundary": "auto"}) == pytest.approx(5 * pi, 1e-8)
    angles = np.sort(np.arctan2(*boundary_nodes(mesh, hole).T))
    with_polygon = 6 * pi - np.sin(np.roll(angles, -1) - angles).sum() / 2
    assert followed(mesh, {hole: False, "on_boundary": path}) == pytest.approx(with_polygon, 1e-8)
    with pytest.raises(
        ValueError, match=rf"{len(angles)} facets with the ids \[{hole}\] .* is 1.* away"
    ):
        AdaptedMesh(mesh, snap=path)


def test_netgen_s_own_mesh_and_quadrilaterals(saved):
    path = saved(ellipse())
    made = occ.OCCGeometry(ellipse(), dim=2).GenerateMesh(maxh=0.6)
    mesh = fd.Mesh(made, netgen_flags={"degree": 2})
    for snap in (path, {1: path}):
        assert followed(mesh, snap) == pytest.approx(2 * pi, rel=1e-8)
    mesh = fd.RectangleMesh(6, 2, 1, 1, quadrilateral=True)
    angle, r = mesh.coordinates.dat.data_ro.T * [[pi], [1]] + [[0], [1]]
    mesh.coordinates.dat.data[:] = (r * [2 * np.cos(angle), np.sin(angle)]).T
    assert followed(mesh, saved(ellipse(4, 2) - ellipse())) == pytest.approx(3 * pi, rel=1e-7)


def test_rounded_vertices_are_moved_onto_the_file(saved):
    angles = np.arange(12) * pi / 6 + 0.1
    mesh = fan(np.c_[2 * np.cos(angles), np.sin(angles)].round(5))
    x, y = boundary_nodes(refined(AdaptedMesh(mesh, snap=saved(ellipse())), 2).mesh).T
    assert np.hypot(x / 2, y) == pytest.approx(1, abs=1e-9)


def test_units(saved):
    mesh, path = plain(ellipse(), 0.6), saved(ellipse(2000, 1000))
    with pytest.raises(ValueError, match="measures 4 by .* the part is 1000 times as large"):
        AdaptedMesh(mesh, snap=path)
    in_metres = saved(ellipse())
    in_metres.write_text(in_metres.read_text().replace(".MILLI.", "$"))
    assert followed(mesh, in_metres) == pytest.approx(2 * pi, rel=1e-8)
    mesh.coordinates.dat.data[:] *= 1000
    assert followed(mesh, in_metres) == pytest.approx(2e6 * pi, rel=1e-8)


@pytest.mark.parallel([1, 2])
def test_another_part_is_refused_with_its_distance(saved):
    with pytest.raises(ValueError, match=r"vertex at .* is 0\.01 away"):
        AdaptedMesh(fd.UnitDiskMesh(1), snap=saved(occ.Circle((0, 0), 1.01).Face()))
    drilled = occ.Box((0, 0, 0), (1, 1, 1)) - occ.Cylinder((0.5, 0.5, -1), occ.Z, 0.3, 3)
    with pytest.raises(ValueError, match=r"ids \[5, 6\] .* \(0.5, 0.5, .\) is 0\.3 away"):
        AdaptedMesh(fd.UnitCubeMesh(4, 4, 1), snap=saved(drilled))
    cut_corner = fan(np.array([(-1, -1), (1, -1), (1, 0.8), (0.8, 1), (-1, 1)]))
    with pytest.raises(ValueError, match=r"\(0.9, 0.9\) is 0\.1 away.* straddle an edge"):
        AdaptedMesh(cut_corner, snap=saved(square(-1, 1)))


@slow
def test_a_miss_at_an_apex_is_reported(saved):
    cone = occ.Cone(occ.gp_Ax2((0, 0, 0), occ.Z), 1, 0, 1, 2 * pi)
    angles = np.arange(8) * pi / 4
    points = np.vstack([np.c_[np.cos(angles), np.sin(angles), 0 * angles], [(0, 0, 0), (0, 0, 1)]])
    mesh = from_cells(points, [(8, 9, i, (i + 1) % 8) for i in range(8)], 3)
    with pytest.warns(AccuracyWarning, match="refined meshes miss"):
        assert followed(mesh, saved(cone)) == pytest.approx(pi / 3, rel=1e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["part.step", "part.brep"])
def test_unreadable_files_are_refused(saved, name):
    mesh, path = fd.UnitSquareMesh(2, 2), saved(square(0, 1), name)
    whole = path.read_bytes()
    hollow = whole[:100] + whole[-40:]
    for content in (b"", b"solid part\nendsolid\n", whole[: len(whole) // 2], whole[:-9], hollow):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"bytes are not a whole (STEP|BREP) file"):
            AdaptedMesh(mesh, snap=path)
    path.unlink()
    with pytest.raises(FileNotFoundError, match=f"cannot read .*{name}"):
        AdaptedMesh(mesh, snap=path)


def test_what_a_file_cannot_serve_is_refused(saved, monkeypatch):
    mesh, path = fd.UnitSquareMesh(2, 2), saved(square(0, 1))
    for other, snap, error, message in [
        (mesh, "part.stl", TypeError, "a .step, .stp or .brep file"),
        (mesh, {1: path, 2: "other.step"}, ValueError, "one CAD file"),
        (fd.ExtrudedMesh(mesh, 1), path, ValueError, "an extruded mesh"),
        (fd.UnitCubeMesh(1, 1, 1, hexahedral=True), path, ValueError, "hexahedron cells"),
        (fd.PeriodicUnitSquareMesh(3, 3), path, ValueError, "a periodic mesh"),
        (fd.UnitIcosahedralSphereMesh(0), {"on_boundary": path}, ValueError, "to no facet"),
    ]:
        with pytest.raises(error, match=message):
            AdaptedMesh(other, snap=snap)
    monkeypatch.setitem(sys.modules, "netgen", None)
    with pytest.raises(ImportError, match="without Netgen. Install it"):
        AdaptedMesh(mesh, snap=path)


@slow
@pytest.mark.parallel([1, 2])
def test_the_torsion_of_an_ellipse_meets_its_tolerance(saved):
    V = fd.FunctionSpace(plain(ellipse(), 0.5), "CG", 2)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - v * fd.dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary"))
    solver = AdaptiveSolver(problem, u * fd.dx, tolerance=1e-4, snap=saved(ellipse()))
    solver.solve()
    assert solver.estimate.goal == pytest.approx(2 * pi / 5, abs=1e-4)


def test_a_cap_has_its_pole_at_a_vertex(saved):
    # Newton's method cannot reach round-off there.
    cap = occ.Sphere((0, 0, -0.8), 1) * occ.Box((-1, -1, 0), (1, 1, 1))
    angles = np.arange(8) * pi / 4
    ring = 0.6 * np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    points = np.vstack([ring, [(0, 0, 0), (1e-12, -1e-12, 0.2)]])
    mesh = from_cells(points, [(8, 9, i, (i + 1) % 8) for i in range(8)], 3)
    assert followed(mesh, saved(cap)) == pytest.approx(pi * 0.2**2 * (1 - 0.2 / 3), rel=1e-5)
