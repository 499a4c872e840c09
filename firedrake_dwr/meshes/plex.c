/* petsc4py builds a DMPlex only from cells that are all on the first rank. */
#include <petscdmplex.h>

/* Fill an empty DMPlex with this rank's cells and vertices. Return PETSc's error code. */
int64_t plex_from_cells(DM plex, int64_t cells, int64_t corners, const PetscInt *cell_vertices, int64_t vertices,
                        int64_t dimension, const PetscReal *coordinates)
{
  PetscErrorCode error = DMPlexBuildFromCellList(plex, cells, vertices, corners, cell_vertices);
  return error ? error : DMPlexBuildCoordinatesFromCellList(plex, dimension, coordinates);
}
