/* What petsc4py does only on the first rank, or only a point at a time.
 * Each function returns PETSc's error code. */
#include <petscdmplex.h>

/* Fill an empty DMPlex with this rank's cells and vertices. */
int64_t plex_from_cells(DM plex, int64_t cells, int64_t corners, const PetscInt *cell_vertices, int64_t vertices)
{
  return DMPlexBuildFromCellList(plex, cells, vertices, corners, cell_vertices);
}

/* Fill an empty DMPlex with count[d] simplices of each dimension d.
 * As usual, the points are the cells, the vertices, the faces and then the edges. */
int64_t plex_from_cones(DM plex, const PetscInt *count, const PetscInt *cones, const PetscInt *orientations)
{
  const DMPolytopeType types[] = {DM_POLYTOPE_POINT, DM_POLYTOPE_SEGMENT, DM_POLYTOPE_TRIANGLE, DM_POLYTOPE_TETRAHEDRON};
  PetscInt             dim, start[4], end, size = 0, *stored;
  DMLabel              label;

  PetscCall(DMGetDimension(plex, &dim));
  start[dim] = 0;
  start[0]   = count[dim];
  end        = count[dim] + count[0];
  for (PetscInt d = dim - 1; d > 0; end += count[d--]) start[d] = end;
  PetscCall(DMPlexSetChart(plex, 0, end));
  PetscCall(DMCreateLabel(plex, "celltype"));
  PetscCall(DMPlexGetCellTypeLabel(plex, &label));
  for (PetscInt d = 0; d <= dim && end; d++) {
    IS points;
    PetscCall(ISCreateStride(PETSC_COMM_SELF, count[d], start[d], 1, &points));
    PetscCall(DMLabelSetStratumIS(label, types[d], points));
    PetscCall(ISDestroy(&points));
    for (PetscInt p = 0; d && p < count[d]; p++, size += d + 1) PetscCall(DMPlexSetConeSize(plex, start[d] + p, d + 1));
  }
  PetscCall(DMSetUp(plex));
  PetscCall(DMPlexGetCones(plex, &stored));
  PetscCall(PetscArraycpy(stored, cones, size));
  PetscCall(DMPlexGetConeOrientations(plex, &stored));
  PetscCall(PetscArraycpy(stored, orientations, size));
  PetscCall(DMPlexSymmetrize(plex));
  return DMPlexStratify(plex);
}

/* Record that the cells include so many layers of ghosts. */
int64_t plex_set_overlap(DM plex, int64_t depth)
{
  return DMPlexSetOverlap(plex, NULL, depth);
}

int64_t plex_add_coordinates(DM plex, int64_t dimension, const PetscReal *coordinates)
{
  return DMPlexBuildCoordinatesFromCellList(plex, dimension, coordinates);
}

/* List each cell's `width` points: itself, its facets, and so on down to its vertices. */
int64_t plex_closures(DM plex, int64_t cells, int64_t width, PetscInt *closure)
{
  for (PetscInt cell = 0; cell < cells; cell++, closure += width) {
    PetscInt found = 1;
    closure[0]     = cell;
    for (PetscInt next = 0; found < width; next++) {
      const PetscInt *cone;
      PetscInt        size;
      PetscCall(DMPlexGetConeSize(plex, closure[next], &size));
      PetscCall(DMPlexGetCone(plex, closure[next], &cone));
      for (PetscInt i = 0; i < size; i++) {
        PetscInt seen = found - 1;
        while (seen > next && closure[seen] != cone[i]) seen--;
        if (seen == next) closure[found++] = cone[i];
      }
    }
  }
  return 0;
}

/* Put simplices' closures in Firedrake's order, where vertices ascend by `key`.
 * `column` gives an entity's place from the bits of its vertices' places. */
int64_t plex_sort_closures(DM plex, int64_t cells, int64_t corners, const PetscInt *closure, const int64_t *key,
                           const int8_t *column, const PetscInt *row, PetscInt *sorted)
{
  const int width = (1 << corners) - 1;
  for (PetscInt cell = 0; cell < cells; cell++, closure += width) {
    int bits[15];
    for (int i = width - 1; i >= 0; i--) {
      if (i >= width - corners) {
        bits[i] = 1;
        for (int j = width - corners; j < width; j++) bits[i] <<= key[closure[j]] < key[closure[i]];
      } else {
        /* Any two sides of a simplex have all of its vertices between them. */
        const PetscInt *cone;
        PetscCall(DMPlexGetCone(plex, closure[i], &cone));
        bits[i] = 0;
        for (int j = i + 1; j < width; j++) bits[i] |= closure[j] == cone[0] || closure[j] == cone[1] ? bits[j] : 0;
      }
      sorted[(int64_t)row[cell] * width + column[bits[i]]] = closure[i];
    }
  }
  return 0;
}

/* In the support of each of these facets, put first the cell whose name is wanted[facet]. */
int64_t plex_put_first(DM plex, int64_t count, const PetscInt *facets, const int64_t *wanted, const int64_t *names)
{
  for (int64_t i = 0; i < count; i++) {
    const PetscInt *cells;
    PetscInt        size;
    PetscCall(DMPlexGetSupportSize(plex, facets[i], &size));
    PetscCall(DMPlexGetSupport(plex, facets[i], &cells));
    if (size == 2 && names[cells[1]] == wanted[facets[i]]) {
      const PetscInt swapped[] = {cells[1], cells[0]};
      PetscCall(DMPlexSetSupport(plex, facets[i], swapped));
    }
  }
  return PETSC_SUCCESS;
}
