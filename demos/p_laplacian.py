# %% [markdown]
# # A p-Laplacian on a slit domain
#
# The paper's second example is nonlinear, and singular at the tip of a slit:
#
# $$-\nabla\cdot\big((|\nabla u|^2 + \varepsilon^2)\,\nabla u\big) = 1$$
#
# on $(-1, 1)^2$, cut along $x = 0$, $y < 0$. The slit's left face is free, and $u = 0$ on the rest
# of the boundary.

# %%
import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.mesh import plex_from_cell_list

from firedrake_dwr import AdaptiveSolver, PointValue
from firedrake_dwr.pyplot import plot_convergence, plot_indicators, plot_parts

tolerance = PETSc.Options().getReal("tolerance", 1e-3)

# %% [markdown]
# The first mesh has 4 × 4 squares, each halved. To cut the slit, the cells on its left get their
# own copies of the two vertices below its tip.

# %%
ticks = np.linspace(-1, 1, 5)
points = np.array([(x, y) for y in ticks for x in ticks] + [(0, -1), (0, -0.5)])
corners = [5 * row + column for row in range(4) for column in range(4)]
cells = np.array([(c, c + 1, c + 6) for c in corners] + [(c, c + 6, c + 5) for c in corners])
on_left = points[cells, 0].mean(axis=1, keepdims=True) < 0
cells[on_left & (cells == 2)] = 25
cells[on_left & (cells == 7)] = 26
mesh = Mesh(plex_from_cell_list(2, cells, points, COMM_WORLD))

# %% [markdown]
# The two faces lie at the same place, so we tell them apart by their normals. Every boundary facet
# but those of the left face gets the label `FIXED`.

# %%
FIXED = 1
x, y = SpatialCoordinate(mesh)
is_fixed = conditional(And(abs(x) < 0.1, FacetNormal(mesh)[0] > 0.5), 0, 1)
facet = TestFunction(FunctionSpace(mesh, "HDiv Trace", 0))
fixed_facets = assemble(is_fixed * facet / FacetArea(mesh) * ds).riesz_representation("l2")
mesh = RelabeledMesh(mesh, [fixed_facets], [FIXED])

# %% [markdown]
# The Jacobian vanishes at $u = 0$, so Newton's method starts from the solution of Poisson's
# equation. On each later mesh it starts from the mesh before.

# %%
V = FunctionSpace(mesh, "CG", 1)
u, v = Function(V), TestFunction(V)
bc = DirichletBC(V, 0, FIXED)
solve(inner(grad(u), grad(v)) * dx - v * dx == 0, u, bc)

epsilon = Constant(1e-10)
F = (inner(grad(u), grad(u)) + epsilon**2) * inner(grad(u), grad(v)) * dx - v * dx
problem = NonlinearVariationalProblem(F, u, bc)

# %% [markdown]
# The first goal is the integral of $u$. Giving its known value adds the true error and the
# effectivity to the table; it has no effect on the run.

# %%
print("The integral of u")
integral = AdaptiveSolver(problem, u * dx, tolerance=tolerance, exact_goal=0.717552, monitor=True)
integral.solve()
print(f"\n{integral.estimate}")

# %% [markdown]
# The second is the value at a point near the lower left corner.

# %%
print("\nThe value of u at a point")
goal = PointValue(u, (-np.sqrt(0.8), -np.sqrt(0.8)))
point = AdaptiveSolver(
    problem, goal, tolerance=tolerance / 100, exact_goal=0.04501097, monitor=True
)
point.solve()

# %% [markdown]
# One equation gives two quite different meshes. The integral's error falls like 1/unknowns, as it
# would for a smooth solution, and the remainder, which measures the nonlinearity, falls faster.

# %%
figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
for row, (title, solver) in zip(axes, [("Integral", integral), ("Point", point)], strict=True):
    row[0].set_title(f"{title}: the last mesh")
    figure.colorbar(plot_indicators(solver.indicators, axes=row[0]), label="indicator")
    plot_convergence(solver.history, axes=row[1])
    plot_parts(solver.history, axes=row[2])
figure.savefig("p_laplacian.png")

# %% [markdown]
# ![The mesh, the error and its parts for each goal](p_laplacian.png)
