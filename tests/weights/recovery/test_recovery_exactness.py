"""Least-squares recovery reproduces polynomials of the enriched degree."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from recovery_helpers import distance, jiggled, polynomial, recovered, recovery_error

from firedrake_dwr.symbolic.enrichment import enrich
from firedrake_dwr.weights.recovery import Recovery, check_recovery

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=8)
seeds = st.integers(0, 2**32 - 1)
slow = pytest.mark.slow

MESHES = {
    "interval": lambda n: fd.UnitIntervalMesh(n),
    "triangle": lambda n: fd.UnitSquareMesh(n, n),
    "crossed": lambda n: fd.UnitSquareMesh(n, n, diagonal="crossed"),
    "quadrilateral": lambda n: fd.UnitSquareMesh(n, n, quadrilateral=True),
    "tetrahedron": lambda n: fd.UnitCubeMesh(n, n, n),
}


def polynomial_error(mesh, degree=1, increment=1, seed=0, variant=None):
    V = fd.FunctionSpace(mesh, "CG", degree, variant=variant)
    p = polynomial(fd.SpatialCoordinate(mesh), degree + increment, seed)
    return recovery_error(p, V, increment)


@pytest.mark.parametrize(
    ("cell", "degree", "increment", "variant"),
    [
        ("triangle", 1, 1, None),
        ("crossed", 1, 1, None),
        ("triangle", 2, 1, None),
        ("quadrilateral", 1, 1, None),
        pytest.param("interval", 4, 1, "integral", marks=slow),
        pytest.param("triangle", 1, 2, None, marks=slow),
        pytest.param("tetrahedron", 1, 1, None, marks=slow),
    ],
)
@seeded
@given(seed=seeds, n=st.integers(3, 4), amount=st.sampled_from([0, 1e-6, 0.2]))
def test_polynomials_on_random_meshes(cell, degree, increment, variant, seed, n, amount):
    mesh = jiggled(MESHES[cell](n), amount / n, seed)
    assert polynomial_error(mesh, degree, increment, seed, variant) < 1e-10


@slow
@pytest.mark.parametrize(
    ("cell", "family", "degree", "variant"),
    [
        ("triangle", "DG", 0, None),
        # These variants integrate the moments of the enriched degree exactly.
        ("triangle", "N1curl", 1, "integral(2)"),
        ("tetrahedron", "RT", 1, "integral(2)"),
    ],
)
def test_polynomials_in_other_families(cell, family, degree, variant):
    mesh = jiggled(MESHES[cell](3), 0.05)
    V, x = fd.FunctionSpace(mesh, family, degree, variant=variant), fd.SpatialCoordinate(mesh)
    parts = [polynomial(x, degree + 1, seed) for seed in range(V.value_size)]
    assert recovery_error(fd.as_vector(parts) if V.value_shape else parts[0], V) < 1e-10


@pytest.mark.parametrize("order", [1, -1])
def test_a_bubble_does_not_enter_the_fit(order):
    mesh = jiggled(fd.UnitSquareMesh(3, 3), 0.05)
    summands = [fd.FiniteElement("CG", "triangle", 1), fd.FiniteElement("B", "triangle", 3)]
    V = fd.FunctionSpace(mesh, fd.EnrichedElement(*summands[::order]))
    V2, p = enrich(V), polynomial(fd.SpatialCoordinate(mesh), 2)
    linear = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(p)
    u, surplus = fd.Function(V), fd.Function(V2)
    u.dat.data[:] = 7
    vertices = V.cell_node_list[:, :3] if order == 1 else V.cell_node_list[:, 1:]
    u.dat.data[vertices] = linear.dat.data_ro[linear.function_space().cell_node_list]
    Recovery(V, V2).add_surplus(u, surplus)
    assert fd.norm(linear + surplus - p) < 1e-11


@seeded
@given(seed=seeds)
def test_polynomials_on_randomly_bisected_meshes(seed):
    random = np.random.default_rng(seed)
    mesh = fd.UnitSquareMesh(2, 2)
    for _ in range(4):
        marker = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        marker.dat.data[:] = random.random(mesh.num_cells()) < 0.3
        mesh = mesh.refine_marked_elements(marker)
    assert polynomial_error(mesh, seed=seed) < 1e-10


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "line",
    [
        np.concatenate([[0], 10.0 ** np.arange(-7, 1)]),
        np.concatenate([np.linspace(0, 1e-5, 5), np.linspace(0, 1, 5)[1:]]),
    ],
    ids=["geometric", "Shishkin"],
)
def test_strongly_graded_meshes(line, degree):
    assert polynomial_error(fd.TensorRectangleMesh(line, line), degree) < 1e-8


def test_an_affine_map_changes_nothing():
    mesh = jiggled(fd.UnitSquareMesh(5, 5), 0.04)
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    u.dat.data[:] = np.random.default_rng(0).random(36)
    before = recovered(u)
    stretch_and_turn = 1e-9 * np.diag([1, 1e-5]) @ [[0.6, 0.8], [-0.8, 0.6]]
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ stretch_and_turn
    # Round-off in the covariance grows with the square of the aspect ratio.
    assert distance(recovered(u), before) < 1e-6


@pytest.mark.parametrize("degree", [1, 2])
def test_nodal_values_are_kept(degree):
    V = fd.FunctionSpace(jiggled(fd.UnitSquareMesh(4, 4), 0.05), "CG", degree)
    u = fd.Function(V)
    u.dat.data[:] = np.random.default_rng(0).random(V.dim())
    u2 = recovered(u)
    assert distance(fd.Function(V).interpolate(u2), u) < 1e-13
    assert distance(fd.Function(u2.function_space()).interpolate(u), u2) > 0.01


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_one_square_gains_nothing_false(quadrilateral):
    mesh = fd.UnitSquareMesh(1, 1, quadrilateral=quadrilateral)
    x, y = fd.SpatialCoordinate(mesh)
    assert recovery_error(1 + 2 * x - y, fd.FunctionSpace(mesh, "CG", 1)) < 1e-8


def test_a_strip_of_one_cell_recovers_along_its_length():
    mesh = fd.UnitSquareMesh(6, 1, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    assert recovery_error(x**2 + x * y, fd.FunctionSpace(mesh, "CG", 1)) < 1e-5


def test_every_field_of_a_mixed_space():
    mesh = jiggled(fd.UnitSquareMesh(3, 3), 0.05)
    spaces = [
        fd.VectorFunctionSpace(mesh, "CG", 2),
        fd.TensorFunctionSpace(mesh, "CG", 1, symmetry=True),
        fd.FunctionSpace(mesh, "CG", 1),
        fd.FunctionSpace(mesh, "CR", 1),
        fd.FunctionSpace(mesh, "R", 0),
    ]
    W = fd.MixedFunctionSpace(spaces)
    W2 = fd.MixedFunctionSpace(
        [
            enrich(spaces[0]),
            enrich(spaces[1]),
            spaces[2],
            fd.FunctionSpace(mesh, "DG", 2),
            spaces[4],
        ]
    )
    w, w2 = fd.Function(W), fd.Function(W2)
    x, y = fd.SpatialCoordinate(mesh)
    exact = [
        fd.as_vector([x**3, x * y**2]),
        fd.as_matrix([[x**2, x * y], [x * y, -(y**2)]]),
        x * y,
    ]
    for index, expression in enumerate(exact):
        w2.sub(index).interpolate(w.sub(index).interpolate(expression))
    w.sub(3).dat.data[:] = 1
    recovery = Recovery(W, W2)
    recovery.add_surplus(w, w2)
    assert recovery.unsupported == ("Crouzeix-Raviart",)
    assert not w2.sub(3).dat.data_ro.any()
    for field, expression in zip(w2.subfunctions, exact, strict=False):
        assert distance(field, fd.Function(field.function_space()).interpolate(expression)) < 1e-11


@pytest.mark.parametrize("method", ["zz", None, ["siblings"]])
def test_an_unknown_method_is_refused(method):
    V = fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "CG", 1)
    with pytest.raises(ValueError, match="recovery must be 'least_squares' or 'siblings', not"):
        check_recovery(V, enrich(V), method)
