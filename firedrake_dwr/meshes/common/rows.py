"""Tables of non-negative integers, used as sets of rows."""

from __future__ import annotations

import numpy as np


def row_keys(rows: np.ndarray) -> np.ndarray:
    """Return one integer for each row, ordered as the rows are lexicographically."""
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * (int(column.max(initial=0)) + 1) >= 2**63:
            # Deep trees: ranks take fewer bits than the values do.
            keys = np.unique(keys, return_inverse=True)[1]
            column = np.unique(column, return_inverse=True)[1]
        keys = keys * (int(column.max(initial=0)) + 1) + column
    return keys


def unique_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows, sorted, and the place of each given row among them."""
    distinct, places = np.unique(row_keys(rows), return_inverse=True)
    # NumPy would need a stable sort to name the first of each, which is slower.
    example = np.empty(len(distinct), dtype=np.int64)
    example[places] = np.arange(len(rows))
    return rows.take(example, axis=0), places


def rows_in(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Tell for each row whether the table holds it."""
    keys = row_keys(np.concatenate([rows, table]))
    return np.isin(keys[: len(rows)], keys[len(rows) :])
