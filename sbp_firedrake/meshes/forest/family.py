"""The forest that a first mesh shares with its refinements, and their periodic boundaries."""

from dataclasses import dataclass, field, replace

import firedrake as fd
import numpy as np

from sbp_firedrake.checksums import checksum
from sbp_firedrake.meshes.boundaries import PeriodicPair
from sbp_firedrake.meshes.contacts import Contacts
from sbp_firedrake.meshes.coordinates import true_coordinates
from sbp_firedrake.meshes.forest.grid import ForestGrid, grid_of
from sbp_firedrake.meshes.forest.leaves import Labels, Leaves
from sbp_firedrake.meshes.forest.overlap import Overlap
from sbp_firedrake.meshes.forest.roots import Roots
from sbp_firedrake.meshes.grid import Grid, MeshGrid
from sbp_firedrake.meshes.numbering import bisection_order
from sbp_firedrake.parallel import count_before, gather_rows, on_any_rank
from sbp_firedrake.reference_cell import ReferenceCell

_ORIGIN = "_sbp_origin"


@dataclass(eq=False)
class _Origin:
    """This belongs to a first mesh and its renamed copies, for as long as they are not moved.

    Attributes
    ----------
    roots, cells
        The forest's roots once it has any, and the cell of each of this rank's.
    joins
        The boundaries that any scheme has joined, which the roots share.
    """

    coordinates: int
    roots: Roots | None = None
    cells: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    joins: list[PeriodicPair] = field(default_factory=list)


def _origin(mesh: fd.MeshGeometry) -> _Origin:
    origin, now = vars(mesh).get(_ORIGIN), checksum(mesh.coordinates.dat.data_ro)
    if origin is None or on_any_rank(mesh.comm, origin.coordinates != now):
        origin = vars(mesh)[_ORIGIN] = _Origin(now)
    return origin


def _plant(grid: Grid, origin: _Origin) -> Roots:
    """Make the grid's cells the roots of a forest. They keep their ranks."""
    comm, cell = grid.comm, ReferenceCell(grid.dimension, grid.geometry_degree)
    positions = grid.positions(cell.operator.nodes)
    order = bisection_order(positions.mean(axis=1))
    origin.cells = order[order >= 0]
    numbers = count_before(comm, grid.count) + np.argsort(origin.cells)
    own = grid.contacts.renumbered(comm, numbers, cell.face_count)
    contacts = Contacts(*(gather_rows(comm, column) for column in vars(own).values()))
    # The coordinates jump across a periodic boundary, even if only along an extruded axis.
    is_glued = true_coordinates(grid.mesh).ufl_element().sobolev_space != fd.H1
    return Roots(comm, cell, contacts, positions[origin.cells], is_glued, origin.joins)


def _labels(grid: Grid) -> tuple[Labels, np.ndarray]:
    """Return a grid's labels, and the tags of its cells' faces. An extruded mesh's ends get ids."""
    (faces, marked), names, ids = grid.boundary, dict(grid.names), list[int]()
    for part in marked:
        ids.append(max(ids, default=0) + 1 if isinstance(part, str) else part)
        if isinstance(part, str):
            names[part] = (ids[-1],)
    own, kinds = np.zeros(len(faces), int), [tuple[int, ...]()]
    for each, rows in zip(ids, marked.values(), strict=True):
        before, which = np.unique(own[rows], return_inverse=True)
        own[rows] = len(kinds) + which
        kinds += [(*kinds[kind], each) for kind in before]
    shared = sorted(set().union([()], *grid.comm.allgather([kinds[x] for x in np.unique(own)])))
    numbers = {kind: number for number, kind in enumerate(shared)}
    tags = np.zeros((grid.count, 2 * grid.dimension), np.int32)
    tags.flat[faces] = np.array([numbers.get(kind, 0) for kind in kinds])[own]
    return Labels(shared, names, grid.pairs), tags


def _leaves(grid: Grid) -> tuple[Leaves, np.ndarray]:
    """Return a grid's leaves and the cell of each, and plant its forest if it has none."""
    if isinstance(grid, ForestGrid):
        leaves = grid.leaves
        if (labels := leaves.labels._replace(names=grid.names, pairs=grid.pairs)) != leaves.labels:
            leaves = replace(leaves, labels=labels)
        return leaves, grid.cell_of_leaf
    origin = _origin(grid.mesh)
    roots = origin.roots = origin.roots or _plant(grid, origin)
    (labels, tags), zeros = _labels(grid), np.zeros((grid.count, 1 + grid.dimension), np.int64)
    numbers = roots.starts[grid.comm.rank] + np.arange(grid.count)
    return Leaves(
        roots, labels, numbers, zeros[:, 0], zeros[:, 1:], tags[origin.cells]
    ), origin.cells


def in_forest(grid: Grid) -> ForestGrid:
    """Return the same cells, in the same order, as leaves. The call is collective."""
    leaves, cells = _leaves(grid)
    if isinstance(grid, ForestGrid) and leaves is grid.leaves:
        return grid
    return ForestGrid(leaves, grid.has_exact_volumes, cells)


def _roots(grid: Grid) -> Roots | None:
    return grid.leaves.roots if isinstance(grid, ForestGrid) else _origin(grid.mesh).roots


def overlap_of(old: Grid, new: Grid) -> Overlap | None:
    """Return the overlap of two grids, or None unless they belong to one forest."""
    if not are_related(old, new):
        return None
    return Overlap(*_leaves(old), *_leaves(new))


def are_related(first: Grid, second: Grid) -> bool:
    if isinstance(first, MeshGrid) and isinstance(second, MeshGrid):
        return _origin(first.mesh) is _origin(second.mesh)
    return _roots(first) is _roots(second)


def _joins(grid: Grid) -> list[PeriodicPair]:
    return grid.leaves.roots.joins if isinstance(grid, ForestGrid) else _origin(grid.mesh).joins


def remember_join(grid: Grid, pair: PeriodicPair) -> None:
    """Have all later refinement in the grid's forest keep these boundaries alike."""
    joins = _joins(grid)
    joins[:] = [*(each for each in joins if each[:2] != pair[:2]), pair]


def periodic_boundaries(grid: Grid) -> list[PeriodicPair]:
    """Return the pairs of boundaries that a scheme has joined, or that the mesh declares."""
    pairs = {frozenset(map(frozenset, each[:2])): each for each in [*grid.pairs, *_joins(grid)]}
    return list(pairs.values())


def share_forest(renamed: fd.MeshGeometry, mesh: fd.MeshGeometry) -> None:
    """Put a copy of a mesh, which is numbered alike but has other boundary ids, in its forest."""
    if not isinstance(grid := grid_of(mesh), ForestGrid):
        vars(renamed)[_ORIGIN] = _origin(mesh)
        return
    # Firedrake's axes in a cell may be others than the leaf's, and the nodes tell how.
    own, linear = MeshGrid(renamed), ReferenceCell(grid.dimension, 1)
    (labels, tags), theirs, ours = _labels(own), own.nodes(1), grid.nodes(1)
    keys = [(1 << x[:, linear.face_nodes] % linear.node_count).sum(axis=2) for x in (ours, theirs)]
    tags = np.take_along_axis(tags, (keys[0][..., None] == keys[1][:, None]).argmax(axis=2), axis=1)
    leaves = replace(grid.leaves, labels=labels, tags=tags[grid.cell_of_leaf])
    ForestGrid(leaves, grid.has_exact_volumes, grid.cell_of_leaf).adopt(renamed)
