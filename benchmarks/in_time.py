"""AdaptiveTimeSolver: its true errors, its speed beside Irksome, its memory, and the cylinder.

python benchmarks/in_time.py [reliability] [scripts] [derivative] [speed] [memory] [cylinder]
"""

from __future__ import annotations

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import by_halving
import evolutions
import firedrake as fd
import loops
import numpy as np

from firedrake_dwr import AdaptiveTimeSolver, Level

TOLERANCES = {
    "decay": (1e-3, 1e-4, 1e-5),
    "hill": (1e-3, 1e-4, 1e-5),
    "pulse": (3e-2, 1e-2, 3e-3),
    "burgers": (1e-1, 1e-2, 1e-3),
    "string": (1e-3, 1e-4, 1e-5),
}
# These are relative.
LOOPS = {
    "burgers": (1e-3, 1e-4),
    "camassa_holm": (1e-1, 2e-2),
    "advection": (3e-2, 3e-3),
    "rossby_wave": (1e-2, 2e-3),
    "benney_luke": (1e-3, 1e-4),
    "lumped_wave": (3e-2, 5e-3),
}
# The first mesh and steps, the goal's point, and the tolerance.
RACES = {"hill": (8, 10, None, 1e-4), "pulse": (8, 30, (3.5, 0.5), 1e-3)}


def _timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - started


def _solved(name: str, *arguments: Any, **keywords: Any) -> AdaptiveTimeSolver:
    solver = AdaptiveTimeSolver(**getattr(evolutions, name)(*arguments), **keywords)
    solver.solve()
    return solver


def reliability() -> None:
    print("| problem | tolerances | true error / tolerance | estimate / true error | steps |")
    print("|---|---|---|---|---|")
    shares = []
    for name, tolerances in TOLERANCES.items():
        levels = [_solved(name, tolerance=each).history[-1] for each in tolerances]
        shares += [abs(level.error) / level.tolerance for level in levels]
        columns = (
            [f"{each:.0e}" for each in tolerances],
            [f"{each:.2f}" for each in shares[-len(levels) :]],
            [f"{level.effectivity:.2f}" for level in levels],
            [str(level.steps) for level in levels],
        )
        print(f"| {name} |", " | ".join(map(", ".join, columns)), "|", flush=True)
    print(
        f"\n{np.sum(np.array(shares) <= 1)} of {len(shares)} within the tolerance. The largest "
        f"share is {max(shares):.2f}, and the median {np.median(shares):.2f}."
    )


def scripts() -> None:
    """The loops, and at the first tolerance the author's dt against the best of some others."""
    print(
        "| script | relative tolerances | true error / tolerance | steps | its own dt / the best |"
    )
    print("|---|---|---|---|---|")
    for name, tolerances in LOOPS.items():
        make = getattr(loops, name)

        def run(tolerance: float, *step: float, make: Callable = make) -> tuple[Level, float]:
            arguments, started = make(*step), time.process_time()
            solver = AdaptiveTimeSolver.from_step(**arguments, relative_tolerance=tolerance)
            solver.solve()
            return solver.history[-1], time.process_time() - started

        levels = [run(each)[0] for each in tolerances]
        steps = [(), *((make()["end"] / count,) for count in (8, 16, 32))]
        # The least of three rounds, as one may compile or be disturbed.
        own, *others = np.min(
            [[run(tolerances[0], *s)[1] for s in steps] for _ in range(3)], axis=0
        )
        columns = (
            [f"{each:.0e}" for each in tolerances],
            [f"{abs(level.error) / level.tolerance:.2f}" for level in levels],
            [str(level.steps) for level in levels],
            [f"{own / min(own, *others):.2f}"],
        )
        print(f"| {name} |", " | ".join(map(", ".join, columns)), "|", flush=True)


def derivative() -> None:
    """Its time as a share of the run's, by a loss that is proportional to the solution."""
    print("| problem | the run | by a `Constant` | by a `Function` |\n|---|---|---|---|")
    for name, tolerance in (("decay", 1e-5), ("hill", 1e-4), ("burgers", 1e-2)):
        for _ in ("compiling", "timing"):
            problem = getattr(evolutions, name)()
            u, v = problem["u"], problem["F"].arguments()[0]
            number, field = fd.Constant(0), fd.Function(u.function_space(), name="loss")
            problem["F"] += (number + field) * u * v * fd.dx
            solver = AdaptiveTimeSolver(**problem, tolerance=tolerance, data={field: None})
            seconds = _timed(solver.solve)[1]
            shares = [_timed(solver.sensitivity, m)[1] / seconds for m in (number, field)]
        print(f"| {name} | {seconds:.1f} s | {shares[0]:.2f} | {shares[1]:.2f} |", flush=True)


def speed() -> None:
    print("| problem | tolerance | `AdaptiveTimeSolver` | Irksome, halving | ratio |")
    print("|---|---|---|---|---|")
    for name, (n, steps, point, tolerance) in RACES.items():
        make = getattr(evolutions, name)
        # Both compile their kernels first.
        _solved(name, n, steps, max_levels=3)
        by_halving.goal_of(make(n, steps), point)
        solver, ours = _timed(_solved, name, n, steps, tolerance=tolerance)
        (goal, dofs), theirs = _timed(by_halving.halved, make, n, steps, point, tolerance)
        level, error = solver.history[-1], make()["exact_goal"] - goal
        cells = [
            f"{seconds:.1f} s, {size:,} unknowns, error {abs(error):.1e}"
            for seconds, size, error in ((ours, level.dofs, level.error), (theirs, dofs, error))
        ]
        print(
            f"| {name} | {tolerance:.0e} |",
            " | ".join(cells),
            f"| {theirs / ours:.1f} |",
            flush=True,
        )


def one_level(steps: int) -> None:
    """A level of so many steps, which `memory` runs in a process of its own."""
    _solved("decay", max_levels=1)
    seconds = _timed(_solved, "decay", 96, steps, max_levels=1, memory_budget=32 * 2**20)[1]
    print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))


def memory() -> None:
    print("| steps | the solution | seconds | peak memory |\n|---|---|---|---|")
    for steps in (400, 4000):
        command = [sys.executable, __file__, "one_level", str(steps)]
        output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        seconds, peak = json.loads(output.splitlines()[-1])
        size = steps * 2 * 8 * 97**2 / 2**20
        print(f"| {steps} | {size:.0f} MiB | {seconds:.1f} | {peak:.0f} MiB |")


def cylinder() -> None:
    _solved(
        "cylinder", tolerance={"drag": 2e-2, "largest drag": 1e-2, "pressure": 1e-2}, monitor=True
    )


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (memory, reliability, scripts, derivative, speed, cylinder)
    }
    if sys.argv[1:2] == ["one_level"]:
        sys.exit(one_level(int(sys.argv[2])))
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown part {unknown.pop()!r}. The parts are {', '.join(parts)}.")
    # A new process inherits this one's peak memory, so that part always comes first.
    for name in parts:
        if name in (sys.argv[1:] or parts):
            parts[name]()
            print(flush=True)
