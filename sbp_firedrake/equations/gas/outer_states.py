"""The parts from which the conditions of a gas build their outer states."""

from typing import Any

from sbp_firedrake.equations.boundary_conditions import BoundaryCondition, BoundaryPoint
from sbp_firedrake.equations.gas.thermodynamics import GasNode
from sbp_firedrake.equations.parameters import Parameter
from sbp_firedrake.symbolic import Scalar, Vector, dot


def tangential(vector: Vector, normal: Vector) -> Vector:
    return vector - normal * dot(vector, normal)


def tracer_data(condition: BoundaryCondition, gas: Any, values: Any) -> dict[str, Parameter]:
    """Return the parameter of a condition's `tracers`, if it was given any."""
    if values is None:
        return {}
    if not (count := len(gas.tracer_names) - len(gas.model_names)):
        raise ValueError(
            f"{type(condition).__name__} has tracers, but {type(gas).__name__} has none."
        )
    return {"tracers": Parameter(values, count)}


def outer_node(
    point: BoundaryPoint,
    density: Scalar,
    velocity: Vector,
    temperature: Scalar,
    chi: float | None = None,
) -> GasNode:
    """Return a node with the condition's tracers and any ρν̃/μ = `chi`, or else the inner ones."""
    gas = point.equations
    further, count = (
        list(gas.primitives(point.inner.state)[len(velocity) + 2 :]),
        len(gas.model_names),
    )
    if "tracers" in point.data:
        further[count:] = point.data["tracers"]
    if count and chi is not None:
        further[0] = (
            chi * gas.viscosity_at(point.inner._replace(temperature=temperature)) / density
            if chi
            else 0.0
        )
    return point.node(gas.conserved(Vector([density, *velocity, temperature, *further])))
