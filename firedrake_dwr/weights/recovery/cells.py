"""The owned cells of a mesh as a plain list, whether the mesh is extruded or not."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from pyop2 import op2

from firedrake_dwr.symbolic.enrichment import Space


class Cells:
    """The owned cells, with the layers of an extruded mesh written out column by column."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        size = mesh.cell_set.size
        #: Selects each cell's entry from an array over the cells of the base mesh.
        self.columns: slice | np.ndarray = slice(size)
        if mesh.extruded:
            bounds = mesh.cell_set.layers_array[:size]
            heights = np.broadcast_to(bounds[:, 1] - bounds[:, 0] - 1, size)
            self.columns = np.repeat(np.arange(size), heights)
            size = len(self.columns)
            bottoms = np.cumsum(heights) - heights
            self._layers = (np.arange(size) - bottoms[self.columns])[:, None]
            self._heights = heights[self.columns, None]
        self.set = loop_set(size, mesh)

    def nodes(self, V: Space) -> op2.Map:
        """The map from these cells to the nodes of `V`."""
        base = V.cell_node_map()
        values = base.values[self.columns]
        if base.offset is not None:
            layers = self._layers
            if base.offset_quotient is not None:
                # In a periodic column, the top nodes of the last cell are the bottom ones.
                above = base.offset_quotient
                layers = (layers + above) % self._heights - above % self._heights
            values = values + layers * base.offset
        # PyOP2 miscounts a loop's arguments if two of its maps share their memory.
        return op2.Map(self.set, V.node_set, base.arity, values.copy())


def loop_set(size: int, mesh: fd.MeshGeometry) -> op2.Set:
    """A set with no core, so that a loop over it starts once the halos have arrived."""
    return op2.Set((0, size, size), comm=mesh.comm)
