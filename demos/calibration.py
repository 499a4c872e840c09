# %% [markdown]
# # Calibrating a parameter
#
# A wind of unknown speed $b$ blows along a heated channel: $-u'' + b\,u' = 1$, with cold ends. We
# have measured the mean temperature, and want $b$. The mean is known in closed form, which makes
# the measurement and checks the result.

# %%
import time

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from scipy.optimize import newton

from firedrake_dwr import AdaptiveSolver

tolerance = PETSc.Options().getReal("tolerance", 1e-6)
truth = 8.0
measured = (1 / 2 - 1 / truth + 1 / np.expm1(truth)) / truth
b = Constant(4.0)


def posed(n):
    V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = (inner(grad(u), grad(v)) + (b * u.dx(0) - 1) * v) * dx
    return NonlinearVariationalProblem(F, u, DirichletBC(V, 0, (1, 2))), u * dx


# %% [markdown]
# SciPy's Newton method needs the misfit and its derivative. `sensitivity` gives that for one
# assembly, from the adjoint that the error estimate has already solved for. Each further `solve()`
# starts on the last mesh, and refines only if it must.

# %%
steps = {}


def calibrated(solver, start, accuracy):
    def misfit(speed):
        b.assign(speed)
        solver.solve()
        steps["adapted"].append((time.perf_counter() - started, abs(speed - truth)))
        return solver.estimate.goal - measured

    return newton(misfit, start, lambda _: solver.sensitivity(b), tol=accuracy)


# %% [markdown]
# Far from the answer a rough goal will do. So we calibrate with a loose tolerance first, and adapt
# again from there with the tight one.

# %%
for _ in ("to compile", "to time"):
    adapted, started, steps["adapted"] = 4.0, time.perf_counter(), []
    for allowed in (100 * tolerance, tolerance):
        solver = AdaptiveSolver(*posed(4), tolerance=allowed, max_degree=3)
        adapted = calibrated(solver, adapted, 300 * allowed)
adapted_seconds = time.perf_counter() - started

# %% [markdown]
# The other way is a fixed mesh that is fine enough for the same tolerance, where the error is
# $0.05 / n^2$. Firedrake's own solvers give the solution and the adjoint.

# %%
problem, goal = posed(int(np.sqrt(0.05 / tolerance)))
u, z = problem.u, Function(problem.u.function_space())
forward = NonlinearVariationalSolver(problem)
backward = LinearVariationalSolver(
    LinearVariationalProblem(adjoint(problem.J), derivative(goal, u), z, problem.bcs)
)


def plain_misfit(speed):
    b.assign(speed)
    forward.solve()
    steps["fixed"].append((time.perf_counter() - started, abs(speed - truth)))
    return assemble(goal) - measured


def plain_slope(speed):
    backward.solve()
    return assemble(-u.dx(0) * z * dx)


for _ in ("to compile", "to time"):
    started, steps["fixed"] = time.perf_counter(), []
    fixed = newton(plain_misfit, 4.0, plain_slope, tol=300 * tolerance)
fixed_seconds = time.perf_counter() - started
print(f"adapted meshes: b = {adapted:.5f} in {adapted_seconds:.1f} s")
print(f"one fine mesh:  b = {fixed:.5f} in {fixed_seconds:.1f} s")

# %%
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, points in steps.items():
    axes.semilogy(*np.transpose(points), marker="o", label=f"{name} mesh")
axes.set(xlabel="seconds", ylabel="error in b")
axes.legend()
figure.savefig("calibration.png")

# %% [markdown]
# ![The error in the wind's speed against time](calibration.png)
