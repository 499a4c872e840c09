"""The paper's recovery: interpolation of twice the degree on the children of one coarse cell."""

from __future__ import annotations

import functools

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level

from firedrake_dwr.meshes.common.basis import basis_of, without_copies
from firedrake_dwr.meshes.common.exchange import anywhere
from firedrake_dwr.meshes.common.reference import reference_cell
from firedrake_dwr.meshes.common.rows import unique_rows
from firedrake_dwr.meshes.common.tables import interpolation
from firedrake_dwr.symbolic.enrichment import Element, Space
from firedrake_dwr.weights.recovery import elements
from firedrake_dwr.weights.recovery.fit_kernels import exponents

_REMEDY = "Use recovery='least_squares' instead."


def check_siblings(fields: list[Space]) -> None:
    """Raise unless the nodes of sibling cells determine a polynomial, in each of `fields`."""
    for V in fields:
        _families(V.mesh())
        element = without_copies(V.ufl_element())
        if not elements.is_lagrange(element):
            raise ValueError(
                f"recovery='siblings' needs Lagrange elements, not {elements.family_name(element)}."
                f" {_REMEDY}"
            )
        if _parent_nodes(element) is None:
            raise ValueError(
                f"recovery='siblings' cannot join the nodes of {element} into those of "
                f"twice its degree. Give the element variant='equispaced'. {_REMEDY}"
            )


class SiblingInterpolation:
    """The interpolation from one component of `V` to one of `V2`, family by family."""

    def __init__(self, V: Space, V2: Space) -> None:
        children, corners = _families(V.mesh())
        self._parents, cells = len(children), children.ravel()
        #: Each child's nodes that get a surplus.
        self.enriched_nodes = V2.cell_node_list.take(cells, axis=0).astype(np.intp)
        pair = without_copies(V.ufl_element()), without_copies(V2.ufl_element())
        self._terms = len(_exponents(pair[0], 2 * pair[0].degree()))
        # Children come in any order and orientation, but can lie in a parent in only a few ways.
        doubled = (2 * corners).astype(np.int8).reshape(len(cells), np.prod(corners.shape[2:]))
        ways, way = unique_rows(doubled)
        self._groups, given = [], V.cell_node_list.take(cells, axis=0)
        for number, each in enumerate(ways.tolist()):
            (rows,) = np.nonzero(way == number)
            nodes = given.take(rows, axis=0), self.enriched_nodes.take(rows, axis=0)
            self._groups.append((rows // children.shape[1], *nodes, *_tables(*pair, tuple(each))))

    def sum_surplus(self, values: np.ndarray, total: np.ndarray) -> None:
        """Add each owned cell's surplus of a scalar function to `total`."""
        in_parent = np.zeros((self._parents, self._terms))
        for parents, nodes, _, places, _ in self._groups:
            in_parent[parents[:, None], places] = values[nodes]
        for parents, _, nodes, _, matrix in self._groups:
            np.add.at(total, nodes.ravel(), (in_parent.take(parents, axis=0) @ matrix.T).ravel())


def _families(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Each coarse cell's children, and their vertices in its reference coordinates."""
    hierarchy, level = get_level(mesh)

    def refuse(cause: str) -> ValueError:
        return ValueError(
            "recovery='siblings' needs one of the finer meshes of a uniform MeshHierarchy, "
            f"but {cause}. {_REMEDY}"
        )

    if mesh.extruded:
        raise refuse("this mesh is extruded")
    if hierarchy is None:
        raise refuse("this mesh is in no hierarchy")
    if level == 0:
        raise refuse("this mesh is the coarsest")
    origins = hierarchy.fine_to_coarse_points.get(level)
    if origins is None or hierarchy.refinements_per_level != 1:
        raise refuse("this mesh is not one refinement of the mesh before it")
    uneven = refuse("this mesh does not halve every edge of the mesh before it exactly once")
    coarse, children = hierarchy[level - 1], hierarchy.coarse_to_fine_cells[level - 1]
    if children.shape[1] != 2**mesh.topological_dimension or anywhere(children < 0, mesh.comm):
        raise uneven

    # A fine vertex is the centre of the coarse entity that it came from. Unlike coordinates,
    # this stays true on curved, moved and periodic meshes.
    cell = reference_cell(mesh.ufl_cell())
    vertices = cell.corners
    fine_vertices = mesh.cell_closure[children, : len(vertices)]
    matches = origins[fine_vertices][..., None] == coarse.cell_closure[: len(children), None, None]
    corners = cell.centres[matches.argmax(axis=-1)]
    # Repeated bisection can make as many children, with two vertices inside one entity.
    distinct = [
        np.count_nonzero(np.diff(np.sort(names.reshape(-1, children.shape[1] * len(vertices)))), 1)
        for names in (fine_vertices, origins[fine_vertices])
    ]
    if anywhere(distinct[0] != distinct[1], mesh.comm) or anywhere(2 * corners % 1 != 0, mesh.comm):
        raise uneven
    return children, corners


def _exponents(element: Element, degree: int) -> np.ndarray:
    return exponents(element.cell.topological_dimension, degree, total=element.cell.is_simplex)


def _parent_nodes(element: Element) -> np.ndarray | None:
    """The nodes of all children in the parent, if they number as the doubled degree's do."""
    points, weights = basis_of(element).interpolation
    degree, dimension = element.degree(), points.shape[1]
    if weights is not None or len(points) != len(_exponents(element, degree)):
        return None
    if dimension > 1 and element.cell.is_simplex:
        equispaced = np.allclose(degree * points, np.rint(degree * points))
        return _exponents(element, 2 * degree) / (2 * degree) if equispaced else None
    line = np.sort(points[:, 0])[:: (degree + 1) ** (dimension - 1)]
    return np.concatenate([line / 2, (1 + line[1:]) / 2])[_exponents(element, 2 * degree)]


@functools.cache
def _tables(
    element: Element, enriched: Element, doubled_corners: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The places of a child's nodes among its parent's, and the map from those to its surplus."""
    cell, parent_nodes = basis_of(element).cell, _parent_nodes(element)
    assert parent_nodes is not None
    corners = np.reshape(doubled_corners, cell.corners.shape) / 2
    nodes = cell.weights(basis_of(element).interpolation[0]) @ corners
    places = np.abs(nodes[:, None] - parent_nodes).sum(axis=-1).argmin(axis=1)

    def monomials(x: np.ndarray) -> np.ndarray:
        return np.prod((2 * x[:, None] - 1) ** _exponents(element, 2 * element.degree()), axis=-1)

    points, weights = basis_of(enriched).interpolation
    values = monomials(cell.weights(points) @ corners) @ np.linalg.inv(monomials(parent_nodes))
    dofs = values if weights is None else weights @ values
    return places, dofs - interpolation(element, enriched) @ interpolation(enriched, element) @ dofs
