"""The argument `degree`, as one number or as one for each cell."""

from typing import Any

import firedrake as fd
import numpy as np

from sbp_firedrake.meshes.cell_values import by_cell
from sbp_firedrake.meshes.layout import reference_cell
from sbp_firedrake.operators import MAX_DEGREE
from sbp_firedrake.parallel import global_min


def cell_degrees(mesh: fd.MeshGeometry, degree: Any) -> int | np.ndarray:
    """Check a mesh and a degree, and return that as an integer or as an array by cell."""
    if not isinstance(degree, fd.Function):
        return reference_cell(mesh, degree).degree
    reference_cell(mesh, 1)
    values = by_cell("degree", degree, mesh)
    whole = np.nan_to_num(values).round()
    wrong = values[~(abs(values - whole) < 1e-9) | (whole < 1) | (whole > MAX_DEGREE)]
    if found := global_min(mesh.comm, (0, wrong[0]) if len(wrong) else None):
        raise ValueError(
            f"degree must be an integer from 1 to {MAX_DEGREE} in every cell, not {found[1]:g}."
        )
    return whole.astype(int)
