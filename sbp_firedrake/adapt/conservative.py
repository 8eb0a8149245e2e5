"""The conservative, positivity-preserving transfer between two grids of one forest.

A family is a refined cell with its descendants, or a merged cell with those that it replaces. Each
keeps its mean state. So a uniform stream stays uniform, and the integrals are kept wherever the two
quadratures agree about the family's volume.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from sbp_firedrake.adapt.limiter import FLOOR, as_means, cell_minima, integrals, zhang_shu_theta
from sbp_firedrake.equations.base import Equations
from sbp_firedrake.geometry.zones import Zone, Zones
from sbp_firedrake.meshes.forest.overlap import Overlap, projections, summed
from sbp_firedrake.routes import RemoteRows

_ROUND_OFF = 1e-14


class Quadrature(NamedTuple):
    """These are the nodes of a scheme, with their weights."""

    zones: Zones
    weights: np.ndarray


class _Changed(NamedTuple):
    """These are the `cells` of a zone that are no copies, with their values and old families."""

    zone: Zone
    cells: np.ndarray
    values: np.ndarray
    old_integrals: np.ndarray
    floors: np.ndarray


class _Transfer:
    def __init__(
        self,
        overlap: Overlap,
        old: Quadrature,
        states: np.ndarray,
        new: Quadrature,
        equations: Equations,
    ) -> None:
        self._overlap = overlap
        self._old = old
        self._states = states
        self._new = new
        self._equations = equations
        self._degrees, self._index = overlap.of_old(
            np.column_stack([old.zones.degrees, old.zones.index])
        ).T
        self.result = np.empty((new.zones.size, states.shape[1]))

    def _old_values(self, zone: Zone, pairs: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        """Fetch the old cells of some `pairs` from nodal `arrays`, each as (pairs, nodes, ...)."""
        comm, ranks = self._overlap.comm, self._overlap.ranks[pairs]
        nodes = RemoteRows(comm, ranks, self._index[pairs]).read(zone.nodes)
        rows = RemoteRows(comm, ranks.repeat(zone.cell.node_count), nodes.ravel())
        return [rows.read(x[zone.span]).reshape(*nodes.shape, *x.shape[1:]) for x in arrays]

    def fill(self, zone: Zone) -> _Changed:
        """Copy the unchanged cells of a new zone, and interpolate or project the rest."""
        overlap, zones = self._overlap, self._new.zones
        is_ours = zones.degrees[overlap.new] == zone.cell.degree
        is_copy = (
            is_ours
            & (overlap.levels == 0)
            & (self._degrees == zone.cell.degree)
            & (zones.variant == self._old.zones.variant)
        )
        cells, found = np.unique(overlap.new[is_ours & ~is_copy]), []
        for old in self._old.zones.parts:
            if old.cell == zone.cell:
                (values,) = self._old_values(old, pairs := np.flatnonzero(is_copy), self._states)
                put_rows(
                    self.result[zone.span], zone.nodes[zones.index[overlap.new[pairs]]], values
                )
            pairs = np.flatnonzero(is_ours & ~is_copy & (self._degrees == old.cell.degree))
            values, weights = self._old_values(old, pairs, self._states, self._old.weights)
            parts = overlap.parts(pairs, values, old.line, zone.line, projections)
            found.append(
                (
                    overlap.new[pairs],
                    parts,
                    integrals(values, weights),
                    cell_minima(self._equations, values),
                )
            )
        owners, parts, totals, minima = map(np.concatenate, zip(*found, strict=True))
        owners = np.searchsorted(cells, owners)
        floors = np.full((len(cells), minima.shape[1]), np.inf)
        np.minimum.at(floors, owners, FLOOR * minima)
        values, totals = (summed(x, owners, len(cells)) for x in (parts, totals))
        return _Changed(zone, cells, values, totals, floors)

    def _over_families(
        self, operation: np.ufunc, start: float, changed: list[_Changed], rows: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Combine the changed cells' `rows` over the descendants of each refined cell."""
        overlap, joined = self._overlap, np.concatenate(rows)
        pairs = np.empty(overlap.count, int)
        pairs[overlap.new] = np.arange(len(overlap.new))
        pairs = pairs[np.concatenate([each.cells for each in changed])]
        is_refined = overlap.levels[pairs] > 0
        parents = RemoteRows(
            overlap.comm, overlap.ranks[pairs[is_refined]], overlap.old[pairs[is_refined]]
        )
        totals = np.full((self._old.zones.grid.count, *joined.shape[1:]), start)
        joined[is_refined] = parents.read(parents.combine(operation, totals, joined[is_refined]))
        return np.split(joined, np.cumsum(list(map(len, rows)))[:-1])

    def restore_means(self, changed: list[_Changed]) -> None:
        """Shift each family to its old mean, and limit all its cells with one θ."""
        nodes = [x.zone.span.start + x.zone.nodes[self._new.zones.index[x.cells]] for x in changed]
        own = [
            integrals(x.values, self._new.weights[rows])
            for x, rows in zip(changed, nodes, strict=True)
        ]
        means, thetas = [as_means(each.old_integrals) for each in changed], []
        for each, mean, found in zip(
            changed, means, self._over_families(np.add, 0.0, changed, own), strict=True
        ):
            each.values[...] += (mean - as_means(found))[:, None]
            thetas.append(zhang_shu_theta(self._equations, each.values, mean, each.floors))
        thetas = self._over_families(np.minimum, 1.0, changed, thetas)
        for each, mean, theta, rows in zip(changed, means, thetas, nodes, strict=True):
            low = np.flatnonzero(theta < 1)
            each.values[low] -= (1 - theta[low, None, None]) * (each.values[low] - mean[low, None])
            put_rows(self.result, rows, each.values)


def put_rows(target: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Do ``target[rows] = values`` for a contiguous 2D target, by whole rows, which is faster."""
    row = np.dtype((np.void, target.itemsize * target.shape[1]))
    target.view(row)[:, 0][rows] = np.ascontiguousarray(values).view(row)[..., 0]


def _restore_integrals(
    old: Quadrature, states: np.ndarray, new: Quadrature, result: np.ndarray
) -> None:
    """Spread over the mesh what is lost where the quadratures disagree about volumes.

    The change is never larger than the variation of the states, so a uniform stream is left alone.
    """
    comm = old.zones.comm
    before, after, sizes = comm.allreduce(
        np.array([old.weights @ states, new.weights @ result, new.weights @ abs(result)])
    )
    bounds = np.array([states.max(axis=0, initial=-np.inf), (-states).max(axis=0, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    with np.errstate(all="ignore"):
        factors, variations = np.nan_to_num(
            [(before - after) / sizes, bounds.sum(axis=0) / abs(bounds).max(axis=0)],
            posinf=0,
            neginf=0,
        )
    if (largest := abs(factors).max()) > _ROUND_OFF:
        result += abs(result) * (factors * min(1.0, variations.max() / largest))


def conservatively(
    overlap: Overlap, old: Quadrature, states: np.ndarray, new: Quadrature, equations: Equations
) -> np.ndarray:
    """Return the (nodes, unknowns) `states` on the `new` nodes. The call is collective."""
    transfer = _Transfer(overlap, old, states, new, equations)
    transfer.restore_means(list(map(transfer.fill, new.zones.parts)))
    if not (old.zones.grid.has_exact_volumes and new.zones.grid.has_exact_volumes):
        _restore_integrals(old, states, new, transfer.result)
    return transfer.result
