"""Finding points in a mesh that is shared out among ranks. No rank holds more than its share."""

import firedrake as fd
import numpy as np

from sbp_firedrake.geometry.boxes import BoxTree
from sbp_firedrake.geometry.locate import Locator, Matches, values_at
from sbp_firedrake.geometry.routes import Route
from sbp_firedrake.meshes.coordinates import geometry_degree, positions_at
from sbp_firedrake.parallel import failing_together, on_any_rank
from sbp_firedrake.reference_cell import ReferenceCell

# Each rank tells the others where its cells are by at most 2 to this power boxes.
_OUTLINE_DEPTH = 5


class PointSearch:
    """Each rank asks for its own points (N, d), and may have none, or no cells. Collective."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        cell = ReferenceCell(mesh.topological_dimension, geometry_degree(mesh))
        self.comm, positions = mesh.comm, positions_at(mesh, cell.operator.nodes)
        with failing_together(self.comm):
            self.locator = Locator(positions, cell)

    def find(self, points: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rank and the cell of each point. The rank is -1 if it is out of every cell's `reach`.

        `reach` is how far outside each of this rank's cells a point may lie, if it is in no other.
        """
        # Thin cells that reach far have many others' points as candidates, so that is tried last.
        ranks, cells = self._find(points, np.zeros_like(reach))
        if on_any_rank(self.comm, (lost := ranks < 0).any()):
            ranks[lost], cells[lost] = self._find(points[lost], reach)
        return ranks, cells

    def _find(self, points: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        comm, boxes = self.comm, self.locator.boxes(reach)
        rows, ranks = self._candidate_ranks(points, boxes)
        route = Route(comm, ranks)
        asked = route.send(points[rows])
        with failing_together(comm):
            own = self.locator.find(asked, boxes, reach)
        gaps, priorities, cells = map(route.reply, own)
        best = Matches(gaps, priorities, cells * comm.size + ranks).best(rows, len(points))
        cells, ranks = np.divmod(best.cells, comm.size)
        return np.where(np.isfinite(best.gaps), ranks, -1), cells

    def _candidate_ranks(self, points: np.ndarray, boxes: BoxTree) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of a point and a rank, for each rank that may have it."""
        if self.comm.size == 1:
            return np.arange(len(points)), np.zeros(len(points), int)
        lows, highs = zip(*self.comm.allgather(boxes.outline(_OUTLINE_DEPTH)), strict=True)
        owners = np.repeat(np.arange(self.comm.size), list(map(len, lows)))
        rows, found = BoxTree(np.concatenate(lows), np.concatenate(highs)).holding(points)
        return np.divmod(np.unique(rows * self.comm.size + owners[found]), self.comm.size)


class Located:
    """`points` in the `cells` of `ranks`, to read those cells' values at. Collective."""

    def __init__(
        self, search: PointSearch, points: np.ndarray, ranks: np.ndarray, cells: np.ndarray
    ) -> None:
        self._route = Route(search.comm, ranks)
        self._cells, asked = self._route.send(cells), self._route.send(points)
        with failing_together(search.comm):
            self._places = search.locator.invert(self._cells, asked)[0]

    def places(self) -> np.ndarray:
        """Where each point is in its reference cell."""
        return self._route.reply(self._places)

    def values(self, polynomials: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """At the points, given this rank's (cells, nodes, k) on the 1D `nodes`."""
        return self._route.reply(values_at(polynomials, nodes, self._cells, self._places))

    def of_cells(self, rows: np.ndarray) -> np.ndarray:
        """The row of each point's cell, given one for each of this rank's."""
        return self._route.reply(rows[self._cells])
