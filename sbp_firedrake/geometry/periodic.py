"""Matching two periodic boundaries by a rigid motion, and pairing their faces."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from sbp_firedrake.errors import MeshError, format_point
from sbp_firedrake.geometry.connectivity import PeriodicContacts
from sbp_firedrake.geometry.face_points import normals, points_on
from sbp_firedrake.geometry.metrics import MetricArrays
from sbp_firedrake.geometry.zones import Zone
from sbp_firedrake.meshes.contacts import Contacts
from sbp_firedrake.meshes.grid import Grid
from sbp_firedrake.parallel import gather_rows, on_any_rank
from sbp_firedrake.reference_cell import ReferenceCell

# These tolerances on a gap are relative to the size of a boundary, and of one of its faces.
_GAP, _GAP_IN_FACES = 1e-5, 1e-2
# Within this many radians of a rotation by π, the normals no longer determine an axis.
_NEAR_PI = 1e-2


@dataclass(frozen=True)
class Surface:
    """A surface holds faces gathered from all ranks, indexed by face and then by point."""

    ranks: np.ndarray
    faces: np.ndarray
    positions: np.ndarray
    normals: np.ndarray

    @property
    def centre(self) -> np.ndarray:
        return self.positions.mean(axis=(0, 1))

    @property
    def offsets(self) -> np.ndarray:
        return self.positions - self.centre


class WholeGeometry(NamedTuple):
    """This is the geometry of all a grid's cells at one degree, as a single zone."""

    grid: Grid
    zone: Zone
    metrics: MetricArrays

    def surface(self, faces: np.ndarray) -> Surface:
        cell, comm = self.zone.cell, self.grid.comm
        points = points_on(cell, self.zone.nodes, faces).by_face(cell.face_size)
        own = (
            np.full(len(faces), comm.rank),
            faces,
            self.metrics.positions[points.node],
            normals(self.metrics, points),
        )
        return Surface(*(gather_rows(comm, each) for each in own))


def rotation_matrix(angle: float, axis: np.ndarray, dimension: int) -> np.ndarray:
    return Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).as_matrix()[
        :dimension, :dimension
    ]


def _frame(*axes: np.ndarray) -> np.ndarray:
    """Return a right-handed orthonormal basis, as rows, from one axis in 2D or two in 3D."""
    rows = [axis / np.linalg.norm(axis) for axis in axes]
    return np.array([*rows, np.cross(*rows) if len(rows) == 2 else [-rows[0][1], rows[0][0]]])


def _rotations(first: Surface, second: Surface, cell: ReferenceCell) -> Iterator[np.ndarray]:
    """Yield the candidate rotations from `first` onto `second`, by increasing angle."""
    source, target = first.normals.sum(axis=(0, 1)), -second.normals.sum(axis=(0, 1))
    total = np.linalg.norm(first.normals, axis=2).sum()
    if cell.dimension == 1 or min(map(np.linalg.norm, (source, target))) < 1e-8 * total:
        return
    if cell.dimension == 2:
        yield _frame(target).T @ _frame(source)
        return

    def across(surface: Surface, normal: np.ndarray) -> np.ndarray:
        offsets = surface.offsets.reshape(-1, 3)
        return offsets - np.outer(offsets @ normal, normal) / (normal @ normal)

    # The point farthest from the mean normal must map to one that is equally far.
    here, there = across(first, source), across(second, target)
    farthest = here[np.linalg.norm(here, axis=1).argmax()]
    misses = np.abs(np.linalg.norm(there, axis=1) / np.linalg.norm(farthest) - 1)
    images = there[misses <= misses.min() + 10 * _GAP]
    found = [_frame(target, image).T @ _frame(source, farthest) for image in images]
    yield from sorted(found, key=lambda matrix: -np.trace(matrix))


@dataclass(frozen=True)
class _Overlay:
    """An overlay maps face f onto face ``partners[f]``, which has ``orientations[f]``."""

    matrix: np.ndarray
    partners: np.ndarray
    orientations: np.ndarray
    gaps: np.ndarray
    fits: bool
    normals_oppose: bool

    @property
    def joins(self) -> bool:
        return self.fits and self.normals_oppose


def _overlay(first: Surface, second: Surface, matrix: np.ndarray, cell: ReferenceCell) -> _Overlay:
    moved, fixed = first.offsets @ matrix.T, second.offsets
    size = max(np.abs(fixed).max(), np.abs(second.centre - first.centre).max())
    # Loading a kernel flushes denormals to zero, and KDTree then cannot split points at 0.
    partners = KDTree(fixed.mean(axis=1) + 4 * size).query(moved.mean(axis=1) + 4 * size)[1]
    gaps = np.array(
        [
            np.linalg.norm(fixed[partners][:, order] - moved, axis=2).max(axis=1)
            for order in cell.orientations
        ]
    )
    orientations, gaps = gaps.argmin(axis=0), gaps.min(axis=0)
    order = cell.orientations[orientations]
    widths = np.ptp(moved, axis=1).max(axis=1) if cell.dimension > 1 else np.inf
    fits = (gaps <= np.minimum(_GAP * size, _GAP_IN_FACES * widths)).all()
    facing = (first.normals @ matrix.T * second.normals[partners[:, None], order]).sum() < 0
    return _Overlay(matrix, partners, orientations, gaps, bool(fits), bool(facing))


def _contacts(
    first: Surface, second: Surface, overlay: _Overlay, rank: int
) -> list[PeriodicContacts]:
    ranks = second.ranks[overlay.partners]
    faces = second.faces[overlay.partners]
    turns = overlay.orientations
    there = Contacts.of(first.faces, 0, ranks, faces, turns, 0)[first.ranks == rank]
    back = Contacts.of(faces, turns, first.ranks, first.faces, 0, 0)[ranks == rank]
    if np.array_equal(overlay.matrix, np.eye(len(overlay.matrix))):
        return [PeriodicContacts(there, None), PeriodicContacts(back, None)]
    return [PeriodicContacts(there, overlay.matrix.T), PeriodicContacts(back, overlay.matrix)]


def _is_plain(matrix: np.ndarray, first: Surface, second: Surface) -> bool:
    """Return whether a rotation has no pitch along its axis, or no twist about the normal.

    A symmetric face also fits when rotated about its normal, which in general adds both.
    """
    if len(matrix) < 3:
        return True
    rotation_vector, normal = (
        Rotation.from_matrix(matrix).as_rotvec(),
        first.normals.sum(axis=(0, 1)),
    )
    angle, shift = np.linalg.norm(rotation_vector), second.centre - first.centre
    size = max(np.abs(first.offsets).max(), np.abs(shift).max())
    has_pitch = abs(rotation_vector @ shift) > 10 * _GAP * angle * size
    has_twist = abs(rotation_vector @ normal) > 10 * _GAP * np.linalg.norm(normal)
    return bool(not has_pitch or (not has_twist and angle < np.pi - _NEAR_PI))


def _preserves_axis(matrix: np.ndarray, axis: np.ndarray | None) -> bool:
    if axis is None or len(matrix) < 3:
        return True
    return bool(np.linalg.norm(matrix @ axis - axis) <= 10 * _GAP * np.linalg.norm(axis))


def _as_arguments(matrix: np.ndarray) -> str:
    rotation_vector = Rotation.from_matrix(matrix).as_rotvec()
    angle = np.linalg.norm(rotation_vector)
    axis = (rotation_vector / angle).round(12) + 0.0
    return f"angle={angle:.15g}, axis={tuple(axis.tolist())}"


def _best_overlays(
    first: Surface, second: Surface, cell: ReferenceCell, axis: np.ndarray | None
) -> list[_Overlay]:
    """Return the translation if it fits, else the plain rotations that do, else any others.

    At most four are returned. If none fits, the list holds the nearest miss.
    """
    nearest = _overlay(first, second, np.eye(cell.dimension), cell)
    if nearest.joins:
        return [nearest]
    rotations = [each for each in _rotations(first, second, cell) if _preserves_axis(each, axis)]
    for plain in (True, False):
        found: dict[bytes, _Overlay] = {}
        for matrix in rotations:
            if len(found) < 4 and _is_plain(matrix, first, second) == plain:
                overlay = _overlay(first, second, matrix, cell)
                if overlay.joins:
                    found.setdefault(
                        overlay.partners.tobytes() + overlay.orientations.tobytes(), overlay
                    )
                nearest = min(nearest, overlay, key=lambda x: (not x.normals_oppose, x.gaps.max()))
        if found:
            return list(found.values())
    return [nearest]


def periodic_contacts(
    geometry: WholeGeometry,
    faces: tuple[np.ndarray, np.ndarray],
    subject: str,
    matrix: np.ndarray | None = None,
    translation: np.ndarray | None = None,
    axis: np.ndarray | None = None,
) -> list[PeriodicContacts]:
    """Return the contacts both ways between two sets of boundary faces. Each rank finds them all.

    The rotation `matrix` and the `translation` from the first set to the second are found if not
    given. A rotation that is found must be about `axis`, if that is given.
    """
    (first, second), grid, cell = map(geometry.surface, faces), geometry.grid, geometry.zone.cell
    hanging = grid.contacts.face[grid.contacts.halved != 0]
    refusal = f"The boundaries {subject} cannot be joined"
    is_refined = on_any_rank(grid.comm, len(hanging))
    advice = " Refine the cells at both boundaries alike." if is_refined else ""
    if len(first.ranks) != len(second.ranks):
        raise MeshError(
            f"{refusal}: they have {len(first.ranks)} and {len(second.ranks)} faces, around "
            f"{format_point(first.centre)} and {format_point(second.centre)}.{advice}"
        )
    shift = second.centre - first.centre
    if translation is not None:
        matrix = np.eye(len(shift))
        if (gap := np.linalg.norm(shift - translation)) > _GAP * np.linalg.norm(shift):
            raise MeshError(
                f"{refusal} by that translation, which leaves a gap of {gap:.2g}. "
                f"The second lies at {format_point(shift)} from the first."
            )
    overlays = (
        _best_overlays(first, second, cell, axis)
        if matrix is None
        else [_overlay(first, second, matrix, cell)]
    )
    if len(overlays) > 1:
        raise MeshError(
            f"{refusal}: several rotations fit equally well. Give Periodic the angle and axis "
            f"that are meant, such as {'; or '.join(_as_arguments(x.matrix) for x in overlays)}."
        )
    (nearest,) = overlays
    if nearest.joins:
        # Boundaries refined in different corners may still fit once rotated about their normal.
        if (
            is_refined
            and matrix is None
            and not _is_plain(nearest.matrix, first, second)
            and on_any_rank(
                grid.comm,
                np.isin(np.hstack(faces) // cell.face_count, hanging // cell.face_count).any(),
            )
        ):
            raise MeshError(
                f"{refusal}: their faces match only with a twist.{advice} If that is meant, give "
                f"Periodic {_as_arguments(nearest.matrix)}."
            )
        return _contacts(first, second, nearest, grid.comm.rank)
    if matrix is None and axis is not None:
        refusal += f" by a rotation about {format_point(axis)}"
    if not nearest.normals_oppose:
        raise MeshError(f"{refusal}: laid on each other, they have the mesh on the same side.")
    place = first.positions[nearest.gaps.argmax()].mean(axis=0)
    raise MeshError(
        f"{refusal}: laid on each other, they leave a gap of {nearest.gaps.max():.2g} at the face "
        f"near {format_point(place)}. Their faces must match node for node, as Gmsh's Periodic "
        f"makes them.{advice}"
    )
