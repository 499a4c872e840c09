# %% [markdown]
# # A loop of your own
#
# `ErrorEstimator` estimates the error on one mesh and refines nothing. Use it when you want to
# solve, mark or remesh in your own way, or only to learn how good a mesh is.
#
# The problem is Laplace's equation on the unit square, with $u = \sin \pi x$ on the top and zero on
# the other sides. The goal is the integral of $u$.

# %%
import matplotlib.pyplot as plt
from firedrake import *
from mpi4py import MPI

from firedrake_dwr import ErrorEstimator
from firedrake_dwr.pyplot import plot_indicators

tolerance = PETSc.Options().getReal("tolerance", 5e-5)
exact = 2 * tanh(pi / 2) / pi**2


def laplace(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    x, y = SpatialCoordinate(mesh)
    bc = DirichletBC(V, sin(pi * x) * sinh(pi * y) / sinh(pi), "on_boundary")
    return NonlinearVariationalProblem(inner(grad(u), grad(v)) * dx, u, bc)


# %% [markdown]
# Our rule marks the cells whose indicator is at least a fifth of the largest.


# %%
def mark(indicators):
    sizes = abs(indicators.dat.data_ro)
    largest = indicators.comm.allreduce(sizes.max(initial=0), MPI.MAX)
    marker = Function(indicators.function_space())
    marker.dat.data[:] = sizes >= largest / 5
    return marker


# %% [markdown]
# The solver and the refinement are Firedrake's. The estimate includes the error of interpolating
# the boundary data. It has a sign, so it can also correct the goal.
#
# This loop stops on the bare estimate. It has none of the margin in `AdaptiveSolver`'s error bar.

# %%
mesh = UnitSquareMesh(4, 4)
estimates = {}
while True:
    problem = laplace(mesh)
    NonlinearVariationalSolver(problem).solve()

    estimator = ErrorEstimator(problem, problem.u * dx, weights="solve", exact_goal=exact)
    estimate = estimator.estimate()
    dofs = problem.u.function_space().dim()
    estimates[dofs] = estimate
    print(f"{dofs:6} unknowns: estimate {estimate.total:+.2e}, true error {estimate.error:+.2e}")
    if abs(estimate.total) < tolerance:
        break
    mesh = mesh.refine_marked_elements(mark(estimator.indicators()))

print(f"\n{estimate}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
figure.colorbar(plot_indicators(estimator.indicators(), axes=left), label="indicator")
for name, marker in (("goal", "o-"), ("corrected_goal", "s-")):
    errors = [abs(exact - getattr(each, name)) for each in estimates.values()]
    right.loglog(list(estimates), errors, marker, label=name)
right.set(xlabel="unknowns", ylabel="true error")
right.legend()
figure.savefig("own_loop.png")

# %% [markdown]
# ![The last mesh, and the errors of the goal and the corrected goal](own_loop.png)
