"""The Euler equations of a mixture of perfect gases, which share one velocity and temperature.

The physical entropy of mixing, Σ ρ_k R_k log X_k in the mole fractions X, has no derivative where a
species is absent. Every convex function of X serves as well, since the fluid carries X unchanged.
The entropy here takes ½ Σ X_k² per mole, as a tracer's does.
"""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

from sbp_firedrake.constants import is_ufl, require_constant, value_of
from sbp_firedrake.equations.base import Equations, MassFractions, TwoPointFunction, central
from sbp_firedrake.equations.hooks import FieldFormula, Gradient, hook, primitive_variable
from sbp_firedrake.equations.nodes import with_fields
from sbp_firedrake.symbolic import (
    Scalar,
    Vector,
    absolute,
    dot,
    log,
    log_jump,
    log_mean,
    log_mean_fraction,
    mean,
    sqrt,
)


class MixtureNode(NamedTuple):
    """A mixture's node holds what the fluxes need at one point.

    Attributes
    ----------
    molar_density, heat_capacity
        The sums Σ ρ_k R_k = p/T and Σ ρ_k c_v,k.
    coldness
        The reciprocal of the temperature.
    """

    state: Vector
    density: Scalar
    velocity: Vector
    pressure: Scalar
    temperature: Scalar
    sound_speed: Scalar
    mole_fractions: Vector
    molar_density: Scalar
    heat_capacity: Scalar
    coldness: Scalar
    log_molar_density: Scalar
    log_coldness: Scalar


def _total(values: Iterable[Scalar]) -> Scalar:
    first, *others = values
    return sum(others, first)


def chandrashekar(gas: "GasMixture", a: MixtureNode, b: MixtureNode, normal: Vector) -> Vector:
    """Return an entropy-conservative flux, which for one gas is Chandrashekar's.

    It is that of Gouasmi, Duraisamy and Murman (Comput. Methods Appl. Mech. Eng. 363, 2020), with
    arithmetic means of the mole fractions in place of each species' logarithmic mean.
    """
    velocity = mean(a.velocity, b.velocity)
    normal_velocity = dot(velocity, normal)
    jump = log_jump(a.log_molar_density, b.log_molar_density)
    moles = log_mean(a.molar_density, b.molar_density, jump) * normal_velocity
    fractions = zip(mean(a.mole_fractions, b.mole_fractions), gas.gas_constant, strict=True)
    masses = [moles * fraction * (1 / constant) for fraction, constant in fractions]
    pressure = (a.molar_density + b.molar_density) / (a.coldness + b.coldness)
    coldness, divisor = log_mean_fraction(
        a.coldness, b.coldness, log_jump(a.log_coldness, b.log_coldness)
    )
    heat, mass = dot(masses, gas.heat_capacities) * divisor / coldness, _total(masses)
    energy = heat + 0.5 * mass * dot(a.velocity, b.velocity) + pressure * normal_velocity
    return Vector([*masses, *(velocity * mass + normal * pressure), energy])


def _for_each_species(name: str, values: Any) -> tuple[Any, ...]:
    if isinstance(values, str) or (
        not values.ufl_shape if is_ufl(values) else not isinstance(values, Iterable)
    ):
        raise TypeError(f"{name} must have one entry for each species, not {values!r:.80}.")
    return tuple(values)


class GasMixture(Equations):
    """These are the Euler equations of a mixture of perfect gases, with p = T Σ ρ_k R_k.

    The primitive variables are each species' partial density, the velocity and the temperature. A
    species may be absent from a part of the domain. The default volume flux, ``"chandrashekar"``,
    is entropy conservative.

    Parameters
    ----------
    gamma, gas_constant
        The ratio of specific heats and the specific gas constant, with a number or a Constant for
        each species.

    Examples
    --------
    >>> air_and_helium = sbp.GasMixture(gamma=(1.4, 5 / 3), gas_constant=(287.0, 2077.0))
    """

    volume_fluxes: ClassVar[Mapping[str, TwoPointFunction]] = {
        "chandrashekar": chandrashekar,
        "central": central,
    }

    def __init__(self, gamma: Iterable[Any], gas_constant: Iterable[Any]) -> None:
        self.gamma = _for_each_species("gamma", gamma)
        self.gas_constant = _for_each_species("gas_constant", gas_constant)
        if not len(self.gamma) == len(self.gas_constant) > 0:
            raise ValueError(
                f"gamma has {len(self.gamma)} entries, and gas_constant {len(self.gas_constant)}. "
                "Each needs one for every species."
            )
        self.check_constants()
        self._count, self.vectors = len(self.gamma), (len(self.gamma),)
        self._name_variables(3)

    def _name_variables(self, dimension: int) -> None:
        species, axes = range(1, self._count + 1), range(1, dimension + 1)
        self.dimension = dimension
        self.primitive_names = (*(f"rho{k}" for k in species), *(f"u{m}" for m in axes), "T")
        self.conserved_names = (
            *(f"mass{k}" for k in species),
            *(f"momentum{m}" for m in axes),
            "energy",
        )

    def in_dimension(self, dimension: int) -> Self:
        (gas := copy.copy(self))._name_variables(dimension)
        return gas

    def check_constants(self) -> None:
        self.gamma = tuple(require_constant("gamma", x, above=1) for x in self.gamma)
        self.gas_constant = tuple(
            require_constant("gas_constant", x, above=0) for x in self.gas_constant
        )

    def state_constants(self) -> dict[str, float]:
        names = ("gamma", "gas_constant")
        return {
            f"{name}{k}": value_of(x)
            for name in names
            for k, x in enumerate(getattr(self, name), 1)
        }

    @property
    def heat_capacities(self) -> Vector:
        """These are the species' specific heats at constant volume, c_v = R/(γ − 1)."""
        return Vector(
            r / (gamma - 1) for gamma, r in zip(self.gamma, self.gas_constant, strict=True)
        )

    def _split(self, values: Vector) -> tuple[Vector, Vector, Scalar]:
        return values[: self._count], values[self._count : -1], values[-1]

    def conserved(self, primitives: Vector) -> Vector:
        densities, velocity, temperature = self._split(primitives)
        momentum = velocity * _total(densities)
        energy = dot(densities, self.heat_capacities) * temperature + 0.5 * dot(momentum, velocity)
        return Vector([*densities, *momentum, energy])

    def positive_quantities(self, state: Vector) -> dict[str, Scalar]:
        # Unlike the pressure these are concave, as the limiters need, and they make it positive.
        densities, momentum, energy = self._split(state)
        return {
            "density": _total(densities),
            "molar_density": dot(densities, self.gas_constant),
            "heat_capacity": dot(densities, self.heat_capacities),
            "internal_energy": energy - 0.5 * dot(momentum, momentum) * (1 / _total(densities)),
        }

    def primitives(self, state: Vector) -> Vector:
        node = self.node(state)
        return Vector([*state[: self._count], *node.velocity, node.temperature])

    def node(self, state: Vector, **coefficients: Any) -> MixtureNode:
        densities, momentum, _ = self._split(state)
        density, moles, capacity, internal = GasMixture.positive_quantities(self, state).values()
        temperature, coldness = internal * (1 / capacity), capacity / internal
        node = MixtureNode(
            state=state,
            density=density,
            velocity=momentum / density,
            pressure=moles * temperature,
            temperature=temperature,
            sound_speed=sqrt((1 + moles * (1 / capacity)) * moles * temperature * (1 / density)),
            mole_fractions=Vector(x * r for x, r in zip(densities, self.gas_constant, strict=True))
            / moles,
            molar_density=moles,
            heat_capacity=capacity,
            coldness=coldness,
            log_molar_density=log(moles),
            log_coldness=log(coldness),
        )
        return with_fields(node, **coefficients)

    def flux(self, node: MixtureNode, normal: Vector) -> Vector:
        speed = dot(node.velocity, normal)
        return node.state * speed + Vector([*[0.0] * self._count, *normal, speed]) * node.pressure

    def wave_speed(self, node: MixtureNode, normal: Vector) -> Scalar:
        return absolute(dot(node.velocity, normal)) + node.sound_speed

    def outflow_mach(self, node: MixtureNode, normal: Vector) -> Scalar:
        return dot(node.velocity, normal) / node.sound_speed

    def entropy(self, node: MixtureNode) -> Scalar:
        mixing = 0.5 * dot(node.mole_fractions, node.mole_fractions)
        return (
            node.molar_density * (node.log_molar_density + mixing)
            + node.heat_capacity * node.log_coldness
        )

    def entropy_variables(self, node: MixtureNode) -> Vector:
        molar = node.log_molar_density + 1 - 0.5 * dot(node.mole_fractions, node.mole_fractions)
        kinetic = 0.5 * node.coldness * dot(node.velocity, node.velocity)
        species = zip(node.mole_fractions, self.gas_constant, self.heat_capacities, strict=True)
        first = [r * (molar + x) + c * (node.log_coldness + 1) - kinetic for x, r, c in species]
        return Vector([*first, *(node.velocity * node.coldness), -node.coldness])

    def force_terms(self, node: MixtureNode, force: Vector) -> Vector:
        return Vector([*[0.0] * self._count, *force, dot(force, node.velocity)])

    def bounded_fractions(self) -> MassFractions:
        return MassFractions(species := tuple(range(self._count)), species)

    def indicator_quantity(self, node: MixtureNode) -> Scalar:
        return node.density * node.pressure

    @hook
    def derived_fields(self) -> dict[str, FieldFormula]:
        count = self._count

        def mach(primitives: Vector, gradient: Gradient) -> Scalar:
            (densities, velocity, _), pressure = self._split(primitives), self._pressure(primitives)
            gamma = 1 + dot(densities, self.gas_constant) / dot(densities, self.heat_capacities)
            return sqrt(absolute(_total(densities) * dot(velocity, velocity) / (gamma * pressure)))

        def schlieren(primitives: Vector, gradient: Gradient) -> Scalar:
            slope = _total(map(gradient, range(count)))
            return sqrt(dot(slope, slope))

        def mass_fraction(k: int) -> FieldFormula:
            return lambda primitives, _: primitives[k] / _total(primitives[:count])

        return {
            "density": lambda primitives, _: _total(primitives[:count]),
            "velocity": primitive_variable(slice(count, count + self.dimension)),
            "temperature": primitive_variable(count + self.dimension),
            "pressure": lambda primitives, _: self._pressure(primitives),
            "mach": mach,
            "schlieren": schlieren,
            **{f"rho{k + 1}": primitive_variable(k) for k in range(count)},
            **{f"mass_fraction{k + 1}": mass_fraction(k) for k in range(count)},
        }

    def _pressure(self, primitives: Vector) -> Scalar:
        return dot(primitives[: self._count], self.gas_constant) * primitives[-1]

    @hook
    def probed_fields(self, primitives: Vector) -> dict[str, Scalar]:
        return {"p": self._pressure(primitives)}
