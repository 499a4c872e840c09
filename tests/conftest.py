import gc
import hashlib
import os
import subprocess
from dataclasses import replace

import firedrake  # noqa: F401

# Irksome adds to UFL's types, so it must come before anything is assembled.
import irksome  # noqa: F401
import numpy as np
import petsctools
import pytest
from pyadjoint import continue_annotation, pause_annotation, set_working_tape

from firedrake_dwr import ErrorEstimate, GoalEstimate, History, Level
from firedrake_dwr._backend.compiling import kernel_cache, kernel_compiler

#: `make test` starts MPI once for each of these.
RANKS = {1, 2, 3, 4}


def pytest_configure():
    # Open MPI's start-up leaves variables in the C environment that make a child mpiexec fail.
    entries = subprocess.run(["env", "-0"], capture_output=True, check=True).stdout.split(b"\0")
    for name in {entry.partition(b"=")[0] for entry in entries if entry} - set(os.environb):
        os.unsetenv(name)
    if os.environ.get("OMPI_CC") == "gcc":
        os.environ["OMPI_CC"] = f"gcc -include {precompiled_header()}"
    gc.set_threshold(50_000)


def precompiled_header():
    """Reading petsc.h is half of a kernel's compilation. The code that comes out is the same."""
    _, version, flags = kernel_compiler()
    flags = [*flags, *petsctools.get_petsc_dirs(prefix="-I", subdir="include")]
    digest = hashlib.sha256(f"{version} {flags}".encode()).hexdigest()[:16]
    header = kernel_cache() / f"petsc-{digest}.h"
    if not header.with_suffix(".h.gch").exists():
        header.parent.mkdir(parents=True, exist_ok=True)
        own = header.with_suffix(f".{os.getpid()}")
        own.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
        os.replace(own, header)
        subprocess.run(["mpicc", *flags, "-c", "-x", "c-header", header, "-o", own], check=True)
        os.replace(own, header.with_suffix(".h.gch"))
    return header


def pytest_collection_modifyitems(items):
    for item in items:
        for marker in item.iter_markers("parallel"):
            assert set(np.atleast_1d(*marker.args or [3])) <= RANKS, f"{item.name} would never run."


@pytest.fixture(autouse=True)
def short_collections():
    """Each run collects its garbage, and would walk all the kernels that earlier tests cached."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def slope():
    """The fitted power of the unknowns with which a quantity falls over some levels."""

    def fit(levels, quantity=lambda level: level.error):
        points = np.log([(level.dofs, abs(quantity(level))) for level in levels])
        return np.polyfit(*points.T, 1)[0]

    return fit


def made_up_level(index, exact):
    error = 4.0 ** -(index + 3)
    shares = (0.5, -1e-9, 0.125, -0.0625, 0.1875)
    estimate = ErrorEstimate(
        -1.25e-5 - error,
        -1.25e-5,
        0.75 * error,
        *(share * error for share in shares),
        enriched_primal_solves=index % 2,
        enriched_adjoint_solves=index,
        error=error if exact else None,
    )
    dofs = 25 * 200**index
    return Level(index, 2 * dofs, dofs, 4 * dofs, 1, 0.5 * 30**index, estimate, error, 1e-3)


@pytest.fixture
def history():
    """Three levels with known errors, whose numbers differ widely in size."""
    return History(made_up_level(index, exact=True) for index in range(3))


@pytest.fixture
def blind_history():
    return History(made_up_level(index, exact=False) for index in range(3))


@pytest.fixture
def named_history(blind_history):
    """Makes a history with the given goals. The nth has the value n, and only the first is met."""

    def make(*names):
        def with_goals(level):
            goals = {
                name: GoalEstimate(n, n, n * level.error_bar, 0.5, 0.25, n * 1e-2, converged=n == 1)
                for n, name in enumerate(names, start=1)
            }
            return replace(level, estimate=replace(level.estimate, goals=goals))

        return History(map(with_goals, blind_history))

    return make


@pytest.fixture
def tape():
    with set_working_tape() as tape:
        continue_annotation()
        yield tape
        pause_annotation()
