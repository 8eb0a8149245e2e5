"""The arrays and batches that take the substeps of local time steps, for one set of levels."""

import ctypes
from collections.abc import Callable

import numpy as np

from sbp_firedrake.codegen.batch import NEVER, Batch, Sweep, run_in_sequence
from sbp_firedrake.codegen.lanes import LANES, aligned_zeros
from sbp_firedrake.codegen.loops import Loop
from sbp_firedrake.kernels.local_steps import HISTORY, adams_kernel, push_kernel, reflux_kernel
from sbp_firedrake.schemes.dgsem.levels import LevelledRhs
from sbp_firedrake.solvers.stepping.adams import Substeps


def _over(loop: Loop, start: int, stop: int, **arrays: np.ndarray) -> Sweep:
    turns = np.full(loop.size, NEVER)
    turns[start:stop] = 0
    return Sweep(loop, {name: array.ctypes.data for name, array in arrays.items()}, turns)


class SubstepRunner:
    """This advances packed `states` by substeps.

    A cell beside a faster level integrates the flux through those faces twice, with its own weights
    and with that level's. The difference is added at the end of its step, which conserves exactly.
    """

    def __init__(
        self, operator: LevelledRhs, states: np.ndarray, weights: np.ndarray, library: ctypes.CDLL
    ) -> None:
        """Take the quadrature `weights` of the nodes, and the `batch_library`."""
        self._operator, self._states, self._library = operator, states, library
        groups, comm, count = operator.groups, operator.groups.comm, operator.groups.cell.node_count
        self._base, self._rhs = groups.zeros(), groups.zeros()
        self._weights = np.zeros((operator.count + 2, 2 * HISTORY))
        self._newest = np.zeros(operator.count, int)
        self._substeps: Substeps | None = None
        self._tables: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        inflow, short = operator.inflow, groups.unknowns * LANES
        self._history = aligned_zeros(HISTORY * len(states))
        self._fast, self._slow = (aligned_zeros(HISTORY * inflow.size) for _ in range(2))
        self._pending = aligned_zeros(inflow.size)

        nodal = {"history": self._history, "base": self._base, "states": states}
        self._push = Loop(push_kernel(count * short), comm, history=self._history, rates=self._rhs)
        self._predict = Loop(adams_kernel(count * short, ("states",)), comm, **nodal)
        self._complete = Loop(adams_kernel(count * short, ("base", "states")), comm, **nodal)
        self._push_inflow = Loop(push_kernel(short), comm, rates=inflow)
        self._count_inflow = Loop(
            adams_kernel(short, ("base",)), comm, history=self._fast, base=self._pending
        )
        self._reflux = Loop(
            reflux_kernel(count, groups.unknowns),
            comm,
            **nodal | {"history": self._slow},
            pending=self._pending,
            inverse_volumes=1 / operator.volumes(weights),
        )
        levels = range(operator.count)
        self._batches = [*map(self._evaluation, levels), *map(self._advance, levels)]

    def _first_layer(self, level: int) -> tuple[int, int]:
        return self._operator.starts[level], self._operator.layer_ends[level][0]

    def _evaluation(self, due: int) -> Batch:
        """Return the batch that finds the rates of the levels up to `due`, and stores them."""
        operator, batch = self._operator, Batch(self._library)
        operator.add_level(batch, due, self._states, self._rhs)
        sweeps, starts, weights = [], operator.starts, self._weights
        for level in range(due + 1):
            own, layer = weights[level], self._first_layer(level + 1)
            sweeps += [
                _over(self._push, starts[level], starts[level + 1], weights=own),
                _over(
                    self._push_inflow, *self._first_layer(level), history=self._slow, weights=own
                ),
                _over(operator.inflow_loop, *layer),
                _over(self._push_inflow, *layer, history=self._fast, weights=own),
            ]
        batch.add(sweeps, 1)
        return batch

    def _advance(self, ending: int) -> Batch:
        """Return the batch that ends the steps up to level `ending`, and updates those beside."""
        starts, layer_ends, weights = (
            self._operator.starts,
            self._operator.layer_ends,
            self._weights,
        )
        sweeps, batch = [], Batch(self._library)
        for level in range(ending + 1):
            own = weights[level]
            sweeps.append(_over(self._complete, starts[level], starts[level + 1], weights=own))
            sweeps.append(_over(self._count_inflow, *self._first_layer(level + 1), weights=own))
            sweeps.append(_over(self._reflux, *self._first_layer(level), weights=own))
        # A viscous trace depends on the cell's neighbours, which may be of the next level again.
        layers = (
            [(ending + 1, 1), (ending + 2, 0)] if self._operator.is_viscous else [(ending + 1, 0)]
        )
        for level, layer in layers:
            sweeps.append(
                _over(
                    self._predict, starts[level], layer_ends[level][layer], weights=weights[level]
                )
            )
        batch.add(sweeps, 1)
        return batch

    def clear(self) -> None:
        """Reset the histories, where a failed step may have left values that are not finite."""
        for array in (self._history, self._fast, self._slow, self._pending):
            array.fill(0)
        self._newest = np.zeros_like(self._newest)

    def _table(self, substeps: Substeps) -> np.ndarray:
        """Return the kernels' ``weights`` by substep and level, and turn the ring buffers on."""
        if substeps is not self._substeps:
            self._substeps, self._tables = substeps, {}
        if (key := self._newest.tobytes()) not in self._tables:
            is_due = substeps.due[:, None] >= np.arange(len(self._newest))
            newest = self._newest + is_due.cumsum(axis=0)
            ages = (newest[..., None] - np.arange(HISTORY)) % HISTORY
            weights = np.take_along_axis(substeps.weights, ages, axis=2)
            self._tables[key] = np.concatenate([weights, ages == 0], axis=2), newest[-1] % HISTORY
        table, self._newest = self._tables[key]
        return table

    def run(self, substeps: Substeps, before_each: Callable[[float], None] | None) -> None:
        """Take the `substeps`. If data varies, `before_each` gets each one's time into the step."""
        self._base[:], count = self._states, self._operator.count
        order, table = (
            np.column_stack([substeps.due, count + substeps.ending]),
            self._table(substeps),
        )
        if before_each is None:
            run_in_sequence(self._batches, order, table, self._weights)
            return
        for time, numbers, weights in zip(
            substeps.times.tolist(), order.tolist(), table, strict=True
        ):
            before_each(time)
            self._weights[:count] = weights
            for number in numbers:
                self._batches[number]()
