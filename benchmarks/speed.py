"""Seconds to a given true error, beside NGSolve, a hand-written loop and legacy DOLFIN.

    python benchmarks/speed.py [ngsolve] [peers] [eigenvalue] [stages] [scaling] [solids] [cold]
                               [modelling] [ranks] [messages]

The variable NGSOLVE_PYTHON names a Python that has NGSolve. BASELINE may name a checkout of another
version, with which "ngsolve", "scaling", "solids", "cold" and "ranks" are then measured too.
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
from functools import partial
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
RACES_IN_3D = {
    "Fichera": ("fichera", [], 2e-4, "fichera", (3, 4, 5)),
    "beam": ("beam", [], 2e-4, "beam", (2, 3, 4)),
}
# The problem's function, the solver's keywords, and whether the kernel caches start empty.
SOLIDS: dict[str, tuple[str, dict[str, float], bool]] = {
    "Fichera, to 2e-5": ("fichera", {"tolerance": 2e-5, "max_degree": 6}, False),
    "plate, to 40,000 unknowns": ("plate", {"max_dofs": 40_000}, False),
    "flow, to 1%, with compiling": ("flow", {"relative_tolerance": 1e-2}, True),
    "cooling cube, to 3e-5": ("cooling_cube", {"tolerance": 3e-5}, False),
}
#: The environments in which this version, and the one to compare with, are imported.
VERSIONS: dict[str, dict[str, str]] = {"": {}}
if baseline := os.environ.get("BASELINE"):
    VERSIONS[" (baseline)"] = {"PYTHONPATH": baseline}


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


def from_scratch(function: str, *arguments: Any, **environment: str) -> Any:
    """The same with empty caches."""
    with tempfile.TemporaryDirectory() as cache:
        names = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
        return apart(function, *arguments, **dict.fromkeys(names, cache), **environment)


def again(function: str, *arguments: Any, **keywords: Any) -> Any:
    """The second of two calls, whose peak memory then owes nothing to the compiler."""
    apart(function, *arguments, **keywords)
    return apart(function, *arguments, **keywords)


def _described(result: dict[str, float]) -> str:
    return (
        f"{result['seconds']:.2f} s, {result['dofs']:,} unknowns, error {abs(result['error']):.1e}"
    )


def ngsolve() -> None:
    python = os.environ.get("NGSOLVE_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import ngsolve"], capture_output=True).returncode:
        print("NGSolve is missing. Install it in an environment, and set NGSOLVE_PYTHON.")
        return
    print(
        "| problem | error | firedrake_dwr | NGSolve, best degree | ratio |\n|---|---|---|---|---|"
    )
    for name, (function, arguments, error, theirs, degrees) in (RACES | RACES_IN_3D).items():
        command = [python, str(HERE.with_name(f"by_ngsolve{'_3d' * (name in RACES_IN_3D)}.py"))]
        runs = [_last_line([*command, theirs, str(error), str(degree)]) for degree in degrees]
        best = min(runs, key=lambda run: run["seconds"])
        for version, environment in VERSIONS.items():
            keywords = {"tolerance": error, "max_degree": 6}
            ours = apart("best", function, arguments, keywords, 4, **environment)
            cells = _described(ours), _described(best), f"{ours['seconds'] / best['seconds']:.2f}"
            print(f"| {name}{version} | {error:.0e} |", " | ".join(cells), "|", flush=True)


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
    def each(result: dict[str, float]) -> float:
        return (result["bytes"] - result["idle bytes"]) / 1e3 / result["dofs"]

    print("| Poisson in P1 | unknowns | time | memory for each unknown |\n|---|---|---|---|")
    plain = apart("plain_poisson", 475_000)
    runs = {"one plain solve": plain}
    for version, environment in VERSIONS.items():
        apart("once", "poisson", [], {"max_dofs": 20_000}, **environment)
        run = apart("once", "poisson", [], {"max_dofs": 480_000}, **environment)
        runs[f"a whole run{version}"] = run
    for name, run in runs.items():
        seconds = f"{run['seconds']:.1f} s ({run['seconds'] / plain['seconds']:.1f}×)"
        memory = f"{each(run):.1f} kB ({each(run) / each(plain):.1f}×)"
        print(f"| {name} | {run['dofs']:,} | {seconds} | {memory} |")


def solids() -> None:
    print("| problem | unknowns | time | peak memory |\n|---|---|---|---|")
    for name, (function, keywords, is_cold) in SOLIDS.items():
        for version, environment in VERSIONS.items():
            run = (from_scratch if is_cold else again)(
                "once", function, [], keywords, **environment
            )
            cells = f"{run['dofs']:,} | {run['seconds']:.1f} s | {run['bytes'] / 1e9:.2f} GB"
            print(f"| {name}{version} | {cells} |", flush=True)


def cold() -> None:
    print("| problem | a plain solve | the element kept | `max_degree=6` |\n|---|---|---|---|")
    for name, (function, arguments, error, *_) in RACES.items():
        first = partial(from_scratch, "first_run", function, arguments)
        plain = first(None)
        for version, environment in VERSIONS.items():
            kept = first({"tolerance": TARGETS[name][2]}, **environment)
            raised = first({"tolerance": error, "max_degree": 6}, **environment)
            cells = [f"{seconds:.1f} s ({seconds / plain:.1f}×)" for seconds in (kept, raised)]
            print(f"| {name}{version} | {plain:.1f} s |", " | ".join(cells), "|", flush=True)


def modelling() -> None:
    print("| problem | tolerance | without the estimate | with it |\n|---|---|---|---|")
    for name, tolerance in itertools.product(("source", "disc"), (1e-4, 1e-5)):
        without, with_it = apart("modelling_times", name, tolerance)
        print(f"| {name} | {tolerance:.0e} | {without:.2f} s | {with_it / without - 1:+.0%} |")


def ranks() -> None:
    print("| Fichera in P2, unknowns | one rank | two ranks | speed-up |\n|---|---|---|---|")
    for (size, runs), version in itertools.product(((63_000, 3), (250_000, 1)), VERSIONS):
        call = "best", "fichera", [2], {"max_dofs": size}, runs
        one, two = (apart(*call, ranks=n, **VERSIONS[version]) for n in (1, 2))
        # Ties between symmetric cells may fall differently, and so may the last level's size.
        gain = one["seconds"] / one["dofs"] / (two["seconds"] / two["dofs"])
        cells = f"{one['seconds']:.1f} s | {two['seconds']:.1f} s | {gain:.2f}"
        print(f"| {one['dofs']:,} and {two['dofs']:,}{version} | {cells} |", flush=True)


def messages() -> None:
    print("| ranks | unknowns | PETSc's messages a rank | their kB | its reductions | Python's |")
    print("|---|---|---|---|---|---|")
    for count in (2, 4, 8):
        print(f"| {count} |", " | ".join(f"{n:,.0f}" for n in apart("traffic", ranks=count)), "|")


if __name__ == "__main__":
    alone = ngsolve, peers, eigenvalue, stages, scaling, solids, cold, modelling
    parts = {part.__name__: part for part in (*alone, ranks, messages)}
    for name in sys.argv[1:] or parts:
        if name not in parts:
            sys.exit(f"Unknown part {name!r}. The parts are {', '.join(parts)}.")
        parts[name]()
        print(flush=True)
