"""Tables on the reference cell. Elements here are FInAT's, and scalar."""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import finat
import finat.ufl
import numpy as np
from finat.cube import FlattenedDimensions

from firedrake_dwr.symbolic.enrichment import Space

Element = Any


class Nodes(NamedTuple):
    """An element's degrees of freedom: those of f are ``weights @ f(points)``."""

    points: np.ndarray
    weights: np.ndarray

    @property
    def are_point_values(self) -> bool:
        return np.array_equal(self.weights, np.eye(len(self.points)))


def scalar_element(V: Space) -> Element:
    """The element of one component of `V`."""
    element = V.finat_element
    return element.base_element if isinstance(element, finat.TensorFiniteElement) else element


def family_name(V: Space) -> str:
    """The family of `V`, or those of its factors on an extruded mesh."""
    return " x ".join(factor.family() for factor in _factors(V))


def is_lagrange(V: Space) -> bool:
    """Whether `V` is continuous Lagrange in every direction."""
    return all(factor.family() in ("Lagrange", "Q") for factor in _factors(V))


def degrees(V: Space) -> list[int]:
    """The degree of a Lagrange space, or those of its factors on an extruded mesh."""
    return [factor.degree() for factor in _factors(V)]


def _factors(V: Space) -> list[finat.ufl.FiniteElementBase]:
    def unwrap(element: finat.ufl.FiniteElementBase) -> list[finat.ufl.FiniteElementBase]:
        if isinstance(element, finat.ufl.VectorElement | finat.ufl.TensorElement):
            return unwrap(element.sub_elements[0])
        if isinstance(element, finat.ufl.TensorProductElement):
            return [leaf for factor in element.factor_elements for leaf in unwrap(factor)]
        return [element]

    return unwrap(V.ufl_element())


@functools.cache
def nodes(element: Element) -> Nodes:
    """The degrees of freedom of `element`, in Firedrake's local order."""
    if isinstance(element, FlattenedDimensions):
        return nodes(element.product)
    if isinstance(element, finat.TensorProductElement):
        factors = [nodes(factor) for factor in element.factors]
        tuples = itertools.product(*(factor.points for factor in factors))
        weights = functools.reduce(np.kron, (factor.weights for factor in factors))
        return Nodes(np.array([np.concatenate(parts) for parts in tuples]), weights)
    functionals = [node.get_point_dict() for node in element.fiat_equivalent.dual_basis()]
    points = list(dict.fromkeys(point for functional in functionals for point in functional))
    weights = [
        [sum(weight for weight, _ in functional.get(point, ())) for point in points]
        for functional in functionals
    ]
    return Nodes(np.array(points), np.array(weights, dtype=float))


def tabulate(element: Element, points: np.ndarray) -> np.ndarray:
    """The basis functions' values, with a row for each point."""
    if isinstance(element, FlattenedDimensions):
        return tabulate(element.product, points)
    if isinstance(element, finat.TensorProductElement):
        ends = np.cumsum([factor.cell.get_spatial_dimension() for factor in element.factors])
        tables = map(tabulate, element.factors, np.hsplit(points, ends[:-1]))
        return np.array([functools.reduce(np.kron, rows) for rows in zip(*tables, strict=True)])
    (values,) = element.fiat_equivalent.tabulate(0, points).values()
    return _without_round_off(values.T)


def interpolation(source: Element, target: Element) -> np.ndarray:
    """The matrix that interpolates from one element into another."""
    points, weights = nodes(target)
    return _without_round_off(weights @ tabulate(source, points))


def vertex_shares(element: Element, linear: Element) -> np.ndarray:
    """For each node, equal shares for the vertices of its edge, face or cell."""
    shares = np.zeros((element.space_dimension(), linear.space_dimension()))
    for dimension, entities in element.entity_dofs().items():
        for entity, dofs in entities.items():
            vertices = linear.entity_closure_dofs()[dimension][entity]
            shares[np.ix_(dofs, vertices)] = 1 / len(vertices)
    return shares


def _without_round_off(table: np.ndarray) -> np.ndarray:
    """Exact zeros and ones let the compiler drop most of a small table."""
    whole = np.rint(table)
    return np.where(abs(table - whole) < 1e-14, whole, table)
