"""The stages of every step, in memory up to a budget, and on disk beyond."""

from __future__ import annotations

import tempfile
import weakref
from functools import cached_property
from typing import IO

import numpy as np

DEFAULT_BUDGET = 128 * 2**20


class Store:
    """A list of this rank's arrays, of which `budget` bytes stay in memory."""

    def __init__(self, budget: int) -> None:
        self._room, self._written = budget, 0
        self._entries: list[np.ndarray | tuple[int, tuple[int, ...]]] = []

    def __len__(self) -> int:
        return len(self._entries)

    def append(self, array: np.ndarray) -> None:
        if array.nbytes <= self._room:
            self._room -= array.nbytes
            self._entries.append(array)
            return
        try:
            self._file.seek(self._written)
            self._file.write(array.tobytes())
            self._file.flush()
        except OSError as error:
            raise OSError(
                f"The steps beyond memory_budget could not be written to {tempfile.gettempdir()}: "
                f"{error}. Set TMPDIR to a disk with more room, or raise memory_budget."
            ) from error
        self._entries.append((self._written, array.shape))
        self._written += array.nbytes

    def __getitem__(self, index: int) -> np.ndarray:
        if isinstance(entry := self._entries[index], np.ndarray):
            return entry
        self._file.seek(entry[0])
        return np.frombuffer(self._file.read(8 * int(np.prod(entry[1])))).reshape(entry[1])

    @cached_property
    def _file(self) -> IO[bytes]:
        """It has no name, so it is gone however the process ends."""
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file
