"""Equations in several unknowns, or of second order in time, as one system of first order."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_dwr.symbolic.checks import check_spaces, checked_conditions
from firedrake_dwr.symbolic.data import Meanings
from firedrake_dwr.symbolic.draws import Draws
from firedrake_dwr.symbolic.enrichment import Degrees, is_mixed
from firedrake_dwr.symbolic.joined import Shown, joined_space, pieces, put_together
from firedrake_dwr.symbolic.loads import summands
from firedrake_dwr.symbolic.problem import Condition
from firedrake_dwr.symbolic.reactions import Lift
from firedrake_dwr.symbolic.rewriting import parts_as_expressions, space_on
from firedrake_dwr.symbolic.switches import holds, zero_like
from firedrake_dwr.symbolic.terms import Expr, Terms
from firedrake_dwr.symbolic.transient.derivatives import (
    by_constant,
    check_jumps,
    is_time_derivative,
    substituted,
    time_derivative,
    with_time_derivatives,
)
from firedrake_dwr.symbolic.transient.script import Initial, Script, initial_fields


class Field:
    """Symbols for one field of an unknown, which has that `index` among all."""

    def __init__(self, function: fd.Function, index: int) -> None:
        self.function, self.index = function, index
        self.space = space_on(V := function.function_space(), V.mesh().unique())
        self.value, self.rate, self.acceleration, self.test, self.direction = (
            ufl.Coefficient(self.space) for _ in range(5)
        )
        #: The field whose value this one has, as a stage of a step has the state's.
        self.state = self
        #: The index of the field that is added for its rate, if it is of second order.
        self.velocity: int | None = None


class System(Script):
    """A script whose equations are written anew in the symbols of `fields`, by unknown.

    Call `_close` with them.
    """

    def __init__(
        self,
        t: Expr,
        dt: Expr | float,
        data: Meanings | None,
        unknowns: Sequence[fd.Function],
        others: Sequence[fd.Function] = (),
    ) -> None:
        states = list(dict.fromkeys([*unknowns, *others]))
        super().__init__(t, dt, data, states, states)
        self._draws, indices = Draws([self.t]), iter(range(sum(len(u.dat) for u in unknowns)))
        self.fields = {u: [Field(f, next(indices)) for f in u.subfunctions] for u in unknowns}
        self._all = [field for fields in self.fields.values() for field in fields]
        #: For each of `bcs`, the unknown that it belongs to.
        self._owners: list[fd.Function] = []
        self.bcs = []

    def translated(self, terms: Terms, label: str) -> Terms:
        if not isinstance(terms, Lift):
            return self._in_unknown(self._in_symbols(terms, label))
        # A force is the residual of the equation that holds the acceleration.
        velocities = {field.index: field.velocity for field in self._all if field.velocity}
        return replace(terms, field=velocities.get(terms.field, terms.field))

    def conditions(self, given: list[Condition]) -> list[Condition]:
        found = []
        for condition, u in zip(given, self._owners, strict=True):
            index, *inner = (
                condition.indices if is_mixed(u.function_space()) else (0, *condition.indices)
            )
            field = self.fields[u][index]
            value = self._boundary_value(condition.value, field, inner)
            for place, each in ((field.index, value), (field.velocity, time_derivative(value))):
                if place is not None:
                    indices = (place, *inner) if is_mixed(self.u.function_space()) else inner
                    found.append(condition._replace(indices=tuple(indices), value=each))
        return found

    def increments(self, enrichment: Degrees) -> Degrees:
        if not isinstance(enrichment, list | tuple) or len(enrichment) != len(self._all):
            return enrichment
        return [*enrichment, *(enrichment[f.index] for f in self._all if f.velocity)]

    def _in_symbols(self, terms: Terms, label: str) -> Terms:
        raise NotImplementedError

    def _boundary_value(self, value: Expr, field: Field, component: Sequence[int]) -> Expr:
        return self.data.meaning_of(self.as_first_values(value))

    def _add_conditions(self, bcs: object, u: fd.Function) -> None:
        listed = checked_conditions(bcs)
        if not listed and any(field.boundary_set for field in u.function_space()):
            raise ValueError("A restricted space needs its DirichletBC here. Pass that in bcs.")
        self.bcs += listed
        self._owners += [u] * len(listed)

    def _mapping(self, u: fd.Function, fields: Sequence[Expr]) -> dict[Expr, Expr]:
        """From `u` and its ``sub(i)`` to these expressions for its fields."""
        whole = {u: put_together(fields, u)}
        return {k: substituted(v, whole) for k, v in parts_as_expressions(u).items()} | whole

    def _tested(self, terms: Terms, u: fd.Function) -> Terms:
        """`terms` with the symbols for the test function of `u`."""
        tests = {node for node in terms.nodes() if isinstance(node, ufl.Argument)}
        whole = put_together([field.test for field in self.fields[u]], u)
        return terms.map(lambda term, _: substituted(term, dict.fromkeys(tests, whole)))

    def _depends(self, terms: Terms, fields: Sequence[Field], *names: str) -> bool:
        """Whether the `terms` change with any of these symbols of these `fields`."""
        pairs = ((getattr(field, name), field.direction) for field in fields for name in names)
        return any(
            terms.holds(symbol) and not self._draws.vanishes(terms.derivative(symbol, direction))
            for symbol, direction in pairs
        )

    def _close(self, F: Terms, initial: Sequence[Expr], rates: Callable[[], list[Expr]]) -> None:
        """Make the system of the equations `F`. Each field has an `initial` value, and `rates`."""
        moving = [field for field in self._all if self._depends(F, [field], "acceleration")]
        for index, field in enumerate(moving, len(self._all)):
            field.velocity = index
        (first, *others), fields = self.fields, [*self._all, *moving]
        V = joined_space([field.space for field in fields], self.mesh)
        self.u = fd.Function(V if others or moving else space_on(first.function_space(), self.mesh))
        self.u.rename(first.name())
        for part, field in zip(self.u.subfunctions, self._all, strict=False):
            part.rename(field.function.name())
        self.shown = [Shown(u, [f.state.index for f in own]) for u, own in self.fields.items()]
        values, tests = (
            pieces(whole, self.u.function_space())
            for whole in (self.u, fd.TestFunction(self.u.function_space()))
        )
        self._symbols: dict[Expr, Expr] = {}
        kinematics = Terms()
        for field in self._all:
            value, test = values[field.index], tests[field.index]
            rate, acceleration = time_derivative(value), zero_like(value)
            if field.velocity:
                # The new field takes over the equation, so each has its own derivative in time.
                kinematics += Terms(
                    ufl.inner(rate - values[field.velocity], test) * ufl.dx(self.mesh)
                )
                rate, test = values[field.velocity], tests[field.velocity]
                acceleration = time_derivative(rate)
            self._symbols |= {field.value: value, field.rate: rate, field.test: test}
            self._symbols[field.acceleration] = acceleration
        self.F = self._in_unknown(F) + kinematics
        speeds = rates() if moving else []
        everything = [*initial, *(speeds[field.index] for field in moving)]
        self.initial = self.as_first_values(put_together(everything, self.u))
        self.has_velocity = bool(moving)

    def _in_unknown(self, terms: Terms) -> Terms:
        return terms.map(lambda term, _: substituted(term, self._symbols))

    def _by_field(self, given: Initial, defaults: Sequence[Expr], name: str) -> list[Expr]:
        """The keyword of that `name`, which has an entry for each unknown if there are several."""
        if not self.is_list or given is None:
            given = [given] * len(self.fields)
        elif not (isinstance(given, list | tuple) and len(given) == len(self.fields)):
            raise TypeError(
                f"{name} must be a dictionary by unknown, or a list with an entry for each of the "
                f"{len(self.fields)} problems, in which None keeps the present values."
            )
        return [
            expression
            for each, (u, fields) in zip(given, self.fields.items(), strict=True)
            for expression in initial_fields(each, u, [defaults[f.index] for f in fields], name)
        ]


class SecondOrder(System):
    """The arguments of `AdaptiveTimeSolver`, where `F` holds ``Dt(u, 2)``."""

    def __init__(
        self,
        F: ufl.BaseForm,
        t: Expr,
        dt: Expr | float,
        u: fd.Function,
        bcs: object,
        initial: Initial,
        data: Meanings | None,
        initial_rate: Initial,
    ) -> None:
        check_spaces(u.function_space(), F.arguments()[0].function_space())
        super().__init__(t, dt, data, [u])
        self._add_conditions(bcs, u)
        self._values: Mapping[Expr, Expr] = self._mapping(u, [field.value for field in self._all])
        terms = self._in_symbols(self._tested(self.data.integrals(F, "F"), u), "F")
        own = pieces(u, u.function_space())
        self._close(
            terms,
            self._by_field(initial, own, "initial"),
            lambda: self._by_field(initial_rate, [*map(zero_like, own)], "initial_rate"),
        )

    def _in_symbols(self, terms: Terms, label: str) -> Terms:
        def derivative(g: Expr) -> Expr:
            g = self.data.meaning_of(substituted(g, self._values))
            self.tables.differentiate(g)
            total = by_constant(g, self.t)
            for field in self._all:
                check_jumps(g, self.t, field.value, at_fixed_times=False)
                if Terms.of(g).holds(field.acceleration):
                    raise ValueError(
                        f"{label} holds a third derivative in time. Add an unknown w = Dt(u) in a "
                        "mixed space, and write that term with w."
                    )
                for old, new in ((field.value, field.rate), (field.rate, field.acceleration)):
                    if Terms.of(g).holds(old):
                        total += expand_derivatives(ufl.derivative(g, old, new))
            return total

        for inner in _twice_differentiated(terms):
            self.tables.differentiate(
                self.data.meaning_of(with_time_derivatives(inner, lambda g: g)), 2
            )
        terms = terms.map(lambda term, _: with_time_derivatives(term, derivative))
        terms = self.data.substituted(terms).map(lambda term, _: expand_derivatives(term))
        return terms.map(lambda term, _: expand_derivatives(substituted(term, self._values)))


def is_of_second_order(F: ufl.BaseForm, u: fd.Function) -> bool:
    forms = [each for each, _ in summands(F, "F") if isinstance(each, ufl.Form)]
    inner = (g for form in forms for g in _twice_differentiated(Terms(form)))
    return any(holds(g, {u, *parts_as_expressions(u)}.__contains__) for g in inner)


def _twice_differentiated(terms: Terms) -> list[Expr]:
    once = (node.ufl_operands[0] for node in terms.nodes() if is_time_derivative(node))
    return [n.ufl_operands[0] for g in once for n in Terms.of(g).nodes() if is_time_derivative(n)]
