"""A bounding-box tree. SciPy's trees hold only points, which describe thin boxes badly."""

import numpy as np

from sbp_firedrake.meshes.numbering import bisection_order


class BoxTree:
    """This binary tree holds axis-aligned boxes, given by their corners (boxes, d), or none."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self._order = bisection_order((low + high) / 2)
        # Empty boxes pad the last level. Storing -low makes the maximum the union of two boxes.
        level = np.full((len(self._order), 2 * low.shape[1]), -np.inf)
        level[self._order >= 0] = np.hstack([-low, high])[self._order[self._order >= 0]]
        self._levels = [level]
        while len(level) > 1:
            self._levels.insert(0, level := np.maximum(level[::2], level[1::2]))

    def outline(self, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the corners of at most 2^`depth` boxes that cover all the others."""
        level = self._levels[min(depth, len(self._levels) - 1)]
        low, high = np.hsplit(level[np.isfinite(level[:, 0])], 2)
        return -low, high

    def containing(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the point and box indices of every pair in which the box contains the point."""
        signed = np.hstack([-points, points])
        rows: np.ndarray = np.arange(len(points))
        boxes: np.ndarray = np.zeros_like(rows)
        for depth, level in enumerate(self._levels):
            if depth:
                rows, boxes = np.repeat(rows, 2), (2 * boxes[:, None] + [0, 1]).ravel()
            inside = (signed.take(rows, axis=0) <= level.take(boxes, axis=0)).all(axis=1)
            rows, boxes = rows[inside], boxes[inside]
        return rows, self._order[boxes]
