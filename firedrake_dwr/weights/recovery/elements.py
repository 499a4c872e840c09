"""Which elements can be recovered, and their tables on the reference cell."""

from __future__ import annotations

import functools
from typing import NamedTuple

import FIAT
import finat.ufl
import numpy as np
from finat.element_factory import create_element

from firedrake_dwr._backend.objects import summands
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


def _factors(element: Element) -> list[Element]:
    element = without_copies(element)
    if isinstance(element, finat.ufl.TensorProductElement):
        return [leaf for factor in element.factor_elements for leaf in _factors(factor)]
    return [element]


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
