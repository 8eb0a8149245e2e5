"""Relaxation Runge–Kutta methods, which make a step's entropy change equal its stages' production.

The method is that of Ranocha, Sayyari, Dalcin, Parsani and Ketcheson (SIAM J. Sci. Comput. 42,
2020; arXiv:1905.09129). With the step's update d, and e = h Σ b_i ∫ w·dq/dt, it solves r(γ) = S(q +
γ d) - S(q) - γ e = 0 for the relaxation parameter γ.
"""

import math

import numpy as np
from mpi4py import MPI

from sbp_firedrake.codegen.batch import Sweep
from sbp_firedrake.schemes.system import System
from sbp_firedrake.solvers.stepping.registers import local_vector
from sbp_firedrake.solvers.stepping.tableaux import Tableau

# γ is 1 + O(hᵖ⁻¹). One that is further off belongs to a step that is too long.
_MAX_GAMMA_DEVIATION = 0.5
# If the curvature of r is below this many rounding errors, then γ is mostly noise.
_RESOLVED = 1e4
_MAX_ITERATIONS = 8


class NoRelaxation(Exception):
    """The relaxation equation has no root γ near 1."""


class Relaxation:
    """This class finds γ for each step, and rescales its update. Its arrays are packed.

    Attributes
    ----------
    gamma
        The relaxation parameter of the last step.
    is_optional
        If true, a step with no γ is left unrelaxed and sets `was_skipped`, instead of raising.
    """

    def __init__(self, system: System, tableau: Tableau) -> None:
        self._comm = system.comm
        self._integrals = system.entropy_integrals(len(tableau.rows))
        self._order, self._last_step, self._last_gamma = tableau.order, 0.0, 1.0
        self._weights, self._stage = tableau.rows[-1], 0
        self.gamma, self.is_optional, self.was_skipped = 1.0, False, False

    def move_to(self, system: System) -> None:
        self._integrals = system.entropy_integrals(len(self._weights))

    def is_for(self, tableau: Tableau) -> bool:
        return np.array_equal(self._weights, tableau.rows[-1])

    def begin(self) -> None:
        self._integrals.clear_productions()
        self.gamma, self.was_skipped, self._stage = 1.0, False, 0

    def add_stage(self, stage: np.ndarray, rhs: np.ndarray) -> None:
        """Record the entropy production of the step's next stage."""
        loop, addresses, _ = self._integrals.production_sweep(self._stage, stage, rhs)
        loop(**addresses)
        self._stage += 1

    def stage_sweep(self, number: int, stage: np.ndarray, rhs: np.ndarray) -> Sweep:
        """Return the sweep that records the entropy production of stage `number` in a batch."""
        return self._integrals.production_sweep(number, stage, rhs)

    def relax(
        self, start: np.ndarray, states: np.ndarray, h: float, is_physical: bool = True
    ) -> None:
        """Relax the step of size `h` from `start` to `states`. This is collective.

        An inadmissible step is left unchanged, for the caller to reject.
        """
        totals = np.array([*self._integrals.change(start, states), *self._integrals.productions()])
        totals[4] += not is_physical
        self._comm.Allreduce(MPI.IN_PLACE, totals)
        if totals[4] or not np.isfinite(totals).all():
            return
        productions = totals[5:]
        produced = h * float(self._weights @ productions)
        if productions.max() <= 0:
            produced = min(produced, 0.0)  # Some methods have negative weights.
        try:
            self._solve(start, states, totals[:5], produced)
        except NoRelaxation:
            if not self.is_optional:
                raise
            self.was_skipped = True

    def accept(self, step: float) -> float:
        """Record γ for later predictions, and return the time that the relaxed `step` covers."""
        if step:
            self._last_step, self._last_gamma = step, self.gamma
        return self.gamma * step

    def forget(self) -> None:
        """Drop the last γ, which a resumed run does not have."""
        self._last_step, self._last_gamma = 0.0, 1.0

    def can_predict(self, duration: float) -> bool:
        """Return whether the last step was long enough to predict γ for one of this duration."""
        return duration <= 2 * self._last_step

    def step_for(self, duration: float) -> float:
        """Return the step that should cover `duration`. With a predicted γ it misses by O(hᵖ⁺¹)."""
        if not self.can_predict(duration):
            return duration
        scale = (duration / self._last_step) ** (self._order - 1)
        gamma_correction = (self._last_gamma - 1) * scale
        return duration / (
            1 + min(max(gamma_correction, -_MAX_GAMMA_DEVIATION), _MAX_GAMMA_DEVIATION)
        )

    def _solve(
        self, start: np.ndarray, states: np.ndarray, totals: np.ndarray, produced: float
    ) -> None:
        for _ in range(_MAX_ITERATIONS):
            change, first, last, size, faults = totals.tolist()
            if faults:
                return
            rounding, curvature = np.finfo(float).eps * size, last - first
            residual = change - self.gamma * produced
            if abs(residual) <= 2 * rounding and curvature <= _RESOLVED * rounding:
                return
            gamma_correction = _root(
                residual, first - self.gamma * produced, last - self.gamma * produced
            )
            if not abs(self.gamma * (1 + gamma_correction) - 1) <= _MAX_GAMMA_DEVIATION:
                break
            self._rescale_update(start, states, gamma_correction)
            # That bounds what Newton's method would leave, and the cubic leaves far less.
            if curvature * gamma_correction**2 <= rounding:
                return
            totals = self._comm.allreduce(np.array(self._integrals.change(start, states)))
        raise NoRelaxation

    def _rescale_update(
        self, start: np.ndarray, states: np.ndarray, gamma_correction: float
    ) -> None:
        # The two factors sum to exactly 1, which preserves conservation.
        factor = 1 + gamma_correction
        local_vector(states).axpby(1 - factor, factor, local_vector(start))
        self.gamma *= factor


def _root(value: float, first: float, last: float) -> float:
    """Return the root less 1 of the cubic r with r(0) = 0 and r(1) = `value`.

    Its slopes at 0 and 1 are `first` and `last`. The result is NaN if there is no such root.
    """
    # r(1 + x)/(1 + x) = value + slope x + cubic x².
    slope, cubic = last - value, first + last - 2 * value
    discriminant = slope**2 - 4 * cubic * value
    if slope <= 0 or discriminant < 0:
        return math.nan
    return -2 * value / (slope + math.sqrt(discriminant))
