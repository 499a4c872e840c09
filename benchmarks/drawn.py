"""How often does a run say "converged", give no warning, and miss? On drawn, rough problems.

python benchmarks/drawn.py [--seeds FIRST COUNT] [--families corner ...] [--anisotropic] [--runs]
"""

from __future__ import annotations

import argparse
import time
import warnings
import zlib
from typing import NamedTuple

import numpy as np
from rough import FAMILIES

from firedrake_dwr import AccuracyWarning

# It keeps a run that cannot converge short.
MAX_DOFS = 60_000


class Outcome(NamedTuple):
    #: The true error over the tolerance.
    ratio: float
    #: Whether it converged without a warning.
    is_claimed: bool


def outcome(family: str, seed: int, verbose: bool = False, **keywords: bool) -> Outcome:
    random = np.random.default_rng([zlib.crc32(family.encode()), seed])
    drawn, started = FAMILIES[family](random), time.process_time()
    share, degree = 10 ** random.uniform(*drawn.powers), [None, None, 4][random.integers(3)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        solver = drawn.solver(
            relative_tolerance=share, max_dofs=MAX_DOFS, max_degree=degree, **keywords
        )
        solver.solve(**drawn.arguments)
    values = [each.goal for each in solver.estimate.goals.values() or [solver.estimate]]
    ratio = np.abs(np.divide(values, drawn.exact) - 1).max() / share
    said = [str(each.message) for each in caught if each.category is AccuracyWarning]
    if verbose:
        last = solver.history[-1]
        print(
            f"{family:20} seed {seed:4}  tolerance {share:.1e}  error {ratio:6.2f}  "
            f"levels {len(solver.history):2}  degree {last.degree}  unknowns {last.dofs:8}  "
            f"{time.process_time() - started:5.1f} s  {solver.reason}  {''.join(said[:1])[:60]}",
            flush=True,
        )
    return Outcome(ratio, solver.converged and not said)


def row(name: str, outcomes: list[Outcome]) -> str:
    claimed = np.array([each.ratio for each in outcomes if each.is_claimed])
    cells = len(outcomes), len(claimed), (claimed > 1).sum(), f"{claimed.max(initial=0):.2f}"
    return f"| {name} | {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=(2000, 42))
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--runs", action="store_true", help="print every run")
    parser.add_argument("--anisotropic", action="store_true")
    arguments = parser.parse_args()
    seeds = range(arguments.seeds[0], sum(arguments.seeds))
    found = {
        family: [
            outcome(family, seed, arguments.runs, anisotropic=arguments.anisotropic)
            for seed in seeds
        ]
        for family in arguments.families
    }
    print("| family | runs | converged, no warning | of these, missed | worst, in tolerances |")
    print("|---|---|---|---|---|")
    for name, outcomes in {**found, "all": sum(found.values(), [])}.items():
        print(row(name, outcomes))


if __name__ == "__main__":
    main()
