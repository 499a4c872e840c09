"""The kernels of the least-squares fit.

On a patch, let D hold the degrees of freedom of the monomials, cell below cell, and let u hold
the function's. The polynomial p with coefficients (DᵀD)⁻¹ Dᵀu is the fit. DᵀD and Dᵀu are
sums over cells, so cell kernels increment them at the vertices.

A cell measures positions from its own copy of a vertex, which is right on periodic meshes too.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from pyop2 import op2

from firedrake_dwr.weights.recovery import elements, monomials
from firedrake_dwr.weights.recovery.codegen import constants, kernel
from firedrake_dwr.weights.recovery.elements import Element

# A patch's gain is the variance of its fit's higher coefficients, for data of unit variance, times
# the number of data. Above the first limit the patch is widened; above the second it is singular.
WELL_POSED = 31.4
SINGULAR = 1e9


class Geometry(NamedTuple):
    """The coordinates' element, the element of degree one, and the dimension of space."""

    element: Element
    linear: Element
    gdim: int

    @property
    def tdim(self) -> int:
        return self.linear.cell.get_spatial_dimension()

    @property
    def vertex_table(self) -> np.ndarray:
        return elements.tabulate(self.element, elements.nodes(self.linear).points)


@functools.cache
def spread(geometry: Geometry) -> op2.Kernel:
    """Σ (1, d)(1, d)ᵀ over the offsets d of a cell's vertices from each patch's vertex."""
    return kernel("dwr_spread", _geometry_code(geometry), _SPREAD)


@functools.cache
def gram(geometry: Geometry, element: Element, degree: int) -> op2.Kernel:
    """A cell's share of DᵀD."""
    return kernel("dwr_gram", _sampling_code(geometry, element, degree), _GRAM)


@functools.cache
def moments(geometry: Geometry, element: Element, degree: int) -> op2.Kernel:
    """A cell's share of Dᵀu."""
    return kernel("dwr_moments", _sampling_code(geometry, element, degree), _MOMENTS)


@functools.cache
def invert(tdim: int, known_degree: int, degree: int) -> op2.Kernel:
    """(DᵀD)⁻¹ and the gain, on the patches that are not yet well posed."""
    excess = np.array([sum(alpha) for alpha in monomials.exponents(tdim, degree)]) - known_degree
    weights = monomials.norm_weights(tdim, degree) * (excess > 0)
    tables = constants(
        TERMS=len(weights),
        WELL_POSED=WELL_POSED,
        SINGULAR=SINGULAR,
        GAIN_WEIGHT=weights / np.count_nonzero(weights),
        # Of the polynomials that fit equally well, prefer a small one of low degree.
        PENALTY=weights * 1e-6 * 100.0 ** np.clip(excess - 1, 0, 2),
    )
    return kernel("dwr_invert", tables, _INVERT)


@functools.cache
def widen(geometry: Geometry, degree: int, matrices: bool) -> op2.Kernel:
    """Add the neighbours' DᵀD, or their Dᵀu, to the patches that are not well posed."""
    return kernel(
        "dwr_widen",
        _geometry_code(geometry),
        constants(DEGREE=degree, WELL_POSED=WELL_POSED, MATRICES=matrices),
        monomials.substitution_code(geometry.tdim, degree),
        _WIDEN,
    )


@functools.cache
def surplus(
    geometry: Geometry, element: Element, enriched: Element, degree: int, moved: Element | None
) -> op2.Kernel:
    """I₂p − I₁p, blended between a cell's patches, and made to vanish at the old nodes.

    `moved` is the coordinates' element of the enriched space, if that has its own geometry.
    """
    parts = [
        _sampling_code(geometry, element, degree),
        _sampler("enriched", geometry.element, enriched),
        "" if moved is None else _sampler("moved", moved, enriched),
        constants(
            MOVED=moved is not None,
            SHARE=elements.vertex_shares(enriched, geometry.linear),
            EMBED=elements.interpolation(element, enriched),
            RESTRICT=elements.interpolation(enriched, element),
        ),
    ]
    return kernel("dwr_surplus", *parts, _SURPLUS)


def _geometry_code(geometry: Geometry) -> str:
    sizes = constants(
        GDIM=geometry.gdim, TDIM=geometry.tdim, CORNERS=geometry.linear.space_dimension()
    )
    return sizes + _FRAME + _locator("corner", geometry.vertex_table)


def _sampling_code(geometry: Geometry, element: Element, degree: int) -> str:
    return (
        _geometry_code(geometry)
        + monomials.evaluation_code(geometry.tdim, degree)
        + _sampler("given", geometry.element, element)
    )


def _locator(name: str, table: np.ndarray) -> str:
    sizes = {f"{name}_POINTS": len(table), f"{name}_SHAPES": table.shape[1], f"{name}_SHAPE": table}
    return constants(**sizes) + _LOCATE.replace("@", name)


def _sampler(name: str, coordinates: Element, element: Element) -> str:
    nodes = elements.nodes(element)
    tables: dict = {f"{name}_NODES": len(nodes.weights), f"{name}_NODAL": nodes.are_point_values}
    if not nodes.are_point_values:
        tables[f"{name}_WEIGHT"] = nodes.weights
    locator = _locator(name, elements.tabulate(coordinates, nodes.points))
    return locator + constants(**tables) + _SAMPLE.replace("@", name)


_FRAME = """
typedef struct { double centre[GDIM], to_patch[TDIM][GDIM], from_patch[GDIM][TDIM]; } Frame;

static inline void to_patch(const Frame *frame, const double *vertex, const double *x, double *xi)
{
  EACH(i, TDIM) {
    xi[i] = 0;
    EACH(j, GDIM) xi[i] += frame->to_patch[i][j] * (x[j] - vertex[j] - frame->centre[j]);
  }
}
"""

_LOCATE = """
/* The points' positions, measured from a nearby origin to keep the digits of a small cell. */
static inline void locate_@(const double *coordinates, const double *origin, double x[][GDIM])
{
  EACH(q, @_POINTS) EACH(j, GDIM) {
    x[q][j] = 0;
    EACH(k, @_SHAPES) x[q][j] += @_SHAPE[q][k] * (coordinates[k * GDIM + j] - origin[j]);
  }
}
"""

_SAMPLE = """
/* The degrees of freedom of a patch's monomials. */
static inline void sample_@(const Frame *frame, const double *vertex, double x[][GDIM],
                            double D[][TERMS])
{
#if !@_NODAL
  EACH(n, @_NODES) EACH(a, TERMS) D[n][a] = 0;
#endif
  EACH(q, @_POINTS) {
    double xi[TDIM];
    to_patch(frame, vertex, x[q], xi);
#if @_NODAL
    monomials(xi, D[q]);
#else
    double values[TERMS];
    monomials(xi, values);
    EACH(n, @_NODES) EACH(a, TERMS) D[n][a] += @_WEIGHT[n][q] * values[a];
#endif
  }
}

/* The degrees of freedom of the polynomial with the coefficients p. */
static inline void interpolate_@(const Frame *frame, const double *vertex, double x[][GDIM],
                                 const double *p, double *dofs)
{
  double D[@_NODES][TERMS];
  sample_@(frame, vertex, x, D);
  EACH(n, @_NODES) {
    dofs[n] = 0;
    EACH(a, TERMS) dofs[n] += D[n][a] * p[a];
  }
}
"""

_SPREAD = """
static void dwr_spread(double *sums, const double *coordinates)
{
  double corner[CORNERS][GDIM];
  locate_corner(coordinates, coordinates, corner);
  EACH(v, CORNERS) EACH(w, CORNERS) {
    double d[GDIM + 1] = {1};
    EACH(j, GDIM) d[j + 1] = corner[w][j] - corner[v][j];
    EACH(i, GDIM + 1) EACH(j, GDIM + 1) sums[(v * (GDIM + 1) + i) * (GDIM + 1) + j] += d[i] * d[j];
  }
}
"""

_GRAM = """
static void dwr_gram(double *gram, const double *coordinates, const double *frames)
{
  double corner[CORNERS][GDIM], x[given_POINTS][GDIM], D[given_NODES][TERMS];
  locate_corner(coordinates, coordinates, corner);
  locate_given(coordinates, coordinates, x);
  EACH(v, CORNERS) {
    sample_given((const Frame *)frames + v, corner[v], x, D);
    EACH(n, given_NODES) EACH(a, TERMS) EACH(b, TERMS)
      gram[(v * TERMS + a) * TERMS + b] += D[n][a] * D[n][b];
  }
}
"""

_MOMENTS = """
static void dwr_moments(double *moments, const double *coordinates, const double *frames,
                        const double *u)
{
  double corner[CORNERS][GDIM], x[given_POINTS][GDIM], D[given_NODES][TERMS];
  locate_corner(coordinates, coordinates, corner);
  locate_given(coordinates, coordinates, x);
  EACH(v, CORNERS) {
    sample_given((const Frame *)frames + v, corner[v], x, D);
    EACH(n, given_NODES) EACH(a, TERMS) moments[v * TERMS + a] += D[n][a] * u[n];
  }
}
"""

_INVERT = """
/* Gauss-Jordan elimination needs no pivoting on a positive definite matrix. Returns the gain. */
static inline double invert(const double *gram, int penalised, double M[TERMS][TERMS])
{
  EACH(a, TERMS) EACH(b, TERMS) M[a][b] = gram[a * TERMS + b];
  if (penalised) EACH(a, TERMS) M[a][a] += PENALTY[a] * gram[0];
  EACH(k, TERMS) {
    if (M[k][k] < 1e-13 * gram[0]) return 2 * SINGULAR;
    const double scale = 1 / M[k][k];
    double row[TERMS];
    M[k][k] = 1;
    EACH(b, TERMS) row[b] = scale * M[k][b];
    EACH(a, TERMS) {
      const double factor = M[a][k];
      M[a][k] = 0;
      EACH(b, TERMS) M[a][b] -= factor * row[b];
    }
    EACH(b, TERMS) M[k][b] = row[b];
  }
  double gain = 0;
  EACH(a, TERMS) gain += GAIN_WEIGHT[a] * M[a][a];
  return gain * gram[0];
}

static void dwr_invert(double *inverse, double *gain, const double *gram, const double *is_last)
{
  if (*gain <= WELL_POSED) return;
  double M[TERMS][TERMS];
  *gain = invert(gram, 0, M);
  /* A patch that has collapsed is singular even with the penalty, and fits nothing. */
  const int solved = *gain < SINGULAR || (*is_last && invert(gram, 1, M) < SINGULAR);
  EACH(a, TERMS) EACH(b, TERMS) inverse[a * TERMS + b] = solved ? M[a][b] : 0;
}
"""

_WIDEN = """
static void dwr_widen(double *wide, const double *coordinates, const double *frames,
                      const double *gain, const double *narrow)
{
  const Frame *frame = (const Frame *)frames;
  double corner[CORNERS][GDIM];
  locate_corner(coordinates, coordinates, corner);
  EACH(v, CORNERS) if (gain[v] > WELL_POSED) EACH(w, CORNERS) if (w != v) {
    /* xi_v = A xi_w + c */
    double A[TDIM][TDIM] = {{0}}, c[TDIM], centre[GDIM], S[TERMS][TERMS];
    EACH(j, GDIM) centre[j] = corner[w][j] + frame[w].centre[j];
    to_patch(frame + v, corner[v], centre, c);
    EACH(i, TDIM) EACH(k, TDIM) EACH(j, GDIM)
      A[i][k] += frame[v].to_patch[i][j] * frame[w].from_patch[j][k];
    substitute(A, c, S);

    /* Weigh by the distance, lest a far larger neighbour drown the patch's own data. */
    double mean_square = 0, weight = 1;
    EACH(i, TDIM) {
      mean_square += c[i] * c[i];
      EACH(k, TDIM) mean_square += A[i][k] * A[i][k];
    }
    EACH(power, DEGREE) weight *= fmin(1, 2 * TDIM / mean_square);
#if MATRICES
    double SM[TERMS][TERMS] = {{0}};
    EACH(a, TERMS) EACH(k, UP_TO_DEGREE_OF[a]) EACH(b, TERMS)
      SM[a][b] += S[a][k] * narrow[(w * TERMS + k) * TERMS + b];
    EACH(a, TERMS) EACH(k, UP_TO_DEGREE_OF[a]) EACH(b, TERMS)
      wide[(v * TERMS + a) * TERMS + b] += weight * S[a][k] * SM[b][k];
#else
    EACH(a, TERMS) EACH(k, UP_TO_DEGREE_OF[a])
      wide[v * TERMS + a] += weight * S[a][k] * narrow[w * TERMS + k];
#endif
  }
}
"""

_SURPLUS = """
static void dwr_surplus(double *surplus, const double *coordinates, const double *frames,
                        const double *fits
#if MOVED
                        , const double *moved_coordinates
#endif
                        )
{
  double corner[CORNERS][GDIM], x[given_POINTS][GDIM], y[enriched_POINTS][GDIM];
  double blend[enriched_NODES] = {0}, low[given_NODES], high[enriched_NODES];
  locate_corner(coordinates, coordinates, corner);
  locate_given(coordinates, coordinates, x);
  locate_enriched(coordinates, coordinates, y);
  EACH(v, CORNERS) {
    const Frame *frame = (const Frame *)frames + v;
    interpolate_given(frame, corner[v], x, fits + v * TERMS, low);
    interpolate_enriched(frame, corner[v], y, fits + v * TERMS, high);
#if MOVED
    /* The fit also says how the function changes on the way to a moved node. */
    double z[moved_POINTS][GDIM], moved[moved_NODES];
    locate_moved(moved_coordinates, coordinates, z);
    interpolate_moved(frame, corner[v], z, fits + v * TERMS, moved);
    EACH(m, enriched_NODES) surplus[m] += SHARE[m][v] * (moved[m] - high[m]);
#endif
    EACH(m, enriched_NODES) {
      EACH(n, given_NODES) high[m] -= EMBED[m][n] * low[n];
      blend[m] += SHARE[m][v] * high[m];
    }
  }
  EACH(n, given_NODES) {
    low[n] = 0;
    EACH(m, enriched_NODES) low[n] += RESTRICT[n][m] * blend[m];
  }
  EACH(m, enriched_NODES) {
    EACH(n, given_NODES) blend[m] -= EMBED[m][n] * low[n];
    surplus[m] += blend[m];
  }
}
"""
