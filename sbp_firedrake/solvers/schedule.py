"""When, in a run, something is to be done."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

from sbp_firedrake.errors import require_integer, require_number
from sbp_firedrake.parallel import failing_together

if TYPE_CHECKING:
    from sbp_firedrake.solvers.stepper import TimeStepper

# A time this close to a multiple of the interval, in intervals, is that multiple.
_ROUNDING = 1e-9


class Output(ABC):
    """Something that `TimeStepper.solve` does at its start, on a schedule, and at its end.

    Parameters
    ----------
    every
        At each multiple of this time. Steps are shortened to land there exactly.
    every_steps
        At each multiple of this number of steps.
    """

    at_start = True

    def __init__(self, *, every: float | None = None, every_steps: int | None = None) -> None:
        if every is not None and every_steps is not None:
            raise ValueError("Give every or every_steps, not both.")
        self.every = None if every is None else require_number("every", every, above=0)
        self.every_steps = (
            None if every_steps is None else require_integer("every_steps", every_steps, at_least=1)
        )
        self._done_at: tuple[int, float] | None = None

    def prepare(self, stepper: TimeStepper) -> None:  # noqa: B027
        """Called at the start of each `solve`, before any output writes: raise now if at all."""

    @abstractmethod
    def write(self, stepper: TimeStepper) -> None:
        """Do it now, on all ranks together."""

    def _next_time(self, t: float) -> float:
        if self.every is None:
            return math.inf
        return (math.floor(t / self.every + _ROUNDING) + 1) * self.every

    def _is_due(self, steps: int, t: float, scheduled: float) -> bool:
        if self.every is not None:
            return t >= scheduled - _ROUNDING * self.every
        return self.every_steps is not None and steps % self.every_steps == 0

    def _write_once(self, stepper: TimeStepper) -> None:
        if self._done_at != (stepper.steps, stepper.t):
            self.write(stepper)
            self._done_at = (stepper.steps, stepper.t)


class Callback(Output):
    """Calls ``function(stepper)`` on every rank. It may change ``stepper.q``.

    Parameters
    ----------
    function
        What to call.
    every, every_steps
        The interval in time or in steps. With neither, only the start and the end of a `solve`.
    """

    def __init__(
        self,
        function: Callable[[TimeStepper], object],
        *,
        every: float | None = None,
        every_steps: int | None = None,
    ) -> None:
        super().__init__(every=every, every_steps=every_steps)
        if not callable(function):
            raise TypeError(f"Callback needs a function of the stepper, not {function!r}.")
        self.function = function

    def write(self, stepper: TimeStepper) -> None:
        with failing_together(stepper.scheme.comm):
            self.function(stepper)
