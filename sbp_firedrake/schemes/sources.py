"""Sorting out a scheme's `source`, and holding a mean momentum."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from sbp_firedrake.codegen.expressions import ExpressionGraph
from sbp_firedrake.codegen.loops import Loop
from sbp_firedrake.constants import is_ufl, value_of
from sbp_firedrake.equations.base import Equations
from sbp_firedrake.equations.sources import ConstantMassFlow, GivenSource, Source
from sbp_firedrake.kernels.sources import uniform_force_kernel
from sbp_firedrake.schemes.clock import at_time, is_clock
from sbp_firedrake.schemes.data import Data
from sbp_firedrake.schemes.fields import Sites
from sbp_firedrake.symbolic import Vector, placeholders, trial


def _is_whole_term(value: Any) -> bool:
    """Whether an entry of a list is a source of its own, and not one component."""
    if is_ufl(value):
        return bool(value.ufl_shape)
    return isinstance(value, Source | list | tuple) or callable(value) or np.ndim(value) > 0


def source_terms(source: Any, equations: Equations, dimension: int) -> list[Source]:
    """The terms of the sum that `source` stands for."""
    if source is None:
        return []
    if isinstance(source, list | tuple) and (not source or any(map(_is_whole_term, source))):
        terms = [term for each in source for term in source_terms(each, equations, dimension)]
        if sum(isinstance(term, ConstantMassFlow) for term in terms) > 1:
            raise ValueError("A scheme can have only one ConstantMassFlow.")
        return terms
    if not isinstance(source, Source):
        return [GivenSource(source)]
    if not isinstance(equations, source.applies_to):
        raise ValueError(
            f"{type(source).__name__} is a source for a gas, not for {type(equations).__name__}. "
            "Use Source."
        )
    if hasattr(source, "function"):
        size = len(equations.conserved_names)
        node, (t,) = equations.node(placeholders("q", size)), placeholders("t", 1)
        rate = trial("Source", source.function, equations, node, placeholders("x", dimension), t)
        if not isinstance(rate, Vector) or len(rate) != size:
            raise TypeError(
                f"On this {dimension}D mesh, the function of a Source must return a "
                f"symbolic.Vector of {size} components, not {rate!r:.80}."
            )
        ExpressionGraph(list(rate))
    return [source]


class MassFlowForce:
    """Adds the force of a `ConstantMassFlow` to a rate that has all else in it."""

    # The rate at which another mean is drawn to the target, times a stable step: as fast as it can
    # be without limiting the steps itself.
    _RELAXATION = 0.25

    def __init__(
        self,
        source: ConstantMassFlow,
        gas: Any,
        sites: Sites,
        weights: np.ndarray,
        inverse_spacing: np.ndarray,
    ) -> None:
        self._gas, self._comm, self._weights = gas, sites.comm, weights
        self.data = Data(source.describe, source.data(gas), gas, sites, lambda *_: None)
        sums = np.array([weights.sum(), inverse_spacing.sum(), len(inverse_spacing)])
        self._volume, total, cells = sites.comm.allreduce(sums).tolist()
        self._inverse_spacing = total / cells
        self._force, self._revision = np.zeros(sites.cell.dimension), -1
        self._loop = Loop(
            uniform_force_kernel(gas, sites.cell),
            sites.comm,
            first_node=np.arange(0, len(weights), sites.cell.node_count, dtype=np.int32),
            force=self._force,
        )

    def _mean(self, values: np.ndarray) -> np.ndarray:
        if self.data.fields["momentum"].uniform:
            return self._comm.allreduce(values[:1].sum(axis=0) * self._weights.sum()) / self._volume
        return self._comm.allreduce(self._weights @ values) / self._volume

    def _slope(self, t: float, interval: float) -> np.ndarray:
        """The target's derivative in time, by differences that do not reach before `t`."""
        means = [self._target]
        for later in (t + interval, t + 2 * interval):
            with at_time(later):
                means.append(self._mean(self.data.evaluate("momentum", later)))
        return np.array([-1.5, 2, -0.5]) @ means / interval

    def add(
        self, states: np.ndarray, t: float, rate: np.ndarray, totals: Callable[..., np.ndarray]
    ) -> None:
        sums = totals(states, rate)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, sums)
        # Plain numbers, since NumPy's overhead on so few would show in a small run.
        (mass, *momentum, energy), (_, *momentum_rate, _) = sums.tolist()
        speed = math.sqrt(abs((value_of(self._gas.gamma) - 1) * energy / mass))
        relaxation, field = (
            self._RELAXATION * speed * self._inverse_spacing,
            self.data.fields["momentum"],
        )
        if self._revision != self.data.revision:
            self._target = self._mean(self.data.values["momentum"]).tolist()
            self._revision = self.data.revision
        self._force[:] = [
            relaxation * (target - found / self._volume) - change / self._volume
            for target, found, change in zip(self._target, momentum, momentum_rate, strict=True)
        ]
        if field.moves or any(map(is_clock, field.constants)):
            self._force += self._slope(t, 1e-3 / relaxation)
        self._loop(states=states.ctypes.data, rate=rate.ctypes.data)
