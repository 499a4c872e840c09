"""How the error of a goal's derivative falls with the goal's tolerance.

python benchmarks/derivatives.py
"""

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner

from firedrake_dwr import AdaptiveSolver

# −u″ + b u′ = 1 between cold walls has the mean (1/2 − 1/b + 1/(eᵇ − 1)) / b.
SPEED = 8.0
MEAN = (1 / 2 - 1 / SPEED + 1 / np.expm1(SPEED)) / SPEED
SLOPE = (1 / SPEED**2 - np.exp(SPEED) / np.expm1(SPEED) ** 2 - MEAN) / SPEED

if __name__ == "__main__":
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v, b = fd.Function(V), fd.TestFunction(V), fd.Constant(SPEED)
    F = (inner(grad(u), grad(v)) + (b * u.dx(0) - 1) * v) * dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, (1, 2)))
    print("| relative tolerance | unknowns | the goal's relative error | the derivative's |")
    print("|---|---|---|---|")
    for tolerance in (1e-2, 1e-3, 1e-4):
        solver = AdaptiveSolver(problem, u * dx, relative_tolerance=tolerance)
        solver.solve()
        errors = abs(solver.estimate.goal / MEAN - 1), abs(solver.sensitivity(b) / SLOPE - 1)
        print(
            f"| {tolerance:.0e} | {solver.history[-1].dofs:,} | {errors[0]:.1e} | {errors[1]:.1e} |"
        )
