"""Refinement of intervals, triangles and tetrahedra."""
