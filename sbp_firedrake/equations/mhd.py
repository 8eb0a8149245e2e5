"""Ideal magnetohydrodynamics, with Powell's terms and hyperbolic divergence cleaning.

This is the GLM-MHD system of Derigs et al. (J. Comput. Phys. 364, 2018). Its entropy is the gas's.
"""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import firedrake as fd

from sbp_firedrake.constants import require_constant, value_of
from sbp_firedrake.equations.base import Equations, TwoPointFunction, central
from sbp_firedrake.equations.gas.fluxes import mass_flux_and_twice_energy
from sbp_firedrake.equations.gas.thermodynamics import PerfectGas
from sbp_firedrake.equations.hooks import FieldFormula, Gradient, hook, primitive_variable
from sbp_firedrake.equations.nodes import Node, with_fields
from sbp_firedrake.symbolic import Scalar, Vector, absolute, dot, maximum, sqrt

# These are places in the primitive variables, and also in the conserved ones.
_VELOCITY, _PRESSURE, _FIELD, _PSI = slice(1, 4), 4, slice(5, 8), 8


def _in_3d(vector: Vector) -> Vector:
    return Vector([*vector, *[0.0] * (3 - len(vector))])


def _half_square(values: Vector) -> Scalar:
    return 0.5 * dot(values, values)


def hindenlang_gassner(mhd: "IdealMHD", a: Node, b: Node, normal: Vector) -> Vector:
    """Return the entropy-conservative flux that extends Ranocha's to MHD.

    See Hindenlang and Gassner, at the conference HONOM, 2019.
    """
    # The products with half the normal turn means into sums, and serve Powell's terms too.
    half, speed = _in_3d(normal * 0.5), mhd.speed_of_cleaning
    field_a, field_b = a.magnetic_field, b.magnetic_field
    flow_a, flow_b, through_a, through_b = (
        dot(x, half) for x in (a.velocity, b.velocity, field_a, field_b)
    )
    mass, twice_energy = mass_flux_and_twice_energy(mhd.gas, a, b, flow_a + flow_b)
    product, half_mass = dot(field_a, field_b), 0.5 * mass
    momentum = (a.velocity + b.velocity) * half_mass + half * (a.pressure + b.pressure + product)
    momentum = momentum - field_b * through_a - field_a * through_b
    energy = (
        half_mass * twice_energy
        + flow_a * (b.pressure + product)
        + flow_b * (a.pressure + product)
        + through_a * (speed * b.psi - dot(a.velocity, field_b))
        + through_b * (speed * a.psi - dot(b.velocity, field_a))
    )
    induction = half * (speed * (a.psi + b.psi)) + field_a * flow_a + field_b * flow_b
    induction = induction - a.velocity * through_a - b.velocity * through_b
    return Vector([mass, *momentum, energy, *induction, speed * (through_a + through_b)])


class IdealMHD(Equations):
    """These are the equations of ideal magnetohydrodynamics, in units with μ₀ = 1.

    A state is (ρ, u₁, u₂, u₃, p, B₁, B₂, B₃, ψ) in any dimension. The generalized Lagrange
    multiplier ψ starts at zero, and carries errors in ∇·B away as waves. The total energy includes
    ½|B|² + ½ψ². The default volume flux, ``"hindenlang_gassner"``, is entropy conservative.

    Parameters
    ----------
    gamma
        The ratio of specific heats: a number or a Constant.
    cleaning_speed
        The speed c_h of those waves relative to the gas: a number or a Constant. By default it is
        renewed before each step, so that they are just as fast as the fastest wave in the mesh.

    Examples
    --------
    >>> mesh = fd.PeriodicUnitSquareMesh(8, 8, quadrilateral=True)
    >>> scheme = sbp.Discretization(mesh, sbp.IdealMHD(), degree=3)
    >>> q = scheme.interpolate((1.0, 0.1, 0.0, 0.0, 1.0, 0.5, 0.5, 0.0, 0.0))
    """

    primitive_names = ("rho", "u1", "u2", "u3", "p", "B1", "B2", "B3", "psi")
    conserved_names = (
        "mass",
        "momentum1",
        "momentum2",
        "momentum3",
        "energy",
        "B1",
        "B2",
        "B3",
        "psi",
    )
    vectors = (_VELOCITY.start, _FIELD.start)
    volume_fluxes: ClassVar[Mapping[str, TwoPointFunction]] = {
        "hindenlang_gassner": hindenlang_gassner,
        "central": central,
    }

    def __init__(self, gamma: Any = 5 / 3, *, cleaning_speed: Any = None) -> None:
        self.gamma, self.cleaning_speed, self.dimension = gamma, cleaning_speed, 3
        self.check_constants()
        self.gas, self._maxima = PerfectGas(self.gamma), (1.0, 0.0)

    def check_constants(self) -> None:
        self.gamma = require_constant("gamma", self.gamma, above=1)
        if self.cleaning_speed is not None:
            self.cleaning_speed = require_constant(
                "cleaning_speed", self.cleaning_speed, at_least=0
            )

    def state_constants(self) -> dict[str, float]:
        return {"gamma": value_of(self.gamma)}

    def in_dimension(self, dimension: int) -> Self:
        mhd = copy.copy(self)
        mhd.dimension, mhd._maxima = dimension, (fd.Constant(1.0), fd.Constant(0.0))
        return mhd

    @property
    def speed_of_cleaning(self) -> Scalar:
        """This is c_h: the given `cleaning_speed`, or an expression that follows the flow."""
        fastest_wave, fastest_flow = self._maxima
        return fastest_wave - fastest_flow if self.cleaning_speed is None else self.cleaning_speed

    def mesh_maxima(self, node: Node) -> Mapping[Any, Scalar]:
        if self.cleaning_speed is not None:
            return {}
        flow = node.velocity[: self.dimension]
        speed, fast = sqrt(dot(flow, flow)), sqrt(self._fast_speed_squared(node))
        return dict(zip(self._maxima, (speed + fast, speed), strict=True))

    def _gas_state(self, state: Vector) -> Vector:
        return Vector([*state[:_PRESSURE], state[_PRESSURE] - _half_square(state[_FIELD.start :])])

    def conserved(self, primitives: Vector) -> Vector:
        density, velocity, magnetic = (
            primitives[0],
            primitives[_VELOCITY],
            primitives[_FIELD.start :],
        )
        energy = primitives[_PRESSURE] * (1 / (self.gamma - 1)) + density * _half_square(velocity)
        return Vector([density, *(velocity * density), energy + _half_square(magnetic), *magnetic])

    def primitives(self, state: Vector) -> Vector:
        density, pressure = self.gas.positive_quantities(self._gas_state(state)).values()
        return Vector([density, *(state[_VELOCITY] / density), pressure, *state[_FIELD.start :]])

    def positive_quantities(self, state: Vector) -> dict[str, Scalar]:
        return self.gas.positive_quantities(self._gas_state(state))

    def node(self, state: Vector, **coefficients: Any) -> Node:
        # The node has a gas's fields, with R = 1 and without the magnetic energy.
        node = self.gas.node(self._gas_state(state))._replace(state=state)
        magnetic = {"magnetic_field": state[_FIELD], "psi": state[_PSI]}
        helicity = dot(node.velocity, state[_FIELD])
        return with_fields(node, **magnetic, cross_helicity=helicity, **coefficients)

    def flux(self, node: Node, normal: Vector) -> Vector:
        normal, field, speed = _in_3d(normal), node.magnetic_field, self.speed_of_cleaning
        flow, through = dot(node.velocity, normal), dot(field, normal)
        pressure = node.pressure + _half_square(field)
        momentum = node.state[_VELOCITY] * flow + normal * pressure - field * through
        # The energy of ψ is carried by the non-conservative term instead.
        enthalpy = node.state[_PRESSURE] - 0.5 * node.psi * node.psi + pressure
        energy = flow * enthalpy + through * (speed * node.psi - node.cross_helicity)
        induction = field * flow - node.velocity * through + normal * (speed * node.psi)
        return Vector([node.density * flow, *momentum, energy, *induction, speed * through])

    def nonconservative(self, inner: Node, outer: Node, normal: Vector) -> Vector:
        normal, velocity, field = _in_3d(normal), inner.velocity, inner.magnetic_field
        divergence = dot(outer.magnetic_field, normal) - dot(field, normal)
        transport = dot(velocity, normal) * (outer.psi - inner.psi)
        energy = inner.cross_helicity * divergence + inner.psi * transport
        return Vector([0.0, *(field * divergence), energy, *(velocity * divergence), transport])

    def _fast_speed_squared(self, node: Node) -> Scalar:
        """Return the square of the fast magnetosonic speed across the field, its largest value."""
        return (self.gamma * node.pressure + dot(node.magnetic_field, node.magnetic_field)) * (
            1 / node.density
        )

    def _relative_speed(self, node: Node, normal: Vector) -> Scalar:
        across, through = self._fast_speed_squared(node), dot(node.magnetic_field, _in_3d(normal))
        along = 4 * self.gamma * node.pressure * (through * (1 / node.density)) ** 2
        return sqrt(0.5 * (across + sqrt(maximum(across * across - along, 0.0))))

    def wave_speed(self, node: Node, normal: Vector) -> Scalar:
        relative = maximum(self._relative_speed(node, normal), self.speed_of_cleaning)
        return absolute(dot(node.velocity, _in_3d(normal))) + relative

    def entropy(self, node: Node) -> Scalar:
        return self.gas.entropy(node)

    def entropy_variables(self, node: Node) -> Vector:
        magnetic = Vector([*node.magnetic_field, node.psi])
        return Vector([*self.gas.entropy_variables(node), *(magnetic * (2 * node.beta))])

    def state_change(self, node: Node, change: Vector) -> Vector:
        *others, energy = self.gas.state_change(node, change[: _FIELD.start])
        magnetic = Vector([*node.magnetic_field, node.psi])
        found = (change[_FIELD.start :] + magnetic * change[_PRESSURE]) * node.temperature
        return Vector([*others, energy + dot(magnetic, found), *found])

    def force_terms(self, node: Node, force: Vector) -> Vector:
        return Vector([0.0, *_in_3d(force), dot(_in_3d(force), node.velocity), *[0.0] * 4])

    def indicator_quantity(self, node: Node) -> Scalar:
        return node.density * node.pressure

    def _divergence(self, primitives: Vector, gradient: Gradient) -> Scalar:
        return sum(gradient(_FIELD.start + m)[m] for m in range(self.dimension))

    @hook
    def derived_fields(self) -> dict[str, FieldFormula]:
        def schlieren(primitives: Vector, gradient: Gradient) -> Scalar:
            return sqrt(dot(gradient(0), gradient(0)))

        fields = {"density": primitive_variable(0), "pressure": primitive_variable(_PRESSURE)}
        # A vector field lies in the mesh's space, so the other components are scalars.
        for name, place in [("velocity", _VELOCITY), ("magnetic_field", _FIELD)]:
            fields[name] = primitive_variable(slice(place.start, place.start + self.dimension))
            for k in range(place.start + self.dimension, place.stop):
                fields[self.primitive_names[k]] = primitive_variable(k)
        return fields | {
            "magnetic_pressure": lambda primitives, _: _half_square(primitives[_FIELD]),
            "psi": primitive_variable(_PSI),
            "div_b": self._divergence,
            "schlieren": schlieren,
        }

    @hook
    def integrated_fields(self) -> dict[str, FieldFormula]:
        return {
            "kinetic_energy": lambda primitives, _: (
                primitives[0] * _half_square(primitives[_VELOCITY])
            ),
            "magnetic_energy": lambda primitives, _: _half_square(primitives[_FIELD]),
            "div_b_squared": lambda primitives, gradient: (
                self._divergence(primitives, gradient) ** 2
            ),
        }
