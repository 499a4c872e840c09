"""Markers and measurements that the tests of refinement share."""

import firedrake as fd
import numpy as np
import petsctools
import pytest
from scipy.spatial import Delaunay

from firedrake_dwr.meshes.common.cells import corner_coordinates
from firedrake_dwr.meshes.common.labels import labelled_points

PLEX_CHECKS = ("symmetry", "skeleton", "faces", "pointsf", "interface_cones")


def centres(mesh):
    return corner_coordinates(mesh).mean(axis=1)


def marker(mesh, halvings):
    """A DG0 function, from a number or from a function of the cells' centres."""
    result = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    result.dat.data_wo[:] = halvings(centres(mesh)) if callable(halvings) else halvings
    return result


def scattered(x):
    """Nothing to three halves of a halving, as if at random, but the same on any rank."""
    noise = np.sin(x @ [1234.5, 2345.6, 3456.7][: x.shape[1]])
    return np.maximum(3 * noise - 1.5, 0)


def near_origin(x):
    return 1.0 * (np.linalg.norm(x, axis=1) < 0.45)


def refined(adapted, halvings=scattered, times=1):
    for _ in range(times):
        adapted = adapted.plan(marker(adapted.mesh, halvings)).build()
    return adapted


def cell_count(mesh):
    return mesh.comm.allreduce(int(mesh.cell_set.size))


def size(measure):
    return fd.assemble(fd.Constant(1) * measure)


def volumes(mesh):
    x = corner_coordinates(mesh)
    edges = x[:, 1:] - x[:, :1]
    gram = edges @ edges.transpose(0, 2, 1)
    return np.sqrt(np.linalg.det(gram)) / np.arange(1, x.shape[1]).prod()


def diameters(mesh):
    x = corner_coordinates(mesh)
    return np.linalg.norm(x[:, :, None] - x[:, None], axis=-1).max(axis=(1, 2))


def random_function(space):
    f, generator = fd.Function(space), np.random.default_rng(space.comm.rank)
    for part in f.subfunctions:
        real = part.ufl_element().family() == "Real"
        part.dat.data[...] = 0.7 if real else generator.uniform(-1, 1, part.dat.data.shape)
    return f


def fingerprint(f, degree=7):
    """An integral that changes with any coefficient, exact for cubic functions."""
    mesh = f.function_space()[0].mesh()
    x = fd.SpatialCoordinate(mesh)
    weight = 3 + sum(x[k] / (k + 1) for k in range(len(x)))
    squares = sum((k + 1) * (f[i] + 0.3) ** 2 for k, i in enumerate(np.ndindex(f.ufl_shape)))
    return fd.assemble(weight * squares * fd.dx(mesh, degree=degree))


def onto_sphere(radius=1.0):
    return lambda x: radius * x / np.linalg.norm(x, axis=1, keepdims=True)


def labelled_square(comm=fd.COMM_WORLD):
    """Cells 1 (left), 2 (right) and 3 (bottom); facets 7 (x = 1/2) and 8 (it and x = 0)."""
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    cells, facets = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "HDiv Trace", 0)
    bounds = [fd.Constant(value) for value in ([0, 0], [0, 0])]

    def box(space, low, high):
        bounds[0].assign(low), bounds[1].assign(high)
        excess = fd.max_value(
            fd.max_value(bounds[0][0] - x, x - bounds[1][0]),
            fd.max_value(bounds[0][1] - y, y - bounds[1][1]),
        )
        return fd.Function(space).interpolate(fd.conditional(excess < 1e-9, 1, 0))

    middle, both = box(facets, [0.5, 0], [0.5, 1]), box(facets, [0, 0], [0, 1])
    both.dat.data[:] += middle.dat.data_ro
    regions = [([0, 0], [0.5, 1]), ([0.5, 0], [1, 1]), ([0, 0], [1, 0.25])]
    indicators = [*(box(cells, *region) for region in regions), middle, both]
    return fd.RelabeledMesh(mesh, indicators, [1, 2, 3, 7, 8])


def check_labels(mesh):
    """Assert that a descendant of `labelled_square` has its labels."""
    x, y = fd.SpatialCoordinate(mesh)
    weight = 1 + x + 2 * y
    expected = [
        (fd.dx(1), 1.125),
        (fd.dx(2), 1.375),
        (fd.dx(3), 0.4375),
        (fd.dS(7), 2.5),
        (fd.dS(8), 2.5),
        (fd.ds(8), 2),
        (fd.ds(1), 2),
        (fd.ds(4), 3.5),
    ]
    for measure, value in expected:
        assert abs(fd.assemble(weight * measure) - value) < 1e-12, measure
    points = mesh.coordinates.dat.data_ro_with_halos
    fixed = fd.DirichletBC(mesh.coordinates.function_space(), 0, 8).nodes
    assert set(fixed) == set(np.flatnonzero(np.isin(points[:, 0], [0, 0.5])))


def netgen_mesh(kind, degree=2, comm=fd.COMM_WORLD):
    """The unit disc or ball, or a square of side 4 with the unit disc cut out."""
    import netgen.meshing
    from netgen import occ

    dimension = 3 if kind == "ball" else 2
    generated = netgen.meshing.Mesh(dimension)
    if comm.rank == 0:
        shape = occ.Sphere((0, 0, 0), 1) if kind == "ball" else occ.Circle((0, 0), 1).Face()
        if kind == "hole":
            shape = occ.MoveTo(-2, -2).Rectangle(4, 4).Face() - shape
        generated = occ.OCCGeometry(shape, dim=dimension).GenerateMesh(maxh=0.7)
    return fd.Mesh(generated, netgen_flags={"degree": degree}, comm=comm)


def multigrid_iterations(mesh):
    """Solve Poisson's problem by geometric multigrid. Return the levels, steps and integral."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.Function(space), fd.TestFunction(space)
    problem = fd.NonlinearVariationalProblem(
        fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - v * fd.dx,
        u,
        fd.DirichletBC(space, 0, "on_boundary"),
    )
    options = {"snes_type": "ksponly", "ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "mg"}
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)
    solver.solve()
    ksp = solver.snes.ksp
    return ksp.pc.getMGLevels(), ksp.getIterationNumber(), fd.assemble(u * fd.dx)


def check_numbering(mesh):
    """Assert that PETSc finds no fault, and that Firedrake would number the points alike."""
    dmcommon, plex = fd.cython.dmcommon, mesh.topology_dm.clone()
    checks = {f"dm_plex_check_{name}": True for name in PLEX_CHECKS}
    plex.setOptionsPrefix("checked_")
    with petsctools.inserted_options(parameters=checks, options_prefix="checked_"):
        plex.setFromOptions()
    names = ["pyop2_core", "pyop2_owned", "pyop2_ghost"]
    for name in names:
        plex.removeLabel(name)
    dmcommon.mark_entity_classes(plex)
    for name in names:
        ours, theirs = (labelled_points(dm, name, 1) for dm in (mesh.topology_dm, plex))
        np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_array_equal(mesh._entity_classes, dmcommon.get_entity_classes(plex))
    closure = type(mesh.topology).cell_closure.func(mesh.topology)
    np.testing.assert_array_equal(mesh.cell_closure, closure)


def unstructured_box(dimension, seed=0):
    """A unit box whose cells have their longest edges in every possible arrangement."""
    if dimension == 1:
        return fd.UnitIntervalMesh(7)
    corners = np.array(list(np.ndindex((2,) * dimension)), dtype=float)
    inner = np.random.default_rng(seed).uniform(0.15, 0.85, (12, dimension))
    points = np.concatenate([corners, inner])
    cells = Delaunay(points).simplices
    cells = cells[np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-12]
    return fd.Mesh(fd.mesh.plex_from_cell_list(dimension, cells, points, fd.COMM_WORLD))


def assert_conforming_box(mesh):
    """A hanging vertex would leave a facet with one cell inside the box."""
    cells, facets = mesh.exterior_facets.facet_cell[:, 0], mesh.exterior_facets.local_facet_dat
    x = corner_coordinates(mesh)[cells]
    opposite = facets.data_ro if mesh.topological_dimension > 1 else 1 - facets.data_ro
    middles = (x.sum(axis=1) - x[np.arange(len(x)), opposite]) / mesh.topological_dimension
    assert np.allclose(np.abs(middles - 0.5).max(axis=1), 0.5, rtol=0, atol=1e-14)
    assert volumes(mesh).sum() == pytest.approx(1, abs=1e-12)
