"""The loop that one would write without this package, as a yardstick for its speed.

Every level solves the primal and the adjoint problem in both spaces with Firedrake's default
direct solver, marks half of the indicators' sum, and refines through Firedrake.
"""

from __future__ import annotations

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from problems import Case

from firedrake_dwr import enrich
from firedrake_dwr._backend.objects import boundary_value, subspace_indices
from firedrake_dwr.symbolic.rewriting import Rewriter, space_on
from firedrake_dwr.symbolic.terms import Expr


def levels(case: Case) -> Iterator[tuple[float, int]]:
    """Each level's true error and unknowns, as soon as its four problems are solved."""
    guess = case.problem.u
    hierarchy = fd.MeshHierarchy(guess.function_space().mesh().unique(), 0)
    while True:
        V = guess.function_space()
        u, F, goal, bcs = _posed(case, V, guess)
        fd.solve(F == 0, u, bcs)
        u2, F2, goal2, bcs2 = _posed(case, enrich(V), u)
        fd.solve(F2 == 0, u2, bcs2)
        z, z2 = _adjoint(u, F, goal, bcs), _adjoint(u2, F2, goal2, bcs2)
        yield case.exact - fd.assemble(goal), V.dim()
        mesh = V.mesh().unique()
        refined = mesh.refine_marked_elements(_marker(mesh, F, goal, u, z, u2 - u, z2 - z))
        guess = _prolonged(u, hierarchy.add_mesh(refined))


def _posed(case: Case, V: fd.FunctionSpace, guess: fd.Function) -> tuple:
    problem, u = case.problem, fd.Function(V)
    for new, old in zip(u.subfunctions, guess.subfunctions, strict=True):
        new.interpolate(old)
    first = problem.u.function_space()
    rewrite = Rewriter(first.mesh().unique(), V.mesh().unique(), lambda function: u)
    rewrite.spaces[first] = V
    bcs = []
    for bc in problem.bcs:
        space = V.sub(*subspace_indices(bc)) if subspace_indices(bc) else V
        value = rewrite(boundary_value(bc))
        bcs.append(fd.DirichletBC(space, 0 if value == 0 else value, bc.sub_domain))
    return u, rewrite(problem.F), rewrite(case.goal), bcs


def _adjoint(u: fd.Function, F: ufl.Form, goal: ufl.Form, bcs: list) -> fd.Function:
    z = fd.Function(u.function_space())
    fd.solve(fd.adjoint(fd.derivative(F, u)) == fd.derivative(goal, u), z, fd.homogenize(bcs))
    return z


def _marker(
    mesh: fd.MeshGeometry, F: ufl.Form, goal: ufl.Form, u: Expr, z: Expr, e: Expr, e_star: Expr
) -> fd.Function:
    vertices, cells = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
    hat, (test,) = fd.TestFunction(vertices), F.arguments()
    slope = ufl.algorithms.expand_derivatives(fd.derivative(goal - ufl.replace(F, {test: z}), u))
    density = ufl.replace(slope, {slope.arguments()[0]: e * hat})
    density -= ufl.replace(F, {test: e_star * hat})
    at_vertices = fd.Function(vertices, val=fd.assemble(0.5 * density).dat)
    marker = fd.Function(cells).interpolate(at_vertices)
    sizes = np.abs(marker.dat.data_ro)
    ordered = np.sort(sizes)[::-1]
    marker.dat.data[:] = sizes >= ordered[np.searchsorted(ordered.cumsum(), 0.5 * sizes.sum())]
    return marker


def _prolonged(u: fd.Function, refined: fd.MeshGeometry) -> fd.Function:
    guess = fd.Function(space_on(u.function_space(), refined))
    for new, old in zip(guess.subfunctions, u.subfunctions, strict=True):
        fd.prolong(old, new)
    return guess
