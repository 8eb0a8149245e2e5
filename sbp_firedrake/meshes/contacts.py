"""The contacts between faces, as one table for conforming, hanging and periodic faces on any ranks.

In d dimensions, face f of cell c has the number 2dc + f.
"""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from sbp_firedrake.routes import Route, fetch


@dataclass(frozen=True)
class Contacts:
    """Each row says that a face of an owned cell touches another. That one's rank has the reverse.

    Attributes
    ----------
    face, rank, other
        The own face, the other face's rank, and its number there.
    orientation, other_orientation
        The `ReferenceCell.orientations` in which the two faces begin at a common corner and have
        parallel axes.
    halved
        The small face is half of the large one along so many first axes. It is positive if the own
        face is the large one, negative if it is the small one, and zero if they conform.
    """

    face: np.ndarray
    orientation: np.ndarray
    rank: np.ndarray
    other: np.ndarray
    other_orientation: np.ndarray
    halved: np.ndarray

    @classmethod
    def of(cls, *columns: np.ndarray | int) -> "Contacts":
        """Return the contacts with these columns, of which any may be one number for all rows."""
        return cls(*(x.astype(np.int32) for x in np.broadcast_arrays(*columns)))

    def __len__(self) -> int:
        return len(self.face)

    def __getitem__(self, rows: np.ndarray) -> "Contacts":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Contacts(*(column.take(rows) for column in vars(self).values()))

    def __add__(self, more: "Contacts") -> "Contacts":
        return Contacts(
            *map(np.concatenate, zip(vars(self).values(), vars(more).values(), strict=True))
        )

    def reverse(self, comm: MPI.Comm) -> "Contacts":
        """Send each row to the other face's rank, and return those received, as seen from here."""
        own = np.full_like(self.rank, comm.rank)
        rows = [self.other, self.other_orientation, own, self.face, self.orientation, -self.halved]
        return Contacts.of(*Route(comm, self.rank).send(np.column_stack(rows)).T)

    def renumbered(self, comm: MPI.Comm, numbers: np.ndarray, sides: int) -> "Contacts":
        """Return the contacts once each cell has its entry of `numbers`, on the same rank."""
        own, side = np.divmod(self.face, sides)
        others, other_side = np.divmod(self.other, sides)
        numbers = numbers.astype(np.int32)
        other = fetch(comm, numbers, self.rank, others) * sides + other_side
        return replace(self, face=numbers[own] * sides + side, other=other)


NO_CONTACTS = Contacts.of(*np.empty((6, 0)))
