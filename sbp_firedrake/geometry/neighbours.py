"""The cells that meet across each face, on any rank and at hanging and periodic faces too."""

import numpy as np

from sbp_firedrake.geometry.exchange import Exchange
from sbp_firedrake.geometry.face_points import FaceLinks
from sbp_firedrake.geometry.hanging import MortarPoints


class Neighbours:
    """This class carries a number from each of the cells' faces to those that touch it."""

    def __init__(self, cells: int, points: FaceLinks, mortars: list[MortarPoints]) -> None:
        self._shape, size = (cells, points.cell.face_count), points.cell.face_size
        inner, outer, near, far = (
            side.face[::size] for side in (points.inner, points.outer, points.near, points.far)
        )
        self._across = np.arange(cells * points.cell.face_count)
        self._across[inner], self._across[outer] = outer, inner
        ranks, sources, linked = [points.far_rank[::size]], [far], [near]
        for each in mortars:
            ours, faces = each.owned[..., 0], each.points.face[..., 0]
            ranks.append(each.ranks[:, ::-1, 0][ours])
            sources.append(faces[:, ::-1][ours])
            linked.append(faces[ours])
        self._linked = np.concatenate(linked)
        wanted = np.concatenate(ranks), np.concatenate(sources)
        self._exchange = Exchange(
            points.comm, len(self._across), 1, *wanted, np.zeros(len(self._linked))
        )

    def maximum(self, values: np.ndarray) -> np.ndarray:
        """Return the largest of the `values` across each face, as (cells, faces).

        They are given by cell or by face. A boundary face gets its own. The call is collective.
        """
        by_cell = values[:, None] if values.ndim == 1 else values
        own = np.ascontiguousarray(np.broadcast_to(by_cell, self._shape), float).ravel()
        self._exchange.begin(own)
        result = own[self._across]
        self._exchange.end(own)
        result[self._linked] = -np.inf
        np.maximum.at(result, self._linked, self._exchange.target)
        return result.reshape(self._shape)
