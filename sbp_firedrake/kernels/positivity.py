"""The positivity limiter of Rueda-Ramírez and Gassner (arXiv:2102.06017).

It raises α until, after an Euler step, each positive quantity is at least β times its value in the
first-order scheme.
"""

from functools import reduce

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.codegen.lanes import LANES
from sbp_firedrake.equations.base import Equations
from sbp_firedrake.kernels.sizes import diffused_unknowns
from sbp_firedrake.reference_cell import ReferenceCell
from sbp_firedrake.reuse import reused
from sbp_firedrake.symbolic import Scalar, Vector, absolute, if_less, maximum, minimum, placeholders

_POSITIVITY_BETA = 0.1
# A cell is troubled if a step changes a positive quantity by more than this fraction.
_SAFE_CHANGE = 0.2


class _EulerStepKernel(Kernel):
    """This kernel's ``euler_step`` holds the step, and then that step without viscosity.

    A quantity that does not diffuse, such as density, is limited over the second. The viscous step
    shrinks with the density, and over that a density could fall to zero and never be limited.
    """

    def __init__(self, name: str, equations: Equations, cell: ReferenceCell) -> None:
        super().__init__(name)
        self.unknowns, self._equations = len(equations.conserved_names), equations
        self.troubled, steps = self.local("troubled", LANES), self.shared("euler_step")
        state, diffused = (
            placeholders("q", self.unknowns),
            diffused_unknowns(equations, cell.dimension),
        )
        changed = Vector(x + 1 if k in diffused else x for k, x in enumerate(state))
        pairs = zip(self.quantities(state), self.quantities(changed), strict=True)
        self.steps = [steps[int(equations.viscous and a == b)] for a, b in pairs]

    def quantities(self, state: Vector) -> list[Scalar]:
        return list(self._equations.positive_quantities(state).values())


@reused
def troubled_cell_kernel(equations: Equations, cell: ReferenceCell) -> Kernel:
    """Return the kernel that makes ``troubled`` positive in cells that a step changes much."""
    kernel, count = _EulerStepKernel("troubled", equations, cell), cell.node_count
    states, rhs = (kernel.local(x, count, kernel.unknowns, LANES) for x in ("states", "rhs"))
    with kernel.lanes() as lane:
        kernel.store([kernel.troubled[lane]], [0.0])
    with kernel.loop(count) as index, kernel.lanes() as lane:
        old, change = states.rows(index, lane), rhs.rows(index, lane)
        new = [kernel.quantities(old + change * step)[k] for k, step in enumerate(kernel.steps)]
        pairs = zip(kernel.quantities(old), new, strict=True)
        excesses = [absolute(after - before) - _SAFE_CHANGE * before for before, after in pairs]
        kernel.store([kernel.troubled[lane]], [reduce(maximum, excesses, kernel.troubled[lane])])
    return kernel


@reused
def correction_kernel(equations: Equations, cell: ReferenceCell) -> Kernel:
    """Return the kernel that limits dq/dt in blended and troubled cells.

    It adds as much of the ``remainder`` as is needed. Each quantity is concave where the earlier
    ones are positive, so one pass for each is enough. It lowers ``lowest`` to the least of them
    after a first-order step of a troubled cell.
    """
    kernel, count = _EulerStepKernel("correction", equations, cell), cell.node_count
    shape, alpha = (count, kernel.unknowns, LANES), kernel.local("alpha", LANES)
    remainder = kernel.local("remainder", *shape)
    states, all_rhs = (kernel.local(name, *shape) for name in ("states", "rhs"))
    theta, shrink = kernel.work(LANES), kernel.work(LANES)
    lowest = kernel.shared("lowest")
    with kernel.lanes() as lane:
        kernel.store([theta[lane], shrink[lane]], [1.0, 1.0])
    for k, step in enumerate(kernel.steps):
        with kernel.loop(count) as index, kernel.lanes() as lane:
            first_order = all_rhs.rows(index, lane) + remainder.rows(index, lane)
            state = states.rows(index, lane) + first_order * step
            blend = state - remainder.rows(index, lane) * (step * theta[lane])
            low, high = kernel.quantities(state)[k], kernel.quantities(blend)[k]
            allowed = (1 - _POSITIVITY_BETA) * low
            factor = if_less(0.0, low, allowed / maximum(low - high, allowed), 1.0)
            least = if_less(0.0, kernel.troubled[lane], minimum(lowest[lane], low), lowest[lane])
            kernel.store([shrink[lane], lowest[lane]], [minimum(shrink[lane], factor), least])
        with kernel.lanes() as lane:
            # A cell's result must not depend on which others share its group.
            factor = if_less(0.0, kernel.troubled[lane] + alpha[lane], shrink[lane], 1.0)
            kernel.store_together([theta[lane], shrink[lane]], [theta[lane] * factor, 1.0])
    with kernel.loop(count) as index, kernel.lanes() as lane:
        rhs = all_rhs.rows(index, lane)
        kernel.store(rhs, rhs + remainder.rows(index, lane) * (1 - theta[lane]))
    return kernel
