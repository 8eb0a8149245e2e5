"""The absolute tolerance, which by default is proportional to each unknown's magnitude."""

import math

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from sbp_firedrake.parallel import on_any_rank
from sbp_firedrake.schemes.scales import SpectralRadii
from sbp_firedrake.schemes.system import System
from sbp_firedrake.solvers.stepping.first_step import EvaluateRHS
from sbp_firedrake.solvers.stepping.hooks import Hooks
from sbp_firedrake.solvers.stepping.options import StepperOptions
from sbp_firedrake.solvers.stepping.packed_state import PackedState

# Errors count against the magnitude that a growing unknown will have after this many stable steps.
# Otherwise the far tail of a pulse that has yet to arrive would be followed to eight digits.
_STEPS_AHEAD = 30
# Growth is extrapolated up to this factor. More counts only if the data is seen to drive it:
# a ramp levels off, and an instability amplifies the errors along with the solution.
_EXTRAPOLATED_GROWTH = 2.0


class Tolerances:
    """This class sets the tolerances of a TS. One that the user gives, at any time, is kept.

    Attributes
    ----------
    end_time
        The time up to which the data may be evaluated ahead of the steps.
    """

    def __init__(self, ts: PETSc.TS, hooks: Hooks, options: StepperOptions, system: System) -> None:
        self._ts, self._hooks, self._options, self._system = ts, hooks, options, system
        self._magnitudes, self.end_time = np.ones(system.unknowns), -math.inf
        self._vector: PETSc.Vec | None = None
        self._filled_with: list[float] = []
        self.forget()

    def move_to(self, system: System) -> None:
        """Serve another system, once the TS is reset. The magnitudes are kept."""
        if any(isinstance(x, PETSc.Vec) and x != self._vector for x in self._ts.getTolerances()):
            raise ValueError("adaptivity cannot go with vectors of tolerances. Give numbers.")
        self._system, self._vector, self._filled_with = system, None, []

    def forget(self) -> None:
        """Discard the magnitudes that were measured in earlier states."""
        self._measured = (0.0, np.zeros_like(self._magnitudes))
        self._assumed = np.ones_like(self._magnitudes)  # for an unknown that is zero everywhere

    @property
    def measured_magnitudes(self) -> np.ndarray:
        """These are the unknowns' magnitudes as last measured, which may be zero."""
        return self._measured[1]

    @property
    def has_zero_magnitude(self) -> bool:
        """This is true if some unknown is zero everywhere, and so is its flux."""
        return 0 in self.measured_magnitudes.tolist()

    def lower_assumed_magnitudes(self, magnitudes: np.ndarray) -> bool:
        """Take the `magnitudes` that a step has given to unknowns that were zero.

        Return whether any is below the 1 that was assumed, so that the step was not controlled.
        """
        is_new = (
            (self.measured_magnitudes == 0)
            & (self._assumed == 1)
            & (magnitudes > 0)
            & (magnitudes < 1)
        )
        self._assumed[is_new] = self._magnitudes[is_new] = magnitudes[is_new]
        return bool(is_new.any()) and self._is_default(self._hooks.scalar_tolerances()[1])

    def update_magnitudes(
        self, scales: SpectralRadii, evaluate: EvaluateRHS, state: PackedState
    ) -> None:
        """Take the magnitudes from the `scales` of the current `state`. This is collective."""
        t, (before, earlier), magnitudes = self._ts.getTime(), self._measured, scales.magnitudes
        self._magnitudes, self._measured = (
            np.where(magnitudes > 0, magnitudes, self._assumed),
            (t, magnitudes),
        )
        growing = (earlier > 0) & (magnitudes > earlier)
        if t > before and growing.any() and math.isfinite(scales.stable_step):
            growth_rates = (np.log(magnitudes[growing]) - np.log(earlier[growing])) / (t - before)
            growth = np.exp(np.minimum(growth_rates * _STEPS_AHEAD * scales.stable_step, 30))
            limits = _EXTRAPOLATED_GROWTH * magnitudes
            if growth.max() > _EXTRAPOLATED_GROWTH:
                limits = np.maximum(limits, self._forced_magnitudes(scales, evaluate, state))
            self._magnitudes[growing] = np.minimum(growth * magnitudes[growing], limits[growing])

    def _forced_magnitudes(
        self, scales: SpectralRadii, evaluate: EvaluateRHS, state: PackedState
    ) -> np.ndarray:
        """Return what the coming change of the data adds to each unknown in one step."""
        t, comm, largest = self._ts.getTime(), self._system.comm, np.zeros_like(self._magnitudes)
        ahead = min(_STEPS_AHEAD * scales.stable_step, self.end_time - t)
        if ahead <= 0 or not self._is_default(self._hooks.scalar_tolerances()[1]):
            return largest
        if not on_any_rank(comm, self._system.inputs.depend_on_time()):
            return largest
        states = state.unpacked()
        later, now = np.empty_like(states), np.empty_like(states)
        try:
            is_physical = evaluate(states, t + ahead, later)
        except Exception:  # A callback may yet supply that data. If not, the step will raise.
            is_physical = False
        if evaluate(states, t, now) and is_physical:
            largest = abs(later - now).reshape(-1, len(largest)).max(axis=0, initial=0)
            comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return largest * min(scales.stable_step, self._ts.getTimeStep(), ahead)

    def _is_default(self, atol: float) -> bool:
        return atol == self._options.tolerance and "ts_atol" not in self._options.given

    def values(self) -> tuple[float, np.ndarray]:
        """Return the relative tolerance, and the absolute tolerance of each unknown."""
        rtol, atol = self._hooks.scalar_tolerances()
        is_default = self._is_default(atol)
        return rtol, atol * self._magnitudes if is_default else np.full_like(self._magnitudes, atol)

    def pass_to_petsc(self) -> None:
        """Give the TS a vector of absolute tolerances, if it computes the error norm itself."""
        rtol, atol = self._ts.getTolerances()
        if self._options.fused:
            if isinstance(rtol, PETSc.Vec) or isinstance(atol, PETSc.Vec):
                raise ValueError("Vectors of tolerances need the option ts_rk_fused to be False.")
            return
        if isinstance(atol, PETSc.Vec) and (self._vector is None or atol != self._vector):
            return
        by_unknown = self.values()[1]
        if self._vector is None and (by_unknown != atol).any():
            self._vector = self._ts.getSolution().duplicate()
            self._ts.setTolerances(atol=self._vector)
        if self._vector is not None and by_unknown.tolist() != self._filled_with:
            self._vector.array.reshape(-1, len(by_unknown))[...] = by_unknown
            self._filled_with = by_unknown.tolist()
