"""Reference cells, seen as products of simplices so that one formula serves every kind."""

from __future__ import annotations

import functools

import numpy as np
import ufl
from finat.element_factory import as_fiat_cell

# Relative to a coordinate, a length below this is round-off, so refinement stops above it.
RESOLUTION = 2.0**-44


def _factor_dimensions(cell: ufl.AbstractCell) -> list[int]:
    if isinstance(cell, ufl.TensorProductCell):
        return [size for factor in cell.sub_cells for size in _factor_dimensions(factor)]
    return [cell.topological_dimension] if cell.is_simplex else [1] * cell.topological_dimension


class ReferenceCell:
    """The corners and entities of a reference cell, in FIAT's order."""

    def __init__(self, cell: ufl.AbstractCell) -> None:
        fiat_cell = as_fiat_cell(cell)
        self.dimension: int = cell.topological_dimension
        self.corners = np.array(fiat_cell.get_vertices(), dtype=float)
        self.is_simplex = len(self.corners) == self.dimension + 1
        self._factors = _factor_dimensions(cell)
        topology = fiat_cell.get_topology()
        #: The corners of each entity, by dimension.
        self.entities: list[list[tuple[int, ...]]] = [[] for _ in range(self.dimension + 1)]
        for key in sorted(topology):
            self.entities[np.sum(key)] += [topology[key][i] for i in sorted(topology[key])]
        #: The same in one list, as the columns of a mesh's ``cell_closure`` have them.
        self.closure = [entity for each in self.entities for entity in each]
        self.centres = np.array([self.corners[list(each)].mean(axis=0) for each in self.closure])
        self.edges = np.array(self.entities[1])
        self.edge_between = np.zeros((len(self.corners),) * 2, dtype=int)
        self.edge_between[self.edges, self.edges[:, ::-1]] = np.arange(len(self.edges))[:, None]
        ends = np.cumsum([len(entities) for entities in self.entities])
        #: The columns of a mesh's ``cell_closure`` that hold each dimension.
        self.columns = [
            slice(end - len(each), end) for end, each in zip(ends, self.entities, strict=True)
        ]

    def _barycentric(self, points: np.ndarray) -> list[np.ndarray]:
        parts = np.split(points, np.cumsum(self._factors)[:-1], axis=-1)
        rests = [1 - functools.reduce(np.add, np.moveaxis(part, -1, 0)) for part in parts]
        return [
            np.concatenate([r[..., None], p], axis=-1) for r, p in zip(rests, parts, strict=True)
        ]

    def weights(self, points: np.ndarray) -> np.ndarray:
        """Each corner's (multi)linear basis function at the points: (..., corners)."""
        weights, *others = self._barycentric(points)
        for other in others:
            size = weights.shape[-1] * other.shape[-1]
            product = weights[..., :, None] * other[..., None, :]
            weights = product.reshape(*points.shape[:-1], size)
        return weights

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """The gradients of `weights`: (..., corners, dimension)."""
        # The weights are linear along each axis, so a difference is exact.
        steps = [self.weights(points + axis) for axis in np.eye(self.dimension)]
        return np.stack(steps, axis=-1) - self.weights(points)[..., None]

    def facets_through(self, points: np.ndarray) -> np.ndarray:
        """For each point, one bit for each facet that it lies on."""
        bits = np.zeros(points.shape[:-1], dtype=np.uint8)
        distances = [d for part in self._barycentric(points) for d in np.moveaxis(part, -1, 0)]
        for bit, distance in enumerate(distances):
            bits |= (distance < RESOLUTION).view(np.uint8) << bit
        return bits

    def inherited(self, values: np.ndarray, facets: np.ndarray, dimension: int) -> np.ndarray:
        """For each entity of some subcells, the value of the entity of its dimension that holds it.

        Each subcell has a row of `values`, and of `facets_through` its corners. Inside, give zero.
        """
        entities = np.array(self.entities[dimension])
        own = np.bitwise_and.reduce(self.facets_through(self.corners)[entities], axis=-1)
        lookup = np.full(256, -1, dtype=np.int8)
        lookup[own] = np.arange(len(entities))
        holder = lookup[functools.reduce(np.bitwise_and, (facets[:, c] for c in entities.T))]
        return np.take_along_axis(values, holder, axis=1) * (holder >= 0)

    def blend(self, points: np.ndarray, entity: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Project points onto an entity, and weigh how much of a displacement there they feel.

        A smooth displacement that vanishes on the entity's boundary is so extended smoothly,
        and vanishes on every entity that does not contain this one.
        """
        feet, weights = [], np.ones(len(points))
        ends = self._barycentric(self.corners[list(entity)])
        for coordinates, of_ends in zip(self._barycentric(points), ends, strict=True):
            # Szabo and Babuska's blending, prod(coordinates) / prod(projected), in each factor.
            used = of_ends.any(axis=0)
            rest = coordinates[:, ~used].sum(axis=1, keepdims=True)
            projected = used * (coordinates + rest / used.sum())
            ratios = np.divide(coordinates, projected, out=0 * projected, where=projected > 0)
            weights *= 1 if used.all() else ratios[:, used].prod(axis=1)
            feet.append(projected[:, 1:])
        return np.hstack(feet), weights


@functools.cache
def reference_cell(cell: ufl.AbstractCell) -> ReferenceCell:
    """The reference cell of a UFL cell."""
    return ReferenceCell(cell)
