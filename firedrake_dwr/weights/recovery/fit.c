/* The loops of the least-squares fit. fit_kernels.py puts the sizes and the tables in front.
 *
 * On a patch, let D hold the degrees of freedom of the monomials, cell below cell, and let u hold
 * the function's. The polynomial p with coefficients (D'D)^-1 D'u is the fit. D'D and D'u are sums
 * over cells, which add their shares at their vertices.
 *
 * A cell measures positions from its own copy of a vertex, which is right on periodic meshes too.
 *
 * The polynomials of an H(div) or H(curl) element are vector fields in the patch's coordinates xi.
 * They reach the reference cell by the element's Piola map, with d xi / d X for the Jacobian.
 * Polynomial a * COMPONENTS + c has monomial a in component c.
 */
#include <math.h>
#include <stdint.h>

#define EACH(i, n) for (int i = 0; i < (n); i++)
/* Once a function is inlined, the compiler knows its sizes and the zeros of its tables. */
#define INLINE static inline __attribute__((always_inline))
/* What a loop over cells takes first: each one's patches and coordinate nodes. */
#define CELLS int64_t cells, const int32_t patch[][CORNERS], const int32_t node[][SHAPES], const double x[][GDIM]

typedef double Vector[UNKNOWNS], Matrix[UNKNOWNS][UNKNOWNS];
typedef struct { double centre[GDIM], to_patch[TDIM][GDIM], from_patch[GDIM][TDIM]; } Frame;
typedef struct { double x[GDIM], jacobian[COMPONENTS > 1 ? GDIM : 0][TDIM]; } Point;

/* The coordinates' basis at an element's points, and the weights from values there to its nodes. */
typedef struct {
  int           points, nodes, shapes, is_nodal;
  const double *shape, *slope, *weight;
} Element;
#define ELEMENT(e) ((Element){e##_POINTS, e##_NODES, e##_SHAPES, e##_NODAL, e##_SHAPE, e##_SLOPE, e##_WEIGHT})

/* Positions are measured from an `origin` in the cell, to keep the digits of a small cell. */
INLINE void locate(Element e, const int32_t *node, const double x[][GDIM], const double *origin, Point *points)
{
  EACH(q, e.points) {
    points[q] = (Point){{0}};
    EACH(k, e.shapes) EACH(j, GDIM) {
      const double offset = x[node[k]][j] - origin[j];
      points[q].x[j] += e.shape[q * e.shapes + k] * offset;
      if (COMPONENTS > 1) EACH(i, TDIM) points[q].jacobian[j][i] += e.slope[(q * e.shapes + k) * TDIM + i] * offset;
    }
  }
}
#define LOCATE(e) Point e[e##_POINTS]; locate(ELEMENT(e), node[cell], x, x[node[cell][0]], e)

INLINE void to_patch(const Frame *frame, const Point *vertex, const double *x, double *xi)
{
  EACH(i, TDIM) {
    xi[i] = 0;
    EACH(j, GDIM) xi[i] += frame->to_patch[i][j] * (x[j] - vertex->x[j] - frame->centre[j]);
  }
}

/* G = d xi / d X, from J = d x / d X. B takes a field's components in xi to those in X: it is 1,
 * G's transpose, or G's adjugate. */
INLINE void pull_back(const Frame *frame, const double J[][TDIM], double G[][TDIM], double B[][COMPONENTS])
{
  EACH(i, TDIM) EACH(k, TDIM) {
    G[i][k] = 0;
    EACH(j, GDIM) G[i][k] += frame->to_patch[i][j] * J[j][k];
  }
  EACH(i, COMPONENTS) EACH(c, COMPONENTS) {
    if (COMPONENTS == 1) B[i][c] = 1;
    else if (COVARIANT) B[i][c] = G[c][i];
    else if (TDIM == 2) B[i][c] = i == c ? G[1 - i][1 - i] : -G[i][c];
    else B[i][c] = G[(c + 1) % 3][(i + 1) % 3] * G[(c + 2) % 3][(i + 2) % 3]
                 - G[(c + 1) % 3][(i + 2) % 3] * G[(c + 2) % 3][(i + 1) % 3];
  }
}

/* The monomials at some points, and B there. With the points last, and padded, loops vectorise. */
#define PADDED(count) (((count) + 3) / 4 * 4)
#define MOST_POINTS PADDED(enriched_POINTS > given_POINTS ? enriched_POINTS : given_POINTS)
typedef struct { double monomial[TERMS][MOST_POINTS], B[MOST_POINTS][COMPONENTS][COMPONENTS]; } Table;

INLINE void evaluate(const Frame *frame, const Point *vertex, const Point *points, int count, Table *table)
{
  double xi[TDIM][MOST_POINTS] = {{0}};
  EACH(q, count) {
    double here[TDIM], G[TDIM][TDIM];
    to_patch(frame, vertex, points[q].x, here);
    EACH(i, TDIM) xi[i][q] = here[i];
    if (COMPONENTS > 1) pull_back(frame, points[q].jacobian, G, table->B[q]);
    else table->B[q][0][0] = 1;
  }
  EACH(q, PADDED(count)) table->monomial[0][q] = 1;
#pragma GCC unroll 64
  for (int a = 1; a < TERMS; a++)
    EACH(q, PADDED(count)) table->monomial[a][q] = xi[AXIS[a]][q] * table->monomial[LOWER[a]][q];
}

/* The degrees of freedom of the polynomial with the coefficients p. */
INLINE void interpolate(Element e, const Frame *frame, const Point *vertex, const Point *points,
                        const double *p, double *dofs)
{
  Table  table;
  double field[COMPONENTS][MOST_POINTS] = {{0}};
  evaluate(frame, vertex, points, e.points, &table);
  EACH(a, TERMS) EACH(c, COMPONENTS) EACH(q, PADDED(e.points))
    field[c][q] += p[a * COMPONENTS + c] * table.monomial[a][q];
  EACH(n, e.nodes) dofs[n] = 0;
  EACH(q, e.points * COMPONENTS) {
    double value = 0;
    EACH(c, COMPONENTS) value += table.B[q / COMPONENTS][q % COMPONENTS][c] * field[c][q / COMPONENTS];
    if (e.is_nodal) dofs[q] = value;
    else EACH(n, e.nodes) dofs[n] += e.weight[n * e.points * COMPONENTS + q] * value;
  }
}

/* The sums of (1, d)(1, d)' over the offsets d of the cells' vertices from each patch's vertex. */
void add_spread(CELLS, double sums[restrict][GDIM + 1][GDIM + 1])
{
  EACH(cell, cells) {
    LOCATE(corner);
    EACH(v, CORNERS) EACH(w, CORNERS) {
      double d[GDIM + 1] = {1};
      EACH(j, GDIM) d[j + 1] = corner[w].x[j] - corner[v].x[j];
      EACH(i, GDIM + 1) EACH(j, GDIM + 1) sums[patch[cell][v]][i][j] += d[i] * d[j];
    }
  }
}

/* D'D */
void add_gram(CELLS, Matrix *restrict gram, const Frame *frame)
{
  EACH(cell, cells) {
    LOCATE(corner);
    LOCATE(given);
    EACH(v, CORNERS) {
      Table  at;
      Vector table[VALUES], weighed[given_NODES];
      evaluate(frame + patch[cell][v], corner + v, given, given_POINTS, &at);
      EACH(q, given_POINTS) EACH(i, COMPONENTS) EACH(a, TERMS) EACH(c, COMPONENTS)
        table[q * COMPONENTS + i][a * COMPONENTS + c] = at.B[q][i][c] * at.monomial[a][q];
      if (!given_NODAL) EACH(n, given_NODES) {
        EACH(a, UNKNOWNS) weighed[n][a] = 0;
        EACH(q, VALUES) EACH(a, UNKNOWNS) weighed[n][a] += WEIGH_VALUES[n][q] * table[q][a];
      }
      const Vector *D = given_NODAL ? table : weighed;
      EACH(n, given_NODES) EACH(a, UNKNOWNS) EACH(b, UNKNOWNS) gram[patch[cell][v]][a][b] += D[n][a] * D[n][b];
    }
  }
}

/* D'u */
void add_moments(CELLS, Vector *restrict moments, const Frame *frame,
                 const int32_t u_node[][given_NODES], const double *u)
{
  EACH(cell, cells) {
    LOCATE(corner);
    LOCATE(given);
    double data[VALUES] = {0};
    EACH(q, VALUES) {
      if (given_NODAL) data[q] = u[u_node[cell][q]];
      else EACH(n, given_NODES) data[q] += WEIGH_DOFS[q][n] * u[u_node[cell][n]];
    }
    EACH(v, CORNERS) {
      Table  table;
      double field[COMPONENTS][MOST_POINTS] = {{0}};
      evaluate(frame + patch[cell][v], corner + v, given, given_POINTS, &table);
      EACH(q, given_POINTS) EACH(i, COMPONENTS) EACH(c, COMPONENTS)
        field[c][q] += table.B[q][i][c] * data[q * COMPONENTS + i];
      EACH(a, TERMS) EACH(c, COMPONENTS) {
        double sum = 0;
        EACH(q, PADDED(given_POINTS)) sum += table.monomial[a][q] * field[c][q];
        moments[patch[cell][v]][a * COMPONENTS + c] += sum;
      }
    }
  }
}

/* Gauss-Jordan elimination needs no pivoting on a positive definite matrix. Returns the gain. */
static double eliminate(const Matrix gram, int penalised, Matrix M)
{
  double count = 0, gain = 0;
  EACH(a, UNKNOWNS) EACH(b, UNKNOWNS) M[a][b] = gram[a][b];
  EACH(c, COMPONENTS) count += M[c][c] / COMPONENTS;
  if (penalised) EACH(a, UNKNOWNS) M[a][a] += PENALTY[a] * count;
  EACH(k, UNKNOWNS) {
    if (M[k][k] <= 1e-13 * count) return 2 * SINGULAR;
    const double scale = 1 / M[k][k];
    Vector       row;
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

/* (D'D)^-1 and the gain, on the patches that are not yet well posed. */
void invert(int64_t patches, Matrix *inverse, double *gain, const Matrix *gram, int64_t is_last)
{
  EACH(p, patches) if (gain[p] > WELL_POSED) {
    Matrix M;
    gain[p] = eliminate(gram[p], 0, M);
    /* A patch that has collapsed is singular even with the penalty, and fits nothing. */
    const int solved = gain[p] < SINGULAR || (is_last && eliminate(gram[p], 1, M) < SINGULAR);
    EACH(a, UNKNOWNS) EACH(b, UNKNOWNS) inverse[p][a][b] = solved ? M[a][b] : 0;
  }
}

#define BAND(a) (COMPONENTS * UP_TO_DEGREE_OF[(a) / COMPONENTS])

/* S with monomials(A xi + c) = S monomials(xi). */
INLINE void substitute(double A[TDIM][TDIM], const double *c, double S[TERMS][TERMS])
{
  EACH(a, TERMS) EACH(b, TERMS) S[a][b] = 0;
  S[0][0] = 1;
  for (int a = 1; a < TERMS; a++)
    EACH(b, UP_TO_DEGREE_OF[LOWER[a]]) {
      const double factor = S[LOWER[a]][b];
      S[a][b] += c[AXIS[a]] * factor;
      EACH(i, TDIM) S[a][HIGHER[b][i]] += A[AXIS[a]][i] * factor;
    }
}

/* Add the neighbours' D'D if they are `matrices`, or else D'u, to the patches that are ill posed. */
void add_neighbours(CELLS, double *restrict wide, const Frame *frame, const double *gain,
                    const double *narrow, int64_t matrices)
{
  EACH(cell, cells) {
    LOCATE(corner);
    EACH(v, CORNERS) if (gain[patch[cell][v]] > WELL_POSED) EACH(w, CORNERS) if (w != v) {
      const int64_t own = patch[cell][v], other = patch[cell][w];
      /* With xi_v = A xi_w + c, the polynomials of v are S times those of w. */
      double A[TDIM][TDIM], B[COMPONENTS][COMPONENTS], c[TDIM], centre[GDIM], scalar[TERMS][TERMS];
      EACH(j, GDIM) centre[j] = corner[w].x[j] + frame[other].centre[j];
      to_patch(frame + own, corner + v, centre, c);
      pull_back(frame + own, frame[other].from_patch, A, B);
      substitute(A, c, scalar);
      Matrix S;
      EACH(a, UNKNOWNS) EACH(k, BAND(a))
        S[a][k] = scalar[a / COMPONENTS][k / COMPONENTS] * B[k % COMPONENTS][a % COMPONENTS];

      /* Weigh by the distance, lest a far larger neighbour drown the patch's own data. */
      double mean_square = 0, weight = 1;
      EACH(i, TDIM) {
        mean_square += c[i] * c[i];
        EACH(k, TDIM) mean_square += A[i][k] * A[i][k];
      }
      EACH(power, DEGREE) weight *= fmin(1, 2 * TDIM / mean_square);
      if (matrices) {
        Matrix SM = {{0}}, MS, *sum = (Matrix *)wide + own, *M = (Matrix *)narrow + other;
        EACH(a, UNKNOWNS) EACH(k, BAND(a)) EACH(b, UNKNOWNS) SM[a][b] += S[a][k] * (*M)[k][b];
        EACH(a, UNKNOWNS) EACH(b, UNKNOWNS) MS[a][b] = weight * SM[b][a];
        EACH(a, UNKNOWNS) EACH(k, BAND(a)) EACH(b, UNKNOWNS) (*sum)[a][b] += S[a][k] * MS[k][b];
      } else {
        EACH(a, UNKNOWNS) EACH(k, BAND(a))
          wide[own * UNKNOWNS + a] += weight * S[a][k] * narrow[other * UNKNOWNS + k];
      }
    }
  }
}

/* I2 p - I1 p, blended between a cell's patches, and made to vanish at the old nodes.
 * If it has MOVED, the enriched space has coordinates of its own. */
void add_surplus(CELLS, double *restrict surplus, const int32_t surplus_node[][enriched_NODES],
                 const Frame *frame, const double *gain, const Vector *fit,
                 const int32_t moved_node[][moved_SHAPES], const double moved_x[][GDIM])
{
  EACH(cell, cells) {
    double blend[enriched_NODES] = {0}, low[given_NODES], high[enriched_NODES], shifted[enriched_NODES];
    Point  moved[moved_POINTS];
    LOCATE(corner);
    LOCATE(given);
    LOCATE(enriched);
    if (MOVED) locate(ELEMENT(moved), moved_node[cell], moved_x, x[node[cell][0]], moved);

    /* A node takes the mean of its own entity's patches, or failing those of the cell's. */
    double share[enriched_NODES][CORNERS];
    EACH(m, enriched_NODES) {
      double total = 0;
      EACH(v, CORNERS) share[m][v] = gain[patch[cell][v]] < 0 ? 0 : fmax(SHARE[m][v], 1e-30);
      EACH(v, CORNERS) total += share[m][v];
      EACH(v, CORNERS) share[m][v] /= total;
    }
    EACH(v, CORNERS) {
      const int p = patch[cell][v];
      interpolate(ELEMENT(given), frame + p, corner + v, given, fit[p], low);
      interpolate(ELEMENT(enriched), frame + p, corner + v, enriched, fit[p], high);
      /* The fit also says how the function changes on the way to a moved node. */
      if (MOVED) interpolate(ELEMENT(moved), frame + p, corner + v, moved, fit[p], shifted);
      EACH(m, enriched_NODES) {
        if (MOVED) surplus[surplus_node[cell][m]] += share[m][v] * (shifted[m] - high[m]);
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
      surplus[surplus_node[cell][m]] += blend[m];
    }
  }
}
