"""Explicit time stepping that keeps the state physical."""

import ctypes
import math
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from sbp_firedrake.errors import NonPhysicalStateError, require_number
from sbp_firedrake.schemes.scheme import Scheme
from sbp_firedrake.solvers.failures import failure, nearest_violation, violation
from sbp_firedrake.solvers.first_step import accurate_step, stable_step
from sbp_firedrake.solvers.hooks import Hooks
from sbp_firedrake.solvers.options import configure
from sbp_firedrake.solvers.progress import progress_bar
from sbp_firedrake.solvers.runge_kutta import RungeKutta
from sbp_firedrake.solvers.schedule import Output

# Steps this much smaller than a stable one will never finish a run.
_HOPELESS = 1e-6
# An adaptive step may dip that low for a while, to get past a jump in the data.
_PATIENCE = 500


class _BadStage(Exception):
    """What is wrong with a stage, and its time."""


class TimeStepper:
    """Advances `q` in place with PETSc TS.

    By default it takes adaptive Bogacki–Shampine 3(2) steps, with the DSP controller and
    tolerances of 1e-8. A step with a non-physical stage is taken again with a quarter of its size.

    Parameters
    ----------
    scheme
        A `Discretization` or a `StandardDG`.
    q
        The conserved variables.
    t
        The time of `q`. A Constant is kept at the time of each stage.
    solver_parameters, options_prefix
        PETSc options, as elsewhere in Firedrake.

    Attributes
    ----------
    ts
        The PETSc TS.
    """

    def __init__(
        self,
        scheme: Scheme,
        q: fd.Function,
        *,
        t: float | fd.Constant = 0.0,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        if not isinstance(scheme, Scheme):
            raise TypeError(f"scheme must be a Discretization or a StandardDG, not {scheme!r:.80}.")
        self.scheme, self.q = scheme, q
        self._clock = t if isinstance(t, fd.Constant) else None
        start = require_number("t", t if self._clock is None else float(t))
        scheme._physical_states(q, start)

        self.ts = PETSc.TS().create(comm=scheme.comm)
        self._method = configure(self.ts, solver_parameters, options_prefix)
        self._states = q.dat.data.ravel()
        first = stable = stable_step(scheme, self._states)
        if self._method.adaptive and not self._method.has_step:
            tolerances = self.ts.getTolerances()
            first = accurate_step(self._rate, self._states, start, stable, tolerances, scheme.comm)
            self._set_clock(start)
        if not self._method.has_step:
            self.ts.setTimeStep(first)
        self._smallest = _HOPELESS * min(stable, self.dt)
        self._last_seen, self._data_changes = self._states.copy(), scheme._data_changes
        self._caution, self._tiny_steps = 1.0, 0
        self._trouble: BaseException | None = None

        # PETSc works on q's own memory.
        self._vector = PETSc.Vec().createWithArray(self._states, comm=scheme.comm)
        self.ts.setSolution(self._vector)
        self.ts.setRHSFunction(_weakly(self._petsc_rate))
        self._hooks = Hooks(self.ts, scheme.comm)
        self._runge_kutta: dict[str, RungeKutta] = {}
        if self._method.fused:
            self._hooks.take_over_stages(_weakly(self._fused_step))
        self.ts.setTime(start)
        self._restart()

    @property
    def t(self) -> float:
        """The time of `q`."""
        return self.ts.getTime()

    @property
    def dt(self) -> float:
        """The size of the next step."""
        return self.ts.getTimeStep()

    @property
    def steps(self) -> int:
        """How many steps have been taken."""
        return self.ts.getStepNumber()

    def solve(
        self, t_end: float, *, outputs: Output | Iterable[Output] = (), progress: bool | None = None
    ) -> None:
        """Step to exactly `t_end`, or until ``ts_max_steps`` if that option is given.

        Parameters
        ----------
        t_end
            The time to stop at.
        outputs
            What to write on the way.
        progress
            Whether to show a progress bar; by default, only on a terminal.

        Raises
        ------
        NonPhysicalStateError
            If no step is small enough. `q` and `t` are then those of the last good step.
        """
        start, t_end = self.t, require_number("t_end", t_end)
        if t_end < start and not _same_time(t_end, start):
            raise ValueError(f"t_end = {t_end:g} is before the present time, {start:g}.")
        outputs = list(outputs) if isinstance(outputs, Iterable) else [outputs]
        for output in outputs:
            if not isinstance(output, Output):
                raise TypeError(f"{output!r:.80} is not an output. Wrap a function in Callback.")
            output.prepare(self)
        self._notice_changes()
        self._write([output for output in outputs if output.at_start])

        self.ts.monitor(self.steps, start, self._vector)
        with progress_bar(self.scheme.comm, start, t_end, progress) as bar:
            while (t := self.t) < t_end and self.steps < self.ts.getMaxSteps():
                times = [output._next_time(t) for output in outputs]
                self._step(min([t_end, *(each for each in times if not _same_time(each, t_end))]))
                scheduled = zip(outputs, times, strict=True)
                if due := [each for each, at in scheduled if each._is_due(self.steps, self.t, at)]:
                    self._write(due)
                bar.update(self.t - t)
        self._write(outputs)
        reasons = PETSc.TS.ConvergedReason
        self.ts.setConvergedReason(
            reasons.CONVERGED_ITS if self.t < t_end else reasons.CONVERGED_TIME
        )
        with self._method.options.inserted_options():
            self.ts.viewFromOptions("-ts_view")

    def advance(self) -> None:
        """Take one step."""
        self._notice_changes()
        self._step(math.inf)
        self._last_seen[:] = self._states

    def _take_over(self, steps: int, dt: float, same_nodes: bool) -> None:
        """Carry on the count and the size of another stepper's steps."""
        self.ts.setStepNumber(steps)
        if self._method.adaptive or not self._method.has_step:
            self.ts.setTimeStep(dt if same_nodes else min(dt, self.dt))

    def _write(self, outputs: list[Output]) -> None:
        self._last_seen[:] = self._states
        for output in outputs:
            output._write_once(self)
        self._notice_changes()

    def _notice_changes(self) -> None:
        """The last stage's rate is used again, unless the user has changed q or any data."""
        self.scheme._update(self.t)
        changed = self.scheme._data_changes != self._data_changes
        if self.scheme.comm.allreduce(int(not np.array_equal(self._states, self._last_seen))):
            self.scheme._physical_states(self.q, self.t)
            self._last_seen[:], changed = self._states, True
        if changed:
            self._restart()

    def _restart(self) -> None:
        self.ts.restartStep()
        if self.ts.getType() == "glee":
            # It carries the state in vectors of its own, which only setting up fills.
            self.ts.reset()
            self.ts.setSolution(self._vector)

    def _set_clock(self, t: float) -> None:
        if self._clock is not None:
            self._clock.assign(t)

    def _rate(self, states: np.ndarray, t: float, rate: np.ndarray) -> bool:
        self._set_clock(t)
        return self.scheme._rate(states, t, rate)

    def _checked_rate(self, states: np.ndarray, t: float, rate: np.ndarray) -> bool:
        if self._rate(states, t, rate):
            return True
        self._trouble = _BadStage(violation(self.scheme, states, rate), t)
        return False

    # PETSc calls the next two. An exception must not pass through it, so is kept for later.

    def _petsc_rate(self, ts: PETSc.TS, t: float, stage: PETSc.Vec, result: PETSc.Vec) -> None:
        try:
            if self._trouble is None and self._checked_rate(stage.array_r, t, result.array):
                return
        except BaseException as error:
            self._trouble = error
        ts.setConvergedReason(PETSc.TS.ConvergedReason.DIVERGED_STEP_REJECTED)
        result.zeroEntries()

    def _fused_step(
        self, t: float, h: float, after_good: bool, after_rejection: bool, error: Any
    ) -> None:
        try:
            self._trouble = None
            name, scheme = self.ts.getRKType(), self.scheme
            if name not in self._runge_kutta:
                per_cell = (scheme.degree + 1) ** 3 * scheme._unknowns
                method = RungeKutta(self._hooks.tableau(), self._states, per_cell, scheme.comm)
                self._runge_kutta = {name: method}
            method = self._runge_kutta[name]
            if method.step(
                self._checked_rate, self._hooks.start_of_step(), t, h, after_good, after_rejection
            ):
                self._is_checked = method.reuses_last
                error[0] = method.error(h, *self.ts.getTolerances()) if self._method.adaptive else 0
        except BaseException as trouble:
            self._trouble = trouble

    def _step(self, limit: float) -> None:
        """Take one good step, which ends at `limit` or before."""
        ts, t, wanted, adaptive = self.ts, self.t, self.dt, self._method.adaptive
        while True:
            size = full_size = wanted * self._caution
            if limit - t <= size * (1 + 1e-9):
                size = limit - t
            elif adaptive and limit - t < 2 * size:
                size = (limit - t) / 2
            try:
                self._attempt(size)
                break
            except BaseException as trouble:
                ts.setTimeStep(wanted)
                if not isinstance(trouble, _BadStage):
                    raise
                self._caution = size / (4 * wanted)
                if size < self._smallest or t + size / 4 == t:
                    self._caution = 1.0
                    found, when = trouble.args
                    raise failure(found, when, size, t) from None

        taken = self.t == t + size
        if taken and size == limit - t:
            ts.setTime(limit)
        if adaptive:
            self._caution = 1.0
            if taken and size < full_size and self.dt > 0.9 * size:
                ts.setTimeStep(max(self.dt, full_size))
        else:
            self._caution = min(1.0, 2 * self._caution)
            ts.setTimeStep(wanted)
        self._set_clock(self.t)
        self._data_changes = self.scheme._data_changes
        ts.monitor(self.steps, self.t, self._vector)
        self._tiny_steps = self._tiny_steps + 1 if self.dt < self._smallest else 0
        if self._tiny_steps > _PATIENCE:
            raise self._collapse()

    def _attempt(self, size: float) -> None:
        """One step of TS; if it fails, everything is put back as it was."""
        ts, t, steps = self.ts, self.t, self.steps
        # Only an interrupt can keep `_fused_step` from reaching its first line.
        self._trouble = KeyboardInterrupt() if self._method.fused and ts.getType() == "rk" else None
        self._is_checked = False
        ts.setTimeStep(size)
        try:
            ts.step()
            if self._trouble is not None:
                raise self._trouble
            if ts.getConvergedReason() < 0:
                raise self._collapse()
            if not self._is_checked and (found := violation(self.scheme, self._states)):
                raise _BadStage(found, self.t)
        except BaseException:
            if start := self._hooks.start_of_step():
                ctypes.memmove(self._states.ctypes.data, start, self._states.nbytes)
            ts.setTime(t)
            ts.setStepNumber(steps)
            self._set_clock(t)
            self._restart()
            raise
        finally:
            # Asking for the data tells Firedrake that q has changed, and its halo with it.
            _ = self.q.dat.data

    def _collapse(self) -> NonPhysicalStateError:
        """The error for steps that shrink without end."""
        return failure(nearest_violation(self.scheme, self._states), self.t, self.dt, self.t)


def _same_time(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-13)


def _weakly(method: Any) -> Any:
    """`method`, without keeping its object alive: TS would otherwise never be freed."""
    reference = weakref.WeakMethod(method)
    return lambda *arguments: reference()(*arguments)  # type: ignore[misc]
