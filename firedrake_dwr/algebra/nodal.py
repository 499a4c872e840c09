"""Linear maps between two spaces on one mesh that act alike on every cell."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.vectors import (
    Fine,
    Low,
    Residual,
    S,
    Solution,
    Vector,
    field_starts,
    fields_of,
    through,
)
from firedrake_dwr.meshes.common.basis import basis_of, without_copies
from firedrake_dwr.meshes.common.cells import cell_nodes
from firedrake_dwr.meshes.common.tables import interpolation, vertex_shares
from firedrake_dwr.meshes.transfer.functions import obstacle_to_transfer
from firedrake_dwr.symbolic.enrichment import Element, Space, is_real

_Target = TypeVar("_Target", bound=int)


class SparseMap:
    """A map between unmixed spaces, which is `nodes` for each copy. That has global columns."""

    def __init__(self, nodes: scipy.sparse.csr_array, source: Space, target: Space) -> None:
        if source.block_size > 1:
            nodes = scipy.sparse.kron(nodes, scipy.sparse.identity(source.block_size), "csr")
        # A periodic cell can hold one node twice.
        nodes.sum_duplicates()
        indices = (
            array.astype(PETSc.IntType, copy=False) for array in (nodes.indptr, nodes.indices)
        )
        self.matrix = PETSc.Mat().createAIJ(
            [space.dof_dset.layout_vec.getSizes() for space in (target, source)],
            csr=(*indices, nodes.data),
            comm=source.comm,
        )
        self._source, self._target = self.matrix.createVecs()

    def __call__(self, values: Vector) -> Vector:
        return through(self.matrix.mult, values, self._source, self._target)

    def transposed(self, values: Vector) -> Vector:
        return through(self.matrix.multTranspose, values, self._target, self._source)


class NodalMap(SparseMap):
    """The map from `source` to `target`, two unmixed spaces, that is `reference` on each cell."""

    def __init__(self, reference: np.ndarray, source: Space, target: Space) -> None:
        rows, columns = cell_nodes(target), cell_nodes(source)
        # All cells round a node agree on its row, so any of them may supply it.
        position = np.empty(target.node_set.total_size, dtype=PETSc.IntType)
        position[rows.ravel()] = np.arange(rows.size, dtype=PETSc.IntType)
        cell, local = np.divmod(position[: target.node_set.size], rows.shape[1])
        pattern = scipy.sparse.csr_array(reference)[local]
        starts = np.repeat(cell.astype(np.intp) * columns.shape[1], np.diff(pattern.indptr))
        nodes = columns.take(starts + pattern.indices)
        matrix = scipy.sparse.csr_array(
            (pattern.data, source.dof_dset.lgmap.block_indices.take(nodes), pattern.indptr),
            shape=(len(local), source.dim() // source.block_size),
        )
        super().__init__(matrix, source, target)


class FieldMaps(Generic[S, _Target]):
    """A map from `source` to `target`, by ``make(field, its image)``. ``Real`` fields stay."""

    def __init__(
        self, source: Space, target: Space, make: Callable[[Space, Space], SparseMap]
    ) -> None:
        pairs = zip(source, target, strict=True)
        self.fields = [None if is_real(old) else make(old, new) for old, new in pairs]
        self._source, self._target = (field_starts(V) for V in (source, target))

    def __call__(self, values: Solution[S]) -> Solution[_Target]:
        pieces = zip(self.fields, np.split(values, self._source), strict=True)
        return np.concatenate([field(piece) if field else piece for field, piece in pieces])

    def transposed(self, values: Residual[_Target]) -> Residual[S]:
        pieces = zip(self.fields, np.split(values, self._target), strict=True)
        return np.concatenate([f.transposed(piece) if f else piece for f, piece in pieces])


class Embedding(FieldMaps[Low, Fine]):
    """The inclusion of `V` in `enriched`, which needs no dual basis and compiles no kernel."""

    def __init__(self, V: Space, enriched: Space) -> None:
        super().__init__(V, enriched, functools.partial(_by_elements, _reference_embedding))


class Interpolation(FieldMaps[Fine, Low]):
    """The way back from `enriched` to `V`."""

    def __init__(self, enriched: Space, V: Space) -> None:
        super().__init__(enriched, V, functools.partial(_by_elements, interpolation))


class ToVertices:
    """Shares each entry of a vector on `V` among the `vertices` of its node's entity."""

    def __init__(self, V: Space, vertices: Space) -> None:
        self._V, self._zeros, self._fields = V, np.zeros(vertices.node_set.size), {}
        for index, field in enumerate(V):
            if not is_real(field):
                element = without_copies(field.ufl_element())
                single = fd.FunctionSpace(vertices.mesh(), element)
                shares = NodalMap(vertex_shares(element), vertices, single)
                self._fields[index] = shares, field.block_size

    def __call__(self, values: Vector) -> Vector:
        pieces = fields_of(values, self._V)
        return sum(
            (
                shares.transposed(pieces[index].reshape(-1, copies).sum(axis=1))
                for index, (shares, copies) in self._fields.items()
            ),
            self._zeros,
        )


def _by_elements(reference: Callable, source: Space, target: Space) -> NodalMap:
    return NodalMap(reference(source.ufl_element(), target.ufl_element()), source, target)


def reference_embeddings(V: Space, enriched: Space) -> list[np.ndarray | None]:
    """For each field but ``Real`` ones, its basis on a cell in terms of the enriched basis."""
    return [
        None
        if is_real(source)
        else _reference_embedding(source.ufl_element(), target.ufl_element())
        for source, target in zip(V, enriched, strict=True)
    ]


@functools.cache
def _reference_embedding(source: Element, target: Element) -> np.ndarray:
    refusal = ValueError(
        f"The element {source} is not supported: its counterpart of a higher degree "
        "must contain it, with one basis for all cells. Use a family such as Lagrange, DG, RT, "
        "BDM or Nedelec."
    )
    if obstacle_to_transfer(without_copies(source)):
        raise refusal
    bases = basis_of(source), basis_of(target)
    low, high = (
        basis.at(bases[1].samples).transpose(0, 2, 1).reshape(-1, basis.size) for basis in bases
    )
    reference, _, rank, _ = np.linalg.lstsq(high, low, rcond=1e-11)
    if rank < high.shape[1] or not np.allclose(high @ reference, low, rtol=0, atol=1e-9):
        raise refusal
    return np.where(np.abs(reference) < 1e-12, 0.0, reference)
