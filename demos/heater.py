# %% [markdown]
# # A heater that is switched on and off
#
# A square plate has cold edges, and is heated evenly from $t = 0.1$ to $t = 0.25$. We want two
# numbers at $t = 0.3$: the temperature in its middle, and the heat that has left through one edge.

# %%
import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from irksome import Dt

from firedrake_dwr import AdaptiveTimeSolver, PointValue, Reaction, TimeIntegral, VTKWriter
from firedrake_dwr.pyplot import plot_convergence, plot_steps

tolerance = PETSc.Options().getReal("tolerance", 1e-5)

V = FunctionSpace(UnitSquareMesh(4, 4), "CG", 2)
u, v = Function(V, name="temperature"), TestFunction(V)
t, dt = Constant(0), Constant(0.05)
heating = conditional(And(t > 0.1, t < 0.25), 1, 0)
F = (Dt(u) * v + inner(grad(u), grad(v)) - heating * v) * dx

# %% [markdown]
# A Fourier series gives both, to compare with. Each edge takes a quarter of the heat that is gone.

# %%
m, n = np.meshgrid(*[np.pi * np.arange(1, 40, 2)] * 2)
rates = m**2 + n**2
modes = 16 / (m * n * rates) * (np.exp(-0.05 * rates) - np.exp(-0.2 * rates))
exact = {
    "middle": np.sum(modes * np.sin(m / 2) * np.sin(n / 2)),
    "lost": (0.15 - np.sum(4 * modes / (m * n))) / 4,
}

# %% [markdown]
# A steady goal means its value at the end, and `TimeIntegral` integrates one. The solver finds the
# two switches in the form, and ends a step at each.

# %%
solver = AdaptiveTimeSolver(
    F,
    t,
    dt,
    u,
    bcs=DirichletBC(V, 0, "on_boundary"),
    end=0.3,
    goal={"middle": PointValue(u, (0.5, 0.5)), "lost": -TimeIntegral(Reaction(1))},
    relative_tolerance=tolerance,
    exact_goal=exact,
    monitor=True,
)
solver.solve()
VTKWriter("heater.pvd")(solver)

# %% [markdown]
# The steps are long while nothing happens, and short once the heater is on.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
plot_convergence(solver.history, axes=left)
plot_steps(solver, axes=right)
figure.savefig("heater.png")

# %% [markdown]
# ![The errors of each level, and the last one's steps and unknowns](heater.png)
