# %% [markdown]
# # A parameter from a measured history
#
# A hot rod cools through its ends, and a thermometer in its middle is read six times. Which
# conductivity explains the readings? Here they are made from the exact solution for 0.3.

# %%
import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from scipy.optimize import least_squares

from firedrake_dwr import AdaptiveTimeSolver, At, PointValue

tolerance = PETSc.Options().getReal("tolerance", 1e-5)

truth, times = 0.3, np.linspace(0.1, 0.6, 6)
odd = np.pi * np.arange(1, 40, 2)
readings = np.exp(-truth * np.outer(times, odd**2)) @ (4 * np.sin(odd / 2) / odd)

V = FunctionSpace(UnitIntervalMesh(8), "CG", 2)
u, u_old, v = Function(V), Function(V).assign(1), TestFunction(V)
conductivity, dt = Constant(1), Constant(0.01)
F = ((u - u_old) / dt * v + conductivity * inner(grad(u), grad(v))) * dx
step = NonlinearVariationalProblem(F, u, DirichletBC(V, 0, "on_boundary"))

# %% [markdown]
# Each reading is a goal, so each is computed to the tolerance, and has its own derivative.

# %%
goals = {f"t = {time:.1f}": At(PointValue(u, 0.5), time) for time in times}
solver = AdaptiveTimeSolver.from_step(
    step, previous=u_old, dt=dt, end=0.6, goal=goals, tolerance=tolerance
)
tried = {}


def misfits(guess):
    conductivity.assign(guess[0])
    solver.solve()
    tried[guess[0]] = np.array([goal.goal for goal in solver.estimate.goals.values()])
    return tried[guess[0]] - readings


def slopes(guess):
    return np.array([[slope] for slope in solver.sensitivity(conductivity).values()])


(fitted,) = least_squares(misfits, [0.6], slopes, bounds=(0.01, 10), xtol=10 * tolerance).x
PETSc.Sys.Print(f"The conductivity is {fitted:.5f}, after {len(tried)} runs.")

# %%
figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
for guess, values in list(tried.items())[:4]:
    axes.plot(times, values, label=f"conductivity {guess:.4f}")
axes.plot(times, readings, "ko", label="readings")
axes.set(xlabel="time", ylabel="temperature in the middle")
axes.legend()
figure.savefig("cooling_curve.png")

# %% [markdown]
# ![The readings, and the first guesses](cooling_curve.png)
