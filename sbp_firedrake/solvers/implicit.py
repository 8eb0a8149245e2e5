"""The equations that an implicit TS solves in each stage, and their Jacobian."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from sbp_firedrake.errors import ConvergenceError
from sbp_firedrake.schemes.system import System
from sbp_firedrake.solvers.callbacks import Callbacks
from sbp_firedrake.solvers.failures import reason_name
from sbp_firedrake.solvers.newton_options import matrix_type, warn_of_unused
from sbp_firedrake.solvers.newton_system import NewtonSystem, residual_scaling
from sbp_firedrake.solvers.options import Method

# With adaptive steps, Newton's method may leave this part of the tolerance.
_PART_OF_TOLERANCE = 0.01


class ImplicitStages:
    """Gives a TS the function q' - dq/dt, scaled as a steady residual is."""

    def __init__(
        self, ts: PETSc.TS, system: System, q: fd.Function, method: Method, callbacks: Callbacks
    ) -> None:
        self._ts, self._system, self._method, self._q = ts, system, method, q
        self._linear = NewtonSystem(system, q, callbacks, matrix_type(method.given))
        self._has_checked_options, self._assembled_shift = False, 0.0
        self.measure_sizes()
        ts.setIFunction(callbacks.guard(self._function), ts.getSolution().duplicate())
        ts.setIJacobian(callbacks.guard(self._jacobian), self._linear.operator, self._linear.matrix)
        # The stepper deals with a failure, as it does with a stage that is not physical.
        ts.setMaxSNESFailures(1)

    def measure_sizes(self) -> None:
        self._sizes = self._system.sizes(self._q.dat.data_ro.ravel())
        self._rows = residual_scaling(self._system, self._sizes)

    def step(self, rtol: float) -> None:
        ts, method, snes = self._ts, self._method, self._ts.getSNES()
        if method.adaptive and "snes_atol" not in method.given:
            snes.setTolerances(atol=_PART_OF_TOLERANCE * rtol / ts.getTimeStep())
        # A preconditioner's parts read their options only when they are first used.
        with method.options.inserted_options():
            ts.step()
        if ts.getKSPIterations() and not self._has_checked_options:
            self._has_checked_options = True
            warn_of_unused(self._system.comm, method.options, method.given)

    def failure(self) -> ConvergenceError:
        snes = self._ts.getSNES()
        reason = reason_name(snes)
        if snes.getKSP().getConvergedReason() < 0:
            reason += f", {reason_name(snes.getKSP())}"
        return ConvergenceError(f"Newton's method does not converge ({reason})")

    def _function(
        self, ts: PETSc.TS, t: float, stage: PETSc.Vec, slope: PETSc.Vec, result: PETSc.Vec
    ) -> None:
        result.set(np.inf)
        rate = np.empty(self._rows.size)
        if self._system.rate(stage.array_r, t, rate, self._linear.holder):
            result.array[:] = self._rows.ravel() * (slope.array_r - rate)

    def _jacobian(
        self, ts: PETSc.TS, t: float, stage: PETSc.Vec, slope: PETSc.Vec, shift: float, *_: object
    ) -> None:
        self._linear.move_to(stage.array_r, t, shift, self._rows, self._sizes)
        self._linear.refresh(
            ts.getSNES().getKSP(), is_outdated=not 0.1 < self._assembled_shift / shift < 10
        )
        if self._linear.is_fresh:
            self._assembled_shift = shift
