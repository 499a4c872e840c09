"""An eigenproblem as the residual α a(u, v) − λ m(u, v), from which all its forms follow."""

from __future__ import annotations

import firedrake as fd
import ufl

from firedrake_dwr._backend.objects import subspace_indices
from firedrake_dwr.symbolic.data import Meanings
from firedrake_dwr.symbolic.goals import Spectrum
from firedrake_dwr.symbolic.problem import GoalProblem
from firedrake_dwr.symbolic.rewriting import part_at


def posed(problem: fd.LinearEigenproblem, count: int, data: Meanings | None) -> GoalProblem:
    """The templates for `count` eigenvalues. Their two factors are α and λ."""
    if not isinstance(problem, fd.LinearEigenproblem):
        raise TypeError(f"problem must be a LinearEigenproblem, not a {type(problem).__name__}.")
    V, alpha, eigenvalue = problem.output_space, fd.Constant(1.0), fd.Constant(0.0)
    u, v = fd.Function(V, name="eigenfunction"), fd.TestFunction(V)
    terms = []
    for name, form in (("A", problem.A), ("M", problem.M)):
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
            raise ValueError(
                f"The problem's {name} must be a bilinear form, to be assembled on other meshes."
            )
        terms.append(ufl.replace(form, dict(zip(form.arguments(), (v, u), strict=True))))
    given = problem.bcs if isinstance(problem.bcs, list | tuple) else filter(None, [problem.bcs])
    bcs = [_homogeneous(bc, V) for bc in given]
    steady = fd.NonlinearVariationalProblem(alpha * terms[0] - eigenvalue * terms[1], u, bcs)
    templates = GoalProblem(steady, Spectrum(count), data=data)
    templates.forms.factors = (alpha, eigenvalue)
    return templates


def _homogeneous(bc: fd.DirichletBC, V: fd.FunctionSpace) -> fd.DirichletBC:
    if not isinstance(bc, fd.DirichletBC):
        return bc
    space = part_at(V, subspace_indices(bc))
    copy = bc.reconstruct(V=space, g=0)
    if "nodes" in vars(bc) and bc.function_space() == space:
        copy.nodes = bc.nodes
    return copy
