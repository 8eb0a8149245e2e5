"""The connected components of a mesh, between which nothing flows."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from sbp_firedrake.meshes.numbering import connected_components
from sbp_firedrake.schemes.system import System


@dataclass(frozen=True, eq=False)
class Region:
    """A region is a connected part of the mesh, of which this rank owns the `nodes`.

    Its methods are collective.
    """

    system: System
    nodes: np.ndarray

    def integral(self, values: np.ndarray) -> np.ndarray:
        """Integrate `values`, whose first axis runs over the region's nodes."""
        return self.system.comm.allreduce(np.tensordot(self.system.weights[self.nodes], values, 1))

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.integral(values) / self.integral(np.ones(len(self.nodes)))

    def largest(self, values: np.ndarray) -> float:
        return max(self.system.comm.allgather(float(np.abs(values).max(initial=0))))


def connected_regions(system: System, jacobian: PETSc.Mat) -> list[Region]:
    """Return all regions, in one order on every rank.

    The Jacobian's sparsity holds every kind of link: periodic, hanging and between ranks.
    """
    comm, zones, unknowns = system.comm, system.zones, system.unknowns
    first = jacobian.getOwnershipRange()[0] // unknowns
    cell_count = comm.allreduce(zones.grid.count)
    # Each face of a cell has one of two opposite corners.
    corners = np.concatenate(
        [first + x.span.start + x.nodes[:, [0, -1]].astype(int) for x in zones.parts], axis=None
    )
    neighbours = [jacobian.getRow(unknowns * node)[0][::unknowns] // unknowns for node in corners]
    nodes = (
        np.repeat(corners, [len(each) for each in neighbours]),
        np.concatenate([corners[:0], *neighbours]),
    )
    own, other = map(zones.cells_of, nodes)
    links = comm.gather(np.array(np.divmod(np.unique(own * cell_count + other), cell_count)))
    labels = comm.bcast(
        None if links is None else connected_components(cell_count, *np.hstack(links))
    )
    own = labels[zones.cells_of(first + np.arange(zones.size))]
    return [Region(system, np.flatnonzero(own == label)) for label in range(labels.max() + 1)]
