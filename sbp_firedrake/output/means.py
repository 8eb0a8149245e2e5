"""Running means over a run's steps, by the trapezoidal rule."""

from pathlib import Path

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from sbp_firedrake.codegen.loops import Loop
from sbp_firedrake.kernels.statistics import statistic_names, statistics_kernel
from sbp_firedrake.meshes.layout import nodal_space
from sbp_firedrake.schemes.scheme import Scheme


class RunningMeans:
    """The statistics at a scheme's nodes.

    Attributes
    ----------
    names
        Those of the components of `function`.
    since, duration
        The first time in them, and how much time they hold.
    path
        The file of the `Average` that keeps them, once one does.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self.names = scheme, statistic_names(scheme.equations)
        space = nodal_space(scheme.mesh, scheme.degree, (len(self.names),), scheme.variant)
        with stop_annotating():
            self._function = fd.Function(space)
        self.since, self.duration = 0.0, 0.0
        self.path: Path | None = None
        # A state's weight is half of each step beside it, so it waits here for the next.
        self._last = np.zeros((len(scheme.weights.dat.data_ro), scheme.system.unknowns))
        self._time, self._waiting_weight, self._share = 0.0, 0.0, np.zeros(1)
        self._loop: Loop | None = None

    def _weigh_last(self, weight: float) -> None:
        self._waiting_weight += weight
        self.duration += weight

    def _add_last(self) -> None:
        if not self._waiting_weight:
            return
        if self._loop is None:
            kernel, comm = statistics_kernel(self._scheme.equations), self._scheme.comm
            self._loop = Loop(kernel, comm, state=self._last, share=self._share)
        self._share[0] = self._waiting_weight / self.duration
        self._loop(statistics=self._function.dat.data.ctypes.data)
        self._waiting_weight = 0.0

    def take_up(self, states: np.ndarray, t: float) -> None:
        """Go on from here. The time since the last state is left out."""
        self._add_last()
        self._last[...], self._time = states.reshape(self._last.shape), t

    def add(self, states: np.ndarray, t: float, start: float) -> None:
        """Add what is after `start` of the step from the last state to this one."""
        span = t - max(self._time, start)
        if span <= 0:
            self.take_up(states, t)
            return
        self.since = self.since if self.duration else max(self._time, start)
        earlier = 0.5 * span * span / (t - self._time)
        self._weigh_last(earlier)
        self.take_up(states, t)
        self._weigh_last(span - earlier)

    def function(self) -> fd.Function:
        """The statistics so far. Collective."""
        self._add_last()
        return self._function
