"""The summation-by-parts flux-differencing scheme."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from sbp_firedrake.codegen.lanes import deinterleave
from sbp_firedrake.equations.base import Equations, TwoPointFunction
from sbp_firedrake.equations.boundary_conditions import BoundaryCondition, BoundaryPoint
from sbp_firedrake.equations.euler import Euler
from sbp_firedrake.equations.faces import Coupling
from sbp_firedrake.errors import require_choice, require_number
from sbp_firedrake.geometry.face_points import FacePoints
from sbp_firedrake.geometry.metrics import Metrics, compute_metrics
from sbp_firedrake.kernels.sizes import Sizes
from sbp_firedrake.meshes.layout import nodal_space, owned_nodes
from sbp_firedrake.operators import lgl
from sbp_firedrake.schemes.boundary_data import Boundaries, BoundaryData
from sbp_firedrake.schemes.residual import Residual
from sbp_firedrake.schemes.residual_loops import Patch, ResidualLoops, by_chunk
from sbp_firedrake.schemes.scheme import Scheme, require_equations
from sbp_firedrake.symbolic import Vector, columns, evaluate, placeholders, trial


class Force(NamedTuple):
    """The force of the gas on a boundary; each part is an array of three components."""

    pressure: np.ndarray
    viscous: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.pressure + self.viscous


class _Default(str):
    """The default for a gas. Equations that do not have it take their first choice."""


def _choose(
    name: str, choice: Any, choices: Mapping[str, TwoPointFunction], equations: Equations
) -> TwoPointFunction:
    if callable(choice):
        size = len(equations.conserved_names)
        a, b = (equations.node(placeholders(side, size)) for side in "ab")
        flux = trial(name, choice, equations, a, b, placeholders("n", 3))
        if not isinstance(flux, Vector) or len(flux) != size:
            raise TypeError(f"{name} must return a symbolic.Vector of {size} components.")
        return choice
    if isinstance(choice, _Default) and choice not in choices:
        return next(iter(choices.values()))
    return choices[require_choice(name, choice, choices)]


_CHANDRASHEKAR, _MATRIX = _Default("chandrashekar"), _Default("matrix")


class _Boundary:
    """One condition on its faces."""

    def __init__(
        self,
        key: Any,
        condition: BoundaryCondition,
        mask: np.ndarray,
        scheme: Scheme,
        metrics: Metrics,
        all_points: FacePoints,
    ) -> None:
        self.mask = mask
        points = all_points.on(all_points.faces.boundary[mask])
        self.jacobian = metrics.jacobian.dat.data_ro[points.node]
        self.data = BoundaryData(key, condition, scheme.equations, scheme.degree, metrics, points)
        arrays = {
            name: by_chunk(np.zeros((len(points), datum.size)))
            for name, datum in condition.data(scheme.equations).items()
        }
        self.patch = Patch(condition, points, arrays)

    def update(self, t: float) -> bool:
        changes = self.data.changes(t)
        for name, values in changes.items():
            self.patch.data[name][...] = by_chunk(values)
        return bool(changes)


class Discretization(Scheme):
    """Flux differencing on LGL nodes, with cells coupled by simultaneous approximation terms.

    Parameters
    ----------
    mesh
        A conforming Firedrake mesh of hexahedra.
    equations
        `Euler`, `NavierStokes`, `ConvectionDiffusion` or your own.
    degree
        The polynomial degree, from 1 to 20.
    metrics
        ``"optimized"``, ``"curl"``, ``"thomas_lombard"`` or ``"analytic"``.
    volume_flux
        For a gas ``"chandrashekar"``, ``"ranocha"`` or ``"ismail_roe"``, which conserve entropy,
        ``"kennedy_gruber"`` or ``"central"``; or a function. Faces use it too.
    dissipation
        At faces: ``"matrix"``, ``"lax_friedrichs"`` or ``"none"``; or a function.
    boundary_conditions
        A dict whose keys are ids, names, tuples of them, or ``"on_boundary"`` for all the rest.
    interior_penalty
        The strength of the viscous penalty on jumps; 0 gives the scheme of Bassi and Rebay.
    source
        What is added to dq/dt: one value for each conserved variable, given as a state is.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        equations: Equations,
        *,
        degree: int,
        metrics: str = "optimized",
        volume_flux: str | TwoPointFunction = _CHANDRASHEKAR,
        dissipation: str | TwoPointFunction = _MATRIX,
        boundary_conditions: Mapping[Any, BoundaryCondition] | None = None,
        interior_penalty: float = 1.0,
        source: Any = None,
    ) -> None:
        require_equations(equations)
        self._coupling = Coupling(
            equations,
            _choose("volume_flux", volume_flux, equations.volume_fluxes, equations),
            _choose("dissipation", dissipation, equations.dissipations, equations),
        )
        self._penalty = require_number("interior_penalty", interior_penalty, at_least=0)
        geometry = compute_metrics(mesh, degree, metrics)
        degree = int(degree)
        self._parts = Boundaries(mesh)
        masks = self._parts.assign(boundary_conditions, equations)
        points = FacePoints(mesh, degree)
        points.refuse_mismatched_faces(geometry)

        weights = fd.Function(nodal_space(mesh, degree), name="weights")
        weights.dat.data[owned_nodes(mesh, degree)] = lgl(degree).cell_weights
        weights.dat.data[:] *= geometry.jacobian.dat.data_ro
        super().__init__(equations, degree, geometry, geometry.nodes, weights, source)

        self._boundaries = [
            _Boundary(key, (boundary_conditions or {})[key], mask, self, geometry, points)
            for key, mask in masks.items()
        ]
        patches = [boundary.patch for boundary in self._boundaries]
        self._residual = Residual(
            ResidualLoops(self._coupling, degree, geometry, points, patches, self._penalty)
        )
        self._check_data(boundary.data for boundary in self._boundaries)

    def _evaluate(self, states: np.ndarray, rate: np.ndarray) -> bool:
        return self._residual(states, rate)

    def _update_boundaries(self, t: float) -> bool:
        changed = False
        for boundary in self._boundaries:
            changed |= boundary.update(t)
        return changed

    def force(self, q: fd.Function, boundary: Any, t: float = 0.0) -> Force:
        """The force of the gas on a boundary: a name, an id, a tuple of them, or "on_boundary".

        The viscous part is the scheme's own flux through the boundary, with the data of time `t`.
        """
        equations = self.equations
        if not isinstance(equations, Euler):
            raise TypeError(
                f"Only a gas exerts a force, and {type(equations).__name__} is not one."
            )
        chosen, states = self._parts.mask(boundary), self._physical_states(q, t)
        if equations.viscous:
            self.rhs(q, t)
        face_weights = np.outer(*[lgl(self.degree).weights] * 2).ravel()
        parts = np.zeros((2, 3))
        for each in self._boundaries:
            weights = np.outer(chosen[each.mask], face_weights).ravel()
            inner = equations.node(columns(states[each.patch.points.node]))
            parts[0] += (weights * inner.pressure) @ each.data.normals
            if equations.viscous:
                parts[1] -= weights @ self._viscous_flux(each, inner)[:, 1:4]
        return Force(*self.comm.allreduce(parts))

    def _viscous_flux(self, boundary: _Boundary, inner: Any) -> np.ndarray:
        patch, sizes = boundary.patch, Sizes.of(self.equations)
        area = np.linalg.norm(boundary.data.normals, axis=1)
        data = {name: columns(deinterleave(array, len(area))) for name, array in patch.data.items()}
        point = BoundaryPoint(self._coupling, inner, columns(boundary.data.normals) / area, data)
        trace = columns(self._residual.traces(patch.points))
        flux = patch.condition.viscous_flux(point, sizes.expand(trace) / area)
        penalty = patch.condition.penalty(point, self._penalty * area / boundary.jacobian)
        return evaluate((flux + penalty) * area, area.shape)
