"""From refined cells, as arrays, to a numbered and labelled Firedrake mesh."""
