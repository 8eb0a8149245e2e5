"""How two states are coupled across a face. Normals are unit vectors out of the inner side."""

from dataclasses import dataclass
from typing import Any

from sbp_firedrake.equations.base import Equations, Node, TwoPointFunction
from sbp_firedrake.equations.gas_fluxes import matrix_dissipation, upwinding
from sbp_firedrake.symbolic import Scalar, Vector, mean


@dataclass(frozen=True)
class Coupling:
    """A scheme's choice of fluxes for its equations."""

    equations: Equations
    two_point_flux: TwoPointFunction
    dissipation: TwoPointFunction
    surface_flux: TwoPointFunction | None = None

    def inviscid_flux(self, inner: Node, outer: Node, normal: Vector) -> Vector:
        arguments = (self.equations, inner, outer, normal)
        if self.surface_flux is not None:
            return self.surface_flux(*arguments)
        return self.two_point_flux(*arguments) - self.dissipation(*arguments)

    def damping(self, node: Node, jump: Vector, normal: Vector) -> Vector:
        """The dissipation of a `jump` in the entropy variables, with one node's positive matrix."""
        equations: Any = self.equations
        if self.surface_flux is None and self.dissipation is matrix_dissipation:
            return upwinding(equations, node, node, normal, jump)
        return equations.state_change(node, jump) * (0.5 * equations.wave_speed(node, normal))

    def face_variables(self, inner: Node, outer: Node) -> Vector:
        """The value of the gradient variables that both sides use at the face."""
        variables = self.equations.gradient_variables
        return mean(variables(inner), variables(outer))

    def penalty(
        self, inner: Node, outer: Node, normal: Vector, inner_scale: Scalar, outer_scale: Scalar
    ) -> Vector:
        """¼(Ĉ_in + Ĉ_out)[w], where each side's scale is the penalty's strength times |N|/J."""
        equations = self.equations
        jump = equations.gradient_variables(outer) - equations.gradient_variables(inner)
        return equations.jump_penalty(inner, jump, normal) * (
            0.25 * inner_scale
        ) + equations.jump_penalty(outer, jump, normal) * (0.25 * outer_scale)
