"""The kernel over cells: flux differencing, viscous terms, sources, and the faces' fluxes."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce

import numpy as np

from sbp_firedrake.codegen.builder import Array, Kernel
from sbp_firedrake.codegen.lanes import LANES
from sbp_firedrake.equations.base import Node
from sbp_firedrake.equations.faces import Coupling
from sbp_firedrake.kernels.node_store import NodeStore
from sbp_firedrake.kernels.sizes import Sizes
from sbp_firedrake.kernels.sources import SourceTerms, source_at
from sbp_firedrake.reference_cell import ReferenceCell
from sbp_firedrake.symbolic import Scalar, Vector, dot, minimum, placeholders


def _apply_skew(matrix: np.ndarray, values: list[Scalar]) -> list[Scalar]:
    """`matrix` @ `values` in half the products, for a matrix that changes sign when reversed."""
    size, half = len(values), len(values) // 2
    middle = values[half : size - half]
    sums = [values[j] + values[-1 - j] for j in range(half)] + middle
    differences = [values[j] - values[-1 - j] for j in range(half)]
    even, odd = (matrix + matrix[:, ::-1]) / 2, (matrix - matrix[:, ::-1]) / 2
    result = [dot(odd[i, :half].tolist(), differences) for i in range(size - half)]
    mirrored = []
    for i in range(half):
        part = dot(even[i, : size - half].tolist(), sums)
        mirrored.append(result[i] - part)
        result[i] = result[i] + part
    return result + mirrored[::-1]


class CellKernel:
    """The parts of a kernel over groups of cells."""

    def __init__(
        self, name: str, coupling: Coupling, cell: ReferenceCell, sources: SourceTerms
    ) -> None:
        self.coupling, self.equations, self.sources = coupling, coupling.equations, sources
        self.cell, self.axes = cell, cell.dimension
        self.kernel = kernel = Kernel(name)
        self.sizes = sizes = Sizes.of(self.equations, cell.dimension)
        self.size, self.lines, self.count = cell.size, cell.face_size, cell.node_count
        axes, lines, count = self.axes, self.lines, self.count

        self.node_index = kernel.local("node_index", count, LANES, dtype=np.int32)
        self.face_index = kernel.local("face_index", axes, 2, lines, LANES, dtype=np.int32)
        self.line_metrics = kernel.local("line_metrics", axes, lines, self.size, axes, LANES)
        self.face_results = kernel.shared("face_results")
        self.inverse_jacobian = kernel.local("inverse_jacobian", count, LANES)
        self.states, self.rate = kernel.shared("states"), kernel.shared("rate")
        self.health = kernel.shared("health")
        # The arrays that are read node by node as the states are, with their values a node.
        self.nodal_inputs = {self.states: sizes.unknowns}

        self.line_start = kernel.table(cell.line_nodes[:, :, 0])
        self.line_step = kernel.table(cell.line_nodes[:, 0, 1])

        self.nodes = NodeStore(kernel, self.equations, count, self.uses)
        # Holds the state until that has been read, and then J dq/dt.
        self.sums = kernel.work(count, sizes.unknowns, LANES)
        if self.equations.viscous:
            self.viscous_metrics = kernel.local("viscous_metrics", count, axes, axes, LANES)
            self.traces = kernel.local("traces", LANES, axes, 2, lines, len(sizes.diffused))
            self.variables = kernel.work(count, sizes.gradient_variables, LANES)
            self.gradients = kernel.work(count, axes, sizes.gradient_variables, LANES)
            self.fluxes = kernel.work(count, axes, len(sizes.diffused), LANES)

    def uses(self, a: Node, b: Node) -> list[Scalar]:
        """All that is computed from the stored nodes."""
        normal = placeholders("n", self.axes)
        results = [*self.coupling.two_point_flux(self.equations, a, b, normal)]
        if self.equations.viscous:
            gradient = Vector([normal] * self.sizes.gradient_variables)
            results += self.equations.viscous_flux(a, gradient, normal)
        return results

    def on_line(self, axis: Scalar, line: Scalar, position: Scalar) -> Scalar:
        return self.line_start[axis, line] + self.line_step[axis] * position

    def face_result(self, at: tuple[Scalar, ...], row: Scalar) -> Scalar:
        return self.face_results[self.face_index[at] + row * LANES]

    def load_nodes(self) -> None:
        kernel, equations, unknowns = self.kernel, self.equations, self.sizes.unknowns
        states = self.states
        with kernel.loop(self.count) as index, kernel.loop(LANES) as lane:
            start = self.node_index[index, lane] * unknowns
            values = [states[start + k] for k in range(unknowns)]
            kernel.store(self.sums.rows(index, lane), values)
        if self.sources.needs_totals:
            self.add_up(0, range(unknowns), has_jacobian=False)
        with kernel.loop(self.count) as index, kernel.lanes() as lane:
            state = self.sums.rows(index, lane)
            node = equations.node(state)
            lowest = reduce(
                minimum, equations.positive_quantities(state).values(), self.health[lane]
            )
            targets = [self.health[lane], *self.nodes.targets(index, lane)]
            values = [lowest, *self.nodes.values(node)]
            if equations.viscous:
                targets += self.variables.rows(index, lane)
                values += equations.gradient_variables(node)
            source, inputs = source_at(
                kernel, self.sources, equations, node, self.node_index[index, lane], self.axes
            )
            self.nodal_inputs |= inputs
            jacobian = 1 / self.inverse_jacobian[index, lane]
            kernel.store_together([*targets, *state], [*values, *(source * jacobian)])

    def add_up(self, row: int, unknowns: range, has_jacobian: bool) -> None:
        """Add the integrals of some of the `sums` to a row of the totals."""
        kernel, totals = self.kernel, self.kernel.shared("totals")
        weights, owned = kernel.table(self.cell.weights), kernel.local("owned", LANES)
        # A line at a time, so that most of the sum is kept in registers.
        with kernel.loop(self.lines) as line, kernel.lanes() as lane:
            nodes = [line * self.size + i for i in range(self.size)]
            factors = [
                weights[node] if has_jacobian else weights[node] / self.inverse_jacobian[node, lane]
                for node in nodes
            ]
            targets = Vector(
                totals[(row * self.sizes.unknowns + k) * LANES + lane] for k in unknowns
            )
            parts = Vector(
                dot([self.sums[node, k, lane] for node in nodes], factors) for k in unknowns
            )
            kernel.store(targets, targets + parts * owned[lane])

    @contextmanager
    def face_points(self) -> Iterator[tuple[Scalar, tuple[Scalar, ...]]]:
        """The node of each, and its axis, side, line and lane."""
        kernel = self.kernel
        with (
            kernel.loop(self.axes) as axis,
            kernel.loop(2) as side,
            kernel.loop(self.lines) as line,
            kernel.lanes() as lane,
        ):
            yield self.on_line(axis, line, side * (self.size - 1)), (axis, side, line, lane)

    def add_face_fluxes(self) -> None:
        # ±1/w₀, by whether the face's flux was found with this cell as the outer or inner side.
        factor = self.kernel.local("face_factor", self.axes, 2, LANES)
        with self.face_points() as (node, at):
            axis, side, _, lane = at
            sums = self.sums.rows(node, lane)
            flux = Vector(self.face_result(at, k) for k in range(self.sizes.unknowns))
            self.kernel.store(sums, sums + flux * factor[axis, side, lane])

    def add_volume_terms(self) -> None:
        kernel, derivative = self.kernel, self.cell.operator.derivative
        metrics = self.line_metrics
        pairs = list(itertools.combinations(range(self.size), 2))
        ends = kernel.table(pairs)
        factors = kernel.table([(-derivative[i, j], -derivative[j, i]) for i, j in pairs])
        with kernel.loop(self.axes) as axis, kernel.loop(self.lines) as line:
            self._prefetch_faces(axis, line)
            with kernel.loop(len(pairs)) as pair:
                self._prefetch_streams(
                    metrics,
                    (axis * self.lines + line) * len(pairs) + pair,
                    self.axes * self.lines * len(pairs),
                )
                with kernel.lanes() as lane:
                    i, j = ends[pair, 0], ends[pair, 1]
                    a, b = self.on_line(axis, line, i), self.on_line(axis, line, j)
                    normal = metrics.rows(axis, line, i, lane) + metrics.rows(axis, line, j, lane)
                    nodes = self.nodes.load(a, lane), self.nodes.load(b, lane)
                    flux = self.coupling.two_point_flux(self.equations, *nodes, normal)
                    sums_a, sums_b = self.sums.rows(a, lane), self.sums.rows(b, lane)
                    kernel.store(
                        [*sums_a, *sums_b],
                        [*(sums_a + flux * factors[pair, 0]), *(sums_b + flux * factors[pair, 1])],
                    )

    # Flux differencing leaves the memory idle, and the other loops would mostly wait for it.

    def _prefetch_faces(self, axis: Scalar, line: Scalar) -> None:
        kernel, rows = self.kernel, self.sizes.face_result
        starts = kernel.local("face_start", self.axes, 2 * LANES, dtype=np.int32)
        # A face's points may start and end within groups that they share with other faces.
        size = rows * (self.lines + (LANES if self.lines % LANES else 0))
        with kernel.loop(2 * LANES) as face:
            kernel.prefetch_part(self.face_results, starts[axis, face], size, line, self.lines)

    def _prefetch_streams(self, metrics: Array, part: Scalar, parts: int) -> None:
        first, nodes = self.kernel.local("first_node", 1, dtype=np.int32)[0], self.count * LANES
        # Sources need 1/J as soon as the states, so it must come a group ahead as those do.
        early = bool(self.sources.terms or self.sources.needs_totals)
        streams = [
            (metrics, 4 * metrics.size // (self.axes * self.lines), metrics.size),
            *(
                (array, (first + nodes) * width, nodes * width)
                for array, width in self.nodal_inputs.items()
            ),
            (self.rate, first * self.sizes.unknowns, self.sums.size),
            (self.inverse_jacobian, nodes * early, nodes),
            (self.node_index, nodes, nodes),
            (self.face_index, 0, self.face_index.size),
        ]
        if self.equations.viscous:
            streams += [(array, 0, array.size) for array in (self.viscous_metrics, self.traces)]
        for array, start, size in streams:
            self.kernel.prefetch_part(array, start, size, part, parts)

    def _derivative_less_ends(self, share: float) -> np.ndarray:
        """D, less `share` of the inner value's part in the terms at the two ends."""
        matrix = self.cell.operator.derivative.copy()
        matrix[0, 0] *= 1 - 2 * share
        matrix[-1, -1] *= 1 - 2 * share
        return matrix

    def find_gradients(self) -> None:
        kernel, sizes = self.kernel, self.sizes
        with (
            kernel.loop(self.axes) as axis,
            kernel.loop(self.lines) as line,
            kernel.loop(sizes.gradient_variables) as k,
            kernel.lanes() as lane,
        ):
            nodes = [self.on_line(axis, line, i) for i in range(self.size)]
            values = [self.variables[node, k, lane] for node in nodes]
            slopes = _apply_skew(self._derivative_less_ends(1.0), values)
            for side, sign in enumerate((-1, 1)):
                at_face = self.face_result((axis, side, line, lane), sizes.unknowns + k)
                slopes[-side] += sign / self.cell.end_weight * at_face
            kernel.store([self.gradients[node, axis, k, lane] for node in nodes], slopes)

    def find_viscous_fluxes(self) -> None:
        kernel, sizes = self.kernel, self.sizes
        all_metrics = self.viscous_metrics
        with kernel.loop(self.count) as index, kernel.lanes() as lane:
            metrics = [all_metrics.rows(index, axis, lane) for axis in range(self.axes)]
            gradient = Vector(
                dot(metrics, [self.gradients[index, axis, k, lane] for axis in range(self.axes)])
                * self.inverse_jacobian[index, lane]
                for k in range(sizes.gradient_variables)
            )
            node = self.nodes.load(index, lane)
            fluxes = [self.equations.viscous_flux(node, gradient, row) for row in metrics]
            kernel.store(
                [each for axis in range(self.axes) for each in self.fluxes.rows(index, axis, lane)],
                [each for flux in fluxes for each in sizes.select(flux)],
            )

    def add_viscous_divergence(self) -> None:
        """Includes this cell's half of the flux at its faces."""
        kernel, diffused = self.kernel, self.sizes.diffused
        unknown = kernel.table(diffused)
        with (
            kernel.loop(self.axes) as axis,
            kernel.loop(self.lines) as line,
            kernel.loop(len(diffused)) as k,
            kernel.lanes() as lane,
        ):
            nodes = [self.on_line(axis, line, i) for i in range(self.size)]
            fluxes = [self.fluxes[node, axis, k, lane] for node in nodes]
            sums = Vector(self.sums[node, unknown[k], lane] for node in nodes)
            divergence = Vector(_apply_skew(self._derivative_less_ends(0.5), fluxes))
            kernel.store(sums, sums + divergence)

    def write_traces(self) -> None:
        """The outward viscous flux at the faces, for the neighbours."""
        kernel, rows = self.kernel, range(len(self.sizes.diffused))
        with (
            kernel.loop(self.axes) as axis,
            kernel.loop(self.lines) as line,
            kernel.loop(LANES) as lane,
        ):
            for side, sign in enumerate((-1.0, 1.0)):
                flux = self.fluxes.rows(
                    self.on_line(axis, line, side * (self.size - 1)), axis, lane
                )
                kernel.store([self.traces[lane, axis, side, line, k] for k in rows], flux * sign)

    def write_rates(self) -> None:
        kernel, unknowns = self.kernel, self.sizes.unknowns
        rate = self.rate
        with kernel.loop(self.count) as index, kernel.lanes() as lane:
            sums, total = self.sums.rows(index, lane), self.health[LANES + lane]
            kernel.store(sums, sums * self.inverse_jacobian[index, lane])
            kernel.store([total], [total + sum(sums)])
        with kernel.loop(self.count) as index, kernel.loop(LANES) as lane:
            start = self.node_index[index, lane] * unknowns
            values = self.sums.rows(index, lane)
            kernel.store([rate[start + k] for k in range(unknowns)], values)

    def complete(self) -> Kernel:
        self.load_nodes()
        self.add_volume_terms()
        self.add_face_fluxes()
        if self.sources.needs_totals:
            self.add_up(1, range(1, 1 + self.axes), has_jacobian=True)
        if self.equations.viscous:
            self.find_gradients()
            self.find_viscous_fluxes()
            self.add_viscous_divergence()
            self.write_traces()
        self.write_rates()
        return self.kernel


def cell_kernel(coupling: Coupling, cell: ReferenceCell, sources: SourceTerms) -> Kernel:
    """The kernel that writes dq/dt, but for the neighbours' half of the viscous face fluxes.

    It lowers ``health[:LANES]`` to the smallest quantity that must be positive, and adds the
    rates to ``health[LANES:]``. A NaN shows there, whereas a test for one would be compiled away.
    If the sources need them, it adds ∫q and the momenta of ∫dq/dt, before viscosity, to ``totals``.
    """
    return CellKernel("cells", coupling, cell, sources).complete()
