"""Refusing a Firedrake whose numbers are not those that the kernels use."""

import numpy as np
from firedrake.petsc import PETSc


def require_real_doubles(scalar_type: type = PETSc.ScalarType) -> None:
    scalar = np.dtype(scalar_type)
    if scalar != np.float64:
        kind = "complex" if scalar.kind == "c" else "not of double precision"
        raise ImportError(
            f"sbp-firedrake needs real numbers of double precision, and this Firedrake's PETSc is "
            f"{kind} ({scalar}). Use a Firedrake that is built in the default way."
        )
