"""Every form that the estimator needs in one space, derived once on the user's mesh.

The Lagrangian is L(u, z) = Σₖ cₖ Jₖ(u) − F(u; z). The Jₖ are the integrals and point values that
make up the goals, and the cₖ come from the chain rule.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from firedrake.formmanipulation import split_form

from firedrake_dwr.symbolic.enrichment import Space
from firedrake_dwr.symbolic.quadrature import with_fixed_quadrature
from firedrake_dwr.symbolic.reactions import Lift
from firedrake_dwr.symbolic.roots import defined_below_zero
from firedrake_dwr.symbolic.rough_terms import RoughTerms
from firedrake_dwr.symbolic.switches import jump_derivative
from firedrake_dwr.symbolic.terms import Expr, Terms


class Forms:
    """The residual `F` and the goals' `atoms` in the unknown `u`, and what follows from them.

    `J`, `Jp` and `objective` are the user's, and serve only the solvers.
    """

    def __init__(
        self,
        u: fd.Function,
        F: Terms,
        atoms: Sequence[Terms],
        J: ufl.Form | None = None,
        Jp: ufl.Form | None = None,
        objective: ufl.Form | None = None,
    ) -> None:
        self.space = u.function_space()
        self.mesh = self.space.mesh().unique()
        self.u = u
        self.z, self.e, self.e_star = (fd.Function(self.space) for _ in range(3))
        (self.test,) = F.form.arguments()
        self.trial = fd.TrialFunction(self.space)
        self.residual = F
        self.atoms = tuple(atoms)
        #: The atoms that are the residual at a boundary, by their index.
        self.lifts: dict[int, Lift] = {}
        self.J, self.Jp, self.objective = J, Jp, objective
        #: The cₖ. An eigenproblem adds the constants of its residual.
        self.factors = tuple(fd.Constant(1.0) for _ in atoms)
        self.sign = fd.Constant(1.0)

    def enriched(self, space: Space, geometry_degree: int, parameters: dict[str, Any]) -> Forms:
        """The same problem in the enriched `space`."""
        u = fd.Function(space)
        mapping = {
            self.u: u,
            self.test: fd.TestFunction(space),
            self.trial: fd.TrialFunction(space),
        }

        def moved(form: ufl.Form | None, settings: dict[str, Any] = parameters) -> Any:
            if form is None:
                return None
            form = defined_below_zero(Terms(form).replace(mapping), u).form
            return with_fixed_quadrature(form, self.space, space, geometry_degree, settings)

        atoms = [Terms(moved(atom.form, {}), atom.replace(mapping).points) for atom in self.atoms]
        F, J, Jp, objective = map(moved, (self.residual.form, self.J, self.Jp, self.objective))
        forms = Forms(u, Terms(F, self.residual.replace(mapping).points), atoms, J, Jp, objective)
        forms.lifts = self.lifts
        forms.factors += self.factors[len(atoms) :]
        return forms

    @cached_property
    def jacobian(self) -> Terms:
        """F′(u)(trial; test), the true derivative."""
        return self.residual.derivative(self.u, self.trial)

    @cached_property
    def action(self) -> Terms:
        """F′(u)(e; test)."""
        return self.jacobian.replace({self.trial: self.e})

    @cached_property
    def transposed_action(self) -> Terms:
        """F′(u)(test; z)."""
        return self.jacobian.replace({self.trial: self.test, self.test: self.z})

    def transposed(self, form: ufl.Form) -> ufl.Form:
        return Terms(form).replace({self.trial: self.test, self.test: self.trial}).form

    @cached_property
    def goal(self) -> Terms:
        """J(u) = Σₖ cₖ Jₖ(u)."""
        return sum(map(Terms.times, self.atoms, self.factors), Terms())

    @cached_property
    def goal_derivative(self) -> Terms:
        """J′(u)(test)."""
        return self.goal.derivative(self.u, self.test) + jump_derivative(
            self.goal, self.u, self.test
        )

    @cached_property
    def is_linear(self) -> bool:
        return self.residual.is_affine_in(self.u, self.jacobian)

    @cached_property
    def has_constraint(self) -> bool:
        """Whether a field is missing from its own equation, as an incompressible pressure is."""
        blocks = split_form(self.jacobian.form, diagonal=True) if len(self.space) > 1 else ()
        return any(isinstance(block.form, ufl.ZeroBaseForm) for block in blocks)

    @cached_property
    def atoms_are_linear(self) -> bool:
        if self.lifts and not self.is_linear:
            return False
        return self.goal.is_affine_in(self.u, self.goal_derivative)

    @cached_property
    def hat(self) -> ufl.Argument:
        """The partition of unity ψ."""
        return fd.TestFunction(fd.FunctionSpace(self.mesh, "CG", 1))

    @cached_property
    def lagrangian(self) -> Terms:
        return self.goal + self.residual.replace({self.test: self.z}).times(-1)

    def _lagrangian_derivative(self, e: Expr, e_star: Expr) -> Terms:
        """L′(u, z)(e, e*) = ρ(u)(e*) + ρ*(u, z)(e)."""
        residuals = self.residual.replace({self.test: e_star})
        residuals += self.transposed_action.replace({self.test: e})
        return self.goal_derivative.replace({self.test: e}) + residuals.times(-1)

    @cached_property
    def discretisation_density(self) -> Terms:
        """½ ρ(u)(e* ψ) + ½ ρ*(u, z)(e ψ)."""
        return self._lagrangian_derivative(self.e * self.hat, self.e_star * self.hat).times(0.5)

    @cached_property
    def remainder_density(self) -> Terms:
        """ψ (± L(u, z) − ½ L′(u, z)(e, e*)), one end of the trapezoidal rule's error."""
        slope = self._lagrangian_derivative(self.e, self.e_star)
        return (self.lagrangian.times(self.sign) + slope.times(-0.5)).times(self.hat)

    @cached_property
    def cell_lagrangian(self) -> tuple[Terms, ...]:
        """The terms of L(u, z) cell by cell, kept apart so that each keeps its quadrature."""
        cell = fd.TestFunction(fd.FunctionSpace(self.mesh, "DG", 0))
        residual = self.residual.replace({self.test: self.z}).times(-1)
        goals = map(Terms.times, self.atoms, self.factors)
        return tuple(terms.times(cell) for terms in (residual, *goals))

    @cached_property
    def rough_terms(self) -> RoughTerms:
        residual, *goals = self.cell_lagrangian
        return RoughTerms(residual, sum(goals, Terms()), self.u, self.z)
