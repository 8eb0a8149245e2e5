"""Integrals of the entropy production and the entropy change over a rank's own nodes."""

import numpy as np
from mpi4py import MPI

from sbp_firedrake.codegen.batch import Sweep, over_groups
from sbp_firedrake.codegen.lanes import LANES, aligned_zeros
from sbp_firedrake.codegen.loops import Loop
from sbp_firedrake.equations.base import Equations
from sbp_firedrake.kernels.entropy import change_kernel, production_kernel


class EntropyIntegrals:
    """This class computes the entropy integrals that relaxation Runge–Kutta methods need.

    It works on packed arrays, with the `weights` of `CellGroups.quadrature`. Only the constructor
    is collective.
    """

    def __init__(
        self,
        equations: Equations,
        weights: np.ndarray,
        stages: int,
        comm: MPI.Comm,
        coefficients: dict[str, np.ndarray],
    ) -> None:
        count = weights.shape[1]
        self._totals, self._lowest = aligned_zeros((4, LANES)), aligned_zeros(LANES)
        self._productions = aligned_zeros((stages, LANES))
        arrays = {
            "weights": weights,
            "totals": self._totals,
            "lowest": self._lowest,
            **coefficients,
        }
        self._production = Loop(production_kernel(equations, count), comm, **arrays)
        self._change = Loop(change_kernel(equations, count), comm, **arrays)

    def clear_productions(self) -> None:
        self._productions.fill(0)

    def production_sweep(self, stage: int, states: np.ndarray, rhs: np.ndarray) -> Sweep:
        """Return the sweep that adds ∫ w·dq/dt to this stage's entry of `productions`."""
        arrays = {"states": states, "rhs": rhs, "totals": self._productions[stage]}
        return over_groups(self._production, **{k: x.ctypes.data for k, x in arrays.items()})

    def productions(self) -> list[float]:
        return self._productions.sum(axis=1).tolist()

    def change(self, start: np.ndarray, states: np.ndarray) -> list[float]:
        """Return the totals of `change_kernel`, and then 1 if `states` are inadmissible, or 0."""
        self._totals.fill(0)
        self._lowest.fill(1)
        self._change(start=start.ctypes.data, states=states.ctypes.data)
        return [*self._totals.sum(axis=1).tolist(), float(not self._lowest.min() > 0)]
