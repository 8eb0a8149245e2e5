"""Solvers in time, on PETSc TS. They see a scheme only through its `System`."""
