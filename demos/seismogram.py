# %% [markdown]
# # A wave, its source from a table, and its peak
#
# A short tremor in the middle of a square sends out a wave. The script has three levels in time and
# a lumped mass, and its loop would give `tremor` a new value for each step. We want the largest
# displacement at a receiver, and when it comes.

# %%
import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from scipy.interpolate import CubicSpline

from firedrake_dwr import AdaptiveTimeSolver, PointValue, TimeMaximum

tolerance = PETSc.Options().getReal("tolerance", 2e-3)

mesh = UnitSquareMesh(10, 10)
V, (x, y) = FunctionSpace(mesh, "KMV", 2), SpatialCoordinate(mesh)
u, v, dt, tremor = TrialFunction(V), TestFunction(V), Constant(0.001), Constant(0)
u_next, u_now, u_before = Function(V), Function(V), Function(V)
F = (u - 2 * u_now + u_before) / (dt * dt) * v * dx(scheme="KMV", degree=2)
F += 1.5**2 * dot(grad(u_now), grad(v)) * dx
F -= 2000 * tremor * exp(-200 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)) * v * dx
step = LinearVariationalProblem(lhs(F), rhs(F), u_next)

# %% [markdown]
# The table has Ricker's wavelet. Any function of the time will do as the definition of `tremor`.

# %%
times = np.linspace(0, 0.6, 121)
squares = (4 * np.pi * (times - 0.3)) ** 2
table = CubicSpline(times, (1 - 2 * squares) * np.exp(-squares))

receiver = (0.75, 0.5)
solver = AdaptiveTimeSolver.from_step(
    step,
    previous=(u_now, u_before),
    dt=dt,
    end=0.6,
    data={tremor: lambda t: table(t)},
    goal=TimeMaximum(PointValue(u_now, receiver)),
    tolerance=tolerance,
    monitor=True,
)
solver.solve()
PETSc.Sys.Print(f"The peak comes at t = {solver.location():.4f}.")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
trace = [
    PointEvaluator(state.function_space().mesh(), [receiver]).evaluate(state)[0]
    for _, state in solver.trajectory(times[::2])
]
left.plot(times[::2], trace)
left.plot(solver.location(), solver.estimate.goal, "o")
left.set(xlabel="time", ylabel="displacement at the receiver")
figure.colorbar(tripcolor(solver.solution_at(solver.location()), axes=right))
right.set(aspect="equal", title="at the time of the peak")
figure.savefig("seismogram.png")

# %% [markdown]
# ![The receiver's record with its peak, and the wave at that time](seismogram.png)
