"""The kernels of the least-squares fit.

On a patch, let D hold the degrees of freedom of the monomials, cell below cell, and let u hold
the function's. The polynomial p with coefficients (DᵀD)⁻¹ Dᵀu is the fit. DᵀD and Dᵀu are
sums over cells, so cell kernels increment them at the vertices.

A cell measures positions from its own copy of a vertex, which is right on periodic meshes too.
"""

from __future__ import annotations

import functools

import numpy as np
from pyop2 import op2

from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.meshes.common.tables import (
    interpolation,
    vertex_shares,
)
from firedrake_dwr.symbolic.enrichment import Element
from firedrake_dwr.weights.recovery import elements, monomials
from firedrake_dwr.weights.recovery.loops import constants, kernel
from firedrake_dwr.weights.recovery.sampling import (
    Geometry,
    Polynomials,
    corners_code,
    nodes_code,
    polynomials_code,
)

# A patch's gain is the variance of its fit's higher coefficients, for data of unit variance, times
# the number of data. It is about 1 inside a regular mesh. Above the first limit a patch is
# widened. That limit is no round number, lest a regular patch sit on it and round-off decide.
WELL_POSED = 31.4
SINGULAR = 1e9
# In place of a gain, marks a patch that its neighbours' fits stand in for.
SKIPPED = -1.0


@functools.cache
def spread(geometry: Geometry) -> op2.Kernel:
    """Σ (1, d)(1, d)ᵀ over the offsets d of a cell's vertices from each patch's vertex."""
    return kernel("dwr_spread", corners_code(geometry), _SPREAD)


@functools.cache
def gram(space: Polynomials, element: Element) -> op2.Kernel:
    """A cell's share of DᵀD."""
    return kernel("dwr_gram", _fit_code(space, element), _GRAM)


@functools.cache
def moments(space: Polynomials, element: Element) -> op2.Kernel:
    """A cell's share of Dᵀu."""
    return kernel("dwr_moments", _fit_code(space, element), _MOMENTS)


@functools.cache
def invert(space: Polynomials, complete_degree: int) -> op2.Kernel:
    """(DᵀD)⁻¹ and the gain, on the patches that are not yet well posed."""
    tdim = space.geometry.tdim
    degrees = [sum(alpha) for alpha in monomials.exponents(tdim, space.degree)]
    excess = np.repeat(degrees, space.components) - complete_degree
    weights = np.repeat(monomials.norm_weights(tdim, space.degree), space.components) * (excess > 0)
    tables = constants(
        UNKNOWNS=space.size,
        COMPONENTS=space.components,
        WELL_POSED=WELL_POSED,
        SINGULAR=SINGULAR,
        GAIN_WEIGHT=weights / np.count_nonzero(weights),
        # Of the polynomials that fit equally well, prefer a small one of low degree.
        PENALTY=weights * 1e-6 * 100.0 ** np.clip(excess - 1, 0, 2),
    )
    return kernel("dwr_invert", tables, _INVERT)


@functools.cache
def widen(space: Polynomials, matrices: bool) -> op2.Kernel:
    """Add the neighbours' DᵀD, or their Dᵀu, to the patches that are not well posed."""
    return kernel(
        "dwr_widen",
        polynomials_code(space),
        monomials.substitution_code(space.geometry.tdim, space.degree),
        constants(WELL_POSED=WELL_POSED, MATRICES=matrices),
        _WIDEN,
    )


@functools.cache
def surplus(
    space: Polynomials, element: Element, enriched: Element, moved: Element | None
) -> op2.Kernel:
    """I₂p − I₁p, blended between a cell's patches, and made to vanish at the old nodes.

    `moved` is the coordinates' element of the enriched space, if that has its own geometry.
    """
    return kernel(
        "dwr_surplus",
        polynomials_code(space),
        nodes_code("given", space.geometry.element, element),
        nodes_code("enriched", space.geometry.element, enriched),
        "" if moved is None else nodes_code("moved", moved, enriched),
        constants(
            MOVED=moved is not None,
            SHARE=vertex_shares(enriched),
            EMBED=interpolation(element, enriched),
            RESTRICT=interpolation(enriched, element),
        ),
        _SURPLUS,
    )


def _fit_code(space: Polynomials, element: Element) -> str:
    code = polynomials_code(space) + nodes_code("given", space.geometry.element, element)
    _, weights = basis_of(element).interpolation
    if weights is None:
        return code
    R = elements.misfit_norm(element)
    return code + constants(WEIGH_VALUES=R @ weights, WEIGH_DOFS=weights.T @ R.T @ R)


_SPREAD = """
static void dwr_spread(double *sums, const double *coordinates)
{
  double corner[CORNERS][GDIM];
  locate_corners(coordinates, corner);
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
  double corner[CORNERS][GDIM], table[given_VALUES][UNKNOWNS];
  Point points[given_POINTS];
  locate_corners(coordinates, corner);
  locate_given(coordinates, coordinates, points);
  EACH(v, CORNERS) {
    evaluate((const Frame *)frames + v, corner[v], points, given_POINTS, table);
    EACH(n, given_NODES) {
#if given_NODAL
      const double *row = table[n];
#else
      double row[UNKNOWNS] = {0};
      EACH(q, given_VALUES) EACH(a, UNKNOWNS) row[a] += WEIGH_VALUES[n][q] * table[q][a];
#endif
      EACH(a, UNKNOWNS) EACH(b, UNKNOWNS)
        gram[(v * UNKNOWNS + a) * UNKNOWNS + b] += row[a] * row[b];
    }
  }
}
"""

_MOMENTS = """
static void dwr_moments(double *moments, const double *coordinates, const double *frames,
                        const double *u)
{
  double corner[CORNERS][GDIM], table[given_VALUES][UNKNOWNS];
  Point points[given_POINTS];
  locate_corners(coordinates, corner);
  locate_given(coordinates, coordinates, points);
#if given_NODAL
  const double *data = u;
#else
  double data[given_VALUES] = {0};
  EACH(q, given_VALUES) EACH(n, given_NODES) data[q] += WEIGH_DOFS[q][n] * u[n];
#endif
  EACH(v, CORNERS) {
    evaluate((const Frame *)frames + v, corner[v], points, given_POINTS, table);
    EACH(q, given_VALUES) EACH(a, UNKNOWNS) moments[v * UNKNOWNS + a] += table[q][a] * data[q];
  }
}
"""

_INVERT = """
/* Gauss-Jordan elimination needs no pivoting on a positive definite matrix. Returns the gain. */
static inline double invert(const double *gram, int penalised, double M[UNKNOWNS][UNKNOWNS])
{
  double count = 0, gain = 0;
  EACH(a, UNKNOWNS) EACH(b, UNKNOWNS) M[a][b] = gram[a * UNKNOWNS + b];
  EACH(c, COMPONENTS) count += M[c][c] / COMPONENTS;
  if (penalised) EACH(a, UNKNOWNS) M[a][a] += PENALTY[a] * count;
  EACH(k, UNKNOWNS) {
    if (M[k][k] <= 1e-13 * count) return 2 * SINGULAR;
    const double scale = 1 / M[k][k];
    double row[UNKNOWNS];
    M[k][k] = 1;
    EACH(b, UNKNOWNS) row[b] = scale * M[k][b];
    EACH(a, UNKNOWNS) {
      const double factor = M[a][k];
      M[a][k] = 0;
      EACH(b, UNKNOWNS) M[a][b] -= factor * row[b];
    }
    EACH(b, UNKNOWNS) M[k][b] = row[b];
  }
  EACH(a, UNKNOWNS) gain += GAIN_WEIGHT[a] * M[a][a];
  return gain * count;
}

static void dwr_invert(double *inverse, double *gain, const double *gram, const double *is_last)
{
  if (*gain <= WELL_POSED) return;
  double M[UNKNOWNS][UNKNOWNS];
  *gain = invert(gram, 0, M);
  /* A patch that has collapsed is singular even with the penalty, and fits nothing. */
  const int solved = *gain < SINGULAR || (*is_last && invert(gram, 1, M) < SINGULAR);
  EACH(a, UNKNOWNS) EACH(b, UNKNOWNS) inverse[a * UNKNOWNS + b] = solved ? M[a][b] : 0;
}
"""

_WIDEN = """
#define BAND(a) (COMPONENTS * UP_TO_DEGREE_OF[(a) / COMPONENTS])

static void dwr_widen(double *wide, const double *coordinates, const double *frames,
                      const double *gain, const double *narrow)
{
  const Frame *frame = (const Frame *)frames;
  double corner[CORNERS][GDIM];
  locate_corners(coordinates, corner);
  EACH(v, CORNERS) if (gain[v] > WELL_POSED) EACH(w, CORNERS) if (w != v) {
    /* With xi_v = A xi_w + c, the polynomials of v are S times those of w. */
    double A[TDIM][TDIM], c[TDIM], centre[GDIM], S[UNKNOWNS][UNKNOWNS];
    EACH(j, GDIM) centre[j] = corner[w][j] + frame[w].centre[j];
    to_patch(frame + v, corner[v], centre, c);
    chain(frame + v, frame[w].from_patch, A);
#if COMPONENTS == 1
    substitute(A, c, S);
#else
    double scalar[TERMS][TERMS], B[COMPONENTS][COMPONENTS];
    substitute(A, c, scalar);
    pull_back(A, B);
    EACH(a, UNKNOWNS) EACH(k, BAND(a))
      S[a][k] = scalar[a / COMPONENTS][k / COMPONENTS] * B[k % COMPONENTS][a % COMPONENTS];
#endif

    /* Weigh by the distance, lest a far larger neighbour drown the patch's own data. */
    double mean_square = 0, weight = 1;
    EACH(i, TDIM) {
      mean_square += c[i] * c[i];
      EACH(k, TDIM) mean_square += A[i][k] * A[i][k];
    }
    EACH(power, DEGREE) weight *= fmin(1, 2 * TDIM / mean_square);
#if MATRICES
    double SM[UNKNOWNS][UNKNOWNS] = {{0}}, MS[UNKNOWNS][UNKNOWNS];
    EACH(a, UNKNOWNS) EACH(k, BAND(a)) EACH(b, UNKNOWNS)
      SM[a][b] += S[a][k] * narrow[(w * UNKNOWNS + k) * UNKNOWNS + b];
    EACH(a, UNKNOWNS) EACH(b, UNKNOWNS) MS[a][b] = weight * SM[b][a];
    EACH(a, UNKNOWNS) EACH(k, BAND(a)) EACH(b, UNKNOWNS)
      wide[(v * UNKNOWNS + a) * UNKNOWNS + b] += S[a][k] * MS[k][b];
#else
    EACH(a, UNKNOWNS) EACH(k, BAND(a))
      wide[v * UNKNOWNS + a] += weight * S[a][k] * narrow[w * UNKNOWNS + k];
#endif
  }
}
"""

_SURPLUS = """
static void dwr_surplus(double *surplus, const double *coordinates, const double *frames,
                        const double *gain, const double *fits
#if MOVED
                        , const double *moved_coordinates
#endif
                        )
{
  double corner[CORNERS][GDIM];
  double blend[enriched_NODES] = {0}, low[given_NODES], high[enriched_NODES];
  Point x[given_POINTS], y[enriched_POINTS];
  locate_corners(coordinates, corner);
  locate_given(coordinates, coordinates, x);
  locate_enriched(coordinates, coordinates, y);

  /* A node takes the mean of its own entity's patches, or failing those of the cell's. */
  double share[enriched_NODES][CORNERS];
  EACH(m, enriched_NODES) {
    double total = 0;
    EACH(v, CORNERS) share[m][v] = gain[v] < 0 ? 0 : fmax(SHARE[m][v], 1e-30);
    EACH(v, CORNERS) total += share[m][v];
    EACH(v, CORNERS) share[m][v] /= total;
  }
  EACH(v, CORNERS) {
    const Frame *frame = (const Frame *)frames + v;
    interpolate_given(frame, corner[v], x, fits + v * UNKNOWNS, low);
    interpolate_enriched(frame, corner[v], y, fits + v * UNKNOWNS, high);
#if MOVED
    /* The fit also says how the function changes on the way to a moved node. */
    double moved[moved_NODES];
    Point z[moved_POINTS];
    locate_moved(moved_coordinates, coordinates, z);
    interpolate_moved(frame, corner[v], z, fits + v * UNKNOWNS, moved);
    EACH(m, enriched_NODES) surplus[m] += share[m][v] * (moved[m] - high[m]);
#endif
    EACH(m, enriched_NODES) {
      EACH(n, given_NODES) high[m] -= EMBED[m][n] * low[n];
      blend[m] += share[m][v] * high[m];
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
