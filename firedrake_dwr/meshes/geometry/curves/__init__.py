"""The curves and surfaces that a mesh's polygon seems to stand for."""
