"""The compressible Euler equations of a perfect gas."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from sbp_firedrake.equations.base import Equations, TwoPointFunction, central
from sbp_firedrake.equations.gas import fluxes, riemann_solvers
from sbp_firedrake.equations.gas.diagnostics import GasFormulas, gas_statistics
from sbp_firedrake.equations.gas.dissipation import MatrixDissipation
from sbp_firedrake.equations.gas.thermodynamics import GasNode, PerfectGas
from sbp_firedrake.equations.gas.tracers import plus_dot
from sbp_firedrake.equations.hooks import FieldFormula, GasParts, Moments, hook
from sbp_firedrake.symbolic import Scalar, Vector


@dataclass(frozen=True)
class Euler(PerfectGas):
    """These are the Euler equations of a perfect gas, p = ρRT, in the dimension of the mesh.

    The primitive variables are the density, the velocity, the temperature and any tracers.

    Parameters
    ----------
    gamma
        The ratio of specific heats: a number or a Constant.
    gas_constant
        The specific gas constant R: a number or a Constant.
    tracers
        The names of passive scalars that the gas carries. Each adds its mass fraction Y to the
        primitive variables, and ρY to the conserved ones.

    Examples
    --------
    >>> air = sbp.Euler(gamma=1.4, gas_constant=287.0)
    >>> dyed = sbp.Euler(tracers=("dye",))
    """

    volume_fluxes: ClassVar[Mapping[str, TwoPointFunction]] = {
        "chandrashekar": fluxes.chandrashekar,
        "ranocha": fluxes.ranocha,
        "ismail_roe": fluxes.ismail_roe,
        "kennedy_gruber": fluxes.kennedy_gruber,
        "central": central,
    }
    dissipations: ClassVar[Mapping[str, TwoPointFunction]] = {
        "matrix": MatrixDissipation(),
        "balanced": MatrixDissipation(pressure_floor=0.3, shear_floor=0.3),
        "low_mach": MatrixDissipation(velocity_floor=0.001),
        **Equations.dissipations,
    }
    surface_fluxes: ClassVar[Mapping[str, TwoPointFunction]] = {
        **Equations.surface_fluxes,
        "hlle": riemann_solvers.hlle,
        "hllc": riemann_solvers.hllc,
    }

    def jump_dissipation(
        self, node: GasNode, jump: Vector, normal: Vector, dissipation: TwoPointFunction
    ) -> Vector:
        # Turn the jump in the mortar variables into that in the entropy variables.
        jump = Vector(
            [plus_dot(jump[0], -self.mass_fractions(node), self.split(jump)[3]), *jump[1:]]
        )
        if isinstance(dissipation, MatrixDissipation):
            return dissipation.of_jump(self, node, node, normal, jump)
        return super().jump_dissipation(node, jump, normal, dissipation)

    @hook
    def derived_fields(self) -> dict[str, FieldFormula]:
        return GasFormulas(self).fields()

    @hook
    def integrated_fields(self) -> dict[str, FieldFormula]:
        return GasFormulas(self).integrands()

    @hook
    def probed_fields(self, primitives: Vector) -> dict[str, Scalar]:
        return {"p": GasFormulas(self).pressure(primitives)}

    @hook
    def statistics(self, state: Vector) -> list[Moments]:
        return gas_statistics(self, self.node(state))

    @hook
    def gas_parts(self) -> GasParts:
        return GasParts(self.dimension)
