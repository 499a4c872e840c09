# %% [markdown]
# # Three dimensions, under MPI
#
# A script needs no change to run in parallel:
#
# ```sh
# mpiexec -n 2 python parallel_3d.py
# ```
#
# A cube is heated evenly, $-\Delta u = 1$. Three faces are kept cold, and the three that meet at
# $(1, 1, 1)$ are insulated. The goal is the temperature at that corner, the hottest point.

# %%
import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

from firedrake_dwr import AdaptiveSolver, CheckpointWriter, PointValue
from firedrake_dwr.pyplot import plot_convergence, plot_indicators

tolerance = PETSc.Options().getReal("tolerance", 5e-4)

mesh = UnitCubeMesh(4, 4, 4)
V = FunctionSpace(mesh, "CG", 1)
u, v = Function(V), TestFunction(V)
F = inner(grad(u), grad(v)) * dx - v * dx
problem = NonlinearVariationalProblem(F, u, DirichletBC(V, 0, (1, 3, 5)))

# %% [markdown]
# Separation of variables gives the exact value.

# %%
i, j = np.meshgrid(np.arange(1, 200, 2), np.arange(1, 200, 2))
rate = np.pi / 2 * np.hypot(i, j)
signs = (-1) ** ((i + j) // 2 - 1)
exact = np.sum(16 * signs / (np.pi**2 * i * j * rate**2) * (1 - 1 / np.cosh(rate)))

# %% [markdown]
# Solver options apply on every mesh, so we can use algebraic multigrid. The table is printed once,
# and the callback keeps the last finished level in a `CheckpointFile`.

# %%
solver = AdaptiveSolver(
    problem,
    PointValue(u, (1, 1, 1)),
    tolerance=tolerance,
    solver_parameters={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
    exact_goal=exact,
    callback=CheckpointWriter("parallel_3d.h5"),
    monitor=True,
)
solver.solve()

# %% [markdown]
# Refinement is deepest at one corner, and would leave one rank with most of the work. The solver
# redistributes the mesh when that happens.

# %%
shares = mesh.comm.allgather(int(solver.mesh.cell_set.size))
PETSc.Sys.Print(f"Cells on each rank: {shares}")

# %% [markdown]
# A mesh can only be drawn in serial, so the first rank reads the checkpoint on its own. For a large
# mesh, use `VTKWriter` and ParaView.

# %%
if mesh.comm.rank == 0:
    with CheckpointFile("parallel_3d.h5", "r", comm=COMM_SELF) as file:
        indicators = file.load_function(file.load_mesh(), "indicators")
    figure = plt.figure(figsize=(10, 4.2), layout="constrained")
    left = figure.add_subplot(1, 2, 1, projection="3d", azim=35)
    figure.colorbar(plot_indicators(indicators, axes=left), label="indicator")
    plot_convergence(solver.history, axes=figure.add_subplot(1, 2, 2))
    figure.savefig("parallel_3d.png")

# %% [markdown]
# ![The surface of the last mesh, and the error at the corner](parallel_3d.png)
