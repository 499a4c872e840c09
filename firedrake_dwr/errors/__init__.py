"""What residuals and weights say of the error: in parts, by cells, and beyond the mesh."""
