"""The uniform force of a `ConstantMassFlow`, which is recomputed for each right-hand side."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from sbp_firedrake.codegen.loops import Loop
from sbp_firedrake.constants import value_of
from sbp_firedrake.equations.gas.sources import ConstantMassFlow
from sbp_firedrake.geometry.groups import CellGroups
from sbp_firedrake.inputs.boundary_data import BoundaryData
from sbp_firedrake.inputs.clock import at_time, is_clock
from sbp_firedrake.inputs.data import Data
from sbp_firedrake.inputs.points import EvaluationPoints
from sbp_firedrake.kernels.sources import uniform_force_kernel
from sbp_firedrake.parallel import warn

# The relative size below which a mean, or a component of it, is round-off.
_ROUND_OFF = 1e-12
# A direction is parallel to the boundaries if it meets them at this root mean square angle or less.
_PARALLEL_ANGLE = 1e-6


def _span_projector(vectors: np.ndarray) -> np.ndarray:
    """Return the orthogonal projector onto the span of the rows of `vectors`."""
    _, values, directions = np.linalg.svd(vectors, full_matrices=False)
    basis = directions[values > _ROUND_OFF * values[0]]
    return basis.T @ basis


def _tangent_projector(comm: MPI.Comm, normals: np.ndarray) -> np.ndarray:
    """Return the orthogonal projector onto the directions orthogonal to all ranks' `normals`."""
    values, directions = np.linalg.eigh(comm.allreduce(normals.T @ normals))
    basis = directions[:, values <= _PARALLEL_ANGLE**2 * values.sum()]
    return basis @ basis.T


class MassFlowForce:
    """This controller adds the force of a `ConstantMassFlow` to an otherwise complete dq/dt.

    Attributes
    ----------
    force
        The force per unit volume that was last added.
    """

    # This is the rate at which the mean relaxes to the target, times a stable step. It is as large
    # as it can be without limiting the step.
    _RELAXATION = 0.25

    def __init__(
        self,
        source: ConstantMassFlow,
        gas: Any,
        evaluation_points: EvaluationPoints,
        weights: np.ndarray,
        inverse_spacing: np.ndarray,
        boundaries: Sequence[BoundaryData],
        groups: CellGroups,
        coefficients: dict[str, np.ndarray],
    ) -> None:
        self._gas, self._comm, self._weights = gas, evaluation_points.comm, weights
        self.data = Data(source.describe, source.data(gas), gas, evaluation_points, lambda *_: None)
        sums = np.array([weights.sum(), inverse_spacing.sum(), len(inverse_spacing)])
        self._volume, total, cells = evaluation_points.comm.allreduce(sums).tolist()
        self._inverse_spacing = total / cells
        self.force, self._revision = np.zeros(evaluation_points.cell.dimension), -1
        normals = [np.empty((0, len(self.force))), *(each.normals for each in boundaries)]
        self._along_boundaries = _tangent_projector(evaluation_points.comm, np.concatenate(normals))
        self._warns_of_zero = not self._along_boundaries.any()
        self._loop = Loop(
            uniform_force_kernel(gas, groups.cell),
            evaluation_points.comm,
            size=groups.count,
            force=self.force,
            **coefficients,
        )

    def _mean(self, values: np.ndarray) -> np.ndarray:
        if self.data.fields["momentum"].uniform:
            return self._comm.allreduce(values[:1].sum(axis=0) * self._weights.sum()) / self._volume
        net, gross = self._comm.allreduce(self._weights @ np.array([values, abs(values)]))
        # What is left of a mean of zero is round-off, which must not set a direction.
        return np.where(abs(net) > _ROUND_OFF * gross, net, 0.0) / self._volume

    def _update_target(self, t: float, interval: float) -> None:
        """Update the target, its time derivative, and the projector onto the force's direction."""
        field = self.data.fields["momentum"]
        is_unsteady = field.is_time_dependent or any(map(is_clock, field.constants))
        if self._revision == self.data.revision and not is_unsteady:
            return
        self._target, self._revision = self._mean(self.data.values["momentum"]), self.data.revision
        means, self._target_derivative = [self._target], 0.0
        if is_unsteady:
            # One-sided differences never evaluate the target before t.
            for later in (t + interval, t + 2 * interval):
                with at_time(later):
                    means.append(self._mean(self.data.evaluate("momentum", later)))
            self._target_derivative = np.array([-1.5, 2, -0.5]) @ means / interval
        # The later means give a direction as the target passes zero, and a plane if it rotates.
        self._projector = _span_projector(np.array(means))
        if self._projector.any():
            return
        self._projector = self._along_boundaries
        if self._warns_of_zero:
            self._warns_of_zero = False
            warn(
                self._comm,
                "ConstantMassFlow applies no force while its momentum is zero, since no direction "
                "is parallel to every boundary. To hold the mean at zero along one direction, give "
                "a tiny momentum along it, such as 1e-30.",
            )

    def add(
        self, states: np.ndarray, t: float, rhs: np.ndarray, totals: Callable[..., np.ndarray]
    ) -> None:
        """Add the force and its work to `rhs`. `totals` returns this rank's ∫q and ∫dq/dt."""
        sums = totals(states, rhs)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, sums)
        # Python floats avoid NumPy's overhead, which would show in a small run.
        (mass, *momentum, energy), (_, *momentum_rhs, _) = sums[:, : len(self.force) + 2].tolist()
        speed = math.sqrt(abs((value_of(self._gas.gamma) - 1) * energy / mass))
        relaxation = self._RELAXATION * speed * self._inverse_spacing
        self._update_target(t, 1e-3 / relaxation)
        needed = [
            relaxation * (target - found / self._volume) - unforced / self._volume
            for target, found, unforced in zip(self._target, momentum, momentum_rhs, strict=True)
        ]
        self.force[:] = self._projector @ needed + self._target_derivative
        self._loop(states=states.ctypes.data, rhs=rhs.ctypes.data)
