"""The data's dependence on time alone, as functions that NumPy can sample densely."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence

import firedrake as fd
import numpy as np
from ufl import as_vector, classes
from ufl.corealg.map_dag import map_expr_dag

from firedrake_dwr._backend.objects import without_indices
from firedrake_dwr.symbolic.draws import FUNCTIONS, is_number
from firedrake_dwr.symbolic.switches import ORDERINGS, level_set, only
from firedrake_dwr.symbolic.terms import Expr, Terms
from firedrake_dwr.symbolic.transient.derivatives import substituted

Signal = Callable[[np.ndarray], np.ndarray]

_PLAIN = (classes.Sum, classes.Product, classes.Conj, classes.Real)


class Signals:
    """What depends on the time `t` in these `terms`, and on no place."""

    def __init__(self, terms: Sequence[Terms], t: fd.Constant) -> None:
        self._t, self._is_uniform = t, functools.cache(self._is_uniform_in_space)
        self._nodes = list(dict.fromkeys(node for each in terms for node in each.nodes()))
        # An operand comes before what holds it.
        timed = [
            node for node in self._nodes if type(node) in FUNCTIONS and type(node) not in _PLAIN
        ]
        self._by_size = sorted(timed, key=lambda node: len(list(Terms.of(node).nodes())))

    def level_sets(self) -> list[Signal]:
        """Functions at whose changes of sign the data jumps or has a kink."""
        found = []
        for node in filter(self._is_signal, self._by_size):
            if isinstance(node, ORDERINGS):
                found.append(level_set(node))
            elif isinstance(node, classes.Abs):
                found.append(node.ufl_operands[0])
            elif isinstance(node, classes.MinValue | classes.MaxValue):
                found.append(node.ufl_operands[0] - node.ufl_operands[1])
        return [functools.partial(self._values, each) for each in found]

    def factors(self, points: np.ndarray) -> list[list[Signal]]:
        """The data's dependence on time, each as one of these `points` or another sees it.

        Sums and products make no pulse by themselves, so their operands count.
        """
        found: list[list[Signal]] = []
        covered: set[Expr] = set()
        for node in [*self._by_size[::-1], *self._split_off()]:
            is_candidate = not (
                isinstance(node, classes.Condition) or node.ufl_shape or node.ufl_free_indices
            )
            if not is_candidate or node in covered or not (terms := Terms.of(node)).holds(self._t):
                continue
            places = {n for n in terms.nodes() if isinstance(n, classes.SpatialCoordinate)}
            there = (
                substituted(node, dict.fromkeys(places, as_vector(x))) for x in points.tolist()
            )
            seen = map(without_indices, there) if places else [node]
            if signals := list(filter(self._is_signal, seen)):
                found.append([functools.partial(self._values, each) for each in signals])
                covered.update(n for n in terms.nodes() if not places)
        return found

    def _split_off(self) -> Iterator[Expr]:
        """The factor exp(b(t)) of exp(a(x) + b(t))."""
        for node in self._nodes:
            if isinstance(node, classes.Exp):
                summands = only(Terms.of(node.ufl_operands[0]), lambda each: each is self._t)
                yield from (classes.Exp(each) for each, _ in summands.points)

    def _is_signal(self, node: Expr) -> bool:
        return self._is_uniform(node) and Terms.of(node).holds(self._t)

    def _is_uniform_in_space(self, node: Expr) -> bool:
        if type(node) in FUNCTIONS:
            return all(map(self._is_uniform, node.ufl_operands))
        if isinstance(node, classes.Indexed):
            whole, indices = node.ufl_operands
            return is_number(whole) and all(isinstance(i, classes.FixedIndex) for i in indices)
        return is_number(node) and node.ufl_shape == () and not node.ufl_free_indices

    def _values(self, expression: Expr, times: np.ndarray) -> np.ndarray:
        def visit(node: Expr, *operands: np.ndarray) -> object:
            if isinstance(node, classes.Indexed):
                return operands[0].reshape(node.ufl_operands[0].ufl_shape)[operands[1]]
            if isinstance(node, classes.MultiIndex):
                return tuple(map(int, node))
            if isinstance(node, fd.Constant | fd.Function):
                return times if node is self._t else np.array(node.dat.data_ro, dtype=float)
            return FUNCTIONS[type(node)](*operands) if operands else float(node)

        with np.errstate(all="ignore"):
            values = map_expr_dag(visit, expression, compress=False)
        return np.nan_to_num(values + np.zeros_like(times), posinf=0, neginf=0)
