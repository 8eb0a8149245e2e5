"""The thermodynamics and the inviscid flux of a perfect gas, in any dimension."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, cast

import numpy as np
from mpi4py import MPI

from sbp_firedrake.constants import is_ufl, require_constant, value_of
from sbp_firedrake.equations.base import Equations, MassFractions
from sbp_firedrake.equations.gas.tracers import plus_dot, tracer_names
from sbp_firedrake.equations.nodes import EMPTY, with_fields
from sbp_firedrake.parallel import warn
from sbp_firedrake.symbolic import Scalar, Vector, absolute, dot, log, log_jump, mean, sqrt


class GasNode(NamedTuple):
    """A gas node holds what the fluxes need at one point.

    With tracers it also has the Vector `tracers`, of their mass fractions.

    Attributes
    ----------
    state
        The conserved variables.
    density, velocity, pressure, temperature, sound_speed
        The values of ρ, u, p, T and c.
    energy
        The total energy per unit mass.
    beta, z1
        The variables β = ρ/(2p) of Chandrashekar and z₁ = √(ρ/p) of Ismail and Roe.
    log_density, log_beta
        The logarithms that the logarithmic means and the entropy share.
    """

    state: Vector
    density: Scalar
    velocity: Vector
    pressure: Scalar
    temperature: Scalar
    energy: Scalar
    beta: Scalar
    z1: Scalar
    log_density: Scalar
    log_beta: Scalar
    sound_speed: Scalar


_NAMES = {
    "primitive_names": ("rho", "u1", "u2", "u3", "T"),
    "conserved_names": ("mass", "momentum1", "momentum2", "momentum3", "energy"),
}
# A subclass that replaces any of these takes care of its further unknowns itself.
_PHYSICS = ("conserved", "primitives", "node", "flux")


def split(values: Vector) -> tuple[Scalar, Vector, Scalar]:
    """Return the mass, momentum and energy parts. In 3D there may be more after them."""
    last = min(len(values), 5) - 1
    return values[0], values[1:last], values[last]


@dataclass(frozen=True)
class PerfectGas(Equations):
    """A perfect gas has p = ρRT. Its formulas take the dimension from their arguments' lengths."""

    gamma: Any = 1.4
    gas_constant: Any = 1.0
    tracers: Sequence[str] = field(default=(), kw_only=True)

    dimension = 3
    primitive_names, conserved_names = _NAMES.values()
    vectors = (1,)

    def __post_init__(self) -> None:
        vars(self)["tracers"] = tracer_names(self.tracers)
        self._name_variables()
        self.check_constants()
        if value_of(self.gamma) > 3:
            warn(
                MPI.COMM_WORLD,
                f"gamma is {value_of(self.gamma):g}, and no perfect gas has more than 3. "
                "The arguments are in the order (gamma, gas_constant).",
            )

    def check_constants(self) -> None:
        self._keep_constant("gamma", above=1)
        self._keep_constant("gas_constant", above=0)

    def _keep_constant(self, name: str, **limits: float) -> None:
        object.__setattr__(self, name, require_constant(name, getattr(self, name), **limits))

    def state_constants(self) -> dict[str, float]:
        return {"gamma": value_of(self.gamma), "gas_constant": value_of(self.gas_constant)}

    def in_dimension(self, dimension: int) -> Self:
        if dimension == self.dimension:
            return self
        gas = copy.copy(self)
        vars(gas)["dimension"] = dimension
        gas._name_variables()
        return gas

    def _name_variables(self) -> None:
        owner = type(self).__name__
        for attribute, prefix in [("primitive_names", ""), ("conserved_names", "mass_")]:
            names, own = tuple(getattr(type(self), attribute)), _NAMES[attribute]
            if own[4] in names[:4]:
                if (
                    type(self).dimension < 3
                    or type(self).in_dimension is not PerfectGas.in_dimension
                ):
                    continue  # The subclass fits its names to the mesh itself.
                raise TypeError(
                    f"The {attribute} of {owner} must start with the gas's five in 3D, which are "
                    f'shortened to fit the mesh. For a passive scalar, use {owner}(tracers=("c",)).'
                )
            added = [prefix + each for each in (*self.model_names, *self.tracers)]
            if added or self.dimension < 3 or attribute in vars(self):
                vars(self)[attribute] = (*names[: 1 + self.dimension], *names[4:], *added)
        if (self.tracers or self.model_names) and not self.tracer_names:
            raise TypeError(f"{owner} has further unknowns of its own, and so can take no others.")

    @property
    def model_names(self) -> tuple[str, ...]:
        """These name the variables of a turbulence model, which come first among the tracers."""
        return ()

    @property
    def tracer_names(self) -> tuple[str, ...]:
        """These name all that the gas carries. Names that a subclass merely appends count too."""
        appended: tuple[str, ...] = tuple(type(self).primitive_names[5:])
        if appended and (
            self.model_names
            or any(getattr(type(self), x) is not getattr(PerfectGas, x) for x in _PHYSICS)
        ):
            return ()
        return (*appended, *self.model_names, *self.tracers)

    def split(self, values: Vector) -> tuple[Scalar, Vector, Scalar, Vector]:
        """Split a state, a flux or the primitive variables into their parts.

        Parameters
        ----------
        values
            One entry for each variable.

        Returns
        -------
        tuple
            The parts of the mass, the momentum, the energy and the tracers.
        """
        count, has_more = len(self.tracer_names), len(type(self).primitive_names) > 5
        end = min(len(values) - count, self.dimension + 2 if has_more else 5)
        return values[0], values[1 : end - 1], values[end - 1], Vector(values[end : end + count])

    def mass_fractions(self, node: GasNode) -> Vector:
        """Return the values of the tracers.

        Parameters
        ----------
        node
            The values at a point, from `node`.

        Returns
        -------
        Vector
            Each tracer's Y, which is its mass per unit mass of the gas.
        """
        return cast(Any, node).tracers if self.tracer_names else EMPTY

    def bounded_fractions(self) -> MassFractions | None:
        rows = range(self.dimension + 2, self.dimension + 2 + len(self.tracer_names))[
            len(self.model_names) :
        ]
        return MassFractions(tuple(rows), (0,)) if rows else None

    def force_terms(self, node: GasNode, force: Vector) -> Vector:
        more = [0.0] * (len(node.state) - len(force) - 2)
        return Vector([0.0, *force, dot(force, node.velocity), *more])

    @property
    def heat_capacity(self) -> Scalar:
        """This is the specific heat at constant pressure, c_p = γR/(γ − 1)."""
        return self.gamma * self.gas_constant / (self.gamma - 1)

    def conserved(self, primitives: Vector) -> Vector:
        density, velocity, temperature, tracers = self.split(primitives)
        internal = self.gas_constant / (self.gamma - 1) * temperature
        return (
            Vector([1.0, *velocity, internal + 0.5 * dot(velocity, velocity), *tracers]) * density
        )

    def primitives(self, state: Vector) -> Vector:
        if is_ufl(state):
            raise TypeError("For the primitive variables of a Function, use scheme.primitives(q).")
        density, momentum, _, tracers = self.split(state)
        temperature = self._pressure(state) * (1 / density) * (1 / self.gas_constant)
        return Vector([density, *(momentum / density), temperature, *(tracers / density)])

    def _pressure(self, state: Vector) -> Scalar:
        density, momentum, energy, _ = self.split(state)
        return (self.gamma - 1) * (energy - 0.5 * dot(momentum, momentum) * (1 / density))

    def positive_quantities(self, state: Vector) -> dict[str, Scalar]:
        return {"density": state[0], "pressure": self._pressure(state)}

    def node(self, state: Vector, **coefficients: Any) -> GasNode:
        _, velocity, temperature, tracers = self.split(self.primitives(state))
        density, pressure = state[0], self._pressure(state)
        beta = 0.5 * density / pressure
        node = GasNode(
            state=state,
            density=density,
            velocity=velocity,
            pressure=pressure,
            temperature=temperature,
            energy=self.split(state)[2] * (1 / density),
            beta=beta,
            z1=sqrt(2 * beta),
            log_density=log(density),
            log_beta=log(beta),
            sound_speed=sqrt(self.gamma * self.gas_constant * temperature),
        )
        return with_fields(node, **({"tracers": tracers} if len(tracers) else {}), **coefficients)

    def enthalpy(self, node: GasNode) -> Scalar:
        """Return the total enthalpy.

        Parameters
        ----------
        node
            The values at a point, from `node`.

        Returns
        -------
        Scalar
            E + p/ρ, per unit mass.
        """
        return node.energy + self.gas_constant * node.temperature

    def sound_speed(self, node: GasNode) -> Scalar:
        """Return the speed of sound.

        Parameters
        ----------
        node
            The values at a point, from `node`.

        Returns
        -------
        Scalar
            √(γRT).
        """
        return node.sound_speed

    def flux(self, node: GasNode, normal: Vector) -> Vector:
        normal_velocity = dot(node.velocity, normal)
        work = Vector([0.0, *normal, normal_velocity, *[0.0] * len(self.tracer_names)])
        return node.state * normal_velocity + work * node.pressure

    def wave_speed(self, node: GasNode, normal: Vector) -> Scalar:
        return absolute(dot(node.velocity, normal)) + self.sound_speed(node)

    def outflow_mach(self, node: GasNode, normal: Vector) -> Scalar:
        return dot(node.velocity, normal) / self.sound_speed(node)

    def state_change(self, node: GasNode, change: Vector) -> Vector:
        (mass, momentum, energy, tracers), fractions = self.split(change), self.mass_fractions(node)
        mass, velocity, pressure = plus_dot(mass, fractions, tracers), node.velocity, node.pressure
        work = dot(velocity, momentum)
        common = mass + work + self.enthalpy(node) * energy
        impulse = momentum * pressure
        density = node.density * common - pressure * energy
        sound = node.sound_speed * node.sound_speed / (self.gamma - 1)
        heat = self.enthalpy(node) * node.density * common - pressure * (mass + sound * energy)
        return Vector(
            [
                density,
                *(velocity * (node.density * common) + impulse),
                heat,
                *(fractions * density + tracers * node.density),
            ]
        )

    def rotation(self, matrix: np.ndarray) -> np.ndarray:
        whole, momentum = super().rotation(matrix), slice(1, 1 + len(matrix))
        whole[momentum, momentum] = matrix
        return whole

    def indicator_quantity(self, node: GasNode) -> Scalar:
        return node.density * node.pressure

    def entropy(self, node: GasNode) -> Scalar:
        """Return the mathematical entropy.

        Parameters
        ----------
        node
            The values at a point, from `node`.

        Returns
        -------
        Scalar
            −ρs/R, with s = c_v log(p/ρ^γ). Each tracer adds ρY²/2.
        """
        specific, fractions = (
            node.log_density + (node.log_beta + math.log(2)) / (self.gamma - 1),
            self._entropic_fractions(node),
        )
        return node.density * plus_dot(specific, fractions * 0.5, fractions)

    def entropy_variables(self, node: GasNode) -> Vector:
        first, *others = self._variables_with_fractions(node)
        count, fractions = len(self.model_names), self._entropic_fractions(node)
        start = len(node.velocity) + 1
        others[start : start + count] = [0.0] * count
        return Vector([plus_dot(first, fractions * -0.5, fractions), *others])

    def _entropic_fractions(self, node: GasNode) -> Vector:
        """Return the tracers that have a part in the entropy, as a model's variables have not."""
        return self.mass_fractions(node)[len(self.model_names) :]

    def _variables_with_fractions(self, node: GasNode) -> Vector:
        """Return the entropy variables of the gas alone, and then all that it carries."""
        first = (
            node.log_density
            + (node.log_beta + math.log(2) + self.gamma) / (self.gamma - 1)
            - node.beta * dot(node.velocity, node.velocity)
        )
        return Vector([first, *self._other_variables(node)])

    def _other_variables(self, node: GasNode) -> Vector:
        return self.gradient_variables(node)[: len(node.state) - 1]

    def mortar_variables(self, node: GasNode) -> Vector:
        # Without the tracers' part of the first variable, the gas does not feel them.
        return (
            self._variables_with_fractions(node)
            if self.tracer_names
            else self.entropy_variables(node)
        )

    def gradient_variables(self, node: GasNode) -> Vector:
        """Return all the entropy variables but the first.

        Parameters
        ----------
        node
            The values at a point, from `node`.

        Returns
        -------
        Vector
            (u, −1)/(RT), and then each tracer's Y.
        """
        return Vector(
            [*(Vector([*node.velocity, -1.0]) * (2 * node.beta)), *self.mass_fractions(node)]
        )

    def entropy_variable_jump(self, a: GasNode, b: GasNode) -> Vector:
        """Return the jump in the entropy variables, reusing the two-point fluxes' logarithms.

        Parameters
        ----------
        a, b
            The nodes on the two sides.

        Returns
        -------
        Vector
            w(b) − w(a), in which a turbulence model's variables count as tracers.
        """
        first = (
            log_jump(a.log_density, b.log_density)
            + log_jump(a.log_beta, b.log_beta) * (1 / (self.gamma - 1))
            - (b.beta * dot(b.velocity, b.velocity) - a.beta * dot(a.velocity, a.velocity))
        )
        at_a, at_b = self.mass_fractions(a), self.mass_fractions(b)
        first = plus_dot(first, mean(at_a, at_b), at_a - at_b)
        return Vector([first, *(self._other_variables(b) - self._other_variables(a))])
