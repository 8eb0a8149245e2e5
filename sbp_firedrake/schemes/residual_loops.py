"""Laying out the arrays of the loops that make up dq/dt."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.codegen.lanes import (
    FACE_CHUNK,
    LANES,
    aligned_zeros,
    interleave,
    lane_offset,
    padded,
    require_small_index,
)
from sbp_firedrake.codegen.loops import Loop
from sbp_firedrake.equations.boundary_conditions import BoundaryCondition
from sbp_firedrake.equations.faces import Coupling
from sbp_firedrake.geometry.exchange import Exchange
from sbp_firedrake.geometry.face_points import FacePoints, Points, normals
from sbp_firedrake.geometry.metrics import Metrics
from sbp_firedrake.kernels import faces as face_kernels
from sbp_firedrake.kernels.sizes import Sizes
from sbp_firedrake.kernels.sources import SourceTerms
from sbp_firedrake.meshes.layout import owned_nodes

by_chunk = partial(interleave, multiple=FACE_CHUNK)


@dataclass(frozen=True)
class Patch:
    """A part of the boundary, with its condition's data as the kernels read it."""

    condition: BoundaryCondition
    points: Points
    data: dict[str, np.ndarray]


class _Buffer:
    """One array with a part for each of several lists of points, `rows` values a point."""

    def __init__(self, rows: int, counts: list[int]) -> None:
        self._rows = rows
        self._starts = np.cumsum([0, *counts[:1], *(padded(n, FACE_CHUNK) for n in counts[1:])])
        require_small_index(rows * int(self._starts[-1]))
        self.array = aligned_zeros(rows * self._starts[-1])

    def part(self, number: int) -> np.ndarray:
        return self.array[self._rows * self._starts[number] : self._rows * self._starts[number + 1]]

    def numbers(self, part: int, count: int) -> np.ndarray:
        """Where the points of a part come, among all the points."""
        return self._starts[part] + np.arange(count)


class ResidualLoops:
    """Builds the loops for `Residual`. What only that needs is freed with it."""

    def __init__(
        self,
        coupling: Coupling,
        metrics: Metrics,
        points: FacePoints,
        patches: list[Patch],
        interior_penalty: float,
        sources: SourceTerms,
    ) -> None:
        self.coupling, self.metrics, self.sources = coupling, metrics, sources
        self.points, self.patches, self.interior_penalty = points, patches, interior_penalty
        self.comm, self.cell = points.comm, points.cell
        self.sizes = Sizes.of(coupling.equations, self.cell.dimension)
        self.jacobian = metrics.jacobian.dat.data_ro
        self.cells = len(self.jacobian) // self.cell.node_count

        others = [len(points.near), *(len(patch.points) for patch in patches)]
        self.results = _Buffer(
            self.sizes.face_result, [padded(len(points.inner), FACE_CHUNK), *others]
        )
        self.traces = _Buffer(
            len(self.sizes.diffused),
            [padded(self.cells) * self.cell.face_count * self.cell.face_size, *others],
        )
        self.far_states = np.zeros((len(points.far), self.sizes.unknowns))
        self._turns = [
            (rows, coupling.equations.rotation(matrix)) for rows, matrix in points.rotations
        ]
        self.states_exchange = Exchange(
            self.comm,
            len(self.jacobian),
            self.sizes.unknowns,
            points.far_rank,
            points.far.node,
            self.far_states,
            self._turns,
        )
        self.patch_arrays = [
            self._side(patch.points, self.jacobian[patch.points.node])
            | {f"data{number}": array for number, array in enumerate(patch.data.values())}
            for patch in patches
        ]

    def _side(self, points: Points, outer_jacobian: np.ndarray) -> dict[str, np.ndarray]:
        normal = normals(self.metrics, points)
        area = np.linalg.norm(normal, axis=1)
        rows = [*(normal.T / area), area]
        if self.coupling.equations.viscous:
            rows += [
                self.interior_penalty * area / j
                for j in (self.jacobian[points.node], outer_jacobian)
            ]
        return {
            "inner_index": by_chunk(points.node * self.sizes.unknowns),
            "geometry": by_chunk(np.column_stack(rows)),
        }

    @cached_property
    def _pair_arrays(self) -> list[dict[str, np.ndarray]]:
        """For the faces inside this rank, and for those across its links."""
        points, unknowns = self.points, self.sizes.unknowns
        interior = self._side(points.inner, self.jacobian[points.outer.node])
        interior["outer_index"] = by_chunk(points.outer.node * unknowns)
        shared = self._side(points.near, points.far_values(self.jacobian))
        shared["outer_index"] = by_chunk(np.arange(len(points.far)) * unknowns)
        return [interior, shared | {"outer": self.far_states}]

    def face_loops(
        self, interior_kernel: Callable[..., Kernel], boundary_kernel: Callable[..., Kernel]
    ) -> tuple[Loop, Loop, list[Loop]]:
        kernel = interior_kernel(self.coupling, self.sizes)
        interior, shared = (
            Loop(kernel, self.comm, **arrays, result=self.results.part(number))
            for number, arrays in enumerate(self._pair_arrays)
        )
        boundaries = [
            Loop(
                boundary_kernel(self.coupling, self.sizes, patch.condition),
                self.comm,
                **self.patch_arrays[number],
                result=self.results.part(2 + number),
            )
            for number, patch in enumerate(self.patches)
        ]
        return interior, shared, boundaries

    def cell_arrays(self) -> dict[str, np.ndarray]:
        points, cells, cell = self.points, self.cells, self.cell
        face_index = np.zeros((cells, cell.face_count, cell.face_size), np.int32)
        face_factor = np.full((cells, cell.face_count), -1 / cell.end_weight)
        face_factor.ravel()[points.outer.face] = 1 / cell.end_weight
        lists = [
            (0, points.outer),
            *enumerate([points.inner, points.near, *(p.points for p in self.patches)]),
        ]
        for part, side in lists:
            face_index.ravel()[side.number] = lane_offset(
                self.results.numbers(part, len(side)), self.sizes.face_result
            )

        nodes = owned_nodes(self.metrics.nodes.function_space().mesh(), cell.degree)
        groups, dimension = padded(cells) // LANES, cell.dimension
        line_metrics = aligned_zeros((groups, dimension, cell.node_count, dimension, LANES))
        for axis, along in enumerate(cell.line_nodes):
            terms = self.metrics.volume_terms[nodes[:, along.ravel()], axis]
            line_metrics[:, axis] = interleave(terms)
        viscous = {}
        if self.coupling.equations.viscous:
            terms = interleave(self.metrics.face_terms[nodes])
            viscous = {"viscous_metrics": terms, "traces": self.traces.part(0)}
        return dict(
            node_index=interleave(nodes),
            first_node=np.arange(0, cells, LANES, dtype=np.int32) * cell.node_count,
            owned=(np.arange(groups * LANES) < cells).astype(float),
            face_index=interleave(face_index),
            face_start=interleave(face_index.min(axis=2) // LANES * LANES),
            face_factor=interleave(face_factor),
            face_results=self.results.array,
            inverse_jacobian=interleave(1 / self.jacobian[nodes]),
            line_metrics=line_metrics,
            **self.sources.arrays,
            **viscous,
        )

    def traces_exchange(self) -> Exchange:
        points, rows = self.points, len(self.sizes.diffused)
        own, far = self.traces.part(0), self.traces.part(1)
        diffused = np.ix_(self.sizes.diffused, self.sizes.diffused)
        turns = [(part, matrix[diffused]) for part, matrix in self._turns]
        return Exchange(
            self.comm, len(own) // rows, rows, points.far_rank, points.far.number, far, turns
        )

    def boundary_trace_loops(self) -> list[Loop]:
        return [
            Loop(
                face_kernels.boundary_trace_kernel(self.coupling, self.sizes, patch.condition),
                self.comm,
                **self.patch_arrays[number],
                traces_index=by_chunk(patch.points.number * len(self.sizes.diffused)),
                traces=self.traces.array,
                result=self.traces.part(2 + number),
            )
            for number, patch in enumerate(self.patches)
        ]

    def neighbour_loops(self) -> tuple[Loop, Loop]:
        points = self.points
        kernel = face_kernels.neighbour_trace_kernel(self.sizes)

        def loop(sides: list[tuple[Points, np.ndarray]]) -> Loop:
            nodes = np.concatenate([side.node for side, _ in sides])
            in_order = np.argsort(nodes, kind="stable")
            nodes, traces = nodes[in_order], np.concatenate([each for _, each in sides])[in_order]
            factor = by_chunk(-0.5 / (self.cell.end_weight * self.jacobian[nodes]))
            # The copies that fill the last chunk must add nothing.
            factor.ravel()[len(nodes) :] = 0
            return Loop(
                kernel,
                self.comm,
                rate_index=by_chunk(nodes * self.sizes.unknowns),
                trace_index=by_chunk(traces * len(self.sizes.diffused)),
                factor=factor,
                traces=self.traces.array,
            )

        local = [
            (points.inner, points.outer.number),
            (points.outer, points.inner.number),
            *(
                (patch.points, self.traces.numbers(2 + number, len(patch.points)))
                for number, patch in enumerate(self.patches)
            ),
        ]
        return loop(local), loop([(points.near, self.traces.numbers(1, len(points.near)))])
