"""The links and mortars of a grid's zones, from the contacts between its faces."""

from typing import NamedTuple

import numpy as np

from sbp_firedrake.codegen.lanes import padded
from sbp_firedrake.errors import format_point
from sbp_firedrake.geometry.face_points import FaceLinks, Link, points_on, remote_points
from sbp_firedrake.geometry.hanging import MortarPoints, MortarSide
from sbp_firedrake.geometry.neighbours import Neighbours
from sbp_firedrake.geometry.zones import Zones
from sbp_firedrake.meshes.contacts import Contacts
from sbp_firedrake.meshes.faces import Pairs
from sbp_firedrake.parallel import distinct_values, global_min
from sbp_firedrake.routes import fetch


class PeriodicContacts(NamedTuple):
    """These contacts cross a periodic boundary, where the other side's vectors take `rotation`."""

    contacts: Contacts
    rotation: np.ndarray | None


class _Sorted(NamedTuple):
    """These contacts are in the zones' numbering, with the zone of each row's two faces."""

    contacts: Contacts
    own: np.ndarray
    other: np.ndarray

    def within(self, zone: int) -> Contacts:
        return self.contacts[
            (self.own == zone) & (self.other == zone) & (self.contacts.halved == 0)
        ]


class Connectivity:
    """This keeps only faces, and lists their points when asked. Every method is collective."""

    def __init__(self, zones: Zones, periodic: list[PeriodicContacts]) -> None:
        self.zones, self.periodic, self._comm = zones, periodic, zones.comm
        self._tables = [
            self._sorted(x) for x in (zones.grid.contacts, *(x.contacts for x in periodic))
        ]
        for (contacts, rotation), table in zip(periodic, self._tables[1:], strict=True):
            if rotation is not None and not zones.is_uniform:
                self._refuse_other_degrees(contacts.face[table.own != table.other])

    def _sorted(self, contacts: Contacts) -> _Sorted:
        zones, sides = self.zones, self.zones.top.face_count
        if zones.is_uniform:
            return _Sorted(contacts, *np.zeros((2, len(contacts)), np.int8))
        numbers = np.searchsorted([each.cell.degree for each in zones.parts], zones.degrees)
        other = fetch(self._comm, numbers, contacts.rank, contacts.other // sides)
        return _Sorted(
            contacts.renumbered(self._comm, zones.index, sides),
            numbers[contacts.face // sides],
            other,
        )

    def _refuse_other_degrees(self, faces: np.ndarray) -> None:
        centres = self.zones.grid.face_centres(faces[:1])
        if place := global_min(self._comm, tuple(centres[0]) if len(faces) else None):
            raise ValueError(
                f"The degree differs across the rotationally periodic face near "
                f"{format_point(place)}. "
                "Give the cells on both sides of such a face the same degree."
            )

    def neighbours(self) -> Neighbours:
        """Return the neighbours of the grid's cells, across periodic boundaries too."""
        grid = self.zones.grid
        contacts = sum((each.contacts for each in self.periodic), grid.contacts)
        return Neighbours(self._comm, (grid.count, 2 * grid.dimension), contacts)

    def _link(self, number: int, contacts: Contacts, rotation: np.ndarray | None) -> Link:
        cell, nodes = self.zones.parts[number].cell, self.zones.parts[number].nodes
        near = points_on(cell, nodes, contacts.face, contacts.orientation)
        far = remote_points(
            self._comm, cell, nodes, contacts.rank, contacts.other, contacts.other_orientation
        )
        return Link(near, far, contacts.rank.repeat(cell.face_size), rotation)

    def links(self, number: int) -> FaceLinks:
        """Return the conforming faces between the cells of one zone."""
        zone, contacts = self.zones.parts[number], self._tables[0].within(number)
        is_shared = contacts.rank != self._comm.rank
        inner = contacts[~is_shared & (contacts.face < contacts.other)]
        turns = zone.cell.relative_orientations[inner.orientation, inner.other_orientation]
        shared = self._link(number, contacts[is_shared], None)
        links = FaceLinks(
            self._comm, zone.cell, zone.nodes, Pairs(inner.face, inner.other, turns), shared
        )
        for (_, rotation), table in zip(self.periodic, self._tables[1:], strict=True):
            links.add(self._link(number, table.within(number), rotation))
        return links

    def mortars(self) -> list[MortarPoints]:
        """Return the mortars of each kind: faces that hang, or lie between two degrees, or both."""
        contacts, own, other = self._tables[0]
        for more in self._tables[1:] if not self.zones.is_uniform else ():
            contacts = contacts + more.contacts
            own = np.r_[own, more.own]
            other = np.r_[other, more.other]
        # Between faces of one size, the lower degree plays the large one's part.
        sizes = np.where(contacts.halved, contacts.halved, other - own)
        rows = np.flatnonzero((sizes < 0) | ((sizes > 0) & (contacts.rank != self._comm.rank)))
        contacts, is_small = contacts[rows], sizes[rows] < 0
        ours = np.array(
            [own[rows], np.full(len(rows), self._comm.rank), contacts.face, contacts.orientation]
        )
        theirs = np.array([other[rows], contacts.rank, contacts.other, contacts.other_orientation])
        large, small = np.where(is_small, theirs, ours), np.where(is_small, ours, theirs)

        count, dimension, found = len(self.zones.parts), self.zones.top.dimension, []
        kinds = (large[0] * count + small[0]) * dimension + abs(contacts.halved)
        order = np.lexsort([large[2], large[1]])
        for kind in distinct_values(self._comm, kinds):
            chosen, (first, second) = order[kinds[order] == kind], divmod(kind // dimension, count)
            sides = self._side(first, large[1:, chosen]), self._side(second, small[1:, chosen])
            found.append(MortarPoints(kind % dimension, *sides))
        return found

    def _side(self, number: int, rows: np.ndarray) -> MortarSide:
        zone, count = self.zones.parts[number], rows.shape[1]
        places = np.arange(padded(count))
        ranks, faces, orientations = rows[:, np.minimum(places, count - 1)].astype(np.int32)
        points = remote_points(self._comm, zone.cell, zone.nodes, ranks, faces, orientations)
        owned = (ranks == self._comm.rank) & (places < count)
        return MortarSide(number, zone.cell, points.by_face(zone.cell.face_size), ranks, owned)
