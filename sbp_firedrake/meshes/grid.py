"""A rank's cells as plain arrays, which is all that the DGSEM needs of a mesh."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from sbp_firedrake.checksums import checksum
from sbp_firedrake.meshes.boundaries import PeriodicPair, periodic_pairs, stored_names
from sbp_firedrake.meshes.contacts import NO_CONTACTS, Contacts
from sbp_firedrake.meshes.coordinates import geometry_degree, true_coordinates
from sbp_firedrake.meshes.faces import mesh_faces
from sbp_firedrake.meshes.layout import (
    cell_nodes,
    line_nodes,
    nodal_space,
    owned_cells,
    owned_nodes,
    tensor_grid,
)
from sbp_firedrake.meshes.mortars import find_mortars
from sbp_firedrake.operators import along_axes, interpolation_matrix
from sbp_firedrake.parallel import gather_rows, on_any_rank
from sbp_firedrake.reference_cell import ReferenceCell


class Coordinates(NamedTuple):
    """The cells' positions on a grid of the 1D nodes `line` are ``values[nodes]``."""

    line: np.ndarray
    nodes: np.ndarray
    values: np.ndarray


class Grid(ABC):
    """A grid holds the cells that a rank owns, numbered as its `mesh` does. It is collective.

    Attributes
    ----------
    count
        The number of owned cells.
    geometry_degree
        The polynomial degree of the coordinates.
    built_mesh
        The Firedrake mesh, if it exists yet.
    has_exact_volumes
        True if a scheme must scale J so that its quadrature gives each cell's exact volume.
    volumes
        Those volumes once any are known, with NaN for the others.
    """

    comm: MPI.Comm
    dimension: int
    count: int
    geometry_degree: int
    has_exact_volumes = False
    volumes: np.ndarray | None = None
    built_mesh: fd.MeshGeometry | None = None

    @property
    @abstractmethod
    def mesh(self) -> fd.MeshGeometry:
        """Return the Firedrake mesh, which may have to be built."""

    @property
    @abstractmethod
    def contacts(self) -> Contacts:
        """Return the contacts of all faces that are not on the boundary."""

    @property
    @abstractmethod
    def boundary(self) -> tuple[np.ndarray, dict[int | str, np.ndarray]]:
        """Return the boundary faces, and for each id on any rank its indices into them."""

    @property
    @abstractmethod
    def names(self) -> dict[str, tuple[int, ...]]:
        """Return the ids of each named boundary."""

    @property
    @abstractmethod
    def pairs(self) -> list[PeriodicPair]:
        """Return the boundaries that the mesh declares to be periodic."""

    @abstractmethod
    def nodes(self, degree: int, variant: str = "gll") -> np.ndarray:
        """Return each cell's nodes in the discontinuous space, in lexicographic order."""

    @abstractmethod
    def coordinates(self, degree: int) -> Coordinates:
        """Return the coordinates, interpolated at `degree` if they are on no tensor grid."""

    def adopt(self, mesh: fd.MeshGeometry) -> None:
        """Take a mesh of the same cells as this grid's own."""
        self.built_mesh, self._checksum = mesh, checksum(mesh.coordinates.dat.data_ro)

    def has_moved(self) -> bool:
        """Return whether the mesh's coordinates have changed since this grid took it."""
        mesh = self.built_mesh
        return mesh is not None and on_any_rank(
            self.comm, checksum(mesh.coordinates.dat.data_ro) != self._checksum
        )

    def positions(self, points: np.ndarray, cells: Any = slice(None)) -> np.ndarray:
        """Return the positions of a grid of 1D `points` in some `cells`, as (cells, points, d)."""
        line, index, values = self.coordinates(self.geometry_degree)
        given = values[index[cells]]
        matrices = [interpolation_matrix(line, points)] * self.dimension
        return given[:, :1] + along_axes(matrices, given - given[:, :1])

    def face_centres(self, faces: np.ndarray) -> np.ndarray:
        cell = ReferenceCell(self.dimension, 2)
        cells, sides = np.divmod(faces, cell.face_count)
        middles = cell.face_nodes[sides, cell.face_size // 2]
        return self.positions(cell.operator.nodes, cells)[np.arange(len(cells)), middles]


class MeshGrid(Grid):
    """This grid takes its cells from a Firedrake mesh, with Firedrake's own axes in each."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._mesh, self.comm, self.dimension = mesh, mesh.comm, mesh.topological_dimension
        self.count, self.geometry_degree = owned_cells(mesh), geometry_degree(mesh)
        self.adopt(mesh)

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self._mesh

    @cached_property
    def contacts(self) -> Contacts:
        faces, rank = mesh_faces(self._mesh), self.comm.rank
        inner, outer, orientation = vars(faces.interior).values()
        interior = Contacts.of(inner, 0, rank, outer, orientation, 0)
        interior += Contacts.of(outer, orientation, rank, inner, 0, 0)
        return interior + self._shared() + self._hanging()

    def _shared(self) -> Contacts:
        shared, space = mesh_faces(self._mesh).shared, nodal_space(self._mesh, 0, (), "spectral")
        halo, side = np.divmod(shared.outer, 2 * self.dimension)
        cells = space.dof_dset.lgmap.apply(cell_nodes(space)[halo, 0])
        starts = np.cumsum([0, *self.comm.allgather(self.count)])
        ranks = np.searchsorted(starts, cells, side="right") - 1
        other = (cells - starts[ranks]) * 2 * self.dimension + side
        return Contacts.of(shared.inner, 0, ranks, other, shared.orientation, 0)

    def _hanging(self) -> Contacts:
        hanging, comm = mesh_faces(self._mesh).hanging, self.comm
        starts, found = np.cumsum([0, *comm.allgather(len(hanging))]), NO_CONTACTS
        numbers = gather_rows(comm, hanging)
        for faces, orientations, halved in find_mortars(self._mesh, hanging):
            ranks = np.searchsorted(starts, faces, side="right") - 1
            for own, other, sign in [(0, 1, 1), (1, 0, -1)]:
                found += Contacts.of(
                    numbers[faces[:, own]],
                    orientations[:, own],
                    ranks[:, other],
                    numbers[faces[:, other]],
                    orientations[:, other],
                    sign * halved,
                )[ranks[:, own] == comm.rank]
        return found

    @property
    def boundary(self) -> tuple[np.ndarray, dict[int | str, np.ndarray]]:
        return (faces := mesh_faces(self._mesh)).boundary, faces.marked

    @property
    def names(self) -> dict[str, tuple[int, ...]]:
        return stored_names(self._mesh)

    @property
    def pairs(self) -> list[PeriodicPair]:
        return periodic_pairs(self._mesh)

    def nodes(self, degree: int, variant: str = "gll") -> np.ndarray:
        if variant == "gll":
            return owned_nodes(self._mesh, degree)
        return cell_nodes(nodal_space(self._mesh, degree, (), variant), slice(self.count))

    def coordinates(self, degree: int) -> Coordinates:
        function = true_coordinates(self._mesh)
        if tensor_grid(function.function_space()) is None:
            function = fd.Function(nodal_space(self._mesh, degree, (self.dimension,))).interpolate(
                function
            )
        index = cell_nodes(function.function_space(), slice(self.count))
        return Coordinates(
            line_nodes(function), index, function.dat.data_ro_with_halos.reshape(-1, self.dimension)
        )
