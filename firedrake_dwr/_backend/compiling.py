"""The compiler of PyOP2's kernels, and their cache."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path

import petsctools
from mpi4py import MPI
from packaging.version import Version
from pyop2 import compilation
from pyop2.configuration import configuration


@functools.cache
def _usual_compiler() -> Callable[..., compilation.Compiler]:
    return compilation.sniff_compiler(petsctools.get_petscvariables()["CC"], MPI.COMM_SELF)


def kernel_compiler() -> tuple[str, Version | None, tuple[str, ...]]:
    """The family, the version and the flags of the compiler that PyOP2 uses."""
    compiler = (compilation._compiler or _usual_compiler())(debug=configuration["debug"])
    return compiler._name, compiler._version, compiler.cflags


def kernel_cache() -> Path:
    return Path(configuration["cache_dir"])
