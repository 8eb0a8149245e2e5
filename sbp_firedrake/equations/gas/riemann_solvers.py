"""Approximate Riemann solvers for a perfect gas. The normal is a unit vector from `a` to `b`."""

from sbp_firedrake.equations.gas.thermodynamics import GasNode, PerfectGas
from sbp_firedrake.symbolic import Scalar, Vector, dot, if_less, maximum, minimum, sqrt


def _wave_speed_bounds(
    gas: PerfectGas, a: GasNode, b: GasNode, normal: Vector
) -> tuple[Scalar, Scalar]:
    """Return Einfeldt's bounds on the wave speeds, from each side and from the Roe average."""
    ratio = sqrt(b.density / a.density)
    weight, jump = 1 / (1 + ratio), b.velocity - a.velocity
    speed_a, speed_b = dot(a.velocity, normal), dot(b.velocity, normal)
    speed = (speed_a + speed_b * ratio) * weight
    # A sum of squares, where the usual H - u²/2 would cancel at a high Mach number.
    squares = (a.sound_speed * a.sound_speed + b.sound_speed * b.sound_speed * ratio) * weight
    sound = sqrt(squares + 0.5 * (gas.gamma - 1) * ratio * weight * weight * dot(jump, jump))
    return (
        minimum(speed_a - a.sound_speed, speed - sound),
        maximum(speed_b + b.sound_speed, speed + sound),
    )


def hlle(gas: PerfectGas, a: GasNode, b: GasNode, normal: Vector) -> Vector:
    """Return the HLLE flux, which has one mean state between the fastest waves.

    See Harten, Lax and van Leer, SIAM Rev. 25, 1983, and Einfeldt, SIAM J. Numer. Anal. 25, 1988.
    """
    left, right = _wave_speed_bounds(gas, a, b, normal)
    left, right = minimum(left, 0.0), maximum(right, 0.0)
    upwinded = gas.flux(a, normal) * right - gas.flux(b, normal) * left
    return (upwinded + (b.state - a.state) * (left * right)) / (right - left)


def hllc(gas: PerfectGas, a: GasNode, b: GasNode, normal: Vector) -> Vector:
    """Return the HLLC flux, which restores the contact wave to the HLL solver.

    See Toro, Spruce and Speares, Shock Waves 4, 1994.
    """
    left, right = _wave_speed_bounds(gas, a, b, normal)
    speed_a, speed_b = dot(a.velocity, normal), dot(b.velocity, normal)
    mass_flux_a, mass_flux_b = a.density * (left - speed_a), b.density * (right - speed_b)
    contact = (b.pressure - a.pressure + mass_flux_a * speed_a - mass_flux_b * speed_b) / (
        mass_flux_a - mass_flux_b
    )

    def upwind(of_a: Scalar, of_b: Scalar) -> Scalar:
        return if_less(contact, 0.0, of_b, of_a)

    state = Vector(map(upwind, a.state, b.state))
    speed, pressure = upwind(speed_a, speed_b), upwind(a.pressure, b.pressure)
    wave, crossed = upwind(left, right), upwind(minimum(left, 0.0), maximum(right, 0.0))
    star_pressure = pressure + upwind(mass_flux_a, mass_flux_b) * (contact - speed)
    passive = [0.0] * len(gas.tracer_names)
    flux = state * speed + Vector([0.0, *normal, speed, *passive]) * pressure
    star = (state * wave - flux + Vector([0.0, *normal, contact, *passive]) * star_pressure) / (
        wave - contact
    )
    return flux + (star - state) * crossed
