"""The stages of a TSRK step, with one pass over memory for each stage and one for the error.

TSRK copies and then updates a vector for each stage, and takes its norm with three scalar
divisions an entry. That costs about as much as the right-hand sides do.
"""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.codegen.lanes import aligned_zeros
from sbp_firedrake.codegen.loops import Loop
from sbp_firedrake.kernels.stages import error_kernel, stage_kernel
from sbp_firedrake.solvers.hooks import Tableau


class _Combination:
    """A loop over the rates that have a weight."""

    def __init__(
        self,
        kernel: Callable[[int, int], Kernel],
        weights: np.ndarray,
        length: int,
        comm: MPI.Comm,
        **arrays: np.ndarray,
    ) -> None:
        self._terms = {f"rate{k}": j for k, j in enumerate(np.flatnonzero(weights).tolist())}
        self._weights = weights[weights != 0]
        self._factors = np.empty_like(self._weights)
        self._loop = Loop(kernel(len(self._terms), length), comm, factors=self._factors, **arrays)

    def __call__(self, h: float, rates: list[int], **addresses: int) -> None:
        np.multiply(self._weights, h, out=self._factors)
        self._loop(**addresses, **{name: rates[j] for name, j in self._terms.items()})


class RungeKutta:
    """Builds each stage in `states` itself, which ends up holding the new state."""

    def __init__(self, tableau: Tableau, states: np.ndarray, per_cell: int, comm: MPI.Comm) -> None:
        self.tableau, self._states, self._comm = tableau, states, comm
        self.reuses_last = tableau.first_same_as_last
        self._times = tableau.c.tolist()
        self._rates = [aligned_zeros(len(states)) for _ in self._times]
        self._addresses = [rate.ctypes.data for rate in self._rates]
        self._has_last = False
        rows = [*tableau.a[1:], *([] if self.reuses_last else [tableau.b])]
        self._stages = [
            _Combination(stage_kernel, row, per_cell, comm, stage=states) for row in rows
        ]
        self._total, self._rtol, self._atol = np.zeros(1), np.zeros(1), np.zeros(per_cell)
        self._given_atol: list[float] = []
        self._length = comm.allreduce(len(states))
        if tableau.error.any():
            arrays = {"state": states, "total": self._total, "rtol": self._rtol, "atol": self._atol}
            self._error = _Combination(error_kernel, tableau.error, per_cell, comm, **arrays)

    def step(
        self,
        evaluate: Callable[[np.ndarray, float, np.ndarray], bool],
        start: int,
        t: float,
        h: float,
        after_good_step: bool,
        after_rejection: bool,
    ) -> bool:
        """Step from the state at address `start`, unless ``evaluate(states, t, rate)`` says no."""
        rates, addresses = self._rates, self._addresses
        if after_rejection:
            pass  # The first rate is still that of the start.
        elif after_good_step and self._has_last:
            rates[0], rates[-1] = rates[-1], rates[0]
            addresses[0], addresses[-1] = addresses[-1], addresses[0]
        elif not evaluate(self._states, t, rates[0]):
            return False
        self._has_last = False
        for i, stage in enumerate(self._stages, start=1):
            stage(h, addresses, start=start)
            if i < len(rates) and not evaluate(self._states, t + h * self._times[i], rates[i]):
                return False
        self._has_last = self.reuses_last
        return True

    def error(self, h: float, rtol: float, atol: np.ndarray) -> float:
        """The root mean square of the last step's error estimate, in tolerances."""
        self._total[0], self._rtol[0] = 0.0, rtol
        if (values := atol.tolist()) != self._given_atol:
            self._atol.reshape(-1, len(atol))[...] = np.maximum(atol, 1e-150)
            self._given_atol = values
        self._error(h, self._addresses)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, self._total)
        return math.sqrt(self._total[0] / self._length)
