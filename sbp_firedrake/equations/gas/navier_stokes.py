"""The compressible Navier–Stokes equations of a perfect gas."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

from sbp_firedrake.constants import is_ufl, require_constant
from sbp_firedrake.equations.gas.euler import Euler
from sbp_firedrake.equations.gas.thermodynamics import GasNode
from sbp_firedrake.equations.hooks import FieldFormula, Gradient, hook, parts_of
from sbp_firedrake.equations.nodes import coefficients_of
from sbp_firedrake.equations.parameters import Parameter
from sbp_firedrake.equations.sources import Source
from sbp_firedrake.equations.turbulence import spalart_allmaras
from sbp_firedrake.equations.turbulence.spalart_allmaras import SpalartAllmaras
from sbp_firedrake.equations.turbulence.subgrid import SubgridModel
from sbp_firedrake.equations.turbulence.wall_law import TURBULENT_PRANDTL
from sbp_firedrake.symbolic import (
    Scalar,
    Vector,
    absolute,
    dot,
    is_zero,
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
    turbulence
        `SpalartAllmaras` for the Reynolds-averaged equations, or `Smagorinsky`, `WALE` or `Vreman`
        for large-eddy simulation. The turbulent Prandtl and Schmidt numbers are 0.9.

    Examples
    --------
    >>> gas = sbp.NavierStokes(1.4, 1.0, viscosity=1e-3, prandtl=0.72)
    """

    viscosity: Any
    prandtl: Any = 0.72
    schmidt: Any = 0.7
    turbulence: Any = None

    viscous = True

    def __post_init__(self) -> None:
        if not isinstance(self.turbulence, SpalartAllmaras | SubgridModel | None):
            raise TypeError(
                "turbulence must be SpalartAllmaras(), Smagorinsky(), WALE() or Vreman(), not "
                f"{self.turbulence!r:.80}."
            )
        if self.turbulence is not None:
            length = "wall_distance" if self.model_names else "filter_width"
            vars(self)["coefficients"] = {
                **coefficients_of(self),
                length: Parameter(None, kind=length),
            }
        super().__post_init__()
        if self._has_viscosity_law:
            trace_symbolically("viscosity", self.viscosity, *placeholders("T", 1))

    @property
    def model_names(self) -> tuple[str, ...]:
        return ("nu_tilde",) if isinstance(self.turbulence, SpalartAllmaras) else ()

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
            if (count := len(self._schmidt_numbers)) != self._tracer_count:
                raise ValueError(f"schmidt has {count} values, for {self._tracer_count} tracers.")
        if isinstance(self.viscosity, Sutherland):
            self.viscosity.check_constants()
        elif not self._has_viscosity_law:
            self._keep_constant("viscosity", **{"above" if self.model_names else "at_least": 0})
        if isinstance(self.turbulence, SubgridModel):
            self.turbulence._check_constant()

    def check(self, state: Sequence[float], **coefficients: Any) -> None:
        # The entropy leaves a model's variables out, so their fluxes are tried as a tracer's.
        tracers = (*(f"{name}_model" for name in self.model_names), *self.tracers)
        gas = (
            replace(self, turbulence=None, tracers=tracers, schmidt=0.7)
            if self.model_names
            else self
        )
        Euler.check(gas, state, **coefficients)

    def positive_quantities(self, state: Vector) -> dict[str, Scalar]:
        quantities = super().positive_quantities(state)
        if self._has_viscosity_law and not isinstance(self.viscosity, Sutherland):
            temperature = self.split(self.primitives(state))[2]
            # The second term gives even a constant law a value at each node.
            quantities["viscosity"] = self.viscosity(temperature) + 0 * temperature
        return quantities

    @property
    def _tracer_count(self) -> int:
        return len(self.tracer_names) - len(self.model_names)

    @property
    def _schmidt_numbers(self) -> tuple[Scalar, ...]:
        is_each = isinstance(self.schmidt, tuple)
        return self.schmidt if is_each else (self.schmidt,) * self._tracer_count

    def gradient_variables(self, node: GasNode) -> Vector:
        # The source of ν̃ needs the density's gradient too.
        return Vector([*super().gradient_variables(node), *[node.density] * len(self.model_names)])

    def _split_variables(self, values: Vector) -> tuple[Vector, Any, Vector]:
        """Return the parts of the gradient variables: of the velocity, of T, and the rest."""
        end = len(values) - len(self.tracer_names) - len(self.model_names)
        return values[: end - 1], values[end - 1], values[end:]

    def _viscosity_for(self, temperature: Scalar) -> Scalar:
        return self.viscosity(temperature) if self._has_viscosity_law else self.viscosity

    def viscosity_at(self, node: GasNode) -> Scalar:
        """Return the molecular viscosity.

        Parameters
        ----------
        node
            The values at a point, from `node`.

        Returns
        -------
        Scalar
            The dynamic viscosity μ.
        """
        return self._viscosity_for(node.temperature)

    def _strain(self, node: GasNode, gradient: Vector) -> Vector:
        """Return ∇u over RT, which is ∇w_u + u ∇w_T."""
        _, thermal, _ = self._split_variables(gradient)
        return Vector(gradient[i] + thermal * u for i, u in enumerate(node.velocity))

    def _chi(self, node: Any) -> Scalar:
        return node.density * node.tracers[0] * (1 / self.viscosity_at(node))

    def _eddy_viscosity(self, node: Any, gradient: Vector | None) -> Scalar:
        """Return μ_t. With no `gradient` that leaves out a subgrid model."""
        if self.model_names:
            return self.viscosity_at(node) * spalart_allmaras.eddy_viscosity_ratio(self._chi(node))
        if self.turbulence is None or gradient is None:
            return 0.0
        # Every model is of first degree in the gradient, so the factor RT can stand outside.
        return node.pressure * self.turbulence.eddy_viscosity(
            self._strain(node, gradient), node.filter_width
        )

    def _diffusive_flux(
        self, node: GasNode, gradient: Vector, normal: Vector, eddy: Scalar
    ) -> Vector:
        rt, axes = self.gas_constant * node.temperature, range(len(normal))
        (_, thermal, carried), strain = (
            self._split_variables(gradient),
            self._strain(node, gradient),
        )
        dilatation = sum((strain[i][i] for i in axes[1:]), strain[0][0]) * (2 / 3)
        viscosity, ratio = self.viscosity_at(node), self.gamma / ((self.gamma - 1) * self.prandtl)
        scale = viscosity * rt
        conduction = scale * rt * ratio  # ∇(RT) = (RT)² ∇w_T
        diffusivities = [viscosity * (1 / each) for each in self._schmidt_numbers]
        if not is_zero(eddy):
            scale, mixing = (viscosity + eddy) * rt, eddy * (1 / TURBULENT_PRANDTL)
            conduction = (viscosity * ratio + mixing * (self.gamma / (self.gamma - 1))) * rt * rt
            diffusivities = [each + mixing for each in diffusivities]
        if self.model_names:
            diffusivities.insert(0, viscosity * spalart_allmaras.diffusivity_ratio(self._chi(node)))

        def stress(i: int, j: int) -> Scalar:
            if i == j:
                return scale * (2 * strain[i][i] - dilatation)
            return scale * (strain[min(i, j)][max(i, j)] + strain[max(i, j)][min(i, j)])

        traction = [dot((stress(i, j) for j in axes), normal) for i in axes]
        heat = conduction * dot(thermal, normal)
        diffusion = [k * dot(each, normal) for k, each in zip(diffusivities, carried, strict=False)]
        return Vector([0.0, *traction, dot(traction, node.velocity) + heat, *diffusion])

    def viscous_flux(self, node: GasNode, gradient: Vector, normal: Vector) -> Vector:
        return self._diffusive_flux(node, gradient, normal, self._eddy_viscosity(node, gradient))

    def jump_penalty(self, node: GasNode, jump: Vector, normal: Vector) -> Vector:
        if not isinstance(self.turbulence, SubgridModel):
            return super().jump_penalty(node, jump, normal)
        # A jump is no gradient, and would make a false eddy viscosity.
        return self._diffusive_flux(node, Vector(normal * each for each in jump), normal, 0.0)

    @hook
    def own_sources(self) -> list[Any]:
        return [Source(NavierStokes._model_source, gradients=True)] if self.model_names else []

    def _model_source(self, node: Any, x: Vector, t: Scalar, gradient: Vector) -> Vector:
        strain = self._strain(node, gradient) * (self.gas_constant * node.temperature)
        carried, rates = self._split_variables(gradient)[2], [0.0] * len(node.state)
        rates[len(x) + 2] = spalart_allmaras.source(
            node.density,
            node.tracers[0],
            self.viscosity_at(node),
            node.wall_distance,
            strain,
            Vector([carried[0], carried[-1]]),
        )
        return Vector(rates)

    @hook
    def derived_fields(self) -> dict[str, FieldFormula]:
        parts = parts_of(self)

        def modelled(primitives: Vector, gradient: Gradient) -> Scalar:
            density, _, temperature, (nu_tilde, *_) = self.split(primitives)
            viscosity = self._viscosity_for(absolute(temperature))
            return viscosity * spalart_allmaras.eddy_viscosity_ratio(density * nu_tilde / viscosity)

        def subgrid(primitives: Vector, gradient: Gradient, filter_width: Scalar) -> Scalar:
            return primitives[parts.density] * self.turbulence.eddy_viscosity(
                gradient(parts.velocity), filter_width
            )

        fields = super().derived_fields()
        if self.model_names:
            return fields | {
                "eddy_viscosity": modelled,
                "wall_distance": lambda _, __, wall_distance: wall_distance,
            }
        return fields if self.turbulence is None else fields | {"eddy_viscosity": subgrid}

    def outer_viscous_flux(self, inner: GasNode, outer: GasNode, inner_flux: Vector) -> Vector:
        _, traction, energy, tracers = self.split(inner_flux)
        energy = energy + dot(traction, outer.velocity - inner.velocity)
        flux = Vector([0.0, *traction, energy, *tracers])
        if self._has_viscosity_law:
            return flux * (self.viscosity_at(outer) / self.viscosity_at(inner))
        return flux

    def largest_diffusivity(self, node: GasNode) -> Scalar:
        ratios = [self.gamma / self.prandtl, *(1 / each for each in self._schmidt_numbers)]
        ratio = reduce(maximum, ratios, 4 / 3)
        if self.model_names:
            eddy = self._eddy_ratio * spalart_allmaras.eddy_viscosity_ratio(chi := self._chi(node))
            ratio = maximum(ratio + eddy, spalart_allmaras.diffusivity_ratio(chi))
        return ratio * self.viscosity_at(node) / node.density

    @property
    def _eddy_ratio(self) -> Scalar:
        """This is the largest turbulent diffusivity, over the kinematic eddy viscosity."""
        return maximum(4 / 3, self.gamma / TURBULENT_PRANDTL)

    def added_diffusivity(self, node: GasNode, gradient: Vector) -> Scalar:
        if not isinstance(self.turbulence, SubgridModel):
            return 0.0
        # The stress is quadratic in the gradient, so it responds with twice the eddy viscosity.
        return (
            maximum(8 / 3, self._eddy_ratio) * self._eddy_viscosity(node, gradient) / node.density
        )

    @property
    def blends_viscous_terms(self) -> bool:
        # The formulas below are for the gas's own gradient variables, which a subclass may replace.
        return type(self).gradient_variables is NavierStokes.gradient_variables

    def primitive_jump(self, node: GasNode, a: GasNode, b: GasNode) -> Vector:
        heating = (b.temperature - a.temperature) * (self.gas_constant * 2 * node.beta)
        velocity = b.velocity - a.velocity - node.velocity * heating
        others = self._split_variables(self.gradient_variables(b) - self.gradient_variables(a))[2]
        return Vector([*(Vector([*velocity, heating]) * (2 * node.beta)), *others])

    def energy_change(self, node: GasNode, change: Vector) -> Scalar:
        rt = self.gas_constant * node.temperature
        kinetic, thermal, _ = self._split_variables(change)
        velocity = (kinetic + node.velocity * thermal) * rt
        return absolute(thermal) * rt * rt * (1 / (self.gamma - 1)) + dot(velocity, velocity)

    def inverse_energy(self, variables: Vector) -> Scalar:
        return (self.gamma - 1) * absolute(self._split_variables(variables)[1])
