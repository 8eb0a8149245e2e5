"""Named fields of a state, cell by cell, as arrays of shape (cells, n, n, n, ...) on LGL nodes."""

from functools import cached_property

import firedrake as fd
import numpy as np

from sbp_firedrake.equations.euler import Euler
from sbp_firedrake.meshes.layout import cell_nodes, owned_cells, tensor_grid
from sbp_firedrake.operators import interpolation_matrix, lgl
from sbp_firedrake.schemes.scheme import Scheme
from sbp_firedrake.symbolic import columns, evaluate

GAS_FIELDS = ("density", "velocity", "temperature", "pressure", "mach", "vorticity", "q_criterion")


def _along(matrix: np.ndarray, axis: int, values: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.tensordot(matrix, values, axes=(1, axis + 1)), 0, axis + 1)


def resample(values: np.ndarray, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Interpolate in each cell from one set of 1D nodes to another."""
    if len(nodes) == len(points) and np.allclose(nodes, points, rtol=0, atol=1e-14):
        return values
    for axis in range(3):
        values = _along(interpolation_matrix(nodes, points), axis, values)
    return values


def cell_values(function: fd.Function, points: np.ndarray) -> np.ndarray:
    """A nodal Function on the grid of 1D `points` in each owned cell."""
    space = function.function_space()
    grid = tensor_grid(space)
    assert grid is not None
    nodes = cell_nodes(space, slice(owned_cells(space.mesh())))
    values = function.dat.data_ro[nodes.reshape(-1, *[len(grid[0])] * 3)]
    return resample(values, grid[0], points)


def field_names(scheme: Scheme) -> tuple[str, ...]:
    return GAS_FIELDS if isinstance(scheme.equations, Euler) else scheme.equations.primitive_names


class Fields:
    """A state's `field_names`. Derivatives are those of each cell's own polynomial."""

    def __init__(self, scheme: Scheme, q: fd.Function) -> None:
        self._equations, self._operator = scheme.equations, lgl(scheme.degree)
        self.nodes = self._operator.nodes
        self.positions = cell_values(scheme.nodes, self.nodes)
        shape = self.positions.shape[:-1]
        states = columns(cell_values(q, self.nodes).reshape(*shape, scheme._unknowns))
        self._primitives = evaluate(self._equations.primitives(states), shape)

    def _slopes(self, values: np.ndarray) -> np.ndarray:
        return np.stack([_along(self._operator.derivative, axis, values) for axis in range(3)], -2)

    @cached_property
    def _metrics(self) -> tuple[np.ndarray, np.ndarray]:
        tangents = self._slopes(self.positions - self.positions[:, :1, :1, :1])
        terms = np.cross(np.roll(tangents, -1, axis=-2), np.roll(tangents, -2, axis=-2))
        return terms, (terms[..., 0, :] * tangents[..., 0, :]).sum(axis=-1)

    @property
    def jacobian(self) -> np.ndarray:
        """J, which is negative in a left-handed cell."""
        return self._metrics[1]

    @cached_property
    def _velocity_gradient(self) -> np.ndarray:
        """∂u_i/∂x_m, in the last two axes."""
        slopes = self._slopes(self._primitives[..., 1:4]) / self.jacobian[..., None, None]
        return np.swapaxes(slopes, -1, -2) @ self._metrics[0]

    def integral(self, values: np.ndarray) -> float:
        """Over this rank's cells."""
        weights = self._operator.cell_weights
        return float(((values * np.abs(self.jacobian)).reshape(-1, len(weights)) @ weights).sum())

    def values(
        self, name: str, points: np.ndarray | None = None, cells: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """A field in some `cells`, at the nodes or on the grid of 1D `points`."""

        def sampled(values: np.ndarray) -> np.ndarray:
            return resample(values[cells], self.nodes, self.nodes if points is None else points)

        def primitive(index: int | slice) -> np.ndarray:
            return sampled(self._primitives[..., index])

        gas = self._equations
        if not isinstance(gas, Euler):
            return primitive(gas.primitive_names.index(name))
        match name:
            case "density":
                return primitive(0)
            case "velocity":
                return primitive(slice(1, 4))
            case "temperature":
                return primitive(4)
            case "pressure":
                return primitive(0) * gas.gas_constant * primitive(4)
            case "mach":
                # Between nodes, an under-resolved temperature may dip below zero.
                sound = np.sqrt(gas.gamma * gas.gas_constant * np.abs(primitive(4)))
                return np.linalg.norm(primitive(slice(1, 4)), axis=-1) / sound
            case "vorticity":
                gradient = self._velocity_gradient
                return sampled(
                    (gradient - np.swapaxes(gradient, -1, -2))[..., [2, 0, 1], [1, 2, 0]]
                )
            case "q_criterion":
                return -0.5 * np.einsum("...im,...mi->...", *[sampled(self._velocity_gradient)] * 2)
        raise KeyError(name)
