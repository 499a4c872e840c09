"""Seconds to a given true error, beside NGSolve, a hand-written loop and legacy DOLFIN.

    python benchmarks/speed.py [ngsolve] [peers] [eigenvalue] [stages] [scaling] [cold] [modelling]
                               [ranks] [messages]

The variable NGSOLVE_PYTHON names a Python that has NGSolve.
Each measurement runs in a process of its own. All but "cold" first warm the kernel caches.
The peers are told the true error and stop as soon as they reach it; this package is not.
"""

from __future__ import annotations

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve()
# Debian's MPI must not see the settings of Firedrake's.
DEBIAN_PYTHON = [
    "env",
    "-i",
    "PATH=/usr/bin:/bin",
    f"HOME={Path.home()}",
    "OMP_NUM_THREADS=1",
    "/usr/bin/python3",
]
# The problem's function, its arguments, and the error to reach.
TARGETS: dict[str, tuple[str, list, float]] = {
    "Poisson": ("poisson", [], 1e-6),
    "slit p-Laplacian": ("p_laplace", [], 9e-5),
    "cylinder, drag": ("cylinder", ["drag"], 1e-4),
    "3D corner": ("corner_3d", [], 1e-2),
}


# The same, with the name that by_ngsolve.py has for it, and the degrees to try there.
RACES: dict[str, tuple[str, list, float, str, tuple[int, ...]]] = {
    "Poisson": ("poisson", [], 1e-10, "poisson", (3, 4, 5, 6)),
    "slit p-Laplacian": ("p_laplace", [], 9e-5, "p_laplace", (2, 3, 4)),
    "cylinder, drag": ("cylinder", ["drag reaction"], 1e-4, "drag", (3, 4, 5)),
}


def _last_line(command: list[str], **environment: str) -> Any:
    environment = {
        **os.environ,
        "OMP_NUM_THREADS": "1",
        "BENCHMARK_STARTED": str(time.time()),
        **environment,
    }
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def apart(function: str, *arguments: Any, ranks: int = 1, **environment: str) -> Any:
    """Call a function of ``measurements.py`` in new processes."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    script = str(HERE.with_name("measurements.py"))
    call = json.dumps([function, arguments])
    return _last_line([*launcher, sys.executable, script, call], **environment)


def _described(result: dict[str, float]) -> str:
    return (
        f"{result['seconds']:.2f} s, {result['dofs']:,} unknowns, error {abs(result['error']):.1e}"
    )


def ngsolve() -> None:
    command = [
        os.environ.get("NGSOLVE_PYTHON", sys.executable),
        str(HERE.with_name("by_ngsolve.py")),
    ]
    if subprocess.run([command[0], "-c", "import ngsolve"], capture_output=True).returncode:
        print("NGSolve is missing. Install it in an environment, and set NGSOLVE_PYTHON.")
        return
    print(
        "| problem | error | firedrake_dwr | NGSolve, best degree | ratio |\n|---|---|---|---|---|"
    )
    for name, (function, arguments, error, theirs, degrees) in RACES.items():
        ours = apart("with_degrees", function, arguments, error)
        runs = [_last_line([*command, theirs, str(error), str(degree)]) for degree in degrees]
        best = min(runs, key=lambda run: run["seconds"])
        ratio = ours["seconds"] / best["seconds"]
        print(f"| {name} | {error:.0e} | {_described(ours)} | {_described(best)} | {ratio:.2f} |")


def eigenvalue() -> None:
    ours, plain = apart("eigenvalue_times")
    print("| the L's first eigenvalue | time, size and relative error |\n|---|---|")
    print(f"| `AdaptiveEigensolver`, to ten digits | {_described(ours)} |")
    print(f"| `LinearEigensolver`, P2 after six uniform refinements | {_described(plain)} |")


def peers() -> None:
    has_dolfin = subprocess.run([*DEBIAN_PYTHON, "-c", "import dolfin"]).returncode == 0
    print("| problem | error | firedrake_dwr | by hand | DOLFIN |\n|---|---|---|---|---|")
    for name, (function, arguments, error) in TARGETS.items():
        results = [apart(each, function, arguments, error) for each in ("adaptive", "hand_written")]
        if has_dolfin and function in ("poisson", "p_laplace"):
            script = str(HERE.with_name("legacy_dolfin.py"))
            results.append(_last_line([*DEBIAN_PYTHON, script, function, str(error)]))
        cells = [
            f"{result['seconds']:.1f} s ({result['seconds'] / results[0]['seconds']:.1f}×), "
            f"{result['dofs']:,} unknowns, error {abs(result['error']):.1e}"
            for result in results
        ]
        print(f"| {name} | {error:.0e} |", " | ".join([*cells, "–"][:3]), "|", flush=True)


def stages() -> None:
    print("| problem | unknowns | primal solve | recovery, estimate and marking | ratio |")
    print("|---|---|---|---|---|")
    for name in ("Poisson", "slit p-Laplacian"):
        for dofs, primal, rest in apart("stage_times", *TARGETS[name][:2], 400_000):
            print(f"| {name} | {dofs:,} | {primal:.2f} s | {rest:.2f} s | {rest / primal:.2f} |")


def scaling() -> None:
    print(
        "| Poisson, unknowns | seconds | µs each | peak memory | kB each |\n|---|---|---|---|---|"
    )
    for size in (100_000, 1_000_000):
        result = apart("to_size", "poisson", [], size)
        dofs, seconds, memory = result["dofs"], result["seconds"], result["bytes"]
        print(
            f"| {dofs:,} | {seconds:.1f} | {1e6 * seconds / dofs:.0f} | {memory / 1e9:.2f} GB | "
            f"{(memory - result['idle bytes']) / 1e3 / dofs:.1f} |"
        )


def cold() -> None:
    def first(function: str, *arguments: Any) -> float:
        with tempfile.TemporaryDirectory() as cache:
            names = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
            return apart(function, *arguments, **dict.fromkeys(names, cache))

    print("| problem | a plain solve | the element kept | `max_degree=6` |\n|---|---|---|---|")
    for name, (function, arguments, error, *_) in RACES.items():
        plain = first("first_run", function, arguments, None)
        kept = first("first_run", function, arguments, {"tolerance": TARGETS[name][2]})
        raised = first("first_run", function, arguments, {"tolerance": error, "max_degree": 6})
        cells = [f"{seconds:.1f} s ({seconds / plain:.1f}×)" for seconds in (kept, raised)]
        print(f"| {name} | {plain:.1f} s |", " | ".join(cells), "|", flush=True)


def modelling() -> None:
    print("| problem | tolerance | without the estimate | with it |\n|---|---|---|---|")
    for name, tolerance in itertools.product(("source", "disc"), (1e-4, 1e-5)):
        without, with_it = apart("modelling_times", name, tolerance)
        print(f"| {name} | {tolerance:.0e} | {without:.2f} s | {with_it / without - 1:+.0%} |")


def ranks() -> None:
    one, two = (apart("to_size", "corner_3d", [], 250_000, ranks=n) for n in (1, 2))
    print(
        f"3D corner to {one['dofs']:,} unknowns: {one['seconds']:.1f} s on one rank, "
        f"{two['seconds']:.1f} s on two, {one['seconds'] / two['seconds']:.2f} times faster."
    )


def messages() -> None:
    print("| ranks | unknowns | PETSc's messages a rank | their kB | its reductions | Python's |")
    print("|---|---|---|---|---|---|")
    for count in (2, 4, 8):
        print(f"| {count} |", " | ".join(f"{n:,.0f}" for n in apart("traffic", ranks=count)), "|")


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (ngsolve, peers, eigenvalue, stages, scaling, cold, modelling, ranks, messages)
    }
    for name in sys.argv[1:] or parts:
        if name not in parts:
            sys.exit(f"Unknown part {name!r}. The parts are {', '.join(parts)}.")
        parts[name]()
        print(flush=True)
