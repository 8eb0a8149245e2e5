"""Forward-mode differentiation of a kernel, statement by statement."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import pymbolic.primitives as pymbolic

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.codegen.expressions import ExpressionGraph
from sbp_firedrake.symbolic import Scalar, cos, dot, if_less, is_zero, log, sin

# Each is of the argument, the function's value and the argument's change. At a kink or a cusp they
# give 0, which is right for such products as |u| u.
_FUNCTIONS: dict[str, Callable[[Scalar, Scalar, Scalar], Scalar]] = {
    "sqrt": lambda x, value, dx: if_less(0.0, x, dx * (0.5 / value), 0.0),
    "log": lambda x, value, dx: dx * (1 / x),
    "exp": lambda x, value, dx: dx * value,
    "sin": lambda x, value, dx: dx * cos(x),
    "cos": lambda x, value, dx: -dx * sin(x),
    "tanh": lambda x, value, dx: dx * (1 - value * value),
    "abs": lambda x, value, dx: if_less(x, 0.0, -dx, if_less(0.0, x, dx, 0.0)),
}


def tangent_name(name: str) -> str:
    return f"d_{name}"


def _product_rule(factors: list[Scalar], changes: list[Scalar]) -> Scalar:
    others = [(*factors[:k], *factors[k + 1 :]) for k in range(len(factors))]
    return dot(changes, map(pymbolic.flattened_product, others))


def _power_rule(value: Scalar, base: Scalar, exponent: Scalar, changes: list[Scalar]) -> Scalar:
    slope = exponent * base ** (exponent - 1)
    if isinstance(exponent, float) and 0 < exponent < 1:
        slope = if_less(0.0, base, slope, 0.0)
    return dot(changes, [slope, 0.0 if is_zero(changes[1]) else value * log(base)])


def _chain_rule(value: Any, operands: list[Scalar], changes: list[Scalar]) -> Scalar:
    match value:
        case pymbolic.Sum():
            return pymbolic.flattened_sum([each for each in changes if not is_zero(each)])
        case pymbolic.Product():
            return _product_rule(operands, changes)
        case pymbolic.Quotient():
            return dot(changes, [1, -value]) * (1 / operands[1])
        case pymbolic.Power():
            return _power_rule(value, operands[0], operands[1], changes)
        case pymbolic.If():
            return (
                0.0
                if all(map(is_zero, changes[2:]))
                else pymbolic.If(value.condition, *changes[2:])
            )
    if value.function.name == "log_ratio":
        return dot(changes, [1 / operands[0], -(1 / operands[1])])
    return _FUNCTIONS[value.function.name](operands[0], value, changes[0])


def tangent(expression: Scalar, of_leaf: Callable[[Any], Scalar]) -> Scalar:
    """The change of an expression, given that of each variable and array entry in it."""
    graph = ExpressionGraph([expression])
    changes: list[Scalar] = []
    for value, operands in graph.nodes:
        below = [changes[each] for each in operands]
        if not operands:
            changes.append(0.0 if isinstance(value, float) else of_leaf(value))
        elif all(map(is_zero, below)):
            changes.append(0.0)
        else:
            changes.append(_chain_rule(value, [graph.nodes[each][0] for each in operands], below))
    return changes[graph.results[0]]


def tangent_kernel(kernel: Kernel, varying: Collection[str]) -> Kernel:
    """`kernel`, also carrying the change of each `varying` argument in a twin of it."""
    result, varying = kernel.without_statements(f"{kernel.name}_tangent"), set(varying)
    result.arguments += [
        replace(each, name=tangent_name(each.name))
        for each in kernel.arguments
        if each.name in varying
    ]

    for each in kernel.few:
        result.few.append(replace(each, name=tangent_name(each.name)))
        varying.add(each.name)

    def twin(leaf: Any) -> Scalar:
        variable = getattr(leaf, "aggregate", leaf)
        if variable.name not in varying:
            return 0.0
        twin = pymbolic.Variable(tangent_name(variable.name))
        return twin if leaf is variable else twin[leaf.index]

    for loops, target, value in kernel.statements:
        with result.within(loops):
            if target is None:
                for entry in (value, twin(value)):
                    if not is_zero(entry):
                        result.prefetch(entry)
                continue
            change = tangent(value, twin)
            if isinstance(target, pymbolic.Variable) and not is_zero(change):
                varying.add(target.name)
                result.declare(tangent_name(target.name))
            # The change comes first, since it may need the value that is about to be replaced.
            if is_zero(twin(target)):
                result.store([target], [value])
            else:
                result.store([twin(target), target], [change, value])
    return result
