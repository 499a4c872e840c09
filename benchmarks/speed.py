"""Seconds to a given true error, beside a hand-written loop and legacy DOLFIN.

    python benchmarks/speed.py [peers] [stages] [scaling] [cold] [modelling] [ranks] [messages]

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
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve()
DEBIAN_PYTHON = "/usr/bin/python3"
# The problem's function, its arguments, and the error to reach.
TARGETS: dict[str, tuple[str, list, float]] = {
    "Poisson": ("poisson", [], 1e-6),
    "slit p-Laplacian": ("p_laplace", [], 9e-5),
    "cylinder, drag": ("cylinder", ["drag"], 1e-4),
    "3D corner": ("corner_3d", [], 1e-2),
}


def _last_line(command: list[str], **environment: str) -> Any:
    environment = {**os.environ, "OMP_NUM_THREADS": "1", **environment}
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def apart(function: str, *arguments: Any, ranks: int = 1, **environment: str) -> Any:
    """Call a function of ``measurements.py`` in new processes."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    script = str(HERE.with_name("measurements.py"))
    call = json.dumps([function, arguments])
    return _last_line([*launcher, sys.executable, script, call], **environment)


def peers() -> None:
    has_dolfin = subprocess.run([DEBIAN_PYTHON, "-c", "import dolfin"]).returncode == 0
    print("| problem | error | firedrake_dwr | by hand | DOLFIN |\n|---|---|---|---|---|")
    for name, (function, arguments, error) in TARGETS.items():
        results = [apart(each, function, arguments, error) for each in ("adaptive", "hand_written")]
        if has_dolfin and function in ("poisson", "p_laplace"):
            script = str(HERE.with_name("legacy_dolfin.py"))
            results.append(_last_line([DEBIAN_PYTHON, script, function, str(error)]))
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
    print("| problem | first run | compiled libraries |\n|---|---|---|")
    for name in ("Poisson", "slit p-Laplacian"):
        with tempfile.TemporaryDirectory() as cache:
            names = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
            result = apart("adaptive", *TARGETS[name], False, **dict.fromkeys(names, cache))
            print(
                f"| {name} | {result['seconds']:.1f} s | {len(list(Path(cache).rglob('*.so')))} |"
            )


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
        part.__name__: part for part in (peers, stages, scaling, cold, modelling, ranks, messages)
    }
    for name in sys.argv[1:] or parts:
        if name not in parts:
            sys.exit(f"Unknown part {name!r}. The parts are {', '.join(parts)}.")
        parts[name]()
        print(flush=True)
