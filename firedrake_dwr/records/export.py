"""The history as flat dictionaries, CSV and JSON."""

from __future__ import annotations

import contextlib
import csv
import io
import json
import math
import os
import sys
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any

from firedrake_dwr.records.tables import MODELLING, PARTS

if TYPE_CHECKING:
    from firedrake_dwr.records.estimates import Level

Row = dict[str, Any]

_LEVEL_COLUMNS = (
    *("index", "cells", "dofs", "enriched_dofs", "newton_steps", "seconds"),
    *("error_bar", "tolerance"),
)
_ESTIMATE_COLUMNS = (
    *("goal", "corrected_goal", "total", *PARTS),
    *("enriched_primal_solves", "enriched_adjoint_solves"),
    *("error", "effectivity", "effectivity_h", "effectivity_r"),
)
_GOAL_COLUMNS = (
    *("goal", "corrected_goal", "total", "error", "effectivity"),
    *("error_bar", "tolerance", "converged"),
)


def flattened(level: Level) -> Row:
    """A level's numbers by column, as Python's own types."""
    row = {column: getattr(level, column) for column in _LEVEL_COLUMNS}
    row |= {column: getattr(level.estimate, column) for column in _ESTIMATE_COLUMNS}
    # A goal's name never starts a cell, so no spreadsheet takes it for a formula or a date.
    for name, goal in level.estimate.goals.items():
        row |= {f"goals.{name}.{column}": getattr(goal, column) for column in _GOAL_COLUMNS}
    # These come last, so that every column of format 1 keeps its place.
    for prefix, holder in [
        ("", level.estimate),
        *((f"goals.{n}.", g) for n, g in level.estimate.goals.items()),
    ]:
        row |= {f"{prefix}{column}": getattr(holder, column) for column in MODELLING}
    return {key: value.item() if hasattr(value, "item") else value for key, value in row.items()}


def as_csv(rows: list[Row]) -> str:
    text = io.StringIO()
    columns = list(rows[0]) if rows else [*_LEVEL_COLUMNS, *_ESTIMATE_COLUMNS, *MODELLING]
    # Quoted, a name with a semicolon or a tab stays whole where those separate cells too.
    csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n").writerow(columns)
    csv.DictWriter(text, columns, lineterminator="\n").writerows(rows)
    return text.getvalue()


def as_json(rows: list[Row]) -> str:
    # JSON has no NaN and no infinity.
    finite = [
        {
            key: value if value is not None and math.isfinite(value) else None
            for key, value in row.items()
        }
        for row in rows
    ]
    return json.dumps(finite, indent=1) + "\n"


def open_stream(path: Path) -> int | None:
    """The descriptor, if `path` is one of this process's streams, such as a redirected log."""
    named = [int(path.name)] if path.parent.name == "fd" and path.name.isdigit() else []
    for descriptor in (*named, 1, 2):
        with contextlib.suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def write_whole(text: str, filename: str | os.PathLike) -> None:
    """Replace the file in one step, so that ranks that all write it cannot garble it."""
    path = Path(filename)
    if (descriptor := open_stream(path)) is not None:
        sys.stdout.flush()
        with open(descriptor, "w", encoding="utf-8", newline="", closefd=False) as stream:
            stream.write(text)
        return
    if path.exists() and not path.is_file():
        # A pipe or a device is written to, never replaced.
        path.write_text(text, encoding="utf-8", newline="")
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_text(text, encoding="utf-8", newline="")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
