import firedrake as fd
import numpy as np
import pytest
from mesh_helpers import fingerprint, near_origin, random_function, refined

from firedrake_dwr import AccuracyWarning
from firedrake_dwr.meshes.adapted import AdaptedMesh, check_transferable


def spaces(mesh, *names):
    return [fd.FunctionSpace(mesh, family, degree) for family, degree in names]


def mini(mesh):
    cell = mesh.ufl_cell()
    bubble = fd.FiniteElement("B", cell, mesh.topological_dimension + 1)
    return fd.VectorFunctionSpace(mesh, fd.FiniteElement("CG", cell, 1) + bubble)


CASES = {
    "interval": lambda: spaces(fd.UnitIntervalMesh(5), ("CG", 3), ("DG", 2), ("CG", 1)),
    "scalar": lambda: spaces(
        fd.UnitSquareMesh(3, 2), ("CG", 1), ("CG", 3), ("DG", 0), ("Bernstein", 2), ("R", 0)
    ),
    "piola": lambda: spaces(
        fd.UnitSquareMesh(3, 2), ("RT", 2), ("BDM", 1), ("N1curl", 2), ("DG L2", 1)
    ),
    "double piola": lambda: spaces(fd.UnitSquareMesh(3, 2), ("Regge", 1), ("HHJ", 0), ("GLS2", 1)),
    "copies": lambda: [
        fd.VectorFunctionSpace(mesh := fd.UnitSquareMesh(3, 2), "CG", 2),
        fd.TensorFunctionSpace(mesh, "DG", 1, symmetry=True),
        fd.VectorFunctionSpace(mesh, "RT", 1),
        fd.FunctionSpace(mesh, "DG", 1, variant="integral"),
    ],
    "tetrahedra": lambda: spaces(fd.UnitCubeMesh(1, 2, 1), ("CG", 3), ("RT", 2), ("N2curl", 1)),
}


@pytest.mark.parametrize("case", CASES)
def test_nested_spaces_are_carried_exactly(case):
    parts = CASES[case]()
    f = random_function(fd.MixedFunctionSpace(parts))
    middle = refined(AdaptedMesh(parts[0].mesh()))
    last = refined(middle)
    assert last.mesh.num_cells() > middle.mesh.num_cells() > parts[0].mesh().num_cells()
    direct = last.from_first_mesh(f, exact=True)
    assert direct.ufl_element() == f.ufl_element()
    assert fingerprint(direct) == pytest.approx(fingerprint(f), rel=1e-12)
    stepwise = last.from_parent(middle.from_first_mesh(f))
    for one, other in zip(direct.subfunctions, stepwise.subfunctions, strict=True):
        np.testing.assert_allclose(one.dat.data_ro, other.dat.data_ro, atol=1e-11)


@pytest.mark.parametrize(
    "space",
    [
        mini,
        lambda mesh: fd.FunctionSpace(mesh, "CR", 1),
        lambda mesh: fd.FunctionSpace(mesh, "BDFM", 2),
    ],
)
def test_other_spaces_are_exact_in_a_larger_one(space):
    mesh = fd.UnitSquareMesh(3, 2)
    f, adapted = random_function(space(mesh)), refined(AdaptedMesh(mesh), times=2)
    exact = adapted.from_first_mesh(f, exact=True)
    assert fingerprint(exact) == pytest.approx(fingerprint(f), rel=1e-12)
    same = adapted.from_first_mesh(f)
    assert same.ufl_element() == f.ufl_element() != exact.ufl_element()


def test_mini_is_interpolated_at_its_vertices_and_centres():
    mesh = fd.UnitSquareMesh(3, 2)
    f, adapted = random_function(mini(mesh)), refined(AdaptedMesh(mesh))
    difference = adapted.from_parent(f) - adapted.from_first_mesh(f, exact=True)
    for family, degree in [("CG", 1), ("DG", 0)]:
        space = fd.VectorFunctionSpace(adapted.mesh, family, degree)
        assert np.abs(fd.Function(space).interpolate(difference).dat.data_ro).max() < 1e-13


def test_a_function_that_no_element_holds_is_warned_of():
    mesh = fd.UnitSquareMesh(2, 2)
    f = fd.Function(fd.FunctionSpace(mesh, "CG", 1, variant="alfeld"))
    with pytest.warns(AccuracyWarning, match="No element holds"):
        refined(AdaptedMesh(mesh), 1).from_first_mesh(f, exact=True)


def test_components_and_restricted_functions_are_carried():
    first = AdaptedMesh(fd.UnitSquareMesh(3, 2))
    space = fd.FunctionSpace(first.mesh, "CG", 2)
    mixed = random_function(fd.VectorFunctionSpace(first.mesh, "CG", 2) * space)
    restricted = random_function(fd.RestrictedFunctionSpace(space, boundary_set=[1]))
    for adapted in (first, refined(first)):
        for f in (mixed.sub(1), mixed.sub(0).sub(1), restricted):
            assert fingerprint(adapted.from_first_mesh(f)) == pytest.approx(fingerprint(f))


def test_a_richer_function_is_interpolated_into_another_s_element():
    first = AdaptedMesh(fd.UnitSquareMesh(3, 2))
    rich, plain = (random_function(V) for V in spaces(first.mesh, ("CG", 2), ("CG", 1)))
    adapted = refined(first)
    result = adapted.from_parent(rich, like=plain)
    expected = fd.Function(result.function_space()).interpolate(adapted.from_parent(rich))
    assert result.ufl_element() == plain.ufl_element()
    np.testing.assert_allclose(result.dat.data_ro, expected.dat.data_ro, atol=1e-13)


def test_present_values_are_copied():
    first = AdaptedMesh(fd.UnitSquareMesh(2, 2))
    f = fd.Function(fd.FunctionSpace(first.mesh, "CG", 1), name="load")
    for adapted in (first, refined(first, near_origin)):
        for value in (1, 2):
            f.dat.data[:] = value
            copy = adapted.from_first_mesh(f)
            f.dat.data[:] = 0
            assert copy.name() == "load" and np.allclose(copy.dat.data_ro, value)


@pytest.mark.parametrize(
    "family, degree", [("HDiv Trace", 1), ("Hermite", 3), ("Morley", 2), ("Quadrature", 2)]
)
def test_untransferable_elements_are_named(family, degree):
    mesh = fd.UnitSquareMesh(1, 1)
    scheme = "default" if family == "Quadrature" else None
    element = fd.FiniteElement(family, mesh.ufl_cell(), degree, quad_scheme=scheme)
    space = fd.FunctionSpace(mesh, element)
    space = space if scheme else fd.FunctionSpace(mesh, "CG", 1) * space
    with pytest.raises(ValueError, match="'k' cannot be carried") as raised:
        check_transferable(fd.Function(space, name="k"))
    assert str(element) in str(raised.value)


def test_functions_on_other_meshes_are_refused():
    first = AdaptedMesh(fd.UnitSquareMesh(2, 2))
    last = refined(first, 1, times=2)
    with pytest.raises(ValueError, match="on the previous mesh"):
        last.from_parent(first.mesh.coordinates)
    with pytest.raises(ValueError, match="on the first mesh"):
        last.from_first_mesh(last.mesh.coordinates)
    with pytest.raises(ValueError, match="not refined from another"):
        first.from_parent(first.mesh.coordinates)
