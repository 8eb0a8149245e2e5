"""The potential of a vector field that is known at the nodes."""

from functools import reduce

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import coo_array
from scipy.sparse.linalg import lsqr

from sbp_firedrake.inputs.points import EvaluationPoints
from sbp_firedrake.meshes.coordinates import true_coordinates
from sbp_firedrake.meshes.layout import cell_nodes, nodal_space, owned_cells, tensor_grid, values_on
from sbp_firedrake.meshes.numbering import NearestPoints, connected_components
from sbp_firedrake.operators import interpolation_matrix

# Corners are one vertex if their distance is below this fraction of the shortest cell diagonal.
_COINCIDENT = 1e-6


def fit_potential(evaluation_points: EvaluationPoints, field: np.ndarray) -> np.ndarray:
    """Return the nodal Φ for which -∇Φ is nearest to `field`, of shape (nodes, dimension).

    Φ is a least-squares fit in each cell, plus the constants that join the cells at their corners.
    It may jump across a periodic boundary. The function is collective.
    """
    mesh, dimension = evaluation_points.mesh, evaluation_points.cell.dimension
    ends, zones = np.array([-1.0, 1.0]), evaluation_points.zones
    positions, field = zones.lift(evaluation_points.positions), zones.lift(field)
    space = nodal_space(mesh, evaluation_points.cell.degree, (), evaluation_points.variant)
    nodes, grid = cell_nodes(space, slice(owned_cells(mesh))), tensor_grid(space)
    assert grid is not None
    gradient = _reference_gradient(grid[0], dimension)
    derivatives = -np.einsum("lij,cjm,cim->cli", gradient, positions[nodes], field[nodes])
    stacked = gradient.reshape(-1, evaluation_points.cell.node_count)
    in_cells = derivatives.reshape(-1, len(stacked)) @ np.linalg.pinv(stacked, 1e-10).T

    to_corners = reduce(np.kron, [interpolation_matrix(grid[0], ends)] * dimension)
    corners = evaluation_points.comm.gather(
        (values_on(true_coordinates(mesh), ends), in_cells @ to_corners.T)
    )
    constants = None
    if corners is not None:
        joined = _joining_constants(*map(np.concatenate, zip(*corners, strict=True)))
        constants = np.split(joined, np.cumsum([len(values) for _, values in corners])[:-1])
    potential = np.empty(len(field))
    potential[nodes] = in_cells + evaluation_points.comm.scatter(constants)[:, None]
    return zones.lower(potential[:, None])[:, 0]


def _reference_gradient(points: np.ndarray, dimension: int) -> np.ndarray:
    """Return ∂/∂ξ_l for each l, as a matrix on the tensor grid of the 1D `points`."""
    identity = np.eye(len(points))
    modes = np.linalg.inv(legendre.legvander(points, len(points) - 1))
    derivative = legendre.legval(points, legendre.legder(modes)).T
    axes = range(dimension)
    return np.array(
        [reduce(np.kron, [derivative if m == axis else identity for m in axes]) for axis in axes]
    )


def _joining_constants(corners: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the constant for each cell that best matches `values` at coincident `corners`."""
    points, count = corners.reshape(values.size, -1), values.shape[1]
    diagonal = np.linalg.norm(corners[:, -1] - corners[:, 0], axis=1).min()
    near = NearestPoints(points).to(points, 2 * count, _COINCIDENT * diagonal)
    vertices = connected_components(len(points), np.nonzero(near >= 0)[0], near[near >= 0])
    # Each corner is compared with the first one at its vertex.
    own, other = np.arange(len(points)), np.unique(vertices, return_index=True)[1][vertices]
    entries = np.repeat([1.0, -1.0], len(own)), (np.tile(own, 2), np.r_[own, other] // count)
    differences, jumps = coo_array(entries).tocsr(), values.ravel()[other] - values.ravel()
    return lsqr(differences, jumps, atol=1e-14, btol=1e-14, conlim=0, iter_lim=10 * len(own))[0]
