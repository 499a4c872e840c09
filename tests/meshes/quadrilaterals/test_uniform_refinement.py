"""Hexahedral and extruded meshes."""

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    CircleManifoldMesh,
    Constant,
    DirichletBC,
    ExtrudedMesh,
    Function,
    FunctionSpace,
    Mesh,
    NonlinearVariationalProblem,
    SpatialCoordinate,
    TestFunction,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    assemble,
    ds,
    ds_v,
    dx,
    grad,
    inner,
)
from problems import POISSON
from quadrilateral_meshes import cell_function, sorted_centres

from firedrake_dwr import AdaptiveSolver
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.meshes.common.cells import cell_values, corner_coordinates


def hexahedra(n, comm):
    return UnitCubeMesh(2 * n, n, n, hexahedral=True, comm=comm)


def strips(n, comm):
    return ExtrudedMesh(UnitIntervalMesh(3 * n, comm=comm), 2 * n)


def boxes(n, comm):
    return ExtrudedMesh(UnitSquareMesh(2 * n, n, quadrilateral=True, comm=comm), n)


def prisms(n, comm):
    return ExtrudedMesh(UnitSquareMesh(n, n, comm=comm), n)


def periodic_strips(n, comm):
    return ExtrudedMesh(UnitIntervalMesh(3 * n, comm=comm), 3 * n, periodic=True)


def halved(adapted):
    return adapted.plan(cell_function(adapted.mesh, 1))


def check_two_levels(make, comm):
    first, expected = make(1, comm), make(4, comm)
    adapted = AdaptedMesh(first)
    assert not adapted.is_local
    f = Function(VectorFunctionSpace(first, "DG", 1)).interpolate(SpatialCoordinate(first))
    passed_on = f
    for _ in range(2):
        plan = halved(adapted)
        adapted = plan.build()
        passed_on = adapted.from_parent(passed_on)
    mesh = adapted.mesh

    assert mesh.ufl_cell() == first.ufl_cell()
    assert plan.cells == FunctionSpace(expected, "DG", 0).dim()
    V = FunctionSpace(mesh, "CG", 3)
    assert plan.dofs(V.ufl_element()) == V.dim() == FunctionSpace(expected, "CG", 3).dim()
    if make is not prisms:  # bisection draws other diagonals
        assert sorted_centres(mesh) == pytest.approx(sorted_centres(expected))
    side = ds_v if mesh.extruded else ds
    assert assemble(Constant(1) * side(2, domain=mesh)) == pytest.approx(1)
    for g in (passed_on, adapted.from_first_mesh(f)):
        assert cell_values(g).mean(axis=1) == pytest.approx(corner_coordinates(mesh).mean(axis=1))


@pytest.mark.parametrize("make", [hexahedra, strips, boxes, prisms, periodic_strips])
def test_two_levels_give_the_finer_mesh(make):
    check_two_levels(make, COMM_WORLD)


@pytest.mark.parallel(2)
@pytest.mark.slow
def test_two_levels_on_two_ranks():
    for make in (hexahedra, strips, boxes):
        check_two_levels(make, COMM_WORLD)


def test_neighbouring_hexahedra_agree_on_their_nodes():
    mesh = halved(AdaptedMesh(hexahedra(1, COMM_WORLD))).build().mesh
    x, y, z = SpatialCoordinate(mesh)
    u = Function(FunctionSpace(mesh, "CG", 3)).interpolate(x + 2 * y + 4 * z)
    assert assemble((u - x - 2 * y - 4 * z) ** 2 * dx(degree=4)) < 1e-24


def test_uneven_layers_and_moved_coordinates_are_kept():
    flat = ExtrudedMesh(UnitIntervalMesh(2), 2, layer_height=[0.25, 0.75])
    stretched = Function(flat.coordinates.function_space())
    stretched.dat.data[:] = flat.coordinates.dat.data_ro * [3, 2]
    mesh = halved(AdaptedMesh(Mesh(stretched))).build().mesh
    x, y = mesh.coordinates.dat.data_ro.round(12).T
    assert np.unique(x) == pytest.approx(np.linspace(0, 3, 5))
    assert np.unique(y) == pytest.approx([0, 0.25, 0.5, 1.25, 2])


def test_a_radial_extrusion_keeps_its_shape():
    first = ExtrudedMesh(CircleManifoldMesh(5), 2, extrusion_type="radial")
    mesh = halved(AdaptedMesh(first)).build().mesh
    assert mesh.geometric_dimension == 2
    assert assemble(Constant(1) * dx(mesh)) == pytest.approx(assemble(Constant(1) * dx(first)))


@pytest.mark.slow
def test_the_solver_estimates_and_stops_as_usual_and_gives_one_notice(caplog):
    V = FunctionSpace(ExtrudedMesh(UnitIntervalMesh(4), 4), "CG", 1)
    u, v = Function(V), TestFunction(V)
    bcs = [DirichletBC(V, 0, side) for side in ("on_boundary", "top", "bottom")]
    problem = NonlinearVariationalProblem((inner(grad(u), grad(v)) - v) * dx, u, bcs)
    solver = AdaptiveSolver(problem, u * dx, tolerance=5e-4, exact_goal=POISSON)
    solver.solve()
    assert solver.converged
    assert [level.cells for level in solver.history] == [16, 64, 256]
    assert solver.estimate.effectivity == pytest.approx(1, abs=0.02)
    assert caplog.text.count("refined uniformly") == 1
