"""Irksome's ``Dt``, expanded by the chain rule or turned into a jump."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import ufl
from ufl.algorithms import expand_derivatives

from firedrake_dwr.symbolic.switches import ORDERINGS, holds, rebuilt, zero_like
from firedrake_dwr.symbolic.terms import Expr, Terms

_RATE = ufl.classes.Label()


def time_derivative(g: Expr) -> Expr:
    """What stands for ``Dt(g)`` without Irksome."""
    return ufl.classes.Variable(g, _RATE)


def is_time_derivative(node: Expr) -> bool:
    """By name, since Irksome is optional and cannot be imported once a form has been assembled."""
    is_ours = isinstance(node, ufl.classes.Variable) and node.label() == _RATE
    return is_ours or type(node).__name__ == "TimeDerivative"


def with_time_derivatives(expression: Expr, meaning: Callable[[Expr], Expr]) -> Expr:
    """`expression`, with ``meaning(g)`` in place of each ``Dt(g)``, the innermost first."""
    return _changed(expression, lambda n, new: meaning(new[0]) if is_time_derivative(n) else None)


def substituted(expression: Expr, mapping: Mapping) -> Expr:
    """``ufl.replace`` for terminals, which also takes zeros and ``Dt``."""
    return _changed(expression, lambda node, new: None if new else mapping.get(node))


def chain_rule(g: Expr, t: Expr, u: ufl.Coefficient, rate: ufl.Coefficient) -> Expr:
    """dg/dt = ∂g/∂t + g′(u) `rate`."""
    if not holds(g, lambda node: node is u):
        return by_constant(g, t)
    return by_constant(g, t) + expand_derivatives(ufl.derivative(g, u, rate))


def switches_with(g: Expr, t: Expr) -> bool:
    return holds(g, lambda node: isinstance(node, ORDERINGS) and Terms.of(node).holds(t))


def check_jumps(g: Expr, t: Expr, u: ufl.Coefficient, at_fixed_times: bool = True) -> None:
    """A jump may lie `at_fixed_times`, between two steps. The chain rule would lose any other."""

    def varies(node: Expr) -> bool:
        return node is u or isinstance(node, ufl.SpatialCoordinate)

    for node in Terms.of(g).nodes():
        if isinstance(node, ufl.classes.Conditional):
            condition, *branches = node.ufl_operands
            moves = Terms.of(condition).holds(u) or (
                switches_with(node, t) and (holds(condition, varies) or not at_fixed_times)
            )
            if moves and not any(holds(each, lambda n: n is t or varies(n)) for each in branches):
                raise ValueError(
                    "Dt holds a conditional whose jump moves, or depends on the solution. Its "
                    "derivative is a delta function, and would be lost. Smooth it, as with tanh."
                )


def by_constant(expression: Expr, constant: Expr) -> Expr:
    """The partial derivative by a scalar ``Constant``."""
    if not holds(expression, lambda node: node is constant):
        return zero_like(expression)
    variable = ufl.variable(constant)
    derivative = ufl.diff(substituted(expression, {constant: variable}), variable)
    return _changed(
        expand_derivatives(derivative), lambda n, _: constant if n == variable else None
    )


def at_zero(terms: Terms, *functions: ufl.Coefficient) -> Terms:
    """What is left of `terms` where these `functions` vanish."""
    zeros: dict[Expr, Expr] = {function: zero_like(function) for function in functions}
    return terms.map(lambda term, _: substituted(term, zeros))


def _changed(expression: Expr, change: Callable[[Expr, tuple], Expr | None]) -> Expr:
    def visit(node: Expr, operands: tuple) -> Expr | None:
        # UFL cannot take the gradient of a zero, which has no mesh.
        is_spatial = isinstance(node, ufl.classes.CompoundDerivative)
        if is_spatial and isinstance(operands[0], ufl.classes.Zero):
            return zero_like(node)
        return change(node, operands)

    return rebuilt(expression, visit)
