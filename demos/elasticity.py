# %% [markdown]
# # A bracket of two materials, from Gmsh
#
# A steel post carries an aluminium arm, which is loaded at its tip. We want the tip's deflection
# to a relative accuracy. The mesh is {download}`bracket.msh <../../demos/bracket.msh>`, made from
# {download}`bracket.geo <../../demos/bracket.geo>`. Its labels pass to every refined mesh.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *

from firedrake_dwr import AdaptiveSolver, Goal, VTKWriter
from firedrake_dwr.pyplot import plot_convergence, plot_indicators

tolerance = PETSc.Options().getReal("tolerance", 1e-4)

mesh = Mesh(str(Path(__file__).with_name("bracket.msh")))
STEEL, ALUMINIUM, BASE, TIP = 1, 2, 11, 12

# %% [markdown]
# Each material has its own integral, in plane stress. Lengths are in cm, and stresses in MPa.


# %%
def stress(u, young, poisson):
    strain = sym(grad(u))
    return young / (1 - poisson**2) * ((1 - poisson) * strain + poisson * tr(strain) * Identity(2))


V = VectorFunctionSpace(mesh, "CG", 2)
u, v = Function(V), TestFunction(V)
steel = stress(u, Constant(210e3), Constant(0.3))
aluminium = stress(u, Constant(70e3), Constant(0.33))
traction = Constant((0, -10))
F = (
    inner(steel, grad(v)) * dx(STEEL)
    + inner(aluminium, grad(v)) * dx(ALUMINIUM)
    - inner(traction, v) * ds(TIP)
)
problem = NonlinearVariationalProblem(F, u, DirichletBC(V, 0, BASE))

# %% [markdown]
# The goal is a mean, so it is a quotient of two integrals. The callback writes each level to
# `elasticity.pvd`, for ParaView.

# %%
deflection = Goal(-u[1] * ds(TIP)) / Goal(1 * ds(TIP, domain=mesh))
solver = AdaptiveSolver(
    problem,
    deflection,
    relative_tolerance=tolerance,
    callback=VTKWriter("elasticity.pvd"),
    monitor=True,
)
solver.solve()
print(f"The tip sinks by {solver.estimate.goal:.7f} +- {solver.error_bar:.0e} cm.")

# %% [markdown]
# `transfer` rewrites anything that was written for the first mesh on the last one. Here it gives
# the energy that the arm stores.

# %%
energy = assemble(solver.transfer(inner(aluminium, grad(u)) / 2 * dx(ALUMINIUM)))
print(f"The arm stores {energy:.5f} J for each cm of its thickness.")

# %% [markdown]
# The mesh finds the inner corner, the ends of the clamped base, and the ends of the joint.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
figure.colorbar(plot_indicators(solver.indicators, axes=left), label="indicator")
plot_convergence(solver.history, axes=right)
figure.savefig("elasticity.png")

# %% [markdown]
# ![The last mesh of the bracket, and the estimated error](elasticity.png)
