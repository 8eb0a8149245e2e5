"""The kernels of local time steps: Adams's formula, the cells' stable steps, and conservation."""

from functools import cache

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.codegen.lanes import LANES
from sbp_firedrake.equations.base import Node
from sbp_firedrake.equations.faces import NumericalFluxes
from sbp_firedrake.kernels.cells import NO_SOURCES, CellKernel
from sbp_firedrake.kernels.group import GroupKernel, MappedCell
from sbp_firedrake.kernels.node_store import diffusivity_at
from sbp_firedrake.kernels.sizes import Sizes
from sbp_firedrake.reuse import reused
from sbp_firedrake.symbolic import Scalar, Vector, dot, maximum, placeholders, sqrt

# This many past rates enter a step.
HISTORY = 4


@cache
def push_kernel(length: int) -> Kernel:
    """Return the kernel that puts ``rates`` in a ``history``, which is a ring buffer.

    The second half of ``weights`` flags the row.
    """
    kernel = Kernel("push_rates")
    history, rates = kernel.local("history", HISTORY, length), kernel.local("rates", length)
    for row in range(HISTORY):
        flag = kernel.shared("weights")[HISTORY + row]
        with kernel.branch(flag), kernel.loop(length, "lane") as index:
            kernel.store([history[row, index]], [rates[index]])
    return kernel


def _weights(kernel: Kernel) -> Vector:
    return kernel.named(kernel.shared("weights")[j] for j in range(HISTORY))


@cache
def adams_kernel(length: int, targets: tuple[str, ...]) -> Kernel:
    """Return the kernel that sets `targets` to ``base`` plus a weighted sum of the ``history``."""
    kernel = Kernel("adams")
    history, weights = kernel.local("history", HISTORY, length), _weights(kernel)
    with kernel.loop(length, "lane") as index:
        value = kernel.local("base", length)[index] + dot(history.rows(index), weights)
        entries = [kernel.local(name, length)[index] for name in targets]
        kernel.store_together(entries, [value] * len(targets))
    return kernel


@cache
def reflux_kernel(count: int, unknowns: int) -> Kernel:
    """Return the kernel that ends a cell's step with the inflow that faster neighbours counted.

    That is in ``pending``. The cell's own count, from its ``history``, is taken back.
    """
    kernel = Kernel("reflux")
    history, weights = kernel.local("history", HISTORY, unknowns, LANES), _weights(kernel)
    pending, change = kernel.local("pending", unknowns, LANES), kernel.registers(unknowns, LANES)
    with kernel.lanes() as lane:
        own = dot([history.rows(j, lane) for j in range(HISTORY)], weights)
        missing = (pending.rows(lane) - own) * kernel.local("inverse_volumes", LANES)[lane]
        kernel.store_together(
            [*change.rows(lane), *pending.rows(lane)], [*missing, *[0.0] * unknowns]
        )
    base, states = (kernel.local(name, count, unknowns, LANES) for name in ("base", "states"))
    with kernel.loop(count) as index, kernel.lanes() as lane:
        corrected = [*(base.rows(index, lane) + change.rows(lane))]
        kernel.store_together([*base.rows(index, lane), *states.rows(index, lane)], corrected * 2)
    return kernel


@reused
def inflow_kernel(sizes: Sizes, cell: MappedCell) -> Kernel:
    """Return the kernel for the whole flux into each cell through its ``chosen_faces``."""
    group = GroupKernel("inflow", sizes, cell)
    kernel, by_face = group.kernel, (cell.dimension, 2, LANES)
    inflow, chosen = (
        kernel.local("inflow", sizes.unknowns, LANES),
        kernel.local("chosen_faces", *by_face),
    )
    with kernel.lanes() as lane:
        kernel.store(inflow.rows(lane), [0.0] * sizes.unknowns)
    with group.face_points(0, sizes.unknowns) as (_, (axis, side, line, lane), flux):
        factor = kernel.local("face_factor", *by_face)[axis, side, lane] * chosen[axis, side, lane]
        kernel.store(
            inflow.rows(lane), inflow.rows(lane) + flux * (factor * group.line_weights[line])
        )
    if rows := len(sizes.diffused):
        traces = kernel.local("traces", cell.dimension, 2, cell.face_size, rows, LANES)
        with group.face_points(0, rows, "neighbour_traces") as (_, (axis, side, line, lane), outer):
            factor = 0.5 * chosen[axis, side, lane] * group.line_weights[line]
            sums = sizes.select(inflow.rows(lane))
            kernel.store(sums, sums + (traces.rows(axis, side, line, lane) - outer) * factor)
    return kernel


class _RateKernel(CellKernel):
    def uses(self, a: Node, b: Node) -> list[Scalar]:
        speed = self.equations.wave_speed(a, placeholders("n", self.axes))
        return [speed, self.equations.largest_diffusivity(a)]

    def rates(self) -> Kernel:
        kernel, equations = self.kernel, self.equations
        factors, found = kernel.shared("factors"), kernel.registers(3, LANES)
        self.load_nodes()
        with self.each_line() as (axis, line), kernel.loop(self.size) as i, kernel.lanes() as lane:
            index = self.on_line(axis, line, i)
            node, total = self.nodes.load(index, lane), self.sums[index, 0, lane]
            gradient = (
                self.line_metrics.rows(axis, line, i, lane) * self.inverse_jacobian[index, lane]
            )
            norm = sqrt(squared := dot(gradient, gradient))
            waves = equations.wave_speed(node, gradient / norm) * norm
            diffusion = diffusivity_at(kernel, equations, node, self.count, index, lane) * squared
            kernel.store([total], [total + factors[0] * waves + factors[1] * diffusion])
        with kernel.lanes() as lane:
            kernel.store(found.rows(lane), [0.0] * 3)
        with kernel.loop(self.count) as index, kernel.lanes() as lane:
            (volume, integral, largest), rate = found.rows(lane), self.sums[index, 0, lane]
            mass = 1 / self.inverse_mass(index, lane)
            kernel.store(
                found.rows(lane), [volume + mass, integral + mass * rate, maximum(largest, rate)]
            )
        with kernel.lanes() as lane:
            volume, integral, largest = found.rows(lane)
            total = self.admissibility[LANES + lane]
            # The mean alone is too small at a sharp trailing edge.
            rate = maximum(integral / volume, largest * (2 / 3))
            kernel.store([kernel.local("rates", LANES)[lane], total], [rate, total + integral])
        return kernel


@reused
def cell_rate_kernel(numerical_fluxes: NumericalFluxes, cell: MappedCell) -> Kernel:
    """Return the kernel for the reciprocal of each cell's stable step, which checks admissibility.

    At a node it is Σ_l (``factors[0]`` λ_l |∇ξ_l| + ``factors[1]`` ν |∇ξ_l|²), with the wave speed
    λ_l along ∇ξ_l and the diffusivity ν.
    """
    return _RateKernel("cell_rates", numerical_fluxes, cell, NO_SOURCES).rates()
