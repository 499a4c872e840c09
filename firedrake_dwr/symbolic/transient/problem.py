"""The user's problem in time, checked and brought into one shape."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, cast

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands

from firedrake_dwr.control.checks import Parameters
from firedrake_dwr.diagnostics import variable_names
from firedrake_dwr.symbolic.checks import check_terms
from firedrake_dwr.symbolic.data import Meanings
from firedrake_dwr.symbolic.enrichment import Degrees, is_mixed, is_real
from firedrake_dwr.symbolic.forms import functions_of
from firedrake_dwr.symbolic.goals import Goals
from firedrake_dwr.symbolic.problem import Condition, GoalProblem
from firedrake_dwr.symbolic.rewriting import parts_as_expressions, space_on
from firedrake_dwr.symbolic.switches import holds
from firedrake_dwr.symbolic.terms import Expr, Terms
from firedrake_dwr.symbolic.transient.derivatives import (
    by_constant,
    chain_rule,
    check_jumps,
    substituted,
    switches_with,
    with_time_derivatives,
)
from firedrake_dwr.symbolic.transient.forms import Clock, TimeForms
from firedrake_dwr.symbolic.transient.goals import TimeGoals, as_time

Initial: TypeAlias = Expr | float | Sequence[object] | None


class TimeProblem(GoalProblem):
    """The arguments of `AdaptiveTimeSolver`, as templates that hold a `clock` of their own."""

    forms: TimeForms
    goals: TimeGoals

    def __init__(
        self,
        F: ufl.BaseForm,
        t: Expr,
        dt: Expr | float,
        u: fd.Function,
        end: float,
        goal: Goals,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None,
        initial: Initial,
        data: Meanings | None,
        enrichment: Degrees,
        form_compiler_parameters: Parameters | None,
    ) -> None:
        if not isinstance(u, fd.Function):
            raise TypeError(f"u must be a Function, not a {type(u).__name__}.")
        self._t, self._dt, self._end, self._last_time = _checked_time(t), dt, end, fd.Constant(0.0)
        self.clock = Clock(*(fd.Constant(0.0) for _ in Clock._fields))
        self._own_clock = {self._t: self.clock.now}
        if isinstance(dt, fd.Constant | fd.Function):
            self._own_clock[dt] = self.clock.step
        self.read_times()
        F = _in_unknown(F, u)

        V = space_on(u.function_space(), u.function_space().mesh().unique())
        # In the initial expression, u means the values that it holds now.
        self._first_values = fd.Function(V, name=u.name()).assign(u)
        given = _as_initial(u if initial is None else initial, u)
        given = self._without_rates(given, u, "initial")
        given = ufl.replace(ufl.replace(given, parts_as_expressions(u)), {u: self._first_values})
        if isinstance(data, Mapping) and holds(given, lambda node: node is self._first_values):
            data = {self._first_values if key is u else key: value for key, value in data.items()}

        goals = TimeGoals(goal, self._t, self.clock.now, self._last_time)
        super().__init__(F, u, bcs, goals, data, enrichment, form_compiler_parameters)
        self._mapping |= self._own_clock
        # A function of another mesh, such as an earlier run's result, is read on each level's.
        given = self.data.localised(given)
        check_terms(Terms.of(given), self.mesh, "initial")
        self.initial = self._canonical(given)
        self._adopt(self._forms_in_time(self._integrals(F, "F")))
        self._variables[self._first_values] = variable_names([u]).get(u, "u")

    def read_times(self) -> None:
        """Take in the present values of ``t``, ``dt`` and ``end``."""
        self.end = as_time(self._end, "end")
        self._last_time.assign(self.end)
        self.start, self.first_step = as_time(self._t, "t"), as_time(self._dt, "dt")
        if self.end <= self.start:
            raise ValueError(
                f"end is {self.end:g}, but must lie after the start, t = {self.start:g}. Raise "
                "end, or set t back with t.assign(...)."
            )
        if self.first_step <= 0:
            raise ValueError(f"dt is the first level's step, and must be positive, not {self._dt}.")
        # The search for switches and pulses reads a step in the data as the first level's.
        self.clock.step.assign(self.first_step)

    def read_values(self) -> None:
        super().read_values()
        self._first_values.assign(self.users_u)
        readers = self.data.readers(self._t, (self.end - self.start) / np.e)
        if frozen := [f for f in readers if f is not self._first_values]:
            raise ValueError(
                f"The meaning of {frozen[0].name()!r} in data is a callable that reads t, but "
                "it is called once for each mesh. Write it as an expression in t."
            )

    def conditions(self) -> list[Condition]:
        for bc in self.bcs:
            if type(bc).function_arg is not fd.DirichletBC.function_arg:
                raise ValueError(
                    f"A {type(bc).__name__} works out its own values, which cannot follow t here. "
                    "Use a DirichletBC, with min_value and max_value for any bounds."
                )
        return [
            each._replace(value=substituted(value, self._own_clock))
            for each in super().conditions()
            for value in [self._without_rates(each.value, self.users_u, "A DirichletBC's value")]
        ]

    def names_of(self, f: fd.Function) -> tuple[str, str]:
        name, variable = super().names_of(f)
        return f"{name}, the initial value," if f is self._first_values else name, variable

    def _without_rates(self, value: Expr, u: fd.Function, label: str) -> Expr:
        """A given `value`, with its ``Dt`` and ``diff`` worked out."""

        def of_data(g: Expr) -> Expr:
            if holds(g, lambda node: node is u):
                raise ValueError(f"{label} holds Dt of the solution, which is not known there.")
            return by_constant(g, self._t)

        value = with_time_derivatives(value, of_data)
        has_diff = holds(value, lambda node: isinstance(node, ufl.classes.VariableDerivative))
        return expand_derivatives(value) if has_diff else value

    def _normalised(self, terms: Terms, label: str) -> Terms:
        def of_data(g: Expr) -> Expr:
            if holds(g := self._canonical(g), lambda node: node is self.u):
                raise ValueError(
                    f"{label} holds Dt of the solution. Add an unknown w = Dt(u) in a mixed "
                    "space and use that, or take a flux from the residual with Reaction."
                )
            return by_constant(g, self.clock.now)

        expanded = terms.map(lambda term, _: with_time_derivatives(term, of_data))
        return super()._normalised(expanded, label)

    def _canonical(self, expression: Expr) -> Expr:
        return substituted(cast(Expr, self.data.meaning_of(expression)), self._mapping)

    def _forms_in_time(self, F: Terms) -> TimeForms:
        u, clock = self.u, self.clock
        after, functions = fd.Function(self.space), functions_of(u, ("rate", "before"))
        rate, before = functions["rate"], functions["before"]
        marker = fd.Constant(1.0)

        def derivative(g: Expr) -> Expr:
            return chain_rule(self._canonical(g), clock.now, u, rate)

        def difference(g: Expr) -> Expr:
            check_jumps(g := self._canonical(g), clock.now, u)
            if not (holds(g, lambda node: node is u) or switches_with(g, clock.now)):
                return by_constant(g, clock.now)
            earlier = substituted(g, {u: before, clock.now: clock.earlier})
            return marker * (substituted(g, {u: after}) - earlier)

        residual = self._normalised(F.map(lambda f, _: with_time_derivatives(f, derivative)), "F")
        if not residual.holds(rate):
            raise ValueError(
                "F holds no Dt of the solution. Write the derivative in time with Irksome's Dt, "
                "as in Dt(u)*v*dx, not as a difference. For a steady problem use AdaptiveSolver."
            )
        if not residual.is_affine_in(rate, residual.derivative(rate, fd.TrialFunction(self.space))):
            raise ValueError(
                "F is not linear in Dt(u). Add an unknown w = Dt(u) in a mixed space, and write "
                "the nonlinear term with w."
            )
        # A factor outside Dt, as in c(u) Dt(u), is taken halfway through the jump.
        jump = self._normalised(F.map(lambda f, _: with_time_derivatives(f, difference)), "F")
        jump = jump.map(lambda term, _: by_constant(term, marker))
        jump = jump.replace({u: (after + before) / 2}).replace({after: u})
        first_jump = self._normalised(jump.replace({before: before + self.initial}), "initial")
        constants = {**clock._asdict(), "in_step": fd.Constant(1.0), "at_start": fd.Constant(0.0)}
        equations = residual, jump, first_jump
        forms = TimeForms(functions, equations, self._normalised_atoms(), constants)
        if any(Terms.of(lift.direction).holds(self._t) for lift in forms.lifts.values()):
            raise ValueError(
                "Reaction's direction cannot hold t. Take a Reaction for each fixed direction, "
                "and multiply it by its factor in time, as PointValue(sin(t), x) at any point x."
            )
        return forms


def _checked_time(t: object) -> Expr:
    t = t.expression() if isinstance(t, ufl.classes.Variable) else t
    is_constant = isinstance(t, fd.Constant)
    is_constant |= isinstance(t, fd.Function) and is_real(t.function_space())
    if not (is_constant and isinstance(t, Expr) and t.ufl_shape == ()):
        raise TypeError(
            "t must be the scalar Constant, or the Function in a Real space, that the form holds "
            f"for the time, not {t!r}."
        )
    return t


def _mapped(F: ufl.BaseForm, change: Callable[[Expr], Expr]) -> ufl.BaseForm:
    """`F` with each integrand changed, and its assembled loads as they are."""
    return map_integrands(lambda term: change(term) if isinstance(term, Expr) else term, F)


def _in_unknown(F: object, u: fd.Function) -> ufl.BaseForm:
    """The residual in `u`. Irksome takes a linear one in a trial function too."""
    if not isinstance(F, ufl.Form | ufl.FormSum):
        hint = " Irksome's labels are not supported." if hasattr(F, "terms") else ""
        raise TypeError(
            f"F must be a UFL form such as (Dt(u)*v + ...)*dx, not a {type(F).__name__}.{hint}"
        )
    trial = fd.TrialFunction(u.function_space())
    residual = _mapped(F, lambda term: substituted(term, {trial: u}))
    if len(residual.arguments()) != 1:
        raise ValueError("F must hold one test function, and u or a trial function of its space.")
    return residual


def _as_initial(given: object, u: fd.Function) -> Expr:
    """One expression in the shape of `u`. In a list of fields, None keeps what `u` holds."""
    V = u.function_space()
    try:
        if is_mixed(V) and isinstance(given, list | tuple) and len(given) == len(V):
            fields = [
                own if each is None else _shaped(each, own.ufl_shape)
                for each, own in zip(given, fd.split(u), strict=True)
            ]
            indices = ufl.permutation.compute_indices
            return ufl.as_vector([f[i] if i else f for f in fields for i in indices(f.ufl_shape)])
        return _shaped(given, u.ufl_shape)
    except (TypeError, ValueError) as error:
        each = ", or a list with one for each field" if is_mixed(V) else ""
        raise type(error)(
            f"initial must be an expression of the shape {u.ufl_shape}{each}. {error}"
        ) from None


def _shaped(given: object, shape: tuple[int, ...]) -> Expr:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(given, list | tuple | Expr | int | float | np.number):
        raise TypeError(f"It is a {type(given).__name__}.")
    value = ufl.as_tensor(given) if isinstance(given, list | tuple) else ufl.as_ufl(given)
    if isinstance(value, ufl.classes.Zero) and not value.ufl_shape:
        return ufl.zero(shape)
    if value.ufl_shape != shape or ufl.algorithms.extract_arguments(value):
        raise ValueError(f"It has the shape {value.ufl_shape}, or holds a test function.")
    return value
