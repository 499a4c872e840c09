"""The package's C files, which PyOP2 compiles once and caches."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from importlib import resources

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2 import compilation

#: The modules that generate and compile kernels.
COMPILERS = ("tsfc", "loopy", "pyop2.compilation")


@functools.cache
def _recipe(file: str) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
    source = resources.files("firedrake_dwr").joinpath(file).read_text()
    includes, search, run_path = (
        tuple(petsctools.get_petsc_dirs(prefix=prefix, subdir=folder))
        for prefix, folder in (("-I", "include"), ("-L", "lib"), ("-Wl,-rpath,", "lib"))
    )
    return source, includes, (*search, *run_path, "-lpetsc", "-lm")


def load(file: str, comm: MPI.Comm, header: str = "") -> Callable[..., int]:
    """Return ``call(function name, *arguments)``, for functions of arrays and 64-bit integers."""
    source, includes, libraries = _recipe(file)
    library = compilation.load(header + source, "c", cppargs=includes, ldargs=libraries, comm=comm)

    def call(name: str, *arguments: np.ndarray | int) -> int:
        function = getattr(library, name)
        function.restype = ctypes.c_int64
        return function(*map(_argument, arguments))

    return call


def call_petsc(name: str, plex: PETSc.DMPlex, comm: MPI.Comm, *arguments: np.ndarray | int) -> None:
    """Call a function of ``plex.c``, and raise PETSc's error if it fails."""
    if error := load("meshes/building/plex.c", comm)(name, plex.handle, *arguments):
        raise PETSc.Error(error)


def _argument(value: np.ndarray | int) -> ctypes.c_void_p | ctypes.c_int64:
    if not isinstance(value, np.ndarray):
        return ctypes.c_int64(value)
    if not value.flags.c_contiguous:
        raise ValueError("C needs a contiguous array.")
    return ctypes.c_void_p(value.ctypes.data)
