"""Steps of the discontinuous Galerkin method in time, and their solvers."""
