"""Finding the curved cell that holds a point, and the point's place in it."""

import numpy as np

from sbp_firedrake.meshes.numbering import NearestPoints
from sbp_firedrake.operators import interpolation_matrix
from sbp_firedrake.reference_cell import ReferenceCell

_POINTS_AT_ONCE = 2**21


def values_at(
    values: np.ndarray, nodes: np.ndarray, cells: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Polynomials (cells, nodes, k) on the 1D `nodes`, in `cells` at reference `places`."""
    result, step = (
        np.empty((len(cells), values.shape[2])),
        max(1, _POINTS_AT_ONCE // values.shape[1]),
    )
    for start in range(0, len(cells), step):
        part = values[cells[start : start + step]]
        for column in places[start : start + step].T:
            basis = interpolation_matrix(nodes, column)[:, None]
            part = basis @ part.reshape(len(part), len(nodes), -1)
        result[start : start + step] = part[:, 0]
    return result


class Locator:
    """A search among cells that are given by their positions (cells, nodes, d) on LGL nodes."""

    def __init__(self, positions: np.ndarray, cell: ReferenceCell) -> None:
        self._cell, self._nodes = cell, cell.operator.nodes
        self._origins = positions.mean(axis=1)
        shaped = (positions - self._origins[:, None]).reshape(-1, *cell.shape, cell.dimension)
        slopes = [
            np.moveaxis(np.tensordot(cell.operator.derivative, shaped, (1, axis)), 0, axis)
            for axis in range(1, cell.dimension + 1)
        ]
        self._maps = np.concatenate([shaped, *slopes], axis=-1).reshape(
            len(positions), cell.node_count, -1
        )
        self.sizes = np.ptp(positions, axis=1).max(axis=1)
        self._centres = NearestPoints(self._origins)

    def invert(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places in `cells` nearest to `points`, by Newton's method, and the gaps left."""
        dimension, targets = self._cell.dimension, points - self._origins[cells]
        places, gaps, active = np.zeros_like(points), np.zeros(len(points)), np.arange(len(points))
        for _ in range(30):
            found = values_at(self._maps, self._nodes, cells[active], places[active])
            residual = targets[active] - found[:, :dimension]
            gaps[active] = np.linalg.norm(residual, axis=1)
            slopes = found[:, dimension:].reshape(-1, dimension, dimension).transpose(0, 2, 1)
            change = np.linalg.solve(slopes, residual[..., None])[..., 0]
            moved = np.clip(places[active] + np.clip(change, -0.7, 0.7), -1, 1)
            is_moving = np.abs(moved - places[active]).max(axis=1) > 1e-10
            places[active], active = moved, active[is_moving]
            if not len(active):
                break
        return places, gaps / self.sizes[cells]

    def find(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell, and how far outside it the point lies, over its size."""
        cells, gaps = np.zeros(len(points), int), np.full(len(points), np.inf)
        lost, tried = np.arange(len(points)), 0
        # Thin cells beside large ones need many candidates, but few points get that far.
        for count in (1, 4, 16, 64, 512):
            count = min(count, len(self.sizes))
            if not len(lost) or count == tried:
                break
            candidates = self._centres.to(points[lost], count)[:, tried:]
            reach = np.abs(points[lost, None] - self._origins[candidates]).max(axis=2)
            rows, columns = np.nonzero(reach <= 1.2 * self.sizes[candidates])
            found = np.full(candidates.shape, np.inf)
            found[rows, columns] = self.invert(candidates[rows, columns], points[lost[rows]])[1]
            better = found.min(axis=1) < gaps[lost]
            cells[lost[better]] = candidates[better, found.argmin(axis=1)[better]]
            gaps[lost[better]] = found.min(axis=1)[better]
            lost, tried = lost[gaps[lost] > 1e-9], count
        return cells, gaps
