"""An element's basis functions and degrees of freedom on its reference cell, as arrays."""

from __future__ import annotations

import functools

import FIAT
import finat
import finat.ufl
import numpy as np
from finat.element_factory import create_element

from firedrake_dwr.meshes.common.reference import reference_cell


def without_copies(element: finat.ufl.FiniteElementBase) -> finat.ufl.FiniteElementBase:
    """The element of which a vector or tensor element holds several copies."""
    while isinstance(element, finat.ufl.VectorElement | finat.ufl.TensorElement):
        element = element.sub_elements[0]
    return element


def _to_fiat(element: finat.finiteelementbase.FiniteElementBase) -> FIAT.FiniteElement:
    """FInAT's own conversion stops at a product of three factors, as on a hexahedron."""
    product = element.product if isinstance(element, finat.cube.FlattenedDimensions) else element
    if isinstance(product, finat.TensorProductElement):
        return functools.reduce(FIAT.TensorProductElement, map(_to_fiat, product.factors))
    return element.fiat_equivalent


class Basis:
    """The basis of an element that is neither mixed nor made of copies."""

    def __init__(self, element: finat.ufl.FiniteElementBase) -> None:
        self.cell = reference_cell(element.cell)
        self._fiat = _to_fiat(create_element(element))
        # FIAT does not know that an element is scaled by the cell's volume.
        self.mapping: str = (
            "L2 piola" if element.mapping() == "L2 Piola" else self._fiat.mapping()[0]
        )
        self.size: int = self._fiat.space_dimension()
        self.value_size = int(np.prod(self._fiat.value_shape()))
        self.degree = int(np.max(element.embedded_superdegree))
        rule = FIAT.create_quadrature(self._fiat.get_reference_element(), 2 * self.degree + 2)
        #: Enough points inside the cell to tell any two members of the space apart.
        self.samples = np.asarray(rule.get_points())
        table = self._tabulate(self.samples)
        self.is_multilinear = table.shape[1:] == (len(self.cell.corners), 1) and np.allclose(
            table[..., 0], self.cell.weights(self.samples), rtol=0, atol=1e-13
        )

    def at(self, points: np.ndarray) -> np.ndarray:
        """The basis functions at the points: (points, functions, components)."""
        if self.is_multilinear:
            return self.cell.weights(points)[..., None]
        if self._legendre_coefficients is None:
            return self._tabulate(points)
        table = self._legendre(points) @ self._legendre_coefficients
        return table.reshape(len(points), self.size, self.value_size)

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """A scalar basis's gradients at a few points: (points, functions, dimension)."""
        tables = self._fiat.tabulate(1, points)
        axes = np.eye(self.cell.dimension, dtype=int).tolist()
        return np.stack([tables[tuple(axis)].T for axis in axes], axis=-1)

    def pull_back(self, values: np.ndarray, corners: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Make a coarser cell's reference values, (cells, points, components, copies), ours."""
        if self.mapping == "affine":
            return values
        cell = self.cell
        # B is the derivative of the coarser cell's reference coordinates by ours.
        B = corners.transpose(0, 2, 1)[:, None] @ cell.gradients(
            points[:1] if cell.is_simplex else points
        )
        determinant = np.linalg.det(B)[..., None, None]
        if self.mapping == "L2 piola":
            return determinant * values
        maps = {"covariant": B.swapaxes(-1, -2), "contravariant": determinant * np.linalg.inv(B)}
        kinds = self.mapping.split()[:-1]
        if len(kinds) == 1:
            return maps[kinds[0]] @ values
        left, right = maps[kinds[kinds[0] == "double"]], maps[kinds[1]]
        both = left[..., :, None, :, None] * right[..., None, :, None, :]
        return both.reshape(*B.shape[:2], self.value_size, self.value_size) @ values

    @functools.cached_property
    def interpolation(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Points, and the matrix from a function's values there to its coefficients.

        The matrix is None where the values are the coefficients.
        """
        points, weights = self._functionals()
        if not len(points):
            # FIAT does not spell out every element's functionals. A fit is exact on the space.
            points = self.samples
            weights = self._table(points).T
        matrix = np.linalg.solve(weights @ self._table(points), weights)
        square = matrix.shape[0] == matrix.shape[1] and self.value_size == 1
        nodal = square and np.allclose(matrix, np.eye(self.size), rtol=0, atol=1e-11)
        return points, None if nodal and self.mapping == "affine" else matrix

    def _functionals(self) -> tuple[np.ndarray, np.ndarray]:
        """The degrees of freedom as weights on values at points; no points if they are not."""
        unknown = np.empty((0, self.cell.dimension)), np.empty(0)
        try:
            nodes = self._fiat.dual_basis()
        except NotImplementedError:
            return unknown
        if any(node.deriv_dict or not node.pt_dict for node in nodes):
            return unknown
        points = {point: None for node in nodes for point in node.pt_dict}
        column = {point: number for number, point in enumerate(points)}
        weights = np.zeros((self.size, len(points), *self._fiat.value_shape()))
        for row, node in enumerate(nodes):
            for point, terms in node.pt_dict.items():
                for weight, component in terms:
                    if len(component) != weights.ndim - 2:
                        return unknown
                    weights[(row, column[point], *component)] += weight
        found, weights = np.array(list(points)), weights.reshape(self.size, -1)
        independent = np.linalg.matrix_rank(weights @ self._table(found)) == self.size
        return (found, weights) if independent else unknown

    def _table(self, points: np.ndarray) -> np.ndarray:
        return self._tabulate(points).transpose(0, 2, 1).reshape(-1, self.size)

    def _tabulate(self, points: np.ndarray) -> np.ndarray:
        (table,) = self._fiat.tabulate(0, points).values()
        return np.moveaxis(table.reshape(self.size, self.value_size, len(points)), -1, 0)

    def _legendre(self, points: np.ndarray) -> np.ndarray:
        table = np.ones((len(points), 1))
        for x in points.T:
            factor = np.polynomial.legendre.legvander(2 * x - 1, self.degree)
            table = (table[:, :, None] * factor[:, None]).reshape(len(points), -1)
        return table

    @functools.cached_property
    def _legendre_coefficients(self) -> np.ndarray | None:
        """The basis in Legendre polynomials, since FIAT tabulates products point by point."""
        if self.cell.is_simplex:
            return None
        line = (np.polynomial.legendre.leggauss(self.degree + 1)[0] + 1) / 2
        grid = np.stack(np.meshgrid(*[line] * self.cell.dimension), axis=-1)
        grid = grid.reshape(-1, self.cell.dimension)
        fitted = np.linalg.solve(self._legendre(grid), self._tabulate(grid).reshape(len(grid), -1))
        expected = self._tabulate(self.samples).reshape(len(self.samples), -1)
        polynomial = np.allclose(
            self._legendre(self.samples) @ fitted, expected, rtol=0, atol=1e-12
        )
        return fitted if polynomial else None


@functools.cache
def basis_of(element: finat.ufl.FiniteElementBase) -> Basis:
    """The basis of an element, or of one copy in a vector or tensor element."""
    single = without_copies(element)
    return Basis(element) if single is element else basis_of(single)
