"""Whether the installation can be trusted: a compiler that errs does so in silence."""

from __future__ import annotations

import contextlib
import hashlib
from importlib import metadata

import firedrake as fd
import numpy as np
from mpi4py import MPI
from packaging.version import Version

from firedrake_dwr._backend.compiling import kernel_cache, kernel_compiler
from firedrake_dwr.algebra.vectors import dot, load, values_of
from firedrake_dwr.diagnostics import warn

#: The first Firedrake that is not known to work, as in setup.cfg.
UNTRIED_FIREDRAKE = "2026.11"
# These GCCs vectorise some loops wrongly, even at the -O2 to which Firedrake lowers them.
_FAULTY_GCC = (15, 16)
_SAFE_FLAGS = ("-fno-tree-loop-vectorize", "-fno-tree-vectorize", "-O0", "-O1")

_has_checked = False


def check_installation(comm: MPI.Comm) -> None:
    """Warn of a faulty compiler or an untried Firedrake, once in a process."""
    global _has_checked
    if comm.allreduce(_has_checked, MPI.LAND):
        return
    _has_checked = True
    for fault in filter(None, (version_fault(), compiler_fault(comm))):
        warn(fault, comm)


def version_fault() -> str | None:
    found = Version(metadata.version("firedrake"))
    if found.release < Version(UNTRIED_FIREDRAKE).release:
        return None
    return (
        f"This is Firedrake {found}, but firedrake_dwr has only been tried before "
        f"{UNTRIED_FIREDRAKE}, and relies on some of its insides. Upgrade firedrake_dwr, or "
        f'install "firedrake<{UNTRIED_FIREDRAKE}".'
    )


def compiler_fault(comm: MPI.Comm = fd.COMM_WORLD) -> str | None:
    """What is wrong with the compiler of Firedrake's kernels, and the cure. Collective."""
    name, version, flags = comm.bcast(kernel_compiler() if comm.rank == 0 else None)
    is_vectorising_gcc = name == "GNU" and not set(flags) & set(_SAFE_FLAGS)
    if is_vectorising_gcc and version and version.major in _FAULTY_GCC:
        seen = f"GCC {version} is a compiler that is known to get some of Firedrake's kernels wrong"
    elif _passes_once(f"{name} {version} {flags}", comm):
        return None
    else:
        seen = f"The C compiler ({name} {version}) got a test kernel of Firedrake's wrong"
    cure = _SAFE_FLAGS[0] if is_vectorising_gcc else "-O0"
    return (
        f"{seen}, so any result may be wrong, with or without this package. Use GCC 14, or run "
        f"with PYOP2_CFLAGS={cure} in the environment."
    )


def _passes_once(compiler: str, comm: MPI.Comm) -> bool:
    """A pass is noted beside the kernels, so that later runs spend nothing on it."""
    digest = hashlib.sha256(compiler.encode()).hexdigest()
    note = kernel_cache() / f"firedrake_dwr-sound-{digest}"
    if comm.bcast(comm.rank == 0 and note.exists()):
        return True
    if (passes := _assembles_rightly(comm)) and comm.rank == 0:
        with contextlib.suppress(OSError):
            note.touch()
    return passes


def _assembles_rightly(comm: MPI.Comm) -> bool:
    """In 2D, a stretch by 1 + ε leaves ∫ ∇w·∇z as it is, and adds 2 ε ∫ w to ∫ w."""
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    V, X = fd.FunctionSpace(mesh, "CG", 2), mesh.coordinates
    drawn = np.random.default_rng(comm.rank).random((2, V.dof_dset.size))
    w, z = (load(fd.Function(V), values) for values in drawn)
    k, source = fd.Constant(2), fd.Constant(3)
    form = 5 * w * fd.dx - (k * fd.inner(fd.grad(w), fd.grad(z)) - source * z) * fd.dx
    direction = fd.TestFunction(X.function_space())
    slope = fd.assemble(fd.derivative(form, fd.SpatialCoordinate(mesh), direction))
    # The mean of a quadratic is that of its values at the middles of the edges.
    on_edges = np.concatenate(list(V.finat_element.entity_dofs()[1].values()))
    middles = V.cell_node_list[: mesh.cell_set.size, on_edges]
    values = (5 * w.dat.data_ro_with_halos + 3 * z.dat.data_ro_with_halos)[middles]
    mean = comm.allreduce(values.sum()) / comm.allreduce(values.size)
    return bool(abs(dot(values_of(slope), values_of(X), comm) - 2 * mean) < 1e-9)
