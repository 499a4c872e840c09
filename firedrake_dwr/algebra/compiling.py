"""Kernels that the C compiler builds while Python generates the next ones.

PyOP2 does one after the other, and the two take about as long.
"""

from __future__ import annotations

import contextlib
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import ClassVar

from pyop2 import compilation, op2
from pyop2.configuration import configuration

from firedrake_dwr._firedrake_private import library_key, source_and_compiler


class Batch(contextlib.ExitStack):
    """A context, at whose end the libraries of its loops are in PyOP2's disk cache.

    What it leaves out or fails to build, PyOP2 compiles as usual, and so reports the error.
    """

    # Looking a library up takes a millisecond or two, so each process does it once.
    _seen: ClassVar[set[str]] = set()

    def __init__(self) -> None:
        super().__init__()
        self._cache = compilation.CompilerDiskAccess(configuration["cache_dir"], extension=".so")
        #: The keys of the libraries that the cache lacked.
        self.started: set[tuple] = set()

    def add(self, loops: Iterable[op2.Parloop]) -> None:
        for loop in loops:
            # Ranks that see different caches would disagree on whether to compile.
            if loop.comm.size > 1 or configuration["no_fork_available"]:
                continue
            if (kernel := loop.global_kernel.cache_key) not in self._seen:
                self._seen.add(kernel)
                self._start(*source_and_compiler(loop))

    def _start(self, source: str, compiler: compilation.Compiler) -> None:
        key = library_key(source, compiler)
        if compiler.ld or key in self.started or key in self._cache:
            return
        self.started.add(key)
        code = Path(self.enter_context(tempfile.TemporaryDirectory()), "kernel.c")
        code.write_text(source)
        library = code.with_suffix(".so")
        command = [compiler.cc, *compiler.cflags, "-o", str(library), str(code), *compiler.ldflags]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self.callback(self._store, key, process, library)

    def _store(self, key: tuple, process: subprocess.Popen, library: Path) -> None:
        if process.wait() == 0:
            self._cache[key] = library
