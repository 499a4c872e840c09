"""The cells and facets through which a comparison changes, and the share of each side."""

from __future__ import annotations

import itertools

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr.meshes.common.cells import cell_nodes, cell_values, corner_coordinates
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.symbolic.terms import Expr

# A level set this small at a corner, beside its change across the cell, passes through the corner.
_ON_CORNER = 1e-7
# Quadrilaterals, prisms and hexahedra as simplices of equal size, by dimension and corners.
_SIMPLICES: dict[tuple[int, int], list[tuple[int, ...]]] = {
    (2, 4): [(0, 1, 3), (0, 2, 3)],
    (3, 6): [(0, 2, 4, 5), (0, 2, 3, 5), (0, 1, 3, 5)],
    (3, 8): [(0, a, a + b, 7) for a, b in itertools.permutations((1, 2, 4), 2)],
}


class Cuts:
    """Where the level set `phi` changes its sign on `mesh`. Arrays follow DG0's unknowns.

    Attributes
    ----------
    shares
        The share of each cell in which it is positive.
    are_cut, are_hidden
        The cells that hold both signs, and those of them whose corners do not show it.
    """

    def __init__(self, phi: Expr, mesh: fd.MeshGeometry) -> None:
        self._entities = Entities(mesh)
        self._order = np.argsort(cell_nodes(fd.FunctionSpace(mesh, "DG", 0))[:, 0])
        values, slopes = (each[self._order] for each in _at_corners(phi, mesh))
        noise = _ON_CORNER * np.ptp(values, axis=1, keepdims=True)
        self._values = values = np.where(np.abs(values) <= noise, 0.0, values)
        shares = _positive_shares(values, mesh.topological_dimension)
        corners = corner_coordinates(mesh)[self._order]
        self.are_hidden = (shares % 1 == 0) & _hides_a_feature(values, slopes, corners)
        self.shares = np.where(self.are_hidden, 0.5, shares)
        self.are_cut = self.shares % 1 > 0

    def densities(self) -> np.ndarray:
        """The mean of δ(φ) over each cell: how fast its share grows as the level set is raised."""
        step = _ON_CORNER**0.5 * np.ptp(self._values, axis=1)
        dimension = self._entities.cell.dimension
        up, down = (
            _positive_shares(self._values + each[:, None], dimension) for each in (step, -step)
        )
        return np.divide(up - down, 2 * step, out=np.zeros_like(step), where=step > 0)

    def on_facets(self, exterior: bool) -> np.ndarray:
        """The smaller side's largest share of a cell's exterior facets, or of its others."""
        entities = self._entities
        dimension = entities.cell.dimension - 1
        is_counted = entities.exterior()[entities.of_cells(dimension)[self._order]] == exterior
        smaller = np.zeros(len(self._values))
        for facet, corners in enumerate(entities.cell.entities[dimension]):
            shares = _positive_shares(self._values[:, corners], dimension)
            shares = np.where(self.are_hidden, 0.5, np.minimum(shares, 1 - shares))
            smaller = np.maximum(smaller, is_counted[:, facet] * shares)
        return smaller

    def largest_nearby(self, values: np.ndarray) -> np.ndarray:
        """For each cut cell, the largest `values` of the cells that touch it. Collective."""
        entities = self._entities
        vertices = entities.of_cells(0)[self._order]
        is_wanted = np.zeros(entities.size, dtype=np.int32)
        is_wanted[vertices[self.are_cut]] = 1
        (near,) = np.nonzero(entities.shared(is_wanted)[vertices].any(axis=1))
        table, result = np.zeros((entities.size, values.shape[1])), np.zeros(values.shape)
        np.maximum.at(table, vertices[near], values[near, None])
        result[near] = entities.shared(table)[vertices[near]].max(axis=1)
        return result


def _at_corners(phi: Expr, mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's own values and gradients at its corners."""
    size = mesh.geometric_dimension
    linear = fd.FunctionSpace(mesh, "CG", 1).ufl_element()
    if mesh.ufl_cell() == ufl.hexahedron:
        broken = fd.FiniteElement("DQ", ufl.hexahedron, 1, variant="equispaced")
    else:
        broken = fd.BrokenElement(linear)
    space = fd.VectorFunctionSpace(mesh, broken, dim=1 + size)
    both = ufl.as_vector([phi, *(phi.dx(i) for i in range(size))])
    found = np.nan_to_num(cell_values(fd.Function(space).interpolate(both)), posinf=0, neginf=0)
    return found[..., 0], found[..., 1:]


def _positive_shares(values: np.ndarray, dimension: int) -> np.ndarray:
    """The share of each entity in which a linear function with these corner values is positive."""
    shares = (values > 0).any(axis=1).astype(float)
    (cut,) = np.nonzero((values < 0).any(axis=1) & (shares > 0))
    simplices = _SIMPLICES.get((dimension, values.shape[1]), [tuple(range(dimension + 1))])
    corners = np.moveaxis(values[cut][:, simplices], -1, 0)
    # Varsi's recurrence for the negative share: a corner x < 0 makes each entry
    # Aₖ = (yₖ Aₖ − x Aₖ₋₁) / (yₖ − x), where yₖ is the positive part of corner k, and A₀ = 1.
    negative = np.zeros((len(corners) + 1, *corners.shape[1:]))
    negative[0] = 1
    for x in corners:
        for k, y in enumerate(np.maximum(corners, 0), 1):
            np.divide(y * negative[k] - x * negative[k - 1], y - x, out=negative[k], where=x < 0)
    shares[cut] = 1 - negative[-1].mean(axis=1)
    return shares


def _hides_a_feature(values: np.ndarray, slopes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Whether a thin layer or a small spot may lie between corners that all have one sign.

    The level set then has a valley, and its tangents from two sides both reach the other sign.
    """
    hides = np.zeros(len(values), dtype=bool)
    for pair in itertools.combinations(range(values.shape[1]), 2):
        (near,) = np.nonzero(np.einsum("ci,ci->c", slopes[:, pair[0]], slopes[:, pair[1]]) < 0)
        ends, sign = np.ix_(near, pair), np.sign(values[near].sum(axis=1))[:, None, None]
        rises = np.einsum("cei,ceki->cek", slopes[ends], x[near, None] - x[ends][:, :, None])
        lowest = (sign * (values[ends][..., None] + rises)).min(axis=2).max(axis=1)
        hides[near] |= lowest < -_ON_CORNER * np.abs(rises).max(axis=(1, 2))
    return hides
