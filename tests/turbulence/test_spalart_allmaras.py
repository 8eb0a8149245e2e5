"""The Spalart–Allmaras model: its formulas, its wall distance, and flows with known solutions."""

import firedrake as fd
import numpy as np
import pytest
from own_systems import hanging, jacobian_error, rough
from support import fingerprint, largest, moved

import sbp_firedrake as sbp
from sbp_firedrake.equations.turbulence.spalart_allmaras import net_production

MU = fd.Constant(1.0)
GAS = sbp.NavierStokes(viscosity=MU, turbulence=sbp.SpalartAllmaras())
WALLS = {"on_boundary": sbp.NoSlipWall()}


def field(scheme, q, name):
    return scheme.evaluator(name, scheme.fields(q)[name])(0.0)[:, 0]


@pytest.mark.quick
def test_the_source_in_each_of_its_branches():
    for nu, vorticity, expected in [
        (30, 0.5, -56.2775773),
        (3, 0.01, -0.583166352),
        (3, 0, -0.583573631),
        (-2, 0.5, 0.156662713),
    ]:
        found = net_production(*np.array([[nu], [nu], [vorticity], [10]], float))
        assert found == pytest.approx(expected, rel=1e-8)
    GAS.in_dimension(2).check((1, 0.3, 0.1, 1, 5.0))


def half_channel(reynolds, cells=16, **options):
    """The height and the friction velocity are 1, and the speed of sound is 1000."""
    MU.assign(1 / reynolds)
    base = reynolds / 3
    mesh = fd.PeriodicRectangleMesh(3, cells, 3, 1, direction="x", quadrilateral=True)
    heights = mesh.coordinates.dat.data[:, 1]
    heights[:] = (base ** np.sin(np.pi * heights / 2) - 1) / (base - 1)
    conditions = {3: sbp.NoSlipWall(temperature=1e6 / 1.4), 4: sbp.SlipWall()}
    scheme = sbp.Discretization(
        mesh, GAS, degree=3, boundary_conditions=conditions, source=sbp.BodyForce((1, 0)), **options
    )
    return scheme, scheme.interpolate((1, 15, 0, 1e6 / 1.4, 3 / reynolds))


@pytest.mark.parallel([1, 3])
@pytest.mark.slow
def test_a_half_channel_has_the_exact_bulk_velocity(subtests):
    for reynolds, bulk, centre, chi in [
        (180, 15.87397, 18.46570, 16.2952),
        (550, 18.42235, 20.72962, 49.5352),
    ]:
        with subtests.test(reynolds):
            scheme, q = half_channel(reynolds)
            (solver := sbp.SteadySolver(scheme, q)).solve(progress=False)
            mass, momentum, *_ = scheme.integrate(q)
            assert solver.steps <= 60 and mass == pytest.approx(3, rel=1e-12)
            assert momentum / mass == pytest.approx(bulk, rel=1e-3)
            ((_, speed, _, _, nu),) = scheme.sample(q, [(1.0, 1.0)])
            assert speed == pytest.approx(centre, rel=1e-3)
            assert nu * reynolds == pytest.approx(chi, rel=5e-3)
            first = np.unique(
                np.concatenate(scheme.comm.allgather(scheme.nodes.dat.data_ro[:, 1])).round(9)
            )[1]
            assert scheme.surface(q, 3).y_plus == pytest.approx(first * reynolds, rel=1e-3)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("dimension, shocks", [(2, False), (2, True), (3, False)])
def test_on_curved_and_hanging_cells(dimension, shocks):
    MU.assign(0.01)
    options = {"degree": 3, "shock_capturing": shocks and sbp.ShockCapturing(alpha=0.3)}
    with pytest.warns(UserWarning, match="no boundary has a NoSlipWall"):
        scheme = sbp.Discretization(hanging(dimension), GAS, **options)
    centre = [1.0, *[0] * dimension, 1, 0.05]
    assert largest(scheme.rhs(scheme.interpolate([1, *[0.2] * dimension, 1, 0.05]))) < 1e-10
    q = scheme.interpolate(rough(centre))
    assert abs(scheme.integrate(scheme.rhs(q))[:-1]).max() < 1e-11 and scheme.entropy_rate(q) < 0
    # Without a source, which ν̃ = 0 lacks, a uniform ν̃ stays uniform.
    q = scheme.interpolate(rough([*centre[:-1], 0], [*[0.3] * (dimension + 2), 0]))
    assert abs(scheme.rhs(q).dat.data_ro[:, -1]).max(initial=0) < 1e-12
    if dimension == 2 and not shocks:
        walled = sbp.Discretization(hanging(2, False), GAS, boundary_conditions=WALLS, **options)
        assert jacobian_error(walled, walled.interpolate(rough(centre))) < 1e-6


@pytest.mark.parallel([1, 3])
def test_the_distance_is_to_the_curved_wall_and_its_periodic_images():
    def ring(x):
        angle, radius = x[:, 0] + 0.4 * x[:, 1], 1 + x[:, 1] ** 3 + 0.01 * x[:, 1]
        return np.column_stack([radius * np.sin(angle), radius * np.cos(angle)])

    mesh = moved(fd.RectangleMesh(4, 3, 1, 1, quadrilateral=True), ring)
    rotated = sbp.Periodic(2)
    conditions = {1: rotated, 3: sbp.NoSlipWall(), 4: sbp.SlipWall()}
    scheme = sbp.Discretization(mesh, GAS, degree=3, boundary_conditions=conditions)
    q = scheme.interpolate((1, 0, 0, 1, 7.1 * float(MU)))
    exact = np.linalg.norm(scheme.nodes.dat.data_ro, axis=1) - 1
    assert field(scheme, q, "wall_distance") == pytest.approx(exact, abs=1e-5)
    assert field(scheme, q, "eddy_viscosity") == pytest.approx(3.55 * float(MU))


@pytest.mark.parallel([1, 3])
def test_time_steps_agree_and_a_restart_is_exact(shared_path):
    MU.assign(0.002)
    mesh, results = hanging(2, False), []
    x, y = fd.SpatialCoordinate(mesh)
    bump = (1 - x * x) * (1 - y * y)
    scheme = sbp.Discretization(mesh, GAS, degree=3, boundary_conditions=WALLS)
    tight = {"ts_rtol": 1e-7, "ts_atol": 1e-7}
    for options in [
        {"solver_parameters": tight},
        {"local_steps": True},
        {"solver_parameters": {"ts_type": "bdf", "ts_dt": 0.002, "ts_adapt_type": "none"}},
    ]:
        q = scheme.interpolate([1, -0.3 * y * bump, 0.3 * x * bump, 1, 0.03 * bump])
        outputs = [sbp.Checkpoint(shared_path / "state.h5"), sbp.VTKSeries(shared_path / "a.pvd")]
        sbp.TimeStepper(scheme, q, **options).solve(
            0.1, outputs=outputs[: 2 * (not results)], progress=False
        )
        results.append(fingerprint(scheme, q))
    assert np.allclose(results[1:], results[0], rtol=0, atol=2e-5)
    saved = sbp.load_checkpoint(shared_path / "state.h5")
    again = scheme.on(saved.mesh)
    assert fingerprint(again, saved.resume(again).q) == pytest.approx(results[0], abs=1e-13)


def test_mistakes_are_named(subtests):
    scheme, q = half_channel(1e6, cells=1)
    with pytest.raises(ValueError, match="nu_tilde"):
        scheme.interpolate((1, 15, 0, 1))
    with pytest.warns(UserWarning, match="first nodes off the NoSlipWall on 3 .* too far"):
        sbp.TimeStepper(scheme, q).solve(1e-6, progress=False)
    mesh = hanging(2, False)
    for kind, condition, message in [
        (sbp.StandardDG, sbp.NoSlipWall(), "turbulence model"),
        (sbp.Discretization, sbp.NoSlipWall(wall_model=True), "solved down to the wall"),
        (sbp.Discretization, sbp.FarField((1, 0, 0, 1)), "nu_tilde"),
    ]:
        with subtests.test(message), pytest.raises(ValueError, match=message):
            kind(mesh, GAS, degree=3, boundary_conditions={"on_boundary": condition})
    with pytest.raises(TypeError, match=r"SpalartAllmaras\(\)"):
        sbp.NavierStokes(viscosity=1, turbulence=sbp.SpalartAllmaras)
