"""The control of one step: landing on given times, and retrying after a failure."""

import itertools
import math

from sbp_firedrake.errors import ConvergenceError, NonPhysicalStateError
from sbp_firedrake.parallel import warn
from sbp_firedrake.solvers.run.failures import failure
from sbp_firedrake.solvers.stepping.integrator import Integrator, StageFailure, TooManyRejections
from sbp_firedrake.solvers.stepping.relaxation import NoRelaxation
from sbp_firedrake.solvers.stepping.step_sizes import step_sizes, time_resolution

# Steps below this fraction of the stable one will never finish a run.
_SMALLEST_FRACTION = 1e-6
# An adaptive step may dip that low for so many steps, to get past a jump in the data.
_MOST_TINY_STEPS = 500
# TS accepts any step at the resolution of time. More than these are not due to one jump.
_MOST_UNRESOLVED_STEPS = 10
# A run has also stalled after that many rejections for an inadmissible stage, at steps below this
# fraction of the stable one.
_STALL_RATIO = 1e-3
# An implicit method restarts after a step below this fraction of a full one. The derivative that it
# would carry over is a difference of states, in which round-off and Newton's error grow as the step
# shrinks.
_RESTART_RATIO = 0.01
# Where a source is switched on, there may be no relaxation parameter for any step size.
_MOST_HALVINGS = 6
# A step may be longer by this fraction, to land on a time. Relaxed steps drift, and would otherwise
# leave tiny remainders.
_SLACK, _RELAXED_SLACK = 1e-9, 0.01
# So many adaptive explicit steps before a given time are shortened alike. After one very short step
# the controller would take the return of the usual error for an instability, and reject the next.
_EQUAL_STEPS = 64


class StepControl:
    """The step control retries the steps of an `Integrator` until one is accepted.

    Attributes
    ----------
    sizes
        The rule that proposes the step sizes.
    """

    def __init__(self, integrator: Integrator) -> None:
        self._integrator, self._ts, self._options = integrator, integrator.ts, integrator.options
        self._system, self._relaxation = integrator.system, integrator.relaxation
        self._step_reduction, self._tiny_steps, self._newton_failures = 1.0, 0, 0
        # Unlike `_tiny_steps`, this also counts with fixed steps, and starts far above round-off.
        self._stalled_rejections = 0
        # Each kind of warning is given once, and its text is None after that.
        self._warnings: dict[str, str | None] = {}
        self._most_equal_steps: float = 2 if self._relaxation else 0
        if self._options.adaptive:
            self._most_equal_steps = 2 if self._options.implicit else _EQUAL_STEPS
        elif self._options.bdf_order > 2 or integrator.local:  # These need even steps.
            self._most_equal_steps = math.inf
        self.sizes = step_sizes(integrator)
        self._smallest_step = _SMALLEST_FRACTION * min(
            self.sizes.estimated_dt, self._ts.getTimeStep()
        )

    def notice_change(self, state_replaced: bool) -> None:
        """Restart the method, because the user has changed the state or the data."""
        self._integrator.restart()
        if state_replaced:
            self._integrator.restart_memory()
        if state_replaced and self._relaxation:
            self._relaxation.forget()
        self.sizes.notice_change(state_replaced)

    def notice_new_mesh(self) -> None:
        """Propose a step for the mesh to which the integrator has moved."""
        self._system = self._integrator.system
        self.sizes.notice_new_mesh()
        self._smallest_step = min(self._smallest_step, _SMALLEST_FRACTION * self.sizes.estimated_dt)

    def forget_history(self) -> None:
        """Continue exactly as a run that is resumed from this state would."""
        self._step_reduction = 1.0
        self.notice_change(state_replaced=True)
        if self._options.adaptive:
            self.sizes.restore(self._ts.getTimeStep(), same_nodes=True)

    def step(self, limit: float) -> None:
        """Take one accepted step, which ends at or before the time `limit`."""
        ts, options = self._ts, self._options
        self.sizes.before_step(limit)
        t, wanted = ts.getTime(), ts.getTimeStep()
        # An adaptive step may dip to the resolution of time, to get past a jump in the data.
        usual = max(wanted, self.sizes.estimated_dt) if options.adaptive else wanted
        if usual <= time_resolution(t) or limit <= t:
            raise self._step_underflow_error(min(wanted, limit - t))
        size, full_size, lands = self._attempt_until_accepted(limit, wanted)
        if self._must_repeat(t, size, lands):
            self._integrator.undo()
            ts.setTimeStep(wanted)
            size, full_size, lands = self._attempt_until_accepted(limit, wanted)
        was_accepted = ts.getTime() == t + size
        if self._relaxation:
            ts.setTime(min(t + self._relaxation.accept(ts.getTime() - t), limit))
            if self._relaxation.was_skipped:
                self._note_skipped_relaxation(t)
        if was_accepted and lands:
            ts.setTime(limit)
        if options.adaptive or options.preserves_positivity:
            self._step_reduction = 1.0
        else:
            self._step_reduction = min(1.0, 2 * self._step_reduction)
        if options.implicit and size < _RESTART_RATIO * full_size:
            self._integrator.restart()
        # The error of a much shorter step says nothing against the full one.
        was_shortened = size < 0.5 * full_size
        if options.adaptive and was_accepted and was_shortened and ts.getTimeStep() > 0.9 * size:
            ts.setTimeStep(max(ts.getTimeStep(), full_size))
        self._integrator.follow_state(ts.getTime() - t)
        self.sizes.after_step(wanted)
        if self._stalled_rejections > _MOST_TINY_STEPS:
            self._stalled_rejections = 0
            raise self._vanishing_step_error(f"and the step has shrunk to {size:.1e}")
        if self.sizes.may_stall:
            upcoming = ts.getTimeStep()
            self._check_for_stall(upcoming if options.adaptive else min(upcoming, full_size))

    def _must_repeat(self, t: float, size: float, lands: bool) -> bool:
        """Return whether to repeat the step from `t`, with a magnitude or a γ that it has found."""
        covered, relaxation = self._ts.getTime() - t, self._relaxation
        # With no prediction of γ a relaxed step misses its time by O(hᵖ), which costs an order.
        if relaxation and lands and relaxation.gamma != 1 and not relaxation.can_predict(size):
            relaxation.accept(covered)
            return True
        return self.sizes.must_repeat(covered)

    def _check_for_stall(self, step: float) -> None:
        is_tiny = step < self._smallest_step or step <= time_resolution(self._ts.getTime())
        self._tiny_steps = self._tiny_steps + 1 if is_tiny else 0
        if self._tiny_steps > _MOST_TINY_STEPS:
            raise self._step_underflow_error(step)
        if self._tiny_steps > _MOST_UNRESOLVED_STEPS and step >= self._smallest_step:
            self._warnings.setdefault(
                "coarse", self._coarse_time("the tolerances, so the error is not controlled")
            )

    def _step_underflow_error(self, step: float) -> Exception:
        if step < self._smallest_step and self.sizes.may_stall:
            return self._vanishing_step_error(f"and the step has shrunk to {step:.1e}")
        return ValueError(self._coarse_time("the steps of this run"))

    def _coarse_time(self, purpose: str) -> str:
        t = self._ts.getTime()
        return (
            f"At t = {t:g}, floating-point times are {math.ulp(t):.1e} apart, which is too coarse "
            f"for {purpose}. Count the time from a nearer origin."
        )

    def _fit(self, size: float, t: float, limit: float) -> tuple[float, bool]:
        """Return the size to try from `t`, and whether it lands on `limit`."""
        remaining, relaxation = limit - t, self._relaxation
        slack = size * (_RELAXED_SLACK if relaxation else _SLACK) + 2 * math.ulp(t)
        if remaining <= size + slack:
            return (relaxation.step_for(remaining) if relaxation else remaining), True
        if (count := (remaining - slack) / size) < self._most_equal_steps:
            size = remaining / math.ceil(count)
        # The state must advance by just what the clock does, however late that is.
        return max((t + size) - t, math.ulp(t)), False

    def _attempt_until_accepted(self, limit: float, wanted: float) -> tuple[float, float, bool]:
        """Return the last size tried, the size without `limit`, and whether it lands on `limit`."""
        t, options, first_fault, halvings = self._ts.getTime(), self._options, None, 0
        reduction = options.number(
            "ts_adapt_scale_solve_failed", 0.5 if self._system.captures_shocks else 0.25
        )
        for rejections in itertools.count():
            size, lands = self._fit(full_size := wanted * self._step_reduction, t, limit)
            if self._relaxation:
                is_tiny = size < 2**_MOST_HALVINGS * self._smallest_step
                self._relaxation.is_optional = halvings >= _MOST_HALVINGS or is_tiny
            try:
                self._integrator.attempt(size, full_size, self._step_reduction)
                break
            except BaseException as raised:
                self._ts.setTimeStep(wanted)
                if isinstance(raised, TooManyRejections):
                    advice = "and ts_max_step_rejections steps have missed the tolerances"
                    raise self._vanishing_step_error(advice) from None
                if isinstance(raised, NoRelaxation):
                    halvings, self._step_reduction = halvings + 1, 0.5 * size / wanted
                    continue
                if not isinstance(raised, StageFailure):
                    raise
                # Its traceback would hold this frame, and so the stepper, in a cycle.
                first_fault = first_fault or StageFailure(raised.violation, raised.t)
                self._step_reduction = reduction * size / wanted
                limit_met = self._limit_met(raised, rejections - halvings)
                is_shortest = size < self._smallest_step or reduction * size < math.ulp(t)
                if is_shortest or limit_met:
                    self._step_reduction = 1.0
                    attempt = f"even with a step of {size:.1e}"
                    attempt += f", the last that {limit_met} allows" if limit_met else ""
                    raise failure(self._system, raised.violation, raised.t, attempt, t) from None
        self._count_stalled_rejections(full_size / self.sizes.estimated_dt, bool(first_fault))
        if first_fault and not options.adaptive and not options.preserves_positivity:
            self._note_rejection(first_fault, wanted, size)
        return size, full_size, lands

    def _count_stalled_rejections(self, fraction: float, was_rejected: bool) -> None:
        """Count the rejections at steps that are a tiny `fraction` of the stable one.

        After one rejection, a barely admissible state may hold adaptive steps down without another,
        so those steps count too.
        """
        if fraction >= _STALL_RATIO:
            self._stalled_rejections = 0
        elif was_rejected or (self._stalled_rejections and fraction < _SMALLEST_FRACTION):
            self._stalled_rejections += 1

    def _limit_met(self, fault: StageFailure, rejections: int) -> str | None:
        """Return the name of the option that forbids another attempt, if any does."""
        counts = {"ts_max_step_rejections": rejections}
        if isinstance(fault.violation, ConvergenceError):
            self._newton_failures += 1
            counts = {"ts_max_snes_failures": self._newton_failures} | counts
        for name, count in counts.items():
            most = str(self._options.given.get(name, ""))
            if most.isdigit() and count >= int(most):
                return name
        return None

    def _note_rejection(self, fault: StageFailure, wanted: float, size: float) -> None:
        if "cut" not in self._warnings:
            stable = self._integrator.spectral_radii().stable_step
            kind, option = ("step", "ts_cfl") if self._options.cfl else ("fixed step", "ts_dt")
            advice = (
                f"If the step is unstable the results are wrong: lower {option}, or take adaptive "
                f"steps. The estimated stable step is {stable:.2g}. "
            )
            self._warnings["cut"] = (
                f"The {kind} of {wanted:g} had to be cut to {size:.3g}, because at "
                f"t = {fault.t:.6g} {fault.violation}. {'' if self._options.implicit else advice}"
                "Later cuts are not reported."
            )

    def _note_skipped_relaxation(self, t: float) -> None:
        self._warnings.setdefault(
            "relaxation",
            f"The step from t = {t:.6g} is not relaxed, since no γ near 1 fits even a much shorter "
            "one. That can happen where data jumps in time. Later ones are not reported.",
        )

    def report(self) -> None:
        """Issue the warnings once the step is complete, since a filter may make them errors."""
        for kind, text in self._warnings.items():
            if text:
                self._warnings[kind] = None
                warn(self._system.comm, text)

    def _vanishing_step_error(self, attempt: str) -> NonPhysicalStateError | ConvergenceError:
        """Return the error for a vanishing step, which names the least admissible node."""
        nearest, t = self._system.nearest_violation(self._integrator.states), self._ts.getTime()
        return failure(self._system, nearest, t, attempt, t)
