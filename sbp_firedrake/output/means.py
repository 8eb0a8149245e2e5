"""Running means over a run's steps, by the trapezoidal rule."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from sbp_firedrake.analysis.limiter import GridLimiter
from sbp_firedrake.codegen.loops import Loop
from sbp_firedrake.kernels.statistics import StatisticsLayout, statistics_kernel
from sbp_firedrake.meshes.forest.overlap import Overlap
from sbp_firedrake.meshes.layout import (
    cell_nodes,
    line_nodes,
    nodal_space,
    owned_cells,
)
from sbp_firedrake.output.fields import cell_values
from sbp_firedrake.output.wall_means import WallMeans, has_wall_means
from sbp_firedrake.schemes.scheme import Scheme


class RunningMeans:
    """Running means hold the statistics of a flow at a scheme's nodes.

    Attributes
    ----------
    scheme
        The scheme, which changes if the mesh adapts.
    layout, names
        The layout of the equations' statistics, and the names of all components of `function`. The
        means of the user's own fields come last.
    walls
        The means on the boundary, if the scheme has any.
    since, duration
        The time at which the averaging began, and the length of time averaged over.
    path
        The file of the `Average` that keeps them, once one does.
    """

    def __init__(self, scheme: Scheme, own_names: Sequence[str] = ()) -> None:
        self.layout, self.own_names = StatisticsLayout(scheme.equations), list(own_names)
        self.names, self.since, self.duration = [*self.layout.names, *own_names], 0.0, 0.0
        self.path: Path | None = None
        self._time, self._pending_weight, self._share = 0.0, 0.0, np.zeros(1)
        self._allocate(scheme)

    def _allocate(self, scheme: Scheme) -> None:
        self.scheme, self.walls = scheme, WallMeans(scheme) if has_wall_means(scheme) else None
        self._function = self._new_function(len(self.names))
        # A state's weight is half of each step beside it, so it waits here for the next.
        self._last = np.zeros((len(self._function.dat.data_ro), scheme.system.unknowns))
        self._last_own = np.zeros((len(self._last), len(self.own_names)))
        self._loop: Loop | None = None

    def _new_function(self, width: int) -> fd.Function:
        scheme = self.scheme
        with stop_annotating():
            return fd.Function(nodal_space(scheme.mesh, scheme.degree, (width,), scheme.variant))

    def move_to(self, scheme: Scheme, overlap: Overlap) -> None:
        """Interpolate the statistics to an adapted mesh, before any `continue_from` there."""
        saved, header, old = self.to_save(), self.header(), self.scheme
        values = saved.dat.data_ro[old.system.zones.grid.nodes(old.degree)]
        grid = scheme.system.zones.grid
        nodes = (old.cell.operator.nodes, scheme.cell.operator.nodes)
        moved = overlap.interpolated(values, *nodes, np.arange(grid.count))
        if scheme.system.captures_shocks:
            low, high = (
                sign * overlap.maximum((sign * values).max(axis=1))[:, None] for sign in (-1, 1)
            )
            moved = moved.clip(low, high)
        self._allocate(scheme)
        if self.duration:
            (saved := self._new_function(values.shape[2])).dat.data[grid.nodes(scheme.degree)] = (
                moved
            )
            self.restore(saved, header)

    def _weigh_last(self, weight: float) -> None:
        self._pending_weight += weight
        self.duration += weight

    def _add_last(self) -> None:
        if not self._pending_weight:
            return
        if self._loop is None:
            kernel, comm = (
                statistics_kernel(self.scheme.equations, len(self.names)),
                self.scheme.comm,
            )
            self._loop = Loop(kernel, comm, state=self._last, share=self._share)
        self._share[0] = self._pending_weight / self.duration
        self._loop(statistics=self._function.dat.data.ctypes.data)
        own = self._function.dat.data.reshape(-1, len(self.names))[:, len(self.layout.names) :]
        own += self._share[0] * (self._last_own - own)
        if self.walls:
            self.walls.add_last(self._pending_weight)
        self._pending_weight = 0.0

    def continue_from(self, q: fd.Function, own: np.ndarray, t: float) -> None:
        """Continue from `q` and the `own` fields at `t`, and leave out the time in between."""
        self._add_last()
        self._last[...], self._last_own, self._time = (
            q.dat.data_ro.reshape(self._last.shape),
            own,
            t,
        )
        if self.walls:
            self.walls.sample(q, t)

    def add(self, q: fd.Function, own: np.ndarray, t: float, start: float) -> None:
        """Add the step from the last state to this one, as far as it lies after `start`."""
        span = t - max(self._time, start)
        if span <= 0:
            self.continue_from(q, own, t)
            return
        self.since = self.since if self.duration else max(self._time, start)
        earlier = 0.5 * span * span / (t - self._time)
        self._weigh_last(earlier)
        self.continue_from(q, own, t)
        self._weigh_last(span - earlier)

    def function(self) -> fd.Function:
        """Return the statistics so far. The call is collective."""
        self._add_last()
        return self._function

    def on_grid(self, points: np.ndarray) -> np.ndarray:
        """Return the statistics on a grid of 1D `points` in each owned cell, collectively."""
        if self.scheme.system.captures_shocks:
            return self._limited(self.function(), points)
        return cell_values(self.function(), points)

    def header(self) -> dict[str, Any]:
        """Return what a checkpoint stores beside `to_save`."""
        header = {"fields": self.names, "since": self.since, "duration": self.duration}
        return header | ({"wall_duration": self.walls.duration} if self.walls else {})

    def to_save(self) -> fd.Function:
        """Return the statistics, followed by any components of the walls' means."""
        function = self.function()
        if not self.walls:
            return function
        values = np.hstack(
            [function.dat.data_ro.reshape(-1, len(self.names)), self.walls.at_nodes()]
        )
        whole = self._new_function(values.shape[1])
        whole.dat.data[...] = values
        return whole

    def restore(self, saved: fd.Function, header: Mapping[str, Any]) -> None:
        """Continue from saved statistics on the same mesh, which may have another degree."""
        space, width = self._function.function_space(), len(self.names)
        nodes = cell_nodes(space, slice(owned_cells(space.mesh())))
        values = np.empty((nodes.size, saved.function_space().value_size))
        values[nodes] = self._limited(saved, line_nodes(self._function)).reshape(
            *nodes.shape, values.shape[1]
        )
        self._function.dat.data[...] = values[:, :width].reshape(self._function.dat.data.shape)
        self.since, self.duration = header["since"], header["duration"]
        if self.walls and "wall_duration" in header:
            self.walls.restore(values[:, width:], header["wall_duration"])

    def _limited(self, statistics: fd.Function, points: np.ndarray) -> np.ndarray:
        """Interpolate such that the mean state is admissible and no variance is negative."""
        equations, nodes = self.scheme.equations, line_nodes(statistics)
        limiter, nodal = GridLimiter(nodes, points), cell_values(statistics, nodes)
        if self.layout.positive:
            limiter.keep_positive(nodal[..., self.layout.positive])
        elif set(equations.primitive_names) <= set(self.names):
            primitives = list(map(self.names.index, equations.primitive_names))
            limiter.keep_physical(equations, nodal[..., primitives])
        values, variances = limiter(nodal), self.layout.variances
        values[..., variances] = values[..., variances].clip(min=0)
        return values
