"""The comparisons at which an integrand may jump inside a cell, and the terms that hold them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.checks import is_cellwise_constant
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from firedrake_dwr.symbolic.terms import Expr, Terms

Change = Callable[[Expr, tuple], Expr | None]

ORDERINGS = (classes.LT, classes.LE, classes.GT, classes.GE)
_LINEAR = (
    *(classes.Sum, classes.IndexSum, classes.Indexed, classes.ComponentTensor, classes.ListTensor),
    *(classes.Restricted, classes.Conj, classes.Real),
)
# The width over which a switch on a gradient is smoothed, as a share of the threshold. A gradient
# may be constant in each cell, and so give no width of its own.
_LEAST_WIDTH = 0.05


def level_set(comparison: Expr) -> Expr:
    """The φ that is positive where `comparison` holds."""
    left, right = comparison.ufl_operands
    return left - right if isinstance(comparison, classes.GT | classes.GE) else right - left


def in_cells(expression: Expr) -> Expr:
    """`expression` without its restrictions to the sides of a facet."""
    return rebuilt(expression, lambda n, new: new[0] if isinstance(n, classes.Restricted) else None)


def comparisons(terms: Terms) -> list[Expr]:
    """The comparisons in the integrals that can change inside a cell, in one order on all ranks."""
    found = [
        node
        for node in Terms(terms.form).nodes()
        if isinstance(node, ORDERINGS)
        and not is_cellwise_constant(in_cells(level_set(node)))
        # Upwinding switches with the normal, but its flux does not jump.
        and not holds(node, lambda n: isinstance(n, classes.GeometricFacetQuantity | ufl.Argument))
    ]
    return list(dict.fromkeys(found))


def replaced(terms: Terms, old: Expr, new: Expr) -> Terms:
    return terms.map(lambda term, _: rebuilt(term, lambda node, _: new if node == old else None))


def holds(expression: Expr, is_wanted: Callable[[Expr], bool]) -> bool:
    return any(map(is_wanted, unique_pre_traversal(expression)))


def only(terms: Terms, is_wanted: Callable[[Expr], bool], in_conditions: bool = True) -> Terms:
    """The summands of `terms` that hold a wanted node, by default in a condition too."""

    def visit(node: Expr, *operands: tuple[Expr, bool]) -> tuple[Expr, bool]:
        if is_wanted(node):
            return node, True
        kept, held = [part for part, _ in operands], [flag for _, flag in operands]
        if not any(held) or (isinstance(node, classes.Condition) and not in_conditions):
            return zero_like(node), False
        if isinstance(node, _LINEAR):
            return node._ufl_expr_reconstruct_(*kept), True
        is_product = isinstance(node, classes.Product) and not all(held)
        if is_product or (isinstance(node, classes.Division) and not held[1]):
            factors = zip(kept, node.ufl_operands, held, strict=True)
            return node._ufl_expr_reconstruct_(*(a if has else b for a, b, has in factors)), True
        return node, True

    return terms.map(lambda term, _: map_expr_dag(visit, term, compress=False)[0])


def may_be_undefined(node: Expr) -> bool:
    """Whether the operator fails, or has no derivative, for some values of its operands."""
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        is_whole = isinstance(exponent, classes.ScalarValue) and float(exponent).is_integer()
        return not (is_whole and float(exponent) >= 0)
    if isinstance(node, classes.Division):
        return not is_cellwise_constant(node.ufl_operands[1])
    kinds = classes.Sqrt | classes.Ln | classes.Acos | classes.Asin | classes.Atan2 | classes.Tan
    return isinstance(node, kinds | classes.BesselFunction)


def is_rough(node: Expr) -> bool:
    """Whether the operator makes a formula in the coordinates no polynomial."""
    curved = classes.Abs | classes.MaxValue | classes.MinValue | classes.MathFunction
    if not (isinstance(node, curved) or may_be_undefined(node)):
        return False
    varying = node.ufl_operands[1] if isinstance(node, classes.Division) else node
    return holds(varying, lambda each: isinstance(each, ufl.SpatialCoordinate))


def kinks_in(terms: Terms, u: ufl.Coefficient) -> set[Expr]:
    """The operators that give `terms` a kink where `u` passes a value, as in contact."""
    nodes = set(terms.nodes())
    # One that only keeps a root defined does nothing at the solution.
    guards = {
        true
        for node in nodes
        if isinstance(node, classes.Conditional)
        for _, true, false in [node.ufl_operands]
        if false in true.ufl_operands
    }
    return {
        node
        for node in nodes - guards
        if isinstance(node, classes.Abs | classes.MaxValue | classes.MinValue)
        and holds(node, lambda n: n is u)
        and not holds(node, lambda n: isinstance(n, classes.GeometricFacetQuantity))
    }


def jump_derivative(goal: Terms, u: ufl.Coefficient, direction: ufl.Argument) -> Terms:
    """[j] δ(φ) φ′(u)(direction), which UFL leaves out where a goal's integrand j jumps with `u`.

    The delta is a hat as wide as a cell. That is rough, but it only has to weight residuals.
    """

    def depends(expression: Expr) -> bool:
        return holds(expression, lambda node: node is u)

    result = Terms()
    for comparison in filter(depends, comparisons(goal)):
        switched = only(Terms(goal.form), comparison.__eq__)
        # Such a switch guards a root or a logarithm, which must not be taken on its other side.
        if any(may_be_undefined(n) and depends(n) for n in _branches(switched)):
            continue
        true, false = (replaced(switched, comparison, ufl.gt(value, 0)) for value in (1, -1))
        phi = in_cells(level_set(comparison))
        mesh = ufl.domain.extract_unique_domain(phi)
        slopes = ufl.dot(ufl.grad(phi), ufl.Jacobian(mesh))
        square = ufl.inner(slopes, slopes)
        if holds(phi, lambda node: isinstance(node, classes.Grad)):
            square += (
                _LEAST_WIDTH * sum(map(classes.Abs, map(in_cells, comparison.ufl_operands))) / 2
            ) ** 2
        width = ufl.sqrt(square)
        change = ufl.derivative(phi, u, direction)
        delta = ufl.conditional(
            classes.Abs(phi) < width, (width - classes.Abs(phi)) / square * change, 0
        )
        result += (true + false.times(-1)).times(expand_derivatives(delta))
    return result


def jump_across(terms: Terms, comparison: Expr, unknowns: Sequence[Expr]) -> tuple[Terms, bool]:
    """What the cells' integrands gain where `comparison` holds, and whether that is all it does.

    It is not if it acts on facets, gives the `unknowns` a kink, or guards a root.
    """
    switched = only(Terms(terms.form), comparison.__eq__)
    cells = Terms(ufl.Form(switched.form.integrals_by_type("cell")))
    variables = {
        n
        for n in Terms.of(comparison).nodes()
        if not n.ufl_operands and not isinstance(n, classes.ConstantValue | classes.MultiIndex)
    }
    if any(may_be_undefined(n) and holds(n, variables.__contains__) for n in _branches(switched)):
        return Terms(), False
    true, false = (replaced(cells, comparison, ufl.gt(value, 0)) for value in (1, -1))
    slopes = only(
        cells, lambda n: isinstance(n, classes.Grad) and n.ufl_operands[0] in unknowns, False
    )
    return true + false.times(-1), not slopes and cells.form.equals(switched.form)


def _branches(terms: Terms) -> list[Expr]:
    """Every node that a conditional chooses from."""
    conditionals = (node for node in terms.nodes() if isinstance(node, classes.Conditional))
    return [
        n for node in conditionals for b in node.ufl_operands[1:] for n in unique_pre_traversal(b)
    ]


def zero_like(node: Any) -> Expr:
    if isinstance(node, classes.MultiIndex | classes.Label | classes.Condition):
        return node
    return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def rebuilt(expression: Expr, change: Change) -> Expr:
    """`expression`, with ``change(node, its new operands)`` wherever that is not None."""

    def visit(node: Expr, *operands: Expr) -> Expr:
        new = change(node, operands)
        if new is not None:
            return new
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    return map_expr_dag(visit, expression, compress=False)
