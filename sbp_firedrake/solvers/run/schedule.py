"""The schedule of a run's outputs, and the two outputs that call a user's function."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import firedrake as fd
import numpy as np

from sbp_firedrake.errors import require_integer, require_number
from sbp_firedrake.parallel import failing_together, on_any_rank
from sbp_firedrake.schemes.scheme import Scheme
from sbp_firedrake.solvers.run.claims import Claim

# A time counts as a multiple of an interval within the first fraction of that interval. At late
# times the round-off of t is larger, and is allowed for up to the second fraction.
_MIN_TOLERANCE, _MAX_TOLERANCE = 1e-9, 2.0**-8
# Times within this relative tolerance are the same time.
SAME_TIME = 1e-13
# This is the shortest interval, in units in the last place of t. It is over twice SAME_TIME.
_MIN_ULPS = 2048


@dataclass(eq=False)
class RunRecord:
    """A record holds where a run began, and what its outputs need to remember about it.

    Attributes
    ----------
    is_steady
        True if the steps are iterations, all at one time and with dt = 0.
    stop_requested
        An output sets this on all ranks, for the solver to end this `solve` with its final outputs.
    adaptivity
        The plain settings of the run's `Adaptivity`, if it has one.
    edits
        The number of times that the user has changed q between two calls of `solve`.
    files
        The files that belong to this run, and not to an earlier one.
    backup_numbers
        For each folder, the number under which this run has backed up an earlier one's files.
    averages
        The running means of each `Average`, by its file's name, for a checkpoint to keep.
    claims
        The files of all the outputs that this run has had.
    file_ends
        The end of each table or series, so that appending to it need not read it.
    served, served_at
        The storage of `served_callbacks`, and the step and time at which it holds.
    """

    start_time: float
    start_steps: int = 0
    is_resumed: bool = False
    is_steady: bool = False
    is_relaxed: bool = False
    has_local_steps: bool = False
    stop_requested: bool = False
    data_reads_q: bool = False
    data_reads_clock: bool = False
    adaptivity: dict[str, Any] | None = None
    edits: int = 0
    files: set[Path] = field(default_factory=set)
    backup_numbers: dict[Path, int] = field(default_factory=dict)
    averages: dict[str, Any] = field(default_factory=dict)
    claims: list[Claim] = field(default_factory=list)
    file_ends: dict[Path, Any] = field(default_factory=dict)
    served: set[str] = field(default_factory=set)
    served_at: tuple[int, float] | None = None


class Run(Protocol):
    """A run is a solver as its outputs see it: a `TimeStepper` or a `SteadySolver`.

    It is the argument of the function of a `Callback` and of the condition of `StopWhen`. A
    function that uses only these members works with both solvers.

    Attributes
    ----------
    record : RunRecord
        The outputs' own bookkeeping.

    Examples
    --------
    >>> def report(run):
    ...     print(f"step {run.steps}: t = {run.t:g}, dt = {run.dt:g}")
    >>> stepper.solve(1.0, outputs=sbp.Callback(report, every_steps=100))
    """

    record: RunRecord

    @property
    def scheme(self) -> Scheme:
        """This is the present discretization in space."""

    @property
    def q(self) -> fd.Function:
        """These are the present conserved variables."""

    @property
    def t(self) -> float:
        """This is the time of `q`."""

    @property
    def dt(self) -> float:
        """This is the size of the next time step, or 0 in a steady solve."""

    @property
    def steps(self) -> int:
        """This is the number of time steps or Newton iterations taken."""


def present_moment(run: Run) -> str:
    """Return the time, or the step of a steady run, as text for a message."""
    return f"step {run.steps}" if run.record.is_steady else f"t = {run.t:.6g}"


def served_callbacks(run: Run) -> set[str]:
    """Return the labels of the callbacks that have been called at this step, or were not due."""
    record = run.record
    if record.served_at != (now := (run.steps, run.t)):
        record.served, record.served_at = set(), now
    return record.served


class Output(ABC):
    """An output is an action that `solve` takes at its start, on a schedule and at its end.

    The solver calls the methods below. A script only creates outputs and passes them to `solve`.

    Parameters
    ----------
    every : float, optional
        The output is written at each multiple of this time. Steps are shortened to land there
        exactly.
    every_steps : int, optional
        The output is written at each multiple of this number of steps. Give at most one of the two
        intervals.
    """

    at_start = True
    saves_state = False
    follows_steps = False
    path: Any = None

    def __init__(self, *, every: float | None = None, every_steps: int | None = None) -> None:
        if every is not None and every_steps is not None:
            raise ValueError("Give every or every_steps, not both.")
        self.every = None if every is None else require_number("every", every, above=0)
        self.every_steps = (
            None if every_steps is None else require_integer("every_steps", every_steps, at_least=1)
        )
        self._done_at: tuple | None = None

    @property
    def is_scheduled(self) -> bool:
        """This is true if the output has an interval, in time or in steps."""
        return self.every is not None or self.every_steps is not None

    def claim(self) -> Claim | None:
        """Return the files that this output writes, if there are any."""
        return None if self.path is None else Claim(type(self).__name__, self.path)

    def prepare(self, run: Run) -> None:
        """Raise if the output cannot be written. Each `solve` calls this before any writes."""
        if run.record.is_steady and self.every is not None:
            raise ValueError(
                f"A steady run has no time, so its {type(self).__name__} cannot take every. "
                "Use every_steps."
            )
        if self.every is not None and self.every < (least := _MIN_ULPS * math.ulp(run.t)):
            raise ValueError(
                f"The {type(self).__name__} has every = {self.every:g}, which double precision "
                f"cannot resolve at t = {run.t:g}. Give at least {1.05 * least:.2g}, or use "
                "every_steps."
            )

    def begin(self, run: Run) -> None:  # noqa: B027
        """Back up an earlier run's files. A `solve` calls this once all outputs are prepared."""

    def follow_mesh(self, run: Run) -> None:  # noqa: B027
        """Renew all that depends on the mesh, which has been adapted since the last call."""

    def after_step(self, run: Run) -> None:
        """Take note of q after each step and each edit by the user, if this `follows_steps`."""
        raise NotImplementedError

    def follow(self, run: Run) -> None:
        """Call `after_step`, for which this is another name."""
        self.after_step(run)

    def save_last_state(self, run: Run, keep_scheduled: bool) -> Path:
        """Save the state of a run that is cut short, if this `saves_state`; return the path."""
        raise NotImplementedError

    @abstractmethod
    def write(self, run: Run) -> None:
        """Write the output now. This is collective."""

    def tolerance(self, t: float) -> float:
        """Return how close to `t` a time must be to count as the same multiple of `every`."""
        if self.every is None:
            return 0.0
        least, most = _MIN_TOLERANCE * self.every, _MAX_TOLERANCE * self.every
        return max(least, min(SAME_TIME * abs(t), most))

    def has_reached(self, t: float, scheduled: float) -> bool:
        """Return whether `t` has reached the `scheduled` time, within the `tolerance`."""
        return t >= scheduled - self.tolerance(scheduled)

    def next_time(self, t: float) -> float:
        """Return the first multiple of `every` that `t` has not reached."""
        if self.every is None:
            return math.inf
        multiples = (count * self.every for count in itertools.count(math.floor(t / self.every)))
        return next(each for each in multiples if not self.has_reached(t, each))

    def is_due(self, steps: int, t: float, scheduled: float) -> bool:
        """Return whether to write after a step, before which `next_time` was `scheduled`."""
        if self.every is not None:
            return self.has_reached(t, scheduled)
        return self.is_on_schedule(steps, t)

    def is_on_schedule(self, steps: int, t: float) -> bool:
        """Return whether this step count or time is a multiple of the interval."""
        if self.every is not None:
            return abs(math.remainder(t, self.every)) <= self.tolerance(t)
        return self.every_steps is not None and steps % self.every_steps == 0

    def _moment(self, run: Run) -> tuple:
        return (run.record, run.steps, run.t, run.record.edits)

    def is_done(self, run: Run) -> bool:
        """Return whether the output has been written for the run's current state."""
        return self._done_at == self._moment(run)

    def mark_done(self, run: Run) -> None:
        """Record that the output has been written for the run's current state."""
        self._done_at = self._moment(run)

    def write_once(self, run: Run) -> None:
        """Write the output, unless it has been written for the run's current state."""
        if not self.is_done(run):
            self.write(run)
            self.mark_done(run)


def as_outputs(outputs: Output | Iterable[Output]) -> list[Output]:
    """Return the outputs as a list without duplicates."""
    outputs = list(outputs) if isinstance(outputs, Iterable) else [outputs]
    for output in outputs:
        if not isinstance(output, Output):
            raise TypeError(f"{output!r:.80} is not an output. Wrap a function in Callback.")
    return list({id(output): output for output in outputs}.values())


class Callback(Output):
    """A callback calls ``function(run)`` on every rank during a `solve`.

    It is called at the start, at its interval and at the end. The function may read the state,
    change ``run.q``, or assign to the Constants in the scheme's data.

    Parameters
    ----------
    function : callable
        Its argument is the `TimeStepper` or `SteadySolver`, with the members ``scheme``, ``q``,
        ``t``, ``dt`` and ``steps``. Its result is ignored.
    every : float, optional
        The interval in time. Steps are shortened to land on its multiples. A steady solve cannot
        take it.
    every_steps : int, optional
        The interval in steps. With neither interval, the function is called only at the start and
        the end.

    Notes
    -----
    A callback changes q at most once per step, even across a restart. Suppose that a resumed run
    has a callback with the same function name and interval as the saved run had. Its first call
    then changes q only if the saved run was about to make that call.

    Examples
    --------
    >>> times = []
    >>> record = sbp.Callback(lambda run: times.append(run.t), every=0.25)
    >>> stepper.solve(1.0, outputs=record)
    """

    def __init__(
        self,
        function: Callable[[Any], object],
        *,
        every: float | None = None,
        every_steps: int | None = None,
    ) -> None:
        super().__init__(every=every, every_steps=every_steps)
        if not callable(function):
            raise TypeError(f"Callback needs a function of the stepper, not {function!r}.")
        self.function = function
        # This is true if the last call changed q, which is checked only in a run with checkpoints.
        self.edited = False

    def _moment(self, run: Run) -> tuple:
        # The callback itself may edit q, so edits do not make it due again.
        return (run.record, run.steps, run.t)

    def was_called_at(self, run: Run) -> bool:
        """Return whether its last call, in any run, was at this run's step and time."""
        return self._done_at is not None and self._done_at[1:] == (run.steps, run.t)

    def write(self, run: Run) -> None:
        """Call the function, and raise on all ranks if it raises on any."""
        with failing_together(run.scheme.comm, users_code=True):
            self.function(run)


class StopWhen(Output):
    """This output ends a `solve` once ``condition(run)`` is true on any rank.

    The final outputs are written as usual, and a later `solve` can continue the run.

    Parameters
    ----------
    condition : callable
        Its argument is the `TimeStepper` or `SteadySolver`, and it returns True or False. It is
        called on every rank, and not before the first step.
    every : float, optional
        The interval in time. Steps are shortened to land on its multiples. A steady solve cannot
        take it.
    every_steps : int, optional
        The interval in steps. With neither interval, the condition is tested after every step.

    Examples
    --------
    Stop early if the steps become too small:

    >>> stalled = sbp.StopWhen(lambda run: run.dt < 1e-9, every_steps=10)
    >>> stepper.solve(1.0, outputs=stalled)
    """

    at_start = False

    def __init__(
        self,
        condition: Callable[[Any], bool],
        *,
        every: float | None = None,
        every_steps: int | None = None,
    ) -> None:
        unscheduled = every is None and every_steps is None
        super().__init__(every=every, every_steps=1 if unscheduled else every_steps)
        if not callable(condition):
            raise TypeError(f"StopWhen needs a function of the solver, not {condition!r}.")
        self.condition = condition

    def write(self, run: Run) -> None:
        """Test the condition, and ask the solver to stop if it holds on any rank."""
        with failing_together(run.scheme.comm, users_code=True):
            answer = self.condition(run)
            if not isinstance(answer, bool | np.bool_):
                raise TypeError(
                    f"The condition of StopWhen must give True or False, not {answer!r:.80}."
                )
        if on_any_rank(run.scheme.comm, answer):
            run.record.stop_requested = True
