"""What follows from an entropy by differentiation: the entropy variables w, and ∂q/∂w."""

from collections.abc import Callable, Iterable
from typing import Any

from sbp_firedrake.derivatives import gradient
from sbp_firedrake.equations.nodes import Node, flatten, placeholder_node
from sbp_firedrake.expressions import substituted
from sbp_firedrake.symbolic import Scalar, Vector, dot, is_zero


def jacobian(equations: Any, formula: Callable[[Node], Iterable[Scalar]], node: Node) -> Vector:
    """Return the derivatives of a `formula` with respect to the state, as a Vector of rows."""
    model, size = placeholder_node(equations), len(node.state)
    entries = [x for each in formula(model) for x in gradient(each, model.state)]
    try:
        values = Vector(substituted(entries, flatten(model), flatten(node)))
    except LookupError:
        raise ValueError(
            f"The derivatives of the entropy of {type(equations).__name__} depend on a coefficient "
            "that its node does not hold. Keep each coefficient as a field of the node."
        ) from None
    return Vector(values[start : start + size] for start in range(0, len(values), size))


def solve_with_hessian(equations: Any, node: Node, change: Vector) -> Vector:
    """Solve (∂w/∂q) x = `change`. The matrix is positive definite, and so needs no pivoting."""
    matrix = jacobian(equations, equations.entropy_variables, node)
    rows = [Vector([*row, right]) for row, right in zip(matrix, change, strict=True)]
    for k, name in enumerate(equations.conserved_names):
        if is_zero(rows[k][k]):
            raise ValueError(
                f"Hanging faces need an entropy that is strictly convex, and that of "
                f"{type(equations).__name__} is not so in {name}. If that does not change in time, "
                "make it a coefficient. Otherwise give the method state_change."
            )
        rows[k] = rows[k] / rows[k][k]
        rows[k + 1 :] = [row - rows[k] * row[k] for row in rows[k + 1 :]]
    solution: list[Scalar] = []
    for k in reversed(range(len(rows))):
        solution.insert(0, dot(rows[k][k + 1 :], [*(-x for x in solution), 1.0]))
    return Vector(solution)
