"""The kernel for the diffusivity that depends on gradients, which the time steps must respect."""

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.codegen.lanes import LANES
from sbp_firedrake.equations.base import Node
from sbp_firedrake.equations.faces import NumericalFluxes
from sbp_firedrake.equations.structure import placeholder_gradient
from sbp_firedrake.kernels.cells import NO_SOURCES, CellKernel
from sbp_firedrake.kernels.group import MappedCell
from sbp_firedrake.reuse import reused
from sbp_firedrake.symbolic import Scalar, dot


class _DiffusivityKernel(CellKernel):
    def uses(self, a: Node, b: Node) -> list[Scalar]:
        return [
            self.equations.added_diffusivity(a, placeholder_gradient(self.equations, self.axes))
        ]

    def complete(self, may_update: bool = False) -> Kernel:
        kernel, derivative = self.kernel, self.cell.operator.derivative.tolist()
        self.load_nodes()
        with (
            self.each_line() as (axis, line),
            kernel.loop(self.sizes.gradient_variables) as k,
            kernel.lanes() as lane,
        ):
            nodes = [self.on_line(axis, line, i) for i in range(self.size)]
            values = [self.variables[node, k, lane] for node in nodes]
            kernel.store(
                [self.by_axis[node, axis, k, lane] for node in nodes],
                [dot(row, values) for row in derivative],
            )
        with kernel.loop(self.count) as index, kernel.lanes() as lane:
            node, (_, gradient) = (
                self.nodes.load(index, lane),
                self.metrics_and_gradient(index, lane),
            )
            target = kernel.local("added_diffusivity", self.count, LANES)[index, lane]
            kernel.store([target], [self.equations.added_diffusivity(node, gradient)])
        return kernel


@reused
def added_diffusivity_kernel(numerical_fluxes: NumericalFluxes, cell: MappedCell) -> Kernel:
    """Return the kernel that writes ``added_diffusivity``, from each cell's own derivatives."""
    return _DiffusivityKernel("added_diffusivity", numerical_fluxes, cell, NO_SOURCES).complete()
