import firedrake as fd
import numpy as np
import pytest
from firedrake.mg.utils import get_level
from mesh_helpers import multigrid_iterations, near_origin, random_function, refined

from firedrake_dwr.meshes.adapted import AdaptedMesh

POISSON = 0.03514425373878841


def test_multigrid_finds_every_level():
    mesh = fd.UnitSquareMesh(4, 4)
    adapted = refined(refined(AdaptedMesh(mesh, hierarchy=True), 1, times=3), near_origin)
    levels, iterations, integral = multigrid_iterations(adapted.mesh)
    assert levels == 5 and iterations <= 10
    assert integral == pytest.approx(POISSON, rel=5e-3)
    assert get_level(mesh) == (None, None)


@pytest.mark.parametrize("per_level", [1, 2])
def test_the_user_s_hierarchy_is_continued_but_not_changed(per_level):
    theirs = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 2, refinements_per_level=per_level)
    adapted = refined(AdaptedMesh(theirs[1], hierarchy=True), 1, times=2)
    levels, iterations, _ = multigrid_iterations(adapted.mesh)
    assert levels == 3 + per_level and iterations <= 10
    assert len(theirs) == 3 and get_level(theirs[1]) == (theirs, 1)
    assert multigrid_iterations(theirs[2])[0] == 3


def test_two_refinements_of_one_mesh_have_a_hierarchy_each():
    parent = refined(AdaptedMesh(fd.UnitSquareMesh(3, 3), hierarchy=True), 1)
    f = random_function(fd.FunctionSpace(parent.mesh, "CG", 2))
    for child in [refined(parent, near_origin), refined(parent)]:
        hierarchy, level = get_level(child.mesh)
        assert level == len(hierarchy) - 1 == 2
        expected = child.from_parent(f)
        coarse = fd.Function(fd.FunctionSpace(hierarchy[1], "CG", 2))
        fd.inject(expected, coarse)
        np.testing.assert_allclose(coarse.dat.data_ro, f.dat.data_ro, atol=1e-11)
        fine = fd.prolong(coarse, fd.Function(expected.function_space()))
        np.testing.assert_allclose(fine.dat.data_ro, expected.dat.data_ro, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, exact",
    [
        (lambda: fd.UnitSquareMesh(4, 4, quadrilateral=True), POISSON),
        # "on_boundary" leaves an extruded mesh's top and bottom free.
        (lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(4), 4), 1 / 12),
    ],
)
def test_multigrid_on_other_cells(make, exact):
    adapted = refined(refined(AdaptedMesh(make(), hierarchy=True), 1), near_origin, times=3)
    levels, iterations, integral = multigrid_iterations(adapted.mesh)
    assert levels == 5 and iterations <= 12
    assert integral == pytest.approx(exact, rel=0.03)


@pytest.mark.slow
def test_full_approximation_scheme_with_a_coefficient():
    mesh = fd.UnitSquareMesh(4, 4)
    k = random_function(fd.FunctionSpace(mesh, "DG", 0))
    adapted = refined(refined(AdaptedMesh(mesh, hierarchy=True), 1), near_origin)
    space, k = fd.FunctionSpace(adapted.mesh, "CG", 1), adapted.from_first_mesh(k)
    u, v = fd.Function(space), fd.TestFunction(space)
    residual = (2 + k + u**2) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - 10 * v * fd.dx
    options = {
        "snes_type": "fas",
        "snes_rtol": 1e-9,
        "snes_max_it": 15,
        "fas_levels": {"snes_type": "newtonls", "snes_max_it": 1, "ksp_type": "chebyshev"},
        "fas_levels_ksp_max_it": 3,
        "fas_levels_pc_type": "sor",
        "fas_levels_ksp_convergence_test": "skip",
    }
    condition = fd.DirichletBC(space, 0, "on_boundary")
    fd.solve(residual == 0, u, condition, solver_parameters=options)
    assert np.abs(fd.assemble(residual, bcs=condition).dat.data_ro).max() < 1e-8
