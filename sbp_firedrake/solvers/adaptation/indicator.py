"""The indicator of a run that adapts, as a value for each cell of the present grid."""

from typing import Any

import firedrake as fd
import numpy as np

from sbp_firedrake.errors import format_point
from sbp_firedrake.meshes.cell_values import by_cell
from sbp_firedrake.meshes.forest.family import overlap_of
from sbp_firedrake.meshes.forest.grid import grid_of
from sbp_firedrake.parallel import failing_together, gather_rows, on_any_rank
from sbp_firedrake.reuse import reusing
from sbp_firedrake.schemes.solution import Solution


def cell_indicator(indicator: Any, solution: Solution) -> np.ndarray:
    """Evaluate the option `indicator` of an `Adaptivity`. The call is collective."""
    scheme: Any = solution.scheme
    grid = scheme.system.zones.grid
    if indicator is None or isinstance(indicator, str):
        values = scheme._cell_indicator(solution.values, indicator or "modal")
    elif isinstance(indicator, fd.Function):
        mesh = indicator.function_space().mesh()
        if (overlap := overlap_of(grid_of(mesh), grid)) is None:
            raise ValueError("The indicator is a Function on another mesh than the scheme's.")
        values = overlap.maximum(by_cell("The indicator", indicator, mesh))
    else:
        q = solution.function
        with reusing(None), failing_together(grid.comm, users_code=True):
            result = indicator(scheme, q)
        try:
            values = by_cell("The result of the indicator", result, scheme.mesh)
        except ValueError as error:
            raise ValueError(
                f"{error} Make it a DQ0 Function on the mesh of the scheme that it is given."
            ) from None
    if on_any_rank(grid.comm, np.isnan(values).any()):
        centres = grid.positions(np.zeros(1), np.isnan(values))[:1, 0]
        place = gather_rows(grid.comm, centres)[0]
        raise ValueError(f"The indicator is NaN in the cell at {format_point(place)}.")
    return values.astype(float)
