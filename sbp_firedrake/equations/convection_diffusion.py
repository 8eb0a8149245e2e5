"""Linear convection and diffusion of one unknown."""

import copy
from collections.abc import Iterable, Mapping
from functools import partial, reduce
from itertools import cycle
from typing import Any, ClassVar, NamedTuple

from sbp_firedrake.constants import is_ufl, is_uniform, require_constant
from sbp_firedrake.equations.base import Equations, TwoPointFunction, lax_friedrichs
from sbp_firedrake.equations.nodes import Node
from sbp_firedrake.equations.parameters import Parameter
from sbp_firedrake.symbolic import Scalar, Vector, absolute, dot, is_zero, maximum, mean


def _components(value: Any) -> list[Any] | None:
    """Return the components of a vector, or None for a scalar."""
    if is_ufl(value):
        return [value[m] for m in range(value.ufl_shape[0])] if value.ufl_shape else None
    return list(value) if isinstance(value, Iterable) else None


def _varies(value: Any) -> bool:
    """Return whether a value, or any of its components, may vary in space."""
    if is_ufl(value):
        return not is_uniform(value)
    return callable(value) or (isinstance(value, list | tuple) and any(map(_varies, value)))


class ScalarNode(NamedTuple):
    state: Vector


def split_form(equations: "ConvectionDiffusion", a: Node, b: Node, normal: Vector) -> Vector:
    """Return the product of the means of a and u, which conserves u² where a has no divergence."""
    return mean(a.state, b.state) * dot(mean(*map(equations.velocity_at, (a, b))), normal)


class ConvectionDiffusion(Equations):
    """This is the linear equation ∂u/∂t + ∇·(a u) = ∇·(diag(b) ∇u), with the entropy u²/2.

    If the velocity varies in space, the default volume flux is the split form ``"split"``.

    Parameters
    ----------
    velocity
        The velocity a, with a number or a Constant for each dimension. It may also vary, as a UFL
        expression or a function ``f(x, t)``.
    diffusivity
        The diffusivity b: one number, Constant or UFL expression, or one for each axis. It may also
        be a scalar function ``f(x, t)``.

    Examples
    --------
    >>> equations = sbp.ConvectionDiffusion((1.0, 0.5), diffusivity=0.01)
    >>> whirl = sbp.ConvectionDiffusion(lambda x, t: np.column_stack([-x[:, 1], x[:, 0]]))
    """

    primitive_names = conserved_names = ("u",)
    # With a single wave, matrix and Lax–Friedrichs dissipation are both upwinding.
    dissipations: ClassVar[Mapping[str, TwoPointFunction]] = {
        "matrix": lax_friedrichs,
        **Equations.dissipations,
    }
    _varying: tuple[str, ...] = ()

    def __init__(self, velocity: Any, diffusivity: Any = 0.0) -> None:
        given = {"velocity": velocity, "diffusivity": diffusivity}
        self._varying = tuple(name for name, value in given.items() if _varies(value))
        self.velocity: Any = velocity
        self.diffusivity: Any = diffusivity
        if is_ufl(velocity) or not callable(velocity):
            speeds = _components(velocity)
            if not 1 <= len(speeds := [velocity] if speeds is None else speeds) <= 3:
                raise ValueError(
                    f"velocity must be one number for each dimension, not {velocity!r}."
                )
            self.velocity = velocity if "velocity" in self._varying else tuple(speeds)
            self._set_dimension(len(speeds))
        self.check_constants()
        self.viscous = not all(map(is_zero, _components(self.diffusivity) or [self.diffusivity]))
        if "velocity" in self._varying:
            vars(self)["volume_fluxes"] = {"split": split_form, **self.volume_fluxes}

    def _set_dimension(self, dimension: int) -> None:
        per_axis = _components(self.diffusivity)
        if per_axis is not None and len(per_axis) != dimension:
            raise ValueError(
                f"diffusivity must be one number, or {dimension} as velocity is, "
                f"not {self.diffusivity!r}."
            )
        if "diffusivity" not in self._varying:
            self.diffusivity = tuple(per_axis or [self.diffusivity] * dimension)
        parameters = {
            "velocity": Parameter(self.velocity, dimension),
            "diffusivity": Parameter(
                self.diffusivity, dimension if per_axis else 1, "not negative"
            ),
        }
        if self._varying:
            self.coefficients = {name: parameters[name] for name in self._varying}

    def check_constants(self) -> None:
        if "velocity" not in self._varying:
            self.velocity = tuple(require_constant("velocity", a) for a in self.velocity)
        if "diffusivity" not in self._varying:
            per_axis, check = (
                _components(self.diffusivity),
                partial(require_constant, "diffusivity", at_least=0),
            )
            self.diffusivity = (
                check(self.diffusivity) if per_axis is None else tuple(map(check, per_axis))
            )

    def in_dimension(self, dimension: int) -> Equations:
        if callable(self.velocity) and not is_ufl(self.velocity):
            (equations := copy.copy(self))._set_dimension(dimension)
            return equations
        if (count := len(_components(self.velocity) or [self.velocity])) != dimension:
            raise ValueError(
                f"The velocity of ConvectionDiffusion has {count} components, "
                f"but this mesh needs {dimension}."
            )
        return self

    def node(self, state: Vector, **coefficients: Any) -> Node:
        return super().node(state, **coefficients) if coefficients else ScalarNode(state)

    def _at(self, name: str, node: Node) -> Vector:
        value = getattr(node if name in self._varying else self, name)
        return Vector(value if isinstance(value, Vector | tuple) else [value])

    def velocity_at(self, node: Node) -> Vector:
        """Return the velocity at a node.

        Parameters
        ----------
        node
            The values at a point, from `node`.

        Returns
        -------
        Vector
            One component for each dimension.
        """
        return self._at("velocity", node)

    def flux(self, node: Node, normal: Vector) -> Vector:
        return node.state * dot(self.velocity_at(node), normal)

    def wave_speed(self, node: Node, normal: Vector) -> Scalar:
        return absolute(dot(self.velocity_at(node), normal))

    def entropy(self, node: Node) -> Scalar:
        return 0.5 * dot(node.state, node.state)

    def entropy_variables(self, node: Node) -> Vector:
        return node.state

    def viscous_flux(self, node: Node, gradient: Vector, normal: Vector) -> Vector:
        flux = (b * du for b, du in zip(cycle(self._at("diffusivity", node)), gradient[0]))
        return Vector([dot(flux, normal)])

    def largest_diffusivity(self, node: Node) -> Scalar:
        return reduce(maximum, self._at("diffusivity", node))
