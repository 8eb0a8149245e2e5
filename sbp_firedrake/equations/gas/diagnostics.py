"""The fields, integrals and statistics that the outputs write for a perfect gas."""

from itertools import combinations_with_replacement

from sbp_firedrake.equations.gas.thermodynamics import GasNode, PerfectGas
from sbp_firedrake.equations.hooks import (
    FieldFormula,
    Gradient,
    Moments,
    parts_of,
    primitive_variable,
    variances,
)
from sbp_firedrake.symbolic import Scalar, Vector, absolute, dot, sqrt


class GasFormulas:
    """These formulas give a gas's fields from its primitive variables and their gradients."""

    def __init__(self, gas: PerfectGas) -> None:
        self._gas, self._parts = gas, parts_of(gas)

    def fields(self) -> dict[str, FieldFormula]:
        """Return the formulas of the fields by name."""
        parts = self._parts
        fields: dict[str, FieldFormula] = {
            "density": lambda primitives, _: primitives[parts.density],
            "velocity": lambda primitives, _: primitives[parts.velocity],
            "temperature": lambda primitives, _: primitives[parts.temperature],
            "pressure": lambda primitives, _: self.pressure(primitives),
            "mach": self._mach,
            "schlieren": self._schlieren,
        }
        if self._gas.dimension > 1:
            fields |= {"vorticity": self._vorticity, "q_criterion": self._q_criterion}
        for k, name in enumerate(self._gas.tracer_names, parts.temperature + 1):
            fields[name] = primitive_variable(k)
        return fields

    def integrands(self) -> dict[str, FieldFormula]:
        """Return the formulas of the kinetic energy and the enstrophy per unit volume."""
        integrands: dict[str, FieldFormula] = {"kinetic_energy": self._kinetic_energy}
        if self._gas.dimension > 1:
            integrands["enstrophy"] = self._enstrophy
        return integrands

    def pressure(self, primitives: Vector) -> Scalar:
        """Return ρRT."""
        parts = self._parts
        return primitives[parts.density] * self._gas.gas_constant * primitives[parts.temperature]

    def _mach(self, primitives: Vector, gradient: Gradient) -> Scalar:
        gas, velocity = self._gas, primitives[self._parts.velocity]
        # Without shock capturing, the temperature may dip below zero between nodes.
        temperature = absolute(primitives[self._parts.temperature])
        return sqrt(dot(velocity, velocity) / (gas.gamma * gas.gas_constant * temperature))

    def _schlieren(self, primitives: Vector, gradient: Gradient) -> Scalar:
        density_gradient = gradient(self._parts.density)
        return sqrt(dot(density_gradient, density_gradient))

    def _curl(self, gradient: Gradient) -> Vector:
        """Return the curl of the velocity, which in two dimensions has only its z component."""
        du = gradient(self._parts.velocity)
        planes = [(1, 0)] if len(du) == 2 else [(2, 1), (0, 2), (1, 0)]
        return Vector(du[i][m] - du[m][i] for i, m in planes)

    def _vorticity(self, primitives: Vector, gradient: Gradient) -> Scalar | Vector:
        curl = self._curl(gradient)
        return curl[0] if len(curl) == 1 else curl

    def _q_criterion(self, primitives: Vector, gradient: Gradient) -> Scalar:
        du = gradient(self._parts.velocity)
        axes = range(len(du))
        return -0.5 * sum(du[i][m] * du[m][i] for i in axes for m in axes)

    def _kinetic_energy(self, primitives: Vector, gradient: Gradient) -> Scalar:
        velocity = primitives[self._parts.velocity]
        return 0.5 * primitives[self._parts.density] * dot(velocity, velocity)

    def _enstrophy(self, primitives: Vector, gradient: Gradient) -> Scalar:
        curl = self._curl(gradient)
        return 0.5 * primitives[self._parts.density] * dot(curl, curl)


def _stresses(name: str, velocity: str, dimension: int) -> dict[str, tuple[str, str]]:
    pairs = combinations_with_replacement("xyz"[:dimension], 2)
    return {f"{name}_{a}{b}": (f"{velocity}_{a}", f"{velocity}_{b}") for a, b in pairs}


def gas_statistics(gas: PerfectGas, node: GasNode) -> list[Moments]:
    """Return the Reynolds averages and the density-weighted Favre averages to keep of a gas."""
    velocity, scalars = Vector(node.velocity), ("density", "temperature", "pressure")
    dimension, tracers = (
        gas.dimension,
        dict(zip(gas.tracer_names, gas.mass_fractions(node), strict=True)),
    )
    reynolds = Moments(
        {
            "density": node.density,
            "velocity": velocity,
            "temperature": node.temperature,
            "pressure": node.pressure,
            **tracers,
        },
        _stresses("reynolds_stress", "velocity", dimension) | variances(*scalars, *tracers),
        positive=scalars,
    )
    favre = Moments(
        {"favre_velocity": velocity, "favre_temperature": node.temperature}
        | {f"favre_{name}": x for name, x in tracers.items()},
        _stresses("favre_stress", "favre_velocity", dimension),
        weight="density",
        positive=("favre_temperature",),
    )
    return [reynolds, favre]
