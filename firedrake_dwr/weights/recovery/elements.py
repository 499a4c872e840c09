"""Which elements can be recovered, and their tables on the reference cell."""

from __future__ import annotations

import functools
from typing import NamedTuple

import FIAT
import finat.ufl
import numpy as np
from finat.element_factory import create_element

from firedrake_dwr._firedrake_private import summands
from firedrake_dwr.meshes.common.basis import basis_of, without_copies
from firedrake_dwr.symbolic.enrichment import Element

_CONTINUOUS = ("Lagrange", "Q")
_DISCONTINUOUS = ("Discontinuous Lagrange", "DQ")
_PIOLA = (
    "Raviart-Thomas",
    "Brezzi-Douglas-Marini",
    "Nedelec 1st kind H(curl)",
    "Nedelec 2nd kind H(curl)",
)


class Part(NamedTuple):
    """An element without copies, and the place of its nodes among those of a cell."""

    element: Element
    columns: slice = slice(None)


def recoverable_part(element: Element) -> Part | None:
    """What recovery works on: one copy of the element, less its bubbles. None if nothing."""
    element = without_copies(element)
    if isinstance(element, finat.ufl.EnrichedElement):
        families = [summand.family() for summand in summands(element)]
        if sorted(families) != ["Bubble", "Lagrange"]:
            return None
        lagrange = summands(element)[families.index("Lagrange")]
        size = basis_of(lagrange).size
        return Part(lagrange, slice(size) if families[0] == "Lagrange" else slice(-size, None))
    is_scalar = all(factor.family() in _CONTINUOUS + _DISCONTINUOUS for factor in _factors(element))
    return Part(element) if is_scalar or element.family() in _PIOLA else None


def is_lagrange(element: Element) -> bool:
    """Whether `element` is continuous Lagrange in every direction."""
    return all(factor.family() in _CONTINUOUS for factor in _factors(element))


def family_name(element: Element) -> str:
    """The family, or those of the factors on an extruded mesh."""
    return " x ".join(factor.family() for factor in _factors(element))


def complete_degree(element: Element) -> int:
    """The degree up to which `element` holds every polynomial."""
    return min(factor.embedded_subdegree for factor in _factors(element))


def highest_degree(element: Element) -> int:
    """The highest degree of `element` along a line of the reference cell."""
    return max(factor.degree() for factor in _factors(element))


def _factors(element: Element) -> list[Element]:
    element = without_copies(element)
    if isinstance(element, finat.ufl.TensorProductElement):
        return [leaf for factor in element.factor_elements for leaf in _factors(factor)]
    return [element]


def tabulate(element: Element, points: np.ndarray) -> np.ndarray:
    """The basis functions' values, with a row for each component at each point."""
    basis = basis_of(element)
    return without_round_off(basis.at(points).transpose(0, 2, 1).reshape(-1, basis.size))


def interpolation(source: Element, target: Element) -> np.ndarray:
    """The matrix that interpolates from one element into another."""
    points, weights = basis_of(target).interpolation
    table = tabulate(source, points)
    return table if weights is None else without_round_off(weights @ table)


def vertex_shares(element: Element) -> np.ndarray:
    """For each node, equal shares for the vertices of its edge, face or cell."""
    finat_element, basis = create_element(element), basis_of(element)
    topology = finat_element.cell.get_topology()
    shares = np.zeros((basis.size, len(basis.cell.corners)))
    for dimension, entities in finat_element.entity_dofs().items():
        for entity, nodes in entities.items():
            vertices = topology[dimension][entity]
            shares[np.ix_(nodes, vertices)] = 1 / len(vertices)
    return shares


@functools.cache
def misfit_norm(element: Element) -> np.ndarray:
    """R such that |R d| measures the moments d alike, however a cell numbers its vertices.

    On a simplex that is the L² norm on the regular one. Product cells are symmetric already.
    """
    basis = basis_of(element)
    if not basis.cell.is_simplex:
        return np.eye(basis.size)
    edge_products = (np.eye(basis.cell.dimension) + 1) / 2
    metric = {
        "affine": np.eye(1),
        "contravariant piola": edge_products,
        "covariant piola": np.linalg.inv(edge_products),
    }[basis.mapping]
    rule = FIAT.create_quadrature(create_element(element).cell, 2 * basis.degree)
    values = basis.at(np.asarray(rule.get_points()))
    mass = np.einsum("q,qmi,ij,qnj->mn", rule.get_weights(), values, metric, values)
    return np.linalg.cholesky(mass).T


def without_round_off(table: np.ndarray) -> np.ndarray:
    """Exact zeros and ones let the compiler drop most of a small table."""
    whole = np.rint(table)
    return np.where(abs(table - whole) < 1e-14, whole, table)
