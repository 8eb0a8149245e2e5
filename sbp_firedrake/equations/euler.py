"""The compressible Euler equations of a perfect gas."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from sbp_firedrake.equations import gas_fluxes, riemann_solvers
from sbp_firedrake.equations.base import Equations, TwoPointFunction, central
from sbp_firedrake.equations.gas import PerfectGas


@dataclass(frozen=True)
class Euler(PerfectGas):
    """Inviscid flow of a perfect gas, p = ρRT, in the dimension of the mesh.

    Parameters
    ----------
    gamma
        The ratio of specific heats: a number or a Constant.
    gas_constant
        R: a number or a Constant.
    """

    volume_fluxes: ClassVar[Mapping[str, TwoPointFunction]] = {
        "chandrashekar": gas_fluxes.chandrashekar,
        "ranocha": gas_fluxes.ranocha,
        "ismail_roe": gas_fluxes.ismail_roe,
        "kennedy_gruber": gas_fluxes.kennedy_gruber,
        "central": central,
    }
    dissipations: ClassVar[Mapping[str, TwoPointFunction]] = {
        "matrix": gas_fluxes.matrix_dissipation,
        **Equations.dissipations,
    }
    surface_fluxes: ClassVar[Mapping[str, TwoPointFunction]] = {
        **Equations.surface_fluxes,
        "hlle": riemann_solvers.hlle,
        "hllc": riemann_solvers.hllc,
    }
