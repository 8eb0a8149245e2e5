"""The kernel that completes a viscous right-hand side with the neighbours' traces."""

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.kernels.group import GroupKernel, MappedCell
from sbp_firedrake.kernels.sizes import Sizes
from sbp_firedrake.reuse import reused


@reused
def neighbour_trace_kernel(sizes: Sizes, cell: MappedCell, needs_totals: bool) -> Kernel:
    """Return the kernel that adds the neighbours' half of the viscous face fluxes to dq/dt.

    It ends as an inviscid `cell_kernel` does, with the totals and the stage's update.
    """
    group = GroupKernel("neighbour_traces", sizes, cell)
    with group.face_points(0, len(sizes.diffused), "neighbour_traces") as (node, at, trace):
        rhs, factor = sizes.select(group.rhs.rows(node, at[-1])), -0.5 / cell.end_weight
        group.kernel.store(rhs, rhs + trace * (factor * group.inverse_jacobian[node, at[-1]]))
    if needs_totals:
        group.add_totals(group.rhs.rows)
    group.write_rhs_or_update(group.rhs.rows)
    return group.kernel
