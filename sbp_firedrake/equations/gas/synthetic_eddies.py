"""Turbulent inflow by the synthetic eddy method (Jarrin et al., Int. J. Heat Fluid Flow 27, 2006).

The eddies fill all space, one in each cube of a lattice, and are carried by the mean flow. Each
one's place and signs are a hash of the seed and its cube, so there is no state to store or share.
"""

from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from sbp_firedrake.constants import is_ufl
from sbp_firedrake.equations.base import Node
from sbp_firedrake.equations.boundary_conditions import BoundaryPoint, FarField
from sbp_firedrake.equations.gas.euler import Euler
from sbp_firedrake.equations.parameters import Parameter
from sbp_firedrake.errors import require_integer, require_number
from sbp_firedrake.symbolic import Scalar, Vector, dot, if_less, maximum, minimum, sqrt

# A tent-shaped eddy has an integral length scale of this fraction of its radius.
_LENGTH_OVER_RADIUS = 0.75


def _mixed(bits: np.ndarray) -> np.ndarray:
    """Return the SplitMix64 hash of unsigned integers."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


class _FrozenEddies:
    """This field has uncorrelated components of unit variance."""

    steady = False

    def __init__(self, radius: float, seed: int) -> None:
        self._radius, self._seed = radius, seed

    def __call__(self, points: np.ndarray, t: float) -> np.ndarray:
        scaled, dimension = points.T[:, :, None] / self._radius, points.shape[1]
        offsets = np.array(list(product((-1, 0, 1), repeat=dimension))).T[:, None]
        cubes = np.floor(scaled).astype(np.int64) + offsets
        bits, shape = _mixed(np.full(1, self._seed, np.uint64)), 1.5 ** (dimension / 2)
        for along in cubes:
            bits = _mixed(bits ^ along.view(np.uint64))
        words = [bits >> np.uint64(21 * m) for m in range(dimension)]
        for x, cube, word in zip(scaled, cubes, words, strict=True):
            centre = cube + (word & np.uint64(2**20 - 1)) * 2.0**-20
            shape = shape * (1 - abs(x - centre)).clip(min=0)
        return np.column_stack(
            [np.where(x & np.uint64(2**20), shape, -shape).sum(1) for x in words]
        )


def _shape(value: Any) -> tuple[int, ...]:
    """Return the shape of UFL, an array, or nested lists that may hold UFL."""
    if isinstance(value, list | tuple) and value:
        return (len(value), *min(map(_shape, value)))
    return value.ufl_shape if is_ufl(value) else np.shape(value)


def _cholesky(stresses: Vector, dimension: int) -> list[list[Scalar]]:
    """Return the rows of the lower factor of a covariance, which may be singular."""
    entries = dict(zip(combinations_with_replacement(range(dimension), 2), stresses, strict=True))
    rows: list[list[Scalar]] = []
    for i in range(dimension):
        row: list[Scalar] = []
        rows.append(row)
        for j in range(i + 1):
            rest = entries[j, i] - (dot(row, rows[j][:j]) if j else 0.0)
            pivot = rows[j][j] if j < i else None
            row.append(
                sqrt(maximum(rest, 0.0))
                if pivot is None
                else rest * pivot / (pivot * pivot + 1e-200)
            )
    return rows


class SyntheticEddies(FarField):
    """This inflow adds synthetic turbulence with given Reynolds stresses to a mean state.

    The fluctuations depend only on the position, the time and the seed, so they are the same on any
    number of ranks and after a restart. A subsonic inflow imposes the velocity and the temperature,
    and takes its pressure from inside.

    Parameters
    ----------
    state
        The mean primitive variables, as numbers, a UFL expression or a function ``f(x, t)``. The
        eddies move with the mean of this velocity over the boundary.
    reynolds_stress
        The covariance of the velocity, as a symmetric matrix of numbers or of UFL. A function
        ``f(x, t)`` gives its upper triangle, in the order xx, xy, xz, yy, yz, zz.
    length
        The integral length scale. The mesh should have several nodes within it.
    seed
        An integer that selects the eddies.

    Examples
    --------
    >>> inflow = sbp.SyntheticEddies((1.0, 0.3, 0.0, 1.0), [[4e-4, -1e-4], [-1e-4, 1e-4]], 0.1)
    """

    applies_to = Euler

    def __init__(self, state: Any, reynolds_stress: Any, length: float, *, seed: int = 0) -> None:
        super().__init__(state)
        self.reynolds_stress, self.length = (
            reynolds_stress,
            require_number("length", length, above=0),
        )
        self.seed = require_integer("seed", seed, at_least=0, at_most=2**64 - 1)

    def _upper_triangle(self, dimension: int) -> Any:
        given = self.reynolds_stress
        shape = _shape(given)
        if len(shape) < 2:
            return given
        if shape != (dimension, dimension):
            raise ValueError(
                f"The reynolds_stress of SyntheticEddies has shape {shape}, but this mesh needs "
                f"{(dimension, dimension)}."
            )
        pairs = list(combinations_with_replacement(range(dimension), 2))
        for upper, lower in [(given[i][j], given[j][i]) for i, j in pairs]:
            if not (
                is_ufl(upper) or is_ufl(lower) or np.isclose(upper, lower, atol=0, equal_nan=True)
            ):
                raise ValueError("The reynolds_stress of SyntheticEddies must be symmetric.")
        return [given[i][j] for i, j in pairs]

    def data(self, equations: Any) -> dict[str, Parameter]:
        size = equations.dimension
        return super().data(equations) | {
            "reynolds_stress": Parameter(
                self._upper_triangle(size), size * (size + 1) // 2, "covariance"
            ),
            "eddies": Parameter(
                _FrozenEddies(self.length / _LENGTH_OVER_RADIUS, self.seed), size, "convected"
            ),
        }

    def outer(self, point: BoundaryPoint) -> Node:
        gas, inner, normal, mean = point.equations, point.inner, point.normal, super().outer(point)
        factor, noise = _cholesky(point.data["reynolds_stress"], len(normal)), point.data["eddies"]
        velocity = mean.velocity + Vector(dot(row, noise[: len(row)]) for row in factor)
        # The outgoing sound wave sets the pressure, in a form that stays positive.
        rise = gas.gamma * dot(inner.velocity - velocity, normal) / gas.sound_speed(inner)
        pressure = inner.pressure * (1 + maximum(rise, 0.0)) / (1 - minimum(rise, 0.0))
        pressure = if_less(gas.outflow_mach(mean, normal), -1.0, mean.pressure, pressure)
        others = gas.primitives(mean.state)[len(normal) + 1 :]
        return point.node(
            gas.conserved(Vector([mean.density * pressure / mean.pressure, *velocity, *others]))
        )
