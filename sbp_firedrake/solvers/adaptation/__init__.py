"""The adaptation of the mesh and the degree, for both solvers."""
