"""Local refinement of quadrilaterals, and uniform refinement of hexahedra and extruded meshes."""
