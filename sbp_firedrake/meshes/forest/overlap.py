"""The overlap of the cells of two grids in one forest, and the 1D matrices between them."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.sparse import csc_array

from sbp_firedrake.meshes.forest.leaves import Leaves, distinct_intervals, restrictions
from sbp_firedrake.operators import along_axes, interpolation_matrix
from sbp_firedrake.routes import RemoteRows, Route

# It takes a descendant's 1D nodes, its ancestor's, and its lower ends and half widths in that.
Coarsening = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def projections(
    nodes: np.ndarray, points: np.ndarray, lows: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Return each descendant's part in the L² projection onto its ancestor's polynomials."""
    gauss, weights = leggauss(max(len(nodes), len(points)))
    whole, own = interpolation_matrix(points, gauss), interpolation_matrix(nodes, gauss)
    inside = interpolation_matrix(points, (lows[:, None] + widths[:, None] * (gauss + 1)).ravel())
    moments = inside.reshape(len(lows), *whole.shape).swapaxes(1, 2) * weights @ own
    return np.linalg.inv(whole.T * weights @ whole) @ moments * widths[:, None, None]


def injections(
    nodes: np.ndarray, points: np.ndarray, lows: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Return each descendant's part in the values at its ancestor's points. Neighbours average."""
    own = (points - lows[:, None]) / widths[:, None] - 1
    shares = np.where((abs(own) == 1) & (abs(points) < 1), 0.5, abs(own) <= 1)
    matrices = interpolation_matrix(nodes, own.clip(-1, 1).ravel())
    return matrices.reshape(*own.shape, len(nodes)) * shares[..., None]


class Overlap:
    """An overlap lists the pairs of an old and a new cell of which one contains the other.

    Each rank has the pairs of its new cells. Making one is collective.

    Attributes
    ----------
    new, old, ranks
        Each pair's new cell, its old cell, and the rank of that.
    levels
        The new cell's level less the old one's.
    offsets
        The coordinates of the smaller cell within the larger one.
    """

    def __init__(
        self, old: Leaves, old_cells: np.ndarray, new: Leaves, new_cells: np.ndarray
    ) -> None:
        """Take the leaves of both grids, and the cell of each leaf."""
        self.comm, self.count = old.comm, len(new)
        around = old.containing(new.root, new.corners(old.depth))
        inside = np.flatnonzero(around.level <= new.level)
        around_old = new.containing(old.root, old.corners(new.depth))
        merged = np.flatnonzero(around_old.level < old.level)
        route = Route(self.comm, around_old.rank[merged])
        own = np.column_stack(
            [
                np.full_like(merged, self.comm.rank),
                old_cells[merged],
                around_old.leaf[merged],
                old.level[merged],
                old.coordinates[merged],
            ]
        )
        received = route.send(own)
        ranks, cells, leaves, levels = received.T[:4]

        self.ranks = np.concatenate([around.rank[inside], ranks])
        found = RemoteRows(self.comm, around.rank[inside], around.leaf[inside]).read(old_cells)
        self.old, leaves = np.concatenate([found, cells]), np.concatenate([inside, leaves])
        self.new = new_cells[leaves]
        self.levels = new.level[leaves] - np.concatenate([around.level[inside], levels])
        coordinates = np.concatenate([new.coordinates[inside], received[:, 4:]])
        self.offsets = coordinates & ((1 << abs(self.levels)) - 1)[:, None]

    def of_old(self, values: np.ndarray) -> np.ndarray:
        """Return for each pair the row of its old cell."""
        return RemoteRows(self.comm, self.ranks, self.old).read(values)

    def maximum(self, values: np.ndarray) -> np.ndarray:
        """Return for each new cell the largest of its old cells' `values`."""
        found, result = self.of_old(values), np.empty((self.count, *values.shape[1:]), values.dtype)
        result[self.new] = found
        np.maximum.at(result, self.new, found)
        return result

    def parts(
        self,
        pairs: np.ndarray,
        values: np.ndarray,
        nodes: np.ndarray,
        points: np.ndarray,
        coarsening: Coarsening,
    ) -> np.ndarray:
        """Return what the old cells of some `pairs` add to the new ones' values at the 1D `points`.

        The old `values` have the shape (pairs, nodes, k), on the 1D `nodes`.
        """
        levels, offsets = self.levels[pairs], self.offsets[pairs]
        # A cell that keeps its size but loses nodes counts as coarsened.
        is_coarser = (levels < 0) | ((levels == 0) & (len(points) < len(nodes)))
        matrices = np.empty((offsets.shape[1], len(pairs), len(points), len(nodes)))
        for matrix, column in zip(matrices, offsets.T, strict=True):
            matrix[~is_coarser] = restrictions(
                nodes, points, levels[~is_coarser], column[~is_coarser]
            )
            lows, widths, rows = distinct_intervals(-levels[is_coarser], column[is_coarser])
            matrix[is_coarser] = coarsening(nodes, points, lows, widths)[rows]
        return along_axes(list(matrices), values)

    def interpolated(
        self, values: np.ndarray, nodes: np.ndarray, points: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """Evaluate the old polynomials (cells, nodes, k) at 1D `points` of some new `cells`."""
        places = np.full(self.count, -1)
        places[cells] = np.arange(len(cells))
        pairs = np.flatnonzero(places[self.new] >= 0)
        found = RemoteRows(self.comm, self.ranks[pairs], self.old[pairs]).read(values)
        return summed(
            self.parts(pairs, found, nodes, points, injections), places[self.new[pairs]], len(cells)
        )


def summed(rows: np.ndarray, targets: np.ndarray, count: int) -> np.ndarray:
    """Return for each of `count` targets the sum of its `rows`."""
    matrix = csc_array((np.ones(len(rows)), targets, np.arange(len(rows) + 1)), (count, len(rows)))
    return (matrix @ rows.reshape(len(rows), math.prod(rows.shape[1:]))).reshape(
        count, *rows.shape[1:]
    )
