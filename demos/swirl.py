# %% [markdown]
# # Complex eigenvalues: mixing in a stirred disc
#
# A dye diffuses in a disc that turns at the rate $w$, and is absorbed at its rim. The operator
# $-\Delta + w\,(-y, x) \cdot \nabla$ is not symmetric. Its eigenvalues are $j^2 \pm i m w$, for
# each zero $j$ of the Bessel function $J_m$: a pattern decays at the real part, and turns at the
# imaginary one.

# %%
import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import tripcolor
from scipy.special import jn_zeros

from firedrake_dwr import AdaptiveEigensolver
from firedrake_dwr.pyplot import plot_effectivity

tolerance = PETSc.Options().getReal("tolerance", 3e-4)
w = 3
still, turning = (jn_zeros(m, 1)[0] ** 2 for m in (0, 1))
exact = [still, turning + 1j * w, turning - 1j * w]

mesh = UnitDiskMesh(2)
x, y = SpatialCoordinate(mesh)
V = FunctionSpace(mesh, "CG", 1)
u, v = TrialFunction(V), TestFunction(V)
a = (inner(grad(u), grad(v)) + dot(w * as_vector([-y, x]), grad(u)) * v) * dx
problem = LinearEigenproblem(a, u * v * dx, DirichletBC(V, 0, "on_boundary"))

# %% [markdown]
# The mesh is a polygon, and `snap="auto"` moves each new vertex onto the circle. The estimates of
# the pair are complex, like the pair itself.

# %%
solver = AdaptiveEigensolver(
    problem, 3, relative_tolerance=tolerance, snap="auto", exact_goal=exact, monitor=True
)
solver.solve()

# %% [markdown]
# In a real build of Firedrake, a complex eigenfunction comes as two real functions.

# %%
figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
for own, part, title in zip(axes, solver.eigenfunction(1), ("real", "imaginary"), strict=False):
    tripcolor(part, axes=own, cmap="RdBu_r")
    own.set(title=f"{title} part", aspect="equal")
plot_effectivity(solver.history, axes=axes[2])
figure.savefig("swirl.png")

# %% [markdown]
# ![The two parts of a turning mode, and each eigenvalue's effectivity](swirl.png)
