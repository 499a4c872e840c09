"""The paper's recovery: interpolation of twice the degree on the children of one coarse cell."""

from __future__ import annotations

import functools
import itertools

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level
from mpi4py import MPI
from pyop2 import op2

from firedrake_dwr.meshes.common.basis import basis_of, without_copies
from firedrake_dwr.meshes.common.reference import reference_cell
from firedrake_dwr.meshes.common.tables import (
    interpolation,
)
from firedrake_dwr.symbolic.enrichment import Element, Space
from firedrake_dwr.weights.recovery import elements
from firedrake_dwr.weights.recovery.loops import constants, kernel, loop_set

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
        self._parents = loop_set(len(children), V.mesh())
        self._corners = op2.Dat(self._parents ** corners.shape[1:], corners)
        self._nodes, self.enriched_nodes = (
            op2.Map(
                self._parents,
                space.node_set,
                children.shape[1] * space.cell_node_map().arity,
                space.cell_node_list[children],
            )
            for space in (V, V2)
        )
        self._kernel = _kernel(without_copies(V.ufl_element()), without_copies(V2.ufl_element()))

    def sum_surplus(self, values: op2.Dat, total: op2.Dat) -> None:
        """Add each cell's surplus of a scalar function to `total`."""
        op2.par_loop(
            self._kernel,
            self._parents,
            total(op2.INC, self.enriched_nodes),
            values(op2.READ, self._nodes),
            self._corners(op2.READ),
        )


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
    if children.shape[1] != 2**mesh.topological_dimension or _anywhere(children < 0, mesh):
        raise uneven

    # A fine vertex is the centre of the coarse entity that it came from. Unlike coordinates,
    # this stays true on curved, moved and periodic meshes.
    cell = reference_cell(mesh.ufl_cell())
    vertices, entities = cell.corners, itertools.chain(*cell.entities)
    centres = np.array([vertices[list(entity)].mean(axis=0) for entity in entities])
    fine_vertices = mesh.cell_closure[children, : len(vertices)]
    matches = origins[fine_vertices][..., None] == coarse.cell_closure[: len(children), None, None]
    corners = centres[matches.argmax(axis=-1)]
    # Repeated bisection can make as many children, with two vertices inside one entity.
    distinct = [
        np.count_nonzero(np.diff(np.sort(names.reshape(-1, children.shape[1] * len(vertices)))), 1)
        for names in (fine_vertices, origins[fine_vertices])
    ]
    if _anywhere(distinct[0] != distinct[1], mesh) or _anywhere(2 * corners % 1 != 0, mesh):
        raise uneven
    return children, corners


def _anywhere(mask: np.ndarray, mesh: fd.MeshGeometry) -> bool:
    return mesh.comm.allreduce(bool(mask.any()), MPI.LOR)


def _exponents(element: Element, degree: int) -> np.ndarray:
    box = itertools.product(range(degree + 1), repeat=element.cell.topological_dimension)
    return np.array([e for e in box if sum(e) <= degree or not element.cell.is_simplex])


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
def _kernel(element: Element, enriched: Element) -> op2.Kernel:
    cell, degree = basis_of(element).cell, element.degree()
    parent_nodes, exponents = _parent_nodes(element), _exponents(element, 2 * degree)
    assert parent_nodes is not None
    points, weights = basis_of(enriched).interpolation
    embed = interpolation(element, enriched)
    without_old_nodes = np.eye(len(embed)) - embed @ interpolation(enriched, element)
    vandermonde = np.prod((2 * parent_nodes[:, None] - 1) ** exponents, axis=-1)
    tables = constants(
        TDIM=cell.dimension,
        CHILDREN=2**cell.dimension,
        CORNERS=len(cell.corners),
        DEGREE=2 * degree,
        TERMS=len(exponents),
        NODES=basis_of(element).size,
        ENRICHED_NODES=len(embed),
        POINTS=len(points),
        EXPONENT=exponents,
        PARENT_NODE=parent_nodes,
        COEFFICIENT=np.linalg.inv(vandermonde),
        NODE_SHAPE=cell.weights(basis_of(element).interpolation[0]),
        POINT_SHAPE=cell.weights(points),
        SURPLUS=without_old_nodes if weights is None else without_old_nodes @ weights,
    )
    return kernel("dwr_siblings", tables, _SIBLINGS)


_SIBLINGS = """
static inline void in_parent(const double *corners, const double *shape, double *x)
{
  EACH(i, TDIM) {
    x[i] = 0;
    EACH(v, CORNERS) x[i] += shape[v] * corners[v * TDIM + i];
  }
}

static void dwr_siblings(double *surplus, const double *u, const double *corners)
{
  /* Children come in any order and orientation, so find their nodes by position. */
  double x[TDIM], values[TERMS] = {0}, p[TERMS] = {0};
  EACH(child, CHILDREN) EACH(n, NODES) {
    in_parent(corners + child * CORNERS * TDIM, NODE_SHAPE[n], x);
    EACH(a, TERMS) {
      double distance = 0;
      EACH(i, TDIM) distance += fabs(x[i] - PARENT_NODE[a][i]);
      if (distance < 1e-8) values[a] = u[child * NODES + n];
    }
  }
  EACH(a, TERMS) EACH(b, TERMS) p[a] += COEFFICIENT[a][b] * values[b];

  EACH(child, CHILDREN) EACH(q, POINTS) {
    double powers[TDIM][DEGREE + 1], value = 0;
    in_parent(corners + child * CORNERS * TDIM, POINT_SHAPE[q], x);
    EACH(i, TDIM) {
      powers[i][0] = 1;
      EACH(k, DEGREE) powers[i][k + 1] = (2 * x[i] - 1) * powers[i][k];
    }
    EACH(a, TERMS) {
      double term = p[a];
      EACH(i, TDIM) term *= powers[i][EXPONENT[a][i]];
      value += term;
    }
    EACH(m, ENRICHED_NODES) surplus[child * ENRICHED_NODES + m] += SURPLUS[m][q] * value;
  }
}
"""
