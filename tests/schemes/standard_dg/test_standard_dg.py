import firedrake as fd
import numpy as np
import pytest
from support import (
    EULER,
    NAVIER_STOKES,
    SCALAR,
    SHOCK,
    STREAM,
    bent_cube,
    far_field,
    fingerprint,
    random_state,
    scrambled_cube,
    smooth_state,
)

import sbp_firedrake as sbp


def test_central_flux_differencing_is_the_ufl_form_under_lgl_quadrature():
    mesh = scrambled_cube()
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [
        [1, 0.2, 0],
        [0, 2, 0.3],
        [0.1, 0, 1],
    ]
    options = {"degree": 3, "boundary_conditions": far_field(smooth_state)}
    ours = sbp.Discretization(
        mesh, EULER, volume_flux="central", dissipation="lax_friedrichs", **options
    )
    theirs = sbp.StandardDG(mesh, EULER, quadrature="lgl", **options)
    q = ours.interpolate(random_state(0))
    expected = theirs.rhs(q).dat.data_ro
    assert np.abs(ours.rhs(q).dat.data_ro - expected).max() < 1e-13 * np.abs(expected).max()


@pytest.mark.slow
def test_order_of_convection_diffusion_and_its_stability():
    k = np.array([1.0, 2.0, -1.5])

    def exact(x, t):
        return np.exp(-(k**2) @ SCALAR.diffusivity * t) * np.sin(x @ k - k @ SCALAR.velocity * t)

    errors = []
    for n in (2, 4):
        mesh = bent_cube(n, degree=2)
        scheme = sbp.StandardDG(mesh, SCALAR, degree=2, boundary_conditions=far_field(exact))
        q = scheme.interpolate(exact)
        sbp.TimeStepper(scheme, q, solver_parameters={"ts_rtol": 1e-6, "ts_atol": 1e-6}).solve(0.1)
        errors.append(scheme.errors(q, exact, t=0.1)["u"])
    assert np.log2(errors[0] / errors[1]) > 2.5
    scheme = sbp.StandardDG(mesh, SCALAR, degree=2, boundary_conditions=far_field(0))
    assert scheme.entropy_rate(scheme.interpolate(lambda x, t: random_state(0)(x, t)[:, 1])) < 0


@pytest.mark.slow
def test_navier_stokes_converges_to_the_shock():
    errors = []
    for n in (2, 4):
        mesh = bent_cube(n, size=0.2, degree=2)
        scheme = sbp.StandardDG(
            mesh, NAVIER_STOKES, degree=2, boundary_conditions=far_field(SHOCK.solution)
        )
        q = scheme.interpolate(SHOCK.solution)
        sbp.TimeStepper(scheme, q, solver_parameters={"ts_rtol": 1e-6, "ts_atol": 1e-6}).solve(0.01)
        errors.append(np.array([*scheme.errors(q, SHOCK.solution).values()]))
    density, *diffused = np.log2(errors[0] / errors[1])
    # Until waves have crossed a cell, the error in density is truncation error, of order p.
    assert density > 2 and min(diffused) > 2.5


@pytest.mark.parallel(2)
def test_extruded_mesh_on_two_ranks():
    rates = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2, quadrilateral=True, comm=comm), 2)
        conditions = {("top", 1): sbp.FarField(2.0), "on_boundary": sbp.FarField(1.0)}
        equations = sbp.ConvectionDiffusion(velocity=(1, 2, -3))
        scheme = sbp.StandardDG(
            mesh, equations, degree=1, quadrature_degree=5, boundary_conditions=conditions
        )
        rate = scheme.rhs(scheme.interpolate(1.0))
        assert scheme.integrate(rate) == pytest.approx([1 + 3])
        rates.append(fingerprint(scheme, rate))
    assert np.allclose(*rates, rtol=0, atol=1e-13)


def test_an_unknown_quadrature_is_refused():
    with pytest.raises(ValueError, match="Choose from 'gauss', 'lgl'"):
        sbp.StandardDG(
            scrambled_cube(), EULER, degree=1, quadrature="x", boundary_conditions=far_field(STREAM)
        )
