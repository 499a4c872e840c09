import os
import subprocess

import numpy as np
import pytest


def pytest_configure():
    """Open MPI's start-up leaves variables in the C environment that make a child mpiexec fail."""
    entries = subprocess.run(["env", "-0"], capture_output=True, check=True).stdout.split(b"\0")
    for name in {entry.partition(b"=")[0] for entry in entries if entry} - set(os.environb):
        os.unsetenv(name)


@pytest.fixture
def slope():
    """The fitted power of the unknowns with which a quantity falls over some levels."""

    def fit(levels, quantity=lambda level: level.error):
        points = np.log([(level.dofs, abs(quantity(level))) for level in levels])
        return np.polyfit(*points.T, 1)[0]

    return fit
