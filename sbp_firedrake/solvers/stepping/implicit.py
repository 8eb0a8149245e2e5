"""The equations that an implicit TS solves in each stage, and their Jacobian."""

import numpy as np
from firedrake.petsc import PETSc

from sbp_firedrake.errors import ConvergenceError
from sbp_firedrake.schemes.solution import Solution
from sbp_firedrake.solvers.newton.linear_system import NewtonSystem, residual_scaling
from sbp_firedrake.solvers.newton.options import matrix_type, warn_of_unused
from sbp_firedrake.solvers.run.failures import reason_name
from sbp_firedrake.solvers.run.petsc_callbacks import Callbacks
from sbp_firedrake.solvers.stepping.bdf_start import BDFStart
from sbp_firedrake.solvers.stepping.hooks import Hooks
from sbp_firedrake.solvers.stepping.options import StepperOptions
from sbp_firedrake.solvers.stepping.tolerances import Tolerances

# With adaptive steps, Newton's method may leave an error of this fraction of the tolerance.
_NEWTON_TOLERANCE_FRACTION = 0.01
_SNES_ATOL = 1e-50  # PETSc's default


class ImplicitStages:
    """This class gives a TS the implicit function q' - dq/dt, scaled as a steady residual is.

    Two of PETSc's solves would cost a method its order, so their results are prescribed: each is
    given as the initial guess, with a residual of zero. One is the first stage derivative of an
    ESDIRK after a restart, which PETSc takes at the time of an earlier stage. The other is a step
    of `BDFStart`, which thus enters PETSc's history.
    """

    def __init__(
        self,
        ts: PETSc.TS,
        hooks: Hooks,
        solution: Solution,
        options: StepperOptions,
        callbacks: Callbacks,
    ) -> None:
        self._ts, self._system, self._options = ts, solution.scheme.system, options
        self._states = solution.values
        self._hooks = hooks
        self._linear = NewtonSystem(
            self._system, solution.existing, callbacks, matrix_type(options.given)
        )
        self._has_solved, self._has_checked_options, self._assembled_shift = False, False, 0.0
        is_fixed_bdf = options.bdf_order > 1 and not options.adaptive
        self._bdf_start = BDFStart(options.bdf_order) if is_fixed_bdf else None
        self._seeks_first_derivative = False
        self._prescribed: np.ndarray | None = None
        # This holds the states before a substep of `BDFStart`, the time after it, and its size.
        self._substep: tuple[np.ndarray, float, float] | None = None
        self._substep_failure: ConvergenceError | None = None
        self.restart()
        ts.setIFunction(callbacks.guard(self._function), ts.getSolution().duplicate())
        ts.setIJacobian(callbacks.guard(self._jacobian), *self._linear.operators)
        ts.getSNES().setInitialGuess(callbacks.guard(self._initial_guess))
        hooks.call_before_stages(callbacks.guard(self._begin_stage))
        # The stepper deals with a failure, as it does with a stage that is not physical.
        ts.setMaxSNESFailures(1)

    def restart(self) -> None:
        """Forget the earlier steps, and scale the residual by the present state."""
        self._magnitudes = self._system.magnitudes(self._states.ravel())
        self._row_scaling = residual_scaling(self._system, self._magnitudes)
        if self._bdf_start:
            self._bdf_start.steps.clear()

    def step(self, tolerances: Tolerances, full_size: float) -> ConvergenceError | None:
        """Take the TS's step, and return the failure of Newton's method if there is one.

        Newton's tolerance is that of a step of `full_size`. One in proportion to a step that an
        output has cut short would be met with no iteration, and leave the state as it was.
        """
        ts, options, size = self._ts, self._options, self._ts.getTimeStep()
        if options.adaptive and "snes_atol" not in options.given:
            # The residual is scaled by the magnitudes at the last restart; some may have fallen.
            rtol = tolerances.values()[0] * min(
                1.0, *(tolerances.measured_magnitudes / self._magnitudes)
            )
            ts.getSNES().setTolerances(
                atol=max(_NEWTON_TOLERANCE_FRACTION * rtol / full_size, _SNES_ATOL)
            )
        self._seeks_first_derivative = ts.getType() == "dirk"
        self._prescribed = self._substep_failure = None
        # A preconditioner's parts read their options only when they are first used.
        with options.manager.inserted_options():
            ts.step()
        if self._bdf_start:
            self._bdf_start.steps.append(size)
        if (self._has_solved or ts.getKSPIterations()) and not self._has_checked_options:
            self._has_checked_options = True
            warn_of_unused(self._system.comm, options.manager, options.given)
        has_failed = ts.getConvergedReason() == ts.ConvergedReason.DIVERGED_NONLINEAR_SOLVE
        return self._substep_failure or (self._failure() if has_failed else None)

    def _failure(self) -> ConvergenceError:
        snes = self._ts.getSNES()
        reason = reason_name(snes)
        if snes.getKSP().getConvergedReason() < 0:
            reason += f", {reason_name(snes.getKSP())}"
        return ConvergenceError(f"Newton's method does not converge ({reason})")

    def _begin_stage(self, stage_time: float) -> None:
        self._seeks_first_derivative, self._prescribed = False, None
        t, size = self._ts.getTime(), self._ts.getTimeStep()
        if self._bdf_start and self._bdf_start.is_needed(size):
            start, end = self._ts.getSolution().array_r.copy(), None
            # A restart has a stage at half the step too, which no later formula reaches.
            if stage_time == t + size:
                end = self._bdf_start.step(self._backward_euler, start, t, size)
            self._prescribed = start if end is None else end

    def _backward_euler(self, start: np.ndarray, t: float, size: float) -> np.ndarray | None:
        assert self._bdf_start is not None
        snes, states = self._ts.getSNES(), self._ts.getSolution().duplicate()
        states.array[:], rtol = start, snes.rtol
        self._substep, snes.rtol = (start, t, size), rtol / self._bdf_start.amplification
        self._hooks.renew_jacobian()
        try:
            snes.solve(None, states)
        finally:
            self._hooks.renew_jacobian()
            self._substep, snes.rtol = None, rtol
        self._has_solved |= snes.getLinearSolveIterations() > 0
        end = states.array_r.copy()
        states.destroy()
        if snes.getConvergedReason() < 0:
            self._substep_failure = self._failure()
            return None
        return end

    def _initial_guess(self, snes: PETSc.SNES, guess: PETSc.Vec) -> None:
        if self._seeks_first_derivative:
            states, self._prescribed = (
                self._ts.getSolution().array_r,
                np.empty(self._row_scaling.size),
            )
            self._system.rhs(
                states, self._ts.getTime(), self._prescribed, self._linear.stage_function
            )
        if self._prescribed is not None:
            guess.array[:] = self._prescribed

    def _function(
        self, ts: PETSc.TS, t: float, stage: PETSc.Vec, derivative: PETSc.Vec, result: PETSc.Vec
    ) -> None:
        if self._prescribed is not None:
            result.set(0.0)
        elif self._seeks_first_derivative:
            # PETSc is probing for algebraic variables, and would mistake a large dq/dt for one.
            derivative.copy(result)
        elif self._substep:
            start, t, size = self._substep
            self._residual(t, stage.array_r, (stage.array_r - start) / size, result)
        else:
            self._residual(t, stage.array_r, derivative.array_r, result)

    def _residual(
        self, t: float, stage: np.ndarray, derivative: np.ndarray, result: PETSc.Vec
    ) -> None:
        result.set(np.inf)
        rhs = np.empty(self._row_scaling.size)
        if self._system.rhs(stage, t, rhs, self._linear.stage_function):
            result.array[:] = self._row_scaling.ravel() * (derivative - rhs)

    def _jacobian(
        self,
        ts: PETSc.TS,
        t: float,
        stage: PETSc.Vec,
        derivative: PETSc.Vec,
        shift: float,
        *_: object,
    ) -> None:
        if self._substep:
            t, shift = self._substep[1], 1 / self._substep[2]
        elif self._prescribed is not None:  # Some SNES types iterate even with no residual.
            t, shift = ts.getTime(), 1 / ts.getTimeStep()
        self._linear.linearize_at(stage.array_r, t, shift, self._row_scaling, self._magnitudes)
        self._linear.refresh(
            ts.getSNES().getKSP(), is_outdated=not 0.1 < self._assembled_shift / shift < 10
        )
        if self._linear.is_fresh:
            self._assembled_shift = shift
