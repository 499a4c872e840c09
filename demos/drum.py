# %% [markdown]
# # The L-shaped drum
#
# The frequencies of a membrane are the roots of the eigenvalues of $-\Delta$. On an L, the first
# mode is singular in the inner corner, so uniform refinement gains less than a digit for each
# fourfold mesh. Trefethen and Betcke computed the values that we compare with.

# %%
import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import tripcolor
from netgen.occ import OCCGeometry, WorkPlane

from firedrake_dwr import AdaptiveEigensolver
from firedrake_dwr.pyplot import plot_convergence, plot_indicators

tolerance = PETSc.Options().getReal("tolerance", 1e-8)
exact = [9.639723844021941, 15.197251926454, 2 * pi**2]

shape = WorkPlane().MoveTo(-1, -1).Rectangle(2, 2).Face() - WorkPlane().Rectangle(1, 1).Face()
mesh = Mesh(OCCGeometry(shape, dim=2).GenerateMesh(maxh=0.5))
V = FunctionSpace(mesh, "CG", 1)
u, v = TrialFunction(V), TestFunction(V)
problem = LinearEigenproblem(
    inner(grad(u), grad(v)) * dx, u * v * dx, DirichletBC(V, 0, "on_boundary")
)

# %% [markdown]
# Each eigenvalue is a goal, and the run ends when all three meet the tolerance. The solver starts
# from linear elements, and raises their degree as far as that pays.

# %%
indicators = []
solver = AdaptiveEigensolver(
    problem,
    3,
    relative_tolerance=tolerance,
    max_degree=6,
    exact_goal=exact,
    monitor=True,
    callback=lambda solver: indicators.append(solver.indicators),
)
solver.solve()
for i in range(3):
    print(f"{solver.eigenvalue(i):.12f} +- {solver.error_bar[i]:.0e}")

# %% [markdown]
# The mesh is graded into the corner, and stays coarse elsewhere.

# %%
figure, (top, bottom) = plt.subplots(2, 3, figsize=(10, 6.5), layout="constrained")
for i, axes in enumerate(top):
    tripcolor(solver.eigenfunction(i)[0], axes=axes, cmap="RdBu_r", norm=plt.Normalize(-1.3, 1.3))
    axes.set(title=f"{solver.eigenvalue(i):.8f}", aspect="equal")
for axes, level, title in zip(bottom, (0, -1), ("first mesh", "last mesh"), strict=False):
    plot_indicators(indicators[level], axes=axes)
    axes.set_title(title)
plot_convergence(solver.history, axes=bottom[2], goal=0)
figure.savefig("drum.png")

# %% [markdown]
# ![The first three modes, two meshes, and the first eigenvalue's error](drum.png)
