"""The jump between two meshes, integrated on their common refinement."""

from __future__ import annotations

import functools

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.nodal import FieldMaps, SparseMap
from firedrake_dwr.algebra.transient.operators import Operators
from firedrake_dwr.algebra.transient.rule import Moment
from firedrake_dwr.algebra.transient.scheme import Start
from firedrake_dwr.algebra.vectors import Vector, through
from firedrake_dwr.meshes.common.cells import Descent, cell_nodes
from firedrake_dwr.meshes.transfer.functions import transfer_rows
from firedrake_dwr.symbolic.enrichment import Space


class Prolongation(FieldMaps):
    """The interpolation from `V` to `finer`, whose mesh has that `descent` from its own."""

    def __init__(self, V: Space, finer: Space, descent: Descent) -> None:
        super().__init__(V, finer, functools.partial(_between_meshes, descent))

    def nearest(self, values: Vector) -> Vector:
        """The vector on `V` whose image is nearest to `values`."""
        pieces = zip(self.fields, np.split(values, self._target), strict=True)
        return np.concatenate([_least_squares(f, piece) if f else piece for f, piece in pieces])


class Handover:
    """From the space that `old` prolongs to the one that `new` does. Both lead to `common`."""

    def __init__(self, old: Prolongation, new: Prolongation, common: Operators) -> None:
        self.old, self.new, self._common = old, new, common

    def forwards(self, at: Moment, u: Vector) -> Start:
        """A value near `u` in the new space, and the rest of the jump, which makes it exact."""
        before = self.old(u)
        value = self.new.nearest(before)
        return Start(value, self.new.transposed(self._common.jump(at, self.new(value), before)))

    def backwards(self, at: Moment, u: Vector, z: Vector) -> Vector:
        """The derivative by `u` of the whole jump, tested with −`z`."""
        before = self.old(u)
        derivative = self._common.transposed_jump(at, before, before, self.new(z), by_before=True)
        return -self.old.transposed(derivative)


def _between_meshes(descent: Descent, source: Space, target: Space) -> SparseMap:
    weights, cells = transfer_rows(source, target, descent)
    numbers = source.dof_dset.lgmap.block_indices[cell_nodes(source)]
    columns, which = descent.fetch(numbers, source.comm)
    rows, local = np.nonzero(np.abs(weights) > 1e-14 * np.abs(weights).max(axis=1, keepdims=True))
    entries = weights[rows, local], (rows, columns[which[cells[rows]], local])
    shape = len(weights), source.dim() // source.block_size
    return SparseMap(scipy.sparse.csr_array(entries, shape=shape), source, target)


def _least_squares(field: SparseMap, values: Vector) -> Vector:
    normal = field.matrix.transposeMatMult(field.matrix)
    ksp, (x, b) = PETSc.KSP().create(normal.comm), normal.createVecs()
    ksp.setOperators(normal)
    ksp.setType("cg")
    ksp.pc.setType("jacobi")
    # The rest of the jump makes up for any error.
    ksp.setTolerances(rtol=1e-10, max_it=100)
    found = through(ksp.solve, field.transposed(values), b, x)
    for each in (ksp, normal, x, b):
        each.destroy()
    return found
