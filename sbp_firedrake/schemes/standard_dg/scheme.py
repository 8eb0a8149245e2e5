"""The standard discontinuous Galerkin method, written in UFL forms."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import UNMARKED
from pyadjoint import stop_annotating

from sbp_firedrake.constants import is_ufl
from sbp_firedrake.equations.base import Equations
from sbp_firedrake.equations.boundary_conditions import BoundaryCondition
from sbp_firedrake.equations.gas.sources import ConstantMassFlow, Gravity
from sbp_firedrake.equations.nodes import EMPTY, coefficients_of
from sbp_firedrake.equations.parameters import Parameter
from sbp_firedrake.equations.sources import Source
from sbp_firedrake.equations.structure import is_nonconservative
from sbp_firedrake.errors import MeshError, require_choice, require_integer, require_number
from sbp_firedrake.geometry.groups import CellGroups
from sbp_firedrake.geometry.metrics import checked_metrics, inverse_cell_widths
from sbp_firedrake.geometry.zones import Zones
from sbp_firedrake.inputs.boundaries import Boundaries
from sbp_firedrake.inputs.boundary_data import BoundaryData, boundary_nodes
from sbp_firedrake.inputs.coefficients import as_function, coefficient_data
from sbp_firedrake.inputs.data import Data
from sbp_firedrake.inputs.points import EvaluationPoints
from sbp_firedrake.inputs.sources import all_sources
from sbp_firedrake.meshes.coordinates import true_coordinates
from sbp_firedrake.meshes.forest.grid import grid_of
from sbp_firedrake.meshes.layout import nodal_space, reference_cell
from sbp_firedrake.parallel import on_any_rank
from sbp_firedrake.schemes.scheme import Scheme, equations_on
from sbp_firedrake.schemes.spectrum import ModelProblem
from sbp_firedrake.schemes.standard_dg.assembly import Assembly
from sbp_firedrake.schemes.standard_dg.weak_form import WeakForm, with_rule
from sbp_firedrake.symbolic import components

# The element variant with its nodes at each rule's points.
_VARIANTS = {"gauss": "spectral", "lgl": "gll"}


class _NodalData:
    """This holds data at the given `nodes` in Functions, which the forms can read."""

    def __init__(
        self, scheme: Scheme, data: Mapping[str, Parameter], nodes: Any, variant: str = "gll"
    ) -> None:
        self._nodes = nodes
        self._functions = {
            name: fd.Function(nodal_space(scheme.mesh, scheme.degree, (parameter.size,), variant))
            for name, parameter in data.items()
        }
        self.vectors = {name: components(function) for name, function in self._functions.items()}

    def receive(self, name: str, values: np.ndarray) -> None:
        self._functions[name].dat.data.reshape(-1, values.shape[1])[self._nodes] = values


class StandardDG(Scheme):
    """This scheme is standard weak-form discontinuous Galerkin, a baseline for `Discretization`.

    It uses the local Lax–Friedrichs flux, and the symmetric interior penalty method for viscous
    terms (Arnold, SIAM J. Numer. Anal. 19, 1982). It is not entropy stable. The basis is nodal at p
    + 1 Gauss or LGL points per direction, and the mass matrix is collocated, so it is diagonal.

    It has all the methods of `Scheme`, and works with both solvers. It lacks these features of
    `Discretization`:

    - the methods `force`, `moment`, `loads`, `surface`, `tractions` and `outflow`, and the outputs
      that need them;
    - shock capturing, and the methods `indicator`, `blending` and `cell_blending`;
    - a choice of fluxes or of metric terms;
    - non-conservative terms, and so `IdealMHD` and a well-balanced `Gravity`;
    - turbulence models, the wall law, and sources that need gradients;
    - a `PressureOutlet` that does not reflect;
    - hanging faces, and boundaries joined by `Periodic` or declared periodic in a mesh file. A mesh
      that is periodic in itself works, but one from Firedrake needs three cells across or more.

    Parameters
    ----------
    mesh
        A conforming mesh of intervals, quadrilaterals or hexahedra.
    equations
        `Euler`, `NavierStokes`, `ConvectionDiffusion` or your own `Equations`.
    degree
        The polynomial degree p.
    quadrature
        The family of the nodes and of the quadrature rules: ``"gauss"`` or ``"lgl"``.
    quadrature_degree
        The degree that the rule for the fluxes integrates exactly. The default is that of p + 1
        points. Overintegration, at about 3p, reduces aliasing.
    boundary_conditions
        A dict of conditions. Its keys are boundary ids, names, tuples of them, or ``"on_boundary"``
        for all other faces.
    interior_penalty
        The penalty on jumps in the viscous terms, in units of (p + 1)²/h. It must be positive.
    source
        The source terms, in any form that `Discretization` accepts.

    Examples
    --------
    >>> mesh = fd.PeriodicUnitSquareMesh(8, 8, quadrilateral=True)
    >>> scheme = sbp.StandardDG(mesh, sbp.Euler(), degree=3, quadrature_degree=9)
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
        cell = reference_cell(mesh, degree)
        equations, degree = equations_on(mesh, equations), cell.degree
        variant = _VARIANTS[require_choice("quadrature", quadrature, _VARIANTS)]
        penalty = require_number("interior_penalty", interior_penalty, above=0)
        sources = all_sources(source, equations, cell.dimension)
        _refuse_two_point_terms(equations, sources, cell.dimension)
        grid = grid_of(mesh)
        lobatto = Zones(grid, degree)
        metrics = checked_metrics(grid, lobatto.parts[0], "analytic")
        if true_coordinates(mesh) is not mesh.coordinates:
            raise MeshError(
                "With two cells across a period, Firedrake's periodic meshes have coordinates "
                "that are wrong for UFL forms. Use three or more, or a perturbed square or cube."
            )
        collocated = 2 * degree + (1 if quadrature == "gauss" else -1)
        if quadrature_degree is None:
            quadrature_degree = collocated
        quadrature_degree = require_integer("quadrature_degree", quadrature_degree, at_least=1)
        if on_any_rank(mesh.comm, grid.contacts.halved.any()):
            raise MeshError(
                "StandardDG cannot see hanging faces. Use Discretization, or refine all cells."
            )
        parts = Boundaries(grid)
        masks, joins = parts.assign(boundary_conditions, equations, lambda ids: "")
        if joins:
            raise ValueError(
                f"StandardDG cannot join the periodic boundaries {joins[0].subject}, since its "
                "forms see only Firedrake's own faces. Use a mesh that is periodic in itself, by "
                "translation and with three or more cells across."
            )

        at_nodes = with_rule(fd.dx, mesh, quadrature, collocated)
        scalars, vectors = (nodal_space(mesh, degree, x, variant) for x in [(), (cell.dimension,)])
        with stop_annotating():
            weights = fd.assemble(fd.TestFunction(scalars) * at_nodes).dat.data_ro
            nodes = fd.Function(vectors).interpolate(mesh.coordinates)
        positions = nodes.dat.data_ro.reshape(-1, cell.dimension)
        super().__init__(
            equations, EvaluationPoints(Zones(grid, degree, variant), positions), weights
        )

        penalty_scale = fd.Function(nodal_space(mesh, 0, (), "spectral"))
        widths = inverse_cell_widths(metrics, cell)
        penalty_scale.dat.data[:] = penalty * cell.size**2 * widths.max(axis=(1, 2))
        given, coefficients = coefficient_data(equations, self._evaluation_points)
        vector = (
            components(as_function(coefficients, self._evaluation_points)) if given.kinds else EMPTY
        )
        terms = WeakForm(equations, fd.Function(self.function_space), vector, penalty_scale)
        rule = (mesh, quadrature, quadrature_degree)
        form = terms.cell_term() * with_rule(fd.dx, *rule)
        for measure in (fd.dS_h, fd.dS_v) if mesh.extruded else (fd.dS,):
            form += terms.face_term() * with_rule(measure, *rule)

        everywhere, boundaries = EvaluationPoints(lobatto, metrics.positions), []
        for key, mask in masks.items():
            condition = (boundary_conditions or {})[key]
            points = boundary_nodes(lobatto, [metrics], parts.faces[mask])[0]
            kinds = {each.kind for each in condition.data(equations).values()}
            for kind, option in [("memory", "reflecting=False"), ("depth", "wall_model=True")]:
                if kind in kinds:
                    raise ValueError(
                        f"StandardDG cannot give the {kind} that this {type(condition).__name__} "
                        f"needs, as one with {option} does. Use Discretization."
                    )
            # The data is held on LGL nodes, so that its trace depends only on the face's nodes.
            held = _NodalData(self, condition.data(equations), points.nodes)
            boundaries.append(
                BoundaryData(
                    key,
                    condition,
                    equations,
                    everywhere,
                    points,
                    held.receive,
                )
            )
            for measure in _boundary_measures(mesh, parts, mask):
                form += terms.boundary_term(condition, held.vectors) * with_rule(measure, *rule)

        source_data = []
        for each in (each for each in sources if not isinstance(each, ConstantMassFlow)):
            data = each.data(equations)
            held = _NodalData(self, data, slice(None), variant)
            source_data.append(
                Data(each.describe, data, equations, self._evaluation_points, held.receive)
            )
            if is_ufl(integrand := terms.source_term(each, held.vectors)):
                form += integrand * at_nodes
        operator = Assembly(
            terms, form, weights, CellGroups.as_numbered(mesh, cell, self._unknowns)
        )
        model = ModelProblem(degree, variant, penalty * cell.size**2, lifts=False)
        self._complete(
            terms.numerical_fluxes,
            [widths],
            model,
            operator,
            boundaries,
            sources,
            [*source_data, given],
            coefficients,
        )
        self._check_inputs()


def _refuse_two_point_terms(equations: Equations, sources: list[Source], dimension: int) -> None:
    """Refuse the terms that are defined by the DGSEM's two-point fluxes or lifted gradients."""
    kinds = {x.kind for x in coefficients_of(equations).values() if isinstance(x, Parameter)}
    obstacles = {
        "a turbulence model": bool(kinds & {"wall_distance", "filter_width"}),
        f"the nonconservative terms of {type(equations).__name__}": is_nonconservative(
            equations, dimension
        ),
        "a Source with gradients=True": any(each.needs_gradients for each in sources),
        "a well-balanced Gravity": any(isinstance(x, Gravity) and x.well_balanced for x in sources),
    }
    for name, is_met in obstacles.items():
        if is_met:
            raise ValueError(f"StandardDG cannot discretize {name}. Use Discretization.")


def _boundary_measures(mesh: fd.MeshGeometry, parts: Boundaries, mask: np.ndarray) -> list:
    ids = [part for part, rows in parts.marked.items() if parts.count(mask[rows])]
    if parts.count(parts.unmarked & mask):
        ids.append(UNMARKED)
    ends = {"bottom": fd.ds_b, "top": fd.ds_t}
    sides = tuple(part for part in ids if part not in ends)
    measures = [ends[part] for part in ends if part in ids]
    return measures + ([(fd.ds_v if mesh.extruded else fd.ds)(sides)] if sides else [])
