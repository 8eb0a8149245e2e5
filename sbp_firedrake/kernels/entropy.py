"""The kernels that integrate the entropy's changes, for relaxation Runge–Kutta methods."""

from functools import reduce

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.codegen.lanes import LANES
from sbp_firedrake.equations.base import Equations
from sbp_firedrake.kernels.node_store import node_at
from sbp_firedrake.reuse import reused
from sbp_firedrake.symbolic import absolute, dot, minimum


@reused
def production_kernel(equations: Equations, count: int) -> Kernel:
    """Return the kernel that adds the entropy production ∫ w·dq/dt to ``totals``."""
    kernel, unknowns = Kernel("entropy_production"), len(equations.conserved_names)
    states, rhs = (kernel.local(name, count, unknowns, LANES) for name in ("states", "rhs"))
    weights, totals = kernel.local("weights", count, LANES), kernel.shared("totals")
    with kernel.loop(count) as index, kernel.lanes() as lane:
        variables = equations.entropy_variables(node_at(kernel, equations, states, index, lane))
        production = weights[index, lane] * dot(variables, rhs.rows(index, lane))
        kernel.store([totals[lane]], [totals[lane] + production])
    return kernel


@reused
def change_kernel(equations: Equations, count: int) -> Kernel:
    """Return the kernel that integrates the entropy's change from ``start`` to ``states``.

    It adds to the rows of ``totals``: the change, its derivatives along that line at both ends, and
    the magnitude that sets the round-off. It lowers ``lowest`` to the least positive quantity.
    """
    kernel, unknowns = Kernel("entropy_change"), len(equations.conserved_names)
    ends = [kernel.local(name, count, unknowns, LANES) for name in ("start", "states")]
    weights, totals = kernel.local("weights", count, LANES), kernel.shared("totals")
    lowest = kernel.shared("lowest")
    with kernel.loop(count) as index, kernel.lanes() as lane:
        old, new = (each.rows(index, lane) for each in ends)
        nodes = [node_at(kernel, equations, each, index, lane) for each in ends]
        before, after = map(equations.entropy, nodes)
        variables = [equations.entropy_variables(node) for node in nodes]
        size = absolute(after) + dot(map(absolute, variables[1]), map(absolute, new))
        # Differences at each node, which lose far less to round-off than those of two integrals.
        terms = [after - before, *(dot(each, new - old) for each in variables), size]
        sums = [totals[row * LANES + lane] for row in range(len(terms))]
        values = [a + weights[index, lane] * b for a, b in zip(sums, terms, strict=True)]
        least = reduce(minimum, equations.positive_quantities(new).values(), lowest[lane])
        kernel.store([*sums, lowest[lane]], [*values, least])
    return kernel
