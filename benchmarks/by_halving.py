"""What a user of Irksome does: halve the mesh and the step until two runs agree."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
from evolutions import Arguments
from irksome import RadauIIA, TimeStepper

# The matrix is factorised once. Radau IIA with two stages is as accurate as dG(1).
_LINEAR = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu", "mat_type": "aij"}


def goal_of(problem: Arguments, point: tuple[float, float] | None) -> float:
    """One run: the value at that `point` in the end, or else ∫∫u by the trapezoidal rule."""
    F, t, dt, u = (problem[name] for name in ("F", "t", "dt", "u"))
    u.interpolate(problem["initial"])
    stepper = TimeStepper(
        F,
        RadauIIA(2),
        t,
        dt,
        u,
        bcs=problem["bcs"],
        solver_parameters=_LINEAR,
        constant_jacobian=True,
    )
    mass = fd.assemble(F.arguments()[0] * fd.dx).dat.data_ro
    integral = 0.0
    for _ in range(round(problem["end"] / float(dt))):
        integral += float(dt) / 2 * mass @ u.dat.data_ro
        stepper.advance()
        t.assign(float(t) + float(dt))
        integral += float(dt) / 2 * mass @ u.dat.data_ro
    if point is None:
        return integral
    return float(fd.PointEvaluator(u.function_space().mesh(), [point]).evaluate(u)[0])


def halved(
    make: Callable[..., Arguments],
    n: int,
    steps: int,
    point: tuple[float, float] | None,
    tolerance: float,
) -> tuple[float, int]:
    """The goal, and the last run's unknowns summed over its steps."""
    before = None
    while True:
        problem = make(n, steps)
        goal = goal_of(problem, point)
        if before is not None and abs(goal - before) <= tolerance:
            return goal, steps * problem["u"].function_space().dim()
        before, n, steps = goal, 2 * n, 2 * steps
