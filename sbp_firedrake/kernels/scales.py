"""The kernel that estimates a flow's spectral radii, and the magnitudes of its unknowns."""

import itertools
import math
from functools import reduce

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.codegen.lanes import LANES
from sbp_firedrake.equations.base import Equations, Node
from sbp_firedrake.kernels.node_store import diffusivity_at, node_at
from sbp_firedrake.reference_cell import ReferenceCell
from sbp_firedrake.reuse import reused
from sbp_firedrake.symbolic import Scalar, Vector, absolute, maximum, unit_vectors

# Keeps 0/0 away where nothing moves.
_TINY = 1e-150
# This many rows of the result come before the magnitudes.
RATES = 3


def fastest_wave(equations: Equations, node: Node, dimension: int) -> Scalar:
    return reduce(maximum, [equations.wave_speed(node, axis) for axis in unit_vectors(dimension)])


def inverse_step(speed: Scalar, diffusivity: Scalar, inverse_spacing: Scalar) -> Scalar:
    """Return the reciprocal of a conservative estimate of the stable explicit step."""
    return (speed + diffusivity * inverse_spacing * (1 / 3)) * inverse_spacing


def _sample_directions(dimension: int) -> list[Vector]:
    """Return unit vectors along the axes and diagonals, since a cell may have any orientation."""
    directions = [
        direction
        for direction in itertools.product((-1, 0, 1), repeat=dimension)
        if direction > (0,) * dimension
    ]
    return [Vector(each / math.hypot(*direction) for each in direction) for direction in directions]


@reused
def scales_kernel(equations: Equations, cell: ReferenceCell) -> Kernel:
    """Return the kernel that raises ``largest`` to the `SpectralRadii` and the magnitudes.

    An unknown's magnitude is at least that of its flux over the wave speed, which has the same
    units. So the momentum of a gas at rest has a magnitude.
    """
    kernel, unknowns = Kernel("scales"), len(equations.conserved_names)
    states = kernel.local("states", cell.node_count, unknowns, LANES)
    widths, largest = kernel.local("inverse_widths", RATES, LANES), kernel.shared("largest")
    with kernel.loop(cell.node_count) as index, kernel.lanes() as lane:
        inverse_spacing, metric_norms, squared_metric_norms = widths.rows(lane)
        state = states.rows(index, lane)
        node, axes = node_at(kernel, equations, states, index, lane), unit_vectors(cell.dimension)
        speed = fastest_wave(equations, node, cell.dimension)
        flux_scales = [equations.flux(node, axis) / (speed + _TINY) for axis in axes]
        speeds = [
            equations.wave_speed(node, direction)
            for direction in _sample_directions(cell.dimension)
        ]
        diffusivity = diffusivity_at(kernel, equations, node, cell.node_count, index, lane)
        values = [
            inverse_step(speed, diffusivity, inverse_spacing),
            reduce(maximum, speeds) * metric_norms,
            diffusivity * squared_metric_norms,
            *(
                reduce(maximum, map(absolute, each))
                for each in zip(state, *flux_scales, strict=True)
            ),
        ]
        targets = [largest[row * LANES + lane] for row in range(len(values))]
        kernel.store(targets, map(maximum, targets, values))
    return kernel


@reused
def maxima_kernel(equations: Equations, cell: ReferenceCell) -> Kernel:
    """Return the kernel that raises ``largest`` to the values of the equations' `mesh_maxima`."""
    kernel = Kernel("mesh_maxima")
    states = kernel.local("states", cell.node_count, len(equations.conserved_names), LANES)
    with kernel.loop(cell.node_count) as index, kernel.lanes() as lane:
        values = equations.mesh_maxima(node_at(kernel, equations, states, index, lane)).values()
        targets = [kernel.shared("largest")[row * LANES + lane] for row in range(len(values))]
        kernel.store(targets, map(maximum, targets, values))
    return kernel
