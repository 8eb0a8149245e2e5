"""The modal indicator of Persson and Peraire (AIAA 2006-112), and that of Löhner."""

import itertools
from functools import reduce

import numpy as np

from sbp_firedrake.codegen.builder import Array, Kernel
from sbp_firedrake.codegen.lanes import LANES
from sbp_firedrake.equations.base import Equations
from sbp_firedrake.kernels.node_store import node_at
from sbp_firedrake.reference_cell import ReferenceCell
from sbp_firedrake.reuse import reused
from sbp_firedrake.symbolic import absolute, dot, maximum

# Keeps 0/0 away where the quantity is zero.
_TINY = 1e-300
# Löhner's indicator ignores ripples that are small beside this fraction of the quantity.
_RIPPLE = 0.2


def _quantity_at_nodes(
    name: str, equations: Equations, cell: ReferenceCell
) -> tuple[Kernel, Array]:
    """Begin a kernel, and return it with the array that holds the indicator quantity."""
    kernel, unknowns, count = Kernel(name), len(equations.conserved_names), cell.node_count
    states, values = kernel.local("states", count, unknowns, LANES), kernel.work(count, LANES)
    with kernel.loop(count) as index, kernel.lanes() as lane:
        node = node_at(kernel, equations, states, index, lane)
        kernel.store([values[index, lane]], [equations.indicator_quantity(node)])
    return kernel, values


@reused
def indicator_kernel(equations: Equations, cell: ReferenceCell, second_shell: float) -> Kernel:
    """Return the kernel for the share of the indicator quantity's energy in the highest modes.

    ``energy`` = max(1 - S_{p-1}/S_p, σ (1 - S_{p-2}/S_{p-1})), where σ is `second_shell` and S_k
    sums the squared Legendre coefficients of degree at most k in every direction.
    """
    (kernel, values), count = _quantity_at_nodes("indicator", equations, cell), cell.node_count
    legendre = np.polynomial.legendre.legvander(cell.operator.nodes, cell.degree)
    to_modes = np.linalg.inv(legendre * np.sqrt(np.arange(cell.size) + 0.5))
    start, step = kernel.table(cell.line_nodes[:, :, 0]), kernel.table(cell.line_nodes[:, 0, 1])
    with (
        kernel.loop(cell.dimension) as axis,
        kernel.loop(cell.face_size) as line,
        kernel.lanes() as lane,
    ):
        on_line = [values[start[axis, line] + step[axis] * i, lane] for i in range(cell.size)]
        kernel.store_together(on_line, [dot(row, on_line) for row in to_modes.tolist()])

    # The modes of degree p, those of degree p - 1, and the rest.
    shell = kernel.table(np.minimum(cell.degree - np.indices(cell.shape).max(axis=0).ravel(), 2))
    sums = kernel.work(3, LANES)
    with kernel.lanes() as lane:
        kernel.store(sums.rows(lane), [0.0, 0.0, _TINY])
    with kernel.loop(count) as index, kernel.lanes() as lane:
        total, mode = sums[shell[index], lane], values[index, lane]
        kernel.store([total], [total + mode * mode])
    with kernel.lanes() as lane:
        top, second, rest = sums.rows(lane)
        energy = maximum(top / (top + second + rest), second_shell * second / (second + rest))
        kernel.store([kernel.local("energy", LANES)[lane]], [energy])
    return kernel


@reused
def lohner_kernel(equations: Equations, cell: ReferenceCell) -> Kernel:
    """Return the kernel for Löhner's indicator (Comput. Methods Appl. Mech. Eng. 61, 1987).

    ``energy`` is the largest second difference of the indicator quantity along any line of nodes,
    over the first differences and a part of the values. It is zero if the quantity is linear.
    """
    kernel, values = _quantity_at_nodes("lohner", equations, cell)
    start, step = kernel.table(cell.line_nodes[:, :, 0]), kernel.table(cell.line_nodes[:, 0, 1])
    largest, gaps = kernel.local("energy", LANES), np.diff(cell.operator.nodes).tolist()
    with kernel.lanes() as lane:
        kernel.store([largest[lane]], [0.0])
    with (
        kernel.loop(cell.dimension) as axis,
        kernel.loop(cell.face_size) as line,
        kernel.lanes() as lane,
    ):
        u, found = [values[start[axis, line] + step[axis] * i, lane] for i in range(cell.size)], []
        for i, (left, right) in enumerate(itertools.pairwise(gaps), 1):
            before = (u[i] - u[i - 1]) * (2 * right / (left + right))
            after = (u[i + 1] - u[i]) * (2 * left / (left + right))
            ripple = _RIPPLE * (absolute(u[i - 1]) + 2 * absolute(u[i]) + absolute(u[i + 1]))
            found.append(
                absolute(after - before) / (absolute(after) + absolute(before) + ripple + _TINY)
            )
        kernel.store([largest[lane]], [reduce(maximum, found, largest[lane])])
    return kernel
