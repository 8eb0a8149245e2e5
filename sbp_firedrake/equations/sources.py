"""Terms that are added to dq/dt, and may depend on the flow at their own point."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from sbp_firedrake.equations.base import Equations, Node
from sbp_firedrake.equations.nodes import EMPTY
from sbp_firedrake.equations.parameters import Parameter
from sbp_firedrake.symbolic import Scalar, Vector


class SourcePoint(NamedTuple):
    """A source point holds the node, the position, the time, the data and any gradient."""

    equations: Equations
    node: Node
    x: Vector
    t: Scalar
    data: Mapping[str, Vector]
    gradient: Vector = EMPTY


class Source:
    """A source term is compiled into the kernels, so it is evaluated at every Runge–Kutta stage.

    Parameters
    ----------
    function
        ``function(equations, node, x, t)`` gives a `symbolic.Vector` with an entry for each
        conserved variable. It is written as a flux is, and may use Constants.
    gradients
        If true, the function has a fifth argument, the lifted `gradient` that
        `Equations.viscous_flux` gets: ``gradient[k][m]`` is the derivative of gradient variable k
        along x_m. The equations need not be viscous.

    Examples
    --------
    >>> def drag(gas, node, x, t):
    ...     force = node.velocity * (-0.5 * node.density)
    ...     return sbp.symbolic.Vector([0.0, *force, sbp.symbolic.dot(force, node.velocity)])
    >>> source = sbp.Source(drag)
    """

    applies_to: type = Equations
    needs_gradients = False

    def __init__(self, function: Callable[..., Vector], *, gradients: bool = False) -> None:
        if not isinstance(gradients, bool):
            raise TypeError(f"gradients must be True or False, not {gradients!r:.80}.")
        if not callable(function):
            raise TypeError(
                f"Source needs a function(equations, node, x, t), not {function!r:.80}."
            )
        self.function, self.needs_gradients = function, gradients

    def check_equations(self, equations: Equations) -> None:
        """Raise a ValueError if the source does not apply to the `equations`."""
        if not isinstance(equations, self.applies_to):
            raise ValueError(
                f"{type(self).__name__} is a source for a gas (Euler or NavierStokes), not for "
                f"{type(equations).__name__}. Use Source."
            )

    def data(self, equations: Any) -> dict[str, Parameter]:
        """Return the parameters that the scheme evaluates at the nodes, by name."""
        return {}

    def describe(self, datum: str) -> str:
        """Return how an error message refers to the parameter named `datum`."""
        return f"The {datum} of {type(self).__name__}"

    def rate(self, point: SourcePoint) -> Vector:
        """Return the term that is added to dq/dt at a point."""
        gradient = [point.gradient] if self.needs_gradients else []
        return self.function(point.equations, point.node, point.x, point.t, *gradient)


class GivenSource(Source):
    """This source has a value for each conserved variable, given as a state is."""

    def __init__(self, values: Any) -> None:
        self.values = values

    def data(self, equations: Equations) -> dict[str, Parameter]:
        return {"source": Parameter(self.values, len(equations.conserved_names))}

    def describe(self, datum: str) -> str:
        return "The source"

    def rate(self, point: SourcePoint) -> Vector:
        return point.data["source"]


class Sponge(Source):
    """A sponge layer relaxes the conserved variables to those of a state, by σ (q_state − q).

    Each parameter is given as a state is: numbers, a UFL expression or a function ``f(x, t)``.

    Parameters
    ----------
    state
        The primitive variables of the target state.
    strength
        The relaxation rate σ, per unit time. It is zero where there is no sponge.

    Examples
    --------
    >>> def strength(x, t):
    ...     return 5 * np.clip(x[:, 0] - 8, 0, None) ** 2
    >>> source = sbp.Sponge((1.0, 0.5, 0.0, 1.0), strength)
    """

    def __init__(self, state: Any, strength: Any) -> None:
        self.state, self.strength = state, strength

    def data(self, equations: Equations) -> dict[str, Parameter]:
        return {
            "state": Parameter(self.state, len(equations.primitive_names), "state"),
            "strength": Parameter(self.strength, kind="not negative"),
        }

    def rate(self, point: SourcePoint) -> Vector:
        return (point.data["state"] - point.node.state) * point.data["strength"][0]
