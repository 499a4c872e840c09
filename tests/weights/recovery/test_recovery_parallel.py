"""Recovery gives the same function on any number of ranks."""

import firedrake as fd
import numpy as np
import pytest
from recovery_helpers import cellwise, recovered


def nodal_values(make_mesh, degree, comm, materials=False, **options):
    """The recovered values of a rough function, sorted by position."""
    mesh = make_mesh(comm)
    x = fd.SpatialCoordinate(mesh)
    V = fd.FunctionSpace(mesh, "CG", degree)
    if materials:
        k = cellwise(mesh, fd.conditional(x[0] > 0.7, x[0] + 3 * x[1], fd.sign(x[0] - 0.93 * x[1])))
        options["form"] = k * fd.TestFunction(V) * fd.dx
    u2 = recovered(fd.Function(V).interpolate(fd.sin(9 * x[0] + 7 * x[1] ** 2)), **options)
    positions = fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree + 1)).interpolate(x)
    rows = np.column_stack([positions.dat.data_ro, u2.dat.data_ro])
    rows = np.concatenate(comm.allgather(rows))
    return rows[np.lexsort(rows[:, :-1].T.round(8)), -1]


def edge_element_moments(comm):
    """An integral of a recovered field, since its nodes' signs follow the numbering."""
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    V = fd.FunctionSpace(mesh, "N1curl", 1, variant="integral(2)")
    u = fd.Function(V).interpolate(fd.as_vector([x * y**2, x**3]))
    surplus = recovered(u) - u
    return fd.assemble(x * fd.inner(surplus, surplus) * fd.dx)


def square(n, **options):
    return lambda comm: fd.UnitSquareMesh(n, n, comm=comm, **options)


def refined(n):
    return lambda comm: fd.MeshHierarchy(square(n, quadrilateral=True)(comm), 1)[1]


NO_OVERLAP = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
CASES = {
    "wide patches": (square(5, diagonal="crossed"), 1, {}),
    "quadratic": (square(4), 2, {}),
    "no overlap": (square(4, distribution_parameters=NO_OVERLAP), 1, {}),
    "materials": (square(7), 1, {"materials": True}),
    "empty ranks": (square(1), 1, {"materials": True}),
    "siblings": (refined(3), 1, {"method": "siblings"}),
    "siblings with empty ranks": (refined(1), 1, {"method": "siblings"}),
}


@pytest.mark.slow
@pytest.mark.parallel([2, 4])
def test_any_number_of_ranks_gives_the_serial_result():
    for name, (make_mesh, degree, options) in CASES.items():
        parallel = nodal_values(make_mesh, degree, fd.COMM_WORLD, **options)
        serial = nodal_values(make_mesh, degree, fd.COMM_SELF, **options)
        # The penalty of a singular patch magnifies round-off.
        tolerance = 1e-8 if "materials" in options else 1e-11
        np.testing.assert_allclose(parallel, serial, rtol=0, atol=tolerance, err_msg=name)
    parallel, serial = map(edge_element_moments, (fd.COMM_WORLD, fd.COMM_SELF))
    assert parallel == pytest.approx(serial, rel=1e-10)
