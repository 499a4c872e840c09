# %% [markdown]
# # Poisson: three ways to get the weights
#
# The first example of the paper is $-\Delta u = 1$ on the unit square, with $u = 0$ on the
# boundary. The goal is $J(u) = \int u \,\mathrm{d}x$. Its value is known from a Fourier series,
# so we can hold the estimate against the true error.

# %%
import matplotlib.pyplot as plt
from firedrake import *

from firedrake_dwr import AdaptiveSolver
from firedrake_dwr.pyplot import plot_effectivity, plot_solves

tolerance = PETSc.Options().getReal("tolerance", 1e-5)

mesh = UnitSquareMesh(4, 4)
V = FunctionSpace(mesh, "CG", 1)
u, v = Function(V), TestFunction(V)
F = inner(grad(u), grad(v)) * dx - v * dx
problem = NonlinearVariationalProblem(F, u, DirichletBC(V, 0, "on_boundary"))

# %% [markdown]
# The estimate weights the residuals with better approximations of the solution and the adjoint,
# here in quadratic elements. `"solve"` computes both on every mesh. `"recover"` only fits
# polynomials to the linear ones. `"smart"`, the default, starts from the fit and solves when the
# estimate shows that it must.

# %%
solvers = {}
for weights in ("solve", "recover", "smart"):
    print(f"\nweights={weights!r}")
    solvers[weights] = AdaptiveSolver(
        problem,
        goal=u * dx,
        tolerance=tolerance,
        weights=weights,
        exact_goal=0.03514425373878841,
        monitor=True,
    )
    solvers[weights].solve()

# %% [markdown]
# The effectivity, estimate over true error, is near 1 in each case. The solution is smooth, so
# recovery is good enough, and `"smart"` solves on its last mesh to confirm the stop.

# %%
figure, axes = plt.subplots(2, 3, figsize=(10, 5.5), sharey="row", layout="constrained")
for column, (weights, solver) in enumerate(solvers.items()):
    axes[0, column].set_title(f'weights="{weights}"')
    plot_effectivity(solver.history, axes=axes[0, column])
    plot_solves(solver.history, axes=axes[1, column])
figure.savefig("poisson.png")

# %% [markdown]
# ![Effectivities and enriched solves for each kind of weights](poisson.png)
