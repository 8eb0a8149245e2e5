"""Evaluating what users give as numbers, UFL expressions or functions f(x, t)."""

import dis
import inspect
from dataclasses import dataclass
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.interpolation import get_interpolator
from mpi4py import MPI

from sbp_firedrake.codegen.loops import cell_subset
from sbp_firedrake.equations.base import Equations
from sbp_firedrake.errors import NonPhysicalStateError, format_point
from sbp_firedrake.meshes.coordinates import true_coordinates
from sbp_firedrake.meshes.layout import nodal_space
from sbp_firedrake.parallel import failing_together, smallest
from sbp_firedrake.symbolic import columns, evaluate


class Time(fd.Constant):
    """The time, for use in UFL expressions. It is set whenever one is evaluated."""

    def __init__(self) -> None:
        super().__init__(0.0)


@dataclass(frozen=True)
class Sites:
    """Where values are wanted: at all the nodes of a nodal space, or at those in `nodes`."""

    mesh: fd.MeshGeometry
    degree: int
    positions: np.ndarray
    nodes: np.ndarray | None = None
    variant: str = "gll"

    @property
    def comm(self) -> MPI.Comm:
        return self.mesh.comm


def _is_steady(function: Any) -> bool:
    """Whether f(x, t) says that it is steady, or is a plain function that never mentions t."""
    if hasattr(function, "steady"):
        return bool(function.steady)
    position = 2 if inspect.ismethod(function) else 1
    function = getattr(function, "__func__", function)
    if not inspect.isfunction(function) or function.__code__.co_argcount <= position:
        return False
    code = function.__code__
    if {"locals", "vars", "eval", "exec"} & set(code.co_names):
        return False
    names = [each.argval for each in dis.get_instructions(code)]
    mentioned = [name for each in names for name in (each if isinstance(each, tuple) else [each])]
    return code.co_varnames[position] not in [each for each in mentioned if isinstance(each, str)]


def _is_ufl(value: Any) -> bool:
    return isinstance(value, ufl.core.expr.Expr)


class Field:
    """`size` values at each of some sites, which depend on time if it `moves`. Collective."""

    def __init__(self, name: str, value: Any, size: int, sites: Sites) -> None:
        self.name, self.size, self.sites = name, size, sites
        self._evaluated_for: Any = None
        self._expression = self._function = None
        self.moves = False
        if isinstance(value, list | tuple) and any(map(_is_ufl, value)):
            value = ufl.as_vector(value)
        if _is_ufl(value):
            self._prepare_expression(value)
        elif callable(value):
            self._function, self.moves = value, not _is_steady(value)
        else:
            self._numbers = self._as_array(value, (size,))

    def _prepare_expression(self, expression: Any) -> None:
        if expression.ufl_shape not in [(self.size,), () if self.size == 1 else None]:
            raise ValueError(
                f"{self.name} has shape {expression.ufl_shape}, but needs {self.size} components."
            )
        sites = self.sites
        if any(domain is not sites.mesh for domain in ufl.domain.extract_domains(expression)):
            raise ValueError(f"{self.name} is an expression on another mesh than the scheme's.")
        if (coordinates := true_coordinates(sites.mesh)) is not sites.mesh.coordinates:
            expanded = ufl.algorithms.expand_derivatives(expression)
            expression = ufl.replace(expanded, {ufl.SpatialCoordinate(sites.mesh): coordinates})
        terminals = list(ufl.corealg.traversal.traverse_unique_terminals(expression))
        self._constants = [each for each in terminals if isinstance(each, fd.Constant)]
        self.moves = any(isinstance(each, Time) for each in self._constants)
        self._coefficients = [each for each in terminals if isinstance(each, fd.Function)]
        space = nodal_space(sites.mesh, sites.degree, expression.ufl_shape, sites.variant)
        subset = None
        if sites.nodes is not None:
            subset = cell_subset(sites.mesh, sites.nodes // (sites.degree + 1) ** 3)
        self._expression = get_interpolator(fd.interpolate(expression, space, subset=subset))
        self._result = fd.Function(space)

    def _as_array(self, value: Any, shape: tuple[int, ...]) -> np.ndarray:
        try:
            array = np.asarray(value)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "iuf":
            raise TypeError(
                f"{self.name} must give real numbers of shape {shape}, not {value!r:.80}. "
                "It may be numbers, a UFL expression or a function f(x, t)."
            )
        if array.shape != shape and (self.size > 1 or array.shape != shape[:-1]):
            raise ValueError(f"{self.name} has shape {array.shape}, but needs shape {shape}.")
        return array.astype(float, copy=False).reshape(shape)

    def _inputs(self, t: float) -> list:
        if self._expression is None:
            return [t] if self.moves else []
        for constant in self._constants:
            if isinstance(constant, Time):
                constant.assign(t)
        inputs: list = [constant.values().tolist() for constant in self._constants]
        if self._coefficients:
            versions = sum(each.dat.dat_version for each in self._coefficients)
            inputs.append(self.sites.comm.allreduce(versions))
        return inputs

    def is_stale(self, t: float) -> bool:
        """Whether the values at `t` may differ from those last evaluated."""
        return self._inputs(t) != self._evaluated_for

    def forget(self) -> None:
        self._evaluated_for = None

    def evaluate(self, t: float) -> np.ndarray:
        """The values at time `t`, of shape (sites, size)."""
        inputs, sites = self._inputs(t), self.sites
        shape = (len(sites.positions), self.size)
        if self._expression is not None:
            self._expression.assemble(tensor=self._result)
            values = self._result.dat.data_ro.reshape(-1, self.size)
            values = values if sites.nodes is None else values[sites.nodes]
        elif self._function is not None:
            with failing_together(sites.comm):
                # Users' functions need not expect an empty array, and may change the one given.
                given = self._function(sites.positions.copy(), t) if shape[0] else np.empty(shape)
                values = self._as_array(given, shape)
        else:
            values = np.broadcast_to(self._numbers, shape)
        self._evaluated_for = inputs
        return values


class Violation(NamedTuple):
    quantity: str
    value: float
    position: tuple[float, ...]


def find_violation(
    comm: MPI.Comm, positions: np.ndarray, values: np.ndarray, names: Any, positive: dict
) -> Violation | None:
    """The first of: a column of `values` that is not finite, a `positive` quantity that is not.

    The answer is the same on every rank.
    """
    worst: tuple | None = None
    if not np.isfinite(values).all():
        node, column = np.argwhere(~np.isfinite(values))[0]
        worst = ((-1, 0.0), names[column], values[node, column], node)
    elif len(values):
        for order, (name, quantity) in enumerate(positive.items()):
            node = np.argmin(quantity)
            if not quantity[node] > 0:
                worst = ((order, quantity[node]), name, quantity[node], node)
                break
    if worst:
        worst = (worst[0], Violation(worst[1], float(worst[2]), (*positions[worst[3]].tolist(),)))
    found = smallest(comm, worst)
    return found[1] if found else None


def require_valid(
    subject: str, t: float, sites: Sites, values: np.ndarray, names: Any, positive: dict
) -> None:
    violation = find_violation(sites.comm, sites.positions, values, names, positive)
    if violation:
        name, value, position = violation
        fault = "not physical" if np.isfinite(value) else "not finite"
        raise NonPhysicalStateError(
            f"{subject} is {fault} at t = {t:.6g}: "
            f"{name} is {value:.3g} at {format_point(position)}.",
            name,
            position,
            t,
        )


def positive_quantities(equations: Equations, states: np.ndarray) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        return equations.positive_quantities(columns(states))


def conserved_states(equations: Equations, field: Field, t: float) -> np.ndarray:
    """Evaluate a field of primitive variables, check it, and convert it."""
    primitives = field.evaluate(t)
    with np.errstate(all="ignore"):
        states = evaluate(equations.conserved(columns(primitives)), primitives.shape[:1])
    positive = positive_quantities(equations, states)
    require_valid(field.name, t, field.sites, primitives, equations.primitive_names, positive)
    return states
