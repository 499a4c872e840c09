# %% [markdown]
# # A point value, against uniform refinement
#
# This is the problem of deal.II's tutorial step-14: $-\Delta u = 1$ in a square frame, with $u = 0$
# on its boundary. We want $u(3/4, 3/4)$. The four inner corners are singular, and their error
# spreads through the whole frame, so refining near the point alone would not do.

# %%
import matplotlib.pyplot as plt
from firedrake import *
from netgen.occ import OCCGeometry, WorkPlane

from firedrake_dwr import AdaptiveSolver, PointValue
from firedrake_dwr.pyplot import plot_convergence, plot_indicators

tolerance = PETSc.Options().getReal("tolerance", 2e-5)
point, exact = (0.75, 0.75), 0.0334473

outer = WorkPlane().MoveTo(-1, -1).Rectangle(2, 2).Face()
hole = WorkPlane().MoveTo(-0.5, -0.5).Rectangle(1, 1).Face()
mesh = Mesh(OCCGeometry(outer - hole, dim=2).GenerateMesh(maxh=0.25))

V = FunctionSpace(mesh, "CG", 1)
u, v = Function(V), TestFunction(V)
a, L = inner(grad(TrialFunction(V)), grad(v)) * dx, v * dx
problem = LinearVariationalProblem(a, L, u, DirichletBC(V, 0, "on_boundary"))

adaptive = AdaptiveSolver(
    problem, PointValue(u, point), tolerance=tolerance, exact_goal=exact, monitor=True
)
adaptive.solve()

# %% [markdown]
# For comparison we refine every cell, until we have more unknowns. `marking` takes any
# function from the indicators to a marker.


# %%
def every_cell(indicators):
    return Function(indicators.function_space()).assign(1)


print("\nUniform refinement")
uniform = AdaptiveSolver(
    problem,
    PointValue(u, point),
    marking=every_cell,
    max_dofs=8 * adaptive.history[-1].dofs,
    exact_goal=exact,
    monitor=True,
)
uniform.solve()

# %% [markdown]
# The adapted mesh is fine at the point and at the nearest corner, and coarse on the far side of
# the frame. Uniform refinement is held back by the corners, to an error like
# unknowns$^{-2/3}$.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
figure.colorbar(plot_indicators(adaptive.indicators, axes=left), label="indicator")
plot_convergence(adaptive.history, axes=right, label="adaptive")
dofs, errors = zip(*[(level.dofs, abs(level.error)) for level in uniform.history], strict=True)
right.plot(dofs, errors, "x--", label="uniform: true error")
right.legend(fontsize="small")
figure.savefig("point_value.png")

# %% [markdown]
# ![The adapted mesh, and its error beside that of uniform refinement](point_value.png)
