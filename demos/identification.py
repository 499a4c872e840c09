# %% [markdown]
# # A parameter, identified to a tolerance
#
# A square plate is heated evenly and has cold edges, so $-q \Delta u = 1$. Its temperature was
# measured as 0.02. Which conductivity $q$ fits that best? The answer depends on the mesh, so we
# make $q$ itself the goal.

# %%
import matplotlib.pyplot as plt
from firedrake import *

from firedrake_dwr import AdaptiveSolver
from firedrake_dwr.pyplot import plot_convergence, plot_indicators

tolerance = PETSc.Options().getReal("tolerance", 1e-5)

# %% [markdown]
# At the best fit, the misfit plus the equation, weighted by a multiplier $z$, is stationary in
# $u$, $z$ and $q$. Its derivative is one nonlinear problem for all three, and needs no optimiser.

# %%
mesh = UnitSquareMesh(4, 4)
V = FunctionSpace(mesh, "CG", 2)
W = V * V * FunctionSpace(mesh, "R", 0)
w = Function(W)
u, z, q = split(w)
lagrangian = ((u - 0.02) ** 2 / 2 + q * inner(grad(u), grad(z)) - z) * dx
bcs = [DirichletBC(W.sub(i), 0, "on_boundary") for i in range(2)]
problem = NonlinearVariationalProblem(derivative(lagrangian, w), w, bcs)

# %% [markdown]
# Newton's method needs a guess in which $q$ has an effect.

# %%
x, y = SpatialCoordinate(mesh)
w.sub(0).interpolate(0.03 * sin(pi * x) * sin(pi * y))
w.sub(2).assign(2)

# %% [markdown]
# The square's area is 1, so the integral of $q$ is its value.

# %%
solver = AdaptiveSolver(problem, q * dx, tolerance=tolerance, exact_goal=2.4221748, monitor=True)
solver.solve()
print(f"The conductivity is {solver.estimate.goal:.6f} +- {solver.error_bar:.0e}.")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.colorbar(plot_indicators(solver.indicators, axes=left), label="indicator")
plot_convergence(solver.history, axes=right)
figure.savefig("identification.png")

# %% [markdown]
# ![The last mesh, and the error of the conductivity](identification.png)
