"""The kernel that finds how fast a flow can change, and how large its variables are."""

from functools import reduce

import numpy as np

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.equations.base import Equations, Node
from sbp_firedrake.reference_cell import ReferenceCell
from sbp_firedrake.symbolic import Scalar, Vector, absolute, maximum, unit_vectors

# Keeps 0/0 away where nothing moves.
_TINY = 1e-150


def fastest_wave(equations: Equations, node: Node, dimension: int) -> Scalar:
    return reduce(maximum, [equations.wave_speed(node, axis) for axis in unit_vectors(dimension)])


def inverse_step(
    equations: Equations, node: Node, speed: Scalar, inverse_spacing: Scalar
) -> Scalar:
    """One over a cautious estimate of the stable explicit step."""
    diffusion = equations.largest_diffusivity(node) * inverse_spacing * (1 / 3)
    return (speed + diffusion) * inverse_spacing


def scales_kernel(equations: Equations, cell: ReferenceCell) -> Kernel:
    """Raise ``largest`` to one over a stable step, and then to the size of each unknown.

    An unknown's size is also that of its flux over the wave speed, which has the same units. So
    the momentum of a gas at rest has a size.
    """
    kernel, unknowns = Kernel("scales"), len(equations.conserved_names)
    states, largest = kernel.shared("states"), kernel.shared("largest")
    first = kernel.local("first_node", 1, dtype=np.int32)[0]
    inverse_spacing = kernel.local("inverse_spacing", 1)[0]
    with kernel.loop(cell.node_count) as index:
        state = Vector(states[(first + index) * unknowns + k] for k in range(unknowns))
        node, axes = equations.node(state), unit_vectors(cell.dimension)
        speed = fastest_wave(equations, node, cell.dimension)
        carried = [equations.flux(node, axis) / (speed + _TINY) for axis in axes]
        sizes = [reduce(maximum, map(absolute, each)) for each in zip(state, *carried, strict=True)]
        targets = [largest[k] for k in range(1 + unknowns)]
        values = [inverse_step(equations, node, speed, inverse_spacing), *sizes]
        kernel.store(targets, map(maximum, targets, values))
    return kernel
