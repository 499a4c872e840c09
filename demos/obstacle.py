# %% [markdown]
# # A membrane over a ball
#
# A round membrane of radius 2 is held at its rim, and a ball of radius 1 pushes it up. Where the
# two touch is not known beforehand. We want the force between them.

# %%
import matplotlib.pyplot as plt
from firedrake import *
from netgen.occ import OCCGeometry, WorkPlane

from firedrake_dwr import AdaptiveSolver, Reaction
from firedrake_dwr.pyplot import plot_convergence, plot_indicators

tolerance = PETSc.Options().getReal("tolerance", 1e-4)

disc = OCCGeometry(WorkPlane().Circle(2).Face(), dim=2)
mesh = Mesh(disc.GenerateMesh(maxh=0.6), netgen_flags={"degree": 2})
V = FunctionSpace(mesh, "CG", 2)
u, v = Function(V, name="u"), TestFunction(V)
bc = DirichletBC(V, 0, "on_boundary")
problem = NonlinearVariationalProblem(inner(grad(u), grad(v)) * dx, u, bc)

# %% [markdown]
# The ball is the lower bound. Beyond $r = 0.9$ it goes on along its tangent, far below the
# membrane. As an expression, it is as exact on every mesh.

# %%
x = SpatialCoordinate(mesh)
r, height = sqrt(inner(x, x)), sqrt(1 - 0.9**2)
ball = conditional(r < 0.9, sqrt(abs(1 - r**2)), height - 0.9 / height * (r - 0.9))

# %% [markdown]
# The exact membrane is a logarithm that meets the ball smoothly, at the radius $a$ below.

# %%
a = 0.697965148223
exact = 2 * pi * a**2 / sqrt(1 - a**2)
solver = AdaptiveSolver(
    problem, Reaction("bounds"), tolerance=tolerance, exact_goal=exact, monitor=True
)
solver.solve(bounds=(ball, None))

# %% [markdown]
# The mesh finds the circle at which the contact ends.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.colorbar(plot_indicators(solver.indicators, axes=left), label="indicator")
plot_convergence(solver.history, axes=right)
figure.savefig("obstacle.png")

# %% [markdown]
# ![The last mesh, and the error of the force](obstacle.png)
