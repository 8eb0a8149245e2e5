"""Raising α until an Euler step keeps a part of what the first-order scheme keeps positive."""

from functools import reduce

import numpy as np

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.codegen.lanes import LANES
from sbp_firedrake.equations.base import Equations
from sbp_firedrake.reference_cell import ReferenceCell
from sbp_firedrake.symbolic import Scalar, Vector, absolute, if_less, maximum, minimum

# β, the part that is kept.
_KEPT = 0.1
# A cell in which nothing changes by this part in a step is in no danger.
_SAFE_CHANGE = 0.2


class _EulerStepKernel(Kernel):
    def __init__(self, name: str, equations: Equations, cell: ReferenceCell) -> None:
        super().__init__(name)
        self.unknowns, self._equations = len(equations.conserved_names), equations
        self._node_index = self.local("node_index", cell.node_count, LANES, dtype=np.int32)
        self.step, self.danger = self.shared("euler_step")[0], self.local("danger", LANES)

    def at_node(self, name: str, index: Scalar, lane: Scalar) -> Vector:
        array, start = self.shared(name), self._node_index[index, lane] * self.unknowns
        return Vector(array[start + k] for k in range(self.unknowns))

    def quantities(self, state: Vector) -> list[Scalar]:
        return list(self._equations.positive_quantities(state).values())


def danger_kernel(equations: Equations, cell: ReferenceCell) -> Kernel:
    """Make ``danger`` positive for the cells that the step changes much."""
    kernel = _EulerStepKernel("danger", equations, cell)
    with kernel.lanes() as lane:
        kernel.store([kernel.danger[lane]], [0.0])
    with kernel.loop(cell.node_count) as index, kernel.lanes() as lane:
        old = kernel.at_node("states", index, lane)
        new = old + kernel.at_node("rate", index, lane) * kernel.step
        pairs = zip(kernel.quantities(old), kernel.quantities(new), strict=True)
        excesses = [absolute(after - before) - _SAFE_CHANGE * before for before, after in pairs]
        kernel.store([kernel.danger[lane]], [reduce(maximum, excesses, kernel.danger[lane])])
    return kernel


def correction_kernel(equations: Equations, cell: ReferenceCell) -> Kernel:
    """Add enough of the ``remainder`` to the rates of the cells that are blended or in danger.

    Each quantity is concave where the earlier ones are positive, so one pass for each is enough.
    ``lowest`` is lowered to the least of them after a first-order step of a cell in danger.
    """
    kernel, count = _EulerStepKernel("correction", equations, cell), cell.node_count
    shape, alpha = (count, kernel.unknowns, LANES), kernel.local("alpha", LANES)
    remainder, first_order = kernel.local("remainder", *shape), kernel.work(*shape)
    rates, kept, shrink = kernel.work(*shape), kernel.work(LANES), kernel.work(LANES)
    lowest = kernel.shared("lowest")
    with kernel.lanes() as lane:
        kernel.store([kept[lane], shrink[lane]], [1.0, 1.0])
    with kernel.loop(count) as index, kernel.lanes() as lane:
        rate = kernel.at_node("rate", index, lane)
        low = (
            kernel.at_node("states", index, lane)
            + (rate + remainder.rows(index, lane)) * kernel.step
        )
        kernel.store([*rates.rows(index, lane), *first_order.rows(index, lane)], [*rate, *low])
    for k in range(len(kernel.quantities(first_order.rows(0, 0)))):
        with kernel.loop(count) as index, kernel.lanes() as lane:
            state = first_order.rows(index, lane)
            blend = state - remainder.rows(index, lane) * (kernel.step * kept[lane])
            low, high = kernel.quantities(state)[k], kernel.quantities(blend)[k]
            allowed = (1 - _KEPT) * low
            factor = if_less(0.0, low, allowed / maximum(low - high, allowed), 1.0)
            least = if_less(0.0, kernel.danger[lane], minimum(lowest[lane], low), lowest[lane])
            kernel.store([shrink[lane], lowest[lane]], [minimum(shrink[lane], factor), least])
        with kernel.lanes() as lane:
            # A cell's result must not depend on which others share its group.
            factor = if_less(0.0, kernel.danger[lane] + alpha[lane], shrink[lane], 1.0)
            kernel.store_together([kept[lane], shrink[lane]], [kept[lane] * factor, 1.0])
    with kernel.loop(count) as index, kernel.loop(LANES) as lane:
        rate = rates.rows(index, lane) + remainder.rows(index, lane) * (1 - kept[lane])
        kernel.store(kernel.at_node("rate", index, lane), rate)
    return kernel
