"""Values at the nodes, with the copies of them that kernels read in their own layouts."""

from collections.abc import Callable

import numpy as np

from sbp_firedrake.codegen.lanes import aligned_zeros
from sbp_firedrake.geometry.groups import CellGroups


class NodalCopies:
    """This holds `values` of shape (nodes, columns), and keeps the copies of them up to date.

    The methods are collective. With no columns they do nothing, and return no arrays.
    """

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self._copies: list[tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]] = []
        self._listeners: list[Callable[[np.ndarray], None]] = []
        self._packed: dict[CellGroups, dict[str, np.ndarray]] = {}

    def copy(self, name: str, arrange: Callable[[np.ndarray], np.ndarray]) -> dict[str, np.ndarray]:
        """Return the kernel argument `name`, which is to hold ``arrange(values)``."""
        if not self.values.shape[1]:
            return {}
        arranged = arrange(self.values)
        (target := aligned_zeros(arranged.shape))[...] = arranged
        self._copies.append((target, arrange))
        return {name: target}

    def packed(self, groups: CellGroups) -> dict[str, np.ndarray]:
        """Return the argument ``node_data`` of kernels over the `groups`."""
        if groups not in self._packed:
            index = groups.node_index
            self._packed[groups] = self.copy("node_data", lambda x: x[index].swapaxes(-1, -2))
        return self._packed[groups]

    def part(self, rows: slice) -> "NodalCopies":
        """Return the copies of some `rows`, which are updated with these."""
        part = NodalCopies(self.values[rows])
        self._listeners.append(lambda _: part.update())
        return part

    def follow(self, listener: Callable[[np.ndarray], None]) -> None:
        """Pass the values to a `listener`, now and after each change."""
        self._listeners.append(listener)
        listener(self.values)

    def update(self) -> None:
        """Bring all copies up to date, after a change to `values`."""
        for target, arrange in self._copies:
            target[...] = arrange(self.values)
        for listener in self._listeners:
            listener(self.values)
