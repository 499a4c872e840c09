"""Expressions at drawn values, to see what cancels. UFL does not simplify u − u."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from typing import Any

import firedrake as fd
import numpy as np
import scipy.special
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag

from firedrake_dwr.symbolic.enrichment import is_real
from firedrake_dwr.symbolic.terms import Expr, Terms

#: What NumPy has for UFL's scalar operators.
FUNCTIONS: dict[type, Callable] = {
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.true_divide,
    classes.Power: np.float_power,
    classes.Ln: np.log,
    classes.Erf: scipy.special.erf,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.Conditional: np.where,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}
FUNCTIONS |= {
    getattr(classes, name): getattr(np, name.lower())
    for name in ("Abs", "Sqrt", "Exp", "Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh", "Conj", "Real")
}
# An array has an axis for each of its expression's shape and free indices. Then come these two:
# the sides of a facet, and the draws.
_DRAWS = 2, 8
# A sum this small beside its terms is their round-off.
_CANCELLED = 1e-11


def is_number(node: Expr) -> bool:
    """Whether it is a terminal with the same value everywhere."""
    if isinstance(node, fd.Function):
        return len(node.function_space()) == 1 and is_real(node.function_space())
    return isinstance(node, fd.Constant | classes.ScalarValue | classes.Zero)


class Draws:
    """Each function, gradient and geometric quantity gets values of its own, as do `variables`.

    Other constants keep theirs. If it `swaps`, half of the draws take each choice the other way,
    so that no branch goes unseen. Derivatives must have been expanded.
    """

    def __init__(self, variables: Collection[Expr] = (), swaps: bool = True) -> None:
        self._variables, self._random = set(variables), np.random.default_rng(0)
        self._are_swapped = swaps & (np.arange(_DRAWS[1]) % 2 == 1)
        self._known: dict[Expr, np.ndarray] = {}

    def __call__(self, expression: Expr) -> np.ndarray:
        with np.errstate(all="ignore"):
            return map_expr_dag(self._visit, expression, compress=False, vcache=self._known)

    def sums(self, terms: Terms) -> list[np.ndarray]:
        """The integrand of each region, whatever its quadrature, and the value at each point."""
        located = [
            *(
                (e.integrand(), (e.integral_type(), e.subdomain_id()))
                for e in terms.form.integrals()
            ),
            *((value, repr(x)) for value, x in terms.points),
        ]
        found: dict[object, np.ndarray] = {}
        for expression, place in located:
            found[place] = _sum(found.get(place, 0.0), self(expression))
        return list(found.values())

    def vanishes(self, terms: Terms | Expr) -> bool:
        return not any(map(np.any, self.sums(terms) if isinstance(terms, Terms) else [self(terms)]))

    def _visit(self, node: Any, *values: np.ndarray) -> object:
        if isinstance(node, classes.MultiIndex | classes.Label):
            return node
        if not values or isinstance(node, classes.Grad):
            return self._terminal(node)
        operands, kind = node.ufl_operands, type(node)
        if isinstance(node, classes.Indexed):
            fixed = (
                int(i) if isinstance(i, classes.FixedIndex) else slice(None) for i in values[1]
            )
            labels = [*_counts(operands[1]), *operands[0].ufl_free_indices]
            return _arranged(node.ufl_free_indices, (values[0][tuple(fixed)], labels))
        if isinstance(node, classes.ComponentTensor):
            labels = [*_counts(operands[1]), *node.ufl_free_indices]
            return _arranged(labels, (values[0], operands[0].ufl_free_indices))
        if isinstance(node, classes.IndexSum):
            axis = len(node.ufl_shape) + operands[0].ufl_free_indices.index(*_counts(operands[1]))
            return _sum(*np.moveaxis(values[0], axis, 0))
        if isinstance(node, classes.Product):
            factors = zip(values, (each.ufl_free_indices for each in operands), strict=True)
            return _arranged(node.ufl_free_indices, *factors)
        if isinstance(node, classes.Sum):
            return _sum(*values)
        if isinstance(node, classes.ListTensor):
            return np.stack(values)
        if isinstance(node, classes.Restricted):
            return values[0][..., [int(node.side() == "-")] * 2, :]
        if isinstance(node, classes.Conditional):
            return np.where((values[0] != 0) ^ self._are_swapped, *values[1:])
        if isinstance(node, classes.MinValue | classes.MaxValue):
            is_first = FUNCTIONS[kind](*values) == values[0]
            return np.where(is_first ^ self._are_swapped, *values)
        if kind not in FUNCTIONS:
            return values[isinstance(node, classes.BesselFunction)]
        # Outside an operator's domain, any value will do that is the same each time.
        return np.nan_to_num(1.0 * FUNCTIONS[kind](*values), nan=0.7, posinf=9.0, neginf=-9.0)

    def _terminal(self, node: Any) -> np.ndarray:
        shape = (*node.ufl_shape, *node.ufl_index_dimensions)
        if isinstance(node, classes.Zero):
            value = np.zeros(shape)
        elif isinstance(node, classes.Identity | classes.PermutationSymbol):
            value = np.reshape([float(node[at]) for at in np.ndindex(shape)], shape)
        elif is_number(node) and node not in self._variables:
            is_literal = isinstance(node, classes.ScalarValue)
            value = np.reshape(float(node) if is_literal else node.dat.data_ro, shape)
        else:
            return self._random.uniform(0.1, 0.9, (*shape, *_DRAWS))
        return np.multiply.outer(value, np.ones(_DRAWS))


def _counts(indices: Iterable[object]) -> list[int]:
    return [index.count() for index in indices if isinstance(index, classes.Index)]


def _arranged(wanted: Collection[int], *factors: tuple[np.ndarray, Collection[int]]) -> np.ndarray:
    """The product of `factors` whose first axes have those labels, with the `wanted` axes."""
    short = {label: i for i, label in enumerate(wanted)}
    arguments: list = [
        x for array, labels in factors for x in (array, [*map(short.get, labels), ...])
    ]
    return np.einsum(*arguments, [*short.values(), ...])


def _sum(*terms: np.ndarray | float) -> np.ndarray:
    total = np.asarray(sum(terms))
    return np.where(np.abs(total) <= _CANCELLED * sum(map(np.abs, terms)), 0.0, total)
