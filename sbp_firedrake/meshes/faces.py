"""Face connectivity: which faces of which cells meet, and in what relative orientation.

In d dimensions, face f of cell c has the number 2dc + f.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from sbp_firedrake.errors import MeshError
from sbp_firedrake.meshes.layout import cell_nodes, continuous_family, owned_cells
from sbp_firedrake.meshes.mortars import HANGING
from sbp_firedrake.reference_cell import ReferenceCell


@dataclass(frozen=True)
class Pairs:
    """These arrays pair the two sides of conforming faces.

    Point k of face `inner` is point ``cell.orientations[orientation][k]`` of face `outer`.
    """

    inner: np.ndarray
    outer: np.ndarray
    orientation: np.ndarray


@dataclass(frozen=True)
class Faces:
    """These arrays classify the faces of the cells that a rank owns.

    Attributes
    ----------
    interior
        The pairs of faces between two owned cells.
    shared
        The pairs on the partition boundary. The outer face belongs to a halo cell.
    hanging
        The nonconforming faces: each large one, and the two or four small ones that it meets.
    boundary
        The faces on the boundary of the domain.
    marked
        For each id that marks a boundary face on any rank, its indices into `boundary`.
    """

    interior: Pairs
    shared: Pairs
    hanging: np.ndarray
    boundary: np.ndarray
    marked: dict[int | str, np.ndarray]


def mesh_faces(mesh: fd.MeshGeometry) -> Faces:
    """Return the face connectivity of a mesh, which is cached on its topology."""
    known = vars(mesh.topology)
    if "_sbp_faces" not in known:
        known["_sbp_faces"] = _find_faces(mesh)
    return known["_sbp_faces"]


def _find_faces(mesh: fd.MeshGeometry) -> Faces:
    # Positions cannot pair periodic faces, nor can vertices when there are two cells across. A
    # continuous cubic space has nodes inside each face, which give both partner and orientation.
    space = fd.FunctionSpace(mesh, continuous_family(mesh), 3)
    linear, cubic = (ReferenceCell(mesh.topological_dimension, degree) for degree in (1, 3))
    inside = cubic.face_nodes.reshape(-1, *cubic.shape[1:])[
        :, *[slice(1, 3)] * (cubic.dimension - 1)
    ]
    nodes = cell_nodes(space)[:, inside].reshape(-1, linear.face_size)
    keys, owned = nodes.min(axis=1), cubic.face_count * owned_cells(mesh)

    by_key = np.argsort(keys, kind="stable")
    meets_next = keys[by_key[:-1]] == keys[by_key[1:]]
    inner, outer = by_key[:-1][meets_next], by_key[1:][meets_next]
    kept = np.argsort(inner)[: np.count_nonzero(inner < owned)]
    inner, outer = inner[kept], outer[kept]
    matches = (nodes[outer][:, linear.orientations] == nodes[inner][:, None]).all(axis=2)

    def pairs(chosen: np.ndarray) -> Pairs:
        return Pairs(inner[chosen], outer[chosen], matches[chosen].argmax(axis=1))

    boundary = np.setdiff1d(np.arange(owned), np.concatenate([inner, outer]))

    def on(part: int | str) -> np.ndarray:
        return np.isin(keys[boundary], space.boundary_nodes(part))

    ends = ["bottom", "top"] if mesh.extruded and not mesh.extruded_periodic else []
    outside = np.any([on(part) for part in ["on_boundary", *ends]], axis=0)
    if mesh.comm.allreduce(int(not outside.all())):
        raise MeshError(
            "The mesh has no halo cells between its ranks. "
            "Leave overlap_type in its distribution_parameters at the default."
        )
    if mesh.comm.allreduce(
        int(not matches.any(axis=1).all() or (meets_next[1:] & meets_next[:-1]).any())
    ):
        raise MeshError("The mesh is not conforming: a face does not join exactly two cells.")
    parts: list[int | str] = [*map(int, mesh.exterior_facets.unique_markers), *ends]
    is_hanging = on(HANGING) if HANGING in parts else np.zeros(len(boundary), bool)
    marked = {part: np.flatnonzero(on(part)[~is_hanging]) for part in parts}
    marked = {part: rows for part, rows in marked.items() if mesh.comm.allreduce(len(rows))}
    return Faces(
        pairs(outer < owned),
        pairs(outer >= owned),
        boundary[is_hanging],
        boundary[~is_hanging],
        marked,
    )
