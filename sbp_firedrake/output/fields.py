"""Named fields of a state, cell by cell, as arrays of shape (cells, n, …, n, ...) on LGL nodes."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from sbp_firedrake.constants import value_of
from sbp_firedrake.equations.euler import Euler
from sbp_firedrake.kernels.metrics import cofactors
from sbp_firedrake.meshes.layout import values_on
from sbp_firedrake.operators import interpolation_matrix
from sbp_firedrake.schemes.scheme import Scheme
from sbp_firedrake.symbolic import columns, evaluate

_GAS_FIELDS = ("density", "velocity", "temperature", "pressure", "mach", "schlieren")
_TURNING_FIELDS = ("vorticity", "q_criterion")


def _along(matrix: np.ndarray, axis: int, values: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.tensordot(matrix, values, axes=(1, axis + 1)), 0, axis + 1)


def resample(
    values: np.ndarray, nodes: np.ndarray, points: np.ndarray, dimension: int
) -> np.ndarray:
    """Interpolate in each cell from one set of 1D nodes to another."""
    if len(nodes) == len(points) and np.allclose(nodes, points, rtol=0, atol=1e-14):
        return values
    for axis in range(dimension):
        values = _along(interpolation_matrix(nodes, points), axis, values)
    return values


def cell_values(function: fd.Function, points: np.ndarray) -> np.ndarray:
    """A nodal Function on the grid of 1D `points` in each owned cell."""
    dimension = function.function_space().mesh().topological_dimension
    return values_on(function, points).reshape(-1, *[len(points)] * dimension, *function.ufl_shape)


def field_names(scheme: Scheme) -> tuple[str, ...]:
    names = scheme.equations.primitive_names
    if isinstance(scheme.equations, Euler):
        names = _GAS_FIELDS + (_TURNING_FIELDS if scheme.cell.dimension > 1 else ())
    return (*names, "alpha") if scheme.system.captures_shocks else tuple(names)


def vector_names(scheme: Scheme) -> tuple[str, ...]:
    """The fields that have a component for each dimension. In two, vorticity is a scalar."""
    if not isinstance(scheme.equations, Euler):
        return ()
    return ("velocity", "vorticity") if scheme.cell.dimension == 3 else ("velocity",)


class Fields:
    """A state's `field_names`. Derivatives are those of each cell's own polynomial."""

    def __init__(self, scheme: Scheme, q: fd.Function) -> None:
        self._equations, self._cell = scheme.equations, scheme.cell
        self._dimension, self.nodes = scheme.cell.dimension, scheme.cell.operator.nodes
        self.positions = cell_values(scheme.nodes, self.nodes)
        shape, unknowns = self.positions.shape[:-1], len(self._equations.conserved_names)
        states = columns(cell_values(q, self.nodes).reshape(*shape, unknowns))
        self._primitives = evaluate(self._equations.primitives(states), shape)
        self._scheme: Any = scheme
        self._q = q
        self._corner = (slice(None), *[slice(1)] * self._dimension)

    def _slopes(self, values: np.ndarray) -> np.ndarray:
        derivative = self._cell.operator.derivative
        return np.stack([_along(derivative, axis, values) for axis in range(self._dimension)], -2)

    @cached_property
    def _metrics(self) -> tuple[np.ndarray, np.ndarray]:
        slopes = self._slopes(self.positions - self.positions[self._corner])
        tangents = [columns(slopes[..., axis, :]) for axis in range(self._dimension)]
        rows = [cofactors(axis, *tangents) for axis in range(self._dimension)]
        terms = np.stack([evaluate(row, slopes.shape[:-2]) for row in rows], axis=-2)
        return terms, (terms[..., 0, :] * slopes[..., 0, :]).sum(axis=-1)

    @property
    def left_handed(self) -> np.ndarray:
        return self.jacobian[self._corner].ravel() < 0

    @property
    def jacobian(self) -> np.ndarray:
        """J, which is negative in a left-handed cell."""
        return self._metrics[1]

    @cached_property
    def _velocity_gradient(self) -> np.ndarray:
        """∂u_i/∂x_m, in the last two axes."""
        return self._gradient(slice(1, 1 + self._dimension))

    def _gradient(self, primitives: slice) -> np.ndarray:
        slopes = self._slopes(self._primitives[..., primitives]) / self.jacobian[..., None, None]
        return np.swapaxes(slopes, -1, -2) @ self._metrics[0]

    def integral(self, values: np.ndarray) -> float:
        """Over this rank's cells."""
        weights = self._cell.weights
        return float(((values * np.abs(self.jacobian)).reshape(-1, len(weights)) @ weights).sum())

    def magnitude(self, name: str) -> np.ndarray:
        values = self.values(name)
        return (
            np.linalg.norm(values, axis=-1) if values.ndim == self.positions.ndim else abs(values)
        )

    def values(
        self, name: str, points: np.ndarray | None = None, cells: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """A field in some `cells`, at the nodes or on the grid of 1D `points`."""

        def sampled(values: np.ndarray) -> np.ndarray:
            grid = self.nodes if points is None else points
            return resample(values[cells], self.nodes, grid, self._dimension)

        def primitive(index: int | slice) -> np.ndarray:
            return sampled(self._primitives[..., index])

        gas = self._equations
        if name == "alpha" and self._scheme.system.captures_shocks:
            alpha = np.repeat(self._scheme.cell_blending(self._q), self._cell.node_count)
            return sampled(alpha.reshape(-1, *self._cell.shape))
        if not isinstance(gas, Euler):
            return primitive(gas.primitive_names.index(name))
        velocity, temperature = slice(1, 1 + self._dimension), 1 + self._dimension
        gamma, gas_constant = value_of(gas.gamma), value_of(gas.gas_constant)
        match name:
            case "density":
                return primitive(0)
            case "velocity":
                return primitive(velocity)
            case "temperature":
                return primitive(temperature)
            case "pressure":
                return primitive(0) * gas_constant * primitive(temperature)
            case "mach":
                # Between nodes, an under-resolved temperature may dip below zero.
                sound = np.sqrt(gamma * gas_constant * np.abs(primitive(temperature)))
                return np.linalg.norm(primitive(velocity), axis=-1) / sound
            case "schlieren":
                return np.linalg.norm(sampled(self._gradient(slice(1)))[..., 0, :], axis=-1)
            case "vorticity":
                gradient = self._velocity_gradient
                entries = (1, 0) if self._dimension == 2 else ([2, 0, 1], [1, 2, 0])
                return sampled((gradient - np.swapaxes(gradient, -1, -2))[..., *entries])
            case "q_criterion":
                return -0.5 * np.einsum("...im,...mi->...", *[sampled(self._velocity_gradient)] * 2)
        raise KeyError(name)
