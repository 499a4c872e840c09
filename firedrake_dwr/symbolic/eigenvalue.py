"""An eigenproblem as the residual α a(u, v) − λ m(u, v), from which all its forms follow."""

from __future__ import annotations

import firedrake as fd
import ufl

from firedrake_dwr._backend.objects import has_assigned_nodes, subspace_indices
from firedrake_dwr.symbolic.checks import checked_conditions
from firedrake_dwr.symbolic.data import Data, Meanings
from firedrake_dwr.symbolic.enrichment import Degrees
from firedrake_dwr.symbolic.forms import Forms, functions_of
from firedrake_dwr.symbolic.goals import GoalList
from firedrake_dwr.symbolic.problem import GoalProblem
from firedrake_dwr.symbolic.rewriting import part_at
from firedrake_dwr.symbolic.terms import Terms


class EigenProblem(GoalProblem):
    """The templates for `count` eigenvalues, with the constants "alpha" and "eigenvalue"."""

    def __init__(
        self, problem: fd.LinearEigenproblem, count: int, enrichment: Degrees, data: Meanings | None
    ) -> None:
        if not isinstance(problem, fd.LinearEigenproblem):
            raise TypeError(
                f"problem must be a LinearEigenproblem, not a {type(problem).__name__}."
            )
        V, alpha, eigenvalue = problem.output_space, fd.Constant(1.0), fd.Constant(0.0)
        u, v = fd.Function(V, name="eigenfunction"), fd.TestFunction(V)
        terms = []
        for name, form in (("A", problem.A), ("M", problem.M)):
            if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
                raise ValueError(
                    f"The problem's {name} must be a bilinear form, to assemble on other meshes."
                )
            terms.append(ufl.replace(form, dict(zip(form.arguments(), (v, u), strict=True))))
        F = alpha * terms[0] - eigenvalue * terms[1]
        bcs = [_homogeneous(bc, V) for bc in checked_conditions(problem.bcs)]
        names = tuple(range(count))
        goals = GoalList(names, [f"eigenvalue {i}" for i in names], [[] for _ in names])
        super().__init__(F, u, bcs, goals, Data(data, [u]), enrichment)
        residual = self._normalised(Terms(F), "The problem's A or M")
        constants = {"alpha": alpha, "eigenvalue": eigenvalue}
        self._adopt(Forms(functions_of(self.u), [residual], constants=constants))
        self.data.check_all_met()


def _homogeneous(bc: fd.DirichletBC, V: fd.FunctionSpace) -> fd.DirichletBC:
    space = part_at(V, subspace_indices(bc))
    copy = bc.reconstruct(V=space, g=0)
    if has_assigned_nodes(bc) and bc.function_space() == space:
        copy.nodes = bc.nodes
    return copy
