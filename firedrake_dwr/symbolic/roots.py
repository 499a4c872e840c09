"""Roots and fractional powers of the solution, made safe at the edge of their domain."""

from __future__ import annotations

import ufl
from ufl import classes

from firedrake_dwr.symbolic.switches import Change, holds, may_be_undefined, rebuilt
from firedrake_dwr.symbolic.terms import Expr, Terms


def differentiable_at_zero(terms: Terms, u: ufl.Coefficient) -> Terms:
    """The same values, but a magnitude such as √(∇u·∇u) has the derivative 0 at 0, not 0 / 0."""

    def guarded(node: Expr, operands: tuple[Expr, ...]) -> Expr | None:
        if not _is_root_of(node, u):
            return None
        is_known = isinstance(node, classes.Sqrt) or isinstance(operands[1], classes.ScalarValue)
        at_zero = 0 if is_known else ufl.conditional(ufl.eq(operands[1], 0), 1, 0)
        return ufl.conditional(
            ufl.eq(operands[0], 0), at_zero, node._ufl_expr_reconstruct_(*operands)
        )

    return _changed(terms, u, guarded)


def defined_below_zero(terms: Terms, u: ufl.Coefficient) -> Terms:
    """Roots that go on with their value at 0 where a polynomial of higher degree undershoots.

    The exact solution never goes there, so it solves these equations too.
    """

    def clipped(node: Expr, operands: tuple[Expr, ...]) -> Expr | None:
        if not (isinstance(node, classes.Conditional) and _is_root_of(node.ufl_operands[2], u)):
            return None
        condition, at_zero, root = operands
        base, *exponent = root.ufl_operands
        if condition != ufl.eq(base, 0):
            return None
        # A Constant may hold a whole number, and such a power is defined everywhere.
        is_fractional = 1 if not exponent else abs(ufl.sin(ufl.pi * exponent[0])) - 1e-9
        kept = ufl.conditional(ufl.gt(is_fractional, 0), ufl.max_value(base, 0), base)
        return ufl.conditional(
            ufl.eq(kept, 0), at_zero, root._ufl_expr_reconstruct_(kept, *exponent)
        )

    return _changed(terms, u, clipped)


def _changed(terms: Terms, u: ufl.Coefficient, change: Change) -> Terms:
    if not any(_is_root_of(node, u) for node in terms.nodes()):
        return terms
    return terms.map(lambda term, _: rebuilt(term, change))


def _is_root_of(node: Expr, u: ufl.Coefficient) -> bool:
    if not (isinstance(node, classes.Sqrt | classes.Power) and may_be_undefined(node)):
        return False
    base, *exponent = node.ufl_operands
    if any(isinstance(each, classes.ScalarValue) and float(each) < 0 for each in exponent):
        return False
    return holds(base, lambda each: each is u)
