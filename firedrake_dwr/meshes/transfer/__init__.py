"""Functions carried from a mesh to its refinements."""
