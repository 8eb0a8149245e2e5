"""The leaves of a forest, as integers, and the search for the leaf that contains a point."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from sbp_firedrake.meshes.boundaries import PeriodicPair
from sbp_firedrake.meshes.forest.roots import Roots
from sbp_firedrake.operators import along_axes, interpolation_matrix
from sbp_firedrake.parallel import gather_rows
from sbp_firedrake.routes import RemoteRows, Route

# Below this level, double precision could no longer tell a cell's nodes apart.
MAX_LEVEL = 44
_BITS_AT_ONCE = 12


class Labels(NamedTuple):
    """These describe the boundary. A face with the tag k has the boundary ids ``ids[k]``."""

    ids: list[tuple[int, ...]]
    names: dict[str, tuple[int, ...]]
    pairs: list[PeriodicPair]

    def rows(self, tags: np.ndarray) -> dict[int, np.ndarray]:
        """Return for each boundary id, in ascending order, which of the `tags` have it."""
        order, found = np.argsort(tags, kind="stable"), defaultdict(list)
        parts = np.split(order, np.searchsorted(tags[order], np.arange(1, len(self.ids))))
        for ids, part in zip(self.ids, parts, strict=True):
            for each in ids:
                found[each].append(part)
        return {each: np.sort(np.concatenate(found[each])) for each in sorted(found)}


class Found(NamedTuple):
    """These arrays give the rank, the index there and the level of some leaves."""

    rank: np.ndarray
    leaf: np.ndarray
    level: np.ndarray


@cache
def _spread_bits(dimension: int) -> np.ndarray:
    """Return for each small number the one that has its bits in every `dimension`-th place."""
    places = np.arange(_BITS_AT_ONCE)
    return (np.arange(2**_BITS_AT_ONCE)[:, None] >> places & 1) @ (1 << dimension * places)


def children(dimension: int) -> np.ndarray:
    """Return the coordinates of a cell's children within it, in Morton order."""
    return np.array(list(np.ndindex(*[2] * dimension)))


@dataclass(frozen=True, eq=False)
class Leaves:
    """These are a rank's run of the leaves, in the order of their roots and then in Morton order.

    The methods and properties are collective.

    Attributes
    ----------
    root, level, coordinates
        Each leaf's root, and its integer position among the 2^level cells along each of its axes.
    tags
        The `Labels` tag of each leaf's faces, which is 0 inside the domain.
    """

    roots: Roots
    labels: Labels
    root: np.ndarray
    level: np.ndarray
    coordinates: np.ndarray
    tags: np.ndarray

    @property
    def comm(self) -> MPI.Comm:
        return self.roots.comm

    @property
    def dimension(self) -> int:
        return self.roots.cell.dimension

    def __len__(self) -> int:
        return len(self.root)

    @cached_property
    def depth(self) -> int:
        """This is the highest level on any rank."""
        return self.comm.allreduce(int(self.level.max(initial=0)), MPI.MAX)

    def corners(self, depth: int) -> np.ndarray:
        """Return the cell at level `depth` that has each leaf's lowest corner."""
        shift = (depth - self.level)[:, None]
        return self.coordinates << shift.clip(min=0) >> (-shift).clip(min=0)

    def _keys(self, root: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the positions on the Morton curve of `cells` at the level `depth`."""
        dimension, bits = self.dimension, self.dimension * self.depth
        kind = np.int64 if int(self.roots.starts[-1]) << bits < 2**63 else object
        keys, table = root.astype(kind) << bits, _spread_bits(dimension).astype(kind, copy=False)
        for first in range(0, self.depth, _BITS_AT_ONCE):
            for axis, column in enumerate(cells.T):
                digits = column >> first & (2**_BITS_AT_ONCE - 1)
                keys |= table[digits] << (dimension * first + dimension - 1 - axis)
        return keys

    @cached_property
    def _own_keys(self) -> np.ndarray:
        return self._keys(self.root, self.corners(self.depth))

    @cached_property
    def _first_keys(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ranks that have leaves, and the key of each one's first."""
        firsts = self.comm.allgather(self._own_keys[:1])
        return np.flatnonzero(list(map(len, firsts))), np.concatenate(firsts)

    def containing(self, root: np.ndarray, cells: np.ndarray) -> Found:
        """Find the leaves that contain some `cells` at the level `depth`."""
        keys, comm, own = self._keys(root, cells), self.comm, self._own_keys
        index = np.searchsorted(own, keys, side="right") - 1
        if comm.size == 1:
            return Found(np.zeros_like(index), index, self.level[index])
        holders, firsts = self._first_keys
        ranks = holders[np.searchsorted(firsts, keys, side="right") - 1]
        route = Route(comm, ranks[is_far := ranks != comm.rank])
        asked = self._keys(route.send(root[is_far]), route.send(cells[is_far]))
        index[is_far] = route.reply(np.searchsorted(own, asked, side="right") - 1)
        return Found(ranks, index, RemoteRows(comm, ranks, index).read(self.level))

    def first_siblings(self, chosen: np.ndarray) -> tuple[RemoteRows, np.ndarray]:
        """Return the leaf at the lowest corner of each `chosen` leaf's parent, and its level."""
        shift = (self.depth - self.level[chosen])[:, None]
        found = self.containing(self.root[chosen], (self.coordinates[chosen] & ~1) << shift)
        return RemoteRows(self.comm, found.rank, found.leaf), found.level

    def changed(self, change: np.ndarray) -> tuple["Leaves", np.ndarray]:
        """Refine the leaves whose `change` is 1, and merge the whole families in which it is -1.

        Also return each new leaf's old one, which for a merged family is its first.
        """
        merged, count = np.flatnonzero(change < 0), 2**self.dimension
        tags = self.first_siblings(merged)[0].combine(
            np.maximum, self.tags.copy(), self.tags[merged]
        )
        counts = np.where(change > 0, count, 1)
        counts[merged] = ~(self.coordinates[merged] & 1).any(axis=1)
        old = np.repeat(np.arange(len(self)), counts)
        change, coordinates, tags = change[old], self.coordinates[old], tags[old]
        coordinates[change < 0] >>= 1
        offsets = np.tile(children(self.dimension), (np.count_nonzero(change > 0) // count, 1))
        coordinates[change > 0] = 2 * coordinates[change > 0] + offsets
        tags[change > 0] *= offsets.repeat(2, axis=1) == np.arange(2 * self.dimension) % 2
        return replace(
            self,
            root=self.root[old],
            level=self.level[old] + change,
            coordinates=coordinates,
            tags=tags,
        ), old

    def equal_shares(self, weights: np.ndarray | None = None) -> Route:
        """Return the route that gives each rank an equal run of the leaves or their `weights`."""
        comm = self.comm
        weights = np.ones(len(self), np.int64) if weights is None else weights
        totals = gather_rows(comm, weights.sum(keepdims=True))
        before = totals[: comm.rank].sum() + weights.cumsum() - weights
        return Route(comm, (before * comm.size // totals.sum()).astype(int))

    def sent(self, route: Route) -> "Leaves":
        """Return the leaves that this rank receives by a `route` that keeps their order."""
        columns = (self.root, self.level, self.coordinates, self.tags)
        return Leaves(self.roots, self.labels, *map(route.send, columns))

    def positions(self) -> np.ndarray:
        """Return each leaf's LGL nodes (leaves, nodes, d), on its root's polynomial."""
        is_first = np.diff(self.root, prepend=-1) > 0
        given = self.roots.positions_of(self.root[is_first])[is_first.cumsum() - 1]
        nodes = self.roots.cell.operator.nodes
        matrices = [restrictions(nodes, nodes, self.level, x) for x in self.coordinates.T]
        # Offsets from a corner lose no digits in cells far from the origin.
        return given[:, :1] + along_axes(matrices, given - given[:, :1])


def distinct_intervals(
    level: np.ndarray, coordinate: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct intervals' lower ends and half widths in [-1, 1], and which each is."""
    codes, rows = np.unique((1 << level) + coordinate, return_inverse=True)
    fractions, exponents = np.frexp(codes)
    return 4 * fractions - 3, 0.5 ** (exponents - 1), rows


def restrictions(
    nodes: np.ndarray, points: np.ndarray, level: np.ndarray, coordinate: np.ndarray
) -> np.ndarray:
    """Return the interpolations from a cell's 1D `nodes` to the `points` of some descendants."""
    lows, widths, rows = distinct_intervals(level, coordinate)
    inside = lows[:, None] + widths[:, None] * (points + 1)
    return interpolation_matrix(nodes, inside.ravel()).reshape(len(lows), len(points), len(nodes))[
        rows
    ]
