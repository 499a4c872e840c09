# %% [markdown]
# # A mesh that follows a pulse
#
# A wind carries a narrow puff down a channel, $u_t + u_x = \varepsilon \Delta u$, and we want its
# height on arrival. That is 5/17. The first mesh has three cells across the puff, and every cell
# that it has passed is wasted, so no one mesh suits the whole run.

# %%
import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import tripcolor, triplot
from irksome import Dt
from matplotlib.animation import PillowWriter

from firedrake_dwr import AdaptiveTimeSolver, PointValue
from firedrake_dwr.pyplot import plot_convergence, plot_steps

tolerance = PETSc.Options().getReal("tolerance", 1e-2)

mesh = RectangleMesh(32, 8, 4, 1)
V = FunctionSpace(mesh, "CG", 1)
u, v = Function(V, name="u"), TestFunction(V)
x, y = SpatialCoordinate(mesh)
t, dt = Constant(0), Constant(0.1)

diffusion = 1e-3
F = (Dt(u) * v + u.dx(0) * v + diffusion * inner(grad(u), grad(v))) * dx
puff = exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.005)

# %% [markdown]
# The form is the one that Irksome's `TimeStepper` would take. The initial value is an expression,
# so each mesh sees it afresh. Every level is one run over the whole span.

# %%
solver = AdaptiveTimeSolver(
    F,
    t,
    dt,
    u,
    bcs=DirichletBC(V, 0, 1),
    initial=puff,
    end=3,
    goal=PointValue(u, (3.5, 0.5)),
    tolerance=tolerance,
    exact_goal=5 / 17,
    monitor=True,
)
solver.solve()
print(solver.estimate)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
plot_convergence(solver.history, axes=left)
plot_steps(solver, axes=right)
figure.savefig("pulse.png")

# %% [markdown]
# ![The error of each level, and the last one's steps and unknowns](pulse.png)
#
# `trajectory()` gives the solution at each step, on the mesh of that time.

# %%
figure, axes = plt.subplots(figsize=(8, 2.3), layout="constrained")
film, next_frame = PillowWriter(fps=8), 0.0
with film.saving(figure, "pulse.gif", dpi=90):
    for time, solution in solver.trajectory():
        if time < next_frame - 1e-9:
            continue
        next_frame += 0.1
        axes.clear()
        tripcolor(solution, axes=axes, cmap="Oranges", vmin=0, vmax=0.6)
        lines = {"linewidths": 0.2, "edgecolors": "k", "facecolors": "none"}
        edges = {"linewidths": 0}
        triplot(solution.function_space().mesh(), axes=axes, interior_kw=lines, boundary_kw=edges)
        axes.set(title=f"t = {time:.1f}", xlim=(0, 4), ylim=(0, 1), aspect="equal")
        film.grab_frame()

# %% [markdown]
# ![The mesh follows the puff, and is coarse again behind it](pulse.gif)
