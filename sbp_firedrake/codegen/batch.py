"""Batches, which run many loops and halo exchanges from C, with cache blocking over the cells.

Each loop pushes the interpreter out of the caches, so that a call from it costs tens of
microseconds.
"""

import ctypes
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from sbp_firedrake.codegen.loops import Loop, compile_with_petsc
from sbp_firedrake.reuse import reused

# These must agree with batch.c.
_RUN_LOOP, _BEGIN_EXCHANGE, _END_EXCHANGE = range(3)
_WIDTH = 48
MAX_ARRAYS = _WIDTH - 5
# These are the turns before and after all groups of cells, and that of a part that is left out.
FIRST, LAST, NEVER = -1, 2**30, 2**31 - 1


class Sweep(NamedTuple):
    """A sweep is a loop with its arguments' addresses, and the turn of each of its parts.

    A turn is the number of the group of cells at which the part is due.
    """

    loop: Loop
    addresses: Mapping[str, int]
    turns: np.ndarray


def over_groups(loop: Loop, **addresses: int) -> Sweep:
    """Return the sweep of a loop that has one part for each group of cells."""
    return Sweep(loop, addresses, np.arange(loop.size))


class Broadcast(NamedTuple):
    """A broadcast is the beginning or the end of a halo exchange, between two addresses."""

    is_end: bool
    star_forest: PETSc.SF
    roots: int
    leaves: int
    turn: int


def _row(*words: int) -> np.ndarray:
    row = np.zeros((1, _WIDTH), np.intp)
    row[0, : len(words)] = words
    return row


@reused
def batch_library(comm: MPI.Comm) -> ctypes.CDLL:
    return compile_with_petsc(files(__package__).joinpath("batch.c").read_text(), comm)


class Batch:
    """A batch is a list of calls that is built once and run often, by the `batch_library`.

    Attributes
    ----------
    loops
        The loops that it runs, which keep their arrays alive.
    """

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library
        self._parts: list[np.ndarray] = []
        self._rows: tuple[int, int] | None = None
        self.loops: list[Loop] = []
        self._star_forests: list[PETSc.SF] = []

    def _runs(self, sweep: Sweep, block: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the blocks and the rows of the runs of parts that fall in one block."""
        loop, blocks = sweep.loop, sweep.turns // block
        if loop not in self.loops:
            self.loops.append(loop)
        starts = np.flatnonzero(np.diff(blocks, prepend=-2))
        row = _row(_RUN_LOOP, loop.function, loop.event.id, 0, 0, *loop.bind(sweep.addresses))
        rows = np.repeat(row, len(starts), axis=0)
        rows[:, 3], rows[:, 4] = starts, np.append(starts, len(blocks))[1:]
        is_due = sweep.turns[starts] != NEVER
        return blocks[starts][is_due], rows[is_due]

    def add(self, calls: Sequence[Sweep | Broadcast], block: int) -> None:
        """Append the `calls`, interleaved so that each advances by one `block` of groups."""
        found = []
        for call in calls:
            if isinstance(call, Sweep):
                found.append(self._runs(call, block))
                continue
            kind = _END_EXCHANGE if call.is_end else _BEGIN_EXCHANGE
            self._star_forests.append(call.star_forest)
            row = _row(kind, call.star_forest.handle, 0, 0, 0, call.roots, call.leaves)
            found.append((np.array([call.turn // block]), row))
        blocks, rows = map(np.concatenate, zip(*found, strict=True))
        self._parts.append(rows[np.argsort(blocks, kind="stable")])

    def _prepare(self) -> tuple[int, int]:
        """Bring the Constants up to date, and return the address and the number of the rows."""
        if self._rows is None:
            self._parts = [rows := np.concatenate(self._parts)]
            self._rows = rows.ctypes.data, len(rows)
            self._with_constants = [loop for loop in self.loops if loop.kernel.constants]
        for loop in self._with_constants:
            loop.read_constants()
        return self._rows

    def __call__(self) -> None:
        rows, count = self._prepare()
        if error := self._library.RunBatch(ctypes.c_void_p(rows), ctypes.c_size_t(count)):
            raise PETSc.Error(error)


def run_in_sequence(
    batches: Sequence[Batch], order: np.ndarray, table: np.ndarray, current: np.ndarray
) -> None:
    """For each row of `order`, copy that row of `table` to `current` and run those `batches`."""
    calls = np.array([each._prepare() for each in batches], np.intp)[order]
    sizes = map(ctypes.c_size_t, (*order.shape, table[0].nbytes))
    if error := batches[0]._library.RunSequence(calls.ctypes, table.ctypes, current.ctypes, *sizes):
        raise PETSc.Error(error)
