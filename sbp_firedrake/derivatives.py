"""Forward-mode differentiation of the expressions that the physics returns."""

from collections.abc import Callable
from typing import Any

import pymbolic.primitives as pymbolic

from sbp_firedrake.expressions import ExpressionGraph
from sbp_firedrake.symbolic import Scalar, Vector, cos, dot, if_less, is_zero, log, sin

# Each rule takes the argument, the function's value and the argument's tangent. At a kink or a cusp
# it gives 0, which is right for such products as |u| u.
_FUNCTIONS: dict[str, Callable[[Scalar, Scalar, Scalar], Scalar]] = {
    "sqrt": lambda x, value, dx: if_less(0.0, x, dx * (0.5 / value), 0.0),
    "log": lambda x, value, dx: dx * (1 / x),
    "exp": lambda x, value, dx: dx * value,
    "sin": lambda x, value, dx: dx * cos(x),
    "cos": lambda x, value, dx: -dx * sin(x),
    "tanh": lambda x, value, dx: dx * (1 - value * value),
    "abs": lambda x, value, dx: if_less(x, 0.0, -dx, if_less(0.0, x, dx, 0.0)),
}


def _product_rule(factors: list[Scalar], tangents: list[Scalar]) -> Scalar:
    others = [(*factors[:k], *factors[k + 1 :]) for k in range(len(factors))]
    return dot(tangents, map(pymbolic.flattened_product, others))


def _power_rule(value: Scalar, base: Scalar, exponent: Scalar, tangents: list[Scalar]) -> Scalar:
    slope = exponent * base ** (exponent - 1)
    if isinstance(exponent, float) and 0 < exponent < 1:
        slope = if_less(0.0, base, slope, 0.0)
    return dot(tangents, [slope, 0.0 if is_zero(tangents[1]) else value * log(base)])


def _chain_rule(value: Any, operands: list[Scalar], tangents: list[Scalar]) -> Scalar:
    match value:
        case pymbolic.Sum():
            return pymbolic.flattened_sum([each for each in tangents if not is_zero(each)])
        case pymbolic.Product():
            return _product_rule(operands, tangents)
        case pymbolic.Quotient():
            return dot(tangents, [1, -value]) * (1 / operands[1])
        case pymbolic.Power():
            return _power_rule(value, operands[0], operands[1], tangents)
        case pymbolic.If():
            return (
                0.0
                if all(map(is_zero, tangents[2:]))
                else pymbolic.If(value.condition, *tangents[2:])
            )
    if value.function.name == "log_ratio":
        return dot(tangents, [1 / operands[0], -(1 / operands[1])])
    return _FUNCTIONS[value.function.name](operands[0], value, tangents[0])


def tangent(expression: Scalar, of_leaf: Callable[[Any], Scalar]) -> Scalar:
    """Return the tangent of an expression, given that of each variable and array entry in it."""
    graph = ExpressionGraph([expression])
    tangents: list[Scalar] = []
    for value, operands in graph.nodes:
        below = [tangents[each] for each in operands]
        if not operands:
            tangents.append(0.0 if isinstance(value, float) else of_leaf(value))
        elif all(map(is_zero, below)):
            tangents.append(0.0)
        else:
            tangents.append(_chain_rule(value, [graph.nodes[each][0] for each in operands], below))
    return tangents[graph.results[0]]


def gradient(expression: Scalar, variables: Vector) -> Vector:
    """Return the derivatives of an expression with respect to some placeholders."""

    def derivative(variable: Scalar) -> Scalar:
        return tangent(expression, lambda leaf: float(leaf is variable))

    return Vector(map(derivative, variables))
