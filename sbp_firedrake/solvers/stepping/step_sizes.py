"""The rules that propose the next step size, before any landing on a time or retry."""

import math

from sbp_firedrake.solvers.stepping.first_step import accurate_step, derivative_norms
from sbp_firedrake.solvers.stepping.integrator import Integrator
from sbp_firedrake.solvers.stepping.local_steps import LocalSteps
from sbp_firedrake.solvers.stepping.stability import StabilityLimit, real_stability_interval

# Adaptive steps are at most this multiple of the estimated stable step, per unit length of the
# method's real stability interval. They turn unstable at 2 to 5.6, by the mesh and the degree.
_LARGEST_MULTIPLE = 6
# GLEE has no tableau, so it gets the interval of a three-stage, third-order method.
_DEFAULT_REAL_INTERVAL = 2.5
_STEPS_BETWEEN_SCALES = 16
# A step below this fraction of the stable one is resolving a jump in the data.
_RESOLVES_JUMP = 1e-3
_PETSC_DT_MIN = 1e-20


def time_resolution(t: float) -> float:
    """Return the shortest step whose stages still have distinct floating-point times near `t`."""
    return 8 * math.ulp(t)


class FixedSteps:
    """This rule keeps the step size fixed, and is the base of the others. Methods are collective.

    Attributes
    ----------
    estimated_dt
        The latest estimate of the stable step from the `SpectralRadii`, or 1 if that is infinite.
    may_stall
        True if the steps could shrink without bound.
    """

    may_stall = False

    def __init__(self, integrator: Integrator) -> None:
        self._integrator, self._ts, self._options = integrator, integrator.ts, integrator.options
        self._system = integrator.system
        self._measure_scales()
        self._propose(self._ts.getTimeStep() if self._is_given else self._first())

    @property
    def _is_given(self) -> bool:
        return "ts_time_step" in self._options.given

    @property
    def estimated_dt(self) -> float:
        return _finite(self._scales.stable_step)

    def _measure_scales(self) -> None:
        integrator = self._integrator
        self._scales = integrator.spectral_radii()
        integrator.tolerances.update_magnitudes(self._scales, integrator.rhs, integrator.state)

    def _first(self) -> float:
        return self.estimated_dt

    def _propose(self, step: float) -> None:
        self._proposed = min(step, self._ts.getStepLimits()[1])
        self._ts.setTimeStep(self._proposed)

    def notice_change(self, state_replaced: bool) -> None:
        """React to the user's change of the state or the data."""

    def notice_new_mesh(self) -> None:
        self._system = self._integrator.system
        self._measure_scales()
        self.notice_change(state_replaced=False)

    def restore(self, step: float, same_nodes: bool) -> None:
        """Take over the step size of an earlier run."""
        if not self._is_given:
            self._propose(step if same_nodes else min(step, self._ts.getTimeStep()))

    def before_step(self, limit: float) -> None:
        """Make any last change to the proposed step, which must end by the time `limit`."""

    def must_repeat(self, size: float) -> bool:
        """Return whether the step of `size` that was just taken has to be taken again."""
        return False

    def after_step(self, wanted: float) -> None:
        """Propose the next step, after one whose proposed size was `wanted`."""
        self._ts.setTimeStep(wanted)


class AdaptiveSteps(FixedSteps):
    """PETSc's error controller proposes these steps, which are capped near the stability limit."""

    may_stall = True

    def __init__(self, integrator: Integrator) -> None:
        self._dt_min = _PETSC_DT_MIN
        super().__init__(integrator)
        tableau = integrator.tableau()
        self._real_interval = (
            _DEFAULT_REAL_INTERVAL if tableau is None else real_stability_interval(tableau)
        )
        # These estimate the error from the last step, so have no estimate after a restart.
        is_theta = self._ts.getType() in ("beuler", "cn")
        self._starts_unchecked = is_theta or self._options.bdf_order == 1

    def _derivative_norms(self) -> tuple[float, float] | None:
        integrator, t, comm = self._integrator, self._ts.getTime(), self._system.comm
        trial, tolerances = 0.01 * self.estimated_dt, integrator.tolerances.values()
        return derivative_norms(integrator.rhs, integrator.states, t, trial, tolerances, comm)

    def _first(self) -> float:
        self._set_dt_min()
        norms, stable = self._derivative_norms(), self.estimated_dt
        step = accurate_step(stable, *norms) if norms else 0.01 * stable
        return max(step, self._ts.getStepLimits()[0])

    def _set_dt_min(self) -> None:
        """Replace PETSc's absolute limit with the resolution of time, unless the user has one."""
        shortest = time_resolution(max(abs(self._ts.getTime()), self.estimated_dt))
        if shortest != self._dt_min and "ts_adapt_dt_min" not in self._options.given:
            low, high = self._ts.getStepLimits()
            if low == self._dt_min and shortest < high:
                self._ts.setStepLimits(shortest, high)
                self._dt_min = shortest

    def before_step(self, limit: float) -> None:
        self._set_dt_min()
        if self._starts_unchecked and self._integrator.is_restarting:
            # The error of a first-order step h is h²/2 times the second derivative.
            second = (self._derivative_norms() or (0.0, 0.0))[1]
            accurate = math.sqrt(2 / second) if second else math.inf
            # Nor can PETSc lengthen the steps, if each one restarts.
            longest = self._ts.getTimeStep() * (2 if self._ts.getStepNumber() else 1)
            self._propose(max(min(accurate, longest), self._ts.getStepLimits()[0]))

    def must_repeat(self, size: float) -> bool:
        tolerances = self._integrator.tolerances
        if not tolerances.has_zero_magnitude or size < _RESOLVES_JUMP * self.estimated_dt:
            return False
        return tolerances.lower_assumed_magnitudes(self._integrator.spectral_radii().magnitudes)

    def _cap_near_stability_limit(self) -> None:
        if not self._options.implicit:
            longest = _LARGEST_MULTIPLE * self._real_interval * self._scales.stable_step
            longest = max(longest, self._ts.getStepLimits()[0])
            self._ts.setTimeStep(min(self._ts.getTimeStep(), longest))

    def notice_change(self, state_replaced: bool) -> None:
        if state_replaced:
            self._integrator.tolerances.forget()
            self._measure_scales()

    def notice_new_mesh(self) -> None:
        before = self.estimated_dt
        super().notice_new_mesh()
        if not self._options.implicit:
            self._propose(self._ts.getTimeStep() * min(1.0, self.estimated_dt / before))

    def restore(self, step: float, same_nodes: bool) -> None:
        self._propose(step if same_nodes else min(step, self._ts.getTimeStep()))
        self._cap_near_stability_limit()

    def after_step(self, wanted: float) -> None:
        is_due = self._ts.getStepNumber() % _STEPS_BETWEEN_SCALES == 0
        if is_due or self._integrator.tolerances.has_zero_magnitude:
            self._measure_scales()
        self._cap_near_stability_limit()


class CFLSteps(FixedSteps):
    """These steps are a CFL number times the stable step, until the user sets one in the TS."""

    may_stall = True

    def __init__(self, integrator: Integrator, cfl: float) -> None:
        tableau, self._cfl = integrator.tableau(), cfl
        self._limit = None if tableau is None else StabilityLimit(tableau, integrator.system.model)
        super().__init__(integrator)

    def _first(self) -> float:
        if self._limit is None:
            return _finite(self._cfl * self._scales.stable_step)
        return _finite(self._cfl * self._limit(self._scales, self._system.damping_rate()))

    def notice_change(self, state_replaced: bool) -> None:
        self.after_step(self._ts.getTimeStep())

    def restore(self, step: float, same_nodes: bool) -> None:
        """Ignore the earlier step size, since the state alone determines it."""

    def after_step(self, wanted: float) -> None:
        if wanted == self._proposed:
            self._scales = self._integrator.spectral_radii()
            self._propose(self._first())
        else:
            super().after_step(wanted)


class PositivityPreservingSteps(FixedSteps):
    """These steps are a CFL number times shock capturing's positivity-preserving step."""

    may_stall = True

    def __init__(self, integrator: Integrator, cfl: float) -> None:
        self._multiple = cfl * integrator.options.ssp_coefficient
        integrator.find_positive_step()
        super().__init__(integrator)

    def _first(self) -> float:
        return _finite(self._multiple * self._integrator.positive_step)

    def notice_change(self, state_replaced: bool) -> None:
        self._integrator.find_positive_step()
        self._propose(self._first())

    def restore(self, step: float, same_nodes: bool) -> None:
        """Ignore the earlier step size, since the state alone determines it."""

    def after_step(self, wanted: float) -> None:
        self._propose(self._first())


class LongSteps(FixedSteps):
    """These are the steps of the highest level that local time steps use."""

    may_stall = True

    def __init__(self, integrator: Integrator, local: LocalSteps) -> None:
        self._local, self._highest = local, local.highest_level_for(math.inf)
        self._chosen_for: tuple = ()
        super().__init__(integrator)

    def notice_new_mesh(self) -> None:
        assert self._integrator.local is not None
        self._local = self._integrator.local
        super().notice_new_mesh()

    def _first(self) -> float:
        return self._local.levels.finest * 2**self._highest

    def notice_change(self, state_replaced: bool) -> None:
        if state_replaced:
            self._local.assign_levels()
        else:
            self._local.notice_new_data()
        self._chosen_for = ()

    def restore(self, step: float, same_nodes: bool) -> None:
        """Ignore the earlier step size, since the state alone determines it."""

    def before_step(self, limit: float) -> None:
        if (key := (limit, self._local.levels.finest)) != self._chosen_for:
            self._highest = self._local.highest_level_for(limit - self._ts.getTime())
            self._chosen_for = key
        self._propose(self._first())

    def after_step(self, wanted: float) -> None:
        self._local.follow_flow()
        self._propose(self._first())


def _finite(step: float) -> float:
    return step if math.isfinite(step) else 1.0


def step_sizes(integrator: Integrator) -> FixedSteps:
    """Return the rule that the options select. Creating it sets the first step."""
    options = integrator.options
    if integrator.local:
        return LongSteps(integrator, integrator.local)
    if options.cfl is None:
        return (AdaptiveSteps if options.adaptive else FixedSteps)(integrator)
    return (PositivityPreservingSteps if options.preserves_positivity else CFLSteps)(
        integrator, options.cfl
    )
