"""The terms of the standard DG weak form, in UFL."""

import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from FIAT.reference_element import TensorProductCell, ufc_simplex
from finat.quadrature import QuadratureRule, TensorProductQuadratureRule, make_quadrature

from sbp_firedrake.equations.base import Equations, Node, central, lax_friedrichs
from sbp_firedrake.equations.boundary_conditions import BoundaryCondition, BoundaryPoint
from sbp_firedrake.equations.faces import NumericalFluxes
from sbp_firedrake.equations.nodes import make_node
from sbp_firedrake.equations.sources import Source, SourcePoint
from sbp_firedrake.symbolic import Scalar, Vector, components, dot, unit_vectors


def with_rule(measure: ufl.Measure, mesh: fd.MeshGeometry, quadrature: str, degree: int) -> Any:
    """Return `measure` with a quadrature rule that is exact for polynomials of `degree`."""
    if quadrature == "gauss":
        return measure(domain=mesh, degree=degree)
    degree = (degree + 2) // 2  # "lump" counts the points, less one
    is_cell, dimension = measure.integral_type() == "cell", mesh.topological_dimension
    if dimension == 1 and not is_cell:
        return measure(domain=mesh)
    if is_cell or (dimension == 3) == mesh.extruded:
        return measure(domain=mesh, degree=degree, scheme="lump")
    if mesh.extruded:
        # FInAT has no LGL rule for a point, which is one factor of an extruded interval's face.
        point, line = (
            make_quadrature(ufc_simplex(0), 0),
            make_quadrature(ufc_simplex(1), degree, "lump"),
        )
        is_vertical = measure.integral_type().endswith("vert")
        rule = TensorProductQuadratureRule([point, line] if is_vertical else [line, point])
        rule.ufl_signature = f"lgl {degree} {is_vertical}"
        return measure(domain=mesh, scheme=rule)
    # FInAT's own LGL rule lacks the permutations for the orientations of a hexahedron's face.
    interval, forwards = ufc_simplex(1), np.arange(degree + 1)
    permutations = (np.array([forwards, forwards[::-1]]),)
    # Two separate rules: a shared one would share its loop index too.
    lines = [make_quadrature(interval, degree, "lump") for _ in range(2)]
    lines = [QuadratureRule(line.point_set, line.weights, interval, permutations) for line in lines]
    rule = TensorProductQuadratureRule(lines, TensorProductCell(interval, interval))
    rule.ufl_signature = f"lgl {degree}"
    return measure(domain=mesh, scheme=rule)


def _gradients(values: Vector) -> Vector:
    return Vector(components(ufl.grad(value)) for value in values)


class _Side:
    """This holds the solution and the test function in a cell, or their traces on one side."""

    def __init__(
        self,
        equations: Equations,
        state: Any,
        coefficients: Vector,
        test: Any,
        side: str | None = None,
    ) -> None:
        def restricted(values: Vector) -> Vector:
            return (
                Vector(restricted(x) if isinstance(x, Vector) else x(side) for x in values)
                if side
                else values
            )

        self.equations = equations
        self.node: Node = make_node(
            equations, restricted(components(state)), restricted(coefficients)
        )
        self.test = restricted(components(test))
        self.test_gradient = restricted(_gradients(components(test)))
        if equations.viscous:
            variables = equations.gradient_variables(
                make_node(equations, components(state), coefficients)
            )
            self.gradient = restricted(_gradients(variables))

    def viscous_flux(self, normal: Vector) -> Vector:
        return self.equations.viscous_flux(self.node, self.gradient, normal)

    def against_test_gradient(self, flux: Any) -> Scalar:
        """Return ∇v : F, where ``flux(normal)`` is F·normal."""
        axes = unit_vectors(len(self.test_gradient[0]))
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


class WeakForm:
    """This builds the integrands from the Functions `state` and `penalty_scale`, and its `time`."""

    def __init__(
        self,
        equations: Equations,
        state: fd.Function,
        coefficients: Vector,
        penalty_scale: fd.Function,
    ) -> None:
        self.equations, self.state, self.time = equations, state, fd.Constant(0.0)
        self.mesh = state.function_space().mesh()
        self._test = fd.TestFunction(state.function_space())
        self.numerical_fluxes = NumericalFluxes(equations, central, lax_friedrichs)
        self._coefficients, self._penalty_scale = coefficients, penalty_scale

    def set_state(self, states: np.ndarray, t: float) -> None:
        self.state.dat.data_wo.ravel()[:] = states
        self.time.dat.data[...] = t

    def _side(self, side: str | None = None) -> _Side:
        return _Side(self.equations, self.state, self._coefficients, self._test, side)

    def cell_term(self) -> Scalar:
        cell, equations = self._side(), self.equations

        def flux(normal: Vector) -> Vector:
            inviscid = equations.flux(cell.node, normal)
            return inviscid - cell.viscous_flux(normal) if equations.viscous else inviscid

        return cell.against_test_gradient(flux)

    def face_term(self) -> Scalar:
        inner, outer, numerical_fluxes = self._side("+"), self._side("-"), self.numerical_fluxes
        normal = components(fd.FacetNormal(self.mesh)("+"))
        flux, symmetry = numerical_fluxes.inviscid_flux(inner.node, outer.node, normal), 0.0
        if self.equations.viscous:
            scale = ufl.max_value(self._penalty_scale("+"), self._penalty_scale("-"))
            flux -= (inner.viscous_flux(normal) + outer.viscous_flux(normal)) * 0.5
            flux -= numerical_fluxes.penalty(inner.node, outer.node, normal, scale, scale)
            variables = numerical_fluxes.face_variables(inner.node, outer.node)
            symmetry = inner.symmetry_term(variables, normal) + outer.symmetry_term(
                variables, -normal
            )
        return dot(outer.test - inner.test, flux) - symmetry

    def boundary_term(self, condition: BoundaryCondition, data: Mapping[str, Vector]) -> Scalar:
        inner, normal = self._side(), components(fd.FacetNormal(self.mesh))
        x = components(fd.SpatialCoordinate(self.mesh))
        point = BoundaryPoint(
            self.numerical_fluxes, inner.node, normal, data, x, self.time, self._coefficients
        )
        flux, symmetry = condition.inviscid_flux(point), 0.0
        if self.equations.viscous:
            flux -= condition.viscous_flux(point, inner.viscous_flux(normal))
            flux -= condition.penalty(point, self._penalty_scale)
            symmetry = inner.symmetry_term(condition.face_variables(point), normal)
        return -dot(inner.test, flux) - symmetry

    def source_term(self, source: Source, data: Mapping[str, Vector]) -> Scalar:
        cell, x = self._side(), components(fd.SpatialCoordinate(self.mesh))
        return dot(
            cell.test, source.rate(SourcePoint(self.equations, cell.node, x, self.time, data))
        )
