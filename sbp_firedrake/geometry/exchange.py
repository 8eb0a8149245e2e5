"""Fetching the values on the other side of faces that are shared between ranks, or periodic."""

import copy
from collections.abc import Sequence
from functools import cache
from typing import Self

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from sbp_firedrake.codegen.batch import Batch


@cache
def _row_type(width: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(width).Commit()


class Exchange:
    """Fills `target` with rows `sources` of arrays on the `ranks`, without blocking."""

    def __init__(
        self,
        comm: MPI.Comm,
        length: int,
        width: int,
        ranks: np.ndarray,
        sources: np.ndarray,
        target: np.ndarray,
        turns: Sequence[tuple[slice, np.ndarray]] = (),
    ) -> None:
        """The array that this rank offers has the shape (`length`, `width`).

        Each of `turns` is some rows of `target`, and a matrix to apply to them on arrival.
        """
        self.target, self._turns, self._width = target, turns, width
        self._forest = None
        if comm.size > 1 or len(ranks):
            self._row = _row_type(width)
            remote = np.column_stack([ranks, sources]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm=comm)
            self._forest.setGraph(length, None, remote.ravel())
            self._forest.setUp()

    def into(self, target: np.ndarray) -> Self:
        """The same exchange for another array, which may run at the same time."""
        other = copy.copy(self)
        other.target = target
        return other

    @property
    def is_idle(self) -> bool:
        return self._forest is None

    @property
    def has_turns(self) -> bool:
        return bool(self._turns)

    def add_to(self, batch: Batch, offered: np.ndarray, is_end: bool) -> None:
        """List `begin` or `end`, for an exchange with no turns."""
        if self._forest is not None:
            addresses = offered.ctypes.data, self.target.ctypes.data
            batch.add_broadcast(is_end, self._forest, self._row, *addresses)

    def begin(self, offered: np.ndarray) -> None:
        if self._forest is not None:
            self._forest.bcastBegin(self._row, offered, self.target, MPI.REPLACE)

    def end(self, offered: np.ndarray) -> None:
        if self._forest is not None:
            self._forest.bcastEnd(self._row, offered, self.target, MPI.REPLACE)
        for rows, matrix in self._turns:
            values = self.target.reshape(-1, self._width)[rows]
            values[...] = values @ matrix.T
