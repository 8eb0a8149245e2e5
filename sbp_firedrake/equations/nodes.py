"""The nodes of any equations, made from a state and the values of the equations' coefficients.

The kernels hold the coefficients at a node as one flat Vector, in the order of their names.
"""

import inspect
import math
from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np

from sbp_firedrake.constants import is_ufl
from sbp_firedrake.equations.parameters import Parameter
from sbp_firedrake.symbolic import Scalar, Vector, placeholders

# A NamedTuple of scalars and Vectors, one of which is `state`: the conserved variables.
Node = Any

EMPTY = Vector(())
_SHAPES = "_sbp_coefficient_shapes"


@cache
def node_type(*fields: str) -> Any:
    """Return the NamedTuple with these `fields`."""
    return namedtuple("Node", fields)


def with_fields(node: Node, **fields: Any) -> Node:
    """Return a node that has these `fields` after its own."""
    return node_type(*node._fields, *fields)(*node, **fields) if fields else node


def coefficients_of(equations: Any) -> Mapping[str, Any]:
    """Return the equations' `coefficients`, or none if their method `node` takes none."""
    given = equations.coefficients
    if not isinstance(given, Mapping) or not given:
        return {}
    return given if len(inspect.signature(equations.node).parameters) > 1 else {}


def _is_function(value: Any) -> bool:
    return callable(value) and not is_ufl(value)


def find_coefficient_shapes(equations: Any, points: np.ndarray) -> None:
    """Call each coefficient that is a function f(x, t) at some `points`, to learn its shape."""
    for name, value in coefficients_of(equations).items():
        if not (isinstance(name, str) and name.isidentifier()) or name == "state" or name[0] == "_":
            raise ValueError(
                f"{name!r:.80} cannot name a coefficient of {type(equations).__name__}, since it "
                "becomes an argument of node(state, **coefficients)."
            )
        if _is_function(value):
            with np.errstate(all="ignore"):
                shape = np.shape(value(points.copy(), 0.0))[1:]
            vars(equations)[_SHAPES] = vars(equations).get(_SHAPES, {}) | {name: shape}


def coefficient_shapes(equations: Any) -> dict[str, tuple[int, ...]]:
    """Return the shape of each coefficient, which is () for a scalar."""

    def shape(name: str, value: Any) -> tuple[int, ...]:
        if isinstance(value, Parameter):
            return (value.size,) if value.size > 1 else ()
        if _is_function(value):
            return vars(equations).get(_SHAPES, {}).get(name, ())
        if isinstance(value, list | tuple):
            return (len(value),)
        return value.ufl_shape if is_ufl(value) else np.shape(value)

    shapes = {name: shape(name, value) for name, value in coefficients_of(equations).items()}
    for name, found in shapes.items():
        if len(found) > 1:
            raise ValueError(
                f"The coefficient {name!r} must be a scalar or a vector, not of shape {found}."
            )
    return shapes


def coefficient_columns(equations: Any) -> dict[str, slice]:
    """Return where each coefficient is in the flat Vector."""
    shapes = coefficient_shapes(equations)
    ends = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()
    return dict(zip(shapes, map(slice, ends, ends[1:]), strict=True))


def coefficient_count(equations: Any) -> int:
    return sum(map(math.prod, coefficient_shapes(equations).values()))


def coefficient_rotation(equations: Any, matrix: np.ndarray) -> np.ndarray:
    """Return how the coefficients transform. Those with d or 3 components count as vectors."""
    whole, dimension = np.eye(coefficient_count(equations)), len(matrix)
    for columns in coefficient_columns(equations).values():
        if columns.stop - columns.start in (dimension, 3):
            in_space = slice(columns.start, columns.start + dimension)
            whole[in_space, in_space] = matrix
    return whole


def _named(equations: Any, coefficients: Vector) -> dict[str, Any]:
    shapes = coefficient_shapes(equations)
    return {
        name: coefficients[columns] if shapes[name] else coefficients[columns.start]
        for name, columns in coefficient_columns(equations).items()
    }


def make_node(equations: Any, state: Vector, coefficients: Vector = EMPTY) -> Node:
    """Return the node of a `state`, with the flat values of the `coefficients`."""
    return equations.node(state, **_named(equations, coefficients))


def field_value(
    equations: Any,
    formula: Any,
    primitives: Vector,
    gradient: Any,
    coefficients: Callable[[], Vector],
) -> Any:
    """Evaluate a field's `formula`, with those of the flat `coefficients` that it names."""
    names = list(inspect.signature(formula).parameters)[2:] if coefficients_of(equations) else []
    named = _named(equations, coefficients()) if names else {}
    return formula(primitives, gradient, **{x: named[x] for x in names if x in named})


def placeholder_node(equations: Any, name: str = "q") -> Node:
    """Return a node of symbolic variables, on which to trace a formula."""
    state = placeholders(name, len(equations.conserved_names))
    return make_node(equations, state, placeholders(f"{name}_c", coefficient_count(equations)))


def flatten(node: Node) -> list[Scalar]:
    return [each for field in node for each in (field if isinstance(field, Vector) else [field])]


def shaped_like(node: Node, scalars: Iterable[Scalar]) -> Node:
    """Undo `flatten`, with other `scalars`."""
    remaining = iter(scalars)
    return type(node)._make(
        Vector([next(remaining) for _ in field]) if isinstance(field, Vector) else next(remaining)
        for field in node
    )
