"""The negative Spalart–Allmaras model (Allmaras, Johnson and Spalart, ICCFD7-1902, 2012)."""

from dataclasses import dataclass

from sbp_firedrake.symbolic import Scalar, Vector, dot, exp, if_less, log, maximum, minimum, sqrt

_CB1, _CB2, _SIGMA, _KAPPA, _CT3, _CT4 = 0.1355, 0.622, 2 / 3, 0.41, 1.2, 0.5
_CV1, _CV2, _CV3, _CW2, _CW3, _CN1 = 7.1, 0.7, 0.9, 0.3, 2.0, 16.0
_CW1 = _CB1 / _KAPPA**2 + (1 + _CB2) / _SIGMA
# Both branches of a choice are evaluated, so each divisor is kept from zero.
_TINY = 1e-100


def _cube(x: Scalar) -> Scalar:
    return x * x * x


def _fv1(chi: Scalar) -> Scalar:
    cube = _cube(maximum(chi, 0.0))
    return cube / (cube + _CV1**3)


@dataclass(frozen=True)
class SpalartAllmaras:
    """This is the one-equation RANS model of Spalart and Allmaras, in its negative form.

    It adds the variable ν̃ to a state, after the temperature. That is 3μ/ρ in a free stream. It may
    turn negative at the edge of an under-resolved layer, where the eddy viscosity is then zero. The
    flow is fully turbulent, with no trip, and distances are to the `NoSlipWall` boundaries.

    Examples
    --------
    >>> mu = 0.2 / 5e6
    >>> gas = sbp.NavierStokes(viscosity=mu, turbulence=sbp.SpalartAllmaras())
    >>> stream = (1.0, 0.2, 0.0, 1 / 1.4, 3 * mu)  # ρ, u₁, u₂, T, ν̃
    """


INFLOW_CHI = 3.0


def eddy_viscosity_ratio(chi: Scalar) -> Scalar:
    """Return μ_t/μ, for χ = ρν̃/μ."""
    return chi * _fv1(chi)


def diffusivity_ratio(chi: Scalar) -> Scalar:
    """Return the coefficient of the diffusion of ν̃, over μ."""
    cube = _cube(minimum(chi, 0.0))
    return (1 + chi * (_CN1 + cube) / (_CN1 - cube)) * (1 / _SIGMA)


def net_production(nu_tilde: Scalar, chi: Scalar, vorticity: Scalar, distance: Scalar) -> Scalar:
    """Return the production of ν̃ less its destruction, at a positive `distance` from the wall."""
    positive, inverse_square = maximum(chi, 0.0), 1 / (distance * distance)
    scale = nu_tilde * inverse_square * (1 / _KAPPA**2)
    shift = scale * (1 - positive / (1 + positive * _fv1(chi)))
    divisor = maximum((_CV3 - 2 * _CV2) * vorticity - shift, _TINY)
    limited = vorticity * (_CV2**2 * vorticity + _CV3 * shift) / divisor
    strain = vorticity + if_less(shift, -_CV2 * vorticity, limited, shift)
    r = maximum(scale, 0.0) / maximum(maximum(strain, 0.1 * scale), _TINY)
    g = r + _CW2 * (_cube(r * r) - r)
    fw = g * exp(log((1 + _CW3**6) / (_cube(g * g) + _CW3**6)) * (1 / 6))
    ft2 = _CT3 * exp(-_CT4 * minimum(chi * chi, 200.0))
    destruction = nu_tilde * nu_tilde * inverse_square
    return if_less(
        nu_tilde,
        0.0,
        _CB1 * (1 - _CT3) * vorticity * nu_tilde + _CW1 * destruction,
        _CB1 * (1 - ft2) * strain * nu_tilde - (_CW1 * fw - _CB1 / _KAPPA**2 * ft2) * destruction,
    )


def source(
    density: Scalar,
    nu_tilde: Scalar,
    viscosity: Scalar,
    distance: Scalar,
    strain: Vector,
    gradients: Vector,
) -> Scalar:
    """Return the source of ρν̃, from the velocity's gradient `strain` and those of ν̃ and ρ."""
    chi, (of_nu, of_density) = density * nu_tilde * (1 / viscosity), gradients
    curl = [strain[i][j] - strain[j][i] for i in range(len(strain)) for j in range(i)]
    vorticity, safe_distance = (
        sqrt(dot(curl, curl)) if curl else 0.0,
        if_less(0.0, distance, distance, 1.0),
    )
    gain = net_production(nu_tilde, chi, vorticity, safe_distance) + _CB2 / _SIGMA * dot(
        of_nu, of_nu
    )
    diffusivity = viscosity * diffusivity_ratio(chi) * (1 / density)
    return if_less(0.0, distance, density * gain - diffusivity * dot(of_density, of_nu), 0.0)
