"""The decay of a cell's Legendre modes, which tells a smooth solution from a singular one.

The test is that of Mavriplis (Comput. Methods Appl. Mech. Eng. 116, 1994).
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from sbp_firedrake.geometry.zones import Zone, Zones
from sbp_firedrake.operators import along_axes

# The rate is that of so many of the highest degrees, and never counts the mean.
_SHELLS = 3


def _rates(zone: Zone, values: np.ndarray) -> np.ndarray:
    cell = zone.cell
    if cell.degree == 1:
        return np.full(len(zone.cells), np.inf)
    to_modes = np.linalg.inv(legvander(zone.line, cell.degree))
    modes = along_axes([to_modes] * cell.dimension, zone.by_cell(values[:, None]))[..., 0]
    degrees = np.indices(cell.shape).max(axis=0).ravel()
    shells = np.arange(cell.degree, max(cell.degree - _SHELLS, 0), -1)
    # In a symmetric solution every other mode is zero, so each counts as at least the next.
    sizes = np.maximum.accumulate(np.sqrt(modes**2 @ (degrees[:, None] == shells)) + 1e-150, axis=1)
    return np.log(sizes[:, -1] / sizes[:, 0]) / (len(shells) - 1)


def decay_rates(zones: Zones, values: np.ndarray) -> np.ndarray:
    """Return for each cell the σ with which the modes of some nodal `values` fall as exp(−σk)."""
    return zones.in_grid_order(np.concatenate([_rates(zone, values) for zone in zones.parts]))
