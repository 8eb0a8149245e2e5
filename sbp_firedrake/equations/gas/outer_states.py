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
    if not gas.tracer_names:
        raise ValueError(
            f"{type(condition).__name__} has tracers, but {type(gas).__name__} has none."
        )
    return {"tracers": Parameter(values, len(gas.tracer_names))}


def outer_node(
    point: BoundaryPoint, density: Scalar, velocity: Vector, temperature: Scalar
) -> GasNode:
    """Return a node with the condition's tracers, or else with those of the inner state."""
    gas = point.equations
    further = point.data.get("tracers", gas.primitives(point.inner.state)[len(velocity) + 2 :])
    return point.node(gas.conserved(Vector([density, *velocity, temperature, *further])))
