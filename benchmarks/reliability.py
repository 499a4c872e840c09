"""Does the tolerance hold? True error over tolerance, for many problems and tolerances.

python benchmarks/reliability.py [--modes default ...] [--problems Poisson ...] [--runs]
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import engineering
import layers
import numpy as np
import problems
import spectra

from firedrake_dwr import AccuracyWarning

# Each problem with its tightest tolerance, which lies well above the doubt in its exact value.
PROBLEMS: dict[str, tuple[Callable[[], problems.Case], float]] = {
    "Poisson": (problems.poisson, 1e-5),
    "Poisson, P2": (partial(problems.poisson, degree=2), 1e-8),
    "p-Laplacian, integral": (problems.p_laplace, 3e-4),
    "p-Laplacian, point": (partial(problems.p_laplace, "point"), 3e-6),
    "cylinder, drag": (partial(problems.cylinder, "drag"), 3e-4),
    "cylinder, lift": (partial(problems.cylinder, "lift"), 5e-5),
    "cylinder, pressure": (partial(problems.cylinder, "pressure"), 1e-5),
    "cylinder, drag by Reaction": (partial(problems.cylinder, "drag reaction"), 1e-4),
    "wall flux by Reaction": (problems.wall_flux, 1e-4),
    "frame, value": (problems.frame, 3e-6),
    "frame, derivative, P2": (partial(problems.frame, "derivative", degree=2), 5e-6),
    "sine data": (problems.sine_data, 1e-5),
    "interior penalty": (problems.interior_penalty, 2e-5),
    "mixed Poisson": (problems.mixed_poisson, 1e-5),
    "two layers": (problems.two_layers, 2e-6),
    "stretched": (problems.stretched, 2e-4),
    "disc": (problems.disc, 5e-5),
    "3D corner": (problems.corner_3d, 5e-4),
    "boundary layer": (problems.boundary_layer, 2e-5),
    "reaction": (problems.reaction, 1e-3),
    "source by data=": (problems.interpolated_source, 1e-4),
    "source by a callable": (partial(problems.interpolated_source, "callable"), 2e-4),
    "point source": (problems.point_source, 1e-5),
    "disc by snap": (problems.polygon_disc, 5e-5),
    "sphere by snap": (problems.sphere, 1e-3),
    "disc, Netgen degree 1": (partial(problems.disc, mesh_degree=1), 5e-5),
    "cut wall": (problems.cut_wall, 5e-4),
    "cut inclusion": (problems.inclusion, 2e-4),
    "cut load": (problems.cut_load, 2e-6),
    "singular source": (problems.rough_source, 2e-2),
    "area above a threshold": (problems.hot_area, 2e-4),
    "largest value": (engineering.torsion, 1e-5),
    "largest slope, P2": (partial(engineering.torsion, "slope", 2), 2e-6),
    "NAFEMS LE1": (engineering.membrane, 3e-2),
    "obstacle, integral": (engineering.ball, 5e-4),
    "obstacle, force, P2": (partial(engineering.ball, "force", 2), 3e-5),
    "chain, integral": (engineering.chain, 1e-6),
    "chain, point": (partial(engineering.chain, "centre"), 2e-6),
    "ellipse by a STEP file": (engineering.ellipse, 2e-4),
}
# Those that are run with stretched cells alone.
LAYERS: dict[str, tuple[Callable[[], problems.Case], float]] = {
    "wall": (layers.wall, 2e-5),
    "wall, P3": (partial(layers.wall, 1e-4, 3, jolt=0.3, n=5), 1e-7),
    "wall, interior penalty": (layers.wall_by_penalty, 1e-5),
    "round wall, P2": (partial(layers.round_wall, degree=2), 1e-5),
    "wall in 3D, P3": (partial(layers.wall, 2e-2, 3, dimension=3, n=2), 3e-4),
    "oblique front, P2": (layers.front, 1e-6),
    "bent front, P2": (partial(layers.front, is_bent=True), 1e-6),
    "outflow, flux, P2": (partial(layers.outflow, degree=2), 1e-3),
    "outflow, SUPG": (partial(layers.outflow, "mean", is_stabilised=True), 1e-4),
}
# The same for eigenvalues, with relative tolerances.
SPECTRA: dict[str, tuple[Callable[[], spectra.Spectrum], float]] = {
    "eigenvalues, square": (spectra.square, 3e-4),
    "eigenvalues, L": (spectra.drum, 3e-4),
    "eigenvalues, drift": (spectra.drift, 1e-4),
    "eigenvalues, swirl": (spectra.swirl, 3e-4),
    "eigenvalues, Maxwell": (spectra.maxwell, 3e-4),
    "eigenvalue, Stokes": (spectra.stokes, 1e-5),
    "eigenvalue, Stokes on L": (partial(spectra.stokes, "L"), 1e-4),
    "eigenvalues, cube": (spectra.cube, 1e-3),
}
MODES = {
    "default": {},
    "max_degree=6": {"max_degree": 6},
    "anisotropic": {"anisotropic": True},
    "confirm=False": {"confirm": False},
    "recover": {"weights": "recover"},
}


def tolerances_of(name: str, mode: str) -> np.ndarray:
    if name in SPECTRA:
        return SPECTRA[name][1] * np.logspace(
            1.5, 0, 3 * (mode not in ("confirm=False", "recover"))
        )
    count = 5 * (name in PROBLEMS or mode == "anisotropic")
    return (PROBLEMS | LAYERS)[name][1] * np.logspace(2, 0, count)


def error_over_tolerance(name: str, tolerance: float, mode: str, verbose: bool) -> float | None:
    """The ratio for one run: infinite if it does not converge, ``None`` if it is refused.

    Of several eigenvalues, the worst counts.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            if name in SPECTRA:
                solver = SPECTRA[name][0]().solver(relative_tolerance=tolerance, **MODES[mode])
                solver.solve()
            else:
                solver = (PROBLEMS | LAYERS)[name][0]().run(tolerance=tolerance, **MODES[mode])
        except ValueError as error:
            if "no recovery" not in str(error):
                raise
            return None
    last = solver.history[-1]
    ratio = max(abs(goal.error) / goal.tolerance for goal in last.estimate.goals.values() or [last])
    if verbose:
        print(
            f"{name:26} {mode:14} tolerance {tolerance:.1e}  error {ratio:5.2f}  "
            f"bar {last.error_bar / last.tolerance:4.2f}  levels {len(solver.history):2}  "
            f"degree {last.degree}  unknowns {last.dofs:7}  warnings {len(caught)}",
            flush=True,
        )
    return ratio if solver.converged else np.inf


def summary(ratios: list[float | None]) -> str:
    known = np.array([ratio for ratio in ratios if ratio is not None])
    if not len(known):
        return "–"
    return f"{(known <= 1).sum()}/{len(known)}, {np.median(known):.2f}, {known.max():.2f}"


def main() -> None:
    names = [*PROBLEMS, *SPECTRA, *LAYERS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--runs", action="store_true", help="print every run")
    arguments = parser.parse_args()

    rows: dict[str, list[list]] = {}
    for name in arguments.problems:
        rows[name] = [
            [
                error_over_tolerance(name, tolerance, mode, arguments.runs)
                for tolerance in tolerances_of(name, mode)
            ]
            for mode in arguments.modes
        ]
    rows["all"] = [sum(column, []) for column in zip(*rows.values(), strict=True)]
    print("Runs within the tolerance, then the median and the largest error over tolerance.\n")
    print("| problem |", " | ".join(arguments.modes), "|\n|" + "---|" * (len(arguments.modes) + 1))
    for name, columns in rows.items():
        print(f"| {name} |", " | ".join(map(summary, columns)), "|")


if __name__ == "__main__":
    main()
