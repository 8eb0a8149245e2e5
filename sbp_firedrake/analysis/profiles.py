"""Means over the planes normal to an axis, on a mesh whose cells lie in layers."""

import numpy as np
from mpi4py import MPI

from sbp_firedrake.errors import format_point
from sbp_firedrake.operators import interpolation_matrix
from sbp_firedrake.parallel import gather_rows, global_min

# Coordinates are equal if they differ by less than this fraction of a cell's thickness.
_TOLERANCE = 1e-6


def _merged(coordinates: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values in rising order, and each coordinate's index among them."""
    values = np.sort(coordinates.ravel())
    distinct = values[np.diff(values, prepend=-np.inf) > tolerance]
    return distinct, np.searchsorted(distinct, coordinates, side="right") - 1


def plane_means(
    comm: MPI.Comm,
    line: np.ndarray,
    positions: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    axis: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates of the planes of nodes, and the means of `values` over each.

    The arrays have the shape (cells, n, …, n, ...), on the 1D nodes `line`, and `weights` are the
    nodes' volumes. The call is collective, and every rank gets the same result.
    """
    size, dimension, width = len(line), positions.shape[-1], values.shape[-1]
    heights, integrals = np.empty((len(values), size)), np.empty((len(values), size, 1 + width))
    is_layer = np.zeros(len(values), bool)
    weighted = np.concatenate([weights[..., None], weights[..., None] * values], axis=-1)
    for along in range(1, dimension + 1):
        by_plane = np.moveaxis(positions[..., axis], along, 1).reshape(
            len(values), size, size ** (dimension - 1)
        )
        fits = np.ptp(by_plane, axis=2).max(axis=1) < _TOLERANCE * np.ptp(by_plane, axis=(1, 2))
        others = tuple(k for k in range(1, dimension + 1) if k != along)
        heights[fits], integrals[fits] = (
            by_plane[fits].mean(axis=2),
            weighted[fits].sum(axis=others),
        )
        is_layer |= fits
    corners = positions[~is_layer].reshape(-1, dimension)
    if place := global_min(comm, tuple(corners[0].tolist()) if len(corners) else None):
        raise ValueError(
            f"A profile along {'xyz'[axis]} needs cells in plane layers normal to that axis, and "
            f"the cell at {format_point(place)} is not in one. Sample the mean fields instead."
        )
    falls = heights[:, 0] > heights[:, -1]
    heights[falls], integrals[falls] = heights[falls, ::-1], integrals[falls, ::-1]
    # Each plane's integrals are scaled to its area, which is the cell's volume over its thickness.
    areas = integrals[..., 0].sum(axis=1) * line[-1] / np.ptp(heights, axis=1)
    integrals *= areas[:, None, None] / integrals[..., :1]

    thinnest = comm.allreduce(np.diff(heights).min(initial=np.inf), MPI.MIN)
    tolerance = 100 * _TOLERANCE * thinnest
    _, first, layer = np.unique(
        _merged(heights, tolerance)[1], axis=0, return_index=True, return_inverse=True
    )
    sums = np.zeros((len(first), size, 1 + width))
    np.add.at(sums, layer.ravel(), integrals)
    heights, sums = gather_rows(comm, heights[first]), gather_rows(comm, sums)
    levels, indices = _merged(heights, tolerance)
    totals = np.zeros((len(levels), 1 + width))
    for own, (low, *_, high), layer_sums in zip(heights, indices, sums, strict=True):
        # Where cells are refined, a thick layer spans the planes of thinner ones.
        matrix = interpolation_matrix(line, np.interp(levels[low : high + 1], own, line))
        matrix[[0, -1]] *= 0.5 if abs(line[0]) == 1 else 1.0
        totals[low : high + 1] += matrix @ layer_sums
    return levels, totals[:, 1:] / totals[:, :1]
