"""Positivity-preserving transfer of a state to another degree or mesh.

Nodal values are arrays of shape (owned cells, nodes, unknowns).
"""

import firedrake as fd
import numpy as np

from sbp_firedrake.adapt.nesting import Groups, nested_groups
from sbp_firedrake.equations.base import Equations
from sbp_firedrake.errors import format_point
from sbp_firedrake.geometry.locate import jacobians_at
from sbp_firedrake.geometry.search import Located, PointSearch
from sbp_firedrake.inputs.validity import positive_quantities
from sbp_firedrake.meshes.coordinates import geometry_degree, positions_at
from sbp_firedrake.meshes.layout import line_nodes, values_on
from sbp_firedrake.operators import lgl
from sbp_firedrake.parallel import global_min
from sbp_firedrake.reference_cell import ReferenceCell, tensor_power

# Two meshes of one curved domain differ near its boundary, by less than this fraction of a cell.
_OUTSIDE = 0.1
# The limiter keeps each positive quantity above this fraction of the old cell's minimum.
_LIMITER_FLOOR = 0.5


def _cell_integrals(mesh: fd.MeshGeometry, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the integral over each cell, by the quadrature of a scheme with these 1D `nodes`."""
    degree, dimension = len(nodes) - 1, mesh.topological_dimension
    # The DGSEM interpolates the geometry at its nodes, and Gauss quadrature uses it unchanged.
    if np.allclose(nodes, lgl(degree).nodes):
        line, geometry = lgl(degree).weights, ReferenceCell(dimension, degree)
    else:
        line = np.polynomial.legendre.leggauss(degree + 1)[1]
        geometry = ReferenceCell(dimension, geometry_degree(mesh))
    slopes = jacobians_at(positions_at(mesh, geometry.operator.nodes), geometry, nodes)
    weights = tensor_power(line, dimension) * np.abs(np.linalg.det(slopes))
    return (weights[..., None] * values).sum(axis=1)


def _cell_minima(equations: Equations, values: np.ndarray) -> np.ndarray:
    """Return each cell's minimum of each positive quantity, with shape (cells, quantities)."""
    quantities = positive_quantities(equations, values.reshape(-1, values.shape[2])).values()
    least = [each.reshape(values.shape[:2]).min(axis=1) for each in quantities]
    return np.reshape(least, (len(least), len(values))).T


def _zhang_shu_theta(
    equations: Equations, values: np.ndarray, means: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """Return each cell's θ for which mean + θ (values − mean) stays above `floors`.

    This is the scaling limiter of Zhang and Shu (J. Comput. Phys. 229, 2010,
    doi:10.1016/j.jcp.2010.08.016). The quantities are limited in turn. Each θ comes from linear
    interpolation, which is safe for a concave quantity such as the pressure.
    """
    theta = np.ones(len(values))
    for k, at_mean in enumerate(positive_quantities(equations, means).values()):
        blend = means[:, None] + theta[:, None, None] * (values - means[:, None])
        lowest = _cell_minima(equations, blend)[:, k]
        floor = np.minimum(floors[:, k], _LIMITER_FLOOR * at_mean)
        low = lowest < floor
        theta[low] *= ((at_mean - floor)[low] / (at_mean - lowest)[low]).clip(0, 1)
    return theta


def _located_nodes(mesh: fd.MeshGeometry, nodes: np.ndarray, search: PointSearch) -> Located:
    """Locate the nodes of `mesh`, cell by cell, in the mesh of `search`."""
    # A node on a face is located on the side of its own cell.
    points, inside = (
        positions_at(mesh, each).reshape(-1, mesh.topological_dimension)
        for each in (nodes, nodes * (1 - 1e-6))
    )
    ranks, cells = search.find(inside, _OUTSIDE * search.locator.sizes)
    if outside := global_min(mesh.comm, tuple(points[ranks.argmin()]) if -1 in ranks else None):
        raise ValueError(f"The node at {format_point(outside)} lies outside the mesh of q.")
    return Located(search, points, ranks, cells)


def transferred(q: fd.Function, weights: fd.Function, equations: Equations) -> np.ndarray:
    """Return `q` at the nodes of the quadrature `weights`, limited so that it is admissible."""
    old, new = q.function_space().mesh(), weights.function_space().mesh()
    old_nodes, nodes = line_nodes(q), line_nodes(weights)
    source, node_weights = values_on(q, old_nodes), values_on(weights, nodes)
    if new is old and len(nodes) == len(old_nodes) and np.allclose(nodes, old_nodes):
        return source
    floors = _LIMITER_FLOOR * _cell_minima(equations, source)
    totals = _cell_integrals(old, old_nodes, source)
    if new is old:
        means = totals / node_weights.sum(axis=1)
        return _limited(equations, values_on(q, nodes), node_weights, floors, means)
    search, shape = PointSearch(old), node_weights.shape[:2]
    located = _located_nodes(new, nodes, search)
    values = located.values(source, old_nodes).reshape(*shape, source.shape[2])
    floors = located.of_cells(floors).reshape(*shape, floors.shape[1]).min(axis=1)
    if (groups := nested_groups(old, new, search)) is None:
        means = _means(values, node_weights)
        # Where even the new mean undershoots, that of the old cells' means takes its place.
        volumes = _cell_integrals(old, old_nodes, np.ones_like(source[..., :1]))
        safe = _means(located.of_cells(totals / volumes).reshape(values.shape), node_weights)
        is_above_floor = (_cell_minima(equations, means[:, None]) >= floors).all(axis=1)
        means = np.where(is_above_floor[:, None], means, safe)
        return _limited(equations, values, node_weights, floors, means)
    return _limited_conservatively(
        equations, values, node_weights, floors, groups, groups.sum_of_old(totals)
    )


def _means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (weights * values).sum(axis=1) / weights.sum(axis=1)


def _limited(
    equations: Equations,
    values: np.ndarray,
    weights: np.ndarray,
    floors: np.ndarray,
    means: np.ndarray,
) -> np.ndarray:
    """Shift each cell that falls below `floors` to the admissible `means`, and limit it."""
    low = ~(_cell_minima(equations, values) >= floors).all(axis=1)
    means = means[low]
    departures = values[low] - _means(values[low], weights[low])[:, None]
    theta = _zhang_shu_theta(equations, means[:, None] + departures, means, floors[low])
    values[low] = means[:, None] + theta[:, None, None] * departures
    return values


def _limited_conservatively(
    equations: Equations,
    values: np.ndarray,
    weights: np.ndarray,
    floors: np.ndarray,
    groups: Groups,
    totals: np.ndarray,
) -> np.ndarray:
    """Shift each group to have the integrals `totals`, and limit all its cells with one θ."""
    volumes = groups.sum_of_new(weights.sum(axis=1))
    means, found = totals / volumes, groups.sum_of_new((weights * values).sum(axis=1)) / volumes
    values = values + (means - found)[:, None]
    theta = groups.min_of_new(_zhang_shu_theta(equations, values, means, floors))
    return values - (1 - theta[:, None, None]) * (values - means[:, None])
