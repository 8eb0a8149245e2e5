"""The subgrid models, the wall law and synthetic eddies."""

import firedrake as fd
import numpy as np
import pytest
from own_systems import hanging, jacobian_error, rough
from support import fingerprint, largest

import sbp_firedrake as sbp
from sbp_firedrake.equations.turbulence.wall_law import wall_units
from sbp_firedrake.symbolic import Vector

MODELS = [sbp.Smagorinsky, sbp.WALE, sbp.Vreman]


def matrix(rows):
    return Vector(Vector(np.array([x], float) for x in row) for row in rows)


def reichardt(y):
    return np.log(1 + 0.41 * y) / 0.41 + 7.8 * (1 - np.exp(-y / 11) - y / 11 * np.exp(-y / 3))


@pytest.mark.quick
def test_the_formulas():
    for model, expected in zip(MODELS, (0.050990195, 0.059559653, 0.152561463), strict=True):
        viscosity = model().eddy_viscosity
        assert viscosity(matrix([(1, 2, 0), (-1, 1, 3), (2, 0, -2)]), 1.0) == pytest.approx(
            expected
        )
        assert viscosity(matrix(np.zeros((3, 3))), 1.0) == 0
        plane = np.array([(1, 2), (-3, 0.5)])
        assert viscosity(matrix(plane), 2.0) == pytest.approx(
            4 * viscosity(matrix(np.pad(plane, (0, 1))), 1.0)
        )
        shear = viscosity(matrix([(0, 1, 0), (0, 0, 0), (0, 0, 0)]), 1.0)
        assert shear == pytest.approx(0.01 if model is sbp.Smagorinsky else 0)
        with pytest.raises(ValueError, match="constant"):
            model(constant=-1)
    y = np.geomspace(0.01, 1e5, 50)
    assert wall_units(y * reichardt(y))[0] == pytest.approx(y, rel=1e-9)


@pytest.mark.parametrize(
    "model, factor",
    [
        (sbp.Smagorinsky, 0.01 * 0.837368),
        (sbp.WALE, 0.325**2 * 0.055509),
        (sbp.Vreman, 0.07 * 0.27688),
    ],
)
def test_the_dissipation_of_the_taylor_green_vortex(model, factor):
    mesh = fd.PeriodicBoxMesh(12, 12, 12, *[2 * np.pi] * 3, hexahedral=True)
    x, y, z = fd.SpatialCoordinate(mesh)
    sin, cos = fd.sin, fd.cos
    scheme = sbp.Discretization(mesh, sbp.NavierStokes(viscosity=0, turbulence=model()), degree=3)
    q = scheme.interpolate([1, sin(x) * cos(y) * cos(z), -cos(x) * sin(y) * cos(z), 0, 100])
    # At ρ = R = 1, the entropy falls by the dissipation over the temperature.
    dissipation = -100 * scheme.entropy_rate(q) / scheme.volume
    assert dissipation == pytest.approx(factor * (2 * np.pi / 48) ** 2, rel=0.01)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("shocks", [False, True])
def test_the_steps_respect_a_large_eddy_viscosity(shocks):
    gas = sbp.NavierStokes(viscosity=1e-3, turbulence=sbp.Vreman(constant=fd.Constant(20.0)))
    walls = {"on_boundary": sbp.NoSlipWall(wall_model=True)}
    scheme = sbp.Discretization(
        hanging(2, False), gas, degree=3, boundary_conditions=walls, shock_capturing=shocks
    )
    assert largest(scheme.rhs(scheme.interpolate((1, 0, 0, 1)))) < 1e-11
    q = scheme.interpolate(rough([1.0, 0, 0, 1], 0.1))
    assert scheme.entropy_rate(q) < 0 and abs(scheme.integrate(scheme.rhs(q))[[0, 3]]).max() < 1e-11
    assert shocks or jacobian_error(scheme, q) < 1e-6
    before = scheme.entropy(q)
    for options in [{"solver_parameters": {"ts_cfl": 1}}, {"local_steps": True}][: 2 - shocks]:
        stepper = sbp.TimeStepper(scheme, q.copy(deepcopy=True), **options)
        stepper.solve(0.02, progress=False)
        assert scheme.entropy(stepper.q) < before and not stepper.ts.getStepRejections()


@pytest.mark.parallel([1, 3])
def test_the_wall_law_gives_the_friction_of_its_profile():
    mesh, viscosity = fd.PeriodicRectangleMesh(3, 4, 1, 1, direction="x", quadrilateral=True), 1e-6
    walls = {3: sbp.NoSlipWall(wall_model=True, velocity=(0.1, 0)), 4: sbp.SlipWall()}
    scheme = sbp.Discretization(
        mesh, sbp.NavierStokes(viscosity=viscosity), degree=3, boundary_conditions=walls
    )

    def profile(x, t):
        speed = 0.1 + 0.01 * reichardt(x[:, 1].clip(min=0) * 0.01 * 2 / viscosity)
        return np.column_stack(np.broadcast_arrays(2.0, speed, 0.0, 1.0))

    q, stress = scheme.interpolate(profile), 2 * 0.01**2
    assert scheme.surface(q, 3).shear_stress[:, 0] == pytest.approx(stress, rel=1e-8)
    rates = scheme.integrate(scheme.rhs(q))
    assert rates[[1, 3]] == pytest.approx([-stress, -0.1 * stress], rel=1e-8)


STRESSES = np.array([[4e-4, -1e-4], [-1e-4, 1e-4]])


def duct(mesh, seed=1, stresses=STRESSES):
    inflow = sbp.SyntheticEddies((1, 0.5, 0, 1), stresses, 0.3, seed=seed)
    conditions = {1: inflow, (2, 3, 4): sbp.FarField((1, 0.5, 0, 1))}
    gas = sbp.NavierStokes(viscosity=1e-5)
    return sbp.Discretization(mesh, gas, degree=3, boundary_conditions=conditions)


def start(scheme):
    parameters = {"ts_rk_type": "4", "ts_dt": 1 / 128}
    return sbp.TimeStepper(scheme, scheme.interpolate((1, 0.5, 0, 1)), solver_parameters=parameters)


def test_synthetic_eddies_bring_in_their_stresses_and_length(tmp_path):
    scheme = duct(fd.RectangleMesh(4, 100, 1, 25, quadrilateral=True))
    average, points = (
        sbp.Average(tmp_path / "a.pvd", start=2),
        [(0, y) for y in np.arange(1, 24, 0.1)],
    )
    stepper, samples = start(scheme), []
    for end in range(2, 14):
        stepper.solve(end, outputs=average, progress=False)
        samples.append(scheme.sample(stepper.q, points)[:, 1] - 0.5)
    profile = average.profile("x")
    found = [profile[f"reynolds_stress_{pair}"][0] for pair in ("xx", "xy", "yy")]
    assert found == pytest.approx(STRESSES[np.triu_indices(2)], rel=0.15)
    u = np.array(samples)
    correlation = [(u[:, k : k - 10] * u[:, :-10]).mean() / (u * u).mean() for k in range(10)]
    assert np.trapezoid(correlation, dx=0.1) == pytest.approx(0.3, rel=0.15)


@pytest.mark.parallel([3])
def test_synthetic_eddies_depend_only_on_the_seed(shared_path):
    def mesh(comm=fd.COMM_WORLD):
        return fd.RectangleMesh(3, 4, 1, 1, quadrilateral=True, comm=comm)

    def after(stepper, end=0.5, outputs=()):
        stepper.solve(end, outputs=outputs, progress=False)
        return fingerprint(stepper.scheme, stepper.q)

    alone = after(start(duct(mesh(fd.COMM_SELF))))
    after(start(duct(mesh())), 0.25, sbp.Checkpoint(shared_path / "state.h5"))
    saved = sbp.load_checkpoint(shared_path / "state.h5")
    resumed = saved.resume(
        duct(saved.mesh), solver_parameters={"ts_rk_type": "4", "ts_dt": 1 / 128}
    )
    assert after(resumed) == pytest.approx(alone, abs=1e-12)
    assert abs(after(start(duct(mesh(), seed=2))) - alone).max() > 1e-5
    for stresses, message in [
        ([[1, 2], [2, 1]], "eigenvalue"),
        ([[1, 0.1], [0, 1]], "symmetric"),
        (np.eye(3), "shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            after(start(duct(mesh(), stresses=stresses)))
