# %% [markdown]
# # The peak stress of a heated part
#
# A steel plate with rounded corners has an elliptic hole. The hole is 100 K hotter than the rim, so
# the plate is strained. We want its largest von Mises stress, and the place of that. It takes two
# solves in a row, and a mesh that follows the part's CAD file.

# %%
import matplotlib.pyplot as plt
from firedrake import *
from netgen import occ

from firedrake_dwr import AdaptiveSolver, Maximum, VTKWriter
from firedrake_dwr.pyplot import plot_convergence, plot_indicators

tolerance = PETSc.Options().getReal("tolerance", 5e-3)

# %% [markdown]
# An eighth of the plate is enough, by symmetry. Lengths are in mm. The mesh has flat facets and
# knows nothing of the curves, as if it came from Gmsh.

# %%
block = occ.Box((0, 0, 0), (40, 24, 6))
block = block.MakeFillet([block.edges.Nearest((40, 24, 3))], 12)
block.faces.name = "rim"
for name, axis in zip("xyz", (occ.X, occ.Y, occ.Z), strict=True):
    block.faces.Min(axis).name = name
block.faces.Max(occ.Z).name = "top"
hole = occ.WorkPlane(occ.Axes((0, 0, -1))).Ellipse(16, 10).Face().Extrude(8)
hole.faces.name = "hole"
part = block - hole
part.WriteStep("plate.step")

drawn = occ.OCCGeometry(part).GenerateMesh(maxh=8)
mesh = Mesh(Mesh(drawn).coordinates.copy(deepcopy=True))
names = drawn.GetRegionNames(codim=1)
ids = {name: [i for i, each in enumerate(names, 1) if each == name] for name in names}

# %% [markdown]
# The first problem finds the temperature. The second holds it, and finds the displacement.

# %%
Q = FunctionSpace(mesh, "CG", 2)
T, s = Function(Q, name="temperature"), TestFunction(Q)
walls = [DirichletBC(Q, 100, ids["hole"]), DirichletBC(Q, 0, ids["rim"])]
heat = NonlinearVariationalProblem(inner(grad(T), grad(s)) * dx, T, walls)

V = VectorFunctionSpace(mesh, "CG", 2)
u, v = Function(V, name="displacement"), TestFunction(V)
young, poisson, expansion = 210e3, 0.3, 12e-6
strain = sym(grad(u)) - expansion * T * Identity(3)
stress = young / (1 + poisson) * (strain + poisson / (1 - 2 * poisson) * tr(strain) * Identity(3))
planes = [DirichletBC(V.sub(i), 0, ids[name]) for i, name in enumerate("xyz")]
solid = NonlinearVariationalProblem(inner(stress, grad(v)) * dx, u, planes)

# %% [markdown]
# One tolerance covers both problems, and the geometry. With `max_degree`, the cells bend too.

# %%
von_mises = sqrt(3 / 2 * inner(dev(stress), dev(stress)))
solver = AdaptiveSolver(
    [heat, solid],
    Maximum(von_mises),
    relative_tolerance=tolerance,
    snap="plate.step",
    max_degree=3,
    callback=VTKWriter("hot_plate.pvd"),
    monitor=True,
)
temperature, displacement = solver.solve()
place = solver.location()
print(f"The peak is {solver.estimate.goal:.1f} +- {solver.error_bar:.1f} MPa, at {place.round(1)}.")

# %%
figure = plt.figure(figsize=(10, 4.2), layout="constrained")
left = figure.add_subplot(1, 2, 1, projection="3d", azim=-125, elev=35, computed_zorder=False)
figure.colorbar(plot_indicators(solver.indicators, axes=left), label="indicator")
left.scatter(*place, color="red", label="the peak")
left.set(zticks=[0, 6])
left.legend()
plot_convergence(solver.history, axes=figure.add_subplot(1, 2, 2))
figure.savefig("hot_plate.png")

# %% [markdown]
# ![The surface of the last mesh with the peak's place, and the estimated error](hot_plate.png)
