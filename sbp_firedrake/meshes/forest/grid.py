"""The grid of a forest's leaves, whose Firedrake mesh is built only if something asks for it."""

from functools import cached_property

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from sbp_firedrake.meshes.boundaries import PeriodicPair, periodic_pairs, stored_names
from sbp_firedrake.meshes.contacts import Contacts
from sbp_firedrake.meshes.forest.firedrake_mesh import build_mesh, leaf_nodes
from sbp_firedrake.meshes.forest.leaves import Leaves
from sbp_firedrake.meshes.forest.neighbours import find_contacts
from sbp_firedrake.meshes.grid import Coordinates, Grid, MeshGrid
from sbp_firedrake.reference_cell import ReferenceCell

_GRID = "_sbp_grid"


class ForestGrid(Grid):
    """This grid has the `leaves` of a forest, with their roots' axes.

    Attributes
    ----------
    cell_of_leaf
        The number of each leaf's cell. By default they are in the same order.
    """

    def __init__(
        self,
        leaves: Leaves,
        has_exact_volumes: bool = False,
        cell_of_leaf: np.ndarray | None = None,
    ) -> None:
        self.leaves, self.has_exact_volumes = leaves, has_exact_volumes
        self.comm, self.dimension, self.count = leaves.comm, leaves.dimension, len(leaves)
        self.geometry_degree, self._is_in_order = leaves.roots.cell.degree, cell_of_leaf is None
        self.cell_of_leaf = np.arange(self.count) if cell_of_leaf is None else cell_of_leaf

    @classmethod
    def with_mesh(cls, leaves: Leaves, has_exact_volumes: bool) -> "ForestGrid":
        """Return the grid with its mesh already built, in Firedrake's usual order of the cells."""
        unordered = cls(leaves)
        mesh, cells = unordered._build(keeps_order=False)
        grid = cls(leaves, has_exact_volumes, cells)
        vars(grid)["_of_leaves"] = unordered._of_leaves
        grid.adopt(mesh)
        return grid

    def _build(self, keeps_order: bool) -> tuple[fd.MeshGeometry, np.ndarray]:
        with stop_annotating():
            return build_mesh(self.leaves, self._of_leaves[0], self._positions, keeps_order)

    def adopt(self, mesh: fd.MeshGeometry) -> None:
        super().adopt(mesh)
        vars(mesh)[_GRID] = self

    @property
    def mesh(self) -> fd.MeshGeometry:
        if self.built_mesh is None:
            mesh, cells = self._build(keeps_order=True)
            assert np.array_equal(cells, self.cell_of_leaf)
            self.adopt(mesh)
        return self.built_mesh

    @cached_property
    def _of_leaves(self) -> tuple[Contacts, np.ndarray]:
        return find_contacts(self.leaves)

    @cached_property
    def _positions(self) -> np.ndarray:
        return self.leaves.positions()

    @cached_property
    def contacts(self) -> Contacts:
        contacts = self._of_leaves[0]
        return (
            contacts
            if self._is_in_order
            else contacts.renumbered(self.comm, self.cell_of_leaf, 2 * self.dimension)
        )

    @cached_property
    def boundary(self) -> tuple[np.ndarray, dict[int | str, np.ndarray]]:
        faces = self._of_leaves[1]
        leaves, sides = np.divmod(faces, 2 * self.dimension)
        marked: dict = self.leaves.labels.rows(self.leaves.tags.ravel()[faces])
        return self.cell_of_leaf[leaves] * 2 * self.dimension + sides, marked

    @property
    def names(self) -> dict[str, tuple[int, ...]]:
        return (
            self.leaves.labels.names if self.built_mesh is None else stored_names(self.built_mesh)
        )

    @property
    def pairs(self) -> list[PeriodicPair]:
        return (
            self.leaves.labels.pairs if self.built_mesh is None else periodic_pairs(self.built_mesh)
        )

    def nodes(self, degree: int, variant: str = "gll") -> np.ndarray:
        cell = ReferenceCell(self.dimension, degree)
        firsts = np.arange(self.count, dtype=np.int32) * cell.node_count
        return firsts[:, None] + leaf_nodes(cell, variant).astype(np.int32)

    def coordinates(self, degree: int) -> Coordinates:
        cell, leaves = self.leaves.roots.cell, np.argsort(self.cell_of_leaf).astype(np.int32)
        index = leaves[:, None] * cell.node_count + np.arange(cell.node_count, dtype=np.int32)
        return Coordinates(cell.operator.nodes, index, self._positions.reshape(-1, self.dimension))


def grid_of(mesh: fd.MeshGeometry) -> Grid:
    """Return the grid of a mesh. One that has been moved no longer belongs to its forest."""
    grid = vars(mesh).get(_GRID)
    return MeshGrid(mesh) if grid is None or grid.has_moved() else grid
