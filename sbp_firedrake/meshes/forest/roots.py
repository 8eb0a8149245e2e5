"""The roots of a forest, which are the cells of its first mesh."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from sbp_firedrake.meshes.boundaries import PeriodicPair
from sbp_firedrake.meshes.contacts import Contacts
from sbp_firedrake.reference_cell import ReferenceCell
from sbp_firedrake.routes import fetch


class FaceFrames(NamedTuple):
    """Axis a of a face in orientation o runs along its own ``axes[o, a]``, reversed if `flips`."""

    axes: np.ndarray
    flips: np.ndarray

    def orientation(self, axes: np.ndarray, flips: np.ndarray) -> np.ndarray:
        """Return the orientation that has each row of `axes` and `flips`."""
        digits = 4 ** np.arange(self.axes.shape[1])
        table = np.zeros(16, np.int32)
        table[(2 * self.axes + self.flips) @ digits] = range(len(self.axes))
        return table[(2 * axes + flips) @ digits]


@cache
def face_frames(dimension: int) -> FaceFrames:
    orientations, count = ReferenceCell(dimension, 1).orientations, dimension - 1
    bits = (orientations[..., None] >> np.arange(count)[::-1]) & 1
    steps = bits[:, 2 ** np.arange(count)[::-1]] - bits[:, :1]
    return FaceFrames(abs(steps) @ np.arange(count), (steps.sum(axis=2) < 0).astype(int))


@dataclass(frozen=True, eq=False)
class Roots:
    """The roots are numbered over all ranks, along a curve on which neighbours stay close.

    Attributes
    ----------
    contacts
        The contacts of all roots, on every rank and with no use for their ranks.
    positions
        The LGL nodes (roots, nodes, d) of this rank's run of the roots.
    is_glued
        True if the first mesh is itself periodic, so that its coordinates are discontinuous.
    joins
        The boundaries that schemes have joined on any mesh of the forest.
    """

    comm: MPI.Comm
    cell: ReferenceCell
    contacts: Contacts
    positions: np.ndarray
    is_glued: bool
    joins: list[PeriodicPair]

    @cached_property
    def starts(self) -> np.ndarray:
        """These are each rank's first root, and then the number of roots."""
        return np.cumsum([0, *self.comm.allgather(len(self.positions))])

    @cached_property
    def contact_of(self) -> np.ndarray:
        """This table gives the contact that covers each quadrant of each face, or -1."""
        contacts, count = self.contacts, self.cell.dimension - 1
        table = np.full((self.starts[-1] * self.cell.face_count, 2**count), -1, np.int32)
        quadrants = ReferenceCell(self.cell.dimension, 1).orientations[contacts.orientation]
        for oriented in range(2**count):
            rows = np.flatnonzero(oriented >> (count - contacts.halved.clip(min=0)) == 0)
            table[contacts.face[rows], quadrants[rows, oriented]] = rows
        return table

    def positions_of(self, roots: np.ndarray) -> np.ndarray:
        """Fetch the nodes of any `roots` from their ranks. The call is collective."""
        ranks = np.searchsorted(self.starts, roots, side="right") - 1
        return fetch(self.comm, self.positions, ranks, roots - self.starts[ranks])
