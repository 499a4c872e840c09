"""The directions in which cells are too long, and whether the error lies in a layer.

Elements of degree p miss the derivatives D of order p + 1. A cell is too long in a direction e
as far as |D e| is large, for the enriched solution or the adjoint. The norm over D's other indices
is that of the cell made regular, so it follows a cell that is stretched already.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.special import factorial

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.vectors import largest, load
from firedrake_dwr.errors.indicators import Indicators
from firedrake_dwr.errors.samples import Sample
from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.meshes.common.cells import cell_values
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.simplices.shapes import dual_sides, flat_corners, volumes
from firedrake_dwr.symbolic.enrichment import Element, is_real
from firedrake_dwr.weights.recovery.elements import complete_degree
from firedrake_dwr.weights.recovery.fit_kernels import exponents

# Derivatives below this share of their function are round-off.
_NOISE = 1e-9
_TINY = np.finfo(float).tiny


class Directions:
    """Those of `level`, which has simplices and these `indicators`, from enriched `samples`.

    Arrays have a row for each owned cell.
    """

    @PETSc.Log.EventDecorator("DWRDirections")
    def __init__(
        self, level: LevelProblem, indicators: Indicators, samples: Iterable[Sample]
    ) -> None:
        self.entities, self._comm = Entities(level.mesh), level.comm
        self._corners = flat_corners(level.mesh)
        self._dual = dual_sides(self._corners)
        shares = np.abs(indicators.vertices) / indicators.valence
        #: The error that each corner brings to its cell.
        self.shares = cell_values(load(fd.Function(indicators.vertex_space), shares))[..., 0]
        cell = self.entities.cell
        self._sides = np.diff(cell.corners[cell.edges], axis=1)[:, 0]
        # Each cell's M, with eᵀ M e = |D e|² in reference coordinates.
        self._metrics = np.zeros((len(self._corners), cell.dimension, cell.dimension))
        #: The share of u, and of z, that the cells miss.
        self.unresolved: dict[str, float] = {}
        samples = list(samples)
        for name in "uz":
            whole, missed = np.zeros_like(self._metrics), np.zeros(len(self._corners))
            for i, order, M, square in self._fields(level, [x.values[name] for x in samples]):
                whole += M / (largest(M, level.comm) + _NOISE**2 * square + _TINY)
                # The error of interpolation in Chebyshev's points, over the field's size.
                size = np.sqrt(self._along_edges(M).max(axis=1) / (square or np.inf))
                size *= 2 / 4**order / math.factorial(order)
                # A pressure is unbounded in a corner, which is no layer.
                missed = (
                    missed if i in level.problem.forms.multipliers else np.maximum(missed, size)
                )
            self.unresolved[name] = self._mean(missed[:, None])
            # The goal's error is a product, so either factor counts however small it is.
            self._metrics += whole / (self._along_edges(whole).max(axis=1) + _NOISE)[:, None, None]

    @functools.cached_property
    def squares(self) -> np.ndarray:
        """|D e|² for each edge, over the cell's largest. The cells round an edge are averaged."""
        edges, squares = self.entities.of_cells(1), self._along_edges(self._metrics)
        errors = self.shares.sum(axis=1, keepdims=True)
        weights = errors / (largest(errors, self._comm) + _TINY) + _NOISE
        votes = weights * squares / squares.max(axis=1, keepdims=True)
        means = (
            self.entities.total(edges, votes)[edges] / self.entities.total(edges, weights)[edges]
        )
        return means / means.max(axis=1, keepdims=True)

    @functools.cached_property
    def on_boundary(self) -> np.ndarray:
        """Which corners lie there."""
        entities, vertices = self.entities, self.entities.of_cells(0)
        outside = entities.exterior()[entities.of_cells(entities.cell.dimension - 1)]
        # Facet k is opposite corner k.
        return entities.total(vertices, outside.sum(axis=1)[:, None] > outside)[vertices] > 0

    @functools.cached_property
    def stretch(self) -> float:
        """The mean of |D e|² over all directions e, over its least: 1 if none stands out.

        It is taken over the cells round a vertex, since at a corner each has its own direction.
        """
        dual, vertices = self._dual, self.entities.of_cells(0)
        metrics = dual @ self._metrics @ dual.transpose(0, 2, 1)
        metrics /= np.trace(metrics, axis1=1, axis2=2)[:, None, None] + _TINY
        metrics *= self.shares.sum(axis=1)[:, None, None]
        (used, which), (_, size, dimension) = np.unique(vertices, return_inverse=True), dual.shape
        entries = metrics.reshape(-1, 1, size**2).transpose(2, 0, 1)
        patches = np.column_stack([self.entities.total(vertices, x)[used] for x in entries])
        values = np.linalg.eigvalsh(patches.reshape(-1, size, size))[:, -dimension:] + _TINY
        evenness = (values[:, 0] / values.mean(axis=1))[which].reshape(vertices.shape)
        return 1 / max(self._mean(evenness), _NOISE)

    @property
    def at_boundary(self) -> float:
        """The share of the error that lies there."""
        return self._mean(self.on_boundary)

    @property
    def spread(self) -> float:
        """The share of the domain that would hold the error, at the density that it mostly has."""
        errors, sizes = self.shares.sum(axis=1) + _TINY, volumes(self._corners)
        total, size = self._comm.allreduce(np.array([errors.sum(), sizes.sum()]))
        return math.exp(self._mean((np.log(sizes / size) - np.log(errors / total))[:, None]))

    def _mean(self, values: np.ndarray) -> float:
        """Over the cells' corners, which count by their errors."""
        sums = self._comm.allreduce(np.array([(self.shares * values).sum(), self.shares.sum()]))
        return float(sums[0] / (sums[1] + _TINY))

    def _along_edges(self, metrics: np.ndarray) -> np.ndarray:
        squares = np.einsum("ei,cij,ej->ce", self._sides, metrics, self._sides, optimize=True)
        return squares.clip(_TINY)

    def _fields(
        self, level: LevelProblem, vectors: list
    ) -> Iterator[tuple[int, int, np.ndarray, float]]:
        """Each field's index, D's order, and M and its largest square, over all `vectors`."""
        elements = {i: V.ufl_element() for i, V in enumerate(level.low.space) if not is_real(V)}
        # A gradient alone would let cells grow without end along the contours.
        apt = {i: x for i, x in elements.items() if complete_degree(x) or x.reference_value_shape}
        for i, low in (apt or elements).items():
            element, order = level.fine.space[i].ufl_element(), complete_degree(low) + 1
            basis, M, square = basis_of(element), np.zeros_like(self._metrics), 0.0
            for vector in vectors:
                values = cell_values(level.fine.function(vector).subfunctions[i])
                D, at_corners = (
                    self._mapped(np.tensordot(values, table, (1, 0)), basis.mapping)
                    for table in (
                        _derivatives(element, order),
                        basis.at(basis.cell.corners).swapaxes(0, 1),
                    )
                )
                M += np.einsum("ckirv,ckjrv->cij", D, D)
                square += largest(at_corners, self._comm) ** 2
            yield i, order, M, square

    def _mapped(self, values: np.ndarray, mapping: str) -> np.ndarray:
        """Apply a Piola map along the last axis, lest a thin cell weigh components unevenly."""
        sides = self._corners[:, 1:] - self._corners[:, :1]
        if mapping == "contravariant piola":
            return np.einsum(
                "c...i,cij->c...j", values, sides / volumes(self._corners)[:, None, None]
            )
        if mapping == "covariant piola":
            return np.einsum("c...i,cji->c...j", values, self._dual)
        return values


@functools.cache
def _derivatives(element: Element, order: int) -> np.ndarray:
    """At the cell's centre: (basis functions, one reference axis, the others, components)."""
    basis = basis_of(element)
    d = basis.cell.dimension
    # ξ = X C are coordinates in which the cell is regular.
    C = np.linalg.cholesky((np.eye(d) + 1) / 2)
    xi, powers = (basis.samples - 1 / (d + 1)) @ C, exponents(d, max(basis.degree, order))
    values = basis.at(basis.samples).reshape(len(xi), -1)
    fitted = np.linalg.lstsq((xi[:, None] ** powers).prod(axis=-1), values, rcond=None)[0]
    derivatives = fitted * factorial(powers).prod(axis=1)[:, None]
    # Each multi-index β of the other derivatives stands for |β|! / β! entries of D.
    others = powers[powers.sum(axis=1) == order - 1]
    raised = others[:, None] + np.eye(d, dtype=int)
    table = derivatives[(raised[:, :, None] == powers).all(axis=-1).argmax(axis=-1)]
    entries = math.factorial(order - 1) / factorial(others).prod(axis=1)
    table = C @ table * np.sqrt(entries)[:, None, None]
    return table.reshape(len(others), d, basis.size, basis.value_size).transpose(2, 1, 0, 3)
