"""Factorisations of a step's Jacobian, C ⊗ M + k W ⊗ K, from the matrices of single times."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.automatic import AutomaticSolver
from firedrake_dwr.algebra.transient.operators import Operators
from firedrake_dwr.algebra.transient.rule import Step
from firedrake_dwr.algebra.transient.scheme import Scheme, Stages

Sparse: TypeAlias = scipy.sparse.csr_array

_SMALL_SOLID, _RESIDUAL = 5000, 1e-9


class StepInverse(Protocol):
    def solve(self, b: Stages, transposed: bool) -> Stages: ...

    def release(self) -> None: ...


class Coupled:
    """The inverse of a sum of Kronecker products: a small dense matrix times a sparse one."""

    def __init__(self, operators: Operators, products: Sequence[tuple[np.ndarray, Sparse]]) -> None:
        size, free, comm = len(products[0][0]), operators.free, operators.comm
        # The stages of one node lie side by side, so each rank keeps its own rows.
        total: Sparse = sum(scipy.sparse.kron(matrix, small, "csr") for small, matrix in products)
        (fixed,) = np.nonzero(np.repeat(free == 0, size))
        offset = size * (comm.exscan(len(free)) or 0)
        total = total + Sparse((np.ones(len(fixed)), (fixed, offset + fixed)), shape=total.shape)
        total.sort_indices()
        csr = (total.indptr.astype(PETSc.IntType), total.indices.astype(PETSc.IntType), total.data)
        self._matrix = PETSc.Mat().createAIJ([total.shape] * 2, csr=csr, comm=comm)
        self._solver = AutomaticSolver(operators.space, bool(operators.context.null_vectors))
        self._solver.update(self._matrix)

    @classmethod
    def at(cls, scheme: Scheme, step: Step, U: Stages) -> Coupled:
        """The Jacobian at `U`, with each stage's own matrices."""
        operators, rule, rates = scheme.operators, scheme.rule, scheme.rates(step, U)
        products = []
        for i in scheme.times(step, rule.points):
            stiffness, mass = _free_rows(operators, U[i], rates[i])
            row = np.diag(np.arange(rule.size) == i)
            products += [(step.length * rule.weights * row, stiffness), (row @ rule.coupling, mass)]
        return cls(operators, products)

    def solve(self, b: Stages, transposed: bool) -> Stages:
        return self._solver.solve(b.T.ravel(), transposed).reshape(-1, len(b)).T

    def release(self) -> None:
        self._solver.release()
        self._matrix.destroy()


class Shifted:
    """The inverse of `stiffness` + `shift` `mass`. A complex one acts on two stages as one.

    PETSc's numbers are real, and SciPy's complex factors cost a third of its real ones of twice
    the size. But they are serial, and fill in too much in 3D. A residual checks each solve.
    """

    def __init__(
        self, operators: Operators, stiffness: Sparse, mass: Sparse, shift: complex
    ) -> None:
        block = np.array(
            [[shift.real, -shift.imag], [shift.imag, shift.real]] if shift.imag else [[shift.real]]
        )
        products = [(np.eye(len(block)), stiffness), (block, mass)]
        self._make_coupled = partial(Coupled, operators, products)
        self._coupled: Coupled | None = None
        self._factors = None
        is_flat = operators.discretisation.mesh.topological_dimension < 3
        if operators.comm.size == 1 and (is_flat or len(operators.free) < _SMALL_SOLID):
            self._matrix = stiffness + (shift if shift.imag else shift.real) * mass
            self._factors = _factorised(self._matrix, operators)

    def solve(self, b: Stages, transposed: bool) -> Stages:
        if self._factors:
            rhs = b[0] + 1j * b[1] if len(b) == 2 else b[0]
            x = self._factors.solve(rhs, "H" if transposed else "N")
            image = (x.conj() @ self._matrix).conj() if transposed else self._matrix @ x
            if np.abs(image - rhs).max() <= _RESIDUAL * np.abs(rhs).max():
                return np.array([x.real, x.imag][: len(b)])
            self._factors = None
        self._coupled = self._coupled or self._make_coupled()
        return self._coupled.solve(b, transposed)

    def release(self) -> None:
        self._factors = None
        if self._coupled:
            self._coupled.release()


class Decoupled:
    """The inverse with the matrices of the step's middle, which is exact if they never change.

    W⁻¹C = T Λ T⁻¹, where Λ has a real block for each eigenvalue or conjugate pair. So no system
    holds more than two stages.
    """

    def __init__(self, scheme: Scheme, step: Step, U: Stages) -> None:
        operators, rule = scheme.operators, scheme.rule
        for _ in scheme.times(step, np.array([0.5])):
            mean = rule.weights @ U, rule.weights @ scheme.rates(step, U)
            stiffness, mass = _free_rows(operators, *mean)
        values, vectors = np.linalg.eig(rule.coupling / rule.weights[:, None])
        blocks, self._after = scipy.linalg.cdf2rdf(values, vectors)
        self._before = np.linalg.inv(self._after) / rule.weights
        self._blocks = []
        for first in np.flatnonzero(values.imag >= 0):
            last = first + bool(values[first].imag)
            shift = complex(blocks[first, first], blocks[last, first] * (last - first))
            inverse = Shifted(operators, step.length * stiffness, mass, shift)
            self._blocks.append((slice(first, last + 1), inverse))

    def solve(self, b: Stages, transposed: bool) -> Stages:
        before, after = (
            (self._after.T, self._before.T) if transposed else (self._before, self._after)
        )
        b = before @ b
        return after @ np.vstack([each.solve(b[rows], transposed) for rows, each in self._blocks])

    def release(self) -> None:
        for _, block in self._blocks:
            block.release()


def _factorised(matrix: Sparse, operators: Operators) -> scipy.sparse.linalg.SuperLU | None:
    diagonal = 1 - operators.free
    if null_vectors := operators.context.null_vectors:
        # Holding one node for each null vector picks one of the solutions.
        nodes = scipy.linalg.qr(null_vectors, mode="r", pivoting=True)[1][: len(null_vectors)]
        diagonal[nodes] = abs(matrix[nodes]).max()
    try:
        return scipy.sparse.linalg.splu(
            (matrix + scipy.sparse.diags_array(diagonal)).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=1e-3,
            # Larger supernodes would double the fill on graded meshes.
            relax=1,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return None


def _free_rows(operators: Operators, u: np.ndarray, rate: np.ndarray) -> list[Sparse]:
    """This rank's rows of K and M, without the rows and columns of Dirichlet nodes."""
    found = []
    for matrix in operators.matrices(u, rate):
        copy, free = matrix.copy(), matrix.createVecLeft()
        free.array_w[:] = operators.free
        copy.diagonalScale(free, free)
        shape = len(operators.free), matrix.getSize()[1]
        found.append(Sparse(copy.getValuesCSR()[::-1], shape=shape))
        copy.destroy()
    return found
