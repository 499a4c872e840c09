"""A sum of integrals and point values, which UFL has no single type for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

Expr = ufl.core.expr.Expr
#: Coordinates, each a number or an expression in ``Constant``s.
Point = tuple[float | Expr, ...]


class Region(tuple):
    """The point at which an expression is largest over some `measures`. It has no coordinates."""

    name: str
    measures: list[ufl.Measure]

    def __new__(cls, name: str, measures: list[ufl.Measure]) -> Region:
        region = super().__new__(cls)
        region.name, region.measures = name, measures
        return region

    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other


@dataclass(frozen=True, eq=False)
class Terms:
    """The sum of `form` and of each expression of `points` at its point."""

    form: ufl.Form = field(default_factory=lambda: ufl.Form([]))
    points: tuple[tuple[Expr, Point], ...] = ()

    @classmethod
    def of(cls, expression: Expr) -> Terms:
        """A bare expression, for its nodes and replacements."""
        return cls(points=((expression, ()),))

    def __add__(self, other: Terms) -> Terms:
        integrals = [*self.form.integrals(), *other.form.integrals()]
        return Terms(ufl.Form(integrals), self.points + other.points)

    def __bool__(self) -> bool:
        return bool(self.form.integrals() or self.points)

    def map(self, function: Callable[[Expr, bool], Expr]) -> Terms:
        """Apply ``function(expression, lies_on_interior_facets)``, and drop what vanishes."""
        integrals = [
            integral.reconstruct(
                function(integral.integrand(), integral.integral_type().startswith("interior"))
            )
            for integral in self.form.integrals()
        ]
        points = [(function(expression, False), x) for expression, x in self.points]
        return Terms(
            ufl.Form([integral for integral in integrals if not _is_zero(integral.integrand())]),
            tuple((expression, x) for expression, x in points if not _is_zero(expression)),
        )

    def times(self, factor: Expr | float) -> Terms:
        """Multiply by a scalar, which is averaged over the two sides of interior facets."""
        varies = bool(ufl.domain.extract_domains(ufl.as_ufl(factor)))
        return self.map(
            lambda term, inside: (ufl.avg(factor) if inside and varies else factor) * term
        )

    def replace(self, mapping: Mapping[Expr, Expr]) -> Terms:
        return self.map(lambda term, _: ufl.replace(term, mapping))

    def derivative(self, coefficient: ufl.Coefficient, direction: Expr) -> Terms:
        if direction.ufl_operands:
            # UFL takes no expression for a direction if the terms hold the gradient of a vector.
            marker = ufl.Coefficient(coefficient.ufl_function_space())
            change = self.derivative(coefficient, marker).replace({marker: direction})
            return change.map(lambda term, _: expand_derivatives(term))
        return self.map(
            lambda term, _: expand_derivatives(ufl.derivative(term, coefficient, direction))
        )

    def nodes(self) -> Iterator[Expr]:
        """Every node of every expression."""
        integrands = [integral.integrand() for integral in self.form.integrals()]
        for expression in integrands + [expression for expression, _ in self.points]:
            yield from unique_pre_traversal(expression)

    def holds(self, terminal: Expr) -> bool:
        return any(node is terminal for node in self.nodes())

    def is_affine_in(self, coefficient: ufl.Coefficient, derivative: Terms) -> bool:
        """Whether the terms are affine, given their `derivative`."""
        # A switch such as sign(u) has a zero derivative, yet is not affine.
        return not derivative.holds(coefficient) and not any(
            node is coefficient for node in self._nodes_of_conditions()
        )

    def selects_a_region(self) -> bool:
        """Whether a condition on the coordinates picks out a part of the domain."""
        return any(isinstance(n, ufl.SpatialCoordinate) for n in self._nodes_of_conditions())

    def _nodes_of_conditions(self) -> Iterator[Expr]:
        for node in self.nodes():
            if isinstance(node, ufl.classes.Condition):
                yield from unique_pre_traversal(node)


def followed(number: Expr | float) -> Expr | float:
    """A plain number, unless it is an expression, whose ``Constant``s may yet change."""
    value = float(number)
    return number if isinstance(number, Expr) else value


def present(point: Iterable[Expr | float]) -> tuple[float, ...]:
    return tuple(map(float, point))


def _is_zero(expression: Expr) -> bool:
    return isinstance(expression, ufl.classes.Zero)
