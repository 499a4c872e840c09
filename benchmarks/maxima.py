"""The time of a run for a Maximum, over that for the PointValue at its known place.

python benchmarks/maxima.py
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

import engineering
from problems import Case

PEAKS: dict[str, tuple[Callable[..., Case], float]] = {
    "the largest value, P1": (engineering.torsion, 1e-5),
    "the largest slope, P1": (partial(engineering.torsion, "slope", 1), 1e-3),
    "the largest slope, P2": (partial(engineering.torsion, "slope", 2), 1e-5),
    "NAFEMS LE1": (engineering.membrane, 5e-2),
}


def seconds(case: Case, tolerance: float) -> float:
    started = time.process_time()
    case.run(tolerance=tolerance)
    return time.process_time() - started


if __name__ == "__main__":
    print("| peak | tolerance | `Maximum` / `PointValue` |\n|---|---|---|")
    for name, (make, tolerance) in PEAKS.items():
        # The first run warms the caches.
        searched, known = (
            min(seconds(make(at_known_place=is_known), tolerance) for _ in range(4))
            for is_known in (False, True)
        )
        print(f"| {name} | {tolerance:.0e} | {searched / known:.1f} |", flush=True)
