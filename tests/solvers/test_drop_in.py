"""Scripts that were not written for this package: their elements, data, meshes and options."""

import math

import firedrake as fd
import problems
import pytest
from firedrake import curl, div, dot, ds, dx, grad, inner, pi, sin
from problems import POISSON, Case

from firedrake_dwr import AdaptiveSolver, PointValue

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning"),
]

ONTO_CIRCLE = {1: lambda points: points / (points**2).sum(axis=1, keepdims=True) ** 0.5}


def check(case, tolerance, **keywords):
    """Require the tolerance to hold, on a refined mesh, with a true estimate."""
    solver = case.solver(tolerance=tolerance, max_dofs=100_000, **keywords)
    solver.solve()
    assert solver.converged and len(solver.history) > 1
    assert abs(solver.estimate.error) <= tolerance
    assert solver.estimate.effectivity == pytest.approx(1, abs=0.2)
    return solver


def unknown(V):
    return fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())


def square(n=4):
    return fd.UnitSquareMesh(n, n)


def stokes(velocity, pressure):
    """u = curl(x² (1 − x)² y² (1 − y)²) and p = x² − ⅓ in a closed box."""
    W = velocity * pressure
    w, test, (x, y) = unknown(W)
    (u, p), (v, q) = fd.split(w), fd.split(test)
    stream = 100 * (x * (1 - x) * y * (1 - y)) ** 2
    exact = fd.as_vector([stream.dx(1), -stream.dx(0)])
    f = -div(grad(exact)) + grad(x**2)
    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - inner(f, v)) * dx
    constants = fd.VectorSpaceBasis(constant=True, comm=W.comm)
    return Case(
        fd.NonlinearVariationalProblem(F, w, fd.DirichletBC(W.sub(0), 0, "on_boundary")),
        (w.sub(0)[0] * y + p * (x - 0.5)) * dx,
        -100 / 900 + 1 / 12,
        {"nullspace": fd.MixedVectorSpaceBasis(W, [W.sub(0), constants])},
    )


def test_mini_with_a_pressure_null_space():
    mesh = square()
    mini = fd.FiniteElement("CG", fd.triangle, 1) + fd.FiniteElement("B", fd.triangle, 3)
    check(stokes(fd.VectorFunctionSpace(mesh, mini), fd.FunctionSpace(mesh, "CG", 1)), 2e-3)


def test_field_split_with_an_application_context():
    mesh = square()
    case = stokes(fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1))
    parameters = {
        "mat_type": "matfree",
        "ksp_type": "fgmres",
        "ksp_rtol": 1e-9,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "fieldsplit_ksp_type": "preonly",
        "fieldsplit_pc_type": "python",
        "fieldsplit_0_pc_python_type": "firedrake.AssembledPC",
        "fieldsplit_0_assembled_pc_type": "lu",
        "fieldsplit_1_pc_python_type": "firedrake.MassInvPC",
    }
    viscosity = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    check(case, 2e-5, solver_parameters=parameters, appctx={"mu": viscosity})


def test_a_goal_that_a_null_space_leaves_open_is_refused():
    mesh = square()
    case = stokes(fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1))
    case.goal = case.problem.u.sub(1) * dx
    with pytest.raises(ValueError, match="changes along the null space"):
        case.solver().solve()


def test_nedelec_is_recovered(caplog):
    V = fd.FunctionSpace(square(), "N1curl", 1)
    u, v, (x, y) = unknown(V)
    exact = fd.as_vector([sin(pi * y) + x, sin(pi * x)])
    f = fd.as_vector([(1 + pi**2) * sin(pi * y) + x, (1 + pi**2) * sin(pi * x)])
    F = (inner(curl(u), curl(v)) + inner(u - f, v)) * dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, exact, "on_boundary"))
    check(Case(problem, u[0] * dx, 2 / pi + 0.5), 3e-4)
    assert "no recovery" not in caplog.text


def test_bdm():
    check(problems.mixed_poisson("BDM"), 1e-4)


def test_symmetric_tensors_with_a_condition_on_a_function():
    V = fd.TensorFunctionSpace(square(), "CG", 1, symmetry=True)
    u, v, _ = unknown(V)
    load = fd.Constant([[1, 2], [2, 3]])
    F = (inner(grad(u), grad(v)) - inner(load, v)) * dx
    bc = fd.DirichletBC(V, fd.Function(V).interpolate(load), "on_boundary")
    check(Case(fd.NonlinearVariationalProblem(F, u, bc), u[1, 0] * dx, 2 + 2 * POISSON), 2e-4)


def test_conditions_on_components():
    V = fd.VectorFunctionSpace(square(), "CG", 1)
    u, v, (x, y) = unknown(V)
    F = (inner(grad(u), grad(v)) - v[0] - v[1]) * dx
    bcs = [fd.DirichletBC(V.sub(0), 1.0, "on_boundary"), fd.DirichletBC(V.sub(1), x, (1, 2))]
    goal = (u.sub(0) + u[1]) * dx
    check(Case(fd.NonlinearVariationalProblem(F, u, bcs), goal, 1 + POISSON + 7 / 12), 3e-4)


def test_real_multiplier():
    mesh = square()
    W = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0)
    w, test, (x, _) = unknown(W)
    (u, c), (v, d) = fd.split(w), fd.split(test)
    F = (inner(grad(u), grad(v)) + c * v + (u - 1) * d - pi**2 * fd.cos(pi * x) * v) * dx
    check(Case(fd.NonlinearVariationalProblem(F, w), u**2 * dx, 1.5), 2e-4)


def test_supg():
    case = problems.boundary_layer()
    u, V = case.problem.u, case.problem.u.function_space()
    h = fd.CellDiameter(V.mesh())
    tau = h / 2 * fd.min_value(1, 50 * h / 6)
    residual = u.dx(0) - div(grad(u)) / 50 - 1
    F = case.problem.F + tau * residual * fd.TestFunction(V).dx(0) * dx
    solver = Case(fd.NonlinearVariationalProblem(F, u, case.problem.bcs), case.goal, case.exact)
    solver = solver.solver(tolerance=2e-4)
    solver.solve()
    assert solver.converged and abs(solver.estimate.error) < 2e-4


def test_adjoint_takes_the_true_derivative_whatever_the_users_jacobian():
    case = problems.reaction()
    F, u, bcs = case.problem.F, case.problem.u, case.problem.bcs
    trial, v = fd.TrialFunction(u.function_space()), fd.TestFunction(u.function_space())
    rough = (inner(grad(trial), grad(v)) + 4 * u**2 * trial * v) * dx
    adjoints = []

    def keep_first_adjoint(solver):
        if len(solver.history) == 1:
            adjoints.append(solver.adjoint_solution.dat.data_ro.copy())

    for forms, parameters in (
        ({}, None),
        ({"J": rough}, None),
        ({"Jp": rough}, {"ksp_type": "gmres", "pc_type": "lu"}),
    ):
        case.problem = fd.NonlinearVariationalProblem(F, u.zero(), bcs, **forms)
        check(case, 1e-2, solver_parameters=parameters, callback=keep_first_adjoint)
        assert adjoints[-1] == pytest.approx(adjoints[0], rel=1e-5)


def test_quadrature_that_the_user_chose_counts_in_the_error():
    V = fd.FunctionSpace(square(), "CG", 1)
    u, v, (x, y) = unknown(V)
    F = (inner(grad(u), grad(v)) - 2 * pi**2 * sin(pi * x) * sin(pi * y) * v) * dx
    bc = fd.DirichletBC(V, 0, "on_boundary")
    problem = fd.NonlinearVariationalProblem(
        F, u, bc, form_compiler_parameters={"quadrature_degree": 1}
    )
    solver = check(Case(problem, u * dx(degree=1), 4 / pi**2), 1e-3)
    assert abs(solver.estimate.iteration) < 1e-12


@pytest.mark.parametrize(
    "parameters",
    [
        {"ksp_type": "cg", "pc_type": "gamg"},
        {"ksp_type": "cg", "pc_type": "jacobi", "mat_type": "matfree"},
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "cg", "pc_type": "mg", "ksp_max_it": 30},
    ],
    ids=lambda parameters: parameters["pc_type"],
)
@pytest.mark.parametrize("restrict", [False, True])
def test_solver_parameters(parameters, restrict):
    case = problems.sine_data()
    old = case.problem
    case.problem = fd.NonlinearVariationalProblem(old.F, old.u, old.bcs, restrict=restrict)
    check(case, 2e-5, solver_parameters=parameters)


def test_prefix_and_callbacks_reach_every_mesh(capfd):
    sizes = set()
    options = fd.PETSc.Options("flow_")
    options["snes_converged_reason"] = None
    try:
        solver = check(
            problems.poisson(),
            1e-3,
            options_prefix="flow",
            post_jacobian_callback=lambda state, matrix: sizes.add(matrix.getSize()[0]),
        )
    finally:
        del options["snes_converged_reason"]
    assert sizes == {level.dofs for level in solver.history}
    assert capfd.readouterr().out.count("flow_ solve converged") == len(solver.history)


def test_callbacks_that_change_the_problem_are_refused():
    V = fd.FunctionSpace(square(), "CG", 1)
    u, v, _ = unknown(V)
    lagged = fd.Function(V)
    F = ((1 + lagged) * inner(grad(u), grad(v)) - v) * dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary"))
    for message, keywords in {
        "changed the residual": {"post_function_callback": lambda x, r: r.shift(1e-3)},
        "changed a Function": {"pre_function_callback": lambda x: lagged.assign(0.5)},
    }.items():
        with pytest.raises(ValueError, match=message):
            AdaptiveSolver(problem, u * dx, **keywords).solve()


def screened(mesh, exact, laplacian, goal, value):
    """−Δu + u = f with natural conditions."""
    u, v, x = unknown(fd.FunctionSpace(mesh, "CG", 1))
    F = (inner(grad(u), grad(v)) + (u - (1 - laplacian) * exact(x)) * v) * dx
    return Case(fd.NonlinearVariationalProblem(F, u), goal(u), value)


def test_periodic_mesh():
    def wave(x):
        return sin(2 * pi * x[0]) * sin(2 * pi * x[1])

    mesh = fd.PeriodicUnitSquareMesh(6, 6)
    check(screened(mesh, wave, -8 * pi**2, lambda u: u**2 * dx, 0.25), 1e-3)


def test_surface_with_a_point_on_it():
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    tilted = fd.as_vector([0.6 * x, y, 0.8 * x])
    mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1, dim=3)).interpolate(tilted))

    def case(point):
        return screened(
            mesh, lambda x: fd.cos(pi * x[1]), -(pi**2), lambda u: PointValue(u, point), 1.0
        )

    check(case((0.3, 0, 0.4)), 1e-4)
    with pytest.raises(ValueError, match="outside the domain"):
        case((0.3, 0.5, 0.41)).solver()


@pytest.mark.parametrize("degree", [1, 2])
def test_snapped_boundary_counts_in_the_error(degree):
    V = fd.FunctionSpace(fd.UnitDiskMesh(1), "CG", degree)
    u, v, _ = unknown(V)
    F = (inner(grad(u), grad(v)) - v) * dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, 1))
    check(Case(problem, u * dx, math.pi / 8), 5e-4, snap=ONTO_CIRCLE)


def test_snapped_boundary_with_a_cell_diameter():
    mesh = fd.UnitDiskMesh(1)
    u, v, _ = unknown(fd.FunctionSpace(mesh, "CG", 1))
    n, h = fd.FacetNormal(mesh), fd.CellDiameter(mesh)
    F = (inner(grad(u), grad(v)) - v) * dx
    F += (40 / h * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds
    check(Case(fd.NonlinearVariationalProblem(F, u), u * dx, math.pi / 8), 1e-3, snap=ONTO_CIRCLE)


def test_curved_netgen_mesh_of_the_elements_own_degree_twice():
    case = problems.disc(degree=2)
    for _ in range(2):
        check(case, 1e-6)


def test_boundary_flux():
    case = problems.sine_data(degree=2)
    u = case.problem.u
    n = fd.FacetNormal(u.function_space().mesh())
    solver = Case(case.problem, dot(grad(u), n) * ds(3), -2 / math.sinh(pi)).solver(tolerance=1e-4)
    solver.solve()
    assert solver.converged and abs(solver.estimate.error) < 1e-4


@pytest.mark.parametrize(
    "make",
    [
        lambda: fd.UnitSquareMesh(8, 8, quadrilateral=True),
        lambda: fd.UnitCubeMesh(6, 6, 2, hexahedral=True),
        lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(8, 8), 2),
    ],
    ids=["quadrilaterals", "hexahedra", "extruded"],
)
def test_estimator_on_other_cells(make):
    V = fd.FunctionSpace(make(), "CG", 1)
    u, v, _ = unknown(V)
    F = (inner(grad(u), grad(v)) - v) * dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, (1, 2, 3, 4)))
    estimator = Case(problem, u * dx, POISSON).solved().estimator()
    estimate = estimator.estimate()
    assert estimate.effectivity == pytest.approx(1, abs=0.2)
    assert estimator.indicators().dat.data_ro.sum() == pytest.approx(estimate.discretisation)


@pytest.mark.parametrize("name", ["adjoint", "enriched"])
def test_other_solves_take_their_own_parameters(name, capfd):
    own = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10, "ksp_converged_reason": None}
    for keywords in ({f"{name}_solver_parameters": own}, {"solver_parameters": {name: own}}):
        check(problems.poisson(), 1e-3, options_prefix="heat", **keywords)
        assert f"heat_{name}_ solve converged due to CONVERGED_RTOL" in capfd.readouterr().out
