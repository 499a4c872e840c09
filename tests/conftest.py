import numpy as np
import pytest


@pytest.fixture
def slope():
    """The fitted power of the unknowns with which a quantity falls over some levels."""

    def fit(levels, quantity=lambda level: level.error):
        points = np.log([(level.dofs, abs(quantity(level))) for level in levels])
        return np.polyfit(*points.T, 1)[0]

    return fit
