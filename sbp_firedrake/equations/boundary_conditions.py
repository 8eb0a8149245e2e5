"""Boundary conditions, all imposed weakly through the fluxes at a face."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from sbp_firedrake.constants import is_ufl
from sbp_firedrake.equations.base import Equations
from sbp_firedrake.equations.faces import NumericalFluxes
from sbp_firedrake.equations.hooks import parts_of
from sbp_firedrake.equations.nodes import EMPTY, Node, make_node
from sbp_firedrake.equations.parameters import Parameter
from sbp_firedrake.equations.structure import require_vector_of, vectors_of
from sbp_firedrake.symbolic import Scalar, Vector, clip, dot, is_zero, mean, trace_symbolically


class BoundaryPoint(NamedTuple):
    """A boundary point is what each method of a `BoundaryCondition` is given.

    Attributes
    ----------
    numerical_fluxes
        The scheme's fluxes, with the method ``inviscid_flux(inner, outer, normal)``.
    inner, normal
        The node inside the boundary, and the outward unit normal.
    data
        A Vector for each of the condition's parameters, by name.
    x, t
        The position and the time.
    coefficients
        The values of the equations' coefficients, in one Vector.
    opposite
        The conserved variables at the far side of the cell, if a parameter is of kind ``"depth"``.
    """

    numerical_fluxes: NumericalFluxes
    inner: Node
    normal: Vector
    data: Mapping[str, Vector]
    x: Vector = EMPTY
    t: Scalar = 0.0
    coefficients: Vector = EMPTY
    opposite: Vector = EMPTY

    @property
    def equations(self) -> Any:
        """These are the scheme's equations."""
        return self.numerical_fluxes.equations

    def node(self, state: Vector) -> Node:
        """Return the node of some conserved variables, with the coefficients of this point."""
        return make_node(self.equations, state, self.coefficients)


class BoundaryCondition(ABC):
    """This is the base class of conditions. It couples an outer state as a neighbouring cell's.

    A subclass gives `outer`, and may replace any of the fluxes that follow from it. Each method is
    written as a flux is, and takes a `BoundaryPoint`.

    Attributes
    ----------
    applies_to
        The class of equations that the condition is for.
    imposes_outer_fractions
        True if mass enters only with the fractions of `outer`. Shock capturing then keeps tracers
        within their bounds exactly.
    is_wall
        True if an `Average` is to keep the mean pressure, shear stress and heat flux here.
    is_no_slip
        True if a turbulence model is to measure its wall distance from this boundary.

    Examples
    --------
    >>> class SupersonicOutflow(sbp.BoundaryCondition):
    ...     def outer(self, point):
    ...         return point.node(point.inner.state)
    """

    applies_to: type = Equations
    imposes_outer_fractions = is_wall = is_no_slip = False

    def data(self, equations: Equations) -> dict[str, Parameter]:
        """Return a `Parameter` by name for each value that ``point.data`` is to hold."""
        return {}

    def check(self, equations: Equations) -> None:
        """Raise a ValueError if the condition does not apply to the `equations`."""
        if not isinstance(equations, self.applies_to):
            wanted = self.applies_to.__name__
            raise ValueError(
                f"{type(self).__name__} is a condition for "
                f"{'a gas (Euler or NavierStokes)' if wanted == 'Euler' else wanted}, not for "
                f"{type(equations).__name__}. Use FarField or BoundaryState."
            )

    def inflow_temperature(self, gas: Equations, data: Mapping[str, Vector]) -> Scalar | None:
        """Return the temperature that the condition gives to the inflow, if it gives one."""
        return None

    @abstractmethod
    def outer(self, point: BoundaryPoint) -> Node:
        """Return the outer (ghost) state, as a node from ``point.node``."""

    def inviscid_outer(self, point: BoundaryPoint) -> Node:
        """Return the outer state that the inviscid flux sees."""
        return self.outer(point)

    def inviscid_flux(self, point: BoundaryPoint) -> Vector:
        """Return the numerical inviscid flux out through the boundary."""
        return point.numerical_fluxes.inviscid_flux(
            point.inner, self.inviscid_outer(point), point.normal
        )

    def face_variables(self, point: BoundaryPoint) -> Vector:
        """Return the numerical trace of the gradient variables."""
        return point.numerical_fluxes.face_variables(point.inner, self.outer(point))

    def penalty(self, point: BoundaryPoint, scale: Scalar) -> Vector:
        """Return the interior penalty term, where `scale` is its strength times ‖N‖/J."""
        return point.numerical_fluxes.penalty(
            point.inner, self.outer(point), point.normal, scale, scale
        )

    def viscous_flux(self, point: BoundaryPoint, inner_flux: Vector) -> Vector:
        """Return the viscous flux through the boundary, less the penalty, given the inner F_v·n."""
        outer_flux = point.equations.outer_viscous_flux(point.inner, self.outer(point), inner_flux)
        return mean(inner_flux, outer_flux)

    def first_memory(self, point: BoundaryPoint) -> Vector:
        """Return the values with which a time stepper starts the parameter of kind ``"memory"``.

        Outside a time stepper that parameter is zero.
        """
        raise NotImplementedError(f"{type(self).__name__} has no first_memory.")

    def next_memory(self, point: BoundaryPoint, step: float, length: float) -> Vector:
        """Return the memory after a time `step`, in a domain of this `length` along the normal."""
        raise NotImplementedError(f"{type(self).__name__} has no next_memory.")


def reads_opposite(condition: BoundaryCondition, equations: Equations) -> bool:
    """Return whether a condition needs the state at the far side of its cells."""
    return any(each.kind == "depth" for each in condition.data(equations).values())


class BoundaryState(BoundaryCondition):
    """This condition, for any equations, takes the outer state from a function of the inner one.

    The numerical flux couples the two states, as it does between cells. The viscous terms take the
    mean of the two as the value on the boundary.

    Parameters
    ----------
    function
        ``function(equations, node, normal, x, t)`` returns the conserved variables outside, as a
        `symbolic.Vector`. It is written as a flux is. The unit normal points out of the mesh.
    viscous_flux
        ``viscous_flux(equations, node, normal, x, t, inner_flux)`` returns F_v·normal on the
        boundary, given that inside. It imposes Neumann data, such as a heat flux. By default the
        flux is that inside.

    Examples
    --------
    >>> supersonic_outflow = sbp.BoundaryState(lambda equations, node, normal, x, t: node.state)
    """

    def __init__(
        self, function: Callable[..., Vector], *, viscous_flux: Callable[..., Vector] | None = None
    ) -> None:
        for given in (function, function if viscous_flux is None else viscous_flux):
            if not callable(given) or is_ufl(given):
                raise TypeError(
                    "BoundaryState needs a function(equations, node, normal, x, t), not "
                    f"{given!r:.80}. For a state that does not depend on the flow, use FarField."
                )
        self.function, self.given_viscous_flux = function, viscous_flux
        self.imposes_outer_fractions = viscous_flux is None

    def check(self, equations: Equations) -> None:
        if self.given_viscous_flux and not equations.viscous:
            raise ValueError(
                f"BoundaryState has a viscous_flux, but {type(equations).__name__} is inviscid."
            )

    def _call(self, name: str, function: Callable, point: BoundaryPoint, *more: Vector) -> Vector:
        subject = f"The {name} of BoundaryState"
        arguments = point.equations, point.inner, point.normal, point.x, point.t, *more
        value = trace_symbolically(subject, function, *arguments)
        require_vector_of(len(point.inner.state), subject, value)
        return value

    def outer(self, point: BoundaryPoint) -> Node:
        return point.node(self._call("function", self.function, point))

    def viscous_flux(self, point: BoundaryPoint, inner_flux: Vector) -> Vector:
        if self.given_viscous_flux is None:
            return super().viscous_flux(point, inner_flux)
        return self._call("viscous_flux", self.given_viscous_flux, point, inner_flux)


def mirrored(equations: Equations, values: Vector, normal: Vector) -> Vector:
    """Return a state or a flux with each of the equations' `vectors` reflected in a plane."""
    result = list(values)
    for start in vectors_of(equations):
        vector = values[start : start + len(normal)]
        result[start : start + len(normal)] = vector - normal * (2 * dot(vector, normal))
    return Vector(result)


# The outer state fades out over this range below Mach 1, so that the flux is continuous.
_SONIC_RANGE = 0.01


class FarField(BoundaryCondition):
    """A far field imposes a state weakly: the numerical flux takes the incoming waves from it.

    Where the outflow is supersonic, the inviscid flux is that of the inner state alone. The viscous
    terms need boundary data there too, and still take the given state.

    Parameters
    ----------
    state
        Primitive variables, as numbers, a UFL expression or a function ``f(x, t)``.

    Examples
    --------
    >>> far_field = sbp.FarField((1.0, 0.5, 0.0, 1.0))  # ρ, u₁, u₂ and T
    >>> boundary_conditions = {"on_boundary": far_field}
    """

    imposes_outer_fractions = True

    def __init__(self, state: Any) -> None:
        self.state = state

    def data(self, equations: Equations) -> dict[str, Parameter]:
        return {"state": Parameter(self.state, len(equations.primitive_names), "state")}

    def inflow_temperature(self, gas: Equations, data: Mapping[str, Vector]) -> Scalar:
        return gas.primitives(data["state"])[parts_of(gas).temperature]

    def outer(self, point: BoundaryPoint) -> Node:
        return point.node(point.data["state"])

    def inviscid_outer(self, point: BoundaryPoint) -> Node:
        mach, outer = point.equations.outflow_mach(point.inner, point.normal), self.outer(point)
        if is_zero(mach):
            return outer
        weight = clip((1 - mach) * (1 / _SONIC_RANGE))
        return point.node(outer.state * weight + point.inner.state * (1 - weight))
