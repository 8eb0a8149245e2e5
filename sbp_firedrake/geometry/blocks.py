"""The partition of a rank's cells into blocks of eight, where the mesh is locally structured.

If a group of SIMD lanes holds a block of 2 × 2 × 2 cells with parallel axes, then the neighbours of
its eight cells across one face lie in only two vectors of memory.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.sparse import coo_array, csgraph

from sbp_firedrake.codegen.lanes import LANES
from sbp_firedrake.meshes.faces import Pairs
from sbp_firedrake.reference_cell import ReferenceCell


@cache
def _tables(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the symmetry that aligns a neighbour, and the composition of two symmetries.

    The first is indexed by this cell's face, the neighbour's face and their orientation.
    """
    cell = ReferenceCell(dimension, 1)
    nodes, faces = cell.symmetries
    opposite = np.arange(cell.face_count) ^ 1
    seen = nodes[:, cell.face_nodes[opposite]].transpose(1, 0, 2)[:, None, None]
    wanted = cell.face_nodes[:, cell.orientations][None, :, :, None]
    fits = (seen == wanted).all(axis=4)
    fits &= (faces[:, opposite].T[:, None] == np.arange(cell.face_count)[:, None])[:, :, None]
    compositions = (nodes[:, nodes][:, :, None] == nodes).all(axis=3).argmax(axis=2)
    return fits.argmax(axis=3), compositions


def _from_roots(parents: np.ndarray, values: np.ndarray, combine: Callable) -> np.ndarray:
    """Combine each cell's value with those of all its ancestors, by pointer jumping."""
    while (parents[parents] != parents).any():
        values, parents = combine(values, values[parents]), parents[parents]
    return values


class Lattice:
    """A lattice carries one cell's axes across the mesh, along a breadth-first spanning tree.

    Attributes
    ----------
    symmetry
        For each cell, the `ReferenceCell.symmetries` that aligns it with its parent in the tree.
    coordinates
        Each cell's integer position along the aligned axes. On an unstructured mesh, cells on
        different branches may have the same.
    """

    def __init__(self, cells: int, dimension: int, pairs: Pairs) -> None:
        (aligning, compose), sides = _tables(dimension), 2 * dimension
        faces = ReferenceCell(dimension, 1).symmetries.faces
        across, relative = np.full(cells * sides, -1), np.zeros(cells * sides, int)
        across[pairs.inner], across[pairs.outer] = pairs.outer // sides, pairs.inner // sides
        relative[pairs.inner] = aligning[
            pairs.inner % sides, pairs.outer % sides, pairs.orientation
        ]
        relative[pairs.outer] = compose.argmin(axis=1)[relative[pairs.inner]]
        by_cell, own = across.reshape(cells, sides), np.arange(cells)

        parents, self._component = _spanning_forest(
            cells, pairs.inner // sides, pairs.outer // sides
        )
        side, is_child = (by_cell[parents] == own[:, None]).argmax(axis=1), parents != own
        to_parent = relative[parents * sides + side] * is_child
        self.symmetry = _from_roots(parents, to_parent, lambda a, b: compose[a, b])
        side = faces.argsort(axis=1)[self.symmetry[parents], side]
        steps = np.eye(dimension, dtype=int)[side // 2] * ((2 * (side % 2) - 1) * is_child)[:, None]
        self.coordinates = _from_roots(parents, steps, np.add)
        lowest = np.zeros((cells, dimension), int)
        np.minimum.at(lowest, self._component, self.coordinates)
        self.coordinates -= lowest[self._component]
        self._across = np.take_along_axis(by_cell, faces[self.symmetry], axis=1)

    def morton_order(self) -> np.ndarray:
        """Return each cell's position on a Z-order curve, along which neighbours stay close."""
        bits = range(int(self.coordinates.max(initial=1)).bit_length())
        keys = [(x >> bit) & 1 for bit in bits for x in self.coordinates.T[::-1]]
        return np.lexsort([*keys, self._component]).argsort()

    def blocks(self, classes: np.ndarray) -> np.ndarray:
        """Return the first cell of each cell's block of 1, 2, 4 or 8 cells of one class.

        Blocks of equal size are merged along each axis in turn.
        """
        leader, size = np.arange(len(classes)), np.ones(len(classes), int)
        for bit in range(LANES.bit_length() - 1):
            for axis, coordinate in enumerate(self.coordinates.T):
                is_upper = (coordinate >> bit) & 1 == 1
                lower = upper = np.flatnonzero((size > 0) & (size < LANES) & ~is_upper)
                for _ in range(2**bit):
                    upper = np.where(upper < 0, -1, self._across[upper, 2 * axis + 1])
                fits = (upper >= 0) & is_upper[upper] & (size[upper] == size[lower])
                fits &= classes[upper] == classes[lower]
                upper, once = np.unique(upper[fits], return_index=True)
                lower, merged = lower[fits][once], np.arange(len(classes))
                size[lower], size[upper], merged[upper] = 2 * size[lower], 0, lower
                leader = merged[leader]
        return leader


def _spanning_forest(cells: int, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's parent, which for a root is itself, and its connected component."""

    def graph(a: np.ndarray, b: np.ndarray) -> object:
        return coo_array((np.ones(len(a)), (a, b)), shape=(cells + 1, cells + 1)).tocsr()

    component = csgraph.connected_components(graph(a, b), directed=False)[1][:cells]
    roots = np.unique(component, return_index=True)[1]
    # An extra vertex joins the roots, so that one search finds all the trees.
    joined = graph(np.append(a, roots), np.append(b, np.full(len(roots), cells)))
    parents = csgraph.breadth_first_order(joined, cells, directed=False)[1][:cells]
    parents[roots] = roots
    return parents, component


def grouped_cells(lattice: Lattice, classes: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """Return the cells in each group of lanes, as (groups, LANES), with -1 for an empty lane.

    Each group has cells of one of the `batches`, which come in ascending order. Within a batch the
    `classes` do too, but two of them may share a group.
    """
    leader, position = lattice.blocks(classes), lattice.morton_order()
    size = np.bincount(leader, minlength=len(leader))[leader]
    order = np.lexsort([position, position[leader], -size, classes, size < LANES, batches])
    parts = np.split(order, np.flatnonzero(np.diff(batches[order])) + 1)
    groups = np.concatenate([np.pad(x, (0, -len(x) % LANES), constant_values=-1) for x in parts])
    groups = groups.reshape(-1, LANES)
    first = groups[:, 0]
    return groups[np.lexsort([position[first], classes[first], batches[first]])]
