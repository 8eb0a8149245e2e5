"""Vectorized search and numbering of nodes, edges and faces."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from scipy.spatial import KDTree


def look_up(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the index of each of `values` in `table`, or -1 if it is absent."""
    if len(table) == 0:
        return np.full(values.shape, -1)
    order = np.argsort(table)
    indices = order[np.searchsorted(table[order], values).clip(max=len(table) - 1)]
    return np.where(table[indices] == values, indices, -1)


def number_sets(rows: np.ndarray) -> np.ndarray:
    """Number rows from 0, so that permutations of a row share its number. Entries are ≥ -1."""
    rows = np.sort(rows, axis=1).astype(np.int64, copy=False) + 1
    # Pack several entries into each key, since every key costs one more sort.
    bits = max(int(rows.max(initial=0)).bit_length(), 1)
    groups = np.split(rows, range(63 // bits, rows.shape[1], 63 // bits), axis=1)
    keys = np.array([group @ (1 << bits * np.arange(group.shape[1])) for group in groups])
    order = np.lexsort(keys)
    numbers = np.zeros(len(rows), dtype=np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(keys[:, order]).any(axis=0))
    return numbers


def find_sets(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the row of `table` that is a permutation of each of `rows`, or -1."""
    numbers = number_sets(np.concatenate([table, rows]))
    return look_up(numbers[: len(table)], numbers[len(table) :])


def has_repeats(rows: np.ndarray) -> np.ndarray:
    return (np.diff(np.sort(rows, axis=1), axis=1) == 0).any(axis=1)


def connected_components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label the connected components of `count` items, with edges from `first` to `second`."""
    ends = first.ravel(), second.ravel()
    graph = scipy.sparse.coo_matrix((np.ones(first.size, bool), ends), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def bisection_order(centres: np.ndarray) -> np.ndarray:
    """Order points by recursive coordinate bisection, padded with -1 to a power of two."""
    if not len(centres):
        return np.full(1, -1)
    depth = (len(centres) - 1).bit_length()
    order = np.arange(2**depth)
    for level in range(depth):
        groups = order.reshape(2**level, -1)
        points = centres[groups % len(centres)]
        keys = points[np.arange(len(groups)), :, np.ptp(points, axis=1).argmax(axis=1)]
        order = np.take_along_axis(groups, keys.argsort(axis=1), axis=1).ravel()
    return np.where(order < len(centres), order, -1)


class NearestPoints:
    """This k-d tree finds nearest neighbours among fixed points."""

    def __init__(self, points: np.ndarray) -> None:
        # Once a kernel has made the process flush denormals, a coordinate of 0 can crash KDTree.
        self._origin = points.min(axis=0) - (np.ptp(points) or 1.0)
        self._tree = KDTree(points - self._origin, balanced_tree=False)

    def to(self, queries: np.ndarray, count: int = 1, within: float = np.inf) -> np.ndarray:
        """Return the nearest points' indices, (queries, count), or -1 where too few are near."""
        ranks = list(range(1, count + 1))
        _, found = self._tree.query(queries - self._origin, ranks, distance_upper_bound=within)
        return np.where(found < self._tree.n, found, -1)
