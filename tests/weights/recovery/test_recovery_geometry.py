"""Recovery on periodic, curved and surface meshes, and the cuts that patches respect."""

import firedrake as fd
import numpy as np
import pytest
from recovery_helpers import (
    cellwise,
    distance,
    jiggled,
    polynomial,
    recovery_error,
    slit_square,
)

from firedrake_dwr.weights.recovery import Recovery


def linear(mesh):
    return fd.FunctionSpace(mesh, "CG", 1)


def sphere(level):
    mesh = fd.UnitIcosahedralSphereMesh(level)
    return linear(mesh), fd.exp(fd.SpatialCoordinate(mesh)[0])


def torus(level):
    mesh = fd.PeriodicUnitSquareMesh(2 ** (level + 2), 2 ** (level + 2))
    x, y = fd.SpatialCoordinate(mesh)
    return linear(mesh), fd.cos(2 * fd.pi * x) * fd.cos(2 * fd.pi * y)


def periodic_columns(level):
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 2 ** (level + 2), periodic=True)
    x, y = fd.SpatialCoordinate(mesh)
    return linear(mesh), x**2 + fd.cos(2 * fd.pi * y)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [torus, periodic_columns])
def test_periodic_meshes_have_no_seam(problem):
    """Patches that are symmetric everywhere gain two orders; a one-sided patch gains one."""
    coarse, fine = (recovery_error(f, V) for V, f in map(problem, (2, 3)))
    assert 3.8 < np.log2(coarse / fine) < 4.2


@pytest.mark.slow
def test_a_surface_is_recovered_on_its_curved_geometry():
    errors = []
    for level in (2, 3):
        V, f = sphere(level)
        x = fd.SpatialCoordinate(V.mesh())
        quadratic = fd.VectorFunctionSpace(V.mesh(), "CG", 2)
        curved = fd.Mesh(fd.Function(quadratic).interpolate(x / fd.sqrt(fd.dot(x, x))))
        V2 = fd.FunctionSpace(curved, "CG", 2)
        u = fd.Function(V).interpolate(f)
        u2 = fd.Function(V2, fd.Function(fd.FunctionSpace(V.mesh(), "CG", 2)).interpolate(u).dat)
        Recovery(V, V2).add_surplus(u, u2)
        exact = fd.Function(V2).interpolate(fd.exp(fd.SpatialCoordinate(curved)[0]))
        errors.append(distance(u2, exact))
    assert 2.7 < np.log2(errors[0] / errors[1]) < 4.2


@pytest.mark.slow
def test_polynomials_on_curved_cells_and_moved_nodes():
    straight = fd.UnitSquareMesh(4, 4)
    quadratic = fd.VectorFunctionSpace(straight, "CG", 2)
    first, second = (
        jiggled(fd.Mesh(fd.Function(quadratic).interpolate(straight.coordinates)), 0.02, seed)
        for seed in (1, 2)
    )
    u = fd.Function(linear(first)).interpolate(polynomial(fd.SpatialCoordinate(first), 2))
    embedded = fd.Function(fd.FunctionSpace(first, "CG", 2)).interpolate(u)
    V2 = fd.FunctionSpace(second, "CG", 2)
    u2 = fd.Function(V2, embedded.dat)
    Recovery(u.function_space(), V2).add_surplus(u, u2)
    exact = fd.Function(V2).interpolate(polynomial(fd.SpatialCoordinate(second), 2))
    assert distance(u2, exact) < 1e-11


def test_patches_do_not_cross_a_slit():
    mesh = slit_square(16)
    x, y = fd.SpatialCoordinate(mesh)
    side = cellwise(mesh, fd.sign(x))
    V, V2 = linear(mesh), fd.FunctionSpace(mesh, "CG", 2)
    jumping = side * (1 + x**2 + y**2)
    u = fd.Function(V).interpolate(jumping)
    u2 = fd.Function(V2).interpolate(u)
    Recovery(V, V2).add_surplus(u, u2)
    wrong = abs(u2.dat.data_ro - fd.Function(V2).interpolate(jumping).dat.data_ro) > 1e-10
    heights = fd.Function(V2).interpolate(y).dat.data_ro
    # The sides meet from the tip upwards.
    assert wrong.any()
    assert heights[wrong].min() > -0.5


def layered(mesh):
    """A function that is quadratic in each quarter of the square, with kinks between them."""
    x, y = fd.SpatialCoordinate(mesh)
    return abs(x - 0.5) * (1 + y) + abs(y - 0.5) * (2 - x) + x**2


def interface_forms():
    mesh = fd.UnitSquareMesh(6, 6)
    x, y = fd.SpatialCoordinate(mesh)
    mesh = fd.RelabeledMesh(mesh, [cellwise(mesh, fd.conditional(x > 0.5, 1, 0))], [7])
    x, y = fd.SpatialCoordinate(mesh)
    right, top = (fd.conditional(z > 0.5, 10.0, 1.0) for z in (x, y))
    v = fd.TestFunction(linear(mesh))
    tensor = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0))
    tensor.interpolate(1e-20 * fd.as_matrix([[right, 0], [0, top]]))
    noisy = cellwise(mesh, right + 2 * top)
    noisy.dat.data[:] *= 1 + 1e-15 * np.random.default_rng(0).normal(size=72)
    return mesh, {
        "label and coefficient": v * fd.dx(7) + cellwise(mesh, top) * v * fd.dx,
        "tensor": fd.tr(tensor) * v * fd.dx,
        "round-off": noisy * v * fd.dx,
        "conditionals": right * top * v * fd.dx,
        "none": v * fd.dx,
    }


@pytest.mark.parametrize("kind", ["label and coefficient", "tensor", "round-off", "conditionals"])
def test_patches_do_not_cross_interfaces(kind):
    mesh, forms = interface_forms()
    assert recovery_error(layered(mesh), linear(mesh), form=forms[kind]) < 1e-11
    assert recovery_error(layered(mesh), linear(mesh), form=forms["none"]) > 1e-3


def test_a_coefficient_that_differs_in_every_cell_makes_no_interface():
    mesh = fd.UnitSquareMesh(6, 6)
    x, y = fd.SpatialCoordinate(mesh)
    k = cellwise(mesh, fd.conditional(x < 0.5, 100, 1 + x + fd.pi * y))
    form = k * fd.TestFunction(linear(mesh)) * fd.dx
    assert recovery_error(abs(x - 0.5) * y + y**2, linear(mesh), form=form) < 1e-11


def test_a_piecewise_constant_unknown_makes_no_interface():
    mesh = fd.UnitSquareMesh(4, 4)
    W = linear(mesh) * fd.FunctionSpace(mesh, "DG", 0)
    W2 = fd.FunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "DG", 1)
    w = fd.Function(W)
    w.sub(0).dat.data[:] = np.random.default_rng(0).random(25)
    w.sub(1).interpolate(fd.sign(fd.SpatialCoordinate(mesh)[0] - 0.5))
    with_form, without = fd.Function(W2), fd.Function(W2)
    Recovery(W, W2, form=fd.inner(w, fd.TestFunction(W)) * fd.dx).add_surplus(w, with_form)
    Recovery(W, W2).add_surplus(w, without)
    assert distance(with_form.sub(0), without.sub(0)) < 1e-13
