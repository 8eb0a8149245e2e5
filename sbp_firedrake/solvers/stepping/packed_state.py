"""The solution of a time stepper, in the user's Function or in the kernels' layout."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from sbp_firedrake.geometry.groups import CellGroups
from sbp_firedrake.schemes.solution import Solution


class PackedState:
    """This keeps a packed copy of `q`, and copies either way only when that is needed.

    At least one of the two is up to date. All ranks must call the same methods.

    Attributes
    ----------
    solution
        The unpacked values, and the Function `q` of them.
    groups
        The layout of the packed arrays.
    values, start
        The packed state, which may be out of date, and that from the start of the step.
    has_start
        Its one entry is 1 if `start` belongs to the current step. The kernel that fills `start`
        sets it, so that no interrupt can come between the two.
    """

    def __init__(self, solution: Solution) -> None:
        self.has_start = np.zeros(1)
        self.move_to(solution)

    def move_to(self, solution: Solution) -> None:
        """Take another `solution`, in the layout of its own system."""
        self.solution, self._own = solution, solution.values.ravel()
        self._is_packed, self._is_unpacked = False, True
        self.regroup(solution.scheme.system.groups)

    @cached_property
    def values(self) -> np.ndarray:
        return self.groups.zeros()

    @cached_property
    def start(self) -> np.ndarray:
        return self.groups.zeros()

    def packed(self) -> np.ndarray:
        """Return the packed state, to be read."""
        if not self._is_packed:
            self.groups.pack(self._own, self.values)
            self._is_packed = True
        return self.values

    def for_writing(self) -> np.ndarray:
        """Return the packed state, to be changed."""
        values, self._is_unpacked = self.packed(), False
        return values

    def unpacked(self) -> np.ndarray:
        """Bring `q` up to date, and return its flat values, to be read."""
        if not self._is_unpacked:
            self.groups.unpack(self.values, self._own)
            self._is_unpacked = True
            self.solution.publish()
        return self._own

    def hand_over(self) -> np.ndarray:
        """Bring `q` up to date, and return its flat values, to be changed."""
        own, self._is_packed = self.unpacked(), False
        return own

    def regroup(self, groups: CellGroups) -> None:
        """Change to another layout, with new arrays. The start of the step is forgotten."""
        self.hand_over()
        self.groups, self.has_start[0] = groups, 0
        for name in ("values", "start"):
            vars(self).pop(name, None)

    def save_start(self) -> None:
        """Begin a step that changes `values`."""
        self.start[:] = self.for_writing()
        self.has_start[0] = 1

    def restore(self) -> None:
        """Return to the start of the current step."""
        values = self.for_writing()
        if self.has_start[0]:
            values[:] = self.start

    @contextmanager
    def unpacked_afterwards(self) -> Iterator[None]:
        try:
            yield
        finally:
            self.unpacked()
