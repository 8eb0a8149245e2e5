"""Choosing the size of the first step."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI


def accurate_step(
    evaluate: Callable[[np.ndarray, float, np.ndarray], bool],
    states: np.ndarray,
    t: float,
    stable: float,
    tolerances: tuple[float, np.ndarray],
    comm: MPI.Comm,
) -> float:
    """The `stable` step, shortened for the tolerances by how fast dq/dt changes."""
    trial, (rtol, atol) = 0.01 * stable, tolerances
    rate, change, work = (np.empty_like(states) for _ in range(3))
    if not evaluate(states, t, rate):
        return trial
    np.add(states, np.multiply(rate, trial, out=work), out=work)
    if not evaluate(work, t + trial, change):
        return trial
    change -= rate
    scale = np.abs(states, out=work).reshape(-1, len(atol))
    scale *= rtol
    scale += np.maximum(atol, 1e-100)
    rate /= work
    change /= work
    sums = np.array([len(states), rate @ rate, change @ change])
    count, *squares = comm.allreduce(sums)
    first, second = np.sqrt(np.array(squares) / count) / [1, trial]
    # In tolerances, the error of a third-order step h is about h³ times the third derivative.
    third = second**2 / max(first, second * stable, 1e-300)
    return min(stable, third ** (-1 / 3)) if third else stable
