"""Finding a steady flow."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from sbp_firedrake.errors import ConvergenceError, require_number
from sbp_firedrake.parallel import on_any_rank, roll_call
from sbp_firedrake.schemes.annotation import record_refusal
from sbp_firedrake.schemes.clock import at_time
from sbp_firedrake.schemes.scheme import Scheme
from sbp_firedrake.schemes.variables import stamp, time_of
from sbp_firedrake.solvers.callbacks import Callbacks
from sbp_firedrake.solvers.failures import reason_name, why_not_steady
from sbp_firedrake.solvers.newton_options import SteadyOptions
from sbp_firedrake.solvers.pseudo_time import PseudoTransientNewton
from sbp_firedrake.solvers.schedule import Output, RunRecord
from sbp_firedrake.solvers.stops import Stops
from sbp_firedrake.solvers.writer import Writer

_Reason = PETSc.SNES.ConvergedReason
# Below this CFL number a step is far shorter than an explicit one, and will get nowhere.
_LEAST_CFL = 1e-3
# SNES is to start again, since it holds a residual that is out of date.
_AGAIN = _Reason.DIVERGED_INNER


class SteadySolver:
    """Brings `q` to dq/dt = 0 in place, by pseudo-transient Newton on PETSc's SNES.

    Parameters
    ----------
    scheme
        A `Discretization` or a `StandardDG`.
    q
        The conserved variables to start from, for example of a uniform stream. Data is taken at
        their time, and integrals that the scheme conserves keep their values.
    solver_parameters, options_prefix
        PETSc options for the SNES, its KSP and their parts, and ``pseudo_cfl`` for the first step.

    Attributes
    ----------
    snes
        The PETSc SNES.
    steps
        How many Newton steps have been taken.
    residuals
        The residual at the start of the last `solve` and after each of its steps, over the first.
    """

    dt = 0.0

    def __init__(
        self,
        scheme: Scheme,
        q: fd.Function,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        if not isinstance(scheme, Scheme):
            raise TypeError(f"scheme must be a Discretization or a StandardDG, not {scheme!r:.80}.")
        scheme.physical_states(q, time_of(q))
        self.scheme, self.q, self.steps = scheme, q, 0
        self.residuals: list[float] = []
        self.record = RunRecord(self.t, is_steady=True)
        self._options = SteadyOptions(scheme.system, solver_parameters, options_prefix)
        self.snes, self._callbacks = PETSc.SNES().create(comm=scheme.comm), Callbacks()
        with stop_annotating():
            self._newton = PseudoTransientNewton(
                scheme.system, q, self.snes, self._callbacks, self._options.mat_type
            )
        self._options.set_up(self.snes)
        test = self._callbacks.guard(self._after_step)
        self.snes.setConvergenceTest(lambda snes, its, norms: _or_again(test(its, norms[2])))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("scheme", "q") and getattr(self, name, value) is not value:
            raise AttributeError(
                f"A solver's {name} is fixed. Use solver.q.assign(...), or make a new solver."
            )
        super().__setattr__(name, value)

    @property
    def t(self) -> float:
        """The time of `q`, which a steady solve leaves as it is."""
        return time_of(self.q)

    def solve(
        self,
        *,
        rtol: float = 1e-10,
        outputs: Output | Iterable[Output] = (),
        progress: bool = True,
    ) -> None:
        """Iterate until the residual has fallen by `rtol`, or to the level of round-off.

        Parameters
        ----------
        rtol
            Of the root mean square of dq/dt, with each variable over its size.
        outputs
            What to write at the start, at their ``every_steps``, and at the end.
        progress
            Whether to print a line for each step.

        Raises
        ------
        ConvergenceError
            With the reason. `q` is then the state of least residual, and the outputs have it.
        """
        roll_call(self.scheme.comm)
        self._rtol = self._options.number("snes_rtol", require_number("rtol", rtol, at_least=0))
        self._writer, self._progress = Writer(self, outputs), progress
        self._stops = Stops(None, self.scheme.comm, math.inf, self._writer.can_save)
        self._writer.prepare()
        self.residuals = []
        self._linear_failures: list[str] = []
        try:
            with at_time(self.t), stop_annotating(), self._stops:
                self.record.edits += self._take_changes()
                self._writer.begin()
                with self._writer.saving_if_interrupted(self._stops):
                    self._write(self._writer.at_start)
                    reason = self._iterate()
                error = self._give_up() if reason < 0 else None
                self._writer.write(self._writer.outputs)
        finally:
            inputs = [self.q, self.scheme.mesh, *self.scheme.system.inputs.terminals]
            record_refusal("a SteadySolver", inputs, self.q)
        if error:
            raise error

    def _iterate(self) -> int:
        newton, self._first, self._is_stale = self._newton, 0.0, True
        newton.cfl = self._options.first_cfl
        self.scheme.rhs(self.q)  # to say where, if it is not finite
        with self._options.inserted():
            while True:
                if self._is_stale:
                    newton.start(self.scheme.states(self.q), self.t)
                    self._first_round_off = newton.round_off()
                    self._best, self._is_stale = (math.inf, newton.states.copy(), self.steps), False
                self.snes.solve(None, newton.vector)
                self._callbacks.raise_any()
                reason = self.snes.getConvergedReason()
                if reason == _Reason.DIVERGED_LINEAR_SOLVE and newton.cfl > _LEAST_CFL:
                    self._note_linear_solve()
                    newton.cfl /= 10
                elif reason != _AGAIN:
                    return reason

    def _after_step(self, iteration: int, norm: float) -> int:
        newton = self._newton
        if self.scheme.system.blending:
            norm = newton.norm(newton.residual())
        self._first = self._first or norm
        relative = norm / self._first if norm else 0.0
        if norm < self._best[0]:
            self._best = norm, newton.states.copy(), self.steps + bool(iteration)
        if iteration or not self.residuals:
            self.residuals.append(relative)
            self.steps += bool(iteration)
            self._show(relative, iteration)
        if iteration:
            self._note_linear_solve()
            self._put(newton.states)
            if self._write(self._writer.due()):
                self._is_stale = True
                return _AGAIN
        if number := self._stops.poll().signal:
            self._writer.interrupt(number, self._stops)
        if relative <= self._rtol:
            return _Reason.CONVERGED_FNORM_RELATIVE
        if norm <= self.snes.atol or self._is_round_off(norm):
            return _Reason.CONVERGED_FNORM_ABS
        if self.record.stop_requested:
            return _Reason.CONVERGED_ITS
        if len(self.residuals) > self.snes.max_it:
            return _Reason.DIVERGED_MAX_IT
        return _Reason.DIVERGED_LINE_SEARCH if newton.cfl < _LEAST_CFL else 0

    def _note_linear_solve(self) -> None:
        ksp = self.snes.getKSP()
        self._linear_failures.append(reason_name(ksp) if ksp.getConvergedReason() < 0 else "")

    def _is_round_off(self, norm: float) -> bool:
        level = self._newton.round_off()
        # A state that grows without bound would in the end hide any residual in its round-off.
        has_grown = level > 10 * self._first_round_off and norm > 1e-4 * self._first
        return norm <= level and not has_grown

    def _show(self, relative: float, iteration: int) -> None:
        if self._progress and self.scheme.comm.rank == 0:
            line, newton = f"step {self.steps:3}  residual {relative:.2e}", self._newton
            if iteration:
                line += f"  linear iterations {self.snes.getKSP().its:3}  next CFL {newton.cfl:.0e}"
                line += f"  damped to {newton.damping:.2g}" * (newton.damping < 1)
            print(line, flush=True)

    def _put(self, states: np.ndarray) -> None:
        self.q.dat.data.reshape(states.shape)[...] = states
        stamp(self.q, self.t)

    def _take_changes(self) -> bool:
        """Whether the user has changed q. Changed data are taken up too."""
        system = self.scheme.system
        states = self.scheme.physical_states(self.q, self.t)
        system.inputs.refresh(self.t)
        self.record.data_reads_q = system.inputs.reads(self.q)
        return on_any_rank(system.comm, not np.array_equal(states, self._newton.states))

    def _write(self, outputs: list[Output]) -> bool:
        """Returns whether they have changed q or any data."""
        if not outputs:
            return False
        inputs = self.scheme.system.inputs
        inputs.refresh(self.t)
        revision = inputs.revision
        self._writer.write(outputs)
        return self._take_changes() or inputs.revision != revision

    def _give_up(self) -> ConvergenceError:
        (norm, states, step), newton = self._best, self._newton
        cause = why_not_steady(
            self.scheme.system,
            newton.states,
            newton.residual(),
            newton.cfl < _LEAST_CFL,
            self.residuals,
            self._linear_failures,
        )
        if step != self.steps:
            self._put(states)
            self._newton.states[...] = states
            self.record.edits += 1
        relative = norm / self._first
        return ConvergenceError(
            f"No steady state was found in {len(self.residuals) - 1} steps. {cause}\n"
            f"q holds the best state, of step {step}, with {relative:.2e} of the first residual.",
            relative,
        )


def _or_again(reason: int | None) -> int:
    return _AGAIN if reason is None else reason
