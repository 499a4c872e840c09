"""The monitor: a table that grows by a row on each level."""

from __future__ import annotations

import shutil
import sys
from dataclasses import replace
from typing import TYPE_CHECKING

from firedrake_dwr.output.tables import levels_table, printable

if TYPE_CHECKING:
    from mpi4py import MPI

    from firedrake_dwr.history import Level

_CLEAR_LINE = "\r\x1b[K"


class Progress:
    """Prints the progress of one ``solve()`` on the first rank. No method communicates."""

    def __init__(self, comm: MPI.Comm, enabled: bool) -> None:
        self._prints = enabled and comm.rank == 0
        self._has_header = False
        self._shows_stage = False

    def stage(self, text: str) -> None:
        """Name the stage in progress, on a line that the next output replaces."""
        # Open MPI makes stdout a terminal even when the job's output goes to a file; not stderr.
        if self._prints and sys.stdout.isatty() and sys.stderr.isatty():
            # A line that wraps could not be cleared.
            width = shutil.get_terminal_size().columns - 1
            self._write(f"{printable(text)} ... "[:width])
            self._shows_stage = True

    def row(self, level: Level) -> None:
        """Print a finished level, under the header if it is the first."""
        lines = replace(levels_table([level]), notes=()).lines()
        self._write("\n".join(lines[1:] if self._has_header else lines) + "\n")
        self._has_header = True

    def finish(self, message: str | None = None) -> None:
        """Clear the stage's line, and print `message`."""
        self._write(f"{message}\n" if message else "")

    def _write(self, text: str) -> None:
        if self._prints:
            print(_CLEAR_LINE if self._shows_stage else "", text, sep="", end="", flush=True)
            self._shows_stage = False
