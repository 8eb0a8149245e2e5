"""Reichardt's law of the wall (Z. Angew. Math. Mech. 31, 1951), and its inverse."""

from sbp_firedrake.symbolic import Scalar, exp, log, maximum, minimum, sqrt

_KAPPA = 0.41
TURBULENT_PRANDTL = 0.9
# The viscous sublayer, in which heat is conducted as in laminar flow, ends at about this u⁺.
_SUBLAYER = 11.0


def _velocity_and_slope(y: Scalar) -> tuple[Scalar, Scalar]:
    """Return u⁺ and du⁺/dy⁺ at y⁺ = `y`."""
    slow, fast = (exp(minimum(y, 2000.0) * (-1 / scale)) for scale in (11, 3))
    velocity = log(1 + _KAPPA * y) * (1 / _KAPPA) + 7.8 * (1 - slow - y * fast * (1 / 11))
    return velocity, 1 / (1 + _KAPPA * y) + 7.8 / 11 * (slow - fast * (1 - y * (1 / 3)))


def wall_units(reynolds: Scalar) -> tuple[Scalar, Scalar]:
    """Return y⁺ and u⁺ of a point whose speed times its distance, over ν, is `reynolds`."""
    reynolds = maximum(reynolds, 1e-8)
    y = sqrt(reynolds)
    for _ in range(3):  # Newton's method in the logarithms is then within 2e-10.
        velocity, slope = _velocity_and_slope(y)
        y = y * exp(log(reynolds / (y * velocity)) * velocity / (velocity + y * slope))
    return y, reynolds / y


def effective_prandtl(prandtl: Scalar, velocity: Scalar) -> Scalar:
    """Return T⁺/u⁺ at u⁺ = `velocity`, for a laminar sublayer under a turbulent layer."""
    return TURBULENT_PRANDTL + (prandtl - TURBULENT_PRANDTL) * minimum(_SUBLAYER / velocity, 1.0)
