# %% [markdown]
# # Advection and diffusion: why the mesh refines upstream
#
# Two plumes enter the unit square from below, and a circling wind carries them to its left side.
# A sensor there sees only the outer one. We solve
#
# $$b\cdot\nabla c - \varepsilon\Delta c = 0, \qquad b = (-y, x), \quad \varepsilon = 10^{-3},$$
#
# and ask for the sensor's reading.

# %%
import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import tripcolor, triplot

from firedrake_dwr import AdaptiveSolver
from firedrake_dwr.pyplot import plot_indicators

tolerance = PETSc.Options().getReal("tolerance", 1e-4)

mesh = UnitSquareMesh(16, 16)
LEFT, RIGHT, BOTTOM = 1, 2, 3
x, y = SpatialCoordinate(mesh)


def bump(distance):
    return exp(-((distance / 0.05) ** 2))


# %% [markdown]
# The form is stabilised by SUPG. Its `CellDiameter` follows each new mesh, as does the expression
# for the plumes. Had we interpolated them into a `Function`, they would keep the first mesh's
# resolution for good.

# %%
V = FunctionSpace(mesh, "CG", 1)
c, v = Function(V), TestFunction(V)
wind, epsilon, h = as_vector([-y, x]), Constant(1e-3), CellDiameter(mesh)

tau = 1 / sqrt(4 * dot(wind, wind) / h**2 + (12 * epsilon / h**2) ** 2)
residual = dot(wind, grad(c)) - epsilon * div(grad(c))
F = (dot(wind, grad(c)) * v + epsilon * inner(grad(c), grad(v))) * dx
F += tau * residual * dot(wind, grad(v)) * dx(degree=4)
bc = DirichletBC(V, bump(x - 0.3) + bump(x - 0.7), (BOTTOM, RIGHT))
problem = NonlinearVariationalProblem(F, c, bc)

reading = bump(y - 0.7) * c * ds(LEFT, degree=8)
solver = AdaptiveSolver(problem, reading, tolerance=tolerance, monitor=True)
solution = solver.solve()

# %% [markdown]
# The adjoint says how much an error made at each place changes the reading. It starts at the sensor
# and runs against the wind. The mesh is refined where both the residual and the adjoint matter:
# along the outer plume, all the way upstream. The inner plume is just as sharp, and gets few cells.

# %%
figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
figure.colorbar(tripcolor(solution, axes=axes[0]))
figure.colorbar(tripcolor(solver.adjoint_solution, axes=axes[1], cmap="magma"))
figure.colorbar(plot_indicators(solver.indicators, axes=axes[2]))
for each, title in zip(axes, ("Solution", "Adjoint", "Indicators"), strict=True):
    each.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
figure.savefig("advection_diffusion.png")

# %% [markdown]
# ![The two plumes, the adjoint and the mesh](advection_diffusion.png)

# %% [markdown]
# ## Stretched cells
#
# Now let the left wall absorb what reaches it, and let the sensor read the flux into the wall. The
# plume then falls to zero in a layer of width $\varepsilon$. Round cells must be that small along
# the wall too. With `anisotropic=True` they may be [long and thin](../tasks/stretching.md).

# %%
absorbed = NonlinearVariationalProblem(F, c, [bc, DirichletBC(V, 0, LEFT)])
flux = bump(y - 0.7) * epsilon * c.dx(0) * ds(LEFT, degree=8)
runs = {
    name: AdaptiveSolver(absorbed, flux, tolerance=10 * tolerance, anisotropic=choice, monitor=True)
    for name, choice in (("Round", False), ("Stretched", True))
}

figure, (*axes, curves) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for each, (name, run) in zip(axes, runs.items(), strict=True):
    run.solve()
    triplot(run.mesh, axes=each, interior_kw={"linewidths": 0.3})
    each.set(title=f"{name} cells at the sensor", aspect="equal", xlim=(0, 0.04), ylim=(0.68, 0.72))
    best = run.estimate.corrected_goal
    dofs, errors = zip(
        *((level.dofs, abs(best - level.estimate.goal)) for level in run.history), strict=True
    )
    curves.loglog(dofs, errors, "o-", label=name)
curves.axhline(10 * tolerance, color="grey", linestyle=":", label="Tolerance")
curves.set(xlabel="Unknowns", ylabel="Distance from the last corrected flux")
curves.legend()
figure.savefig("advection_diffusion_stretched.png")

# %% [markdown]
# ![Both meshes, and how their errors fall](advection_diffusion_stretched.png)
