import firedrake as fd
import numpy as np
import pytest

from firedrake_dwr import enrich
from firedrake_dwr.algebra.nodal import Embedding
from firedrake_dwr.algebra.vectors import load, values_of


def square(**keywords):
    return fd.UnitSquareMesh(2, 3, **keywords)


def mini(mesh):
    parts = fd.FiniteElement("CG", fd.triangle, 1) + fd.FiniteElement("B", fd.triangle, 3)
    return fd.VectorFunctionSpace(mesh, parts)


def with_real(mesh):
    return fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "R", 0) * mini(mesh)


SPACES = {
    "equispaced": lambda: fd.FunctionSpace(square(), "CG", 3, variant="equispaced"),
    "symmetric": lambda: fd.TensorFunctionSpace(square(), "DG", 1, symmetry=True),
    "nedelec": lambda: fd.FunctionSpace(fd.UnitCubeMesh(1, 1, 2), "N1curl", 1),
    "rtcf": lambda: fd.FunctionSpace(square(quadrilateral=True), "RTCF", 1),
    "hexahedra": lambda: fd.FunctionSpace(fd.UnitCubeMesh(2, 2, 2, hexahedral=True), "Q", 2),
    "extruded": lambda: fd.FunctionSpace(fd.ExtrudedMesh(square(), 3, periodic=True), "CG", 1),
    "mixed": lambda: with_real(square()),
}


@pytest.mark.parametrize("name", SPACES)
def test_enriched_space_holds_every_function_of_the_space(name):
    V = SPACES[name]()
    V2 = enrich(V)
    assert V2.dim() > V.dim() and V2.value_shape == V.value_shape
    u = load(fd.Function(V), np.random.default_rng(0).random(V.dim()))
    u2 = load(fd.Function(V2), Embedding(V, V2)(values_of(u)))
    assert fd.assemble(fd.inner(u - u2, u - u2) * fd.dx) < 1e-22


def test_variant_symmetry_and_real_components_are_kept():
    assert enrich(SPACES["equispaced"](), 2).ufl_element() == fd.FiniteElement(
        "CG", fd.triangle, 5, variant="equispaced"
    )
    assert enrich(SPACES["symmetric"]()).block_size == 3
    degrees = [field.ufl_element().degree() for field in enrich(with_real(square()), (2, 1, 1))]
    assert degrees == [3, 0, 4]


@pytest.mark.parametrize("degrees", [0, -1, 1.5, (1, 1), "1", True])
def test_bad_degrees_are_refused(degrees):
    with pytest.raises((TypeError, ValueError), match="degrees must be a positive integer"):
        enrich(fd.FunctionSpace(square(), "CG", 1), degrees)
