"""The order in which the loops that make up dq/dt run.

1. Face loops find each face's flux, while the states at shared faces are exchanged.
2. The cell loop gathers those fluxes, adds the volume terms and writes the rate.
3. With viscosity, each cell then adds its neighbours' half of the viscous face flux, while the
   traces at shared faces are exchanged.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from sbp_firedrake.codegen.batch import MOST_ARRAYS, Batch, Sweep, over_cells
from sbp_firedrake.codegen.lanes import FACE_CHUNK, LANES, aligned_zeros
from sbp_firedrake.codegen.loops import Loop
from sbp_firedrake.geometry.exchange import Exchange
from sbp_firedrake.geometry.face_points import Points
from sbp_firedrake.kernels.cells import cell_kernel
from sbp_firedrake.kernels.faces import boundary_kernel, interior_kernel
from sbp_firedrake.kernels.hanging import mortar_kernel
from sbp_firedrake.parallel import on_any_rank
from sbp_firedrake.schemes.linearization import KernelLinearization
from sbp_firedrake.schemes.residual_loops import ResidualLoops
from sbp_firedrake.schemes.sparsity import Stencil

# The nodes in a block of a batch, whose arrays then take a few megabytes of cache.
_BLOCK_NODES = 8192


class Residual:
    """The `Operator` of flux differencing. It is also `Batchable`."""

    _has_shocks = False
    _cells: Loop

    def __init__(self, setup: ResidualLoops) -> None:
        self._viscous = setup.coupling.equations.viscous
        self._time, self._needs_totals = setup.sources.time, setup.sources.needs_totals
        self._health = aligned_zeros(2 * LANES)
        self._healthy = np.repeat([1.0, 0.0], LANES)
        self._totals = aligned_zeros((2, setup.sizes.unknowns, LANES))
        arrays = setup.cell_arrays() | {"health": self._health, "totals": self._totals}
        self._state_exchanges = setup.state_exchanges
        hanging_kernel = partial(mortar_kernel, has_shocks=self._has_shocks)
        self._face_loops = setup.face_loops(interior_kernel, boundary_kernel, hanging_kernel)
        loops = [*self._face_loops[0], *self._face_loops[1], *self._build_cells(setup, arrays)]
        if self._viscous:
            self._own_traces = setup.traces.part(0).reshape(-1, len(setup.sizes.diffused))
            hanging = [each.trace_loop() for each in setup.hanging]
            self._trace_exchanges = [setup.traces_exchange(), *(each for each, _ in hanging)]
            self._hanging_traces = [loop for _, loop in hanging]
            self._boundary_traces = setup.boundary_trace_loops()
            self._local_neighbours, self._far_neighbours = setup.neighbour_loops()
            loops += self._boundary_traces
            self._diffused, self._face_weights = list(setup.sizes.diffused), setup.cell.face_weights
            self._patch_traces = [
                (patch.points, setup.traces.part(2 + number).reshape(-1, len(self._diffused)))
                for number, patch in enumerate(setup.patches)
            ]
        self.constants = [each for loop in loops for each in loop.constants]
        points, mortars = setup.points, [each.mortars for each in setup.hanging]
        links = points.near.node, points.far_rank, points.far.node
        self._stencil = Stencil(setup.mesh, setup.cell, self._viscous, *links, mortars)
        self._unknowns, self._cell_nodes = setup.sizes.unknowns, setup.cell.node_count
        exchanges = [*self._state_exchanges, *(self._trace_exchanges if self._viscous else ())]
        names = [loop.argument_names for loop in loops]
        self.is_batchable = not on_any_rank(
            setup.comm,
            self._has_shocks
            or any(each.has_turns for each in exchanges)
            or any("time" in each or len(each) > MOST_ARRAYS for each in names),
        )

    @cached_property
    def linearization(self) -> KernelLinearization:
        return KernelLinearization(self, self._stencil, self._unknowns)

    def with_parts(self, loop: Callable[[Loop], Any], exchange: Callable[[Exchange], Any]) -> Self:
        """A copy with others in place of the loops and exchanges, made in the order of a call."""
        other = copy.copy(self)
        other._state_exchanges = [*map(exchange, self._state_exchanges)]
        other._face_loops = [*map(loop, self._face_loops[0])], [*map(loop, self._face_loops[1])]
        other._replace_cells(loop)
        if self._viscous:
            other._trace_exchanges = [*map(exchange, self._trace_exchanges)]
            other._boundary_traces = [*map(loop, self._boundary_traces)]
            other._local_neighbours = loop(self._local_neighbours)
            other._hanging_traces = [*map(loop, self._hanging_traces)]
            other._far_neighbours = loop(self._far_neighbours)
        return other

    def _replace_cells(self, loop: Callable[[Loop], Any]) -> None:
        self._cells = loop(self._cells)

    def _build_cells(self, setup: ResidualLoops, arrays: dict[str, np.ndarray]) -> list[Loop]:
        self._cells = Loop(
            cell_kernel(setup.coupling, setup.cell, setup.node_order, setup.sources),
            setup.comm,
            **arrays,
        )
        return [self._cells]

    def _run_cells(self, states: np.ndarray, rate: np.ndarray) -> None:
        self._cells(states=states.ctypes.data, rate=rate.ctypes.data)

    def _run_faces(self, states: np.ndarray, local: list[Loop], linked: list[Loop]) -> None:
        source = states.ctypes.data
        for exchange in self._state_exchanges:
            exchange.begin(states)
        for loop in local:
            loop(inner=source, outer=source)
        for exchange in self._state_exchanges:
            exchange.end(states)
        for loop in linked:
            loop(inner=source)

    def _reset_health(self) -> None:
        self._health[:] = self._healthy

    def _is_healthy(self) -> bool:
        health = self._health.tolist()
        return min(health[:LANES]) > 0 and math.isfinite(sum(health))

    def __call__(self, states: np.ndarray, t: float, rate: np.ndarray) -> bool:
        source, target = states.ctypes.data, rate.ctypes.data
        self._reset_health()
        self._time[0] = t
        if self._needs_totals:
            self._totals.fill(0)
        self._run_faces(states, *self._face_loops)
        self._run_cells(states, rate)
        if self._viscous:
            for exchange in self._trace_exchanges:
                exchange.begin(self._own_traces)
            for loop in self._boundary_traces:
                loop(inner=source)
            self._local_neighbours(rate=target)
            for exchange in self._trace_exchanges:
                exchange.end(self._own_traces)
            for loop in self._hanging_traces:
                loop()
            self._far_neighbours(rate=target)
        return self._is_healthy()

    def add_to(self, batch: Batch, states: np.ndarray, rate: np.ndarray, then: list[Sweep]) -> None:
        """List a call, and `then` what may follow in each cell as soon as its rate is there."""
        source, target = states.ctypes.data, rate.ctypes.data
        block = LANES * max(1, _BLOCK_NODES // (LANES * self._cell_nodes))
        (interior, *boundaries), linked = self._face_loops
        ahead = self._add_overlapped(
            batch,
            (self._state_exchanges, states),
            self._by_nodes(interior, inner=source, outer=source),
            [(loop, {"inner": source}) for loop in boundaries],
        )
        for loop in linked:
            batch.add(loop, inner=source)
        cells = over_cells(self._cells, LANES, states=source, rate=target)
        if not self._viscous:
            batch.add_in_blocks([*ahead, cells, *then], block)
            return
        batch.add_in_blocks([*ahead, cells], block)
        ahead = self._add_overlapped(
            batch,
            (self._trace_exchanges, self._own_traces),
            self._by_nodes(self._local_neighbours, rate=target),
            [(loop, {"inner": source}) for loop in self._boundary_traces],
        )
        for loop in self._hanging_traces:
            batch.add(loop)
        batch.add(self._far_neighbours, rate=target)
        if ahead or then:
            batch.add_in_blocks([*ahead, *then], block)

    def _by_nodes(self, loop: Loop, **addresses: int) -> Sweep:
        """For a loop that has an index into each of these arrays."""
        lowest = [
            loop.arrays[f"{name}_index"].reshape(loop.size, FACE_CHUNK).min(axis=1)
            for name in addresses
        ]
        return Sweep(loop, addresses, np.min(lowest, axis=0) // (self._unknowns * self._cell_nodes))

    @staticmethod
    def _add_overlapped(
        batch: Batch,
        exchanged: tuple[list[Exchange], np.ndarray],
        interior: Sweep,
        boundaries: list[tuple[Loop, dict[str, int]]],
    ) -> list[Sweep]:
        """Returns `interior`, unless it has been spent on hiding an exchange."""
        exchanges, offered = exchanged
        for exchange in exchanges:
            exchange.add_to(batch, offered, is_end=False)
        for loop, addresses in boundaries:
            batch.add(loop, **addresses)
        if all(each.is_idle for each in exchanges):
            return [interior]
        batch.add(interior.loop, **interior.addresses)
        for exchange in exchanges:
            exchange.add_to(batch, offered, is_end=True)
        return []

    def run(self, batch: Batch) -> bool:
        self._reset_health()
        batch()
        return self._is_healthy()

    def totals(self, states: np.ndarray, rate: np.ndarray) -> np.ndarray:
        totals = self._totals.sum(axis=2)
        # Viscosity changes them only through the boundary.
        for points, outer in self._patch_traces if self._viscous else ():
            twice_the_flux = self._own_traces.take(points.number, axis=0) - outer[: len(points)]
            by_point = twice_the_flux.reshape(-1, len(self._face_weights), len(self._diffused))
            totals[1, self._diffused] += 0.5 * self._face_weights @ by_point.sum(axis=0)
        return totals

    def traces(self, points: Points) -> np.ndarray:
        """The diffused components of the outward F_v·N at `points`, from the last call."""
        return self._own_traces[points.number]
