"""Pictures of a run, in the manner of ``firedrake.pyplot``.

Each function draws on ``axes``, or on a new figure, and returns its artists. Other keywords go to
matplotlib. A history can be drawn on any rank; a mesh only in serial.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_dwr.meshes.common.cells import cell_nodes, corner_coordinates
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.output.writers import named
from firedrake_dwr.records.estimates import PARTS, ErrorEstimate, GoalEstimate, Level, Name
from firedrake_dwr.records.tables import printable

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.collections import Collection, LineCollection, PolyCollection
    from matplotlib.colors import ListedColormap, LogNorm
    from matplotlib.container import BarContainer
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch, StepPatch
    from matplotlib.ticker import MaxNLocator
    from mpl_toolkits.mplot3d import Axes3D
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
except ImportError as error:
    raise ImportError(
        "firedrake_dwr.pyplot needs matplotlib. Run: pip install matplotlib"
    ) from error

__all__ = [
    "plot_convergence",
    "plot_effectivity",
    "plot_indicators",
    "plot_parts",
    "plot_solves",
    "plot_steps",
]

# Indicators this far below the largest are round-off or symmetry, and share the lowest colour.
_INDICATOR_RANGE = 1e-6
# Viridis without its dark end, on which the mesh's edges would not show.
_COLOURS = ListedColormap(plt.get_cmap("viridis")(np.linspace(0.3, 1, 256)))


def plot_convergence(
    history: Sequence[Level],
    axes: Axes | None = None,
    *,
    goal: Name | None = None,
    **kwargs: object,
) -> list[Line2D]:
    """Draw the estimate, the true error if it is known, and the tolerance, against the unknowns.

    With several goals each has a colour; `goal` picks one by name.
    """
    series = _goal_series(history, goal)
    axes = _axes(axes, "unknowns", "error in the goal")
    lines = []
    for prefix, estimates in series.items():
        totals = _sizes([estimate.total for estimate in estimates])
        line = _line(axes, history, totals, kwargs, marker="o", label=f"{prefix}estimate")
        lines.append(line)
        colour = line.get_color()
        errors = _sizes([estimate.error for estimate in estimates])
        if estimates[0].error is not None:
            style = {"marker": "x", "linestyle": "--", "color": colour}
            lines.append(_line(axes, history, errors, kwargs, label=f"{prefix}true error", **style))
        last = estimates[-1] if isinstance(estimates[-1], GoalEstimate) else history[-1]
        if last.tolerance is not None:
            # A relative tolerance settles with the goal, so the last one is drawn.
            label = _labelled(f"{prefix}tolerance", kwargs)
            lines.append(axes.axhline(last.tolerance, color=colour, ls=":", label=label))
    _finish(axes, logarithmic=True)
    return lines


def plot_effectivity(
    history: Sequence[Level],
    axes: Axes | None = None,
    *,
    goal: Name | None = None,
    **kwargs: object,
) -> list[Line2D]:
    """Draw the three effectivity indices against the unknowns. It needs ``exact_goal``.

    With several goals it draws ``total / error`` for each; `goal` picks one by name.
    """
    indices = {
        "effectivity": ("all five parts", "o"),
        "effectivity_r": ("without the weight parts", "s"),
        "effectivity_h": ("discretisation alone", "x"),
    }
    curves = []
    for prefix, estimates in _goal_series(history, goal).items():
        if estimates[0].error is not None:
            drawn = {"effectivity": (prefix.removesuffix(": "), "o")} if prefix else indices
            for index, (label, marker) in drawn.items():
                curves.append(([getattr(each, index) for each in estimates], label, marker))
    if not curves:
        raise ValueError("An effectivity needs the true error. Pass exact_goal to the solver.")
    axes = _axes(axes, "unknowns", "estimate / true error")
    axes.axhline(1, color="0.6", linewidth=0.8)
    lines = [
        _line(axes, history, values, kwargs, label=label, marker=marker)
        for values, label, marker in curves
    ]
    _finish(axes, logarithmic=False)
    return lines


def plot_parts(
    history: Sequence[Level], axes: Axes | None = None, **kwargs: object
) -> list[Line2D]:
    """Draw the sizes of the estimate's five parts against the unknowns.

    The axis ends four decades below the smallest estimate: a part below that has vanished.
    """
    _check_history(history)
    axes = _axes(axes, "unknowns", "size of the part")
    sizes = _sizes([[getattr(level.estimate, part) for level in history] for part in PARTS])
    lines = [
        _line(axes, history, values, kwargs, marker=marker, label=part.replace("_", " "))
        for part, values, marker in zip(PARTS, sizes, "osD^v", strict=True)
    ]
    _finish(axes, logarithmic=True)
    largest = np.fmax.reduce(sizes, axis=0)
    if np.isfinite(largest).any():
        # The top leaves room for the legend.
        axes.set_ylim(1e-4 * np.nanmin(largest), 100 * np.nanmax(largest))
    axes.legend(ncols=2, fontsize="small", loc="upper right")
    return lines


def plot_solves(
    history: Sequence[Level], axes: Axes | None = None, **kwargs: object
) -> list[BarContainer]:
    """Draw the enriched primal and adjoint solves that each level needed, as stacked bars."""
    _check_history(history)
    axes = _axes(axes, "level", "enriched solves")
    levels = [level.index for level in history]
    primal = np.array([level.estimate.enriched_primal_solves for level in history])
    adjoint = np.array([level.estimate.enriched_adjoint_solves for level in history])
    style = normalize_kwargs(kwargs, Patch)
    lower, upper = {"label": "primal", **style}, {"label": "adjoint", "bottom": primal, **style}
    bars = [axes.bar(levels, primal, **lower), axes.bar(levels, adjoint, **upper)]
    # Leave room for the legend.
    axes.set_ylim(0, 1.25 * max(2, (primal + adjoint).max()))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(ncols=2, fontsize="small")
    return bars


def plot_steps(solver: object, axes: Axes | None = None, **kwargs: object) -> list[StepPatch]:
    """Draw an `AdaptiveTimeSolver`'s step lengths and its unknowns against time."""
    if not hasattr(solver, "trajectory"):
        raise TypeError(f"solver must be an AdaptiveTimeSolver, not a {type(solver).__name__}.")
    times, unknowns = zip(
        *(
            (t, sum(f.function_space().dim() for f in named(u).values()))
            for t, u in solver.trajectory()
        ),
        strict=True,
    )
    axes = _axes(axes, "time", "step length")
    twin, patches, users = axes.twinx(), [], normalize_kwargs(kwargs, Patch)
    twin.set_ylabel("unknowns")
    for each, values, colour in ((axes, np.diff(times), "C0"), (twin, unknowns[1:], "C1")):
        style = {"baseline": None, "color": colour, "linewidth": 1.5, **users}
        patches.append(each.stairs(values, times, **style))
        each.yaxis.label.set_color(style["color"])
    axes.set_yscale("log")
    twin.set_ylim(bottom=0)
    return patches


def plot_indicators(
    indicators: fd.Function, axes: Axes | None = None, **kwargs: object
) -> Collection:
    """Draw the mesh, coloured by the sizes of its indicators on a logarithmic scale.

    Of a solid it draws the boundary, on 3D axes. Pass the result to ``colorbar``.
    """
    V = indicators.function_space() if isinstance(indicators, fd.Function) else None
    if V is None or len(V) > 1 or V.value_shape or V.finat_element.space_dimension() != 1:
        raise TypeError("indicators must be a scalar DG0 Function, such as solver.indicators.")
    mesh = V.mesh()
    if mesh.comm.size > 1:
        raise ValueError("A mesh can only be drawn in serial. Use VTKWriter and ParaView.")
    if mesh.extruded and mesh.topological_dimension == 3:
        raise ValueError("An extruded solid cannot be drawn. Use VTKWriter and ParaView.")
    sizes = np.abs(indicators.dat.data_ro)
    largest = sizes.max() or 1.0
    smallest = np.clip(np.quantile(sizes, 0.01), _INDICATOR_RANGE * largest, largest / 100)
    style = {"cmap": _COLOURS, **normalize_kwargs(kwargs, Collection)}
    if "norm" not in style:
        style["norm"] = LogNorm(style.pop("vmin", smallest), style.pop("vmax", largest))
        sizes = np.maximum(sizes, style["norm"].vmin)
    corners, cells = _visible_faces(V)
    return _draw_faces(corners, sizes[cells], axes, style)


def _visible_faces(DG0: fd.functionspaceimpl.WithGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the cells, or of a solid's boundary facets, and the cell behind each."""
    mesh = DG0.mesh()
    corners, cells = corner_coordinates(mesh), cell_nodes(DG0)[:, 0]
    if mesh.topological_dimension == 3:
        entities = Entities(mesh)
        behind, facets = np.nonzero(entities.exterior()[entities.of_cells(2)])
        vertices = np.array(entities.cell.entities[2])[facets]
        corners, cells = corners[behind[:, None], vertices], cells[behind]
    # Firedrake numbers a quadrilateral's corners row by row, not round its edge.
    return (corners[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else corners), cells


def _draw_faces(
    corners: Any, sizes: np.ndarray, axes: Axes | None, kwargs: dict[str, object]
) -> Collection:
    count, sides, dimension = corners.shape
    target = axes or plt.figure().add_subplot(projection="3d" if dimension == 3 else None)
    if (target.name == "3d") != (dimension == 3):
        needed = 'axes with projection="3d"' if dimension == 3 else "2D axes"
        raise ValueError(f"A mesh in {dimension} dimensions needs {needed}.")
    if dimension == 1:
        # Intervals become steps, at the height of their indicators.
        corners = np.dstack([corners, np.broadcast_to(sizes[:, None, None], corners.shape)])
        target.set(yscale="log", xlabel="x", ylabel="indicator")
    collection: Collection
    if sides == 2:
        collection = (Line3DCollection if dimension == 3 else LineCollection)(corners, linewidths=3)
    else:
        collection = (Poly3DCollection if dimension == 3 else PolyCollection)(corners)
        # Edges thin out as the mesh grows, so that they do not hide the colours.
        collection.set(edgecolors="k", linewidths=min(0.6, 16 / count**0.5))
    collection.set(array=sizes, **kwargs)
    if isinstance(target, Axes3D):
        target.add_collection3d(collection)
        target.auto_scale_xyz(*corners.reshape(-1, 3).T)
    else:
        target.add_collection(collection)
        target.autoscale_view()
    if dimension > 1:
        target.set_aspect("equal")
    return collection


def _check_history(history: Sequence[Level]) -> None:
    if not isinstance(history, Sequence) or not all(isinstance(each, Level) for each in history):
        raise TypeError(f"history must be a solver's history, not a {type(history).__name__}.")
    if not history:
        raise ValueError("history has no levels. Call solve() first.")


def _goal_series(
    history: Sequence[Level], goal: Name | None
) -> dict[str, list[ErrorEstimate | GoalEstimate]]:
    """Each goal's estimates level by level, by the prefix of its labels: none for a sole goal."""
    _check_history(history)
    names = list(history[-1].estimate.goals)
    if goal is not None and goal not in names:
        raise ValueError(f"goal is {goal!r}, but the history's named goals are {names}.")
    if not names:
        return {"": [level.estimate for level in history]}
    return {
        f"{_literal(name)}: ": [level.estimate.goals[name] for level in history]
        for name in (names if goal is None else [goal])
    }


def _literal(name: Name) -> str:
    """A label that matplotlib neither reads as TeX nor hides for its leading underscore."""
    text = printable(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _sizes(values: Sequence[float | None | Sequence[float]]) -> np.ndarray:
    """Absolute values for a logarithmic axis, with gaps for zeros."""
    sizes = np.abs(np.array(values, dtype=complex))
    return np.where(sizes > 0, sizes, np.nan)


def _axes(axes: Axes | None, xlabel: str, ylabel: str) -> Axes:
    axes = axes or plt.figure(layout="constrained").add_subplot()
    axes.set(xlabel=xlabel, ylabel=ylabel)
    return axes


def _line(
    axes: Axes,
    history: Sequence[Level],
    values: np.ndarray | list[float],
    users: dict[str, object],
    **defaults: object,
) -> Line2D:
    style = normalize_kwargs({"markersize": 4} | defaults, Line2D) | normalize_kwargs(users, Line2D)
    style["label"] = _labelled(defaults["label"], users)
    return axes.plot([level.dofs for level in history], values, **style)[0]


def _labelled(curve: object, users: dict[str, object]) -> str:
    """The user's label goes in front, to tell one run from another on the same axes."""
    return f"{users['label']}: {curve}" if "label" in users else str(curve)


def _finish(axes: Axes, logarithmic: bool) -> None:
    axes.set(xscale="log", yscale="log" if logarithmic else "linear")
    axes.xaxis.set_minor_formatter(lambda tick, _: _minor_label(tick, *axes.get_xlim()))
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


def _minor_label(tick: float, low: float, high: float) -> str:
    """Fewer labels on a longer axis; matplotlib's own run into each other."""
    shows_two_decades = np.floor(np.log10(high)) > np.ceil(np.log10(low))
    digits = "" if shows_two_decades else "25" if high > 3 * low else "23456789"
    return f"{tick:.0f}" if f"{tick:e}"[0] in digits else ""
