"""The cells, vertices, faces and edges of a mesh, as a DMPlex.

PETSc can derive faces and edges from the cells' vertices, but it tells them apart by their
vertices alone. That fails where two cells span a period, and two edges have the same ends.
"""

import ctypes
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from sbp_firedrake.errors import MeshError
from sbp_firedrake.meshes.building.cells import FACE_CORNERS, Cells
from sbp_firedrake.meshes.building.seams import Seam, node_pairs
from sbp_firedrake.meshes.numbering import connected_components, number_sets


@dataclass(frozen=True, eq=False)
class Topology:
    """These are a DMPlex's arrays, with points numbered cells first, then vertices, faces, edges.

    Attributes
    ----------
    counts
        The numbers of cells and of vertices, then of faces and of edges where those exist.
    cones, orientations
        The cones of all points, concatenated, and the orientation of each entry.
    positions
        A position for each vertex.
    cell_vertices
        The point at each corner of each cell.
    side_faces
        The point of each side.
    """

    counts: tuple[int, ...]
    cones: np.ndarray
    orientations: np.ndarray
    positions: np.ndarray
    cell_vertices: np.ndarray
    side_faces: np.ndarray

    @classmethod
    def empty(cls, dimension: int) -> "Topology":
        """Return the topology of a rank that holds no cells yet."""
        none = np.empty(0, int)
        positions, cell_vertices = np.empty((0, dimension)), np.empty((0, 2**dimension), int)
        return cls((0,) * (dimension + 1), none, none, positions, cell_vertices, none)


def build_topology(
    cells: Cells, interior: Seam, periodic: list[Seam], periodic_corners: np.ndarray
) -> Topology:
    """Build the topology. `periodic_corners` are further pairs of nodes that are one vertex."""
    # These are the matching corners of periodic faces, as (pairs, 2, corners).
    glued = np.concatenate(
        [np.empty((0, *interior.corners.shape[1:]), int)]
        + [seam.corner_nodes(cells) for seam in periodic]
    )
    cell_vertices, first_corner = _merge(
        cells.corners, np.vstack([node_pairs(glued), periodic_corners])
    )
    side_vertices = cell_vertices[:, cells.face_corners].reshape(cells.side_corners.shape)

    # Each level, from the cells down, holds cones in the next level's numbering, and orientations.
    levels = []
    vertices = cell_vertices
    if cells.dimension > 1:
        joined = np.concatenate([seam.sides for seam in [interior, *periodic]])
        side_faces, first_side = _merge(np.arange(len(side_vertices)), joined[..., None])
        vertices = side_vertices[first_side]
        orientations = _orientations(side_vertices, vertices[side_faces])
        levels.append((side_faces.reshape(len(cell_vertices), -1), orientations))
        if cells.dimension == 2:
            _refuse_twisted_rings(cells, side_faces, orientations)
    if cells.dimension > 2:
        # A face takes its edges from its first side.
        loops = np.concatenate([cells.side_corners[first_side], glued.reshape(-1, 4)])
        edges = number_sets(_segments(loops)).reshape(-1, 4)
        face_edges, first_edge = _merge(
            edges[: len(first_side)], edges[len(first_side) :].reshape(-1, 2, 4)
        )
        segments = _segments(vertices)
        vertices = segments[first_edge]
        levels.append((face_edges, _orientations(segments, vertices[face_edges.ravel()])))
    levels.append((vertices, np.zeros_like(vertices)))
    return _stack(levels, cell_vertices, cells.points[cells.corners.ravel()[first_corner]])


def topology_of_labels(labels: np.ndarray, corners: np.ndarray) -> tuple[Topology, np.ndarray]:
    """Build a topology from labels (cells, 3ᵈ) for each cell's vertices, edges, faces and interior.

    Also return the point of each label. `corners` holds the positions of the corners, cell by cell.
    The labels alone order each cone, so ranks that share an entity agree about it.
    """
    dimension, points = corners.shape[1], np.empty(labels.shape, np.int64)
    indices = 2 * np.array(list(np.ndindex(*[2] * dimension))) @ 3 ** np.arange(dimension)[::-1]
    points[:, labels.shape[1] // 2], counts = np.arange(len(labels)), [len(labels)]

    def numbered(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Number the entities at these `places` of each cell, and say where each first occurs."""
        _, first, numbers = np.unique(
            labels[:, places].ravel(), return_index=True, return_inverse=True
        )
        numbers = numbers.reshape(len(labels), len(places))
        points[:, places] = numbers + sum(counts)
        counts.append(len(first))
        return numbers, first

    cell_vertices, first_corner = numbered(indices)
    # Each entity of the current dimension is a cell, and the places of its corners in that.
    levels, cells, places = [], np.arange(len(labels))[:, None], indices[None]
    vertices, parts = cell_vertices, indices[FACE_CORNERS[dimension]][None]
    for remaining in range(dimension - 1, 0, -1):
        middles = np.unique(
            (parts if remaining == dimension - 1 else _segments(indices[FACE_CORNERS[3]]))
            .reshape(-1, 2 * remaining)
            .sum(axis=1)
            // (2 * remaining)
        )
        start, _ = sum(counts), numbered(middles)
        cones = points[cells, parts.sum(axis=2) // parts.shape[2]] - start
        seen = points[cells[..., None], parts].reshape(-1, parts.shape[2]) - len(labels)
        first = np.empty(counts[-1], np.int64)
        first[cones.ravel()] = np.arange(cones.size)
        order = _lowest_first(seen[first])
        vertices = np.take_along_axis(seen[first], order, axis=1)
        levels.append((cones, _orientations(seen, vertices[cones.ravel()])))
        owner, part = np.divmod(first, parts.shape[1])
        places = np.take_along_axis(parts[owner % len(parts), part], order, axis=1)
        cells, parts = cells[owner], _segments(places).reshape(-1, places.shape[1], 2)
    levels.append((vertices, np.zeros_like(vertices)))
    return _stack(levels, cell_vertices, corners[first_corner]), points


def _lowest_first(loops: np.ndarray) -> np.ndarray:
    """Return the order of each loop from its lowest vertex, towards the lower neighbour."""
    rows, size, start = np.arange(len(loops)), loops.shape[1], loops.argmin(axis=1)
    direction = np.where(loops[rows, (start + 1) % size] <= loops[rows, start - 1], 1, -1)
    return (start[:, None] + direction[:, None] * np.arange(size)) % size


def _stack(
    levels: list[tuple[np.ndarray, np.ndarray]], cell_vertices: np.ndarray, positions: np.ndarray
) -> Topology:
    counts = (len(cell_vertices), len(positions), *(len(cone) for cone, _ in levels[1:]))
    vertex_start, *starts, _ = np.cumsum(counts)
    starts.append(vertex_start)
    cones = [cone + start for (cone, _), start in zip(levels, starts, strict=True)]
    return Topology(
        counts=counts,
        cones=np.concatenate(cones, axis=None),
        orientations=np.concatenate([orientations for _, orientations in levels], axis=None),
        positions=positions,
        cell_vertices=cell_vertices + vertex_start,
        side_faces=cones[0].ravel(),
    )


def _refuse_twisted_rings(cells: Cells, side_faces: np.ndarray, orientations: np.ndarray) -> None:
    """Refuse a non-orientable ring of cells: Firedrake gives opposite edges one direction."""
    directed = (2 * side_faces + (orientations < 0)).reshape(-1, 2, 2)
    first, opposite = directed[:, 0], directed[:, 1] ^ 1
    count = 2 * side_faces.max() + 2
    parallel = connected_components(
        count, np.stack([first, first ^ 1]), np.stack([opposite, opposite ^ 1])
    )
    if (twisted := parallel[first] == parallel[first ^ 1]).any():
        where = cells.near(cells.corners[twisted.any(axis=1)][0])
        raise MeshError(f"the ring of cells through the one {where} is twisted, so one folds over.")


def _segments(loops: np.ndarray) -> np.ndarray:
    return np.stack([loops, np.roll(loops, -1, axis=1)], axis=2).reshape(-1, 2)


def _merge(items: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Renumber `items` from 0, identifying ``pairs[:, 0]`` with ``pairs[:, 1]``.

    Also return where each new number first occurs in the flattened items.
    """
    merged = connected_components(
        max(items.max(), pairs.max(initial=0)) + 1, pairs[:, 0], pairs[:, 1]
    )
    _, first, numbers = np.unique(merged[items.ravel()], return_index=True, return_inverse=True)
    return numbers.reshape(items.shape), first


def _orientations(seen: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Return the DMPlex orientation of each edge or face as `seen`, relative to `stored`."""
    if seen.shape[1] == 2:
        return np.where(seen[:, 0] == stored[:, 0], 0, -1)
    start, following = ((stored == seen[:, [i]]).argmax(axis=1) for i in (0, 1))
    return np.where(following == (start + 1) % 4, start, -1 - (start + 1) % 4)


def create_plex(topology: Topology, comm: MPI.Comm) -> PETSc.DMPlex:
    """Create the DMPlex. This is collective, and each rank passes its own part."""
    plex = PETSc.DMPlex().create(comm=comm)
    dimension = topology.positions.shape[1]
    plex.setDimension(dimension)
    plex.setCoordinateDim(dimension)
    cells, vertices, *between = topology.counts
    cell_cone, *other_cones = range(2 * dimension, 0, -2)
    integers = (
        [vertices, *between[::-1], cells],
        np.repeat([cell_cone, 0, *other_cones], topology.counts),
        topology.cones,
        topology.orientations,
    )
    arrays = [np.ascontiguousarray(each, dtype=PETSc.IntType) for each in integers]
    arrays.append(np.ascontiguousarray(topology.positions, dtype=PETSc.ScalarType))
    # petsc4py does not wrap this function, and otherwise sets cones one point at a time.
    create = ctypes.CDLL(PETSc.__file__).DMPlexCreateFromDAG
    integer = np.ctypeslib.as_ctypes_type(PETSc.IntType)
    create.argtypes = [ctypes.c_void_p, integer, *[ctypes.c_void_p] * len(arrays)]
    if error := create(plex.handle, dimension, *(array.ctypes.data for array in arrays)):
        raise PETSc.Error(error)
    return plex
