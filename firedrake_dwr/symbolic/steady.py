"""A steady problem of Firedrake's, and its goals."""

from __future__ import annotations

from collections.abc import Mapping

import firedrake as fd
import ufl

from firedrake_dwr.diagnostics import variable_names
from firedrake_dwr.symbolic.bounds import Bound, Bounds, checked_bounds
from firedrake_dwr.symbolic.data import Data, Meanings
from firedrake_dwr.symbolic.enrichment import Degrees
from firedrake_dwr.symbolic.forms import Forms, functions_of
from firedrake_dwr.symbolic.goals import Goals, GoalSet
from firedrake_dwr.symbolic.joined import Shown
from firedrake_dwr.symbolic.problem import GoalProblem
from firedrake_dwr.symbolic.reactions import OF_BOUNDS
from firedrake_dwr.symbolic.terms import Expr, Terms


class SteadyProblem(GoalProblem):
    goals: GoalSet

    def __init__(
        self,
        problem: fd.NonlinearVariationalProblem,
        goal: Goals,
        enrichment: Degrees = 1,
        data: Meanings | None = None,
        awaits_bounds: bool = False,
    ) -> None:
        if not isinstance(problem, fd.NonlinearVariationalProblem):
            raise TypeError(
                "problem must be a NonlinearVariationalProblem or a LinearVariationalProblem, "
                f"not a {type(problem).__name__}."
            )
        self.awaits_bounds = awaits_bounds
        self._pose(problem, GoalSet(goal), enrichment, Data(data, [problem.u]), {})
        self.data.check_all_met(but_functions=awaits_bounds)

    def _pose(
        self,
        problem: fd.NonlinearVariationalProblem,
        goals: GoalSet,
        enrichment: Degrees,
        data: Data,
        known: Mapping[Expr, Expr],
    ) -> None:
        """Read the `problem`, in which some functions stand for `known` expressions."""
        options = problem.form_compiler_parameters
        super().__init__(problem.F, problem.u, problem.bcs, goals, data, enrichment, options)
        self._mapping |= known
        self.shown = [Shown(problem.u, [*range(len(self.space))])]
        self.restricts |= bool(problem.restrict)
        self.is_declared_linear = isinstance(problem, fd.LinearVariationalProblem)
        self._mapping[problem.u_restrict] = self.u
        self._mapping[problem.J.arguments()[1]] = fd.TrialFunction(self.space)
        written = {"F": problem.F, "J": problem.J, "Jp": problem.Jp, "objective": problem.E}
        terms = {
            name: self._normalised(self.data.integrals(form, label), label)
            for name, form in written.items()
            for label in [f"The problem's {name}"] * (form is not None)
        }
        F, given = terms.pop("F"), {name: each.form for name, each in terms.items()}
        atoms = self._normalised_atoms()
        if self.is_declared_linear:
            self._check_linear(F.form, given.pop("J"))
        elif has_true_jacobian(problem):
            del given["J"]
        self._adopt(Forms(functions_of(self.u), [F], atoms, given=given))

    @property
    def has_summed_adjoint(self) -> bool:
        """Whether a level's adjoint belongs to a weighted sum: of goals, or of rival peaks."""
        return bool(self.goals.names or self.forms.peaks)

    def bound(self, given: Bounds | None) -> None:
        """Take these bounds, in the place of any before."""
        before, self.bounds = self.bounds, self._checked_bounds(given)
        try:
            meant = (self.data.substituted(Terms.of(each.value)) for each in self.bounds)
            held = {node for terms in meant for node in terms.nodes()}
            if not held.isdisjoint(self.parts_of(self.u)):
                raise ValueError(
                    "A bound holds the solution. Copy its values into another Function."
                )
            if not self.bounds and any(
                each.labels == OF_BOUNDS for each in self.forms.lifts.values()
            ):
                raise ValueError('Reaction("bounds") needs bounds. Pass them to solve().')
            values = (Terms.of(each.value) for each in self.conditions() if each.side)
            self.data.bounding = {node for terms in values for node in terms.nodes()}
            self.data.check_all_met()
        except Exception:
            self.bounds = before
            raise
        self._variables |= variable_names(self.all_data())

    def _checked_bounds(self, given: Bounds | None) -> list[Bound]:
        return checked_bounds(given, self.space)

    def store(self, values: fd.Function) -> None:
        """Give the user's ``u`` the solution on the first mesh."""
        for u in dict.fromkeys((self.u, self.users_u)):
            u.assign(values)

    def _check_linear(self, F: ufl.Form, a: ufl.Form) -> None:
        # F = a(u, v) − L(v) holds u in as many integrals as a has, unless a or L hides more.
        holding = [each for each in F.integrals() if Terms.of(each.integrand()).holds(self.u)]
        if Terms(a).holds(self.u) or len(holding) > len(a.integrals()):
            raise ValueError(
                "The forms of a LinearVariationalProblem hold its solution u as data. Copy the "
                "old values into another Function, or state a NonlinearVariationalProblem."
            )


def has_true_jacobian(problem: fd.NonlinearVariationalProblem) -> bool:
    derived = fd.derivative(problem.F, problem.u_restrict)
    return type(derived) is type(problem.J) and bool(problem.J.equals(derived))
