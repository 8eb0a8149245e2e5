"""A pointwise positivity limiter for output between the nodes.

Near a shock, a polynomial that is positive at its nodes may be negative between them. There it is
blended with the multilinear interpolant of the nearest nodes, which is bounded by their values.
Unlike the Zhang–Shu limiter in `adapt.transfer`, this one keeps the nodal values and not the cell's
mean, and no point's value depends on which other points are requested.
"""

import numpy as np

from sbp_firedrake.equations.base import Equations
from sbp_firedrake.equations.structure import fractions_of
from sbp_firedrake.inputs.validity import positive_quantities
from sbp_firedrake.operators import apply_along, interpolation_matrix
from sbp_firedrake.symbolic import columns, evaluate

# Limiting starts where a positive quantity falls to this fraction of its cell's nodal minimum.
_ONSET = 0.1
_FRACTION_SLACK = 1e-9


def linear_matrix(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the matrix of piecewise linear interpolation, which is constant past the end nodes."""
    return np.stack([np.interp(points, nodes, row) for row in np.eye(len(nodes))], axis=-1)


def positives(equations: Equations, primitives: np.ndarray) -> np.ndarray:
    """Return the positive quantities (..., quantities) of `primitives` (..., unknowns)."""
    rows = primitives.reshape(-1, primitives.shape[-1])
    with np.errstate(all="ignore"):
        states = evaluate(equations.conserved(columns(rows)), rows.shape[:1])
    found = list(positive_quantities(equations, states).values())
    return np.reshape(found, (len(found), len(rows))).T.reshape(*primitives.shape[:-1], len(found))


def polynomial_weight(found: np.ndarray, minima: np.ndarray) -> np.ndarray:
    """Return the polynomial's weight θ in the blend, which is 0 where it is not positive.

    `found` has the positive quantities at the points along its last axis, and `minima` their nodal
    minima in each point's cell. A quantity that is not positive at the nodes is ignored.
    """
    with np.errstate(all="ignore"):
        thetas = np.where(minima > 0, np.nan_to_num(found / (_ONSET * minima)), 1.0)
    return thetas.min(axis=-1, initial=1.0).clip(min=0)


def blend(theta: np.ndarray, polynomial: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Return θ `polynomial` + (1 − θ) `linear`, where these have one more axis than θ."""
    return theta[..., None] * polynomial + (1 - theta[..., None]) * linear


def clip_fractions(
    equations: Equations, values: np.ndarray, nodal: np.ndarray, cells: np.ndarray
) -> None:
    """Clip the mass fractions in primitive `values` to [0, 1], where their cell's nodes are so.

    `values` has a row for each of `cells`, which index the `nodal` values (cells, nodes, unknowns).
    """
    if not (fractions := fractions_of(equations)):
        return

    def parts(primitives: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        states = np.array(evaluate(equations.conserved(columns(primitives)), primitives.shape[:-1]))
        density = states[..., fractions.density].sum(axis=-1, keepdims=True)
        return states, density, states[..., fractions.unknowns] / density

    is_bounded = (abs(parts(nodal)[2] - 0.5) <= 0.5 + _FRACTION_SLACK).all(axis=1)
    states, density, found = parts(values)
    clipped = np.where(is_bounded[cells], found.clip(0, 1), found)
    states[:, fractions.unknowns], changed = clipped * density, (clipped != found).any(axis=1)
    values[changed] = evaluate(equations.primitives(columns(states[changed])), (changed.sum(),))


class GridLimiter:
    """This interpolates cell values (cells, n, …, n, k) from 1D `nodes` to a grid of 1D `points`.

    It is plain polynomial interpolation until `keep_positive` or `keep_physical` is called.
    """

    def __init__(self, nodes: np.ndarray, points: np.ndarray) -> None:
        self._is_identity = len(nodes) == len(points) and np.allclose(nodes, points, 0, 1e-14)
        self._polynomial = interpolation_matrix(nodes, points)
        self._linear = linear_matrix(nodes, points)
        self._theta: np.ndarray | None = None

    def _apply(self, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
        for axis in () if self._is_identity else range(values.ndim - 2):
            values = apply_along(matrix, values, axis)
        return values

    def _limit(self, nodal: np.ndarray, found: np.ndarray) -> None:
        minima = nodal.min(axis=tuple(range(1, nodal.ndim - 1)), keepdims=True)
        theta = polynomial_weight(found, minima)
        self._theta = theta if self._theta is None else np.minimum(self._theta, theta)

    def keep_positive(self, values: np.ndarray) -> None:
        """Limit wherever the polynomial of one of these nodal `values` falls too near zero."""
        self._limit(values, self._apply(self._polynomial, values))

    def keep_physical(self, equations: Equations, primitives: np.ndarray) -> None:
        """Limit wherever the polynomials of these nodal `primitives` are nearly inadmissible."""
        found = positives(equations, self._apply(self._polynomial, primitives))
        self._limit(positives(equations, primitives), found)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        result = self._apply(self._polynomial, values)
        if self._theta is not None and not self._is_identity:
            cells = (self._theta < 1).any(axis=tuple(range(1, self._theta.ndim)))
            linear = self._apply(self._linear, values[cells])
            result[cells] = blend(self._theta[cells], result[cells], linear)
        return result
