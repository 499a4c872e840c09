"""A steady problem of Firedrake's, and its goals."""

from __future__ import annotations

import firedrake as fd
import ufl

from firedrake_dwr.symbolic.data import Meanings, checksum
from firedrake_dwr.symbolic.enrichment import Degrees
from firedrake_dwr.symbolic.forms import Forms, functions_of
from firedrake_dwr.symbolic.goals import Goals, GoalSet
from firedrake_dwr.symbolic.problem import GoalProblem
from firedrake_dwr.symbolic.terms import Terms


class SteadyProblem(GoalProblem):
    goals: GoalSet

    def __init__(
        self,
        problem: fd.NonlinearVariationalProblem,
        goal: Goals,
        enrichment: Degrees = 1,
        data: Meanings | None = None,
    ) -> None:
        if not isinstance(problem, fd.NonlinearVariationalProblem):
            raise TypeError(
                "problem must be a NonlinearVariationalProblem or a LinearVariationalProblem, "
                f"not a {type(problem).__name__}."
            )
        options = problem.form_compiler_parameters
        super().__init__(
            problem.F, problem.u, problem.bcs, GoalSet(goal), data, enrichment, options
        )
        self.restricts |= bool(problem.restrict)
        self.is_declared_linear = isinstance(problem, fd.LinearVariationalProblem)
        self._mapping[problem.u_restrict] = self.u
        self._mapping[problem.J.arguments()[1]] = fd.TrialFunction(self.space)
        written = {"F": problem.F, "J": problem.J, "Jp": problem.Jp, "objective": problem.E}
        terms = {
            name: self._normalised(self._integrals(form, label), label)
            for name, form in written.items()
            for label in [f"The problem's {name}"] * (form is not None)
        }
        F, given = terms.pop("F"), {name: each.form for name, each in terms.items()}
        atoms = self._normalised_atoms()
        if self.is_declared_linear:
            self._check_linear(F.form, given.pop("J"))
        elif _has_true_jacobian(problem):
            del given["J"]
        self._adopt(Forms(functions_of(self.u), [F], atoms, given=given))

    def store(self, values: fd.Function) -> None:
        """Give the user's ``u`` the solution on the first mesh."""
        for u in dict.fromkeys((self.u, self.users_u)):
            u.assign(values)

    def inputs(self) -> list[fd.Function | fd.Cofunction | fd.Constant]:
        """All that the solution depends on, but for the mesh."""
        found = self._data_of(self.forms.residual) - {*self.data.samplers, *self.densities.values()}
        data = [node for node in found if isinstance(node, fd.Function | fd.Constant)]
        return [*sorted(data, key=lambda f: (type(f).__name__, f.count())), *self.densities]

    def constants(self) -> list[fd.Constant]:
        return [node for node in self._terminals if isinstance(node, fd.Constant)]

    def fingerprint(self, with_u: bool = True) -> list[object]:
        """Checksums of this rank's share of the solution and of all data, to notice a change."""
        values = [Terms.of(condition.value) for condition in self.conditions()]
        values += [Terms.of(lift.direction) for lift in self.forms.lifts.values()]
        nodes = self._terminals.union(*(terms.nodes() for terms in values)) - {self.users_u}
        data = sorted((x for x in nodes if isinstance(x, fd.Function | fd.Constant)), key=repr)
        others = self.mesh.coordinates, *[self.users_u] * with_u, *self.goals.constants
        sums = map(checksum, [*others, *self.densities, *data])
        return [*sums, *(repr(terms.points) for terms in values)]

    def _check_linear(self, F: ufl.Form, a: ufl.Form) -> None:
        # F = a(u, v) − L(v) holds u in as many integrals as a has, unless a or L hides more.
        holding = [each for each in F.integrals() if Terms.of(each.integrand()).holds(self.u)]
        if Terms(a).holds(self.u) or len(holding) > len(a.integrals()):
            raise ValueError(
                "The forms of a LinearVariationalProblem hold its solution u as data. Copy the "
                "old values into another Function, or state a NonlinearVariationalProblem."
            )


def _has_true_jacobian(problem: fd.NonlinearVariationalProblem) -> bool:
    derived = fd.derivative(problem.F, problem.u_restrict)
    return type(derived) is type(problem.J) and bool(problem.J.equals(derived))
