"""The user's problem on one mesh, in their own space and in the enriched one."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr.algebra.context import SolverContext
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.nodal import Embedding
from firedrake_dwr.algebra.pins import pinning
from firedrake_dwr.algebra.points import Points, check_inside
from firedrake_dwr.algebra.settings import SolverChoices, SolverSettings
from firedrake_dwr.algebra.solvers import DiscreteSolver
from firedrake_dwr.algebra.vectors import load, values_of
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.meshes.geometry.boundaries import Snap
from firedrake_dwr.symbolic.problem import GoalProblem, checksum
from firedrake_dwr.symbolic.quadrature import highest_degree
from firedrake_dwr.symbolic.rewriting import Rewriter, alias_on, space_on


def carrier(adapted: AdaptedMesh, problem: GoalProblem) -> Callable[[fd.Function], fd.Function]:
    """A function that takes each of the user's functions to `adapted`, once."""

    def carry(function: fd.Function) -> fd.Function:
        if function in problem.data.samplers:
            return problem.data.sample(function, adapted.mesh, finer=False)
        if adapted.mesh is problem.mesh:
            return function
        return adapted.from_first_mesh(function, exact=True)

    return cache(carry)


class FirstMesh:
    """The user's mesh as the start of an adaptation, with the problem's points checked on it."""

    def __init__(self, problem: GoalProblem, snap: Snap | None, hierarchy: bool) -> None:
        self._problem, self._snap, self._hierarchy = problem, snap, hierarchy
        self._read_mesh()

    def update(self) -> bool:
        """Take in what the user may have changed since, and say whether the mesh has moved."""
        mesh = self._problem.mesh
        has_moved = mesh.comm.allreduce(checksum(mesh.coordinates) != self._coordinates, MPI.LOR)
        if has_moved:
            self._read_mesh()
        self._problem.read_values()
        return has_moved

    def _read_mesh(self) -> None:
        mesh = self._problem.mesh
        self.adapted = AdaptedMesh(mesh, snap=self._snap, hierarchy=self._hierarchy)
        check_inside(self._problem.points(), self.adapted)
        self._coordinates = checksum(mesh.coordinates)


class LevelProblem:
    """`problem` on the mesh `adapted`: `low` in the user's space, and `fine` in the enriched."""

    @PETSc.Log.EventDecorator("DWRRewrite")
    def __init__(self, problem: GoalProblem, adapted: AdaptedMesh, choices: SolverChoices) -> None:
        self.problem, self.adapted, self.choices = problem, adapted, choices
        self.mesh, self.comm = adapted.mesh, adapted.mesh.comm
        self.carry = carrier(adapted, problem)
        self._conditions = [
            each._replace(kind=pinning(each.pins, adapted)) if each.pins else each
            for each in problem.conditions()
        ]
        self._points = Points(self.mesh)
        rewrite = self._rewriter(self.mesh, self.carry)
        self.low = Discretisation(
            problem.forms, self._conditions, rewrite, self._points, problem.compiler_parameters
        )
        context = SolverContext(
            choices.context, self.low, rewrite, self._null_vector, self.mesh is problem.mesh
        )
        self.solver = DiscreteSolver(self.low, context, choices.primal, choices.adjoint)

    @cached_property
    @PETSc.Log.EventDecorator("DWREnrich")
    def fine(self) -> Discretisation:
        """On a curved domain its geometry is enriched too, or the estimate would miss that."""
        problem, mesh = self.problem, self.mesh
        degree = highest_degree(problem.space)
        if highest_degree(mesh.coordinates.function_space()) <= degree:
            mesh = self.adapted.curved(degree + 1) or mesh
        points = self._points if mesh is self.mesh else Points(mesh)
        forms = problem.enriched_forms(highest_degree(mesh.coordinates.function_space()))
        rewrite = self._rewriter(mesh, cache(partial(self._fine_carry, mesh)))
        return Discretisation(forms, self._conditions, rewrite, points, problem.compiler_parameters)

    @cached_property
    def embedding(self) -> Embedding:
        return Embedding(self.low.space, self.fine.space)

    @cached_property
    def fine_context(self) -> SolverContext:
        # The application context speaks of the user's unknown and space.
        rewrite = self.fine.rewrite.copy()
        rewrite.functions.update(self.problem.parts_of(self.fine.u))
        rewrite.spaces[self.problem.space] = self.fine.space
        return SolverContext(self.choices.context, self.fine, rewrite, self._fine_null_vector)

    def fine_solver(self, settings: SolverSettings) -> DiscreteSolver:
        adjoint = settings.derived("adjoint", None)
        return DiscreteSolver(self.fine, self.fine_context, settings, adjoint)

    def _rewriter(self, mesh: fd.MeshGeometry, carry: Callable) -> Rewriter:
        rewrite = Rewriter(self.problem.mesh, mesh, carry)
        # UFL knows the sizes of straight cells alone.
        for size in self.problem.cell_sizes() if mesh is not self.mesh else ():
            rewrite.functions[size] = alias_on(self._straight(size), mesh)
        # Made in the same order on every level, the coefficients give the same kernels.
        for coefficient in self.problem.coefficients():
            rewrite(coefficient)
        return rewrite

    def _straight(self, size: fd.Function | ufl.classes.GeometricQuantity) -> fd.Function:
        if isinstance(size, fd.Function):
            return self.mesh.cell_sizes
        return fd.Function(fd.FunctionSpace(self.mesh, "DG", 0)).interpolate(type(size)(self.mesh))

    def _fine_carry(self, mesh: fd.MeshGeometry, function: fd.Function) -> fd.Function:
        if function in self.problem.data.samplers:
            return self.problem.data.sample(function, mesh, finer=True)
        return self.carry(function) if mesh is self.mesh else alias_on(self.carry(function), mesh)

    def _null_vector(self, vector: fd.Function, field: int | None) -> fd.Function:
        return self.adapted.from_first_mesh(vector)

    def _fine_null_vector(self, vector: fd.Function, field: int | None) -> fd.Function:
        values = values_of(self._null_vector(vector, field))
        space = self.fine.space if field is None else self.fine.space[field]
        embed = self.embedding if field is None else self.embedding.fields[field] or np.copy
        return load(fd.Function(space_on(space, self.fine.mesh)), embed(values))
