"""The face nodes as flat lists of points, with their normals."""

from dataclasses import astuple, dataclass
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from sbp_firedrake.errors import MeshError, format_point
from sbp_firedrake.geometry.exchange import fetch
from sbp_firedrake.geometry.faces import Pairs, mesh_faces
from sbp_firedrake.geometry.metrics import MetricArrays, Metrics
from sbp_firedrake.meshes.layout import cell_nodes, nodal_space, owned_nodes
from sbp_firedrake.parallel import gather_rows, global_min
from sbp_firedrake.reference_cell import ReferenceCell

# This relative tolerance on normals is far above the round-off of any usable coordinates.
_MISMATCH = 1e-3


@dataclass(frozen=True)
class Points:
    """These arrays describe the points on one side of a set of faces.

    Attributes
    ----------
    face
        The number of each point's face.
    side
        That face's local number in its cell.
    number
        The point's number among all face points, counted face by face.
    node
        The number of the point's volume node.
    """

    face: np.ndarray
    side: np.ndarray
    number: np.ndarray
    node: np.ndarray

    @property
    def axis(self) -> np.ndarray:
        return self.side // 2

    def __len__(self) -> int:
        return len(self.node)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Points":
        return Points(self.face[chosen], self.side[chosen], self.number[chosen], self.node[chosen])

    def where(self, is_replaced: np.ndarray, others: "Points") -> "Points":
        pairs = zip(vars(others).values(), vars(self).values(), strict=True)
        return Points(*(np.where(is_replaced, *pair) for pair in pairs))


def concatenate(*parts: Points) -> Points:
    return Points(*map(np.concatenate, zip(*(vars(each).values() for each in parts), strict=True)))


def points_on(
    cell: ReferenceCell,
    nodes: np.ndarray,
    faces: np.ndarray,
    orientations: np.ndarray | None = None,
) -> Points:
    """Return the points of `faces` in the given orientations, if the cells have these `nodes`."""
    orientations = np.zeros_like(faces) if orientations is None else orientations
    local, face = cell.orientations[orientations].ravel(), np.repeat(faces, cell.face_size)
    owner, side = np.divmod(face, cell.face_count)
    parts = face, side, face * cell.face_size + local, nodes[owner, cell.face_nodes[side, local]]
    return Points(*(part.astype(np.int32) for part in parts))


class Link(NamedTuple):
    """A link pairs local points with points on `far_rank`, and gives any rotation of vectors."""

    near: Points
    far: Points
    far_rank: np.ndarray
    rotation: np.ndarray | None


class FaceLinks:
    """This class pairs the face points of the cells that a rank holds.

    Attributes
    ----------
    nodes
        The node numbers of each cell.
    interior, inner, outer
        The conforming faces between two of these cells, and the points on their two sides.
    near, far
        The two sides of the faces on a partition boundary, and after them those on a periodic
        boundary. `far` is numbered as on `far_rank`.
    periodic_start
        The index in `near` of the first periodic point.
    rotations
        The slices of `far` whose vectors must be rotated, each with its matrix.
    """

    def __init__(
        self, comm: MPI.Comm, cell: ReferenceCell, nodes: np.ndarray, interior: Pairs, shared: Link
    ) -> None:
        self.comm, self.cell, self.nodes, self.interior = comm, cell, nodes, interior
        self.inner = self.on(interior.inner)
        self.outer = self.on(interior.outer, interior.orientation)
        self.near, self.far, self.far_rank, _ = shared
        self.periodic_start = len(self.near)
        self.rotations: list[tuple[slice, np.ndarray]] = []

    def add(self, link: Link) -> None:
        if link.rotation is not None:
            self.rotations.append(
                (slice(len(self.far), len(self.far) + len(link.far)), link.rotation)
            )
        self.near, self.far = concatenate(self.near, link.near), concatenate(self.far, link.far)
        self.far_rank = np.concatenate([self.far_rank, link.far_rank])

    def on(self, faces: np.ndarray, orientations: np.ndarray | None = None) -> Points:
        """Return the points of `faces` in the given orientations."""
        return points_on(self.cell, self.nodes, faces, orientations)

    def opposite(self, points: Points) -> Points:
        """Return the points at the other ends of the lines of nodes that start at `points`."""
        cell, step = self.cell, 1 - 2 * (points.side % 2)
        face, side, number = (
            points.face + step,
            points.side + step,
            points.number + step * cell.face_size,
        )
        node = self.nodes[face // cell.face_count, cell.face_nodes[side, number % cell.face_size]]
        return Points(face, side, number, node)

    def far_values(self, values: np.ndarray) -> np.ndarray:
        """Fetch ``values[far.node]`` from the ranks that own those nodes."""
        return fetch(self.comm, values, self.far_rank, self.far.node)


class FacePoints(FaceLinks):
    """These are the links of the cells that a rank owns in a mesh, with the mesh's `faces`."""

    def __init__(self, mesh: fd.MeshGeometry, cell: ReferenceCell) -> None:
        self.faces, owned = mesh_faces(mesh), owned_nodes(mesh, cell.degree)
        shared = self.faces.shared
        space = nodal_space(mesh, cell.degree)
        halo = points_on(cell, cell_nodes(space), shared.outer, shared.orientation)
        nodes = space.dof_dset.lgmap.apply(halo.node)
        starts = np.cumsum([0, *mesh.comm.allgather(owned.size)])
        far_rank = np.searchsorted(starts, nodes, side="right") - 1
        nodes = nodes - starts[far_rank]
        shift = cell.face_count * (nodes // cell.node_count - halo.face // cell.face_count)
        far = Points(halo.face + shift, halo.side, halo.number + shift * cell.face_size, nodes)
        link = Link(points_on(cell, owned, shared.inner), far, far_rank, None)
        super().__init__(mesh.comm, cell, owned, self.faces.interior, link)

    def refuse_mismatched_faces(self, metrics: Metrics) -> None:
        """Raise unless each face's two normals are opposite, since its flux is computed once."""
        terms = metrics.face_terms
        far = self.far_values(terms)[np.arange(len(self.far)), self.far.axis]
        for rows, rotation in self.rotations:
            far[rows] = far[rows] @ rotation.T
        worst, positions = [], metrics.positions
        for points, opposite in [
            (self.inner, normals(metrics, self.outer)),
            (self.near, far * _outward(self.far)),
        ]:
            own = normals(metrics, points)
            if len(points):
                gap = np.abs(own + opposite).max(axis=1) / np.abs(own).max(axis=1)
                worst.append((-gap.max(), tuple(positions[points.node[gap.argmax()]])))
        found = global_min(self.comm, min(worst, default=None))
        if found is not None and -found[0] > _MISMATCH:
            raise MeshError(
                f"Two cells disagree about their common face near {format_point(found[1])}. "
                "One of them is inside out, the coordinates jump there, or the mesh itself is "
                "periodic by a rotation. Leave such sides apart, and join them with Periodic. "
                "A periodic mesh of Firedrake's that you move needs three cells across."
            )


def _outward(points: Points) -> np.ndarray:
    return (2.0 * (points.side % 2) - 1)[:, None]


def normals(metrics: Metrics | MetricArrays, points: Points) -> np.ndarray:
    """Return the outward normals N, scaled by the surface Jacobian."""
    return metrics.face_terms[points.node, points.axis] * _outward(points)


@dataclass(frozen=True)
class Surface:
    """A surface holds faces gathered from all ranks, indexed by face and then by point."""

    ranks: np.ndarray
    points: np.ndarray
    positions: np.ndarray
    normals: np.ndarray

    @property
    def centre(self) -> np.ndarray:
        return self.positions.mean(axis=(0, 1))

    @property
    def offsets(self) -> np.ndarray:
        return self.positions - self.centre


def gather_surface(all_points: FacePoints, metrics: Metrics, faces: np.ndarray) -> Surface:
    points, comm, size = all_points.on(faces), all_points.comm, all_points.cell.face_size
    parts = [
        np.column_stack(astuple(points)),
        metrics.positions[points.node],
        normals(metrics, points),
    ]
    whole = [gather_rows(comm, x.reshape(len(faces), size, x.shape[1])) for x in parts]
    return Surface(np.repeat(np.arange(comm.size), comm.allgather(len(faces))), *whole)
