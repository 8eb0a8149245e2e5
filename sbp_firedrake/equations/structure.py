"""The optional parts that some equations have, and the check that their methods fit together."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

from sbp_firedrake.equations.nodes import coefficients_of, flatten, placeholder_node
from sbp_firedrake.expressions import ExpressionGraph
from sbp_firedrake.symbolic import Vector, is_zero, placeholders

_DIMENSION = "_sbp_dimension"


def overrides(equations: Any, method: str) -> bool:
    """Return whether the equations have a `method` other than the base class's default."""
    definitions = [owner for owner in type(equations).__mro__ if method in vars(owner)]
    is_replaced = len(definitions) > 1 or method in vars(equations)
    return is_replaced and callable(getattr(equations, method))


def require_entropy(equations: Any, feature: str) -> None:
    if not overrides(equations, "entropy"):
        raise ValueError(
            f"{feature} needs an entropy, and {type(equations).__name__} has none. Give it a "
            "method entropy(node)."
        )


def dimension_of(equations: Any) -> int:
    """Return the dimension of the mesh on which a scheme has last checked the equations."""
    return vars(equations).get(_DIMENSION) or equations.dimension


def vectors_of(equations: Any) -> tuple[int, ...]:
    """Return the equations' `vectors`, or none if that attribute holds something else."""
    given = equations.vectors
    is_ours = isinstance(given, tuple | list) and all(isinstance(x, Integral) for x in given)
    return tuple(given) if is_ours else ()


def fractions_of(equations: Any) -> Any:
    """Return the equations' `bounded_fractions`, or None."""
    return equations.bounded_fractions() if overrides(equations, "bounded_fractions") else None


def is_nonconservative(equations: Any, dimension: int) -> bool:
    if not overrides(equations, "nonconservative"):
        return False
    inner, outer = (placeholder_node(equations, side) for side in "ab")
    return not all(
        map(is_zero, equations.nonconservative(inner, outer, placeholders("n", dimension)))
    )


def require_vector_of(size: int, subject: str, value: Any) -> None:
    """Raise unless a user's formula has returned a Vector of `size` scalars."""
    if (
        not isinstance(value, Vector)
        or len(value) != size
        or any(isinstance(x, Vector) for x in value)
    ):
        found = f"one of {len(value)}" if isinstance(value, Vector) else f"a {type(value).__name__}"
        raise TypeError(
            f"{subject} must return a symbolic.Vector of {size} components, not {found}."
        )


def _require_names(equations: Any) -> int:
    """Check the names of the variables, and return their number."""
    owner = type(equations).__name__
    for attribute in ("conserved_names", "primitive_names"):
        names = getattr(equations, attribute, None)
        if not names or isinstance(names, str):
            raise TypeError(f'{owner} needs {attribute}, a tuple such as ("u",), not {names!r}.')
    size = len(equations.conserved_names)
    if len(equations.primitive_names) != size:
        raise ValueError(
            f"{owner} has {size} conserved_names and {len(equations.primitive_names)} "
            "primitive_names. There must be as many of each."
        )
    return size


def require_sound_structure(equations: Any, dimension: int) -> None:
    """Trace the equations' methods in a `dimension`, and raise if one fails or has a wrong size."""
    owner, size = type(equations).__name__, _require_names(equations)
    vars(equations)[_DIMENSION] = dimension
    normal, state = placeholders("n", dimension), placeholders("q", size)

    def traced(name: str, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except (IndexError, ValueError) as error:
            raise ValueError(
                f"The {name} of {owner} fails for a normal of {dimension} components, as this mesh "
                f"has, and {size} unknowns ({type(error).__name__}: {error})."
            ) from error
        except (AttributeError, TypeError) as error:
            hint = "Write it with arithmetic and the functions of sbp_firedrake.symbolic."
            if equations.coefficients and (name == "node" or not coefficients_of(equations)):
                hint = "The method node(state, ...) must take each of the coefficients by its name."
            raise TypeError(
                f"The {name} of {owner} cannot be compiled ({type(error).__name__}: {error}). "
                + hint
            ) from error

    node, other = (traced("node", placeholder_node, equations, side) for side in "ab")
    if not (hasattr(node, "_make") and hasattr(node, "state")):
        raise TypeError(f"The node of {owner} must be a NamedTuple with a field state.")
    ExpressionGraph(flatten(node))
    vectors = {"flux": (node, normal), "dissipated_state": (node,)}
    if overrides(equations, "nonconservative"):
        vectors["nonconservative"] = node, other, normal
    for name, arguments in vectors.items():
        value = traced(name, getattr(equations, name), *arguments)
        require_vector_of(size, f"The {name} of {owner}", value)
    if isinstance(traced("wave_speed", equations.wave_speed, node, normal), Vector):
        raise TypeError(f"The wave_speed of {owner} must return a scalar, and not a Vector.")
    for name, argument in [
        ("conserved", state),
        ("primitives", state),
        ("entropy_variables", node),
    ]:
        if overrides(equations, name):
            value = Vector(traced(name, getattr(equations, name), argument))
            require_vector_of(size, f"The method {name} of {owner}", value)
    starts = sorted(vectors_of(equations))
    if starts and (
        starts[0] < 0
        or any(b - a < dimension for a, b in zip(starts, [*starts[1:], size], strict=True))
    ):
        raise ValueError(
            f"The vectors of {owner} start at {equations.vectors}, and with {dimension} components "
            f"each they do not fit side by side in its {size} unknowns."
        )


def placeholder_gradient(equations: Any, dimension: int) -> Vector:
    """Return a gradient of the gradient variables, on which to trace a formula."""
    count = len(equations.gradient_variables(placeholder_node(equations)))
    return Vector(placeholders(f"w{k}_", dimension) for k in range(count))


def has_added_diffusivity(equations: Any) -> bool:
    if not (equations.viscous and overrides(equations, "added_diffusivity")):
        return False
    gradient = placeholder_gradient(equations, dimension_of(equations))
    return not is_zero(equations.added_diffusivity(placeholder_node(equations), gradient))
