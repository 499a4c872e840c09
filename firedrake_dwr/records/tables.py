"""Tables of numbers, in text and in HTML."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass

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


def printable(text: object) -> str:
    """`text`, with the characters that would steer a terminal written as escapes."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))


def as_value(number: float) -> str:
    return f"{number:#.8g}"


def as_error(number: float | None) -> str:
    # Adding zero turns -0.0 into 0.0.
    return "-" if number is None else f"{number + 0.0:.2e}"


def as_ratio(number: float | None) -> str:
    if number is None:
        return "-"
    if abs(number) < 9.9:
        return f"{number:.3f}"
    return f"{number:.1f}" if abs(number) < 999 else f"{number:.0e}"


def as_duration(seconds: float) -> str:
    return f"{seconds:.1f}s" if seconds < 999 else f"{seconds / 60:.0f}m"


def quantities_table(quantities: dict[str, str]) -> Table:
    rows = [{"quantity": name, "value": value} for name, value in quantities.items()]
    return Table(rows, has_header=False)
