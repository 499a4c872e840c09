"""Problems that are solved in a row, as one block-triangular problem in a mixed space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from firedrake_dwr.diagnostics import variable_names, warn
from firedrake_dwr.symbolic.bounds import Bound, Bounds, checked_bounds
from firedrake_dwr.symbolic.data import Data, Meanings, largest, names_for
from firedrake_dwr.symbolic.enrichment import Degrees, increments, is_mixed, is_real
from firedrake_dwr.symbolic.forms import Forms, functions_of
from firedrake_dwr.symbolic.goals import Goals, GoalSet
from firedrake_dwr.symbolic.joined import (
    Shown,
    checked_problems,
    joined_space,
    pieces,
    put_together,
)
from firedrake_dwr.symbolic.problem import Condition, GoalProblem
from firedrake_dwr.symbolic.roots import differentiable_at_zero
from firedrake_dwr.symbolic.steady import SteadyProblem
from firedrake_dwr.symbolic.terms import Expr, Terms


class Link(SteadyProblem):
    """One `problem` of a chain, after the `earlier` ones. Its fields have these `places` there."""

    def __init__(
        self,
        problem: fd.NonlinearVariationalProblem,
        earlier: Sequence[Link],
        places: range,
        enrichment: Sequence[int],
        data: Data,
    ) -> None:
        self.places = places
        known = {k: v for link in earlier for k, v in link.parts_of(link.u).items()}
        self._pose(problem, GoalSet.none(), enrichment[places.start : places.stop], data, known)
        own = names_for([problem.u])
        for f in problem.F.coefficients():
            if isinstance(f, fd.Function) and f not in own:
                data.check_is_data(f, data.substituted(Terms.of(f)), own)

    def placed(self, indices: tuple[int, ...], whole: fd.Function) -> tuple[int, ...]:
        """The indices of a part of this problem's space, in that of the `whole` unknown."""
        index, *inner = indices if is_mixed(self.space) else (0, *indices)
        return (self.places[index], *inner)[not is_mixed(whole.function_space()) :]

    def own(self, conditions: Sequence[Condition], whole: fd.Function) -> list[Condition]:
        """Those of the `whole` unknown's `conditions` that are this problem's."""
        found = []
        for each in conditions:
            index, *inner = each.indices if is_mixed(whole.function_space()) else (0, *each.indices)
            if index in self.places:
                indices = (self.places.index(index), *inner)[not is_mixed(self.space) :]
                found.append(each._replace(indices=indices))
        return found


class Chain(SteadyProblem):
    """The `problems`, each of which may hold the unknowns of those before it."""

    def __init__(
        self,
        problems: Sequence[fd.NonlinearVariationalProblem],
        goal: Goals,
        enrichment: Degrees = 1,
        data: Meanings | None = None,
    ) -> None:
        unknowns = [problem.u for problem in checked_problems(problems, "problem")]
        mesh = unknowns[0].function_space().mesh().unique()
        meanings = Data(data, unknowns, solved_before=unknowns[:-1])
        V = joined_space([field for u in unknowns for field in u.function_space()], mesh)
        w, degrees, start = (
            fd.Function(V, name=unknowns[0].name()),
            increments(V, enrichment, "enrichment"),
            0,
        )
        self.links: list[Link] = []
        for problem in problems:
            places = range(start, start := start + len(problem.u.dat))
            self.links.append(Link(problem, self.links, places, degrees, meanings))
        self.shown = [Shown(link.users_u, list(link.places)) for link in self.links]
        self._values = {link.u: _part(w, link) for link in self.links}
        F = sum((self._equations(link, w) for link in self.links), Terms())
        GoalProblem.__init__(self, F.form, w, None, GoalSet(goal), meanings, degrees)
        self.bcs, self.awaits_bounds = [bc for link in self.links for bc in link.bcs], True
        self._check_order()
        self._adopt(Forms(functions_of(w), [F], self._normalised_atoms()))
        self.data.check_all_met(but_functions=True)
        self._named_copies: set[fd.Function] = set()

    def parts_of(self, solution: fd.Function) -> dict[Expr, Expr]:
        found = super().parts_of(solution)
        for link in self.links:
            own = {link.u: _part(solution, link)}
            found |= {k: ufl.replace(v, own) for k, v in link.parts_of(link.u).items()}
        return found

    def conditions(self) -> list[Condition]:
        found = [
            each._replace(indices=link.placed(each.indices, self.u))
            for link in self.links
            for each in link.conditions()
        ]
        return found + self._bounding()

    def read_values(self) -> None:
        super().read_values()
        self._warn_of_copies()
        for link in self.links:
            if link.u is not link.users_u:
                link.u.assign(link.users_u)
            for index, part in zip(link.places, link.u.subfunctions, strict=True):
                # Writing even the same values would pass for a new guess.
                own = self.u.subfunctions[index].dat
                if self.mesh.comm.allreduce(
                    not np.array_equal(own.data_ro, part.dat.data_ro), MPI.LOR
                ):
                    own.data_wo[...] = part.dat.data_ro

    def store(self, values: fd.Function) -> None:
        super().store(values)
        for link, shown in zip(self.links, self.shown, strict=True):
            link.store(shown.of(self.u))

    def _checked_bounds(self, given: Bounds | None) -> list[Bound]:
        if given is None:
            return []
        count, found = len(self.links), []
        sides: list[Any] = [[None] * count if each is None else each for each in given]
        if len(sides) != 2 or any(
            not isinstance(x, list | tuple) or len(x) != count for x in sides
        ):
            raise TypeError(
                "For a list of problems, the lower and the upper bound must each be None, or a "
                "list with an entry for each problem, as in bounds=([None, 0], None)."
            )
        for link, lower, upper in zip(self.links, sides[0], sides[1], strict=True):
            for each in checked_bounds((lower, upper), link.space):
                found.append(each._replace(indices=link.placed(each.indices, self.u)))
        return found

    def _equations(self, link: Link, w: fd.Function) -> Terms:
        mapping = {
            **self._values,
            link.forms.test: _part(fd.TestFunction(w.function_space()), link),
        }
        terms = link.forms.residual.replace(mapping).map(lambda term, _: expand_derivatives(term))
        # Each problem keeps its own quadrature.
        integrals = [
            each.reconstruct(metadata={**link.compiler_parameters, **each.metadata()})
            for each in terms.form.integrals()
        ]
        return differentiable_at_zero(Terms(ufl.Form(integrals), terms.points), w)

    def _warn_of_copies(self) -> None:
        """A script may fill a function between two solves, which nothing here does."""
        held = {f for link in self.links for f in link.coefficients()}
        for index, link in enumerate(self.links[1:], 1):
            earlier = self.links[:index]
            is_cut = any(held.isdisjoint({each.u, *names_for([each.users_u])}) for each in earlier)
            plain = {*self.all_data()} - {*self.data.declared, *self._named_copies}
            for f in link.all_data():
                if f not in plain or is_real(f.function_space()):
                    continue
                if not any(f in each.all_data() for each in earlier) and (is_cut or not largest(f)):
                    self._named_copies.add(f)
                    name = self._variables.get(f, f.name())
                    warn(
                        f"Problem {index} holds the Function {name}, which keeps its present "
                        "values. If your script makes it from an earlier solution, say how, as in "
                        f"data={{{name}: 2 * T}}. If it is data, pass data={{{name}: None}}.",
                        self.mesh.comm,
                    )

    def _check_order(self) -> None:
        for index, link in enumerate(self.links):
            for place, u in enumerate(each.users_u for each in self.links):
                parts, name = names_for([u]), variable_names([u]).get(u, u.name())
                if place > index and not parts.isdisjoint(link.coefficients()):
                    raise ValueError(
                        f"Problem {index} holds {name}, the unknown of a later one. Put that one "
                        "first. If each needs the other, write them as one, in a mixed space."
                    )
                if place != index and any(c.holds(x) for c in link.conditions() for x in parts):
                    raise ValueError(
                        f"A DirichletBC of problem {index} holds {name}, the unknown of another. "
                        "Impose that condition weakly in the form."
                    )


def _part(whole: fd.Function | fd.Argument, link: Link) -> Expr:
    fields = pieces(whole, whole.function_space())
    return put_together([fields[index] for index in link.places], link.u)
