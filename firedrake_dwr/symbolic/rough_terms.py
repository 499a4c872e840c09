"""The terms of the Lagrangian that may jump or peak inside a cell, each cell by cell."""

from __future__ import annotations

import firedrake as fd
import ufl

from firedrake_dwr.symbolic import switches
from firedrake_dwr.symbolic.quadrature import with_degrees
from firedrake_dwr.symbolic.terms import Expr, Terms


class Switch:
    """The terms of L that hold a `comparison`, which `side` makes true (1), false (−1) or free (0).

    Attributes
    ----------
    stiffness
        The residual's terms whose jump gives the solution a kink.
    sources
        The other terms in cells.
    facets
        The terms on exterior facets, under True, and on interior ones.
    """

    def __init__(
        self, comparison: Expr, residual: Terms, goal: Terms, u: fd.Function, z: fd.Function
    ) -> None:
        self.level_set = switches.in_cells(switches.level_set(comparison))
        self.side = fd.Constant(0.0)
        forced = ufl.Or(self.side > 0.5, ufl.And(self.side > -0.5, comparison))
        residual, goal = (switches.only(each, comparison.__eq__) for each in (residual, goal))
        stiffness = switches.only(_over(residual, "cell"), lambda node: node is u)
        # In a mixed method, the flux itself is an unknown.
        if all(field.ufl_element().mapping() == "identity" for field in u.function_space()):
            stiffness = switches.only(stiffness, ufl.grad(z).__eq__)
        everything = residual + goal

        def forcing(terms: Terms) -> Terms:
            return switches.replaced(terms, comparison, forced)

        self.stiffness = forcing(stiffness)
        is_all = _over(everything, "cell").form.equals(stiffness.form)
        self.sources = (
            Terms() if is_all else forcing(_over(everything, "cell") + stiffness.times(-1))
        )
        facets = {True: _over(everything, "exterior"), False: _over(everything, "interior")}
        self.facets = {kind: forcing(terms) for kind, terms in facets.items() if terms}


class RoughTerms:
    """From L = `goal` + `residual` at `u` and `z`, each tested with the cells' indicators."""

    def __init__(self, residual: Terms, goal: Terms, u: fd.Function, z: fd.Function) -> None:
        residual, goal = Terms(residual.form), Terms(goal.form)
        found = switches.comparisons(residual + goal)
        self.switches = [Switch(comparison, residual, goal, u, z) for comparison in found]
        kinks = switches.kinks_in(residual + goal, u)
        rough = switches.only(residual + goal, lambda n: n in kinks or switches.is_rough(n), False)
        #: What a rule with twice the points along each line adds to the rough terms.
        self.finer_less_usual = with_degrees(rough, lambda degree: 2 * degree + 1) + rough.times(-1)
        mesh = u.function_space().mesh().unique()
        self.volumes = Terms(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * ufl.dx)


def _over(terms: Terms, kind: str) -> Terms:
    integrals = terms.form.integrals()
    return Terms(ufl.Form([each for each in integrals if each.integral_type().startswith(kind)]))
