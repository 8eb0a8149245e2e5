"""Moving a state to another degree or mesh. Every rank holds all the old state meanwhile."""

import firedrake as fd
import numpy as np

from sbp_firedrake.equations.base import Equations
from sbp_firedrake.errors import format_point
from sbp_firedrake.geometry.locate import Locator, values_at
from sbp_firedrake.geometry.metrics import compute_metrics
from sbp_firedrake.meshes.coordinates import geometry_degree, positions_at
from sbp_firedrake.meshes.layout import nodal_space, tensor_grid, values_on
from sbp_firedrake.meshes.numbering import classes
from sbp_firedrake.meshes.refinement import family
from sbp_firedrake.operators import lgl
from sbp_firedrake.parallel import smallest
from sbp_firedrake.reference_cell import ReferenceCell, tensor_power
from sbp_firedrake.schemes.validity import positive_quantities

# Two meshes of one curved domain differ near its boundary, by less than this part of a cell.
_OUTSIDE = 0.1
# A cell is drawn toward its mean until what must be positive has this part of the old least value.
_KEPT = 0.5


def _whole(mesh: fd.MeshGeometry, values: np.ndarray) -> np.ndarray:
    return np.concatenate(mesh.comm.allgather(values))


def _locator(mesh: fd.MeshGeometry) -> Locator:
    cell = ReferenceCell(mesh.topological_dimension, geometry_degree(mesh))
    return Locator(_whole(mesh, positions_at(mesh, cell.operator.nodes)), cell)


def _cell_totals(q: fd.Function, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The integral over each cell, by the quadrature of the scheme that `q` is of."""
    mesh, degree = q.function_space().mesh(), len(nodes) - 1
    if np.allclose(nodes, lgl(degree).nodes):
        line = lgl(degree).weights
        jacobian = values_on(compute_metrics(mesh, degree, "analytic").jacobian, nodes)
    else:
        line, space = (
            np.polynomial.legendre.leggauss(degree + 1)[1] / 2,
            nodal_space(mesh, degree, (), "spectral"),
        )
        jacobian = values_on(
            fd.Function(space).interpolate(abs(fd.JacobianDeterminant(mesh))), nodes
        )
    return (tensor_power(line, mesh.topological_dimension)[:, None] * jacobian * values).sum(axis=1)


def _toward_means(
    equations: Equations, values: np.ndarray, means: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """For each cell, how much of its departure from `means` it can keep and stay above `floors`."""
    kept = np.ones(len(values))
    for k, at_mean in enumerate(positive_quantities(equations, means).values()):
        blend = means[:, None] + kept[:, None, None] * (values - means[:, None])
        quantity = list(positive_quantities(equations, blend.reshape(-1, means.shape[1])).values())[
            k
        ]
        lowest = quantity.reshape(values.shape[:2]).min(axis=1)
        floor = np.minimum(floors[:, k], _KEPT * at_mean)
        low = lowest < floor
        kept[low] *= ((at_mean - floor)[low] / (at_mean - lowest)[low]).clip(0, 1)
    return kept


def transferred(q: fd.Function, weights: fd.Function, equations: Equations) -> np.ndarray:
    """The values of `q` at the nodes of these quadrature `weights`, by owned cell and node."""
    old, new = q.function_space().mesh(), weights.function_space().mesh()
    (old_nodes, _), (nodes, _) = (tensor_grid(x.function_space()) for x in (q, weights))  # type: ignore[misc]
    comm, dimension, source = new.comm, new.topological_dimension, values_on(q, old_nodes)
    unknowns, count = source.shape[2], len(nodes) ** dimension
    lowest = positive_quantities(equations, source.reshape(-1, unknowns)).values()
    floors = (
        _KEPT
        * np.reshape(
            [x.reshape(source.shape[:2]).min(axis=1) for x in lowest], (len(lowest), len(source))
        ).T
    )
    own_weights = values_on(weights, nodes)
    is_nested = new is not old and family(new) is not None and family(new) == family(old)
    if new is old:
        values = values_on(q, nodes)
    else:
        locator, points = _locator(old), positions_at(new, nodes).reshape(-1, dimension)
        # A node on a face takes the side that its own cell is on.
        cells, gaps = locator.find(positions_at(new, nodes * (1 - 1e-6)).reshape(-1, dimension))
        worst = smallest(comm, (-gaps.max(), points[gaps.argmax()]) if len(gaps) else None)
        if worst and -worst[0] > _OUTSIDE:
            raise ValueError(f"The node at {format_point(worst[1])} lies outside the mesh of q.")
        values = values_at(_whole(old, source), old_nodes, cells, locator.invert(cells, points)[0])
        values, floors = values.reshape(-1, count, unknowns), _whole(old, floors)
        floors = floors[cells].reshape(len(values), count, floors.shape[1]).min(axis=1)

    volumes, totals = own_weights.sum(axis=1), (own_weights * values).sum(axis=1)
    if not is_nested:
        means = totals / volumes
        kept = _toward_means(equations, values, means, floors)
    else:
        # A group is a cell of either mesh with all of the other's that lie in it.
        starts = np.cumsum([0, *comm.allgather(len(values))])
        holders = _whole(new, locator.find(positions_at(new, np.zeros(1))[:, 0])[0])
        held = _whole(old, _locator(new).find(positions_at(old, np.zeros(1))[:, 0])[0])
        others = starts[-1] + np.arange(len(held))
        groups = classes(
            others[-1] + 1,
            np.append(np.arange(starts[-1]), held),
            np.append(others[holders], others),
        )
        ours = groups[starts[comm.rank] : starts[comm.rank + 1]]

        def by_group(values: np.ndarray, members: np.ndarray) -> np.ndarray:
            sums = np.zeros((groups.max() + 1, values.shape[1]))
            np.add.at(sums, members, values)
            return sums[ours]

        volume, found = (by_group(_whole(new, x), groups[: starts[-1]]) for x in (volumes, totals))
        means = by_group(_whole(old, _cell_totals(q, old_nodes, source)), groups[others]) / volume
        values = values + (means - found / volume)[:, None]
        least = np.ones(groups.max() + 1)
        np.minimum.at(
            least,
            groups[: starts[-1]],
            _whole(new, _toward_means(equations, values, means, floors)),
        )
        kept = least[ours]
    return values - (1 - kept[:, None, None]) * (values - means[:, None])
