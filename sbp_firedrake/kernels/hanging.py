"""The mortar kernels, for pairs of a large face and one of the small faces that it meets.

i runs over the large face's points and j over the small one's. I_ji interpolates from i to j, and
its adjoint under the faces' quadrature, W_j I_ji / W_i, takes values back. Side 0 of an array is
the large face, and side 1 the small one. What the large side gets is one part of a sum.

Only the two-point fluxes need I entry by entry. All that is linear takes it one axis at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import NamedTuple

import numpy as np

from sbp_firedrake.codegen.builder import Array, Kernel
from sbp_firedrake.codegen.lanes import FACE_GROUPS, LANES
from sbp_firedrake.equations.base import Node, central, no_dissipation
from sbp_firedrake.equations.faces import NumericalFluxes
from sbp_firedrake.equations.nodes import EMPTY
from sbp_firedrake.equations.viscous_blending import (
    jump_variation,
    low_order_share,
    two_point_viscous_flux,
)
from sbp_firedrake.kernels.node_store import NodeStore, node_at
from sbp_firedrake.kernels.sizes import Sizes
from sbp_firedrake.reference_cell import ReferenceCell
from sbp_firedrake.symbolic import (
    Scalar,
    Vector,
    absolute,
    dot,
    if_less,
    maximum,
    minimum,
    placeholders,
)

# With shock capturing, a face is of first order once a positive quantity varies over it by this
# factor and 1 more. Below it, the negative entries of I can do no harm.
_SMOOTH_RATIO = 1.5


class _Entry(NamedTuple):
    i: Scalar
    j: Scalar
    forward: Scalar
    back: Scalar
    lane: Scalar


# An entry of an array, by its point on a face, its row and its lane.
_OnFace = Callable[[Scalar, Scalar, Scalar], Scalar]


class _MortarKernel(Kernel):
    def __init__(self, name: str, cell: ReferenceCell, halved: int) -> None:
        super().__init__(name)
        self.cell, self.halved = cell, halved
        self.size, self.share = cell.face_size, 0.5**halved
        # I and its adjoint along one axis.
        self.forward, weights = ReferenceCell(2, cell.degree).to_half(1), cell.operator.weights
        self.back = self.forward.T * weights / weights[:, None]

    @contextmanager
    def rows_and_lanes(self, rows: int) -> Iterator[tuple[Scalar, Scalar]]:
        with self.loop(rows) as row, self.lanes() as lane:
            yield row, lane

    def apply(self, matrix: np.ndarray, source: _OnFace, target: _OnFace, rows: int) -> None:
        """Apply `matrix` along each refined axis of the face. The target may be the source."""
        size, lines = self.cell.size, self.size // self.cell.size
        for along, across in [(lines, 1), (1, size)][: self.halved]:
            with self.loop(lines) as line, self.rows_and_lanes(rows) as at:
                points = [line * across + k * along for k in range(size)]
                values = [source(point, *at) for point in points]
                self.store_together(
                    [target(point, *at) for point in points],
                    [dot(factors, values) for factors in matrix.tolist()],
                )
            source = target

    def add(self, *terms: tuple[Vector, Vector]) -> None:
        targets = [each for target, _ in terms for each in target]
        self.store(targets, [each for target, term in terms for each in target + term])


class _FluxKernel(_MortarKernel):
    """This kernel computes a mortar's fluxes, in the rows that a face kernel's result has."""

    def __init__(
        self,
        name: str,
        numerical_fluxes: NumericalFluxes,
        cell: ReferenceCell,
        halved: int,
        has_shocks: bool,
    ) -> None:
        super().__init__(name, cell, halved)
        self.numerical_fluxes, self.equations = numerical_fluxes, numerical_fluxes.equations
        self.sizes = sizes = Sizes.of(numerical_fluxes, cell.dimension)
        self.dissipates = (
            numerical_fluxes.surface_flux is not None
            or numerical_fluxes.dissipation is not no_dissipation
        )
        self.captures_shocks = has_shocks and self.dissipates
        matrix, weights = cell.to_half(halved), cell.face_weights
        j, i = np.nonzero(matrix)
        self._ends = self.table(np.column_stack([i, j]))
        self._factors = self.table(
            np.column_stack([matrix[j, i], matrix[j, i] * weights[j] / weights[i]])
        )
        self.index = self.local("pair_index", 2, self.size, LANES, dtype=np.int32)
        self.geometry = self.local("geometry", self.size, cell.dimension + 2, LANES)
        self.result = self.local("result", 2, self.size, sizes.face_result, LANES)
        self.nodes = NodeStore(self, self.equations, 2 * self.size, self._uses)
        # The variables whose jumps are dissipated, and then the gradient variables.
        self.variables = self.work(2, self.size, sizes.face_result, LANES)
        self.speeds = self.work(self.size, LANES)

    @contextmanager
    def pairs_of_points(self, prefetched: Sequence[Array] = ()) -> Iterator[_Entry]:
        """Loop over the nonzero entries of I, and prefetch the next group's `prefetched`."""
        count = self._ends.shape[0]
        with self.loop(count) as k:
            for array in prefetched:
                self.prefetch_part(array, array.size, array.size, k, count)
            with self.lanes() as lane:
                i, j = self._ends[k, 0], self._ends[k, 1]
                yield _Entry(i, j, self._factors[k, 0], self._factors[k, 1], lane)

    def _uses(self, a: Node, b: Node) -> list[Scalar]:
        normal, jump = (
            placeholders("n", self.sizes.dimension),
            placeholders("w", self.sizes.face_result),
        )
        flux = self.numerical_fluxes.two_point_flux(self.equations, a, b, normal)
        used = [
            *(x for side in self.numerical_fluxes.for_each_side(flux, a, b, normal) for x in side),
            *self._dissipation(a, jump, normal, 1.0),
        ]
        if self.captures_shocks:
            used += [*self.equations.flux(a, normal), *a.state, *self.equations.dissipated_state(a)]
        if self.numerical_fluxes.blends_viscous_terms:
            used += two_point_viscous_flux(self.equations, a, b, normal)
            used.append(jump_variation(self.equations, a, b))
        return [*used, self.equations.wave_speed(a, normal)]

    def _dissipation(self, node: Node, jump: Vector, normal: Vector, scale: Scalar) -> Vector:
        """Return the dissipation and the viscous penalty at a small face's node."""
        unknowns = self.sizes.unknowns
        dissipation = Vector([0.0] * unknowns)
        if self.dissipates and not self.captures_shocks:
            dissipation = self.numerical_fluxes.jump_dissipation(node, jump[:unknowns], normal)
        if self.equations.viscous:
            dissipation = dissipation + self.equations.jump_penalty(
                node, jump[unknowns:], normal
            ) * (0.5 * scale)
        return dissipation

    def at_small(self, j: Scalar, lane: Scalar) -> tuple[Node, Vector, Scalar, Scalar]:
        """Return a small face's node, unit normal, |n| and penalty scale."""
        *normal, area, scale = self.geometry.rows(j, lane)
        return self.nodes.load(self.size + j, lane), Vector(normal), area, scale

    def load(self) -> None:
        equations, sizes = self.equations, self.sizes
        own, fetched = self.shared("inner"), self.shared("pair_states")
        with self.loop(2) as side, self.loop(self.size) as k, self.loop(LANES) as lane:
            # Below zero, it is the complement of a place among the states from other ranks.
            start = self.index[side, k, lane]
            values = [
                if_less(start, 0, fetched[row * LANES - 1 - start], own[start + row * LANES])
                for row in range(sizes.unknowns)
            ]
            self.store(self.result.rows(side, k, lane)[: sizes.unknowns], values)
        with self.loop(2) as side, self.loop(self.size) as k, self.lanes() as lane:
            node = node_at(self, equations, self.result, side, k, lane, name="pair_data")
            gradient = equations.gradient_variables(node) if sizes.gradient_variables else EMPTY
            dissipated = (
                equations.dissipated_state if self.captures_shocks else equations.mortar_variables
            )
            variables = dissipated(node)
            self.store(
                [
                    *self.nodes.targets(side * self.size + k, lane),
                    *self.variables.rows(side, k, lane),
                ],
                [*self.nodes.values(node), *variables, *gradient],
            )

    def find_speeds(self) -> None:
        """Store |n| times the fastest wave speed of each small node and of the large nodes."""
        with self.loop(self.size) as j, self.lanes() as lane:
            node, normal, area, _ = self.at_small(j, lane)
            self.store([self.speeds[j, lane]], [area * self.equations.wave_speed(node, normal)])
        with self.pairs_of_points() as (i, j, _, _, lane):
            _, normal, area, _ = self.at_small(j, lane)
            speed = area * self.equations.wave_speed(self.nodes.load(i, lane), normal)
            self.store([self.speeds[j, lane]], [maximum(self.speeds[j, lane], speed)])

    def find_first_order_share(self) -> Array:
        """Return each pair's first-order share, which grows as its positive quantities vary."""
        first_order_share = self.work(LANES)

        def quantities(side: Scalar, k: Scalar, lane: Scalar) -> list[Scalar]:
            state = self.result.rows(side, k, lane)[: self.sizes.unknowns]
            return list(self.equations.positive_quantities(state).values())

        count = len(quantities(0, 0, 0))
        lows, highs = self.work(count, LANES), self.work(count, LANES)
        with self.lanes() as lane:
            self.store([*lows.rows(lane), *highs.rows(lane)], quantities(0, 0, lane) * 2)
        with self.loop(2) as side, self.loop(self.size) as k, self.lanes() as lane:
            low, high, values = lows.rows(lane), highs.rows(lane), quantities(side, k, lane)
            self.store([*low, *high], [*map(minimum, low, values), *map(maximum, high, values)])
        with self.lanes() as lane:
            ratios = [
                high / low for low, high in zip(lows.rows(lane), highs.rows(lane), strict=True)
            ]
            excess = reduce(maximum, ratios, _SMOOTH_RATIO) - _SMOOTH_RATIO
            self.store([first_order_share[lane]], [minimum(excess, 1.0)])
        return first_order_share

    def find_viscous_share(self) -> Array:
        """Return the share of each pair of faces' viscous penalty that takes the two-point form."""
        share = self.work(LANES)
        with self.lanes() as lane:
            self.store([share[lane]], [0.0])
        with self.pairs_of_points() as (i, j, _, _, lane):
            nodes = self.nodes.load(i, lane), self.nodes.load(self.size + j, lane)
            found = low_order_share(jump_variation(self.equations, *nodes))
            self.store([share[lane]], [maximum(share[lane], found)])
        return share

    def store_jump_terms(
        self, first_order_share: Array | None, viscous_share: Array | None
    ) -> None:
        """Store the terms that are linear in the jump: dissipation, penalty and face values."""
        unknowns, rows = self.sizes.unknowns, self.sizes.face_result

        def on_large(k: Scalar, row: Scalar, lane: Scalar) -> Scalar:
            return self.result[0, k, row, lane]

        self.apply(self.forward, lambda *at: self.variables[0, *at], on_large, rows)
        with self.loop(self.size) as j, self.lanes() as lane:
            node, normal, area, scale = self.at_small(j, lane)
            large, own = self.result.rows(0, j, lane), self.variables.rows(1, j, lane)
            jump = own - large
            if viscous_share is not None:
                scale = scale * (1 - viscous_share[lane])
            dissipation = self._dissipation(node, jump, normal, scale) * area
            if first_order_share is not None:
                speed = 0.5 * self.speeds[j, lane] * (1 - first_order_share[lane])
                dissipation = dissipation + jump[:unknowns] * speed
            half = jump[unknowns:] * 0.5
            self.store_together(
                [*large, *self.result.rows(1, j, lane)],
                [*-dissipation, *(half * self.share), *dissipation, *(own[unknowns:] - half)],
            )
        self.apply(self.back, on_large, on_large, rows)
        if self.sizes.gradient_variables:
            with self.loop(self.size) as i, self.lanes() as lane:
                own = self.variables.rows(0, i, lane)[unknowns:]
                self.add((self.result.rows(0, i, lane)[unknowns:], own * self.share))

    def fluxes(self) -> Kernel:
        unknowns, equations, first_order_share = self.sizes.unknowns, self.equations, None
        self.load()
        if self.captures_shocks:
            self.find_speeds()
            first_order_share = self.find_first_order_share()
        viscous_share = (
            self.find_viscous_share() if self.numerical_fluxes.blends_viscous_terms else None
        )
        self.store_jump_terms(first_order_share, viscous_share)
        with self.pairs_of_points([self.index, self.geometry, self.result]) as (
            i,
            j,
            forward,
            back,
            lane,
        ):
            (small, normal, area, scale), large = self.at_small(j, lane), self.nodes.load(i, lane)
            sign = if_less(forward, 0.0, -1.0, 1.0)
            flux = self.numerical_fluxes.two_point_flux(equations, large, small, normal * area)
            if first_order_share is not None:
                # Rusanov's flux for each pair, with dissipation of the sign that is positive.
                jump = (
                    equations.dissipated_state(small) - equations.dissipated_state(large)
                ) * sign
                speed, blend = 0.5 * self.speeds[j, lane], first_order_share[lane]
                fluxes = self.numerical_fluxes
                # Non-conservative terms are in balance only with the volume flux.
                is_paired = fluxes.is_nonconservative and fluxes.surface_flux is None
                mean_flux = flux if is_paired else central(equations, large, small, normal * area)
                first_order = mean_flux - jump * speed
                flux = flux * (1 - blend) + first_order * blend
            if viscous_share is not None:
                penalty = 0.5 * scale * area * sign * viscous_share[lane]
                flux = flux - two_point_viscous_flux(equations, large, small, normal) * penalty
            out_of_large, into_small = self.numerical_fluxes.for_each_side(
                flux, large, small, normal * area
            )
            self.add(
                (self.result.rows(0, i, lane)[:unknowns], out_of_large * back),
                (self.result.rows(1, j, lane)[:unknowns], into_small * -forward),
            )
        return self

    def wave_speeds(self) -> Kernel:
        self.load()
        self.find_speeds()
        with self.loop(2) as side, self.loop(self.size) as k, self.lanes() as lane:
            self.store([self.result[side, k, 0, lane]], [0.0])
        with self.pairs_of_points() as (i, j, forward, back, lane):
            targets = Vector([self.result[0, i, 0, lane], self.result[1, j, 0, lane]])
            self.add((targets, Vector([absolute(back), absolute(forward)]) * self.speeds[j, lane]))
        return self


class _TraceKernel(_MortarKernel):
    def traces(self, rows: int) -> Kernel:
        index = self.local("pair_index", 2, self.size, LANES, dtype=np.int32)
        result, given = (
            self.local("result", 2, self.size, rows, LANES),
            self.work(2, self.size, rows, LANES),
        )
        with self.loop(2) as side, self.loop(self.size) as k:
            self.gather(
                given[side, k, 0, 0], self.shared("pair_traces")[0], index[side, k, 0], rows
            )

        def given_and_found(side: int) -> tuple[_OnFace, _OnFace]:
            return lambda *at: given[side, *at], lambda *at: result[side, *at]

        (large, for_large), (small, for_small) = map(given_and_found, range(2))
        self.apply(self.forward / 2, large, for_small, rows)
        with self.loop(self.size) as j, self.rows_and_lanes(rows) as at:
            self.store([for_large(j, *at)], [small(j, *at) - for_small(j, *at)])
        self.apply(self.back, for_large, for_large, rows)
        with self.loop(self.size) as i, self.rows_and_lanes(rows) as at:
            self.store([for_large(i, *at)], [for_large(i, *at) + self.share * large(i, *at)])
        return self


def mortar_kernel(
    numerical_fluxes: NumericalFluxes, cell: ReferenceCell, halved: int, has_shocks: bool
) -> Kernel:
    """Return the kernel in which each large node exchanges a two-point flux with each small one."""
    return _FluxKernel("hanging_faces", numerical_fluxes, cell, halved, has_shocks).fluxes()


def mortar_speed_kernel(
    numerical_fluxes: NumericalFluxes, cell: ReferenceCell, halved: int
) -> Kernel:
    """Return the kernel that writes a mortar's wave speeds, for the positive time step."""
    return _FluxKernel(
        "hanging_speeds", numerical_fluxes, cell, halved, has_shocks=True
    ).wave_speeds()


def mortar_sum_kernel(rows: int, parts: int) -> Kernel:
    """Return the kernel that sums the `parts` of the result at each point of a large face."""
    kernel = Kernel("hanging_sums")
    index = kernel.local("part_index", FACE_GROUPS, parts, LANES, dtype=np.int32)
    results, sums = kernel.shared("face_results"), kernel.local("sums", FACE_GROUPS, rows, LANES)
    with kernel.loop(FACE_GROUPS) as group, kernel.lanes() as lane:
        terms = [
            Vector(results[x + row * LANES] for row in range(rows)) for x in index.rows(group, lane)
        ]
        kernel.store(sums.rows(group, lane), reduce(Vector.__add__, terms))
    return kernel


def mortar_trace_kernel(sizes: Sizes, cell: ReferenceCell, halved: int) -> Kernel:
    """Return the kernel for the ghost traces of F_v·N that give the mean flux at each j."""
    return _TraceKernel("hanging_traces", cell, halved).traces(len(sizes.diffused))
