/* Conforming bisection of intervals, triangles and tetrahedra.
 *
 * Triangles follow the newest vertex, and tetrahedra the marked-tetrahedron rules of Arnold,
 * Mukherjee and Pouly. A cell is always cut across the edge between its first two vertices.
 */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* The marked edge of a tetrahedron's face (v[i], v[2], v[3]), by the vertex that it avoids. */
enum { AVOIDS_OWN, AVOIDS_THIRD, AVOIDS_FOURTH };

typedef struct {
  int16_t mark[2], flagged;
  int16_t room; /* the bisections that may still be asked of it */
} State;

typedef struct {
  int32_t v[4];
  int32_t children; /* the first of two, or 0 for a leaf */
  int16_t depth, wanted;
  State   state;
} Cell;

typedef struct {
  uint64_t name;    /* the same on every rank */
  int32_t  touched; /* the last sweep that split an edge at it */
  int16_t  wanted, on_border;
} Vertex;

typedef struct {
  int32_t low, high, midpoint; /* midpoint is 0 in an empty slot */
} Edge;

typedef struct {
  int             dim, sweep;
  int64_t         roots, cells, cell_room, vertices, vertex_room, edges, edge_room, demand_count;
  Cell           *cell;
  Vertex         *vertex;
  Edge           *edge;    /* a hash table of the edges that have been split */
  const uint64_t *demands; /* sorted names of vertices that other ranks have made */
} Forest;

static uint64_t scramble(uint64_t x)
{
  x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9u;
  x = (x ^ x >> 27) * 0x94d049bb133111ebu;
  return x ^ x >> 31;
}

/* Only names on the borders between ranks are compared. Among n of them, two coincide with a
 * probability of about n^2 / 2^65. */
static uint64_t midpoint_name(const Forest *f, int32_t a, int32_t b)
{
  uint64_t x = f->vertex[a].name, y = f->vertex[b].name;
  return scramble(scramble(~(x < y ? x : y)) + (x < y ? y : x));
}

static Edge *slot(const Forest *f, int32_t a, int32_t b)
{
  int32_t low = a < b ? a : b, high = a < b ? b : a;
  for (uint64_t i = scramble((uint64_t)low << 32 | high);; i++) {
    Edge *e = &f->edge[i & (f->edge_room - 1)];
    if (!e->midpoint || (e->low == low && e->high == high)) return e;
  }
}

static int grow(void **array, int64_t *room, int64_t needed, size_t size)
{
  if (needed <= *room) return 0;
  void *larger = needed < INT32_MAX ? realloc(*array, 2 * needed * size) : NULL;
  if (!larger) return -1;
  *array = larger;
  *room  = 2 * needed < INT32_MAX ? 2 * needed : INT32_MAX - 1;
  return 0;
}

static int make_room(Forest *f)
{
  if (grow((void **)&f->cell, &f->cell_room, f->cells + 2, sizeof(Cell))) return -1;
  if (grow((void **)&f->vertex, &f->vertex_room, f->vertices + 1, sizeof(Vertex))) return -1;
  if (2 * f->edges < f->edge_room) return 0;
  Edge   *old = f->edge;
  int64_t old_room = f->edge_room, room = old_room ? 4 * old_room : 1024;
  Edge   *table = calloc(room, sizeof(Edge));
  if (!table) return -1;
  f->edge      = table;
  f->edge_room = room;
  for (int64_t i = 0; i < old_room; i++)
    if (old[i].midpoint) *slot(f, old[i].low, old[i].high) = old[i];
  free(old);
  return 0;
}

static int32_t midpoint(Forest *f, int32_t a, int32_t b)
{
  Edge *e = slot(f, a, b);
  if (!e->midpoint) {
    Vertex *p = &f->vertex[a], *q = &f->vertex[b];
    *e = (Edge){a < b ? a : b, a < b ? b : a, f->vertices};
    f->edges++;
    f->vertex[f->vertices++] = (Vertex){midpoint_name(f, a, b), -1, 0, p->on_border && q->on_border};
    p->touched = q->touched = f->sweep;
  }
  return e->midpoint;
}

static int split(Forest *f, int64_t index)
{
  if (make_room(f)) return -1;
  const Cell     cell = f->cell[index];
  const int16_t *mark = cell.state.mark;
  const int32_t  m = midpoint(f, cell.v[0], cell.v[1]), c = cell.v[2], d = cell.v[3];
  const int      planar = mark[0] == mark[1] && mark[0] != AVOIDS_OWN;

  f->cell[index].children = f->cells;
  for (int i = 0; i < 2; i++) {
    Cell   *child = &f->cell[f->cells++];
    int32_t own   = cell.v[i];
    *child = (Cell){{own, c, d, m}, 0, cell.depth + 1, cell.wanted, {{0, 0}, 0, cell.state.room - 1}};
    child->v[f->dim] = m;
    if (f->dim < 3) continue;
    /* The child is cut across the marked edge of the face that it inherits. */
    if (mark[i] == AVOIDS_OWN) memcpy(child->v, (int32_t[]){c, d, own}, 3 * sizeof(int32_t));
    if (mark[i] == AVOIDS_THIRD) memcpy(child->v, (int32_t[]){own, d, c}, 3 * sizeof(int32_t));
    child->state.mark[0] = AVOIDS_FOURTH;
    child->state.mark[1] = planar && cell.state.flagged ? AVOIDS_THIRD : AVOIDS_FOURTH;
    child->state.flagged = planar && !cell.state.flagged;
  }
  return 0;
}

static int compare_names(const void *a, const void *b)
{
  return (*(const uint64_t *)a > *(const uint64_t *)b) - (*(const uint64_t *)a < *(const uint64_t *)b);
}

/* Is the cell too coarse, or is there a vertex in the middle of one of its edges?
 * Only edges whose ends were both touched in or after the sweep `since` can have one. */
static int must_split(const Forest *f, const Cell *cell, int since)
{
  if (cell->state.room > 0 && cell->depth < cell->wanted) return 1;
  for (int i = 0; i <= f->dim; i++) {
    const Vertex *p = &f->vertex[cell->v[i]];
    if (cell->state.room > 0 && cell->depth < p->wanted) return 1;
    for (int j = 0; j < i; j++) {
      const Vertex *q = &f->vertex[cell->v[j]];
      if (p->touched >= since && q->touched >= since && slot(f, cell->v[i], cell->v[j])->midpoint) return 1;
      if (f->demand_count && p->on_border && q->on_border) {
        uint64_t name = midpoint_name(f, cell->v[i], cell->v[j]);
        if (bsearch(&name, f->demands, f->demand_count, sizeof name, compare_names)) return 1;
      }
    }
  }
  return 0;
}

void forest_free(Forest *f)
{
  if (!f) return;
  free(f->cell);
  free(f->vertex);
  free(f->edge);
  free(f);
}

/* Return NULL if memory runs out. */
Forest *forest_new(int64_t dim, int64_t cells, const int32_t *v, const State *state, const int16_t *wanted,
                   int64_t vertices, const uint64_t *name, const int16_t *vertex_wanted, const uint8_t *on_border)
{
  Forest *f = calloc(1, sizeof(Forest));
  if (!f) return NULL;
  *f = (Forest){.dim = dim, .roots = cells, .cells = cells, .vertices = vertices};
  if (make_room(f)) {
    forest_free(f);
    return NULL;
  }
  for (int64_t i = 0; i < cells; i++) {
    f->cell[i] = (Cell){.wanted = wanted[i], .state = state[i]};
    memcpy(f->cell[i].v, v + i * (dim + 1), (dim + 1) * sizeof(int32_t));
  }
  for (int64_t i = 0; i < vertices; i++) f->vertex[i] = (Vertex){name[i], -1, vertex_wanted[i], on_border[i]};
  return f;
}

/* The cell that holds a point of a root, so many bisections down. Without `may_split` the way ends
 * at a leaf. Return -1 if memory runs out. */
static int64_t descend(Forest *f, const int8_t *corner, int64_t index, const double *point, int depth, int may_split)
{
  const int dim = f->dim;
  double    weight[4], old[4] = {1};
  for (int k = 0; k < dim; k++) old[0] -= old[k + 1] = point[k];
  for (int i = 0; i <= dim; i++) weight[i] = old[corner[index * (dim + 1) + i]];
  while (f->cell[index].depth < depth && (may_split || f->cell[index].children)) {
    if (!f->cell[index].children && split(f, index)) return -1;
    const int   half = weight[1] > weight[0];
    const Cell *cell = &f->cell[index], *child = &f->cell[index = cell->children + half];
    memcpy(old, weight, sizeof old);
    old[half] -= old[!half];
    for (int i = 0; i < dim; i++)
      for (int j = 0; j <= dim; j++)
        if (child->v[i] == cell->v[j]) weight[i] = old[j];
    weight[dim] = 2 * old[!half];
  }
  return index;
}

/* Replace each root by the cell that `descend` finds. Return -1 if memory runs out. */
int64_t forest_find(Forest *f, const int8_t *corner, int64_t count, int64_t *root, const double *point,
                    const int16_t *depth, int64_t may_split)
{
  for (int64_t i = 0; i < count; i++)
    if ((root[i] = descend(f, corner, root[i], point + i * f->dim, depth[i], may_split)) < 0) return -1;
  return f->cells;
}

/* Ask that these cells, and all that lies in them, reach the depths `wanted`. */
void forest_want(Forest *f, int64_t count, const int64_t *cell, const int16_t *wanted)
{
  for (int64_t i = 0; i < count; i++)
    if (f->cell[cell[i]].wanted < wanted[i]) f->cell[cell[i]].wanted = wanted[i];
  for (const Cell *parent = f->cell; parent < f->cell + f->cells; parent++)
    for (int half = 0; half < 2 && parent->children; half++) {
      Cell *child = &f->cell[parent->children + half];
      if (child->wanted < parent->wanted) child->wanted = parent->wanted;
    }
}

/* Bisect until no cell must be split. Return the number of vertices, or -1 if memory runs out. */
int64_t forest_close(Forest *f, int64_t demand_count, const uint64_t *demands)
{
  f->demands      = demands;
  f->demand_count = demand_count;
  for (int64_t old = -1; old < f->cells;) {
    old = f->cells;
    f->sweep++;
    for (int64_t i = 0; i < f->cells; i++)
      if (!f->cell[i].children && must_split(f, &f->cell[i], i < old ? f->sweep - 1 : 0) && split(f, i)) return -1;
  }
  return f->vertices;
}

/* Copy the vertices from `start` on. Return the number of leaves. */
int64_t forest_vertices(const Forest *f, int64_t start, uint64_t *name, uint8_t *on_border)
{
  for (int64_t i = start; i < f->vertices; i++) {
    name[i - start]      = f->vertex[i].name;
    on_border[i - start] = f->vertex[i].on_border;
  }
  return (f->cells + f->roots) / 2;
}

typedef struct {
  int32_t *v, *parent;
  State   *state;
  double  *corners;
} Output;

static void emit(const Forest *f, const Cell *cell, int32_t root, double x[4][3], Output *out)
{
  const int dim = f->dim;
  if (!cell->children) {
    *out->parent++ = root;
    *out->state++  = cell->state;
    for (int i = 0; i <= dim; i++) {
      *out->v++ = cell->v[i];
      for (int k = 0; k < dim; k++) *out->corners++ = x[i][k];
    }
    return;
  }
  for (int half = 0; half < 2; half++) {
    const Cell *child = &f->cell[cell->children + half];
    double      y[4][3];
    for (int i = 0; i < dim; i++)
      for (int j = 0; j <= dim; j++)
        if (child->v[i] == cell->v[j]) memcpy(y[i], x[j], sizeof y[i]);
    for (int k = 0; k < 3; k++) y[dim][k] = (x[0][k] + x[1][k]) / 2;
    emit(f, child, root, y, out);
  }
}

/* Write the leaves, root by root. Vertex i of a root is its reference cell's corner[i]. */
void forest_leaves(const Forest *f, const int8_t *corner, int32_t *v, int32_t *parent, State *state, double *corners)
{
  Output out = {v, parent, state, corners};
  for (int32_t root = 0; root < f->roots; root++) {
    double x[4][3] = {{0}};
    for (int i = 0; i <= f->dim; i++, corner++)
      if (*corner) x[i][*corner - 1] = 1;
    emit(f, &f->cell[root], root, x, &out);
  }
}
