"""How far a Runge–Kutta method's region of stability reaches."""

import numpy as np

from sbp_firedrake.solvers.methods import Tableau

# Methods of order 1 and 2 hold no part of the imaginary axis, so a mode may grow this much a step.
_GROWTH = 1.01


def _amplification(tableau: Tableau, z: np.ndarray) -> np.ndarray:
    """|R(z)|, stage by stage: the polynomial's own terms cancel if there are many."""
    stages = np.ones((len(tableau.rows) + 1, *z.shape), z.dtype)
    for i, row in enumerate(tableau.rows, start=1):
        stages[i] += z * np.tensordot(row[:i], stages[:i], 1)
    return abs(stages[-1])


def longest_step(tableau: Tableau, eigenvalues: np.ndarray) -> float:
    """The step up to which all of these are stable, within half a percent."""
    step = 0.01 / abs(eigenvalues).max()
    # No method of s stages is stable beyond 2 s², so this ends.
    for growth in (1.2, 1.004):
        while _amplification(tableau, growth * step * eigenvalues).max() <= _GROWTH:
            step *= growth
    return float(step)
