"""The contacts between the leaves of a forest, from a probe just outside each face."""

from functools import cache

import numpy as np

from sbp_firedrake.meshes.contacts import Contacts
from sbp_firedrake.meshes.forest.leaves import Leaves
from sbp_firedrake.meshes.forest.roots import face_frames


@cache
def _tangents(dimension: int) -> np.ndarray:
    """Return the axes of a cell that run along each of its faces."""
    axes = [[x for x in range(dimension) if x != side // 2] for side in range(2 * dimension)]
    return np.array(axes, int).reshape(2 * dimension, dimension - 1)


class _Probes:
    """A probe is a cell, one level below the finest leaves, that touches a face's first corner.

    Attributes
    ----------
    root, cells, side
        The probe's root and coordinates, and the face of a leaf there that it lies on.
    crossing
        The faces whose probes lie in another root.
    links
        For each of those, the contact of the two roots.
    is_boundary
        True for the faces that have no probe.
    """

    def __init__(self, leaves: Leaves) -> None:
        dimension, self.depth = leaves.dimension, leaves.depth + 1
        sides, self._last = 2 * dimension, (1 << self.depth) - 1
        corners, sizes = leaves.corners(self.depth), 1 << (self.depth - leaves.level)
        cells = corners[:, None].repeat(sides, axis=1)
        is_outside = np.empty((len(leaves), sides), bool)
        for axis in range(dimension):
            cells[:, 2 * axis, axis] -= 1
            cells[:, 2 * axis + 1, axis] += sizes
            is_outside[:, 2 * axis] = corners[:, axis] == 0
            is_outside[:, 2 * axis + 1] = corners[:, axis] + sizes > self._last
        self.root, self.cells = leaves.root.repeat(sides), cells.reshape(-1, dimension)
        self.side = np.tile(np.arange(sides) ^ 1, len(leaves))
        self._cross(leaves, np.flatnonzero(is_outside))

    def along_face(self, faces: np.ndarray, orientation: np.ndarray) -> np.ndarray:
        """Return the coordinates of some probes along their `side`, in an `orientation`."""
        axes, flips = face_frames(dimension := self.cells.shape[1])
        along = _tangents(dimension)[self.side[faces, None], axes[orientation]]
        return self.cells[faces[:, None], along] ^ (flips[orientation] * self._last)

    def _cross(self, leaves: Leaves, faces: np.ndarray) -> None:
        """Carry the probes that have left their roots into the neighbouring ones."""
        dimension, sides = leaves.dimension, 2 * leaves.dimension
        halves = self.along_face(faces, np.zeros_like(faces)) >> (self.depth - 1)
        quadrants = halves @ 2 ** np.arange(dimension - 1)[::-1]
        rows = leaves.roots.contact_of[self.root[faces] * sides + faces % sides, quadrants]
        self.is_boundary = np.zeros(len(self.root), bool)
        self.is_boundary[faces[rows < 0]] = True
        self.crossing = faces = faces[rows >= 0]
        self.links = links = leaves.roots.contacts[rows[rows >= 0]]

        along = self.along_face(faces, links.orientation)
        doublings = _doublings(links.halved, dimension)
        along = along << doublings.clip(min=0) >> (-doublings).clip(min=0)
        self.root[faces], self.side[faces] = root_and_side = np.divmod(links.other, sides)
        (axes, flips), side = face_frames(dimension), root_and_side[1]
        targets = _tangents(dimension)[side[:, None], axes[links.other_orientation]]
        self.cells[faces[:, None], targets] = along ^ (flips[links.other_orientation] * self._last)
        self.cells[faces, side // 2] = side.astype(np.int64) % 2 * self._last


def _doublings(halved: np.ndarray, dimension: int) -> np.ndarray:
    """Return for each axis of a contact the log₂ of the own face's length over the other's."""
    return np.sign(halved)[:, None] * (np.arange(dimension - 1) < abs(halved)[:, None])


def find_contacts(leaves: Leaves) -> tuple[Contacts, np.ndarray]:
    """Return the contacts of a balanced forest's leaves, and their faces on the boundary."""
    dimension, probes = leaves.dimension, _Probes(leaves)
    sides, faces = 2 * dimension, np.flatnonzero(~probes.is_boundary)
    found = leaves.containing(probes.root[faces], probes.cells[faces] >> 1)
    contacts = Contacts.of(faces, 0, found.rank, found.leaf * sides + probes.side[faces], 0, 0)
    crossing = np.searchsorted(faces, probes.crossing)
    contacts.orientation[crossing] = probes.links.orientation
    contacts.other_orientation[crossing] = probes.links.other_orientation

    # This is the log₂ of the other face's length over the own one's, along each axis.
    ratios = (leaves.level[faces // sides] - found.level)[:, None].repeat(dimension - 1, axis=1)
    ratios[crossing] -= _doublings(probes.links.halved, dimension)
    contacts.halved[:] = -ratios.sum(axis=1)

    # Turn a small face and its large one to begin at their common corner, with the halved axes.
    small, frames = np.flatnonzero(contacts.halved < 0), face_frames(dimension)
    along = probes.along_face(faces[small], contacts.other_orientation[small])
    is_upper = along >> (probes.depth - 1 - found.level[small])[:, None] & ratios[small]
    order = np.arange(len(small))[:, None], np.argsort(-ratios[small], axis=1, kind="stable")
    for orientation in (contacts.orientation, contacts.other_orientation):
        axes, flips = frames.axes[orientation[small]], frames.flips[orientation[small]] ^ is_upper
        orientation[small] = frames.orientation(axes[order], flips[order])
    # A large face has found only one of its small ones, so they all report to it.
    contacts = contacts[contacts.halved <= 0] + contacts[small].reverse(leaves.comm)
    return contacts, np.flatnonzero(probes.is_boundary)
