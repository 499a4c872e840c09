"""C code that evaluates a patch's polynomials at the nodes of one of its cells.

The polynomials of an H(div) or H(curl) element are vector fields in the patch's coordinates ξ.
They reach the reference cell by the element's Piola map, with ∂ξ/∂X for the Jacobian.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.meshes.common.tables import (
    tabulate,
    without_round_off,
)
from firedrake_dwr.symbolic.enrichment import Element
from firedrake_dwr.weights.recovery import monomials
from firedrake_dwr.weights.recovery.loops import constants


class Geometry(NamedTuple):
    """The element of one coordinate, and the number of coordinates."""

    element: Element
    gdim: int

    @property
    def tdim(self) -> int:
        return basis_of(self.element).cell.dimension

    @property
    def corner_table(self) -> np.ndarray:
        return tabulate(self.element, basis_of(self.element).cell.corners)


class Polynomials(NamedTuple):
    """The space that is fitted: its total degree, and its mapping as FIAT names it."""

    geometry: Geometry
    degree: int
    mapping: str

    @property
    def components(self) -> int:
        return 1 if self.mapping == "affine" else self.geometry.tdim

    @property
    def size(self) -> int:
        return self.components * len(monomials.exponents(self.geometry.tdim, self.degree))


def corners_code(geometry: Geometry) -> str:
    """Declare the dimensions and ``locate_corners``."""
    table = geometry.corner_table
    sizes = constants(
        GDIM=geometry.gdim,
        TDIM=geometry.tdim,
        CORNERS=len(table),
        SHAPES=table.shape[1],
        CORNER_SHAPE=table,
    )
    return sizes + _CORNERS


def polynomials_code(space: Polynomials) -> str:
    """Declare ``Frame``, ``pull_back`` and ``evaluate`` as well.

    Polynomial ``a * COMPONENTS + c`` has monomial a in component c.
    """
    sizes = constants(
        DEGREE=space.degree,
        COMPONENTS=space.components,
        UNKNOWNS=space.size,
        COVARIANT=space.mapping == "covariant piola",
    )
    evaluation = monomials.evaluation_code(space.geometry.tdim, space.degree)
    return corners_code(space.geometry) + sizes + evaluation + _POLYNOMIALS


def nodes_code(name: str, coordinates: Element, element: Element) -> str:
    """Declare ``locate_<name>`` and ``interpolate_<name>``, for the nodes of `element`."""
    basis = basis_of(element)
    points, weights = basis.interpolation
    shapes = tabulate(coordinates, points)
    tables: dict = {
        "POINTS": len(points),
        "VALUES": len(points) * basis.value_size,
        "NODES": basis.size,
        "NODAL": weights is None,
        "SHAPES": shapes.shape[1],
        "SHAPE": shapes,
    }
    if weights is not None:
        tables["WEIGHT"] = without_round_off(weights)
    if basis.value_size > 1:
        tables["SLOPE"] = without_round_off(basis_of(coordinates).gradients(points))
    declarations = constants(**{f"{name}_{key}": value for key, value in tables.items()})
    return declarations + _NODES.replace("@", name)


_CORNERS = """
/* Positions are measured from the cell's first node, to keep the digits of a small cell. */
static inline void locate_corners(const double *coordinates, double x[][GDIM])
{
  EACH(v, CORNERS) EACH(j, GDIM) {
    x[v][j] = 0;
    EACH(k, SHAPES) x[v][j] += CORNER_SHAPE[v][k] * (coordinates[k * GDIM + j] - coordinates[j]);
  }
}
"""

_POLYNOMIALS = """
typedef struct { double centre[GDIM], to_patch[TDIM][GDIM], from_patch[GDIM][TDIM]; } Frame;

typedef struct {
  double x[GDIM];
#if COMPONENTS > 1
  double jacobian[GDIM][TDIM];
#endif
} Point;

static inline void to_patch(const Frame *frame, const double *vertex, const double *x, double *xi)
{
  EACH(i, TDIM) {
    xi[i] = 0;
    EACH(j, GDIM) xi[i] += frame->to_patch[i][j] * (x[j] - vertex[j] - frame->centre[j]);
  }
}

/* G = d xi / d X, from J = d x / d X. */
static inline void chain(const Frame *frame, const double J[GDIM][TDIM], double G[TDIM][TDIM])
{
  EACH(i, TDIM) EACH(k, TDIM) {
    G[i][k] = 0;
    EACH(j, GDIM) G[i][k] += frame->to_patch[i][j] * J[j][k];
  }
}

/* B takes a field's components in xi to those in X: it is 1, G's transpose, or G's adjugate. */
static inline void pull_back(double G[TDIM][TDIM], double B[COMPONENTS][COMPONENTS])
{
  EACH(i, COMPONENTS) EACH(c, COMPONENTS)
#if COMPONENTS == 1
    B[i][c] = 1;
#elif COVARIANT
    B[i][c] = G[c][i];
#elif TDIM == 2
    B[i][c] = i == c ? G[1 - i][1 - i] : -G[i][c];
#else
    B[i][c] = G[(c + 1) % 3][(i + 1) % 3] * G[(c + 2) % 3][(i + 2) % 3]
            - G[(c + 1) % 3][(i + 2) % 3] * G[(c + 2) % 3][(i + 1) % 3];
#endif
}

/* The polynomials on the reference cell, with a row for each component at each point. */
static inline void evaluate(const Frame *frame, const double *vertex, const Point *points,
                            int count, double table[][UNKNOWNS])
{
  EACH(q, count) {
    double xi[TDIM];
    to_patch(frame, vertex, points[q].x, xi);
#if COMPONENTS == 1
    monomials(xi, table[q]);
#else
    double values[TERMS], G[TDIM][TDIM], B[COMPONENTS][COMPONENTS];
    monomials(xi, values);
    chain(frame, points[q].jacobian, G);
    pull_back(G, B);
    EACH(i, COMPONENTS) EACH(a, TERMS) EACH(c, COMPONENTS)
      table[q * COMPONENTS + i][a * COMPONENTS + c] = B[i][c] * values[a];
#endif
  }
}
"""

_NODES = """
static inline void locate_@(const double *coordinates, const double *origin, Point *points)
{
  EACH(q, @_POINTS) {
    points[q] = (Point){{0}};
    EACH(k, @_SHAPES) EACH(j, GDIM) {
      const double offset = coordinates[k * GDIM + j] - origin[j];
      points[q].x[j] += @_SHAPE[q][k] * offset;
#if COMPONENTS > 1
      EACH(i, TDIM) points[q].jacobian[j][i] += @_SLOPE[q][k][i] * offset;
#endif
    }
  }
}

/* The degrees of freedom of the polynomial with the coefficients p. */
static inline void interpolate_@(const Frame *frame, const double *vertex, const Point *points,
                                 const double *p, double *dofs)
{
  double table[@_VALUES][UNKNOWNS];
  evaluate(frame, vertex, points, @_POINTS, table);
  EACH(n, @_NODES) dofs[n] = 0;
  EACH(q, @_VALUES) {
    double value = 0;
    EACH(a, UNKNOWNS) value += table[q][a] * p[a];
#if @_NODAL
    dofs[q] = value;
#else
    EACH(n, @_NODES) dofs[n] += @_WEIGHT[n][q] * value;
#endif
  }
}
"""
