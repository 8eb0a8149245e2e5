"""The positions of all the nodes of the cells, with no gap at any face."""

import itertools

import numpy as np

from sbp_firedrake.errors import MeshError
from sbp_firedrake.meshes.building.cells import Cells
from sbp_firedrake.meshes.building.motions import TOLERANCE, Motion
from sbp_firedrake.meshes.building.periods import Period
from sbp_firedrake.meshes.building.seams import Seam, node_pairs


def cell_positions(cells: Cells, interior: Seam, periods: list[Period]) -> np.ndarray:
    """Positions on each cell's full lattice; periodic faces are exact images of each other."""
    points = cells.points.copy()
    ties = [(_repeated_nodes(cells, interior), Motion(np.zeros(cells.dimension)))]
    for period in periods:
        for seam in period.seams:
            ties.append((node_pairs(seam.nodes(cells)), period.motion))
            if period.motion.matrix is not None:
                _settle_on_axis(points, *ties[-1])
    positions = _tie(points, ties)[cells.nodes]
    return _complete(positions, cells.order) if (cells.nodes[0] < 0).any() else positions


def _repeated_nodes(cells: Cells, interior: Seam) -> np.ndarray:
    """Pairs of nodes where neighbours share the corners of a face, but have their own between."""
    if cells.order == 1:
        return np.empty((0, 2), int)
    nodes = interior.nodes(cells)
    nodes = nodes[(nodes[:, 0] != nodes[:, 1]).any(axis=1)]
    sizes = np.linalg.norm(cells.points[nodes[:, 0, 0]] - cells.points[nodes[:, 0, -1]], axis=1)
    for first, second in nodes.T:
        gaps = np.linalg.norm(cells.points[first] - cells.points[second], axis=1)
        if (apart := gaps > TOLERANCE * sizes).any():
            where = cells.near(nodes[apart][0, 0, [0, -1]])
            raise MeshError(
                f"two cells give different shapes to the face between them {where} "
                f"(off by {gaps[apart][0]:.2g})."
            )
    pairs = node_pairs(nodes)
    return pairs[pairs[:, 0] != pairs[:, 1]]


def _settle_on_axis(points: np.ndarray, pairs: np.ndarray, rotation: Motion) -> None:
    """A node that is its own image must lie exactly on the axis."""
    moves = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    nodes = pairs[moves <= 1e-3 * TOLERANCE * moves.max()].ravel()
    points[nodes] = rotation.onto_axis(points[nodes])


def _tie(points: np.ndarray, ties: list[tuple[np.ndarray, Motion]]) -> np.ndarray:
    """Place each node at an image of the first of all the nodes tied to it."""
    source, offset = np.arange(len(points)), np.zeros_like(points)
    both_ways = ties + [(pairs[:, ::-1], motion.inverse()) for pairs, motion in ties]
    settled = False
    while not settled:
        settled = True
        for pairs, motion in both_ways:
            copies, originals = pairs[source[pairs[:, 1]] < source[pairs[:, 0]]].T
            start = points[source[originals]]
            moved = motion(offset[originals]) + (motion.turn(start) - start)
            source[copies], offset[copies] = source[originals], moved
            settled &= len(copies) == 0
    return points[source] + offset


def _complete(positions: np.ndarray, order: int) -> np.ndarray:
    """Fill in the lattice of serendipity cells, whose map is the blend of their edges."""
    dimension = positions.shape[-1]
    lattice = positions.reshape(-1, *[order + 1] * dimension, dimension)
    ramp = np.linspace(0, 1, order + 1)
    ends = np.column_stack([1 - ramp, ramp])

    def blend(*axes: int) -> np.ndarray:
        values = lattice
        for axis in axes:
            values = np.moveaxis(np.tensordot(ends, values.take([0, -1], axis), (1, axis)), 0, axis)
        return values

    axes = range(1, dimension + 1)
    edges = sum(blend(*across) for across in itertools.combinations(axes, dimension - 1))
    return (edges - (dimension - 1) * blend(*axes)).reshape(positions.shape)
