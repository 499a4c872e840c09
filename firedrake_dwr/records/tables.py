"""The records as tables, in text and in HTML."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from firedrake_dwr.records.estimates import ErrorEstimate, GoalEstimate, Level

PARTS = ("discretisation", "iteration", "remainder", "primal_weight", "adjoint_weight")
MODELLING = ("data", "geometry")

# Least widths, so that rows printed one at a time line up. With one goal they fit 80 columns.
_WIDTHS = {"dofs": 8, "goal": 14, "estimate": 9, "error": 9, "I_eff": 6, "time": 6}
_LEFT_ALIGNED = ("name", "quantity")


@dataclass(frozen=True)
class Table:
    """Rows of formatted cells, each a dictionary by column. The first row names the columns."""

    rows: Sequence[dict[str, str]]
    has_header: bool = True
    notes: Sequence[str] = ()

    def _cells(self) -> list[dict[str, str]]:
        columns = list(self.rows[0])
        header = [dict(zip(columns, columns, strict=True))] if self.has_header else []
        return header + [{column: row.get(column, "") for column in columns} for row in self.rows]

    def lines(self) -> list[str]:
        cells = self._cells()
        layout = {
            column: ("<" if column in _LEFT_ALIGNED else ">")
            + str(max(_WIDTHS.get(column, 0), *(len(row[column]) for row in cells)))
            for column in cells[0]
        }
        return [
            " ".join(format(text, layout[column]) for column, text in row.items()).rstrip()
            for row in cells
        ] + list(self.notes)

    def html(self) -> str:
        rows = []
        for number, row in enumerate(self._cells()):
            tag = "th" if self.has_header and number == 0 else "td"
            cells = (
                f'<{tag} style="text-align:{"left" if column in _LEFT_ALIGNED else "right"}">'
                f"{html.escape(text)}</{tag}>"
                for column, text in row.items()
            )
            rows.append(f"<tr>{''.join(cells)}</tr>")
        for note in self.notes:
            rows.append(f'<tr><td colspan="{len(self.rows[0])}">{html.escape(note)}</td></tr>')
        # The classes stop a notebook from reading dollar signs in a goal's name as TeX.
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'


class Printable:
    """Gives a record its ``print`` and notebook forms, from the tables that it lists."""

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def __str__(self) -> str:
        return "\n\n".join("\n".join(table.lines()) for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())


def printable(text: str) -> str:
    """`text`, with the characters that would steer a terminal written as escapes."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def _value(number: float) -> str:
    return f"{number:#.8g}"


def _error(number: float | None) -> str:
    # Adding zero turns -0.0 into 0.0.
    return "-" if number is None else f"{number + 0.0:.2e}"


def _ratio(number: float | None) -> str:
    if number is None:
        return "-"
    if abs(number) < 9.9:
        return f"{number:.3f}"
    return f"{number:.1f}" if abs(number) < 999 else f"{number:.0e}"


def _duration(seconds: float) -> str:
    return f"{seconds:.1f}s" if seconds < 999 else f"{seconds / 60:.0f}m"


def _solved(estimate: ErrorEstimate) -> str:
    """The enriched solves as letters: u for each primal one, and z for each adjoint one."""
    return "u" * estimate.enriched_primal_solves + "z" * estimate.enriched_adjoint_solves or "-"


def _goal_cells(
    goal: ErrorEstimate | GoalEstimate, error_bar: float | None, with_error: bool
) -> dict[str, str]:
    cells = {
        "goal": _value(goal.goal),
        "estimate": _error(goal.total),
        "error bar": _error(error_bar),
    }
    if with_error:
        cells |= {"error": _error(goal.error), "I_eff": _ratio(goal.effectivity)}
    return cells


def _named_rows(estimate: ErrorEstimate) -> list[dict[str, str]]:
    with_error = any(goal.error is not None for goal in estimate.goals.values())
    return [
        {"name": printable(name), **_goal_cells(goal, goal.error_bar, with_error)}
        | {"met": "-" if goal.tolerance is None else "yes" if goal.converged else "no"}
        for name, goal in estimate.goals.items()
    ]


def levels_table(levels: Sequence[Level]) -> Table:
    """A row for each level, or for each goal of each level."""
    rows = []
    for level in levels:
        estimate = level.estimate
        first, *others = _named_rows(estimate) or [
            _goal_cells(estimate, level.error_bar, estimate.error is not None)
        ]
        size = {"level": str(level.index), "dofs": str(level.dofs)}
        cost = {"solved": _solved(estimate), "time": _duration(level.seconds)}
        rows += [size | first | cost, *others]
    if not rows:
        return quantities_table({"no levels": ""})
    return Table(rows, notes=modelling_notes(levels[-1].estimate))


def modelling_notes(estimate: ErrorEstimate) -> list[str]:
    """A line for each goal whose data or geometry costs it anything."""
    goals: dict[str, Any] = {
        f" of {printable(name)}": goal for name, goal in estimate.goals.items()
    }
    return [
        f"Not in the error bar{whose}: data {_error(goal.data)}, geometry {_error(goal.geometry)}."
        for whose, goal in (goals or {"": estimate}).items()
        if goal.data or goal.geometry
    ]


def summary(levels: Sequence[Level], reason: str) -> str:
    """The lines that end a monitored run."""
    lines = [f"Stopped by: {reason}."]
    if any(_solved(level.estimate) != "-" for level in levels):
        lines.insert(0, "(solved: a u for each enriched primal solve, a z for each adjoint one)")
    if len(levels) > 1:
        lines.append("The solution is what solve() returns. Your u holds only the first mesh's.")
    return "\n".join(lines + modelling_notes(levels[-1].estimate))


def quantities_table(quantities: dict[str, str]) -> Table:
    rows = [{"quantity": name, "value": value} for name, value in quantities.items()]
    return Table(rows, has_header=False)


def _values(goal: ErrorEstimate | GoalEstimate) -> dict[str, str]:
    return {"goal": _value(goal.goal), "corrected goal": _value(goal.corrected_goal)}


def _modelling(goal: ErrorEstimate | GoalEstimate) -> dict[str, str]:
    return {f"further error of {part}": _error(getattr(goal, part)) for part in MODELLING}


def _truth(goal: ErrorEstimate | GoalEstimate) -> dict[str, str]:
    if goal.error is None:
        return {}
    return {"true error": _error(goal.error), "effectivity": _ratio(goal.effectivity)}


def goal_table(goal: GoalEstimate) -> Table:
    quantities = (
        _values(goal) | {"estimated error": _error(goal.total)} | _modelling(goal) | _truth(goal)
    )
    if goal.error_bar is not None:
        quantities["error bar"] = _error(goal.error_bar)
    if goal.tolerance is not None:
        quantities |= {
            "tolerance": _error(goal.tolerance),
            "met": "yes" if goal.converged else "no",
        }
    return quantities_table(quantities)


def estimate_tables(estimate: ErrorEstimate) -> list[Table]:
    """The goal and the five parts; with several goals, each goal and the parts of their sum."""
    parts = {f"  {part.replace('_', ' ')}": _error(getattr(estimate, part)) for part in PARTS}
    parts |= _modelling(estimate)
    solves = {
        "enriched primal solves": str(estimate.enriched_primal_solves),
        "enriched adjoint solves": str(estimate.enriched_adjoint_solves),
    }
    total = _error(estimate.total)
    if estimate.goals:
        summary = {"error of the weighted sum": total} | parts | solves
        return [
            Table(_named_rows(estimate), notes=modelling_notes(estimate)),
            quantities_table(summary),
        ]
    summary = _values(estimate) | {"estimated error": total} | parts | _truth(estimate) | solves
    return [quantities_table(summary)]
