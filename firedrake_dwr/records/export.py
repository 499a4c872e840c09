"""Rows of numbers as CSV and JSON files."""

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
from typing import Any

Row = dict[str, Any]


def real_columns(rows: list[Row]) -> list[Row]:
    """Give each column that is complex on any level a second one, for its imaginary part."""
    keys = dict.fromkeys(key for row in rows for key in row if isinstance(row[key], complex))
    return [
        row | {key: row[key].real for key in keys} | {f"{key}.imag": row[key].imag for key in keys}
        for row in rows
    ]


def as_csv(rows: list[Row], usual_columns: list[str]) -> str:
    text = io.StringIO()
    columns = list(rows[0]) if rows else usual_columns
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
