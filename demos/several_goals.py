# %% [markdown]
# # Drag, lift and pressure in one run
#
# The benchmark of the [lift on a cylinder](cylinder_lift.md) asks for three numbers. One run can
# adapt a single mesh until each meets its own tolerance. The mesh and the equations are the same
# as there.

# %%
import matplotlib.pyplot as plt
from firedrake import *
from netgen.occ import OCCGeometry, WorkPlane, X

from firedrake_dwr import AdaptiveSolver, PointValue
from firedrake_dwr.pyplot import plot_convergence, plot_indicators

tolerance = PETSc.Options().getReal("tolerance", 2e-4)

channel = WorkPlane().Rectangle(2.2, 0.41).Face()
channel.edges.name = "wall"
channel.edges.Min(X).name = "inlet"
channel.edges.Max(X).name = "outlet"
disc = WorkPlane().Circle(0.2, 0.2, 0.05).Face()
disc.edges.name = "cylinder"
disc.edges.maxh = 0.025
netgen_mesh = OCCGeometry(channel - disc, dim=2).GenerateMesh(maxh=0.12)
mesh = Mesh(netgen_mesh, netgen_flags={"degree": 2})

names = netgen_mesh.GetRegionNames(dim=1)
inlet, wall, cylinder = (
    tuple(label for label, name in enumerate(names, start=1) if name == wanted)
    for wanted in ("inlet", "wall", "cylinder")
)

W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
w = Function(W)
u, p = split(w)
v, q = TestFunctions(W)
nu = Constant(1e-3)
F = (nu * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - q * div(u)) * dx

x, y = SpatialCoordinate(mesh)
inflow = as_vector([1.2 * y * (0.41 - y) / 0.41**2, 0])
bcs = [DirichletBC(W.sub(0), inflow, inlet), DirichletBC(W.sub(0), 0, wall + cylinder)]
problem = NonlinearVariationalProblem(F, w, bcs)

n = FacetNormal(mesh)
force = -500 * (nu * grad(u) * n - p * n)

# %% [markdown]
# The goals go in a dictionary, and so do their tolerances. The third goal is the difference in
# pressure between the front and the back of the cylinder.

# %%
goals = {
    "drag": force[0] * ds(cylinder),
    "lift": force[1] * ds(cylinder),
    "pressure": PointValue(p, (0.15, 0.2)) - PointValue(p, (0.25, 0.2)),
}
tolerances = {"drag": 5 * tolerance, "lift": tolerance, "pressure": tolerance / 10}
exact = {"drag": 5.57953523384, "lift": 0.010618948146, "pressure": 0.11752016697}

solver = AdaptiveSolver(problem, goals, tolerance=tolerances, exact_goal=exact, monitor=True)
solver.solve()

# %% [markdown]
# Each goal has its own value, estimate and verdict. There is still only one adjoint problem, for a
# weighted sum of the goals whose signs keep their errors from cancelling.

# %%
for name, result in solver.estimate.goals.items():
    print(f"{name} = {result.goal:.6f} +- {result.error_bar:.1e}")
solver.history.to_csv("several_goals.csv")

layout = [["mesh"] * len(goals), list(goals)]
figure, axes = plt.subplot_mosaic(
    layout, figsize=(11, 6), height_ratios=[2, 3], layout="constrained"
)
figure.colorbar(plot_indicators(solver.indicators, axes=axes["mesh"]), label="indicator")
for name in goals:
    plot_convergence(solver.history, axes=axes[name], goal=name)
figure.savefig("several_goals.png")

# %% [markdown]
# ![The last mesh, and each goal's error](several_goals.png)
