"""The linear stability limit of an explicit Runge–Kutta method."""

import math

import numpy as np

from sbp_firedrake.reuse import reused
from sbp_firedrake.schemes.scales import SpectralRadii
from sbp_firedrake.schemes.spectrum import ModelProblem
from sbp_firedrake.solvers.stepping.tableaux import Tableau

# The stability regions of orders 1 and 2 hold no part of the imaginary axis, so a mode is allowed
# to grow by this factor per step.
_GROWTH = 1.01


def _amplification(tableau: Tableau, z: np.ndarray) -> np.ndarray:
    """Return the modulus of the stability function R(z).

    It is evaluated stage by stage, since the polynomial's own terms cancel if there are many.
    """
    stages = np.ones((len(tableau.rows) + 1, *z.shape), z.dtype)
    for i, row in enumerate(tableau.rows, start=1):
        stages[i] += z * np.tensordot(row[:i], stages[:i], 1)
    return abs(stages[-1])


@reused
def longest_step(tableau: Tableau, eigenvalues: np.ndarray) -> float:
    """Return the largest step that is stable for all the `eigenvalues`, within half a percent."""
    step = 0.01 / abs(eigenvalues).max()
    # No method of s stages is stable beyond 2 s², so this ends.
    for growth in (1.2, 1.004):
        while _amplification(tableau, growth * step * eigenvalues).max() <= _GROWTH:
            step *= growth
    return float(step)


def real_stability_interval(tableau: Tableau) -> float:
    """Return the length of the negative real axis that lies in the stability region."""
    return longest_step(tableau, np.array([-1.0]))


class StabilityLimit:
    """This gives the step of CFL number 1, for the worst cell with its coefficients frozen."""

    def __init__(self, tableau: Tableau, model: ModelProblem) -> None:
        self._waves = longest_step(tableau, model.wave_eigenvalues())
        self._real_interval, self._decay = real_stability_interval(tableau), model.fastest_decay()

    def __call__(self, scales: SpectralRadii, damping_rate: float) -> float:
        # A sponge counts in full: a step that is merely stable would overshoot its state.
        diffusion = scales.diffusion_rate * self._decay / self._real_interval
        rate = scales.wave_rate / self._waves + diffusion + damping_rate
        return 1 / rate if rate else math.inf
