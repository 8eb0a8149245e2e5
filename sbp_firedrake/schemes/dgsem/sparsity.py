"""The sparsity pattern of the Jacobian: the nodes on which dq/dt at each node depends."""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import coo_array

from sbp_firedrake.geometry.connectivity import Connectivity


def _all_pairs(groups: np.ndarray) -> list[np.ndarray]:
    """Return the row and column indices of all pairs of entries along the last axis."""
    return [x.ravel() for x in np.broadcast_arrays(groups[..., None], groups[..., None, :])]


class Stencil(NamedTuple):
    """A stencil builds the sparsity graph on demand, from the contacts of the faces."""

    connectivity: Connectivity
    viscous: bool

    def graph(self) -> PETSc.Mat:
        """Return a symmetric node-by-node matrix with the Jacobian's block sparsity pattern."""
        zones, comm = self.connectivity.zones, self.connectivity.zones.comm
        counts = np.array(comm.allgather([each.nodes.size for each in zones.parts]))
        # This is the first node of each rank's part of each zone.
        starts = (counts.cumsum() - counts.ravel()).reshape(counts.shape)
        pairs = []
        for number, zone in enumerate(zones.parts):
            first, links = starts[comm.rank, number], self.connectivity.links(number)
            inner, outer = first + links.inner.node, first + links.outer.node
            pairs += [
                _all_pairs(first + zone.nodes[:, zone.cell.line_nodes]),
                [inner, outer],
                [outer, inner],
                [first + links.near.node, starts[links.far_rank, number] + links.far.node],
            ]
        for _, *sides in self.connectivity.mortars():
            pairs.append(
                _all_pairs(
                    np.hstack([starts[x.ranks, x.zone, None] + x.points.node for x in sides])
                )
            )
        rows, columns = (np.concatenate(part) for part in zip(*pairs, strict=True))
        first, sizes = starts[comm.rank, 0], (zones.size, int(counts.sum()))
        ours = (rows >= first) & (rows < first + zones.size)
        local = coo_array(
            (np.ones(ours.sum()), (rows[ours] - first, columns[ours])), shape=sizes
        ).tocsr()
        csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
        graph = PETSc.Mat().createAIJ([sizes] * 2, csr=csr, comm=comm)
        # The viscous terms apply the stencil twice: for the gradient, and for the divergence.
        return graph.matMult(graph).copy() if self.viscous else graph
