"""The changes of level that keep a forest's 2:1 balance, and its periodic boundaries alike."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sbp_firedrake.meshes.boundaries import PeriodicPair
from sbp_firedrake.meshes.forest.grid import ForestGrid
from sbp_firedrake.meshes.numbering import NearestPoints
from sbp_firedrake.parallel import gather_rows, on_any_rank
from sbp_firedrake.routes import RemoteRows

# No change of level can differ from another by more than this.
_FREE = 2


class _Side(NamedTuple):
    """These arrays describe the faces of one periodic boundary, on all ranks."""

    cells: np.ndarray
    centres: np.ndarray
    outward: np.ndarray


def _gathered(grid: ForestGrid, ids: tuple) -> _Side:
    boundary, marked = grid.boundary
    # The ends of an extruded mesh may have been joined before they got ids.
    ids = tuple(each for part in ids for each in grid.names.get(part, (part,)) if each in marked)
    faces = boundary[np.unique(np.concatenate([np.empty(0, int), *(marked[x] for x in ids)]))]
    centres, behind = np.split(grid.face_centres(np.concatenate([faces, faces ^ 1])), 2)
    cells = np.column_stack([np.full_like(faces, grid.comm.rank), faces // (2 * grid.dimension)])
    return _Side(*(gather_rows(grid.comm, x) for x in (cells, centres, centres - behind)))


def _periodic_ties(grid: ForestGrid, pair: PeriodicPair) -> np.ndarray:
    """Return the pairs of cells, each a rank and an index, that must change together."""
    first, second = (_gathered(grid, ids) for ids in (pair.first, pair.second))
    if len(first.cells) != len(second.cells) or not len(first.cells):
        return np.empty((0, 2, 2), int)
    here, there = (side.centres - side.centres.mean(axis=0) for side in (first, second))
    here = here if pair.matrix is None else here @ np.transpose(pair.matrix)
    partners = NearestPoints(there).to(here)[:, 0]
    # Boundaries related by a rotation by π can also be translates, but with parallel normals.
    is_rotated = pair.matrix is None and np.vdot(first.outward, second.outward[partners]) > 0
    if not is_rotated and abs(there[partners] - here).max() <= 1e-4 * abs(there).max():
        return np.stack([first.cells, second.cells[partners]], axis=1)
    # The rotation is unknown, so all cells on both boundaries change together.
    cells = np.concatenate(
        [first.cells, second.cells] if pair.matrix is None else [first.cells[:0]]
    )
    return np.stack([np.broadcast_to(first.cells[0], cells.shape), cells], axis=1)


class Balance:
    """This holds the constraints between neighbouring cells of a grid. It is collective.

    Attributes
    ----------
    is_periodic
        True for each pair of neighbours that meet across a periodic pair of boundaries.
    """

    def __init__(self, grid: ForestGrid, pairs: Iterable[PeriodicPair]) -> None:
        self._grid, contacts, sides = grid, grid.contacts, 2 * grid.dimension
        ties = np.concatenate([np.empty((0, 2, 2), int), *(_periodic_ties(grid, x) for x in pairs)])
        ties = np.concatenate([ties, ties[:, ::-1]])
        ties = ties[ties[:, 0, 0] == grid.comm.rank]
        self._cells = np.concatenate([contacts.face // sides, ties[:, 0, 1]])
        ranks, others = np.concatenate([contacts.rank, ties[:, 1, 0]]), contacts.other // sides
        self._neighbours = RemoteRows(grid.comm, ranks, np.concatenate([others, ties[:, 1, 1]]))
        # A cell's change of level may be so much below its neighbour's.
        slack = np.where(contacts.halved == 1 - grid.dimension, _FREE, contacts.halved <= 0)
        self._slack = np.concatenate([slack, np.zeros(len(ties), int)])
        self.is_periodic = np.arange(len(self._cells)) >= len(contacts)

    def spread(self, values: np.ndarray, slack: np.ndarray | int = 0) -> np.ndarray:
        """Return the largest of each cell's value, and of its neighbours' less the `slack`."""
        np.maximum.at(result := values.copy(), self._cells, self._neighbours.read(values) - slack)
        return result

    def closure(self, values: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Raise the `values` as little as will keep each within the `slack` of its neighbours'."""
        while on_any_rank(
            self._grid.comm, ((raised := self.spread(values, slack)) != values).any()
        ):
            values = raised
        return values

    def _whole_families(self, change: np.ndarray) -> np.ndarray:
        """Cancel the merging of a family unless all of it merges and its boundaries agree."""
        grid, leaves = self._grid, self._grid.leaves
        by_leaf = change[grid.cell_of_leaf]
        chosen = np.flatnonzero((by_leaf < 0) & (leaves.level > 0))
        firsts, levels = leaves.first_siblings(chosen)
        # If a leaf's first sibling has been refined, what is found belongs to a finer family.
        is_sibling = levels == leaves.level[chosen]
        tags = leaves.tags[chosen] * is_sibling[:, None]
        parents = firsts.read(firsts.combine(np.maximum, np.zeros_like(leaves.tags), tags))
        halves, sides = leaves.coordinates[chosen] & 1, np.arange(tags.shape[1])
        is_outer = halves.repeat(2, axis=1) == sides % 2
        fits = is_sibling & (parents * is_outer == tags).all(axis=1)
        counts = firsts.read(firsts.combine(np.add, np.zeros(len(leaves), int), fits.astype(int)))
        result = change.clip(min=0)
        result[grid.cell_of_leaf[chosen[fits & (counts == 2**grid.dimension)]]] = -1
        return result

    def balanced(self, change: np.ndarray) -> np.ndarray:
        """Return the least changes of level, of -1, 0 or 1, that are at least the wanted ones."""
        change = self.closure(change, self._slack)
        while on_any_rank(
            self._grid.comm, ((whole := self._whole_families(change)) != change).any()
        ):
            change = self.closure(whole, self._slack)
        return change
