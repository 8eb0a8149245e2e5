"""The forest in a checkpoint, from which each rank reads an equal share of the leaves."""

import math
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from sbp_firedrake.meshes.boundaries import PeriodicPair
from sbp_firedrake.meshes.contacts import Contacts
from sbp_firedrake.meshes.forest.grid import ForestGrid
from sbp_firedrake.meshes.forest.leaves import Labels, Leaves
from sbp_firedrake.meshes.forest.roots import Roots
from sbp_firedrake.meshes.layout import nodal_space
from sbp_firedrake.output import seal
from sbp_firedrake.parallel import count_before
from sbp_firedrake.reference_cell import ReferenceCell

_GROUP = f"{seal.GROUP}/forest"


def _share(comm: MPI.Comm, count: int) -> slice:
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def forest_header(grid: ForestGrid) -> dict[str, Any]:
    roots = grid.leaves.roots
    return {
        "degree": roots.cell.degree,
        "is_glued": roots.is_glued,
        "joins": roots.joins,
        "ids": grid.leaves.labels.ids,
        "has_exact_volumes": grid.has_exact_volumes,
    }


def forest_arrays(grid: ForestGrid) -> dict[str, np.ndarray]:
    """Return this rank's rows of each dataset, by its path in the file."""
    comm, leaves, roots = grid.comm, grid.leaves, grid.leaves.roots
    cells = count_before(comm, grid.count) + grid.cell_of_leaf
    contacts = [column[_share(comm, len(column))] for column in vars(roots.contacts).values()]
    return {
        f"{_GROUP}/positions": roots.positions,
        f"{_GROUP}/contacts": np.column_stack(contacts).astype(np.int64),
        f"{_GROUP}/leaves": np.column_stack(
            [cells, leaves.root, leaves.level, leaves.coordinates, leaves.tags]
        ),
    }


def write_rows(file: h5py.File, comm: MPI.Comm, path: str, rows: np.ndarray) -> None:
    """Write the `rows` of all ranks in turn, as a new dataset."""
    counts = comm.allgather(len(rows))
    dataset = file.create_dataset(path, (sum(counts), *rows.shape[1:]), rows.dtype)
    if len(rows):
        dataset[sum(counts[: comm.rank]) : sum(counts[: comm.rank + 1])] = rows


def _pairs(saved: list) -> list[PeriodicPair]:
    return [
        PeriodicPair(tuple(a), tuple(b), matrix and tuple(map(tuple, matrix)))
        for a, b, matrix in saved
    ]


class SavedForest:
    """This builds the mesh of a checkpoint's forest and reads Functions on it, collectively."""

    def __init__(self, file: h5py.File, comm: MPI.Comm, run: Mapping[str, Any]) -> None:
        self._file, group, header = file, file[_GROUP], run["forest"]
        positions, table = (group[x][_share(comm, len(group[x]))] for x in ("positions", "leaves"))
        cell = ReferenceCell(dimension := positions.shape[2], header["degree"])
        roots = Roots(
            comm,
            cell,
            Contacts.of(*group["contacts"][...].T),
            positions,
            header["is_glued"],
            _pairs(header["joins"]),
        )
        names = {name: tuple(ids) for name, ids in run["boundaries"].items()}
        labels = Labels(list(map(tuple, header["ids"])), names, _pairs(run["periodic"]))
        self._cells, root, level = table.T[:3].copy()
        coordinates, tags = np.hsplit(table[:, 3:], [dimension])
        leaves = Leaves(roots, labels, root, level, coordinates.copy(), tags.astype(np.int32))
        self._grid = ForestGrid.with_mesh(leaves, header["has_exact_volumes"])
        self._count = len(group["leaves"])
        self.mesh = self._grid.mesh
        self.mesh.name = run["mesh"]

    def function(self, name: str, degree: int, variant: str) -> fd.Function:
        """Read a Function that `CheckpointFile` has stored, cell by cell as it was held."""
        stored, nodes = seal.stored_values(self._file, name), (degree + 1) ** self._grid.dimension
        rows, width = len(stored) // self._count, math.prod(stored.shape) // (self._count * nodes)
        function = fd.Function(
            nodal_space(self.mesh, degree, (width,) if width > 1 else (), variant), name=name
        )
        own = function.dat.data.reshape(-1, nodes * width)
        if len(own):
            first, last = self._cells.min(), self._cells.max()
            values = stored[first * rows : (last + 1) * rows].reshape(-1, nodes * width)
            own[self._grid.cell_of_leaf] = values[self._cells - first]
        return function
