"""Choosing the size of the first step."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from sbp_firedrake.schemes.scheme import Scheme
from sbp_firedrake.symbolic import Vector, columns


def stable_step(scheme: Scheme, states: np.ndarray) -> float:
    """A step that the usual explicit schemes can take: a cautious estimate, not a bound."""
    equations, degree, rate = scheme.equations, scheme.degree, 0.0
    if len(states):
        node = equations.node(columns(states.reshape(len(scheme._fineness), -1, scheme._unknowns)))
        speeds = [equations.wave_speed(node, Vector(axis)) for axis in np.eye(3).tolist()]
        # About one over the width of the mesh that an end node stands for.
        spread = scheme._fineness * (degree + 1) * (degree + 2) / 2
        diffusion = equations.largest_diffusivity(node) * spread**2 / 3
        rate = float(np.max(np.maximum.reduce(speeds) * spread + diffusion))
    fastest = max(scheme.comm.allgather(rate))
    return 1 / fastest if fastest else 1.0


def accurate_step(
    evaluate: Callable[[np.ndarray, float, np.ndarray], bool],
    states: np.ndarray,
    t: float,
    stable: float,
    tolerances: tuple[float, float],
    comm: MPI.Comm,
) -> float:
    """The `stable` step, shortened for the tolerances by how fast dq/dt changes."""
    trial, (rtol, atol) = 0.01 * stable, tolerances
    rate, change = np.empty_like(states), np.empty_like(states)
    if not (evaluate(states, t, rate) and evaluate(states + trial * rate, t + trial, change)):
        return trial
    change -= rate
    scale = np.maximum(atol + rtol * np.abs(states), 1e-100)
    sums = np.array([len(states), *(np.sum((each / scale) ** 2) for each in (rate, change))])
    count, *squares = comm.allreduce(sums)
    first, second = np.sqrt(np.array(squares) / count) / [1, trial]
    # In tolerances, the error of a third-order step h is about h³ times the third derivative.
    third = second**2 / max(first, second * stable, 1e-300)
    return min(stable, third ** (-1 / 3)) if third else stable
