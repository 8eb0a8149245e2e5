"""The size of each step: landing on given times, staying near a stable one, and trying again."""

import itertools
import math

import numpy as np

from sbp_firedrake.errors import ConvergenceError, NonPhysicalStateError
from sbp_firedrake.parallel import warn
from sbp_firedrake.solvers.failures import failure
from sbp_firedrake.solvers.first_step import accurate_step
from sbp_firedrake.solvers.integrator import BadStage, Integrator, TooManyRejections
from sbp_firedrake.solvers.stability import longest_step

# Steps this much smaller than a stable one will never finish a run.
_SMALLEST_FRACTION = 1e-6
# An adaptive step may dip that low for so many steps, to get past a jump in the data.
_MOST_TINY_STEPS = 500
# Adaptive steps are at most this many cautious ones for each unit of the negative real axis on
# which the method is stable. They turn unstable at 2 to 5.6, by the mesh and the degree.
_LARGEST_MULTIPLE = 6
# For GLEE, which has no tableau: that of three stages of third order.
_USUAL_REACH = 2.5
_STEPS_BETWEEN_SCALES = 16
# Wave speeds may grow within a step, beyond those that the positive step was found from.
_POSITIVE_FRACTION = 0.9
# BDF starts with a step of first order, which would hold every order to 2. So fixed steps start
# this much shorter, and grow by a factor at which BDF stays stable.
_BDF_START, _BDF_GROWTH = 2.0**-8, 1.25


class StepControl:
    """Takes good steps with an `Integrator`. PETSc's controller proposes their sizes."""

    def __init__(self, integrator: Integrator) -> None:
        self._integrator, self._ts, self._method = integrator, integrator.ts, integrator.method
        self._system, self._step_reduction = integrator.system, 1.0
        self._tiny_steps, self._has_been_cut = 0, False
        self._report: str | None = None
        self._newton_failures = 0
        self._starts_gently = (
            not self._method.adaptive and self._method.number("ts_bdf_order", 2) > 2
        )
        tableau = integrator.tableau()
        reach = _USUAL_REACH if tableau is None else longest_step(tableau, np.array([-1.0]))
        self._largest_multiple = _LARGEST_MULTIPLE * reach
        self._measure_scales()
        stable = self._stable_step if math.isfinite(self._stable_step) else 1.0
        if "ts_time_step" not in self._method.given:
            self._ts.setTimeStep(self._first_step(stable))
        self._ts.setTimeStep(min(self._ts.getTimeStep(), self._ts.getStepLimits()[1]))
        self._smallest_step = _SMALLEST_FRACTION * min(stable, self._ts.getTimeStep())

    def _first_step(self, stable: float) -> float:
        if self._method.follows_positive_step:
            self._integrator.find_positive_step()
            return self._positive_step()
        if not self._method.adaptive:
            return stable
        integrator, t = self._integrator, self._ts.getTime()
        tolerances, comm = integrator.tolerances.values(), self._system.comm
        step = accurate_step(integrator.rate, integrator.states, t, stable, tolerances, comm)
        return max(step, self._ts.getStepLimits()[0])

    def _positive_step(self) -> float:
        step = _POSITIVE_FRACTION * self._method.euler_steps * self._integrator.positive_step
        return min(step if math.isfinite(step) else 1.0, self._ts.getStepLimits()[1])

    def _measure_scales(self) -> None:
        scales = self._system.scales(self._integrator.states)
        self._stable_step = scales.stable_step
        self._integrator.tolerances.follow(self._ts.getTime(), scales)

    def notice_change(self, state_replaced: bool) -> None:
        """The user has changed the state or the data."""
        self._integrator.restart()
        if self._starts_gently:
            self._step_reduction = _BDF_START
        if self._method.follows_positive_step:
            self._integrator.find_positive_step()
            self._ts.setTimeStep(self._positive_step())
        if self._method.adaptive and state_replaced:
            self._integrator.tolerances.forget()
            self._measure_scales()

    def carry_on(self, step: float, same_nodes: bool) -> None:
        """Take over the step size of an earlier run."""
        if self._method.follows_positive_step:
            return
        if self._method.adaptive or "ts_time_step" not in self._method.given:
            longest = self._ts.getStepLimits()[1] if same_nodes else self._ts.getTimeStep()
            self._ts.setTimeStep(min(step, longest))
            if self._method.adaptive:
                self._limit_next_step()

    def _limit_next_step(self) -> None:
        if self._method.implicit:
            return
        longest = max(self._largest_multiple * self._stable_step, self._ts.getStepLimits()[0])
        self._ts.setTimeStep(min(self._ts.getTimeStep(), longest))

    def step(self, limit: float) -> None:
        """Take one good step, which ends at `limit` or before."""
        ts, t, wanted = self._ts, self._ts.getTime(), self._ts.getTimeStep()
        size, full_size = self._attempt_until_good(limit, wanted)
        was_accepted = ts.getTime() == t + size
        if was_accepted and size == limit - t:
            ts.setTime(limit)
        if self._method.follows_positive_step:
            self._step_reduction = 1.0
            ts.setTimeStep(self._positive_step())
            self._refuse_to_stall(min(ts.getTimeStep(), full_size))
            return
        if not self._method.adaptive:
            self._step_reduction = min(
                1.0, (_BDF_GROWTH if self._starts_gently else 2) * self._step_reduction
            )
            ts.setTimeStep(wanted)
            return
        self._step_reduction = 1.0
        if was_accepted and size < full_size and ts.getTimeStep() > 0.9 * size:
            ts.setTimeStep(max(ts.getTimeStep(), full_size))
        if (
            ts.getStepNumber() % _STEPS_BETWEEN_SCALES == 0
            or self._integrator.tolerances.lacks_a_size
        ):
            self._measure_scales()
        self._limit_next_step()
        self._refuse_to_stall(ts.getTimeStep())

    def _refuse_to_stall(self, step: float) -> None:
        self._tiny_steps = self._tiny_steps + 1 if step < self._smallest_step else 0
        if self._tiny_steps > _MOST_TINY_STEPS:
            raise self._collapse(f"and the step has shrunk to {step:.1e}")

    def _attempt_until_good(self, limit: float, wanted: float) -> tuple[float, float]:
        """The size that was tried last, and what it would have been with no `limit`."""
        t, method, first_fault = self._ts.getTime(), self._method, None
        reduction = method.number(
            "ts_adapt_scale_solve_failed", 0.5 if self._system.captures_shocks else 0.25
        )
        for rejections in itertools.count():
            size = full_size = wanted * self._step_reduction
            if limit - t <= size * (1 + 1e-9):
                size = limit - t
            elif method.adaptive and limit - t < 2 * size:
                size = (limit - t) / 2
            try:
                self._integrator.attempt(size)
                break
            except BaseException as raised:
                self._ts.setTimeStep(wanted)
                if isinstance(raised, TooManyRejections):
                    advice = "and ts_max_step_rejections steps have missed the tolerances"
                    raise self._collapse(advice) from None
                if not isinstance(raised, BadStage):
                    raise
                first_fault, self._step_reduction = first_fault or raised, reduction * size / wanted
                most = str(method.given.get("ts_max_step_rejections", ""))
                allowed = not most.isdigit() or rejections < int(most)
                limit_met = "ts_max_step_rejections"
                if isinstance(raised.violation, ConvergenceError):
                    self._newton_failures += 1
                    most = str(method.given.get("ts_max_snes_failures", ""))
                    if most.isdigit() and self._newton_failures >= int(most):
                        allowed, limit_met = False, "ts_max_snes_failures"
                if size < self._smallest_step or t + reduction * size == t or not allowed:
                    self._step_reduction = 1.0
                    attempt = f"even with a step of {size:.1e}"
                    attempt += "" if allowed else f", the last that {limit_met} allows"
                    raise failure(self._system, raised.violation, raised.t, attempt, t) from None
        if first_fault and not method.adaptive and not method.follows_positive_step:
            self._note_cut(first_fault, wanted, size)
        return size, full_size

    def _note_cut(self, fault: BadStage, wanted: float, size: float) -> None:
        if not self._has_been_cut:
            self._has_been_cut = True
            stable = self._system.scales(self._integrator.states).stable_step
            advice = (
                "If the step is unstable the results are wrong: lower ts_dt, or take adaptive "
                f"steps. A cautious step is {stable:.2g}. "
            )
            self._report = (
                f"The fixed step of {wanted:g} had to be cut to {size:.3g}, because at "
                f"t = {fault.t:.6g} {fault.violation}. {'' if self._method.implicit else advice}"
                "Later cuts are not reported."
            )

    def report(self) -> None:
        """Warn of a cut, once the step is complete: a filter may make that an error."""
        report, self._report = self._report, None
        if report:
            warn(self._system.comm, report)

    def _collapse(self, attempt: str) -> NonPhysicalStateError | ConvergenceError:
        """The error for steps that shrink without end."""
        nearest, t = self._system.nearest_violation(self._integrator.states), self._ts.getTime()
        return failure(self._system, nearest, t, attempt, t)
