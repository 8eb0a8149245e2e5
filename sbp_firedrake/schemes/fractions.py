"""The limiter that keeps mass fractions between 0 and 1.

An upwind flux keeps each cell's mean within the bounds, and a scaling about that mean then bounds
the nodes. Viscous terms and hanging faces may still take a mean slightly beyond them. It is
clipped, and the mass is returned wherever the gas is mixed, as in the ClipAndAssuredSum of Bradley
et al. (SIAM J. Sci. Comput. 41, 2019).
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from sbp_firedrake.codegen.lanes import LANES, aligned_zeros
from sbp_firedrake.codegen.loops import Loop
from sbp_firedrake.equations.base import MassFractions
from sbp_firedrake.geometry.groups import CellGroups
from sbp_firedrake.kernels.fractions import range_kernel, redistribution_kernel, scaling_kernel

# A tracer that is further beyond the bounds than this fraction of its range is not a mass fraction.
# Runge–Kutta methods that are not SSP overshoot by less.
_SLACK, _ROUND_OFF = 1e-3, 1e-12


def _are_bounded(largest: np.ndarray, slack: float) -> np.ndarray:
    """Return whether each fraction is in [0, 1], from the rows of its `largest` Y and −Y."""
    highest, lowest = largest[0], -largest[1]
    margin = slack * (highest - lowest).clip(min=0) + _ROUND_OFF
    return (lowest >= -margin) & (highest <= 1 + margin)


def are_bounded(
    fractions: MassFractions, states: np.ndarray, comm: MPI.Comm, slack: float = _SLACK
) -> np.ndarray:
    """Return whether each fraction of (nodes, unknowns) `states` is in [0, 1] on all ranks."""
    values = states[:, fractions.unknowns] / states[:, fractions.density].sum(axis=1, keepdims=True)
    largest = np.array([x.max(axis=0, initial=-1e300) for x in (values, -values)])
    comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    return _are_bounded(largest, slack)


class FractionLimiter:
    """This limits the `fractions` of packed arrays. Its methods are collective."""

    def __init__(self, fractions: MassFractions, groups: CellGroups, weights: np.ndarray) -> None:
        """Take the quadrature `weights` of the nodes."""
        self.fractions, self._comm, size = fractions, groups.comm, len(fractions.unknowns)
        self._sums, self._settings, self._step = (
            aligned_zeros((3, size, LANES)),
            np.zeros((2, size)),
            np.ones(1),
        )
        arrays = {
            "weights": weights[groups.node_index],
            "owned": groups.owned,
            "sums": self._sums,
            "settings": self._settings,
            "step": self._step,
        }
        self._range, self._scale, self._redistribute = (
            Loop(
                kernel(fractions, groups.cell.node_count, groups.unknowns),
                self._comm,
                size=groups.count,
                **arrays,
            )
            for kernel in (range_kernel, scaling_kernel, redistribution_kernel)
        )

    def are_bounded(self, states: np.ndarray) -> np.ndarray:
        """Return whether each fraction is in [0, 1], and so is to be kept there."""
        self._sums.fill(-1e300)
        self._range(states=states.ctypes.data)
        self._comm.Allreduce(MPI.IN_PLACE, largest := self._sums[:2].max(axis=2), MPI.MAX)
        return _are_bounded(largest, _SLACK)

    def limit(
        self,
        states: np.ndarray,
        rhs: np.ndarray,
        step: float,
        is_active: np.ndarray,
        may_clip: Callable[[], np.ndarray],
    ) -> None:
        """Change `rhs` so that an Euler `step` keeps the active fractions bounded.

        `may_clip` says for each fraction whether only the scheme's error can take it out of bounds,
        and no source or inflow.
        """
        if not is_active.any():
            return
        addresses = {"states": states.ctypes.data, "rhs": rhs.ctypes.data}
        self._step[0], self._settings[0], self._sums[...] = step, is_active, 0
        self._scale(**addresses)
        self._comm.Allreduce(MPI.IN_PLACE, sums := self._sums.sum(axis=2))
        excess, cells_out, capacity = sums
        is_due = is_active & (cells_out > 0) & (abs(excess) < capacity)
        if is_due.any() and (is_due := is_due & may_clip()).any():
            self._settings[:] = is_due, excess / np.where(is_due, capacity, 1)
            self._redistribute(**addresses)
