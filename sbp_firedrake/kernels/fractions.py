"""The kernels that keep mass fractions between 0 and 1 over a forward Euler step.

They change only the partial densities' dq/dt, so a tracer stays passive.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from operator import mul

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.codegen.lanes import LANES
from sbp_firedrake.equations.base import MassFractions
from sbp_firedrake.reuse import reused
from sbp_firedrake.symbolic import Scalar, Vector, absolute, clip, if_less, maximum, minimum

# Keeps 0/0 away in a uniform cell.
_TINY = 1e-300
_ROUND_OFF = 1e-14


class _FractionKernel(Kernel):
    """Its ``sums`` and ``settings`` have some rows for each fraction."""

    def __init__(self, name: str, fractions: MassFractions, count: int, unknowns: int) -> None:
        super().__init__(name)
        self.fractions, self.count, self.size = fractions, count, len(fractions.unknowns)
        self.shape = count, unknowns, LANES
        self.weights = self.local("weights", count, LANES)

    def sums(self, row: int, lane: Scalar) -> Vector:
        return Vector(
            self.shared("sums")[(row * self.size + k) * LANES + lane] for k in range(self.size)
        )

    def settings(self, row: int) -> Vector:
        return Vector(self.shared("settings")[row * self.size + k] for k in range(self.size))

    @contextmanager
    def nodes(self, is_stepped: bool = True) -> Iterator[tuple[Scalar, Scalar, Scalar, Vector]]:
        """Loop over the nodes, and yield the index, lane, density and fractions after the step."""
        with self.loop(self.count) as index, self.lanes() as lane:
            state = self.local("states", *self.shape).rows(index, lane)
            if is_stepped:
                state = (
                    state
                    + self.local("rhs", *self.shape).rows(index, lane) * self.shared("step")[0]
                )
            density = sum(state[k] for k in self.fractions.density)
            yield index, lane, density, Vector(state[k] for k in self.fractions.unknowns) / density

    def change(self, index: Scalar, lane: Scalar, partial_densities: Vector) -> None:
        """Change dq/dt so that the step adds these `partial_densities`."""
        rhs = Vector(
            self.local("rhs", *self.shape)[index, k, lane] for k in self.fractions.unknowns
        )
        self.store_together(rhs, rhs + partial_densities / self.shared("step")[0])


@reused
def range_kernel(fractions: MassFractions, count: int, unknowns: int) -> Kernel:
    """Return the kernel that raises the two rows of ``sums`` to the largest Y and −Y."""
    kernel = _FractionKernel("fraction_range", fractions, count, unknowns)
    with kernel.nodes(is_stepped=False) as (_, lane, _, values):
        targets = [*kernel.sums(0, lane), *kernel.sums(1, lane)]
        kernel.store(targets, map(maximum, targets, [*values, *-values]))
    return kernel


@reused
def scaling_kernel(fractions: MassFractions, count: int, unknowns: int) -> Kernel:
    """Return the kernel that scales the fractions about their mean in each cell, into [0, 1].

    This is the limiter of Zhang and Shu (J. Comput. Phys. 229, 2010). It acts on the fractions
    whose ``settings`` are 1. It adds to the rows of ``sums``: the mass by which the means
    themselves are out of bounds, the number of means that are so beyond round-off, and ∫ρY(1 − Y).
    """
    kernel = _FractionKernel("fraction_scaling", fractions, count, unknowns)
    mass, (totals, lows, highs) = (
        kernel.registers(LANES),
        (kernel.registers(kernel.size, LANES) for _ in range(3)),
    )
    with kernel.lanes() as lane:
        kernel.store([mass[lane], *totals.rows(lane)], [0.0] * (1 + kernel.size))
        kernel.store(
            [*lows.rows(lane), *highs.rows(lane)], [0.0] * kernel.size + [1.0] * kernel.size
        )
    with kernel.nodes() as (index, lane, density, values):
        weight, low, high = kernel.weights[index, lane] * density, lows.rows(lane), highs.rows(lane)
        kernel.store(
            [mass[lane], *totals.rows(lane), *low, *high],
            [
                mass[lane] + weight,
                *(totals.rows(lane) + values * weight),
                *map(minimum, low, values),
                *map(maximum, high, values),
            ],
        )
    means, losses, owned = (
        kernel.registers(kernel.size, LANES),
        kernel.registers(kernel.size, LANES),
        kernel.local("owned", LANES),
    )
    with kernel.lanes() as lane:
        found = totals.rows(lane) / mass[lane]
        lost = Vector(map(_loss, found, lows.rows(lane), highs.rows(lane), kernel.settings(0)))
        if fractions.unknowns == fractions.density:  # One θ for all species keeps the density.
            lost = Vector([reduce(maximum, lost)] * kernel.size)
        excess = Vector(x - clip(x) for x in found) * owned[lane]
        is_out = Vector(if_less(_ROUND_OFF, absolute(x), 1.0, 0.0) for x in excess)
        net, number = kernel.sums(0, lane), kernel.sums(1, lane)
        kernel.store(
            [*means.rows(lane), *losses.rows(lane), *net, *number],
            [*found, *lost, *(net + excess * mass[lane]), *(number + is_out)],
        )
    with kernel.nodes() as (index, lane, density, values):
        changes = Vector(map(mul, means.rows(lane) - values, losses.rows(lane)))
        mixed = Vector(map(_mixedness, values + changes)) * (
            kernel.weights[index, lane] * density * owned[lane]
        )
        kernel.store(kernel.sums(2, lane), kernel.sums(2, lane) + mixed)
        kernel.change(index, lane, changes * density)
    return kernel


def _loss(mean: Scalar, low: Scalar, high: Scalar, is_active: Scalar) -> Scalar:
    """Return 1 − θ, given the least value or 0, and the largest or 1."""
    below, above = -low / maximum(mean - low, _TINY), (high - 1) / maximum(high - mean, _TINY)
    return is_active * minimum(maximum(below, above), 1.0)


def _mixedness(fraction: Scalar) -> Scalar:
    return clip(fraction) * (1 - clip(fraction))


@reused
def redistribution_kernel(fractions: MassFractions, count: int, unknowns: int) -> Kernel:
    """Return the kernel that clips the active fractions, and adds a multiple of Y(1 − Y) to them.

    The two rows of ``settings`` are 1 for an active fraction, and that multiple.
    """
    kernel = _FractionKernel("fraction_redistribution", fractions, count, unknowns)
    with kernel.nodes() as (index, lane, density, values):
        terms = zip(values, kernel.settings(0), kernel.settings(1), strict=True)
        changes = Vector(on * (clip(x) - x + factor * _mixedness(x)) for x, on, factor in terms)
        kernel.change(index, lane, changes * density)
    return kernel
