"""The largest and the least value of an expression: a point value whose place each level finds."""

from __future__ import annotations

import ufl
from ufl import classes

from firedrake_dwr._backend.objects import summed_measures
from firedrake_dwr.symbolic.goals import Goal, checked_scalar
from firedrake_dwr.symbolic.switches import holds, in_cells
from firedrake_dwr.symbolic.terms import Expr, Region, Terms

_KINDS = (
    *("cell", "interior_facet", "exterior_facet"),
    *("exterior_facet_vert", "exterior_facet_top", "exterior_facet_bottom"),
)


class Maximum(Goal):
    """The largest value of a scalar expression, for `AdaptiveSolver`.

    The solver's ``location`` says where it is.

    Parameters
    ----------
    expr
        A scalar UFL expression, such as ``u`` or a stress. Where it jumps, the larger side counts.
    over
        Where to look: a measure such as ``dx(3)``, ``ds(2)`` or ``dS(5)``, or a sum of such.
    """

    def __init__(self, expr: ufl.core.expr.Expr, over: ufl.Measure = ufl.dx) -> None:
        self._tree = _peak("Maximum", expr, over, 1)


class Minimum(Goal):
    """The least value of a scalar expression. Its arguments are those of `Maximum`."""

    def __init__(self, expr: ufl.core.expr.Expr, over: ufl.Measure = ufl.dx) -> None:
        self._tree = _peak("Minimum", expr, over, -1)
        self._tree = (-self)._tree


def _peak(name: str, expr: Expr, over: ufl.Measure, sign: int) -> Terms:
    expr = checked_scalar(expr, name)
    if not isinstance(over, ufl.Measure | ufl.measure.MeasureSum):
        raise TypeError(f"{name}'s over must be a measure such as dx(3) or ds(2), not {over!r}.")
    measures = _summands(over)
    kinds = {each.integral_type() for each in measures}
    if not kinds.issubset(_KINDS) or ("cell" in kinds and len(kinds) > 1):
        raise ValueError(
            f"{name}'s over must be dx, or else any of ds, dS, ds_v, ds_t and ds_b, with any "
            f"labels. It is {over}."
        )
    if "cell" in kinds and holds(expr, lambda node: isinstance(node, ufl.FacetNormal)):
        raise ValueError(f"{name}'s expr holds FacetNormal, which needs over=ds or over=dS.")
    sides = [n for n in Terms.of(expr).nodes() if isinstance(n, classes.Restricted)]
    if len(set(map(type, sides))) > 1 and any(holds(each, _may_jump) for each in sides):
        raise ValueError(
            f"{name}'s expr mixes the two sides of a facet, as jump and avg do. Write it without "
            "those, and the larger side counts. For one side, use over=dx with that side's label."
        )
    return Terms(points=((sign * in_cells(expr), Region(name, measures)),))


def _summands(over: ufl.Measure) -> list[ufl.Measure]:
    if isinstance(over, ufl.Measure):
        return [over]
    return [each for part in summed_measures(over) for each in _summands(part)]


def _may_jump(node: Expr) -> bool:
    if isinstance(node, ufl.Coefficient):
        return node.ufl_element() not in ufl.H1
    return isinstance(node, classes.Derivative | ufl.FacetNormal)
