"""Patches: the cells of one material around one vertex, each with its own coordinates."""

from __future__ import annotations

import functools

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2 import op2

from firedrake_dwr.meshes.common.basis import without_copies
from firedrake_dwr.weights.recovery import fit_kernels
from firedrake_dwr.weights.recovery.loops import node_map
from firedrake_dwr.weights.recovery.sampling import Geometry


class Patches:
    """One patch for each vertex and material. It belongs to the rank that owns the vertex.

    Attributes
    ----------
    corners
        The map from a cell to the patches at its vertices.
    frames
        Each patch's coordinates ξ = T (x − vertex − centre), in which its cells' vertices have
        zero mean and unit covariance. That undoes any stretching, and flattens a surface.
        A row holds the centre, T, and T's right inverse.
    """

    def __init__(self, mesh: fd.MeshGeometry, cells: op2.Set, materials: np.ndarray | None) -> None:
        self.cells = cells
        self.corners = node_map(cells, fd.FunctionSpace(mesh, "Lagrange", 1))
        if materials is not None:
            self.corners = _split_by_material(self.corners, materials)
        self.set = self.corners.toset
        space = mesh.coordinates.function_space()
        self.coordinates = mesh.coordinates.dat(op2.READ, node_map(cells, space))
        self.geometry = Geometry(without_copies(space.ufl_element()), space.value_size)
        self.frames = self._frames()

    def _frames(self) -> op2.Dat:
        gdim, tdim = self.geometry.gdim, self.geometry.tdim
        sums = op2.Dat(self.set ** ((gdim + 1) ** 2), dtype=float)
        kernel = fit_kernels.spread(self.geometry)
        op2.par_loop(kernel, self.cells, sums(op2.INC, self.corners), self.coordinates)
        # With patches on the last axis, each entry of a small matrix is one long array.
        moments = sums.data_ro.T.copy().reshape(gdim + 1, gdim + 1, self.set.size)
        moments /= moments[0, 0].copy()
        centre = moments[0, 1:]
        covariance = moments[1:, 1:] - centre[:, None] * centre
        if tdim < gdim:
            tangents = self._tangents()
            covariance = np.einsum("iap,ijp,jbp->abp", tangents, covariance, tangents)
        from_patch, to_patch = _cholesky_and_inverse(covariance)
        if tdim < gdim:
            to_patch = np.einsum("abp,ibp->aip", to_patch, tangents)
            from_patch = np.einsum("iap,abp->ibp", tangents, from_patch)
        frames = op2.Dat(self.set ** (gdim + 2 * gdim * tdim), dtype=float)
        frames.data_wo[:] = np.concatenate([centre, *to_patch, *from_patch]).T
        return frames

    def _tangents(self) -> np.ndarray:
        """Orthonormal bases of the mean tangent planes, which cells of any size weigh alike."""
        gdim, tdim = self.geometry.gdim, self.geometry.tdim
        nodes = self.coordinates.data.data_ro_with_halos[self.coordinates.map_.values]
        vertices = self.geometry.corner_table @ (nodes - nodes[:, :1])
        planes = np.linalg.svd(vertices - vertices.mean(axis=1, keepdims=True))[2][:, :tdim]
        sums = op2.Dat(self.set ** (gdim, gdim), dtype=float)
        projectors = planes.transpose(0, 2, 1) @ planes
        np.add.at(sums.data_wo_with_halos, self.corners.values, projectors[:, None])
        sums.local_to_global_begin(op2.INC)
        sums.local_to_global_end(op2.INC)
        return np.linalg.eigh(sums.data_ro)[1][:, :, -tdim:].transpose(1, 2, 0)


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


def _split_by_material(vertices: op2.Map, materials: np.ndarray) -> op2.Map:
    """Number the materials around each vertex in increasing order, one in each round."""
    vertex_set, comm = vertices.toset, vertices.toset.comm
    vertex = vertices.values.ravel()
    material = np.repeat(materials, vertices.arity)
    position = np.zeros_like(vertex)
    counts = np.zeros(vertex_set.total_size, dtype=vertex.dtype)
    waiting, nothing = np.arange(len(vertex)), np.iinfo(np.int64).max
    while comm.allreduce(len(waiting)):
        lowest = op2.Dat(vertex_set, np.full(len(counts), nothing))
        np.minimum.at(lowest.data_wo_with_halos, vertex[waiting], material[waiting])
        lowest.local_to_global_begin(op2.MIN)
        lowest.local_to_global_end(op2.MIN)
        found = lowest.data_ro_with_halos
        counts += found != nothing
        waiting = waiting[material[waiting] != found[vertex[waiting]]]
        position[waiting] += 1
    starts = np.concatenate([[0], np.cumsum(counts)])
    owned, total = int(starts[vertex_set.size]), int(starts[-1])
    halo = _PatchHalo(vertex_set, starts) if comm.size > 1 else None
    patches = op2.Set((0, owned, total), halo=halo, comm=comm)
    return op2.Map(vertices.iterset, patches, vertices.arity, starts[vertex] + position)


class _PatchHalo(op2.Halo):
    """Exchanges patch data, where vertex v has the patches from starts[v] to starts[v + 1]."""

    def __init__(self, vertices: op2.Set, starts: np.ndarray) -> None:
        self._comm = vertices.comm
        origins = op2.Dat(vertices**2, dtype=PETSc.IntType)
        origins.data_wo[:, 0] = self._comm.rank
        origins.data_wo[:, 1] = starts[: vertices.size]
        self._owned = starts[vertices.size]
        counts = np.diff(starts[vertices.size :])
        remote = np.repeat(origins.data_ro_with_halos[vertices.size :], counts, axis=0)
        ghosts = np.arange(self._owned, starts[-1])
        remote[:, 1] += ghosts - np.repeat(starts[vertices.size : -1], counts)
        self._forest = PETSc.SF().create(self._comm)
        self._forest.setGraph(self._owned, None, remote)

    @property
    def comm(self) -> MPI.Comm:
        return self._comm

    @property
    def local_to_global_numbering(self) -> np.ndarray:
        raise NotImplementedError("Patches have no global numbers.")

    def global_to_local_begin(self, dat: op2.Dat, insert_mode: op2.Access) -> None:
        """All of the exchange happens at its end, since the loops have no core to overlap."""

    def global_to_local_end(self, dat: op2.Dat, insert_mode: op2.Access) -> None:
        self._exchange(dat, to_owner=False)

    def local_to_global_begin(self, dat: op2.Dat, insert_mode: op2.Access) -> None:
        assert insert_mode is op2.INC

    def local_to_global_end(self, dat: op2.Dat, insert_mode: op2.Access) -> None:
        self._exchange(dat, to_owner=True)

    def _exchange(self, dat: op2.Dat, to_owner: bool) -> None:
        data = dat.data_wo_with_halos
        owned, ghosts = data[: self._owned], data[self._owned :]
        row = _row_type(dat.dtype, dat.cdim)
        if to_owner:
            self._forest.reduceBegin(row, ghosts, owned, MPI.SUM)
            self._forest.reduceEnd(row, ghosts, owned, MPI.SUM)
        else:
            self._forest.bcastBegin(row, owned, ghosts, MPI.REPLACE)
            self._forest.bcastEnd(row, owned, ghosts, MPI.REPLACE)


@functools.cache
def _row_type(dtype: np.dtype, width: int) -> MPI.Datatype:
    entry = MPI.Datatype.fromcode(dtype.char)
    # PETSc cannot add a derived type that holds only one entry.
    return entry if width == 1 else entry.Create_contiguous(width).Commit()
