"""Ordinary discontinuous Galerkin in UFL forms, to compare with."""

import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from FIAT.reference_element import TensorProductCell, ufc_simplex
from finat.quadrature import QuadratureRule, TensorProductQuadratureRule, make_quadrature
from firedrake.assemble import get_assembler
from firedrake.mesh import UNMARKED

from sbp_firedrake.equations.base import Equations, Node, central, lax_friedrichs
from sbp_firedrake.equations.boundary_conditions import BoundaryCondition, BoundaryPoint
from sbp_firedrake.equations.faces import Coupling
from sbp_firedrake.errors import MeshError, require_choice, require_integer, require_number
from sbp_firedrake.geometry.face_points import FacePoints
from sbp_firedrake.geometry.metrics import Metrics, compute_metrics
from sbp_firedrake.meshes.coordinates import true_coordinates
from sbp_firedrake.meshes.layout import nodal_space
from sbp_firedrake.schemes.boundary_data import Boundaries, BoundaryData
from sbp_firedrake.schemes.scheme import Scheme, require_equations
from sbp_firedrake.schemes.states import positive_quantities
from sbp_firedrake.symbolic import Scalar, Vector, dot

# The element variant with its nodes at each rule's points.
_VARIANTS = {"gauss": "spectral", "lgl": "gll"}


def _measure(measure: ufl.Measure, mesh: fd.MeshGeometry, quadrature: str, degree: int) -> Any:
    """`measure` with a rule that is exact for `degree`."""
    if quadrature == "gauss":
        return measure(domain=mesh, degree=degree)
    degree = (degree + 2) // 2  # "lump" counts the points, less one
    if mesh.extruded or measure.integral_type() == "cell":
        return measure(domain=mesh, degree=degree, scheme="lump")
    # FInAT's own LGL rule cannot be turned to match the other side of a hexahedron's face.
    interval, forwards = ufc_simplex(1), np.arange(degree + 1)
    turns = (np.array([forwards, forwards[::-1]]),)
    # Two separate rules: a shared one would share its loop index too.
    lines = [make_quadrature(interval, degree, "lump") for _ in range(2)]
    lines = [QuadratureRule(line.point_set, line.weights, interval, turns) for line in lines]
    rule = TensorProductQuadratureRule(lines, TensorProductCell(interval, interval))
    rule.ufl_signature = f"lgl {degree}"
    return measure(domain=mesh, scheme=rule)


def _components(expression: Any) -> Vector:
    shape = expression.ufl_shape
    return Vector(expression[k] for k in range(shape[0])) if shape else Vector([expression])


def _gradients(values: Vector) -> Vector:
    return Vector(_components(ufl.grad(value)) for value in values)


class _Side:
    """The solution and the test function in a cell, or on one side of a face."""

    def __init__(
        self, equations: Equations, state: Any, test: Any, side: str | None = None
    ) -> None:
        def restricted(values: Vector) -> Vector:
            return (
                Vector(restricted(x) if isinstance(x, Vector) else x(side) for x in values)
                if side
                else values
            )

        self.equations = equations
        self.node: Node = equations.node(restricted(_components(state)))
        self.test = restricted(_components(test))
        self.test_gradient = restricted(_gradients(_components(test)))
        if equations.viscous:
            variables = equations.gradient_variables(equations.node(_components(state)))
            self.gradient = restricted(_gradients(variables))

    def viscous_flux(self, normal: Vector) -> Vector:
        return self.equations.viscous_flux(self.node, self.gradient, normal)

    def against_test_gradient(self, flux: Any) -> Scalar:
        """∇v : F, where ``flux(normal)`` is F·normal."""
        axes = [Vector(axis) for axis in np.eye(3).tolist()]
        terms = (
            dot(flux(axis), (row[m] for row in self.test_gradient)) for m, axis in enumerate(axes)
        )
        return reduce(operator.add, terms)

    def symmetry_term(self, face_variables: Vector, normal: Vector) -> Scalar:
        jump = face_variables - self.equations.gradient_variables(self.node)
        lifted = Vector(normal * each for each in jump)
        return self.against_test_gradient(
            lambda n: self.equations.viscous_flux(self.node, lifted, n)
        )


class StandardDG(Scheme):
    """Weak-form DG with the Lax–Friedrichs flux and a symmetric interior penalty.

    The basis is nodal at the p + 1 points of the quadrature's family, and the mass matrix uses
    those points, so it is diagonal. It has the methods of `Discretization` but for `force`.

    Parameters
    ----------
    mesh, equations, degree, boundary_conditions, source
        As for `Discretization`.
    quadrature
        ``"gauss"`` or ``"lgl"``.
    quadrature_degree
        The degree that the rule for the fluxes integrates exactly. The default is that of p + 1
        points; about 3p reduces aliasing.
    interior_penalty
        The penalty on jumps in the viscous terms, in units of (p + 1)²/h.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        equations: Equations,
        *,
        degree: int,
        quadrature: str = "gauss",
        quadrature_degree: int | None = None,
        boundary_conditions: Mapping[Any, BoundaryCondition] | None = None,
        interior_penalty: float = 1.0,
        source: Any = None,
    ) -> None:
        require_equations(equations)
        variant = _VARIANTS[require_choice("quadrature", quadrature, _VARIANTS)]
        penalty = require_number("interior_penalty", interior_penalty, above=0)
        metrics = compute_metrics(mesh, degree, "analytic")
        if true_coordinates(mesh) is not mesh.coordinates:
            raise MeshError(
                "With two cells across a period, PeriodicBoxMesh has coordinates that are wrong "
                "for UFL forms. Use three or more, or PerturbedCubeMesh."
            )
        degree = int(degree)
        collocated = 2 * degree + (1 if quadrature == "gauss" else -1)
        if quadrature_degree is None:
            quadrature_degree = collocated
        quadrature_degree = require_integer("quadrature_degree", quadrature_degree, at_least=1)
        parts = Boundaries(mesh)
        masks = parts.assign(boundary_conditions, equations)

        scalars = nodal_space(mesh, degree, (), variant)
        mass = fd.assemble(fd.TestFunction(scalars) * _measure(fd.dx, mesh, quadrature, collocated))
        weights = fd.Function(scalars, val=mass.dat, name="weights")
        nodes = fd.Function(nodal_space(mesh, degree, (3,), variant)).interpolate(mesh.coordinates)
        super().__init__(equations, degree, metrics, nodes, weights, source, variant)
        self._inverse_mass = np.repeat(1 / weights.dat.data_ro, self._unknowns)

        self._coupling = Coupling(equations, central, lax_friedrichs)
        self._state, self._test = (
            fd.Function(self.function_space),
            fd.TestFunction(self.function_space),
        )
        self._penalty_scale = fd.Function(fd.FunctionSpace(mesh, "DQ", 0))
        self._penalty_scale.dat.data[:] = (
            penalty * (degree + 1) ** 2 * _inverse_width(metrics, degree)
        )
        self._boundary_data: list[tuple[BoundaryData, np.ndarray, dict[str, fd.Function]]] = []

        rule = (mesh, quadrature, quadrature_degree)
        form = self._cell_term() * _measure(fd.dx, *rule)
        for measure in (fd.dS_h, fd.dS_v) if mesh.extruded else (fd.dS,):
            form += self._face_term() * _measure(measure, *rule)
        points = FacePoints(mesh, degree)
        for key, mask in masks.items():
            condition = (boundary_conditions or {})[key]
            data = self._add_boundary_data(key, condition, metrics, points.on(parts.faces[mask]))
            term = self._boundary_term(condition, data)
            for measure in _boundary_measures(mesh, parts, mask):
                form += term * _measure(measure, *rule)
        self._assembler = get_assembler(form)
        self._assembled = fd.Cofunction(self.function_space.dual())
        self._check_data(data for data, _, _ in self._boundary_data)

    def _side(self, side: str | None = None) -> _Side:
        return _Side(self.equations, self._state, self._test, side)

    def _cell_term(self) -> Scalar:
        cell, equations = self._side(), self.equations

        def flux(normal: Vector) -> Vector:
            inviscid = equations.flux(cell.node, normal)
            return inviscid - cell.viscous_flux(normal) if equations.viscous else inviscid

        return cell.against_test_gradient(flux)

    def _face_term(self) -> Scalar:
        inner, outer, coupling = self._side("+"), self._side("-"), self._coupling
        normal = _components(fd.FacetNormal(self.mesh)("+"))
        flux, symmetry = coupling.inviscid_flux(inner.node, outer.node, normal), 0.0
        if self.equations.viscous:
            scale = ufl.max_value(self._penalty_scale("+"), self._penalty_scale("-"))
            flux -= (inner.viscous_flux(normal) + outer.viscous_flux(normal)) * 0.5
            flux -= coupling.penalty(inner.node, outer.node, normal, scale, scale)
            variables = coupling.face_variables(inner.node, outer.node)
            symmetry = inner.symmetry_term(variables, normal) + outer.symmetry_term(
                variables, -normal
            )
        return dot(outer.test - inner.test, flux) - symmetry

    def _boundary_term(self, condition: BoundaryCondition, data: Mapping[str, Vector]) -> Scalar:
        inner, normal = self._side(), _components(fd.FacetNormal(self.mesh))
        point = BoundaryPoint(self._coupling, inner.node, normal, data)
        flux, symmetry = condition.inviscid_flux(point), 0.0
        if self.equations.viscous:
            flux -= condition.viscous_flux(point, inner.viscous_flux(normal))
            flux -= condition.penalty(point, self._penalty_scale)
            symmetry = inner.symmetry_term(condition.face_variables(point), normal)
        return -dot(inner.test, flux) - symmetry

    def _add_boundary_data(
        self, key: Any, condition: BoundaryCondition, metrics: Metrics, points: Any
    ) -> dict[str, Vector]:
        """Data is held on LGL nodes, where those on a face are all that its values depend on."""
        data = BoundaryData(key, condition, self.equations, self.degree, metrics, points)
        functions = {
            name: fd.Function(nodal_space(self.mesh, self.degree, (datum.size,)))
            for name, datum in condition.data(self.equations).items()
        }
        self._boundary_data.append((data, points.node, functions))
        return {name: _components(function) for name, function in functions.items()}

    def _update_boundaries(self, t: float) -> bool:
        changed = False
        for data, nodes, functions in self._boundary_data:
            for name, values in data.changes(t).items():
                functions[name].dat.data.reshape(-1, values.shape[1])[nodes] = values
                changed = True
        return changed

    def _evaluate(self, states: np.ndarray, rate: np.ndarray) -> bool:
        self._state.dat.data_wo.ravel()[:] = states
        # Loopy overflows harmlessly when it first compiles the faces of hexahedra.
        with np.errstate(over="ignore"):
            self._assembler.assemble(tensor=self._assembled)
        np.multiply(self._assembled.dat.data_ro.ravel(), self._inverse_mass, out=rate)
        positive = positive_quantities(self.equations, states.reshape(-1, self._unknowns))
        return bool(np.isfinite(rate.sum())) and all((each > 0).all() for each in positive.values())


def _inverse_width(metrics: Metrics, degree: int) -> np.ndarray:
    """The largest |∇ξ_l| in each cell: 2/h, where h is its least width."""
    slopes = np.linalg.norm(metrics.face.dat.data_ro, axis=2).max(axis=1)
    return (slopes / metrics.jacobian.dat.data_ro).reshape(-1, (degree + 1) ** 3).max(axis=1)


def _boundary_measures(mesh: fd.MeshGeometry, parts: Boundaries, mask: np.ndarray) -> list:
    ids = [part for part, faces in parts.marked.items() if parts.count(faces & mask)]
    ids += [UNMARKED] * bool(parts.count(parts.unmarked & mask))
    ends = {"bottom": fd.ds_b, "top": fd.ds_t}
    sides = tuple(part for part in ids if part not in ends)
    measures = [ends[part] for part in ends if part in ids]
    return measures + ([(fd.ds_v if mesh.extruded else fd.ds)(sides)] if sides else [])
