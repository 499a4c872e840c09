"""What a refined mesh keeps of an interface, and of its own identity."""

import firedrake as fd
import pytest
from mesh_helpers import refined

from firedrake_dwr.meshes.adapted import AdaptedMesh

CELLS = {
    "interval": lambda: fd.UnitIntervalMesh(6),
    "triangle": lambda: fd.UnitSquareMesh(4, 4),
    "quadrilateral": lambda: fd.UnitSquareMesh(4, 4, quadrilateral=True),
    "tetrahedron": lambda: fd.UnitCubeMesh(2, 2, 2),
    "hexahedron": lambda: fd.UnitCubeMesh(2, 2, 2, hexahedral=True),
    "prism": lambda: fd.UnitSquareMesh(4, 4),
}


def with_interface(name):
    mesh = CELLS[name]()
    element = {"interval": ("CG", 1), "hexahedron": ("Q", 2)}.get(name, ("HDiv Trace", 0))
    is_on = fd.conditional(abs(fd.SpatialCoordinate(mesh)[0] - 0.5) < 1e-9, 1, 0)
    mesh = fd.RelabeledMesh(
        mesh, [fd.Function(fd.FunctionSpace(mesh, *element)).interpolate(is_on)], [9]
    )
    return fd.ExtrudedMesh(mesh, 2) if name == "prism" else mesh


def signed_moment(mesh):
    """It changes if any part of the interface turns over."""
    weight = 1 + sum((1 + i) * x**2 for i, x in enumerate(fd.SpatialCoordinate(mesh)))
    measure = fd.dS_v if mesh.extruded else fd.dS
    return fd.assemble((fd.FacetNormal(mesh)[0] * weight)("+") * measure(9))


@pytest.mark.slow
@pytest.mark.parallel([1, 3])
def test_the_plus_side_stays():
    for name in CELLS:
        adapted = AdaptedMesh(with_interface(name))
        expected = signed_moment(adapted.mesh)
        for _ in range(2):
            adapted = refined(adapted)
            assert signed_moment(adapted.mesh) == pytest.approx(expected, abs=1e-12), name


def test_meshes_with_equally_many_cells_share_a_checkpoint(tmp_path):
    first, saved = AdaptedMesh(fd.UnitSquareMesh(4, 4)), {}
    with fd.CheckpointFile(str(tmp_path / "two.h5"), "w") as file:
        for name, side in (("a", 1), ("b", -1)):
            x, y = fd.SpatialCoordinate(first.mesh)
            corner = fd.conditional(side * (x - y) > 0.7, 1, 0)
            mesh = (
                first.plan(fd.Function(fd.FunctionSpace(first.mesh, "DG", 0)).interpolate(corner))
                .build()
                .mesh
            )
            mesh.name = name
            f = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(
                fd.SpatialCoordinate(mesh)[0] ** 3
            )
            file.save_function(f, name="f")
            saved[name] = mesh.num_cells(), fd.assemble(f * fd.dx)
    assert saved["a"][0] == saved["b"][0]
    for name, (_, integral) in saved.items():
        with fd.CheckpointFile(str(tmp_path / "two.h5"), "r") as file:
            loaded = file.load_function(file.load_mesh(name), "f")
        assert fd.assemble(loaded * fd.dx) == pytest.approx(integral, abs=1e-14)
