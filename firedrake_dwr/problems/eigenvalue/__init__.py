"""The eigenvalues of a(u, v) = λ m(u, v)."""
