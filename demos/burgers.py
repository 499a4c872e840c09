# %% [markdown]
# # A script with a loop over steps
#
# Burgers' equation steepens a sine into a front. The script is the usual one, with backward Euler.
# We want the kinetic energy that is left at $t = 0.5$.

# %%
import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

from firedrake_dwr import AdaptiveTimeSolver
from firedrake_dwr.pyplot import plot_steps

tolerance = PETSc.Options().getReal("tolerance", 1e-5)

mesh = UnitSquareMesh(8, 8)
V, (x, y) = VectorFunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
u, u_old, v, dt = Function(V), Function(V), TestFunction(V), Constant(1 / 30)
F = inner((u - u_old) / dt + grad(u) * u, v) * dx + 0.02 * inner(grad(u), grad(v)) * dx
step = NonlinearVariationalProblem(F, u)

# %% [markdown]
# The loop would solve `step` and copy `u` into `u_old`, fifteen times. This takes its place. The
# answer is that of Burgers' equation, and not that of backward Euler.

# %%
solver = AdaptiveTimeSolver.from_step(
    step,
    previous=u_old,
    dt=dt,
    end=0.5,
    initial=(sin(pi * x), 0),
    goal=inner(u, u) * dx,
    tolerance=tolerance,
    monitor=True,
)
solution = solver.solve()

# %% [markdown]
# The solution is at hand for any time, and not only where a step ends.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
line = np.column_stack([np.linspace(0, 1, 200), np.full(200, 0.5)])
for time, state in solver.trajectory([0, 0.15, 0.3, 0.5]):
    speeds = PointEvaluator(state.function_space().mesh(), line).evaluate(state)
    left.plot(line[:, 0], speeds[:, 0], label=f"t = {time}")
left.set(xlabel="x", ylabel="velocity")
left.legend()
plot_steps(solver, axes=right)
figure.savefig("burgers.png")

# %% [markdown]
# ![The velocity at four times, and the steps](burgers.png)
