"""Laying one boundary on another by a rigid motion, and pairing their face points."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from sbp_firedrake.errors import MeshError, format_point
from sbp_firedrake.geometry.face_points import FacePoints, Link, Points, Surface, gather_surface
from sbp_firedrake.geometry.metrics import Metrics
from sbp_firedrake.parallel import on_any_rank
from sbp_firedrake.reference_cell import ReferenceCell

# The largest gap that is put down to rounding, over the size of a boundary or of its faces.
_GAP, _GAP_IN_FACES = 1e-5, 1e-2


def rotation_matrix(angle: float, axis: np.ndarray, dimension: int) -> np.ndarray:
    return Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).as_matrix()[
        :dimension, :dimension
    ]


def _frame(*axes: np.ndarray) -> np.ndarray:
    """Right-handed orthonormal rows, that begin along one axis in 2D or two in 3D."""
    rows = [axis / np.linalg.norm(axis) for axis in axes]
    return np.array([*rows, np.cross(*rows) if len(rows) == 2 else [-rows[0][1], rows[0][0]]])


def _rotations(first: Surface, second: Surface, cell: ReferenceCell) -> Iterator[np.ndarray]:
    """Those that may lay `first` on `second`, face to face, from the smallest."""
    yield np.eye(cell.dimension)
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

    # The point farthest from the mean normal must go to one that is as far.
    here, there = across(first, source), across(second, target)
    farthest = here[np.linalg.norm(here, axis=1).argmax()]
    misses = np.abs(np.linalg.norm(there, axis=1) / np.linalg.norm(farthest) - 1)
    images = there[misses <= misses.min() + 10 * _GAP]
    found = [_frame(target, image).T @ _frame(source, farthest) for image in images]
    yield from sorted(found, key=lambda matrix: -np.trace(matrix))


@dataclass(frozen=True)
class _Overlay:
    """Face f of the first surface lies on face ``partners[f]``, with its points in ``order[f]``."""

    matrix: np.ndarray
    partners: np.ndarray
    order: np.ndarray
    gaps: np.ndarray
    fits: bool
    faces_the_other: bool


def _overlay(first: Surface, second: Surface, matrix: np.ndarray, cell: ReferenceCell) -> _Overlay:
    moved, fixed = first.offsets @ matrix.T, second.offsets
    size = max(np.abs(fixed).max(), np.abs(second.centre - first.centre).max())
    # With denormals flushed, as loading a kernel leaves them, the tree cannot split points at 0.
    partners = KDTree(fixed.mean(axis=1) + 4 * size).query(moved.mean(axis=1) + 4 * size)[1]
    gaps = np.array(
        [
            np.linalg.norm(fixed[partners][:, order] - moved, axis=2).max(axis=1)
            for order in cell.orientations
        ]
    )
    order, gaps = cell.orientations[gaps.argmin(axis=0)], gaps.min(axis=0)
    widths = np.ptp(moved, axis=1).max(axis=1) if cell.dimension > 1 else np.inf
    fits = (gaps <= np.minimum(_GAP * size, _GAP_IN_FACES * widths)).all()
    facing = (first.normals @ matrix.T * second.normals[partners[:, None], order]).sum() < 0
    return _Overlay(matrix, partners, order, gaps, bool(fits), bool(facing))


def _links(first: Surface, second: Surface, overlay: _Overlay, rank: int) -> list[Link]:
    sides = [first.points, second.points[overlay.partners[:, None], overlay.order]]
    ranks, size = [first.ranks, second.ranks[overlay.partners]], overlay.order.shape[1]
    links = []
    for near, far, matrix in [(0, 1, overlay.matrix.T), (1, 0, overlay.matrix)]:
        own = ranks[near] == rank
        here, there = (Points(*sides[side][own].reshape(-1, 4).T) for side in (near, far))
        turns = not np.array_equal(matrix, np.eye(len(matrix)))
        links.append(Link(here, there, np.repeat(ranks[far][own], size), matrix if turns else None))
    return links


def _touch_hanging_faces(points: FacePoints, faces: np.ndarray) -> bool:
    cells, hanging = (each // points.cell.face_count for each in (faces, points.faces.hanging))
    return on_any_rank(points.comm, bool(np.isin(cells, hanging).any()))


def _refuse_twist(first: Surface, matrix: np.ndarray, refusal: str, advice: str) -> None:
    """Sides that are halved in different corners may still fit once turned about their normal."""
    if len(matrix) < 3:
        return
    turn, normal = Rotation.from_matrix(matrix).as_rotvec(), first.normals.sum(axis=(0, 1))
    if abs(turn @ normal) > _GAP_IN_FACES * np.linalg.norm(normal):
        angle = np.linalg.norm(turn)
        axis = tuple(((turn / angle).round(12) + 0.0).tolist())
        raise MeshError(
            f"{refusal}: their faces match only with a twist.{advice} If that is meant, give "
            f"Periodic angle={angle:.15g}, axis={axis}."
        )


def periodic_links(
    points: FacePoints,
    metrics: Metrics,
    faces: tuple[np.ndarray, np.ndarray],
    subject: str,
    matrix: np.ndarray | None = None,
    translation: np.ndarray | None = None,
) -> list[Link]:
    """The links both ways between two sets of boundary faces. Every rank does the whole search.

    The rotation `matrix` and the `translation` from the first to the second are found if not given.
    """
    first, second = (gather_surface(points, metrics, each) for each in faces)
    refusal = f"The boundaries {subject} cannot be joined"
    is_refined = on_any_rank(points.comm, len(points.faces.hanging))
    advice = " Where cells are halved, halve those at both alike." * is_refined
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
    tried = []
    for rotation in _rotations(first, second, points.cell) if matrix is None else [matrix]:
        tried.append(overlay := _overlay(first, second, rotation, points.cell))
        if overlay.fits and overlay.faces_the_other:
            if is_refined and matrix is None and _touch_hanging_faces(points, np.hstack(faces)):
                _refuse_twist(first, rotation, refusal, advice)
            return _links(first, second, overlay, points.comm.rank)
    nearest = min(tried, key=lambda each: (not each.faces_the_other, each.gaps.max()))
    if not nearest.faces_the_other:
        raise MeshError(f"{refusal}: laid on each other, they have the mesh on the same side.")
    place = first.positions[nearest.gaps.argmax()].mean(axis=0)
    raise MeshError(
        f"{refusal}: laid on each other, they leave a gap of {nearest.gaps.max():.2g} at the face "
        f"near {format_point(place)}. Their faces must match node for node, as Gmsh's Periodic "
        f"makes them.{advice}"
    )
