"""What the automatic solver asks of a PETSc matrix, and does to it."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from firedrake_dwr._backend.solvers import dense_row
from firedrake_dwr.algebra.vectors import dot, norm, through
from firedrake_dwr.symbolic.enrichment import Space, is_real


def matrix_type(V: Space) -> dict[str, str]:
    """The kind of matrix that `AutomaticSolver` takes."""
    if any(map(is_real, V)):
        return {"mat_type": "nest", "sub_mat_type": "aij"}
    return {"mat_type": "aij"}


def index_set(matrix: PETSc.Mat, rows: np.ndarray) -> PETSc.IS:
    """The global numbers of these `rows` of each rank's."""
    numbers = matrix.getOwnershipRange()[0] + rows
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), matrix.comm)


def equilibrate(matrix: PETSc.Mat) -> np.ndarray:
    """Replace A by D A D, in which the user's units do not steer the pivoting. Return D.

    A row with a diagonal entry gets a 1 there. A constraint's entries then sum to 1 in size.
    """
    scale = matrix.getDiagonal()
    diagonal = np.abs(scale.array_r)
    scale.array_w[:] = first = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    matrix.diagonalScale(scale, scale)
    starts, _, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(diagonal)), np.diff(starts))
    sums = np.bincount(rows, np.abs(values), len(diagonal))
    scale.array_w[:] = second = 1 / np.where((diagonal == 0) & (sums > 0), sums, 1.0)
    matrix.diagonalScale(scale, scale)
    return first * second


def has_zero_on_diagonal(matrix: PETSc.Mat) -> bool:
    diagonal = matrix.getDiagonal()
    diagonal.abs()
    return diagonal.min()[1] == 0


def looks_symmetric_positive(matrix: PETSc.Mat) -> bool:
    """Whether the diagonal is positive, and the matrix looks symmetric."""
    diagonal = matrix.getDiagonal()
    return diagonal.min()[1] > 0 and looks_symmetric(matrix, diagonal.array_r**-0.5)


def looks_symmetric(matrix: PETSc.Mat, scale: np.ndarray | float = 1.0) -> bool:
    """Whether y·Ax = x·Ay for random vectors of that `scale`. It needs no transposed product."""
    comm, vectors = matrix.comm.tompi4py(), matrix.createVecs()
    x, y = scale * np.random.default_rng(comm.rank).normal(size=(2, vectors[0].getLocalSize()))
    Ax, Ay = (through(matrix.mult, each, *vectors) for each in (x, y))
    return abs(dot(y, Ax, comm) - dot(x, Ay, comm)) <= 1e-12 * norm(scale * Ax, comm)


def monolithic(nest: PETSc.Mat) -> PETSc.Mat:
    """One sparse matrix for a nest in which ``Real`` rows and columns are Python matrices."""
    size = nest.getNestSize()[0]
    blocks = [[_sparse(nest.getNestSubMatrix(i, j)) for j in range(size)] for i in range(size)]
    return PETSc.Mat().createNest(blocks, comm=nest.comm).convert("aij")


def _sparse(block: PETSc.Mat) -> PETSc.Mat | None:
    if not block.handle:
        return None
    if block.getType() != "python":
        return block
    is_column = block.getSize()[1] <= block.getSize()[0]
    right, left = block.createVecs()
    unit, image = (right, left) if is_column else (left, right)
    if is_column:
        unit.set(1.0)
        block.mult(unit, image)
    else:
        # PyOP2's transposed product with such a row is wrong on all ranks but the first.
        image.array_w[:] = dense_row(block)
    local = scipy.sparse.csr_array(image.array_r[:, None])
    csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
    matrix = PETSc.Mat().createAIJ([image.getSizes(), unit.getSizes()], csr=csr, comm=block.comm)
    return matrix if is_column else matrix.transpose(PETSc.Mat())
