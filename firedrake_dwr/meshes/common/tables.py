"""Matrices between elements on the reference cell."""

from __future__ import annotations

import numpy as np
from finat.element_factory import create_element

from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.symbolic.enrichment import Element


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


def without_round_off(table: np.ndarray) -> np.ndarray:
    """Exact zeros and ones let the compiler drop most of a small table."""
    whole = np.rint(table)
    return np.where(abs(table - whole) < 1e-14, whole, table)
