"""A Jacobian that is applied by assembling its action. At a high degree, that beats a matrix."""

from __future__ import annotations

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import ExtractSubBlock
from firedrake.petsc import PETSc

from firedrake_dwr._backend.assembly import Assembler
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.vectors import LinearMap, Vector, largest
from firedrake_dwr.symbolic.enrichment import Space


class Unassembled:
    """The context of a Python matrix that acts as ``on.jacobian_matrix(u)`` does."""

    def __init__(self, on: Discretisation, u: Vector) -> None:
        self._on, self._u = on, u

    def matrix(self) -> PETSc.Mat:
        sizes = self._on.space.dof_dset.layout_vec.getSizes()
        return PETSc.Mat().createPython([sizes] * 2, self, comm=self._on.comm)

    def assembled(self) -> PETSc.Mat:
        return self._on.jacobian_matrix(self._u)

    def assembled_on(self, subspace: Space) -> PETSc.Mat:
        """Pᵀ A P, where P embeds the `subspace`, without Dirichlet conditions."""
        on, arguments = self._on, (fd.TestFunction(subspace), fd.TrialFunction(subspace))
        form = ufl.replace(on.jacobian, dict(zip(on.jacobian.arguments(), arguments, strict=True)))
        on.hold(u=self._u)
        return self._matrix_of(form)

    def blocks(self, chosen: np.ndarray) -> list[PETSc.Mat]:
        """The `chosen` fields' rows in the others' columns, and the reverse, likewise."""
        on, groups = self._on, [tuple(np.flatnonzero(x).tolist()) for x in (chosen, ~chosen)]
        on.hold(u=self._u)
        forms = (ExtractSubBlock().split(on.jacobian, each) for each in (groups, groups[::-1]))
        return list(map(self._matrix_of, forms))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(lambda e: self._on.action(self._u, e), x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(lambda z: self._on.transposed_action(self._u, z), x, y)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array_w[:] = self._diagonal

    def norm(self, *_: object) -> float:
        """A lower bound on any norm."""
        return largest(self._diagonal, self._on.comm)

    def _matrix_of(self, form: ufl.BaseForm) -> PETSc.Mat:
        if isinstance(form, ufl.Form):
            return Assembler(form, self._on.compiler_parameters, mat_type="aij").matrix()
        sizes = [x.function_space().dof_dset.layout_vec.getSizes() for x in form.arguments()]
        zero = PETSc.Mat().createAIJ(sizes, nnz=0, comm=self._on.comm)
        zero.assemble()
        return zero

    def _apply(self, action: LinearMap, x: PETSc.Vec, y: PETSc.Vec) -> None:
        inside = self._on.free * x.array_r
        y.array_w[:] = self._on.free * action(inside) + (x.array_r - inside)

    @cached_property
    def _diagonal(self) -> Vector:
        return self._on.diagonal(self._u)
