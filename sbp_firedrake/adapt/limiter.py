"""The scaling limiter that keeps a transferred state admissible, on (cells, nodes, unknowns)."""

import numpy as np

from sbp_firedrake.equations.base import Equations
from sbp_firedrake.inputs.validity import positive_quantities

# The limiter keeps each positive quantity above this fraction of the old cell's minimum.
FLOOR = 0.5


def cell_minima(equations: Equations, values: np.ndarray) -> np.ndarray:
    """Return each cell's minimum of each positive quantity, with shape (cells, quantities)."""
    quantities = positive_quantities(equations, values.reshape(-1, values.shape[2])).values()
    least = [each.reshape(values.shape[:2]).min(axis=1) for each in quantities]
    return np.reshape(least, (len(least), len(values))).T


def zhang_shu_theta(
    equations: Equations, values: np.ndarray, means: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """Return each cell's θ for which mean + θ (values − mean) stays above `floors`.

    This is the scaling limiter of Zhang and Shu (J. Comput. Phys. 229, 2010,
    doi:10.1016/j.jcp.2010.08.016). The quantities are limited in turn. Each θ comes from linear
    interpolation, which is safe for a concave quantity such as the pressure.
    """
    theta = np.ones(len(values))
    for k, at_mean in enumerate(positive_quantities(equations, means).values()):
        blend = means[:, None] + theta[:, None, None] * (values - means[:, None])
        lowest = cell_minima(equations, blend)[:, k]
        floor = np.minimum(floors[:, k], FLOOR * at_mean)
        low = lowest < floor
        theta[low] *= ((at_mean - floor)[low] / (at_mean - lowest)[low]).clip(0, 1)
    return theta


def integrals(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each cell's integrals of the `values`, and last its volume."""
    return np.hstack([(weights[:, None] @ values)[:, 0], weights.sum(axis=1, keepdims=True)])


def as_means(integrals: np.ndarray) -> np.ndarray:
    return integrals[:, :-1] / integrals[:, -1:]
