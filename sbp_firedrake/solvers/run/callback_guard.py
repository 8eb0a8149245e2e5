"""The guard that lets each `Callback` change q at most once per step, even across a restart."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from sbp_firedrake.checksums import checksum
from sbp_firedrake.parallel import on_any_rank
from sbp_firedrake.solvers.run.schedule import Callback, Output, Run, served_callbacks


def _function_name(function: Any) -> str:
    while isinstance(function, partial):
        function = function.func
    name = str(getattr(function, "__name__", type(function).__name__))
    if name == "<lambda>" and hasattr(function, "__code__"):
        return " ".join([name, *function.__code__.co_names, *function.__code__.co_freevars])
    return name


def _labels(callbacks: list[Callback]) -> list[str]:
    """Return a label for each callback that is the same when a script is started again."""
    counts: Counter[str] = Counter()
    labels = []
    for each in callbacks:
        name = f"{_function_name(each.function)}, {each.every}, {each.every_steps}"
        counts[name] += 1
        labels.append(f"{name}, {counts[name]}")
    return labels


class CallbackGuard:
    """This guard calls the callbacks of one `solve`, and updates `served_callbacks`.

    A callback is served at a step once it has been called there, or if it was not due. A `solve`
    calls its callbacks at its start, where an earlier `solve` or the run that wrote a checkpoint
    may already have served them. Such a call is still made, since it may set Constants that a
    checkpoint does not hold, but its changes to q are undone. All methods are collective.
    """

    def __init__(self, run: Run, outputs: list[Output]) -> None:
        self._run, self._outputs = run, outputs
        self._callbacks = [each for each in outputs if isinstance(each, Callback)]
        self._watches_q = any(each.saves_state for each in outputs)
        self._labels: dict[Callback, str] = {}
        self._undone: list[Callback] = []
        self._undone_at = (run.steps, run.t)

    def begin(self) -> None:
        """Find the callbacks that have been served at the start of this `solve`."""
        run, record = self._run, self._run.record
        labels = run.scheme.comm.bcast(_labels(self._callbacks))
        self._labels = dict(zip(self._callbacks, labels, strict=True))
        resumes = record.is_resumed and run.steps == record.start_steps
        if resumes and record.served_at is None:
            self._infer_served()
        served = served_callbacks(run)
        for callback, label in self._labels.items():
            if resumes and callback.was_called_at(run) and (label in served or not callback.edited):
                callback.mark_done(run)
                served.add(label)
            elif label in served and (resumes or callback.is_scheduled):
                self._undone.append(callback)

    def _infer_served(self) -> None:
        """Assume that a checkpoint with no list of callbacks was written with these outputs."""
        run, is_saved = self._run, False
        for output in self._outputs:
            is_saved = is_saved or output.saves_state
            is_pending = is_saved and output.is_on_schedule(run.steps, run.t)
            if isinstance(output, Callback) and output.is_scheduled and not is_pending:
                served_callbacks(run).add(self._labels[output])

    def pause(self) -> None:
        """Undo what the remaining calls at this step do to q, which an unbroken run would skip."""
        self._undone, self._undone_at = self._callbacks, (self._run.steps, self._run.t)

    def after_step(self) -> None:
        """Count all callbacks as served, until `expect` names those that are due."""
        served_callbacks(self._run).update(self._labels.values())

    def expect(self, outputs: list[Output]) -> None:
        """Note the callbacks that are about to be called, for a checkpoint that precedes them."""
        for callback, label in self._labels.items():
            if callback in outputs and not (callback.is_done(self._run) or self._undoes(callback)):
                served_callbacks(self._run).discard(label)

    def _undoes(self, callback: Callback) -> bool:
        return callback in self._undone and self._undone_at == (self._run.steps, self._run.t)

    def call(self, callback: Callback) -> None:
        if callback.is_done(self._run):
            return
        with self._restoring_q() if self._undoes(callback) else self._watching_q(callback):
            callback.write_once(self._run)
        served_callbacks(self._run).add(self._labels[callback])

    @contextmanager
    def _restoring_q(self) -> Iterator[None]:
        q = self._run.q
        before = q.dat.data_ro.copy()
        try:
            yield
        finally:
            if on_any_rank(self._run.scheme.comm, not np.array_equal(q.dat.data_ro, before)):
                q.dat.data[...] = before

    @contextmanager
    def _watching_q(self, callback: Callback) -> Iterator[None]:
        """Mark a callback that changes q as served, even if it then interrupts the run."""
        if not self._watches_q:
            yield
            return
        run = self._run
        before = checksum(run.q.dat.data_ro)
        try:
            yield
        finally:
            callback.edited = on_any_rank(run.scheme.comm, checksum(run.q.dat.data_ro) != before)
            if callback.edited:
                served_callbacks(run).add(self._labels[callback])
