"""The three examples of Endtmayer, Langer and Wick on adaptive quadrilaterals.

    python benchmarks/paper.py [EXAMPLE ...] [--max-dofs N] [--pictures DIRECTORY]

It prints the counterparts of the paper's two tables in Markdown, and draws its plots of error,
effectivity and enriched solves. docs/method/paper.md discusses the results.
"""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import numpy as np
import problems
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc

from firedrake_dwr import AdaptiveSolver, BulkMarking, ErrorEstimate, History, Level

#: The paper's names for the three kinds of weights.
MODES = {"new": "smart", "full": "solve", "int": "recover"}

CENTRE, RADIUS, OBSTACLE = np.array([0.2, 0.2]), 0.05, 5


def onto_cylinder(points: np.ndarray) -> np.ndarray:
    offsets = points - CENTRE
    return CENTRE + RADIUS * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)


def channel_mesh() -> fd.MeshGeometry:
    """A grid whose four cells round the cylinder give way to a ring of eight, with Q2 geometry."""
    xs, ys = [0, 0.1, 0.2, 0.3, 0.41, 0.55, 0.75, 1, 1.3, 1.7, 2.2], [0, 0.1, 0.2, 0.3, 0.41]
    points = np.array([(x, y) for x in xs for y in ys])
    grid = np.arange(len(points)).reshape(len(xs), len(ys))
    cells = np.stack([grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]], -1).reshape(
        -1, 4
    )
    outer = grid[[1, 2, 3, 3, 3, 2, 1, 1], [1, 1, 1, 2, 3, 3, 3, 2]]
    inner = len(points) + np.arange(len(outer))
    ring = np.column_stack([outer, np.roll(outer, -1), np.roll(inner, -1), inner])
    cells = np.vstack([cells[(cells != grid[2, 2]).all(axis=1)], ring])
    points = np.vstack([points, onto_cylinder(points[outer])])
    used, cells = np.unique(cells, return_inverse=True)

    plex = plex_from_cell_list(2, cells.reshape(-1, 4), points[used], fd.COMM_WORLD)
    plex.createLabel("Face Sets")
    for facet in range(*plex.getHeightStratum(1)):
        if plex.getSupportSize(facet) == 1:
            x, y = plex.computeCellGeometryFVM(facet)[1]
            sides = np.isclose([y, x, y, x], [0, 2.2, 0.41, 0])
            plex.setLabelValue("Face Sets", facet, 1 + sides.argmax() if sides.any() else OBSTACLE)
    straight = fd.Mesh(plex)

    V = fd.VectorFunctionSpace(straight, "Q", 2)
    coordinates = fd.Function(V).interpolate(fd.SpatialCoordinate(straight))
    nodes, positions = fd.DirichletBC(V, 0, OBSTACLE).nodes, coordinates.dat.data_with_halos
    positions[nodes] = onto_cylinder(positions[nodes])
    return fd.Mesh(coordinates)


def lift() -> problems.Case:
    """The lift with Q2–Q1, enriched to Q4–Q2."""
    case = problems.cylinder("lift", channel_mesh(), (OBSTACLE,))
    case.keywords.update(enrichment=(2, 1), snap={OBSTACLE: onto_cylinder})
    return case


@dataclass(frozen=True)
class Example:
    title: str
    make: Callable[[], problems.Case]


EXAMPLES = {
    "poisson": Example("Poisson, integral", lambda: problems.poisson(quadrilateral=True)),
    "integral": Example("p-Laplace, integral", lambda: problems.p_laplace(quadrilateral=True)),
    "point": Example("p-Laplace, point", lambda: problems.p_laplace("point", quadrilateral=True)),
    "lift": Example("Navier–Stokes, lift", lift),
}


def run(example: str, mode: str, max_dofs: int) -> AdaptiveSolver:
    """One of the paper's modes, in small steps like the paper's; or the solver's "default"."""
    keywords: dict[str, object] = {}
    if mode != "default":
        keywords = {"weights": MODES[mode], "confirm": False, "marking": BulkMarking(0.3)}
    if mode == "new":
        # With its constants given, "smart" solves only when the paper's algorithm does.
        keywords.update(c_u=0.5, c_z=0.5)
    solver = EXAMPLES[example].make().solver(max_dofs=max_dofs, **keywords)
    solver.solve()
    return solver


def solves(history: History) -> tuple[np.ndarray, np.ndarray]:
    """The enriched adjoint and primal solves up to each level."""
    estimates = [level.estimate for level in history]
    return (
        np.cumsum([estimate.enriched_adjoint_solves for estimate in estimates]),
        np.cumsum([estimate.enriched_primal_solves for estimate in estimates]),
    )


def paper_steps(estimate: ErrorEstimate) -> list[ErrorEstimate | None]:
    """The estimates after the four steps of the paper's Table 2, where they were taken."""
    found: list[ErrorEstimate | None] = [estimate.steps[0], None, None, None]
    for before, after in itertools.pairwise(estimate.steps):
        if after.enriched_primal_solves > before.enriched_primal_solves:
            found[2] = after
        else:
            found[3 if after.enriched_primal_solves else 1] = after
    return found


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["--:"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def table_1(new: History, interpolated: History) -> str:
    """Sizes, effectivities, solves and errors of "new" beside those of "int"."""

    def columns(level: Level | None) -> list[str]:
        if level is None:
            return [""] * 5
        estimate = level.estimate
        indices = [f"{abs(index):.2f}" for index in (estimate.effectivity_h, estimate.effectivity)]
        return [f"{level.dofs:,}", f"{level.enriched_dofs:,}", *indices, f"{abs(level.error):.2e}"]

    names = ["unknowns", "enriched", "$I_h$", "$I$", "error"]
    levels = itertools.zip_longest(new, *solves(new), interpolated)
    return markdown(
        ["ℓ", f"*new*: {names[0]}", *names[1:], "z", "u", f"*int*: {names[0]}", *names[1:]],
        (
            [number, *columns(left), *((z, u) if left else ("", "")), *columns(right)]
            for number, (left, z, u, right) in enumerate(levels, 1)
        ),
    )


def table_2(new: History) -> str:
    """I_eff,h, I_eff,R and I_eff after each step of each level."""

    def cell(step: ErrorEstimate | None) -> str:
        if step is None:
            return "×"
        indices = (step.effectivity_h, step.effectivity_r, step.effectivity)
        return " / ".join(f"{abs(index):.2f}" for index in indices)

    return markdown(
        ["ℓ", "unknowns", "error", "1: recover", "2: solve z₂", "3: solve u₂", "4: solve z₂"],
        (
            [number, f"{level.dofs:,}", f"{abs(level.error):.2e}"]
            + [cell(step) for step in paper_steps(level.estimate)]
            for number, level in enumerate(new, 1)
        ),
    )


def summary(histories: dict[str, dict[str, History]]) -> str:
    """How each run ended."""
    rows = []
    for example, runs in histories.items():
        for mode, history in runs.items():
            last, (z, u) = history[-1], solves(history)
            median = np.median([abs(level.effectivity) for level in history])
            figures = [f"{last.dofs:,}", f"{abs(last.error):.1e}", f"{median:.2f}", z[-1], u[-1]]
            rows.append([EXAMPLES[example].title, mode, len(history), *figures])
    return markdown(
        ["example", "mode", "levels", "unknowns", "error", "median $I$", "z", "u"], rows
    )


def draw_history(example: str, runs: dict[str, History], directory: Path) -> None:
    """Error against unknowns; effectivity and the share of enriched solves against the level."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.9), layout="constrained")
    figure.suptitle(EXAMPLES[example].title)
    errors, indices, shares = figure.subplots(1, 3)
    for mode, style in zip(MODES, ("C0o-", "C1s-", "C2^-"), strict=True):
        history, numbers = runs[mode], range(1, len(runs[mode]) + 1)
        dofs, sizes = np.abs([(level.dofs, level.error) for level in history]).T
        errors.loglog(dofs, sizes, style, markersize=4, label=mode)
        whole, part = np.abs([(x.effectivity, x.estimate.effectivity_h) for x in history]).T
        indices.plot(numbers, whole, style, markersize=4)
        indices.plot(numbers, part, style[:2] + ":")

    new = runs["new"]
    dofs, sizes = np.abs([(level.dofs, level.error) for level in new]).T
    errors.loglog(dofs, 3 * np.median(sizes * dofs) / dofs, "k--", lw=1, label="slope −1")
    if example == "integral":
        remainders = [abs(level.estimate.remainder) for level in new]
        errors.loglog(dofs, remainders, "C5-.", label="remainder (new)")
    numbers, (adjoint, primal) = np.arange(1, len(new) + 1), solves(new)
    shares.plot(numbers, adjoint / numbers, "C3o-", markersize=4, label="adjoint solves (new)")
    shares.plot(numbers, primal / numbers, "C4s--", markersize=4, label="primal solves (new)")

    errors.set(xlabel="unknowns", ylabel="error")
    indices.set(xlabel="level", ylabel="effectivity; dotted: of $η_h$ alone")
    shares.set(xlabel="level", ylabel="enriched solves so far / level")
    shares.set_ylim(-0.05, max(1.05, shares.get_ylim()[1]))
    if indices.get_ylim()[1] > 3:
        indices.set_yscale("log")
    for axes in (errors, indices, shares):
        axes.grid(alpha=0.3)
    for axes in (indices, shares):
        axes.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(loc="outside lower center", ncols=7)
    figure.savefig(directory / f"paper_{example}.png", dpi=90)


def draw_mesh(example: str, mesh: fd.MeshGeometry, directory: Path) -> None:
    from firedrake.pyplot import triplot
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplots()
    triplot(mesh, axes=axes, interior_kw={"linewidths": 0.2}, boundary_kw={"linewidths": 0.5})
    axes.set_aspect("equal")
    axes.margins(0.01)
    axes.set_axis_off()
    figure.savefig(directory / f"paper_{example}_mesh.png", dpi=100, bbox_inches="tight")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("examples", nargs="*", help=f"some of {list(EXAMPLES)}; by default all")
    parser.add_argument("--max-dofs", type=int, default=20_000)
    parser.add_argument("--pictures", type=Path, help="a directory for the plots")
    options = parser.parse_args(arguments)
    for name in ("--max-dofs", "--pictures"):
        PETSc.Options().delValue(name)  # or PETSc reports them as unused
    if unknown := set(options.examples) - set(EXAMPLES):
        parser.error(f"there is no example {min(unknown)!r}; choose from {list(EXAMPLES)}")

    histories = {}
    for example in options.examples or EXAMPLES:
        solvers = {mode: run(example, mode, options.max_dofs) for mode in (*MODES, "default")}
        histories[example] = runs = {mode: solver.history for mode, solver in solvers.items()}
        if example == "point":
            PETSc.Sys.Print(f"Table 1\n\n{table_1(runs['new'], runs['int'])}\n")
        if example == "lift":
            PETSc.Sys.Print(f"Table 2\n\n{table_2(runs['new'])}\n")
        if options.pictures and fd.COMM_WORLD.rank == 0:
            options.pictures.mkdir(parents=True, exist_ok=True)
            draw_history(example, runs, options.pictures)
        if options.pictures and fd.COMM_WORLD.size == 1:
            draw_mesh(example, solvers["new"].mesh, options.pictures)
    PETSc.Sys.Print(summary(histories))


if __name__ == "__main__":
    main()
