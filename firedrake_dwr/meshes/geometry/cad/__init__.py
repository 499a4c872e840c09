"""The faces and edges of a STEP or BREP file, which refinement follows."""
