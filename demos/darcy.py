# %% [markdown]
# # Darcy flow through a chequerboard
#
# A drop in pressure drives water from left to right through four blocks, of permeability 1 and 4
# in turn:
#
# $$u = -k\nabla p, \qquad \nabla\cdot u = 0.$$
#
# The goal is the discharge. The flow is singular where the blocks meet, yet a duality argument
# gives the answer exactly: the geometric mean of the permeabilities, 2.

# %%
import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import tripcolor

from firedrake_dwr import AdaptiveSolver
from firedrake_dwr.pyplot import plot_convergence, plot_indicators

tolerance = PETSc.Options().getReal("tolerance", 2e-3)

mesh = UnitSquareMesh(4, 4)
LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4

# %% [markdown]
# The permeability is a `Function`, as it would be if it came from data. The first mesh resolves
# it, and it is carried to each finer mesh exactly.

# %%
x, y = SpatialCoordinate(mesh)
k = Function(FunctionSpace(mesh, "DG", 0))
k.interpolate(conditional((x - 0.5) * (y - 0.5) > 0, 4, 1))

# %% [markdown]
# In the mixed form the pressure, 1 on the left and 0 on the right, is a natural condition, and the
# closed top and bottom are essential ones.

# %%
W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
u, p = TrialFunctions(W)
v, q = TestFunctions(W)
n = FacetNormal(mesh)
a = (inner(u, v) / k - p * div(v) - q * div(u)) * dx
L = -inner(v, n) * ds(LEFT)

w = Function(W)
problem = LinearVariationalProblem(a, L, w, DirichletBC(W.sub(0), 0, (BOTTOM, TOP)))

# %% [markdown]
# The goal is written with the solution `w`, not with the trial functions.

# %%
discharge = inner(split(w)[0], n) * ds(RIGHT)
solver = AdaptiveSolver(problem, discharge, tolerance=tolerance, exact_goal=2, monitor=True)
velocity, pressure = solver.solve().subfunctions

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
figure.colorbar(tripcolor(pressure, axes=axes[0]), label="pressure")
axes[0].set_aspect("equal")
figure.colorbar(plot_indicators(solver.indicators, axes=axes[1]), label="indicator")
plot_convergence(solver.history, axes=axes[2])
figure.savefig("darcy.png")

# %% [markdown]
# ![The pressure, the mesh and the error in the discharge](darcy.png)
