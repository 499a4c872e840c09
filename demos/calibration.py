# %% [markdown]
# # Calibrating a parameter
#
# An L-shaped plate is heated evenly, kept cold at its edge, and loses heat through its faces:
# $-\Delta u + b\,u = 1$. We have measured its total heat, and want the loss rate $b$. Here a very
# accurate run with $b = 8$ stands in for the measurement.

# %%
import time

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from netgen.occ import OCCGeometry, WorkPlane
from scipy.optimize import newton

from firedrake_dwr import AdaptiveSolver

tolerance = PETSc.Options().getReal("tolerance", 3e-5)
truth = 8.0
b = Constant(truth)
shape = WorkPlane().MoveTo(-1, -1).Rectangle(2, 2).Face() - WorkPlane().Rectangle(1, 1).Face()
mesh = Mesh(OCCGeometry(shape, dim=2).GenerateMesh(maxh=0.5))


def posed(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = (inner(grad(u), grad(v)) + (b * u - 1) * v) * dx
    return NonlinearVariationalProblem(F, u, DirichletBC(V, 0, "on_boundary")), u * dx


reference = AdaptiveSolver(*posed(mesh), tolerance=tolerance / 100, max_degree=3)
reference.solve()
measured = reference.estimate.corrected_goal

# %% [markdown]
# SciPy's Newton method needs the misfit and its derivative. `sensitivity` gives that for one
# assembly, from the adjoint that the error estimate has already solved for. Each further `solve()`
# starts on the last mesh, and refines only if it must.

# %%
steps = {}


def calibrated(solver, start, accuracy):
    def misfit(rate):
        b.assign(rate)
        solver.solve()
        steps["adapted"].append((time.perf_counter() - started, abs(rate - truth)))
        return solver.estimate.goal - measured

    return newton(misfit, start, lambda _: solver.sensitivity(b), tol=accuracy)


# %% [markdown]
# Far from the answer a rough goal will do. So we calibrate with a loose tolerance first, and adapt
# again from there with the tight one.

# %%
for _ in ("to compile", "to time"):
    adapted, started, steps["adapted"] = 4.0, time.perf_counter(), []
    for allowed in (30 * tolerance, tolerance):
        solver = AdaptiveSolver(*posed(mesh), tolerance=allowed, max_degree=3)
        adapted = calibrated(solver, adapted, 100 * allowed)
adapted_seconds = time.perf_counter() - started

# %% [markdown]
# The other way is a fixed mesh. We grant it the coarsest uniform one that meets the same tolerance,
# and do not count the search. Firedrake's own solvers give the solution and the adjoint.

# %%
b.assign(truth)
problem, goal = posed(mesh)
while abs(assemble(goal) - measured) > tolerance:
    mesh = MeshHierarchy(mesh, 1)[-1]
    problem, goal = posed(mesh)
    NonlinearVariationalSolver(problem).solve()
u, z = problem.u, Function(problem.u.function_space())
forward = NonlinearVariationalSolver(problem)
backward = LinearVariationalSolver(
    LinearVariationalProblem(adjoint(problem.J), derivative(goal, u), z, problem.bcs)
)


def plain_misfit(rate):
    b.assign(rate)
    forward.solve()
    steps["fixed"].append((time.perf_counter() - started, abs(rate - truth)))
    return assemble(goal) - measured


def plain_slope(rate):
    backward.solve()
    return assemble(-u * z * dx)


for _ in ("to compile", "to time"):
    started, steps["fixed"] = time.perf_counter(), []
    fixed = newton(plain_misfit, 4.0, plain_slope, tol=100 * tolerance)
fixed_seconds = time.perf_counter() - started
print(f"adapted meshes: b = {adapted:.5f} in {adapted_seconds:.1f} s")
print(f"one fine mesh:  b = {fixed:.5f} in {fixed_seconds:.1f} s, on {u.dat.data.size} unknowns")

# %%
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, points in steps.items():
    axes.semilogy(*np.transpose(points), marker="o", label=f"{name} mesh")
axes.set(xlabel="seconds", ylabel="error in b")
axes.legend()
figure.savefig("calibration.png")

# %% [markdown]
# ![The error in the loss rate against time](calibration.png)
