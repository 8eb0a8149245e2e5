"""The cell [-1, 1]ᵈ with its LGL nodes, and how its nodes, lines and faces are numbered."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from sbp_firedrake.operators import LGLOperator, interpolation_matrix, lgl


def tensor_power(values: np.ndarray, dimension: int, combine: np.ufunc = np.multiply) -> np.ndarray:
    """Return values ⊗ … ⊗ values, flattened in lexicographic order."""
    return reduce(combine.outer, [values] * dimension, np.full(1, float(combine.identity))).ravel()


def _table(method: Callable[[Any], Any]) -> Any:
    """Return a property that is computed once for all equal cells."""
    return property(cache(method))


def mortar_factor(large: int, small: int, is_halved: bool) -> np.ndarray:
    """Return the 1D map from a mortar's large side to its small one, which have these degrees.

    It interpolates, and then projects if the small side has the lower degree. So its adjoint under
    the two sides' quadratures always preserves constants.
    """
    common, own = lgl(max(large, small)), lgl(small)
    matrix = interpolation_matrix(
        lgl(large).nodes, (common.nodes - 1) / 2 if is_halved else common.nodes
    )
    if small >= large:
        return matrix
    return (
        interpolation_matrix(own.nodes, common.nodes).T
        * common.weights
        / own.weights[:, None]
        @ matrix
    )


class Symmetries(NamedTuple):
    """For each symmetry of a cell, these give the old number of each new node and face."""

    nodes: np.ndarray
    faces: np.ndarray


@dataclass(frozen=True)
class ReferenceCell:
    """This is the reference element, with its nodes in lexicographic order.

    Face 2l is at ξ_l = -1, and face 2l + 1 at ξ_l = 1. A line of nodes along an axis has the same
    number as its ends have on that axis's two faces.
    """

    dimension: int
    degree: int

    @property
    def operator(self) -> LGLOperator:
        return lgl(self.degree)

    @property
    def reuse_key(self) -> "ReferenceCell":
        return self

    @property
    def plural_name(self) -> str:
        return ("intervals", "quadrilaterals", "hexahedra")[self.dimension - 1]

    @property
    def size(self) -> int:
        """This is the number of nodes on a line, p + 1."""
        return self.degree + 1

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,) * self.dimension

    @property
    def node_count(self) -> int:
        return self.size**self.dimension

    @property
    def face_count(self) -> int:
        return 2 * self.dimension

    @property
    def face_size(self) -> int:
        """This is the number of nodes on a face, and of lines along an axis."""
        return self.size ** (self.dimension - 1)

    @_table
    def weights(self) -> np.ndarray:
        """These are the quadrature weights of the nodes, P = w ⊗ … ⊗ w."""
        return tensor_power(self.operator.weights, self.dimension)

    @_table
    def face_weights(self) -> np.ndarray:
        return tensor_power(self.operator.weights, self.dimension - 1)

    @property
    def end_weight(self) -> float:
        """This is w₀, the quadrature weight at the end of a line."""
        return float(self.operator.weights[0])

    @_table
    def line_nodes(self) -> np.ndarray:
        """This array holds the node numbers, by axis, line and position on the line."""
        numbers = np.arange(self.node_count).reshape(self.shape)
        axes = range(self.dimension)
        return np.stack([np.moveaxis(numbers, axis, -1).reshape(-1, self.size) for axis in axes])

    @_table
    def face_nodes(self) -> np.ndarray:
        """This array holds the node numbers, by face and point."""
        return self.line_nodes[:, :, [0, -1]].transpose(0, 2, 1).reshape(self.face_count, -1)

    @_table
    def orientations(self) -> np.ndarray:
        """These are the 1, 2 or 8 permutations of a face's points, seen from its other side."""
        points = np.arange(self.face_size).reshape(self.shape[1:])
        if self.dimension < 3:
            return np.array([points.ravel(), points.ravel()[::-1]][: self.dimension])
        return np.array(
            [np.rot90(grid, turn).ravel() for grid in (points, points.T) for turn in range(4)]
        )

    @_table
    def relative_orientations(self) -> np.ndarray:
        """This table gives a second face's orientation, relative to the first of its pair."""
        turns = ReferenceCell(self.dimension, 1).orientations
        composed = turns[:, turns.argsort(axis=1)].swapaxes(0, 1)
        return (composed[:, :, None] == turns).all(axis=3).argmax(axis=2)

    def to_mortar(self, small: "ReferenceCell", halved: int) -> np.ndarray:
        """Return the map from a face to a `small` cell's, its half along `halved` axes."""
        factors = [
            mortar_factor(self.degree, small.degree, x < halved) for x in range(self.dimension - 1)
        ]
        return reduce(np.kron, factors, np.ones((1, 1)))

    @_table
    def symmetries(self) -> Symmetries:
        """These are the 2, 8 or 48 ways to permute and reverse the axes. The first does nothing."""
        numbers, nodes, faces = np.arange(self.node_count).reshape(self.shape), [], []
        for axes in itertools.permutations(range(self.dimension)):
            for flips in itertools.product(range(2), repeat=self.dimension):
                nodes.append(np.flip(numbers.transpose(axes), tuple(np.flatnonzero(flips))).ravel())
                faces.append(
                    [2 * a + (e ^ f) for a, f in zip(axes, flips, strict=True) for e in (0, 1)]
                )
        return Symmetries(np.array(nodes), np.array(faces))
