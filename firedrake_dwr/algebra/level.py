"""The user's problem on one mesh, in their own space and in the enriched one."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.context import SolverContext
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.nodal import Embedding
from firedrake_dwr.algebra.points import Points
from firedrake_dwr.algebra.settings import SolverSettings
from firedrake_dwr.algebra.solvers import DiscreteSolver
from firedrake_dwr.algebra.vectors import Vector, load, values_of
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.options import Options
from firedrake_dwr.symbolic.problem import GoalProblem
from firedrake_dwr.symbolic.quadrature import highest_degree
from firedrake_dwr.symbolic.rewriting import Rewriter, alias_on, space_on


def carrier(adapted: AdaptedMesh, problem: GoalProblem) -> Callable[[fd.Function], fd.Function]:
    """A function that takes each of the user's functions to `adapted`, once."""
    if adapted.mesh is problem.mesh:
        return lambda function: function
    return cache(lambda function: adapted.from_first_mesh(function, exact=True))


class LevelProblem:
    """`problem` on the mesh `adapted`: `low` in the user's space, and `fine` in the enriched."""

    @PETSc.Log.EventDecorator("DWRRewrite")
    def __init__(self, problem: GoalProblem, adapted: AdaptedMesh, options: Options) -> None:
        self.problem = problem
        self.adapted = adapted
        self.options = options
        self.mesh = adapted.mesh
        self.comm = self.mesh.comm
        #: The vertices that looked singular on the level before.
        self.suspects: Vector | bool = False
        self.carry = carrier(adapted, problem)
        self._conditions = problem.conditions()
        self._points = Points(self.mesh, options.snap is not None)
        rewrite = self._rewriter(self.mesh, self.carry)
        self.low = Discretisation(
            problem.forms, self._conditions, rewrite, self._points, problem.compiler_parameters
        )
        context = SolverContext(options.context, self.low, rewrite, self._null_vector)
        self.solver = DiscreteSolver(self.low, context, options.primal, options.adjoint)

    @cached_property
    @PETSc.Log.EventDecorator("DWREnrich")
    def fine(self) -> Discretisation:
        """On a curved domain its geometry is enriched too, or the estimate would miss that."""
        problem, mesh, carry, points = self.problem, self.mesh, self.carry, self._points
        degree = highest_degree(problem.space)
        if highest_degree(mesh.coordinates.function_space()) <= degree:
            mesh = self.adapted.curved(degree + 1) or mesh
        if mesh is not self.mesh:
            points = Points(mesh, boundary_moves=True)
            carry = partial(self._curved_alias, mesh)
        forms = problem.enriched_forms(highest_degree(mesh.coordinates.function_space()))
        rewrite = self._rewriter(mesh, carry)
        # UFL knows the sizes of straight cells alone.
        for size in problem.cell_sizes() if mesh is not self.mesh else ():
            straight = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
            rewrite.functions[size] = alias_on(straight.interpolate(type(size)(self.mesh)), mesh)
        return Discretisation(forms, self._conditions, rewrite, points, problem.compiler_parameters)

    @cached_property
    def embedding(self) -> Embedding:
        return Embedding(self.low.space, self.fine.space, self.options.reference_embeddings)

    @cached_property
    def fine_context(self) -> SolverContext:
        # The application context speaks of the user's unknown and space.
        rewrite = self.fine.rewrite.copy()
        rewrite.functions[self.problem.u] = self.fine.u
        rewrite.spaces[self.problem.space] = self.fine.space
        return SolverContext(self.options.context, self.fine, rewrite, self._fine_null_vector)

    def fine_solver(self, settings: SolverSettings) -> DiscreteSolver:
        adjoint = settings.derived("adjoint", None)
        return DiscreteSolver(self.fine, self.fine_context, settings, adjoint)

    def _rewriter(self, mesh: fd.MeshGeometry, carry: Callable) -> Rewriter:
        rewrite = Rewriter(self.problem.mesh, mesh, carry)
        # Made in the same order on every level, the coefficients give the same kernels.
        for coefficient in self.problem.coefficients():
            rewrite(coefficient)
        return rewrite

    def _curved_alias(self, mesh: fd.MeshGeometry, function: fd.Function) -> fd.Function:
        return alias_on(self.carry(function), mesh)

    def _null_vector(self, vector: fd.Function, field: int | None) -> fd.Function:
        return self.adapted.from_first_mesh(vector)

    def _fine_null_vector(self, vector: fd.Function, field: int | None) -> fd.Function:
        values = values_of(self._null_vector(vector, field))
        space: Any = self.fine.space if field is None else self.fine.space[field]
        embed = self.embedding if field is None else self.embedding.fields[field] or np.copy
        return load(fd.Function(space_on(space, self.fine.mesh)), embed(values))
