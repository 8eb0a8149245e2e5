"""The migration of cells to other ranks within a right-hand side, while the mesh stays as it is."""

from typing import NamedTuple

import numpy as np

from sbp_firedrake.codegen.lanes import padded
from sbp_firedrake.geometry.face_points import FaceLinks, Link, Points, concatenate
from sbp_firedrake.geometry.groups import CellGroups
from sbp_firedrake.geometry.hanging import MortarPoints
from sbp_firedrake.meshes.faces import Pairs
from sbp_firedrake.routes import Route, fetch


class MovedPoints(NamedTuple):
    """These are the face points that a rank has received, and the route that they took."""

    points: Points
    route: Route


def _sent(route: Route, points: Points) -> Points:
    return Points(*map(route.send, vars(points).values()))


class Migration:
    """A migration sends each owned cell to one of the `ranks`. Every method is collective.

    Attributes
    ----------
    route
        The route of arrays with a row for each cell.
    """

    def __init__(self, links: FaceLinks, ranks: np.ndarray) -> None:
        self._links, self._ranks, self._comm, self._cell = links, ranks, links.comm, links.cell
        self.route, size = Route(links.comm, ranks), links.cell.node_count
        within_cell = self.route.send(links.nodes % size)
        numbers = np.arange(len(within_cell))
        self._nodes = within_cell + size * numbers[:, None]
        self._destinations = np.column_stack([ranks, self.route.reply(numbers)])

    def nodal(self, values: np.ndarray) -> np.ndarray:
        """Send an array with a row for each node."""
        by_cell = values.reshape(-1, self._cell.node_count, *values.shape[1:])
        return self.route.send(by_cell).reshape(-1, *values.shape[1:])

    def _renumbered(
        self, points: Points, owners: np.ndarray | None = None
    ) -> tuple[Points, np.ndarray]:
        """Return the new numbers and ranks of points, which by default this rank owns."""
        cell, cells = self._cell, points.face // self._cell.face_count
        if owners is None:
            found = self._destinations[cells]
        else:
            found = fetch(self._comm, self._destinations, owners.ravel(), cells.ravel())
        ranks, numbers = found.T.reshape(2, *cells.shape)
        shift = (numbers - cells).astype(np.int32)
        strides = cell.face_count, 0, cell.face_nodes.size, cell.node_count
        parts = zip(vars(points).values(), strides, strict=True)
        return Points(*(part.astype(np.int32) + shift * stride for part, stride in parts)), ranks

    def points(self, points: Points) -> MovedPoints:
        """Send some face points with their cells. Those of one face stay together and in order."""
        renumbered, ranks = self._renumbered(points)
        return MovedPoints(_sent(route := Route(self._comm, ranks), renumbered), route)

    def _link(self, link: Link) -> Link:
        near, route = self.points(link.near)
        far, far_rank = self._renumbered(link.far, link.far_rank)
        return Link(near, _sent(route, far), route.send(far_rank), link.rotation)

    def links(self) -> FaceLinks:
        """Return the links of the cells that this rank receives."""
        old, rank, size = self._links, self._comm.rank, self._cell.face_size
        shared, own = slice(old.periodic_start), np.full(2 * len(old.inner), rank)
        near, far, far_rank, _ = self._link(
            Link(
                concatenate(old.inner, old.outer, old.near[shared]),
                concatenate(old.outer, old.inner, old.far[shared]),
                np.concatenate([own, old.far_rank[shared]]),
                None,
            )
        )
        is_shared = far_rank != rank
        is_interior = ~is_shared & (near.face < far.face)
        inner, outer = near[is_interior], far[is_interior]
        here, there = (side.number.reshape(-1, size) % size for side in (inner, outer))
        order = np.take_along_axis(there, here.argsort(axis=1), axis=1)
        orientation = (order[:, None] == self._cell.orientations).all(axis=2).argmax(axis=1)
        new = FaceLinks(
            self._comm,
            self._cell,
            self._nodes,
            Pairs(inner.face[::size], outer.face[::size], orientation),
            Link(near[is_shared], far[is_shared], far_rank[is_shared], None),
        )
        is_translated = np.arange(len(old.near)) >= old.periodic_start
        for rows, _ in old.rotations:
            is_translated[rows] = False
        kinds: list[tuple[np.ndarray | slice, np.ndarray | None]] = [(is_translated, None)]
        for chosen, rotation in [*kinds, *old.rotations]:
            new.add(
                self._link(Link(old.near[chosen], old.far[chosen], old.far_rank[chosen], rotation))
            )
        return new

    def mortars(self, mortars: MortarPoints) -> MortarPoints:
        """Return the mortars of which this rank receives either side."""
        ours, sides = np.flatnonzero(mortars.small.owned), (mortars.large, mortars.small)
        owners = [side.ranks[ours, None].repeat(self._cell.face_size, axis=1) for side in sides]
        moved = [
            self._renumbered(side.points[ours], x) for side, x in zip(sides, owners, strict=True)
        ]
        large, small = (ranks[:, 0] for _, ranks in moved)
        rows = np.concatenate([np.arange(len(ours)), np.flatnonzero(large != small)])
        route = Route(self._comm, np.concatenate([small, large[large != small]]))
        places = np.arange(padded(count := len(route.send(rows))))
        chosen, received = np.minimum(places, count - 1), []
        for side, (points, ranks) in zip(sides, moved, strict=True):
            ranks = route.send(ranks[rows, 0])[chosen]
            owned = (ranks == self._comm.rank) & (places < count)
            received.append(
                side._replace(points=_sent(route, points[rows])[chosen], ranks=ranks, owned=owned)
            )
        return MortarPoints(mortars.halved, *received)


class MigratedGroups(CellGroups):
    """These groups hold migrated cells, so packing and unpacking are collective."""

    route: Route

    def pack(self, values: np.ndarray, packed: np.ndarray | None = None) -> np.ndarray:
        by_cell = values.reshape(-1, self.cell.node_count * self.unknowns)
        return super().pack(self.route.send(by_cell), packed)

    def unpack(self, packed: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        by_cell = super().unpack(packed).reshape(-1, self.cell.node_count * self.unknowns)
        returned = self.route.reply(by_cell)
        if values is None:
            return returned.ravel()
        values[...] = returned.reshape(values.shape)
        return values
