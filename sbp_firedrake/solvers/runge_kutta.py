"""The order of the rates and updates in a TSRK step, which has one reduction over the ranks."""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from sbp_firedrake.schemes.system import System
from sbp_firedrake.solvers.methods import Tableau
from sbp_firedrake.solvers.registers import registers_for
from sbp_firedrake.solvers.relaxation import Relaxation

# (states, t, rate) -> whether the states are physical.
Evaluate = Callable[[np.ndarray, float, np.ndarray], bool]


class RungeKutta:
    """Builds each stage in `states` itself, which ends up holding the new state.

    Attributes
    ----------
    checks_end
        Whether a step ends with the rate of the new state, which the next one then starts from.
    """

    def __init__(
        self,
        tableau: Tableau,
        system: System,
        states: np.ndarray,
        estimates_error: bool,
        relaxation: Relaxation | None,
    ) -> None:
        self._states, self._comm, self._relaxation = states, system.comm, relaxation
        self._weights = tableau.rows[-1]
        self._times = tableau.c.tolist()[: len(tableau.rows)]
        self._error_needs_end = tableau.first_same_as_last
        # Shock capturing corrects a rate for the size of its step, and the next is not yet known.
        self.checks_end = tableau.first_same_as_last or not system.captures_shocks
        self._has_last, self._is_finite = False, True
        # The squares of the error, and how many ranks have met a stage that is not physical.
        self._totals = np.zeros(2)
        self._rtol, self._atol = np.zeros(1), np.zeros(system.values_per_cell)
        self._given_atol: list[float] = []
        self._length = self._comm.allreduce(len(states))
        self._estimates_error = estimates_error and bool(tableau.error.any())
        norm = {"total": self._totals, "rtol": self._rtol, "atol": self._atol}
        self._registers = registers_for(
            tableau, states, len(self._atol), self._comm, norm if self._estimates_error else None
        )

    def set_tolerances(self, rtol: float, atol: np.ndarray) -> None:
        self._rtol[0] = rtol
        if (values := atol.tolist()) != self._given_atol:
            self._atol.reshape(-1, len(atol))[...] = np.maximum(atol, 1e-150)
            self._given_atol = values

    def step(
        self,
        evaluate: Evaluate,
        start: np.ndarray,
        t: float,
        h: float,
        after_good_step: bool,
        is_retry: bool,
        ranks_agree: bool,
    ) -> float | None:
        """Step from `start`, and return the error in tolerances.

        It is None if a stage is not physical on some rank. Unless the `ranks_agree` on that in
        `evaluate`, they go on to the end of the step.
        """
        states, registers, totals = self._states, self._registers, self._totals
        if is_retry:
            states[:] = start
        if not self._is_finite:
            registers.clear()
        reuses_last = after_good_step and self._has_last and not is_retry
        self._has_last = self._is_finite = False
        registers.begin(h, start.ctypes.data, reuses_last)
        if relaxation := self._relaxation:
            relaxation.begin()
        rates, is_physical = registers.rates, True
        for stage, time in enumerate(self._times):
            if stage or not reuses_last:
                is_physical &= evaluate(states, t + h * time, rates[stage])
                if ranks_agree and not is_physical:
                    return None
            if relaxation:
                relaxation.add_stage(states, rates[stage])
            registers.update(stage)
        totals[0] = 0.0
        if self._estimates_error and not self._error_needs_end:
            registers.add_error()
        if relaxation:
            # Before the last rate, which then serves both the next step and the error estimate.
            relaxation.relax(start, h * self._weights, is_physical)
            h *= relaxation.gamma
        if self.checks_end:
            is_physical &= evaluate(states, t + h, rates[-1])
        if self._estimates_error and self._error_needs_end:
            registers.add_error()
        totals[1] = not is_physical
        if not ranks_agree or (self._estimates_error and self._comm.size > 1):
            self._comm.Allreduce(MPI.IN_PLACE, totals)
        squares, faults = totals.tolist()
        if faults:
            return None
        self._has_last, self._is_finite = self.checks_end, math.isfinite(squares)
        return math.sqrt(squares / self._length)
