"""The entropy-stable DGSEM in flux-differencing form."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from sbp_firedrake.analysis.coefficients import Loads, Reference, require_reference, vector_in
from sbp_firedrake.analysis.forces import Force, Moment, SurfaceValues, force_on, moment_on
from sbp_firedrake.analysis.mean_fields import as_mean_fields
from sbp_firedrake.codegen.lanes import aligned_zeros
from sbp_firedrake.equations.base import Equations, TwoPointFunction
from sbp_firedrake.equations.gas.potential import with_potential
from sbp_firedrake.equations.gas.sources import ConstantMassFlow
from sbp_firedrake.equations.hooks import is_gas, is_turbulent
from sbp_firedrake.equations.nodes import coefficient_columns
from sbp_firedrake.equations.sources import Source
from sbp_firedrake.errors import require_number
from sbp_firedrake.geometry.face_points import FacePoints
from sbp_firedrake.geometry.hanging import constrain_metrics, mortar_points
from sbp_firedrake.geometry.metrics import Metrics, compute_metrics, metric_arrays
from sbp_firedrake.inputs.boundaries import Boundaries, Join
from sbp_firedrake.inputs.coefficients import coefficient_data
from sbp_firedrake.inputs.data import Data
from sbp_firedrake.inputs.sources import all_sources
from sbp_firedrake.inputs.values import EvaluationPoints
from sbp_firedrake.inputs.variables import time_of
from sbp_firedrake.kernels.sources import SourceTerms
from sbp_firedrake.meshes.layout import cell_nodes, nodal_space, owned_nodes, reference_cell
from sbp_firedrake.parallel import require_agreement, warn
from sbp_firedrake.schemes.annotation import record_refusal
from sbp_firedrake.schemes.dgsem.boundary_part import BoundaryPart
from sbp_firedrake.schemes.dgsem.flux_choices import CHANDRASHEKAR, MATRIX, FluxChoices
from sbp_firedrake.schemes.dgsem.grouping import cell_groups
from sbp_firedrake.schemes.dgsem.layout import Geometry, RhsLayout, Terms
from sbp_firedrake.schemes.dgsem.lengths import first_node_share, set_lengths, warn_of_thick_cells
from sbp_firedrake.schemes.dgsem.levels import LevelBuilder
from sbp_firedrake.schemes.dgsem.periodicity import join_boundaries, suggest_joins
from sbp_firedrake.schemes.dgsem.rhs import RightHandSide
from sbp_firedrake.schemes.dgsem.shock_capturing import (
    ShockCapturing,
    indicator_loop,
    shock_options,
)
from sbp_firedrake.schemes.dgsem.tractions import Tractions, values_on_part
from sbp_firedrake.schemes.scheme import Scheme, equations_on, time_for
from sbp_firedrake.schemes.spectrum import ModelProblem


def _source_data(
    source: Source, equations: Equations, evaluation_points: EvaluationPoints
) -> tuple[Data, dict]:
    """Return a source's data, and the arrays from which the kernels read it."""
    arrays: dict[str, np.ndarray] = {}

    def receive(name: str, values: np.ndarray) -> None:
        if len(values):
            arrays[name][...] = values if arrays[name].ndim == 2 else values[0]

    data = Data(source.describe, source.data(equations), equations, evaluation_points, receive)
    for name, field in data.fields.items():
        arrays[name] = np.zeros(
            field.size if field.uniform else (len(evaluation_points.positions), field.size)
        )
    return data, arrays


def _with_mortars(metrics: Metrics, points: FacePoints) -> tuple[Metrics, Geometry]:
    mortars = mortar_points(points, metrics)
    metrics = constrain_metrics(metrics, mortars, points.cell)
    return metrics, Geometry(metric_arrays(metrics), points, mortars)


def _require_continuous_potential(potential: np.ndarray, points: FacePoints) -> None:
    """Refuse a potential that jumps at a face, where the jump would act as an infinite force."""
    potential, comm = np.array(potential), points.comm
    jumps = np.r_[
        potential[points.inner.node] - potential[points.outer.node],
        potential[points.near.node] - points.far_values(potential),
    ]
    jump, size = (max(comm.allgather(abs(x).max(initial=0))) for x in (jumps, potential))
    if jump > 1e-8 * size:
        raise ValueError(
            f"The potential of Gravity jumps by {jump:.3g} at a face, as it does if gravity has a "
            "part along a periodic direction. Give that part as a second, plain Gravity."
        )


def _level_builder(
    terms: Terms, kind: str, joins: list[Join], parts: Boundaries, nodes: EvaluationPoints
) -> LevelBuilder:
    """Compute the geometry again, since a scheme does not keep it."""
    metrics, points = (
        compute_metrics(nodes.mesh, nodes.cell.degree, kind),
        FacePoints(nodes.mesh, nodes.cell),
    )
    join_boundaries(joins, parts, points, metrics, terms.numerical_fluxes.equations)
    return LevelBuilder(terms, _with_mortars(metrics, points)[1], nodes)


class Discretization(Scheme):
    """This scheme is the entropy-stable discontinuous Galerkin spectral element method (DGSEM).

    It collocates the solution and the quadrature at Legendre–Gauss–Lobatto (LGL) nodes, where the
    derivative is a summation-by-parts operator. Volume terms use flux differencing (Fisher and
    Carpenter, J. Comput. Phys. 252, 2013), and cells are coupled by simultaneous approximation
    terms (SATs). The scheme and its optimized metric terms follow Reyna Nolasco et al.
    (arXiv:1911.03682).

    Its other methods and its attributes are those of `Scheme`.

    Parameters
    ----------
    mesh
        A Firedrake mesh of intervals, quadrilaterals or hexahedra. It may be curved, and may have
        the nonconforming (hanging) faces that `refine` and `read_mesh` produce.
    equations
        `Euler`, `NavierStokes`, `GasMixture`, `IdealMHD`, `ConvectionDiffusion` or your own
        `Equations`.
    degree
        The polynomial degree p, from 1 to 20.
    metrics
        The form of the metric terms: ``"optimized"``, ``"curl"``, ``"thomas_lombard"`` or
        ``"analytic"``. On a curved 3D mesh the last violates the discrete metric identities, and so
        does not preserve a free stream.
    volume_flux
        The two-point flux, by name or as a function. For a gas, ``"chandrashekar"``, ``"ranocha"``
        and ``"ismail_roe"`` are entropy conservative, and ``"kennedy_gruber"`` and ``"central"``
        are not. Other equations default to the first of their `volume_fluxes`. It is also the
        central part of the flux at faces.
    dissipation
        The dissipation at faces: ``"matrix"``, ``"lax_friedrichs"``, ``"none"`` or a function. A
        gas also has ``"balanced"``, for under-resolved turbulence at low Mach numbers, and
        ``"low_mach"``, for resolved flow below Mach 0.2.
    surface_flux
        The whole numerical flux at faces and between subcells, which replaces the volume flux minus
        `dissipation`: ``"rusanov"``, ``"hlle"``, ``"hllc"`` or a function. In 2D and 3D, HLLC
        suffers from the carbuncle instability at strong shocks that are aligned with the mesh.
    shock_capturing
        True, or a `ShockCapturing` with options. Unless `dissipation` or `surface_flux` is given,
        it selects the Rusanov flux, with which time steps preserve positivity.
    boundary_conditions
        A dict of conditions. Its keys are boundary ids, names, tuples of them, or ``"on_boundary"``
        for all other faces.
    interior_penalty
        The strength of the viscous penalty on jumps. Zero gives the BR1 scheme of Bassi and Rebay
        (J. Comput. Phys. 131, 1997).
    source
        The terms added to dq/dt: a source such as `Gravity` or `Source`, or one value for each
        conserved variable (numbers, UFL or a function ``f(x, t)``), or a list of these.

    Examples
    --------
    >>> mesh = fd.UnitSquareMesh(8, 8, quadrilateral=True)
    >>> stream = (1.0, 0.5, 0.0, 1.0)
    >>> conditions = {3: sbp.SlipWall(), "on_boundary": sbp.FarField(stream)}
    >>> scheme = sbp.Discretization(mesh, sbp.Euler(), degree=3, boundary_conditions=conditions)
    >>> q = scheme.interpolate(stream)
    """

    _has_warned_of_walls = False

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        equations: Equations,
        *,
        degree: int,
        metrics: str = "optimized",
        volume_flux: str | TwoPointFunction = CHANDRASHEKAR,
        dissipation: str | TwoPointFunction = MATRIX,
        surface_flux: str | TwoPointFunction | None = None,
        shock_capturing: bool | ShockCapturing | None = None,
        boundary_conditions: Mapping[Any, Any] | None = None,
        interior_penalty: float = 1.0,
        source: Any = None,
    ) -> None:
        self._arguments: dict[str, Any] = {
            "equations": equations,
            "metrics": metrics,
            "volume_flux": volume_flux,
            "dissipation": dissipation,
            "surface_flux": surface_flux,
            "shock_capturing": shock_capturing,
            "boundary_conditions": copy.copy(boundary_conditions),
            "interior_penalty": interior_penalty,
            "source": copy.copy(source) if isinstance(source, list) else source,
        }
        cell = reference_cell(mesh, degree)
        given = equations_on(mesh, equations)
        sources = all_sources(source, given, cell.dimension)
        equations, sources = with_potential(given, sources, mesh)
        shocks = shock_options(shock_capturing, equations)
        choices = FluxChoices(volume_flux, dissipation, surface_flux)
        fluxes = choices.numerical_fluxes(equations, mesh, bool(shocks), sources)
        self._penalty = require_number("interior_penalty", interior_penalty, at_least=0)
        require_agreement(mesh.comm, "interior_penalty", self._penalty)
        geometry = compute_metrics(mesh, cell.degree, metrics)
        self._parts = Boundaries(mesh)
        points = FacePoints(mesh, cell)
        masks, self._joins = self._parts.assign(
            boundary_conditions,
            equations,
            lambda ids: suggest_joins(self._parts, ids, points, geometry),
        )
        join_boundaries(self._joins, self._parts, points, geometry, equations)
        if points.rotations and any(isinstance(each, ConstantMassFlow) for each in sources):
            raise ValueError(
                "ConstantMassFlow cannot be used with boundaries that are periodic by a rotation, "
                "across which momentum is rotated. Use BodyForce."
            )
        points.refuse_mismatched_faces(geometry)
        geometry, linked = _with_mortars(geometry, points)

        weights = fd.Function(nodal_space(mesh, cell.degree), name="weights")
        weights.dat.data[owned_nodes(mesh, cell.degree)] = cell.weights
        weights.dat.data[:] *= geometry.jacobian.dat.data_ro
        super().__init__(given, cell, geometry.nodes, weights)

        conditions = boundary_conditions or {}
        self._boundaries = [
            BoundaryPart(key, conditions[key], mask, equations, cell, geometry, points)
            for key, mask in masks.items()
        ]
        local = [each for each in sources if not isinstance(each, ConstantMassFlow)]
        bound = [_source_data(each, equations, self._evaluation_points) for each in local]
        terms = SourceTerms(
            self._evaluation_points.positions,
            np.zeros(1),
            [(each, arrays) for each, (_, arrays) in zip(local, bound, strict=True)],
            needs_totals=len(local) < len(sources),
        )
        patches = [boundary.patch for boundary in self._boundaries]
        given_coefficients, coefficients = coefficient_data(equations, self._evaluation_points)
        walls = [
            self._parts.faces[x.mask] for x in self._boundaries if x.patch.condition.is_no_slip
        ]
        walls = [self._parts.faces[:0], *walls]
        set_lengths(
            given_coefficients,
            points,
            geometry.positions,
            weights.dat.data_ro,
            np.concatenate(walls),
        )
        all_terms = Terms(fluxes, self._penalty, patches, terms, coefficients)
        layout = RhsLayout(all_terms, linked, cell_groups(points, linked.mortars, self._unknowns))
        self._operator = RightHandSide(layout, shocks, self._evaluation_points)
        data = [*(each for each, _ in bound), given_coefficients]
        if self._operator.subcells:
            data += self._operator.subcells.blending.data
        boundary_data = [boundary.data for boundary in self._boundaries]
        model = ModelProblem(cell.degree, "gll", self._penalty, lifts=True)
        self._complete(
            fluxes, geometry, model, self._operator, boundary_data, sources, data, coefficients
        )
        if equations is not given:
            (column,) = coefficients.values[:, coefficient_columns(equations)["potential"]].T
            _require_continuous_potential(column, points)
        self.system.level_builder = partial(
            _level_builder, all_terms, metrics, self._joins, self._parts, self._evaluation_points
        )

    def on(
        self, mesh: fd.MeshGeometry | None = None, *, degree: int | None = None
    ) -> "Discretization":
        """Make the same scheme on another mesh, or at another degree.

        Parameters
        ----------
        mesh
            The mesh, by default this one. Data that is written in UFL belongs to one mesh, so for
            another it must be numbers, Constants or functions ``f(x, t)``.
        degree
            The polynomial degree, by default this one.

        Returns
        -------
        Discretization
            A new scheme, to which `transfer` brings a state.

        Examples
        --------
        >>> higher = scheme.on(degree=4)
        >>> q_higher = higher.transfer(q)
        """
        mesh, degree = (
            self.mesh if mesh is None else mesh,
            self.degree if degree is None else degree,
        )
        return Discretization(mesh, degree=degree, **self._arguments)

    def _check_walls(self, q: fd.Function) -> None:
        if is_turbulent(self.equations) and not self._has_warned_of_walls:
            self._has_warned_of_walls = warn_of_thick_cells(self.system, self.states(q), time_of(q))

    def cell_blending(self, q: fd.Function) -> np.ndarray:
        """Return the values of `blending` in the cells that this rank owns.

        Parameters
        ----------
        q
            The conserved variables.

        Returns
        -------
        numpy.ndarray
            The blending coefficient α of each owned cell.

        Examples
        --------
        >>> blended_cells = np.count_nonzero(scheme.cell_blending(q))
        """
        if not (subcells := self._operator.subcells):
            raise ValueError("The scheme blends nothing. Make it with shock_capturing=True.")
        states = self.physical_states(q, t := time_for(q, None))
        with self._working_at(t):
            self.system.inputs.refresh(t)
        subcells.blending.update(self.system.groups.pack(states))
        return subcells.blending.alpha[self.system.groups.slots]

    def blending(self, q: fd.Function) -> fd.Function:
        """Compute the blending coefficient α of shock capturing.

        It is 0 for the pure DGSEM and 1 for pure subcell finite volumes. During a step, the
        positivity limiter may raise it further.

        Parameters
        ----------
        q
            The conserved variables.

        Returns
        -------
        firedrake.Function
            A new piecewise constant (DQ0) Function.

        Raises
        ------
        ValueError
            If the scheme has no shock capturing.

        Examples
        --------
        >>> alpha = scheme.blending(q)
        """
        return self._by_cell("blending", q, self.cell_blending(q))

    def fields(self, q: fd.Function) -> dict[str, Any]:
        fields = super().fields(q)
        if self.system.captures_shocks:
            # α is not an expression in q. Each q has one Function for it, which every call updates.
            alpha = self.blending(q)
            fields["alpha"] = vars(q).setdefault("_sbp_alpha", {}).setdefault(id(self), alpha)
            fields["alpha"].dat.data[:] = alpha.dat.data_ro
        return fields

    def indicator(self, q: fd.Function) -> fd.Function:
        """Compute the modal smoothness indicator, for marking cells to refine.

        It is the fraction of a cell's modal energy that is in the highest Legendre modes (Persson
        and Peraire, AIAA 2006-112). For a gas the modes are those of ρp. Shock capturing derives α
        from the same indicator, but need not be switched on.

        Parameters
        ----------
        q
            The conserved variables.

        Returns
        -------
        firedrake.Function
            A new piecewise constant (DQ0) Function, with values from 0 to 1.

        Examples
        --------
        >>> indicator = scheme.indicator(q)
        >>> marked = fd.Function(indicator.function_space())
        >>> marked = marked.interpolate(fd.conditional(indicator > 1e-7, 1, 0))
        >>> finer = sbp.refine(scheme.mesh, marked)
        """
        groups = self.system.groups
        states, energy = (
            groups.pack(self._states_with_coefficients(q)),
            aligned_zeros(len(groups.cells)),
        )
        loop = indicator_loop(self.system.equations, groups, self.system.coefficients, energy)
        loop(states=states.ctypes.data)
        return self._by_cell("indicator", q, energy[groups.slots])

    def _by_cell(self, name: str, q: fd.Function, values: np.ndarray) -> fd.Function:
        space = nodal_space(self.mesh, 0, (), "spectral")
        result = self._new_function(fd.Function, name, space=space)
        result.dat.data[cell_nodes(space, slice(len(values)))[:, 0]] = values
        record_refusal(f"scheme.{name}", [q], result)
        return result

    def outflow(self, q: fd.Function, boundary: Any, t: float | None = None) -> np.ndarray:
        """Integrate the scheme's own numerical flux out through a boundary.

        It includes the viscous flux. With no sources or non-conservative terms, the outflow through
        all boundaries is minus the integral of dq/dt, to round-off.

        Parameters
        ----------
        q
            The conserved variables.
        boundary
            A name, an id, a tuple of them, or ``"on_boundary"`` for all boundaries. It may be one
            side of a periodic pair.
        t
            The time for boundary data. The default is the time of `q`.

        Returns
        -------
        numpy.ndarray
            One rate for each conserved variable. For a gas the first is the mass flow.

        Examples
        --------
        >>> mass_flow = scheme.outflow(q, "on_boundary")[0]
        """
        return self._outflows(q, [boundary], t)[0]

    def _outflows(self, q: fd.Function, boundaries: list[Any], t: float | None) -> list[np.ndarray]:
        faces = [self._parts.faces[self._parts.mask(each)] for each in boundaries]
        self._rhs(q, time_for(q, t))
        return [self.comm.allreduce(self._operator.outflow(each)) for each in faces]

    def force(self, q: fd.Function, boundary: Any, t: float | None = None) -> Force:
        """Compute the force that the gas exerts on a boundary.

        It uses the absolute pressure. On a wall it is the scheme's own numerical flux of momentum.

        Parameters
        ----------
        q
            The conserved variables, or for the mean in time an `Average` or its `fields`.
        boundary
            A name, an id, a tuple of them, or ``"on_boundary"`` for all boundaries.
        t
            The time for boundary data. The default is the time of `q`.

        Returns
        -------
        Force
            The vectors `pressure`, `viscous` and `total`. In 2D they are per unit span.

        Examples
        --------
        >>> force_x, force_y = scheme.force(q, "wall").total
        """
        return force_on(self.comm, self.tractions(q, t).own(boundary))

    def moment(
        self, q: fd.Function, boundary: Any, *, about: Any, t: float | None = None
    ) -> Moment:
        """Compute the moment of the force on a boundary about a point.

        Parameters
        ----------
        q
            The conserved variables, or for the mean in time an `Average` or its `fields`.
        boundary
            A name, an id, a tuple of them, or ``"on_boundary"`` for all boundaries.
        about
            The coordinates of the point.
        t
            The time for boundary data. The default is the time of `q`.

        Returns
        -------
        Moment
            The parts `pressure`, `viscous` and `total`. Each is a vector in 3D, and in 2D a number
            that is positive anticlockwise.

        Examples
        --------
        >>> moment = scheme.moment(q, "wall", about=(0.25, 0.0)).total
        """
        if self.cell.dimension == 1:
            raise ValueError("There is no moment in one dimension.")
        point = vector_in(self.cell.dimension, "about", about)
        return moment_on(self.comm, self.tractions(q, t).own(boundary), point)

    def loads(
        self, q: fd.Function, boundary: Any, reference: Reference, *, t: float | None = None
    ) -> Loads:
        """Compute the lift, drag and pitching moment on a boundary, and their coefficients.

        The free-stream pressure is subtracted, so the boundary need not be closed.

        Parameters
        ----------
        q
            The conserved variables, or for the mean in time an `Average` or its `fields`.
        boundary
            A name, an id, a tuple of them, or ``"on_boundary"`` for all boundaries.
        reference
            The `Reference` with the free stream and the size of the body.
        t
            The time for boundary data. The default is the time of `q`.

        Returns
        -------
        Loads
            The numbers `lift`, `drag`, `pitching_moment`, `cl`, `cd` and `cm`.

        Examples
        --------
        >>> reference = sbp.Reference((1.0, 0.5, 0.0, 1.0), length=1.0)
        >>> cd = scheme.loads(q, "wall", reference).cd
        """
        own = self.tractions(q, t).own(boundary)
        return require_reference(reference).loads(self.equations, self.comm, own)

    def surface(
        self,
        q: fd.Function,
        boundary: Any,
        *,
        reference: Reference | None = None,
        t: float | None = None,
    ) -> SurfaceValues:
        """Compute the pressure, shear stress and heat flux at the nodes of a boundary.

        Parameters
        ----------
        q
            The conserved variables, or for the mean in time an `Average` or its `fields`.
        boundary
            A name, an id, a tuple of them, or ``"on_boundary"`` for all boundaries.
        reference
            A `Reference`, which adds the pressure and skin friction coefficients `cp` and `cf`.
        t
            The time for boundary data. The default is the time of `q`.

        Returns
        -------
        SurfaceValues
            Arrays with a row for each node, whose stresses integrate to `force`. Every rank gets
            all rows, and in 2D they are in order along the boundary.

        Examples
        --------
        >>> wall = scheme.surface(q, "wall", reference=sbp.Reference((1.0, 0.5, 0.0, 1.0)))
        >>> x, cp = wall.positions[:, 0], wall.cp
        """
        values = self.tractions(q, t).whole(boundary)
        if reference is None:
            return values
        return require_reference(reference).with_coefficients(self.equations, values)

    def tractions(self, q: fd.Function, t: float | None = None) -> Tractions:
        """Compute the pressure, shear stress and heat flux on all boundaries at once.

        With viscosity this costs one right-hand side, as does each call of `force`, `moment`,
        `loads` or `surface`. Use it to measure several boundaries at that cost.

        Parameters
        ----------
        q
            The conserved variables, or for the mean in time an `Average` or its `fields`.
        t
            The time for boundary data. The default is the time of `q`.

        Returns
        -------
        Tractions
            The values, from which `Tractions.whole` selects a boundary.

        Raises
        ------
        TypeError
            If the equations are not those of a gas.

        Examples
        --------
        >>> tractions = scheme.tractions(q)
        >>> heat_flux = tractions.whole("wall").heat_flux
        """
        if not is_gas(gas := self.equations):
            raise TypeError(f"Only a gas exerts a force, and {type(gas).__name__} is not one.")
        if means := as_mean_fields(q, self):
            if means.tractions is None:
                raise ValueError("This Average has no means on a wall.")
            if means.caveat:
                warn(self.comm, means.caveat)
            return means.tractions
        return self._tractions(q, t, only_walls=False)

    def _tractions(self, q: fd.Function, t: float | None, *, only_walls: bool) -> Tractions:
        gas = self.equations
        states = self.physical_states(q, t := time_for(q, t))
        rhs, values = self._rhs(q, t) if gas.viscous else None, {}
        if rhs is None:
            with self._working_at(t):
                self.system.refresh_for(q, t)
        has_y_plus = is_turbulent(gas) or any(
            "depth" in x.data.kinds.values() for x in self._boundaries
        )
        share = first_node_share(self.cell.operator.nodes) if has_y_plus else None
        for number, part in enumerate(self._boundaries):
            if only_walls and not part.data.condition.is_wall:
                continue
            traces = self._operator.traces(number) if gas.viscous else None
            point = self.system.boundary_point(part.data, states, t)
            values[part] = values_on_part(part, point, self._penalty, traces, share)
        return Tractions(self.comm, self.cell, self._parts, self._joins, values, rhs)
