"""The next grid of a forest, from the cells that an indicator has marked."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from sbp_firedrake.meshes.forest.balance import Balance
from sbp_firedrake.meshes.forest.family import periodic_boundaries
from sbp_firedrake.meshes.forest.grid import ForestGrid
from sbp_firedrake.parallel import on_any_rank

# A rank may have this fraction more than its share of the work, before the cells are moved.
_IMBALANCE = 0.1
# The search for the most cells that may be refined ends within this fraction of them.
_SEARCH_TOLERANCE = 0.02


class Levels(NamedTuple):
    """These are the range of the cells' levels, and the layers by which marks are widened."""

    lowest: int
    highest: int
    layers: int


def next_grid(
    grid: ForestGrid, is_rough: np.ndarray, is_smooth: np.ndarray, levels: Levels
) -> ForestGrid:
    """Refine the rough cells once and merge the smooth ones. Return `grid` if nothing changes.

    The layers of cells around a rough one are brought towards its new level too, since the flow
    carries its features there. The cells must be in the order of the leaves.
    """
    wanted = np.where(is_rough, np.minimum(grid.leaves.level + 1, levels.highest), 0).clip(
        min=levels.lowest
    )
    pairs, balance = periodic_boundaries(grid), None
    for layer in range(max(levels.layers, 1), 0, -1):
        balance, level = balance or Balance(grid, pairs), grid.leaves.level
        wanted = balance.spread(wanted) if levels.layers else wanted
        change = (wanted > level).astype(int)
        change[is_smooth & (wanted < level) & (layer == 1)] = -1
        if on_any_rank(grid.comm, change.any()) and on_any_rank(
            grid.comm, (change := balance.balanced(change)).any()
        ):
            leaves, old = grid.leaves.changed(change)
            wanted, is_smooth = wanted[old], (is_smooth & (change == 0))[old]
            grid, balance = ForestGrid(leaves, grid.has_exact_volumes), None
    return grid


def _highest(comm: MPI.Comm, priorities: np.ndarray, count: int) -> np.ndarray:
    """Return which `priorities` are the `count` highest on all ranks, or fewer at a tie."""
    # Positive doubles are ordered as their bits are.
    keys, low, high = priorities.view(np.int64), 0, 2**63 - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (
            (middle, high) if comm.allreduce(int((keys >= middle).sum())) > count else (low, middle)
        )
    return keys >= high


def within_limit(
    comm: MPI.Comm, adapt: Callable[[np.ndarray], ForestGrid], priorities: np.ndarray, most: int
) -> ForestGrid:
    """Return ``adapt(is_rough)`` for as many positive `priorities` as keep to `most` cells."""
    low, high = 0, comm.allreduce(int((priorities > 0).sum()))
    best = adapt(np.zeros(len(priorities), bool))
    while high - low > max(1, _SEARCH_TOLERANCE * high):
        middle = (low + high) // 2
        trial = adapt(_highest(comm, priorities, middle))
        low, high, best = (
            (middle, high, trial) if comm.allreduce(trial.count) <= most else (low, middle, best)
        )
    return best


def graded(grid: ForestGrid, degrees: np.ndarray) -> np.ndarray:
    """Raise the `degrees` until neighbours differ by at most one, and periodic ones not at all."""
    balance = Balance(grid, periodic_boundaries(grid))
    return balance.closure(degrees, (~balance.is_periodic).astype(int))


def rebalanced(grid: ForestGrid, degrees: np.ndarray) -> tuple[ForestGrid, np.ndarray]:
    """Give the ranks equal shares of the work, if they are far from it, and move the `degrees`."""
    comm, sizes, dimension = grid.comm, degrees + 1, grid.dimension
    if comm.size == 1:
        return grid, degrees
    # The work is the number of two-point fluxes, in the volume and at the faces.
    small_faces = np.bincount(
        grid.contacts.face[grid.contacts.halved < 0] // (2 * dimension), minlength=grid.count
    )
    work = dimension * sizes ** (dimension - 1) * (sizes * degrees // 2 + 1) + small_faces * (
        sizes * degrees
    ) ** (dimension - 1)
    shares = comm.allgather(int(work.sum()))
    if max(shares) <= (1 + _IMBALANCE) * sum(shares) / comm.size:
        return grid, degrees
    route = grid.leaves.equal_shares(work)
    return ForestGrid(grid.leaves.sent(route), grid.has_exact_volumes), route.send(degrees)
