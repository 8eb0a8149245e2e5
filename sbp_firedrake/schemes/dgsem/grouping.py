"""The choice and the order of the DGSEM's groups of cells."""

import numpy as np

from sbp_firedrake.geometry.blocks import Lattice, grouped_cells
from sbp_firedrake.geometry.face_points import FaceLinks
from sbp_firedrake.geometry.groups import CellGroups
from sbp_firedrake.geometry.hanging import MortarPoints


def linked_cells(points: FaceLinks, mortars: list[MortarPoints]) -> np.ndarray:
    """Return the cells with a face that may depend on a halo exchange."""
    sides = (side for each in mortars if each.large.zone == each.small.zone for side in each[1:])
    hanging = (side.points.face[side.owned, 0] for side in sides)
    return np.concatenate([points.near.face, *hanging]) // points.cell.face_count


def cell_groups(points: FaceLinks, mortars: list[MortarPoints], unknowns: int) -> CellGroups:
    """Group the cells in blocks, with those at the halo in the middle.

    Then half of a rank's work hides the exchange of the states, and the other half that of the
    viscous traces.
    """
    cells, cell = len(points.nodes), points.cell
    lattice = Lattice(cells, cell.dimension, points.interior)
    groups = grouped_cells(lattice, *np.zeros((2, cells), int))
    if points.comm.size > 1:
        is_linked = np.isin(groups, linked_cells(points, mortars)).any(axis=1)
        before, after = np.array_split(groups[~is_linked], 2)
        groups = np.concatenate([before, groups[is_linked], after])
    return CellGroups(points.comm, cell, unknowns, points.nodes, groups, lattice.symmetry)
