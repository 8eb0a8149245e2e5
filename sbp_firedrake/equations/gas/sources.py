"""The forces that can act on a gas, with their work."""

from typing import Any

from sbp_firedrake.equations.base import Equations
from sbp_firedrake.equations.gas.euler import Euler
from sbp_firedrake.equations.nodes import placeholder_node
from sbp_firedrake.equations.parameters import Parameter
from sbp_firedrake.equations.sources import Source, SourcePoint
from sbp_firedrake.equations.structure import dimension_of, overrides
from sbp_firedrake.symbolic import Vector


class _Force(Source):
    """A force acts on any equations that have `force_terms`."""

    def check_equations(self, equations: Equations) -> None:
        if not overrides(equations, "force_terms"):
            raise ValueError(
                f"{type(self).__name__} is a source for a gas, or for other equations that have "
                f"the method force_terms, and not for {type(equations).__name__}. Use Source."
            )


class Gravity(_Force):
    """Gravity adds the weight ρg to the momentum equation, and its work to the energy equation.

    Parameters
    ----------
    acceleration
        The acceleration g, as numbers, a UFL expression or a function ``f(x, t)``.
    well_balanced
        If true, an isothermal atmosphere stays at rest to round-off, and the total plus potential
        energy is conserved. This needs `Euler` or `NavierStokes`, and a uniform `acceleration`.
    potential
        The potential φ, with g = −∇φ, in place of `acceleration`. It may be any continuous field,
        and is always well balanced.

    Examples
    --------
    >>> source = sbp.Gravity((0.0, -9.81), well_balanced=True)
    >>> planet = sbp.Gravity(potential=lambda x, t: -1 / np.linalg.norm(x, axis=1))
    """

    well_balanced = False

    def __init__(
        self, acceleration: Any = None, *, well_balanced: bool = False, potential: Any = None
    ) -> None:
        if (acceleration is None) == (potential is None):
            raise TypeError("Gravity needs either an acceleration or a potential.")
        if not isinstance(well_balanced, bool):
            raise TypeError(f"well_balanced must be True or False, not {well_balanced!r:.80}.")
        self.acceleration, self.potential = acceleration, potential
        self.well_balanced = well_balanced or potential is not None

    def check_equations(self, equations: Equations) -> None:
        super().check_equations(equations)
        owner = type(equations).__name__
        if self.well_balanced and not isinstance(equations, Euler):
            raise ValueError(
                f"A well-balanced Gravity is for Euler or NavierStokes, not for {owner}."
            )
        if not hasattr(placeholder_node(equations), "density"):
            raise ValueError(f"Gravity needs a field density in the node of {owner}.")

    def data(self, equations: Equations) -> dict[str, Parameter]:
        return {"acceleration": Parameter(self.acceleration, dimension_of(equations))}

    def rate(self, point: SourcePoint) -> Vector:
        weight = point.data["acceleration"] * point.node.density
        return point.equations.force_terms(point.node, weight)


class BodyForce(_Force):
    """A body force, such as a mean pressure gradient, is added with its work.

    Parameters
    ----------
    force
        The force per unit volume, as numbers, a UFL expression or a function ``f(x, t)``.

    Examples
    --------
    >>> source = sbp.BodyForce((0.01, 0.0))
    """

    def __init__(self, force: Any) -> None:
        self.force = force

    def data(self, equations: Equations) -> dict[str, Parameter]:
        return {"force": Parameter(self.force, dimension_of(equations))}

    def rate(self, point: SourcePoint) -> Vector:
        return point.equations.force_terms(point.node, point.data["force"])


class ConstantMassFlow(Source):
    """A uniform force along `momentum`, with its work, holds the mean of ρu in that direction.

    At every stage it cancels what the walls and the other sources do to that component of the total
    momentum. A flow that starts with another mean relaxes to this one within some tens of steps.
    A zero momentum is held along every direction that is parallel to all the boundaries.

    Parameters
    ----------
    momentum
        The mean of ρu, as numbers, a UFL expression or a function ``f(x, t)``.

    Examples
    --------
    >>> source = sbp.ConstantMassFlow((1.0, 0.0, 0.0))
    """

    applies_to = Euler

    def __init__(self, momentum: Any) -> None:
        self.momentum = momentum

    def data(self, equations: Euler) -> dict[str, Parameter]:
        return {"momentum": Parameter(self.momentum, equations.dimension)}
