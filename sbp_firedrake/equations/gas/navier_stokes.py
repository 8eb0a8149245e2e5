"""The compressible Navier–Stokes equations of a perfect gas."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

from sbp_firedrake.constants import is_ufl, require_constant
from sbp_firedrake.equations.gas.euler import Euler
from sbp_firedrake.equations.gas.thermodynamics import GasNode
from sbp_firedrake.symbolic import (
    Scalar,
    Vector,
    absolute,
    dot,
    maximum,
    placeholders,
    sqrt,
    trace_symbolically,
)


@dataclass(frozen=True)
class Sutherland:
    """Sutherland's law is μ = μ₀ (T/T₀)^(3/2) (T₀ + S)/(T + S), by default for air in SI units.

    Parameters
    ----------
    viscosity
        The reference viscosity μ₀.
    temperature
        The reference temperature T₀.
    constant
        Sutherland's constant S, in the units of T₀.

    Examples
    --------
    >>> air = sbp.NavierStokes(1.4, 287.0, viscosity=sbp.Sutherland())
    >>> viscosity = sbp.Sutherland()(300.0)
    """

    viscosity: Any = 1.716e-5
    temperature: Any = 273.15
    constant: Any = 110.4

    def __post_init__(self) -> None:
        self.check_constants()

    def check_constants(self) -> None:
        """Raise an error if a Constant has been assigned a value that is out of its range."""
        vars(self).update(
            viscosity=require_constant("viscosity", self.viscosity, above=0),
            temperature=require_constant("temperature", self.temperature, above=0),
            constant=require_constant("constant", self.constant, at_least=0),
        )

    def __call__(self, temperature: Scalar) -> Scalar:
        factor = self.viscosity * (self.temperature + self.constant) / self.temperature**1.5
        return factor * temperature * sqrt(temperature) / (temperature + self.constant)


@dataclass(frozen=True, kw_only=True)
class NavierStokes(Euler):
    """These are the Navier–Stokes equations of a perfect gas, with no bulk viscosity.

    Parameters
    ----------
    gamma, gas_constant
        The ratio of specific heats and the specific gas constant R: numbers or Constants.
    viscosity
        The dynamic viscosity μ: a number, a Constant, or a function of T such as `Sutherland`.
    prandtl
        The Prandtl number, which sets the conductivity κ = μ c_p / Pr: a number or a Constant.
    tracers
        The names of passive scalars, as for `Euler`.
    schmidt
        The Schmidt number, which sets a tracer's diffusivity ρD = μ / Sc. It is a number or a
        Constant, or a sequence with one for each tracer.

    Examples
    --------
    >>> gas = sbp.NavierStokes(1.4, 1.0, viscosity=1e-3, prandtl=0.72)
    """

    viscosity: Any
    prandtl: Any = 0.72
    schmidt: Any = 0.7

    viscous = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._has_viscosity_law:
            trace_symbolically("viscosity", self.viscosity, *placeholders("T", 1))

    @property
    def _has_viscosity_law(self) -> bool:
        return callable(self.viscosity) and not is_ufl(self.viscosity)

    def check_constants(self) -> None:
        super().check_constants()
        self._keep_constant("prandtl", above=0)
        if (
            is_ufl(self.schmidt)
            or not isinstance(self.schmidt, Iterable)
            or isinstance(self.schmidt, str)
        ):
            self._keep_constant("schmidt", above=0)
        else:
            vars(self)["schmidt"] = tuple(
                require_constant("schmidt", x, above=0) for x in self.schmidt
            )
            if (count := len(self._schmidt_numbers)) != len(self.tracer_names):
                raise ValueError(
                    f"schmidt has {count} values, for {len(self.tracer_names)} tracers."
                )
        if isinstance(self.viscosity, Sutherland):
            self.viscosity.check_constants()
        elif not self._has_viscosity_law:
            self._keep_constant("viscosity", at_least=0)

    def positive_quantities(self, state: Vector) -> dict[str, Scalar]:
        quantities = super().positive_quantities(state)
        if self._has_viscosity_law and not isinstance(self.viscosity, Sutherland):
            temperature = self.split(self.primitives(state))[2]
            # The second term gives even a constant law a value at each node.
            quantities["viscosity"] = self.viscosity(temperature) + 0 * temperature
        return quantities

    @property
    def _schmidt_numbers(self) -> tuple[Scalar, ...]:
        is_each = isinstance(self.schmidt, tuple)
        return self.schmidt if is_each else (self.schmidt,) * len(self.tracer_names)

    def _split_variables(self, values: Vector) -> tuple[Vector, Any, Vector]:
        """Return the parts of the gradient variables: of the velocity, of T and of the tracers."""
        end = len(values) - len(self.tracer_names)
        return values[: end - 1], values[end - 1], values[end:]

    def _viscosity_at(self, node: GasNode) -> Scalar:
        return self.viscosity(node.temperature) if self._has_viscosity_law else self.viscosity

    def viscous_flux(self, node: GasNode, gradient: Vector, normal: Vector) -> Vector:
        rt, axes = self.gas_constant * node.temperature, range(len(normal))
        # ∇u = RT (∇w_u + u ∇w_T) and ∇(RT) = (RT)² ∇w_T.
        _, thermal, tracers = self._split_variables(gradient)
        strain = [gradient[i] + thermal * node.velocity[i] for i in axes]
        dilatation = sum((strain[i][i] for i in axes[1:]), strain[0][0]) * (2 / 3)
        scale = self._viscosity_at(node) * rt

        def stress(i: int, j: int) -> Scalar:
            if i == j:
                return scale * (2 * strain[i][i] - dilatation)
            return scale * (strain[min(i, j)][max(i, j)] + strain[max(i, j)][min(i, j)])

        traction = [dot((stress(i, j) for j in axes), normal) for i in axes]
        conduction = scale * rt * (self.gamma / ((self.gamma - 1) * self.prandtl))
        heat = conduction * dot(thermal, normal)
        diffusion = [
            self._viscosity_at(node) * (1 / schmidt) * dot(each, normal)
            for each, schmidt in zip(tracers, self._schmidt_numbers, strict=True)
        ]
        return Vector([0.0, *traction, dot(traction, node.velocity) + heat, *diffusion])

    def outer_viscous_flux(self, inner: GasNode, outer: GasNode, inner_flux: Vector) -> Vector:
        _, traction, energy, tracers = self.split(inner_flux)
        energy = energy + dot(traction, outer.velocity - inner.velocity)
        flux = Vector([0.0, *traction, energy, *tracers])
        if self._has_viscosity_law:
            return flux * (self._viscosity_at(outer) / self._viscosity_at(inner))
        return flux

    def largest_diffusivity(self, node: GasNode) -> Scalar:
        ratios = [self.gamma / self.prandtl, *(1 / each for each in self._schmidt_numbers)]
        return reduce(maximum, ratios, 4 / 3) * self._viscosity_at(node) / node.density

    @property
    def blends_viscous_terms(self) -> bool:
        # The formulas below are for the gas's own gradient variables, which a subclass may replace.
        return type(self).gradient_variables is Euler.gradient_variables

    def primitive_jump(self, node: GasNode, a: GasNode, b: GasNode) -> Vector:
        heating = (b.temperature - a.temperature) * (self.gas_constant * 2 * node.beta)
        velocity = b.velocity - a.velocity - node.velocity * heating
        tracers = self.mass_fractions(b) - self.mass_fractions(a)
        return Vector([*(Vector([*velocity, heating]) * (2 * node.beta)), *tracers])

    def energy_change(self, node: GasNode, change: Vector) -> Scalar:
        rt = self.gas_constant * node.temperature
        kinetic, thermal, _ = self._split_variables(change)
        velocity = (kinetic + node.velocity * thermal) * rt
        return absolute(thermal) * rt * rt * (1 / (self.gamma - 1)) + dot(velocity, velocity)

    def inverse_energy(self, variables: Vector) -> Scalar:
        return (self.gamma - 1) * absolute(self._split_variables(variables)[1])
