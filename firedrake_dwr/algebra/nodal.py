"""Linear maps between two spaces on one mesh that act alike on every cell."""

from __future__ import annotations

import functools

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.vectors import Vector, fields_of, through
from firedrake_dwr.meshes.common.basis import basis_of, without_copies
from firedrake_dwr.meshes.common.cells import cell_nodes
from firedrake_dwr.meshes.transfer.functions import obstacle_to_transfer
from firedrake_dwr.symbolic.enrichment import Element, Space, is_real


class NodalMap:
    """The map from `source` to `target`, two unmixed spaces, that is `reference` on each cell."""

    def __init__(self, reference: np.ndarray, source: Space, target: Space) -> None:
        rows, columns = cell_nodes(target), cell_nodes(source)
        # All cells round a node agree on its row, so any of them may supply it.
        position = np.empty(target.node_set.total_size, dtype=np.intp)
        position[rows.ravel()] = np.arange(rows.size)
        cell, local = np.divmod(position[: target.node_set.size], rows.shape[1])
        pattern = scipy.sparse.csr_array(reference)[local]
        nodes = columns[np.repeat(cell, np.diff(pattern.indptr)), pattern.indices]
        matrix = scipy.sparse.csr_array(
            (pattern.data, source.dof_dset.lgmap.block_indices[nodes], pattern.indptr),
            shape=(len(local), source.dim() // source.block_size),
        )
        if source.block_size > 1:
            matrix = scipy.sparse.kron(matrix, scipy.sparse.identity(source.block_size), "csr")
        # A periodic cell can hold one node twice.
        matrix.sum_duplicates()
        indices = (array.astype(PETSc.IntType) for array in (matrix.indptr, matrix.indices))
        self._matrix = PETSc.Mat().createAIJ(
            [space.dof_dset.layout_vec.getSizes() for space in (target, source)],
            csr=(*indices, matrix.data),
            comm=source.comm,
        )
        self._source, self._target = self._matrix.createVecs()

    def __call__(self, values: Vector) -> Vector:
        return through(self._matrix.mult, values, self._source, self._target)

    def transposed(self, values: Vector) -> Vector:
        return through(self._matrix.multTranspose, values, self._target, self._source)


class Embedding:
    """The inclusion of `V` in `enriched`, which needs no dual basis and compiles no kernel."""

    def __init__(self, V: Space, enriched: Space) -> None:
        references = reference_embeddings(V, enriched)
        self.fields = [
            None if reference is None else NodalMap(reference, source, target)
            for reference, source, target in zip(references, V, enriched, strict=True)
        ]
        self._V, self._enriched = V, enriched

    def __call__(self, values: Vector) -> Vector:
        pieces = zip(self.fields, fields_of(values, self._V), strict=True)
        return np.concatenate([field(piece) if field else piece for field, piece in pieces])

    def transposed(self, values: Vector) -> Vector:
        pieces = zip(self.fields, fields_of(values, self._enriched), strict=True)
        return np.concatenate([f.transposed(piece) if f else piece for f, piece in pieces])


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
