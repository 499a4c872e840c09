# %% [markdown]
# # A heated cavity: the Nusselt number
#
# Air circulates in a square between a hot left wall and a cold right one. Flow and temperature are
# coupled both ways, by the Boussinesq equations
#
# $$
# u\cdot\nabla u - \mathrm{Pr}\,\Delta u + \nabla p = \mathrm{Ra}\,\mathrm{Pr}\,T e_y, \qquad
# \nabla\cdot u = 0, \qquad u\cdot\nabla T - \Delta T = 0.
# $$
#
# The paper leaves such multiphysics problems as future work. They need nothing new here.

# %%
import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import tripcolor

from firedrake_dwr import AdaptiveSolver
from firedrake_dwr.pyplot import plot_convergence, plot_indicators

tolerance = PETSc.Options().getReal("tolerance", 1e-4)

mesh = UnitSquareMesh(6, 6, diagonal="crossed")
HOT, COLD = 1, 2
P1, P2 = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "CG", 2)
W = VectorFunctionSpace(mesh, "CG", 2) * P1 * P2
w = Function(W)
u, p, T = split(w)
v, q, s = TestFunctions(W)

Ra, Pr = Constant(1e4), Constant(0.71)
F = (
    (inner(grad(u) * u, v) + Pr * inner(grad(u), grad(v)) - Ra * Pr * T * v[1]) * dx
    - (p * div(v) + q * div(u)) * dx
    + (dot(u, grad(T)) * s + inner(grad(T), grad(s))) * dx
)
bcs = [
    DirichletBC(W.sub(0), 0, "on_boundary"),
    DirichletBC(W.sub(2), 0.5, HOT),
    DirichletBC(W.sub(2), -0.5, COLD),
]
problem = NonlinearVariationalProblem(F, w, bcs)

# %% [markdown]
# The mean Nusselt number is the heat that crosses the cavity, carried and conducted: a nonlinear
# goal. The pressure is fixed only up to a constant, and we say so as we would to Firedrake's own
# solver.

# %%
nusselt = (u[0] * T - T.dx(0)) * dx
constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
nullspace = MixedVectorSpaceBasis(W, [W.sub(0), constants, W.sub(2)])
solver = AdaptiveSolver(problem, nusselt, tolerance=tolerance, nullspace=nullspace, monitor=True)

# %% [markdown]
# A second `solve()` sees the new Rayleigh number, and starts from the last mesh and solution. That
# is continuation. Hortmann, Perić and Scheuerer's benchmark values are 2.245 and 4.522.

# %%
results = {}
for rayleigh in (1e4, 1e5):
    Ra.assign(rayleigh)
    solution = solver.solve()
    results[rayleigh] = solver.history
    print(f"Ra = {rayleigh:.0e}: Nu = {solver.estimate.goal:.5f} +- {solver.error_bar:.0e}\n")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
temperature = tripcolor(solution.subfunctions[2], axes=axes[0], cmap="coolwarm")
figure.colorbar(temperature, label="temperature")
axes[0].set_aspect("equal")
figure.colorbar(plot_indicators(solver.indicators, axes=axes[1]), label="indicator")
for rayleigh, history in results.items():
    plot_convergence(history, axes=axes[2], label=f"Ra = {rayleigh:.0e}")
figure.savefig("heated_cavity.png")

# %% [markdown]
# ![The temperature and the mesh at Ra = 1e5, and both runs' estimates](heated_cavity.png)
