"""Usual solver options against each kind of matrix, beyond the sizes that are solved exactly."""

import signal

import firedrake as fd
import numpy as np
import petsctools
import problems
import pytest
from firedrake import div, dx, grad, inner, pi, sin
from problems import Case

from firedrake_dwr import AccuracyWarning, AdaptiveSolver, PointValue
from firedrake_dwr.algebra.solving.incomplete import IncompleteFactors
from firedrake_dwr.algebra.solving.iterations import minimise_residual

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::firedrake_dwr.AccuracyWarning")]

OVERLAP = {"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, 2)}


def scalar(shift, wind):
    """−Δu + wind ∂ₓu − shift u = f with u = sin πx sin πy. Constants let all share kernels."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(10, 10, distribution_parameters=OVERLAP), "CG", 1)
    u, v, (x, y) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    exact, shift, wind = sin(pi * x) * sin(pi * y), fd.Constant(shift), fd.Constant(wind)
    error = u - exact
    F = (
        inner(grad(u), grad(v)) + (div(grad(exact)) + wind * error.dx(0) - shift * error) * v
    ) * dx(degree=3)
    return Case(
        fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary")),
        u * x * dx,
        2 / pi**2,
    )


def stokes():
    mesh = fd.UnitSquareMesh(6, 6, distribution_parameters=OVERLAP)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w, (x, y) = fd.Function(W), fd.SpatialCoordinate(mesh)
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    stream = 100 * (x * (1 - x) * y * (1 - y)) ** 2
    f = -div(grad(fd.as_vector([stream.dx(1), -stream.dx(0)])))
    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - inner(f, v)) * dx
    nullspace = fd.MixedVectorSpaceBasis(
        W, [W.sub(0), fd.VectorSpaceBasis(constant=True, comm=W.comm)]
    )
    problem = fd.NonlinearVariationalProblem(F, w, fd.DirichletBC(W.sub(0), 0, "on_boundary"))
    return Case(problem, u[0] * y * dx, -1 / 9, {"nullspace": nullspace})


def meets(case, tolerance, parameters, **keywords):
    if "hypre" in str(parameters) and "hypre" not in petsctools.get_external_packages():
        pytest.skip("This PETSc has no hypre.")
    solver = case.solver(tolerance=tolerance, solver_parameters=parameters, **keywords)
    solver.solve()
    assert solver.converged and abs(solver.estimate.error) < tolerance
    assert solver.estimate.effectivity == pytest.approx(1, abs=0.1)
    return solver


MATRICES = {"definite": (0, 0), "indefinite": (30, 0), "non-symmetric": (0, 10)}
KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 1000, "ksp_rtol": 1e-9}
SCALAR_OPTIONS = {
    "automatic": {},
    "lu": {"ksp_type": "preonly", "pc_type": "lu"},
    "ilu": {**KRYLOV, "pc_type": "ilu"},
    "sor in blocks": {**KRYLOV, "pc_type": "bjacobi", "sub_pc_type": "sor"},
    "gamg with sor": {**KRYLOV, "pc_type": "gamg", "mg_levels_pc_type": "sor"},
    "hypre": {**KRYLOV, "pc_type": "hypre"},
    "multigrid": {**KRYLOV, "pc_type": "mg"},
    "matrix-free": {
        **KRYLOV,
        "mat_type": "matfree",
        "pc_type": "python",
        "pc_python_type": "firedrake.AssembledPC",
        "assembled_pc_type": "lu",
    },
    "star patches": {**KRYLOV, "pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"},
}


@pytest.mark.parametrize("options", SCALAR_OPTIONS)
def test_scalar_problems(options):
    for name, (shift, wind) in MATRICES.items():
        solver = meets(scalar(shift, wind), 1e-4, SCALAR_OPTIONS[options])
        assert solver.history[-1].enriched_dofs > 3000, name


SCHUR = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-9,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "jacobi",
}
SADDLE_OPTIONS = {
    "automatic": {},
    "mumps": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1},
    "split with hypre": {**SCHUR, "fieldsplit_0_pc_type": "hypre"},
    "split with sor": {**SCHUR, "fieldsplit_0": {"pc_type": "gamg", "mg_levels_pc_type": "sor"}},
}


@pytest.mark.parametrize("options", SADDLE_OPTIONS)
def test_saddle_points(options):
    assert meets(stokes(), 5e-6, SADDLE_OPTIONS[options]).history[-1].enriched_dofs > 3000


def test_incomplete_factors_give_the_estimate_of_complete_ones(monkeypatch):
    def estimate():
        solver = stokes().solver(tolerance=5e-6)
        solver.solve()
        return solver.estimate.total

    complete, steps, improved = estimate(), [], IncompleteFactors.improved
    monkeypatch.setattr("firedrake_dwr.weights.iterative._WORTH_SMOOTHING_IN_2D", 0)
    monkeypatch.setattr(IncompleteFactors, "improved", lambda *a: steps.append(1) or improved(*a))
    assert estimate() == pytest.approx(complete, rel=0.05)
    assert steps


def test_vanka_patches_that_miss_the_next_degrees_pressure(caplog):
    patches = {
        "construct_type": "vanka",
        "construct_dim": 0,
        "exclude_subspaces": 1,
        "dense_inverse": True,
        "sub_mat_type": "seqdense",
        "save_operators": True,
        "precompute_element_tensors": True,
    }
    smoother = {
        "pc_type": "python",
        "pc_python_type": "firedrake.PatchPC",
        "patch_pc_patch": patches,
    }
    options = {
        "snes_type": "ksponly",
        "mat_type": "matfree",
        "ksp_type": "gmres",
        "ksp_gmres_restart": 100,
        **smoother,
        "ksp_rtol": 1e-9,
    }
    direct, vanka = (
        stokes().solver(max_levels=1, solver_parameters=each) for each in ({}, options)
    )
    direct.solve(), vanka.solve()
    assert vanka.estimate.total == pytest.approx(direct.estimate.total, rel=1e-3)
    assert "did not solve the problem of the next degree" in caplog.text


def test_one_cycle_does_not_pass_for_a_solve():
    case = problems.poisson(n=32)
    one_cycle = {"ksp_type": "preonly", "pc_type": "gamg", "snes_max_it": 500}
    solver = case.solver(max_levels=1, solver_parameters=one_cycle)
    # The goal is the load, so the adjoint solution is u. The cycle also moves Dirichlet nodes.
    u = solver.solve().dat.data_ro
    exact = problems.poisson(n=32).solved().problem.u.dat.data_ro
    assert u == pytest.approx(exact, abs=1e-6)
    assert solver.adjoint_solution.dat.data_ro == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("prefix", [None, "flow"])
@pytest.mark.parametrize("name", ["adjoint", "enriched"])
def test_options_of_the_other_solves_are_read(prefix, name, capfd):
    key = f"{prefix + '_' if prefix else ''}{name}_"
    options = fd.PETSc.Options(key)
    options["ksp_rtol"], options["ksp_converged_reason"] = 1e-12, None
    try:
        meets(
            problems.poisson(), 1e-3, {"ksp_type": "cg", "pc_type": "jacobi"}, options_prefix=prefix
        )
        assert options.used("ksp_rtol")
    finally:
        del options["ksp_rtol"], options["ksp_converged_reason"]
    assert f"Linear {key} solve converged" in capfd.readouterr().out


@pytest.mark.parametrize("parameters", [{}, {"snes_type": "ksponly", "pc_type": "lu"}])
@pytest.mark.parametrize("mean", [1, 0])
def test_a_forgotten_boundary_condition_is_named(parameters, mean):
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v, (x, _) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    F = (inner(grad(u), grad(v)) - (x - 0.5 + fd.Constant(mean)) * v) * dx
    solver = AdaptiveSolver(
        fd.NonlinearVariationalProblem(F, u), u * dx, max_levels=3, solver_parameters=parameters
    )
    with pytest.raises(fd.ConvergenceError, match="Is a boundary condition missing"):
        solver.solve()
    assert not solver.history


def test_a_load_that_does_not_balance_along_the_null_space():
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    problem = fd.NonlinearVariationalProblem((inner(grad(u), grad(v)) - v) * dx, u)
    keywords = {"nullspace": fd.VectorSpaceBasis(constant=True, comm=V.comm), "max_levels": 1}
    with pytest.warns(AccuracyWarning, match="no solution.*Real space"):
        AdaptiveSolver(problem, u.dx(0) * dx, **keywords).solve()
    with pytest.raises(fd.ConvergenceError, match="multiplier in a Real space"):
        AdaptiveSolver(
            problem, u.dx(0) * dx, solver_parameters={"snes_stol": 0}, **keywords
        ).solve()


class Interrupting:
    """A coarse solver that presses Ctrl-C."""

    solver = None

    def apply(self, pc, x, y):
        if len(self.solver.history) == 2:
            signal.raise_signal(signal.SIGINT)
        x.copy(y)


def test_ctrl_c_inside_a_multigrid_cycle():
    parameters = {"ksp_type": "cg", "pc_type": "mg", "mg_coarse_pc_type": "python"}
    parameters["mg_coarse_pc_python_type"] = Interrupting
    solver = Interrupting.solver = problems.poisson().solver(
        tolerance=1e-4, solver_parameters=parameters
    )
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solver.solve()
    finally:
        signal.signal(signal.SIGINT, before)
    assert solver.reason == "error" and len(solver.history) == 2


class Scaled(fd.AuxiliaryOperatorPC):
    def form(self, pc, test, trial):
        k = petsctools.Options()[pc.getOptionsPrefix() + "k"]
        bc = fd.DirichletBC(test.function_space(), 0, "on_boundary")
        return k * inner(grad(trial), grad(test)) * dx, [bc]


def test_a_function_among_the_solver_parameters(caplog):
    case = problems.poisson()
    k = fd.Function(case.problem.u.function_space()).assign(1)
    parameters = {"ksp_type": "cg", "pc_type": "python", "pc_python_type": Scaled, "k": k}
    meets(case, 1e-3, {**parameters, "aux_pc_type": "lu"})
    assert "did not solve" not in caplog.text


def bratu():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(10), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = (u.dx(0) * v.dx(0) - 2 * fd.exp(u) * v) * dx
    return fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary"))


BRATU = 0.216936, 1.774969


def test_a_new_guess_leads_to_the_other_branch():
    problem = bratu()
    u = problem.u
    arch = sin(pi * fd.SpatialCoordinate(u.function_space().mesh())[0])
    solver = AdaptiveSolver(problem, u * dx, tolerance=1e-4)
    for height, branch in ((0, 0), (2.8, 1), (None, 1), (0, 0)):
        if height is not None:
            u.interpolate(fd.Constant(height) * arch)
        solver.solve()
        assert solver.converged and solver.estimate.goal == pytest.approx(BRATU[branch], abs=1e-4)


def test_deflation_collects_each_root_on_the_users_mesh():
    problem, known = bratu(), fd.Deflation(op=lambda a, b: (a - b) ** 2 * dx)
    options = {
        "snes_type": "python",
        "snes_python_type": "firedrake.DeflatedSNES",
        "deflated": {"snes_type": "newtonls", "snes_linesearch_type": "basic", "pc_type": "lu"},
    }
    u = problem.u
    solver = AdaptiveSolver(
        problem, u * dx, tolerance=1e-4, solver_parameters=options, appctx={"deflation": known}
    )
    goals = []
    for _ in range(2):
        u.interpolate(1.5 * sin(pi * fd.SpatialCoordinate(u.function_space().mesh())[0]))
        solver.solve()
        goals.append(solver.estimate.goal)
    assert sorted(goals) == pytest.approx(BRATU, abs=1e-4)
    assert [root.function_space() for root in known] == [u.function_space()] * 2


@pytest.mark.parallel(2)
def test_units_and_indefinite_matrices_on_two_ranks():
    mesh = fd.UnitSquareMesh(4, 4)
    W = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0)
    w, k, x = fd.Function(W), fd.Constant(1.0), fd.SpatialCoordinate(mesh)[0]
    (u, c), (v, d) = fd.split(w), fd.TestFunctions(W)
    F = (k * inner(grad(u), grad(v)) + c * v + u * d - k * (1 + fd.cos(pi * x)) * v) * dx
    for permeability in (1e-12, 1e12):
        k.assign(permeability)
        meets(Case(fd.NonlinearVariationalProblem(F, w.zero()), u * u * dx, 0.5 / pi**4), 5e-6, {})
    meets(scalar(*MATRICES["indefinite"]), 1e-4, {})
    meets(scalar(*MATRICES["non-symmetric"]), 1e-4, SCALAR_OPTIONS["gamg with sor"])


def test_running_out_of_iterations_is_no_convergence():
    diagonal = np.linspace(1, 4, 40)
    system = lambda x: diagonal * x, np.copy, np.ones(40), lambda x, residual, size: size < 1e-10
    assert diagonal * minimise_residual(*system, 50, fd.COMM_SELF) == pytest.approx(1, rel=1e-9)
    with pytest.raises(fd.ConvergenceError):
        minimise_residual(*system, 5, fd.COMM_SELF)


@pytest.mark.slow
def test_a_thin_plate_on_which_the_rough_enriched_solve_stalls():
    V = fd.VectorFunctionSpace(fd.BoxMesh(4, 4, 1, 0.5, 0.5, 1e-3), "CG", 2)
    u, v = fd.Function(V), fd.TestFunction(V)
    stress = fd.sym(grad(u)) / 1.3 + 0.3 / 1.3 / 0.4 * fd.div(u) * fd.Identity(3)
    # Kirchhoff's sag of a clamped square is 0.00126532 q / D, which this load makes 1.
    F = inner(stress, grad(v)) * dx - fd.Constant(1e-9 / 12 / 0.91 / 0.00126532) * v[2] * fd.ds(6)
    bcs = [fd.DirichletBC(V.sub(0), 0, 1), fd.DirichletBC(V.sub(1), 0, 3)]
    problem = fd.NonlinearVariationalProblem(F, u, [*bcs, fd.DirichletBC(V, 0, (2, 4))])
    solver = AdaptiveSolver(
        problem, PointValue(u[2], (0, 0, 5e-4)), tolerance=0.15, max_dofs=20_000
    )
    solver.solve()
    assert solver.converged and solver.estimate.goal == pytest.approx(1, abs=0.15)
