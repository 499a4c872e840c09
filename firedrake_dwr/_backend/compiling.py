"""Kernels that the C compiler builds while Python generates the next ones.

PyOP2 does one after the other, and the two take about as long.
"""

from __future__ import annotations

import contextlib
import functools
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import ClassVar

import petsctools
from mpi4py import MPI
from packaging.version import Version
from pyop2 import compilation, global_kernel, op2
from pyop2.configuration import configuration

from firedrake_dwr._backend.assembly import Assembler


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

    def add_assemblers(self, assemblers: Iterable[Assembler]) -> None:
        for assembler in assemblers:
            self.add(assembler.loops())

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


@functools.cache
def _usual_compiler() -> Callable[..., compilation.Compiler]:
    return compilation.sniff_compiler(petsctools.get_petscvariables()["CC"], MPI.COMM_SELF)


def kernel_compiler() -> tuple[str, Version | None, tuple[str, ...]]:
    """The family, the version and the flags of the compiler that PyOP2 uses."""
    compiler = (compilation._compiler or _usual_compiler())(debug=configuration["debug"])
    return compiler._name, compiler._version, compiler.cflags


def kernel_cache() -> Path:
    return Path(configuration["cache_dir"])


def source_and_compiler(loop: op2.Parloop) -> tuple[str, compilation.Compiler]:
    """The C code of a loop, and the compiler that PyOP2 would give it to."""
    kernel, kind = loop.global_kernel, compilation._compiler or _usual_compiler()
    compiler = kind(kernel._cppargs, kernel._ldargs, debug=configuration["debug"])
    return global_kernel._generate_code_from_global_kernel(kernel, loop.comm), compiler


def library_key(source: str, compiler: compilation.Compiler) -> tuple:
    """Where PyOP2's disk cache holds the library that is made of these."""
    return compilation._make_so_hashkey(compiler, source, "c", None)
