"""One-dimensional summation-by-parts operators on Legendre–Gauss–Lobatto nodes."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.linalg
import scipy.special

from sbp_firedrake.errors import require_integer

MAX_DEGREE = 20


def require_degree(degree: object) -> int:
    return require_integer("degree", degree, at_least=1, at_most=MAX_DEGREE)


@dataclass(frozen=True, eq=False)
class LGLOperator:
    """This operator holds ascending nodes on [-1, 1], their weights w, and the derivative D.

    It has the summation-by-parts property: Q = diag(w) D satisfies Q + Qᵀ = diag(-1, 0, …, 0, 1).
    """

    nodes: np.ndarray
    weights: np.ndarray
    derivative: np.ndarray

    @property
    def size(self) -> int:
        return len(self.nodes)

    def stiffness_modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Solve QᵀQ v = λ diag(w²) v, for ascending λ and V with Vᵀ diag(w²) V = I."""
        # A singular value decomposition of W D W⁻¹ avoids squaring the condition number.
        scaled = self.weights[:, None] * self.derivative / self.weights
        _, singular_values, modes = scipy.linalg.svd(scaled)
        return singular_values[::-1] ** 2, modes[::-1].T / self.weights[:, None]


@cache
def lgl(degree: int) -> LGLOperator:
    """Return the LGL operator that differentiates polynomials of `degree` exactly."""
    degree = require_degree(degree)
    interior = scipy.special.roots_jacobi(degree - 1, 1, 1)[0] if degree > 1 else []
    nodes = np.concatenate([[-1.0], interior, [1.0]])
    nodes = (nodes - nodes[::-1]) / 2
    legendre = scipy.special.eval_legendre(degree, nodes)
    weights = 2 / (degree * (degree + 1) * legendre**2)
    weights = (weights + weights[::-1]) / 2
    gaps = nodes[:, None] - nodes + np.eye(degree + 1)
    derivative = np.sign(legendre[:, None] * legendre) * np.sqrt(weights / weights[:, None]) / gaps
    # Rows that sum to zero differentiate a constant exactly.
    np.fill_diagonal(derivative, 0)
    np.fill_diagonal(derivative, -derivative.sum(axis=1))
    for array in (nodes, weights, derivative):
        array.flags.writeable = False
    return LGLOperator(nodes, weights, derivative)


def interpolation_matrix(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the Lagrange polynomials of `nodes` (columns) evaluated at `points` (rows)."""
    identity = np.eye(len(nodes))
    factors = (points[:, None, None] - nodes) / (nodes[:, None] - nodes + identity)
    return np.where(identity == 1, 1.0, factors).prod(axis=2)


def apply_along(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    """Apply a 1D operator to `values` (cells, n, …, n, ...) along one `axis` of the cells."""
    return np.moveaxis(np.tensordot(matrix, values, (1, axis + 1)), 0, axis + 1)


def along_axes(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Apply a matrix, or one for each cell, along each axis of `values` (cells, nodes, k)."""
    count, width, before = len(values), values.shape[2], 1
    after = values.shape[1] * width
    for matrix in matrices:
        rows, columns = matrix.shape[-2:]
        after //= columns
        values = values.reshape(count, before, columns, after)
        values, before = matrix[..., None, :, :] @ values, before * rows
    return values.reshape(count, before, width)
