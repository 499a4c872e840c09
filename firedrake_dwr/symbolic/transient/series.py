"""Terms as a series in the length ε of a step, which may begin with a negative power."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.map_dag import map_expr_dag

from firedrake_dwr.symbolic.draws import Draws
from firedrake_dwr.symbolic.switches import ORDERINGS, holds, rebuilt
from firedrake_dwr.symbolic.terms import Expr, Terms
from firedrake_dwr.symbolic.transient.derivatives import by_constant, substituted

# A second difference loses two powers, and the power after its first shows what was dropped.
_POWERS = 4
_LINEAR = (
    *(classes.Sum, classes.ListTensor, classes.Indexed, classes.ComponentTensor, classes.IndexSum),
    *(classes.Restricted, classes.Conj, classes.Real, classes.CellAvg, classes.FacetAvg),
)
_EXPONENTS: dict[type, float] = {classes.Abs: 1.0, classes.Sqrt: 0.5}
_EXTREMES = classes.MinValue, classes.MaxValue


class _Scaled(NamedTuple):
    """ε to a `power`, times a `factor` that is smooth in ε."""

    power: float
    factor: Expr


class Series:
    """Expands terms in the constant `step`. It tells what vanishes by these `draws`."""

    def __init__(self, step: fd.Constant, draws: Draws) -> None:
        self._step, self._draws = step, draws

    def __call__(self, terms: Terms) -> Iterator[tuple[int, Terms]]:
        """The first few powers, each with its coefficient."""
        found: dict[Expr, _Scaled] = {}

        def scaled(term: Expr, _: bool) -> Expr:
            term = expand_derivatives(term)
            found[term] = map_expr_dag(self._visit, term, compress=False)
            return term

        terms = terms.map(scaled)
        lowest = math.floor(min((each.power for each in found.values()), default=0))
        terms = terms.map(lambda term, _: self._lowered(found[term], lowest))
        for power in range(_POWERS):
            yield lowest + power, terms.map(lambda term, _: self._at_zero(term))
            terms = terms.map(lambda term, _: by_constant(term, self._step)).times(1 / (power + 1))

    def with_jumps_apart(self, terms: Terms) -> Terms | None:
        """`terms` with 1 added to each conditional that jumps as ε changes, if there is one.

        If that undoes a cancellation, the terms hold a difference across the jump.
        """
        draws, found = Draws(swaps=False), []

        def change(node: Expr, operands: tuple) -> Expr | None:
            if not isinstance(node, classes.Conditional) or node.ufl_shape or node.ufl_free_indices:
                return None
            condition, true, false = node.ufl_operands
            if not self._holds_step(condition):
                return None
            if isinstance(condition, ORDERINGS):
                edge, moving = sorted(condition.ufl_operands, key=self._holds_step)
                if draws.vanishes(
                    rebuilt(true - false, lambda n, _: edge if n == moving else None)
                ):
                    return None
            found.append(node)
            return ufl.conditional(*operands) + 1

        apart = terms.map(lambda term, _: rebuilt(expand_derivatives(term), change))
        return apart if found else None

    def _visit(self, node: Expr, *operands: _Scaled) -> _Scaled:
        if node is self._step:
            return _Scaled(1, ufl.as_ufl(1.0))
        if not operands or isinstance(node, classes.Grad):
            return _Scaled(0, node)
        if isinstance(node, classes.Variable):
            return operands[0]
        rebuild, first, last = node._ufl_expr_reconstruct_, operands[0], operands[-1]
        if isinstance(node, (*_LINEAR, classes.Conditional)):
            return self._alike(rebuild, *operands)
        if isinstance(node, classes.Product):
            return _Scaled(first.power + last.power, rebuild(first.factor, last.factor))
        if isinstance(node, classes.Division):
            last = self._leading(last)
            return _Scaled(first.power - last.power, rebuild(first.factor, last.factor))
        if isinstance(node, (*ORDERINGS, *_EXTREMES)):
            gap = self._alike(classes.Sum, first, _Scaled(last.power, -last.factor))
            if (leading := self._leading(gap)).power > gap.power:
                # The two are equal in the limit, so their difference decides.
                chosen = _Scaled(leading.power, rebuild(leading.factor, ufl.zero()))
                if isinstance(node, ORDERINGS):
                    return chosen._replace(power=0)
                return self._alike(classes.Sum, last, chosen)
            chosen = self._alike(rebuild, *map(self._leading, operands))
            return chosen._replace(power=0) if isinstance(node, ORDERINGS) else chosen
        if isinstance(node, classes.Condition):
            return self._alike(rebuild, *operands)._replace(power=0)
        first, *others = map(self._leading, operands)
        exponent = _EXPONENTS.get(type(node))
        if isinstance(node, classes.Power) and isinstance(last.factor, classes.ScalarValue):
            exponent = None if last.power else float(last.factor)
        if exponent is not None:
            return _Scaled(exponent * first.power, rebuild(first.factor, *(e for _, e in others)))
        return _Scaled(0, rebuild(*(self._lowered(each, 0) for each in (first, *others))))

    def _alike(self, operator: Callable[..., Expr], *operands: _Scaled) -> _Scaled:
        """An `operator` out of whose values a common factor may be taken."""
        others = classes.MultiIndex | classes.Condition | classes.Zero
        lowest = min((k for k, factor in operands if not isinstance(factor, others)), default=0)
        new = (
            e.factor if isinstance(e.factor, others) else self._lowered(e, lowest) for e in operands
        )
        return _Scaled(lowest, operator(*new))

    def _leading(self, scaled: _Scaled) -> _Scaled:
        """The same to a few powers, with a factor that does not vanish with ε."""
        if not self._holds_step(scaled.factor) or not self._vanishes(scaled.factor):
            return scaled
        slopes = list(
            itertools.accumulate([self._step] * _POWERS, by_constant, initial=scaled.factor)
        )
        for first in range(1, _POWERS - 1):
            if not self._vanishes(slopes[first]):
                terms = [
                    self._lowered(_Scaled(n, self._at_zero(slopes[n]) / math.factorial(n)), first)
                    for n in range(first, first + 3)
                ]
                return _Scaled(scaled.power + first, sum(terms[1:], terms[0]))
        return scaled

    def _lowered(self, scaled: _Scaled, power: float) -> Expr:
        """The factor that goes with a lower `power`."""
        if (rest := scaled.power - power) < 0 or rest % 1:
            raise ValueError(
                "The step holds dt under a root, or 1 / dt in a function such as exp, so it has no "
                "plain limit as dt shrinks. Write its equation with Irksome's Dt instead."
            )
        return self._step ** int(rest) * scaled.factor if rest else scaled.factor

    def _at_zero(self, expression: Expr) -> Expr:
        return substituted(expression, {self._step: ufl.zero()})

    def _vanishes(self, expression: Expr) -> bool:
        return self._draws.vanishes(self._at_zero(expression))

    def _holds_step(self, expression: Expr) -> bool:
        return holds(expression, lambda node: node is self._step)
