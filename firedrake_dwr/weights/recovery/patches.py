"""Patches: the cells of one material around one vertex, each with its own coordinates."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr._backend.meshes import ghost_forest
from firedrake_dwr.meshes.common.cells import cell_nodes, corner_coordinates
from firedrake_dwr.meshes.common.exchange import address, broadcast, link, rank_and_index, share


class Patches:
    """One patch for each vertex and material. Every rank that holds the vertex has a copy."""

    def __init__(self, mesh: fd.MeshGeometry, materials: np.ndarray | None) -> None:
        self._mesh, vertices = mesh, fd.FunctionSpace(mesh, "Lagrange", 1)
        #: The patches at each owned cell's vertices.
        self.corners = cell_nodes(vertices).astype(np.int32, copy=False)
        self.count, self._forest = vertices.node_count, ghost_forest(vertices)
        if materials is not None:
            self._split(np.repeat(materials, self.corners.shape[1]))

    def summed(self, rows: np.ndarray) -> np.ndarray:
        """Sum each patch's `rows` over the ranks, in place."""
        return share(self._forest, rows)

    def frames(self, spread: np.ndarray) -> np.ndarray:
        """Each patch's coordinates ξ = T (x − vertex − centre), from the sums of ``add_spread``.

        In them its cells' vertices have zero mean and unit covariance. That undoes any stretching,
        and flattens a surface. A row holds the centre, T, and T's right inverse.
        """
        # With patches on the last axis, each entry of a small matrix is one long array.
        moments = spread.transpose(1, 2, 0).copy()
        moments /= moments[0, 0].copy()
        centre = moments[0, 1:]
        covariance = moments[1:, 1:] - centre[:, None] * centre
        if self._mesh.topological_dimension == len(centre):
            from_patch, to_patch = _cholesky_and_inverse(covariance)
        else:
            tangents = self._tangents()
            covariance = np.einsum("iap,ijp,jbp->abp", tangents, covariance, tangents)
            factor, inverse = _cholesky_and_inverse(covariance)
            to_patch = np.einsum("abp,ibp->aip", inverse, tangents)
            from_patch = np.einsum("iap,abp->ibp", tangents, factor)
        frames = np.concatenate([centre, *to_patch, *from_patch]).T.copy()
        # Round-off chooses the basis of a tangent plane, so the owner decides.
        return broadcast(self._forest, frames)

    def _tangents(self) -> np.ndarray:
        """Orthonormal bases of the mean tangent planes, which cells of any size weigh alike."""
        vertices, tdim = corner_coordinates(self._mesh), self._mesh.topological_dimension
        planes = np.linalg.svd(vertices - vertices.mean(axis=1, keepdims=True))[2][:, :tdim]
        projectors = planes.transpose(0, 2, 1) @ planes
        sums = np.zeros((self.count, *projectors.shape[1:]))
        np.add.at(sums, self.corners, projectors[:, None])
        return np.linalg.eigh(self.summed(sums))[1][:, :, -tdim:].transpose(1, 2, 0)

    def _split(self, material: np.ndarray) -> None:
        """Number the materials around each vertex in increasing order, one in each round."""
        comm, vertex = self._mesh.comm, self.corners.ravel()
        position, counts = np.zeros_like(vertex), np.zeros(self.count, dtype=np.int32)
        waiting, nothing = np.arange(len(vertex)), np.iinfo(np.int64).max
        while comm.allreduce(len(waiting)):
            lowest = np.full(len(counts), nothing)
            np.minimum.at(lowest, vertex[waiting], material[waiting])
            counts += share(self._forest, lowest, MPI.MIN) != nothing
            waiting = waiting[material[waiting] != lowest[vertex[waiting]]]
            position[waiting] += 1
        starts, self.count = np.cumsum(counts, dtype=np.int32) - counts, int(counts.sum())
        self.corners = (starts[vertex] + position).reshape(self.corners.shape)
        if self._forest is not None:
            owners = broadcast(self._forest, address(comm.rank, starts))
            owners = np.repeat(owners - starts, counts) + np.arange(self.count)
            (ghosts,) = np.nonzero(rank_and_index(owners)[0] != comm.rank)
            self._forest = link(PETSc.SF().create(comm), self.count, ghosts, owners[ghosts])


def _cholesky_and_inverse(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L and L⁻¹ with L Lᵀ = matrix. LAPACK is ten times slower on matrices this small."""
    factor, inverse = np.zeros_like(matrix), np.zeros_like(matrix)
    for i in range(len(matrix)):
        column = matrix[i:, i] - (factor[i:, :i] * factor[i, :i]).sum(axis=1)
        column[0] = np.maximum(column[0], 1e-15 * matrix[i, i] + 1e-300)
        factor[i:, i] = column / np.sqrt(column[0])
        inverse[i, i] = 1
        inverse[i] -= (factor[i, :i, None] * inverse[:i]).sum(axis=0)
        inverse[i] /= factor[i, i]
    return factor, inverse
