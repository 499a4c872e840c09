"""Forms on one mesh as PETSc vectors and operators, and the solvers for them."""
