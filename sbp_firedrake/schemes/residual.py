"""The order in which the loops that make up dq/dt run.

1. Face loops find each face's flux, while the states at shared faces are exchanged.
2. The cell loop gathers those fluxes, adds the volume terms and writes the rate.
3. With viscosity, each cell then adds its neighbours' half of the viscous face flux, while the
   traces at shared faces are exchanged.
"""

import math

import numpy as np

from sbp_firedrake.codegen.lanes import LANES, aligned_zeros
from sbp_firedrake.geometry.face_points import Points
from sbp_firedrake.schemes.residual_loops import ResidualLoops


class Residual:
    """The `Operator` of flux differencing."""

    def __init__(self, setup: ResidualLoops) -> None:
        self._viscous = setup.coupling.equations.viscous
        self._time = setup.sources.time
        self._health = aligned_zeros(2 * LANES)
        self._healthy = np.repeat([1.0, 0.0], LANES)
        self._states_exchange = setup.states_exchange
        self._interior, self._shared, self._boundaries = setup.face_loops()
        self._totals = aligned_zeros((2, setup.sizes.unknowns, LANES))
        self._cells = setup.cell_loop(health=self._health, totals=self._totals)
        loops = [self._interior, *self._boundaries, self._cells]
        if self._viscous:
            self._own_traces = setup.traces.part(0).reshape(-1, len(setup.sizes.diffused))
            self._traces_exchange = setup.traces_exchange()
            self._boundary_traces = setup.boundary_trace_loops()
            self._local_neighbours, self._far_neighbours = setup.neighbour_loops()
            loops += self._boundary_traces
            self._diffused, self._face_weights = list(setup.sizes.diffused), setup.cell.face_weights
            self._patch_traces = [
                (patch.points, setup.traces.part(2 + number).reshape(-1, len(self._diffused)))
                for number, patch in enumerate(setup.patches)
            ]
        self.constants = [each for loop in loops for each in loop.constants]

    def __call__(self, states: np.ndarray, t: float, rate: np.ndarray) -> bool:
        source, target = states.ctypes.data, rate.ctypes.data
        self._health[:] = self._healthy
        self._totals[...], self._time[0] = 0, t
        self._states_exchange.begin(states)
        self._interior(inner=source, outer=source)
        for loop in self._boundaries:
            loop(inner=source)
        self._states_exchange.end(states)
        self._shared(inner=source)
        self._cells(states=source, rate=target)
        if self._viscous:
            self._traces_exchange.begin(self._own_traces)
            for loop in self._boundary_traces:
                loop(inner=source)
            self._local_neighbours(rate=target)
            self._traces_exchange.end(self._own_traces)
            self._far_neighbours(rate=target)
        health = self._health.tolist()
        return min(health[:LANES]) > 0 and math.isfinite(sum(health))

    def totals(self, states: np.ndarray, rate: np.ndarray) -> np.ndarray:
        totals = self._totals.sum(axis=2)
        # Viscosity changes them only through the boundary.
        for points, outer in self._patch_traces if self._viscous else ():
            twice_the_flux = self._own_traces.take(points.number, axis=0) - outer[: len(points)]
            by_point = twice_the_flux.reshape(-1, len(self._face_weights), len(self._diffused))
            totals[1, self._diffused] += 0.5 * self._face_weights @ by_point.sum(axis=0)
        return totals

    def traces(self, points: Points) -> np.ndarray:
        """The diffused components of the outward F_v·N at `points`, from the last call."""
        return self._own_traces[points.number]
