"""The arrays and passes of the mortars on nonconforming (hanging) faces.

Each rank computes every mortar of which it owns a side, so no result is sent back.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sbp_firedrake.codegen.batch import LAST
from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.codegen.lanes import (
    FACE_CHUNK,
    LANES,
    aligned_zeros,
    interleave,
    lane_offset,
    padded,
)
from sbp_firedrake.codegen.loops import Loop
from sbp_firedrake.codegen.passes import LoopPass
from sbp_firedrake.geometry.exchange import LaneExchange, fetch
from sbp_firedrake.geometry.groups import CellGroups
from sbp_firedrake.geometry.hanging import MortarPoints
from sbp_firedrake.geometry.nodal_copies import NodalCopies
from sbp_firedrake.kernels.hanging import mortar_sum_kernel, mortar_trace_kernel
from sbp_firedrake.kernels.sizes import Sizes
from sbp_firedrake.reference_cell import ReferenceCell
from sbp_firedrake.schemes.dgsem.buffers import Buffer, by_chunk, chunk_turns


def buffer_sizes(mortars: MortarPoints, rank: int) -> list[int]:
    """Return the numbers of points on the mortars, on their large faces, and on other ranks."""
    large = int(mortars.owned[:, 0].sum()) >> mortars.halved
    return [mortars.owned.size, large, int((mortars.ranks != rank).sum())]


class MortarLoops:
    """This builds the passes of one kind of mortar.

    In each buffer it has the parts of `buffer_sizes`, from number `part` on.

    Attributes
    ----------
    exchange
        The exchange of the states on other ranks. The rest are read in place.
    """

    def __init__(
        self,
        mortars: MortarPoints,
        groups: CellGroups,
        sizes: Sizes,
        interior_penalty: float,
        results: Buffer,
        part: int,
        coefficients: NodalCopies,
    ) -> None:
        self.mortars, self._groups, self._sizes, self._part = mortars, groups, sizes, part
        self._cell, self._comm = groups.cell, groups.comm
        self._is_far = mortars.ranks != groups.comm.rank
        cells = np.where(mortars.owned, mortars.points.face // self._cell.face_count, 0)
        self._point_turns = np.full(cells.shape, LAST)
        self._point_turns[mortars.owned] = groups.slots[cells[mortars.owned]] // LANES
        self._turns = self._point_turns.reshape(-1, LANES * 2 * self._cell.face_size).min(axis=1)

        far, unknowns = int(self._is_far.sum()), sizes.unknowns
        states = aligned_zeros(padded(far, FACE_CHUNK) * unknowns)
        starts, self.exchange = self._sources(
            groups.node_places(), mortars.points.node, unknowns, states
        )
        starts[self._is_far] = ~starts[self._is_far]
        area = np.linalg.norm(mortars.normals, axis=2, keepdims=True)
        scales = interior_penalty * area / mortars.jacobian[..., None]
        self._arrays = {
            "pair_states": states,
            "pair_index": interleave(starts),
            "geometry": interleave(np.concatenate([mortars.normals / area, area, scales], axis=2)),
            "result": results.part(part)[: mortars.owned.size * results.rows],
        }
        comm, ranks, nodes = self._comm, mortars.ranks.ravel(), mortars.points.node

        def of_pairs(values: np.ndarray) -> np.ndarray:
            fetched = fetch(comm, values, ranks, nodes.ravel())
            return interleave(fetched.reshape(*nodes.shape, values.shape[1]))

        self._arrays |= coefficients.copy("pair_data", of_pairs)
        self._sums = self._connect(results)

    def _sources(
        self, places: np.ndarray, points: np.ndarray, rows: int, fetched: np.ndarray
    ) -> tuple[np.ndarray, LaneExchange]:
        """Return the offsets of `points` in this rank's array or in `fetched`, and its exchange."""
        is_far, found = self._is_far, np.empty(points.shape, int)
        found[~is_far], found[is_far] = places[points[~is_far]], np.arange(is_far.sum())
        ranks = self.mortars.ranks[is_far]
        turns = np.broadcast_to(self._point_turns.min(axis=(1, 2), keepdims=True), points.shape)
        exchange = LaneExchange(
            self._comm, places, rows, ranks, points[is_far], turns[is_far], fetched
        )
        return lane_offset(found, rows), exchange

    def _connect(self, buffer: Buffer) -> LoopPass:
        """Point the cells to their results, and return the pass that sums a large face's parts."""
        owned, numbers, part = self.mortars.owned, self.mortars.points.number, self._part
        places = np.arange(owned.size).reshape(-1, *owned.shape[1:], LANES)
        offsets = buffer.offsets(part, np.moveaxis(places, -1, 1).reshape(owned.shape))
        large, small = (owned & (np.arange(2) == side)[:, None] for side in range(2))
        buffer.index[numbers[small]] = offsets[small]
        count = 2**self.mortars.halved
        together = np.lexsort([numbers[large], self._point_turns[large]]).reshape(-1, count)
        buffer.connect(part + 1, numbers[large][together[:, 0]])
        loop = Loop(
            mortar_sum_kernel(buffer.rows, count),
            self._comm,
            part_index=by_chunk(offsets[large][together]),
            face_results=buffer.array,
            sums=buffer.part(part + 1),
        )
        turns = chunk_turns(self._point_turns[large][together[:, 0]])
        # A chunk is summed once, so all its mortars are due by then, whichever cells they serve.
        parts = np.nonzero(large)[0][together] // LANES
        np.minimum.at(self._turns, parts, turns.repeat(FACE_CHUNK)[: len(parts), None])
        return LoopPass(loop, {}, turns)

    def passes(self, kernel: Callable[[ReferenceCell, int], Kernel]) -> list[LoopPass]:
        loop = Loop(kernel(self._cell, self.mortars.halved), self._comm, **self._arrays)
        return [LoopPass(loop, {"inner": "states"}, self._turns), self._sums]

    def trace_passes(self, traces: Buffer) -> tuple[LaneExchange, list[LoopPass]]:
        """Return the exchange of the viscous traces, and the passes that follow it."""
        places, numbers = self._groups.face_point_places(), self.mortars.points.number
        index, exchange = self._sources(places, numbers, traces.rows, traces.part(self._part + 2))
        index[self._is_far] += traces.offsets(self._part + 2, np.zeros(1, int))
        loop = Loop(
            mortar_trace_kernel(self._sizes, self._cell, self.mortars.halved),
            self._comm,
            pair_traces=traces.array,
            pair_index=interleave(index),
            result=traces.part(self._part)[: numbers.size * traces.rows],
        )
        passes = [LoopPass(loop, {}, self._turns), self._connect(traces)]
        return exchange, [replace(each, delays=np.full(each.loop.size, LAST)) for each in passes]
