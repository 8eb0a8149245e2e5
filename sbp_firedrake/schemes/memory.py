"""The values that boundary conditions carry from one time step to the next."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from mpi4py import MPI

from sbp_firedrake.equations.boundary_conditions import BoundaryPoint
from sbp_firedrake.inputs.boundary_data import BoundaryData
from sbp_firedrake.meshes.forest.overlap import Overlap
from sbp_firedrake.symbolic import evaluate

# A memory has an array for each condition with a parameter of that kind. It is never changed.
Memory = tuple[np.ndarray, ...]
# This makes a boundary's point from the states at all nodes, and the time.
PointMaker = Callable[[BoundaryData, np.ndarray, float], BoundaryPoint]
_MEMORY = "_sbp_memory"


def _length_along_normal(data: BoundaryData, positions: np.ndarray, comm: MPI.Comm) -> float:
    """Return the domain's extent along a boundary's principal normal."""
    normals = data.normals / np.linalg.norm(data.normals, axis=1, keepdims=True)
    direction = np.linalg.eigh(comm.allreduce(normals.T * data.areas @ normals))[1][:, -1]
    along = positions @ direction
    return sum(comm.allreduce(x.max(initial=-np.inf), MPI.MAX) for x in (along, -along))


def _moved(
    old: BoundaryData, values: np.ndarray, new: BoundaryData, overlap: Overlap
) -> np.ndarray:
    """Interpolate `values` at a condition's points to those of the same condition on a new grid."""
    before, after = old.zones, new.zones
    result = np.empty((len(new.nodes), values.shape[1]))
    # A corner node has a value for each face, so the cells' sides are taken in turn.
    for side in range(before.top.face_count):
        is_old, is_new = old.points.sides == side, new.points.sides == side
        nodal = np.zeros((before.size, values.shape[1]))
        nodal[old.nodes[is_old]] = values[is_old]
        by_cell = before.lift(nodal)[before.grid.nodes(before.top.degree)]
        nodal = np.empty((after.size, values.shape[1]))
        cells, shape = by_cell.reshape(-1, *before.top.shape, values.shape[1]), by_cell.shape
        # The values on the face are extended across its cell.
        extended = np.broadcast_to(cells.take([-(side % 2)], 1 + side // 2), cells.shape)
        for zone in after.parts:
            nodal[zone.span][zone.nodes] = overlap.interpolated(
                extended.reshape(shape), before.top.operator.nodes, zone.line, zone.cells
            )
        result[is_new] = nodal[new.nodes[is_new]]
    return result


class BoundaryMemory:
    """This computes memories, and loads one at a time into the conditions' data.

    A memory belongs to a state q, and is kept with it, since several states may share a scheme.

    Attributes
    ----------
    revision
        The number of changes to the loaded memory.
    """

    def __init__(
        self, boundaries: list[BoundaryData], positions: np.ndarray, comm: MPI.Comm
    ) -> None:
        self._parts = [
            (data, name)
            for data in boundaries
            for name, kind in data.kinds.items()
            if kind == "memory"
        ]
        self._lengths = [_length_along_normal(data, positions, comm) for data, _ in self._parts]
        self._loaded: Memory = ()
        self._token, self.revision = object(), 0

    def __bool__(self) -> bool:
        return bool(self._parts)

    def load(self, q: fd.Function) -> Memory:
        """Give the conditions the memory of `q`, or zeros if it has none, and return it."""
        token, memory = vars(q).get(_MEMORY, (None, ()))
        if (memory := memory if token is self._token else ()) is not self._loaded:
            for k, (data, name) in enumerate(self._parts):
                data.set(name, memory[k] if memory else np.zeros(data.values[name].shape))
            self._loaded, self.revision = memory, self.revision + 1
        return memory

    def forget(self, q: fd.Function) -> None:
        vars(q).pop(_MEMORY, None)
        self.load(q)

    def follow(self, old: "BoundaryMemory", overlap: Overlap, q: fd.Function) -> None:
        """Give `q` the memory that is loaded in the `old` one, interpolated to the new faces."""
        if old._loaded:
            pairs = zip(old._parts, old._loaded, self._parts, strict=True)
            found = [_moved(before, x, after, overlap) for (before, _), x, (after, _) in pairs]
            vars(q)[_MEMORY] = self._token, tuple(found)
        self.load(q)

    def advance(
        self, q: fd.Function, states: np.ndarray, step: float, point: PointMaker, t: float
    ) -> None:
        """Advance the memory over a `step` that has ended at the `states` of `q`, or start one."""
        if (memory := self.load(q)) and not step:
            return
        found = []
        for (data, _), length in zip(self._parts, self._lengths, strict=True):
            at, condition = point(data, states, t), data.condition
            values = (
                condition.next_memory(at, step, length) if memory else condition.first_memory(at)
            )
            found.append(np.asarray(evaluate(values, data.areas.shape)))
        vars(q)[_MEMORY] = self._token, tuple(found)
        self.load(q)
