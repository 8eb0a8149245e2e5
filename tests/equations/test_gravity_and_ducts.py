"""Well-balanced gravity, and the conditions that feed and end a duct."""

import firedrake as fd
import numpy as np
import pytest
from own_systems import WALLS, hanging, rough
from support import largest, unstructured

import sbp_firedrake as sbp


@pytest.mark.quick(nprocs=1, dimension=2)
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("dimension", [2, 3])
def test_an_isothermal_atmosphere_stays_at_rest(dimension):
    mesh, g = hanging(dimension, False), fd.Constant(1.0)
    gravity = sbp.Gravity((*[0.3] * (dimension - 1), -g), well_balanced=True)
    gas = sbp.NavierStokes(1.4, 2.0, viscosity=0.01)
    scheme = sbp.Discretization(mesh, gas, degree=3, boundary_conditions=WALLS, source=gravity)
    *across, height = fd.SpatialCoordinate(mesh)
    for value in (1.0, 3.0):
        g.assign(value)
        q = scheme.interpolate(
            [fd.exp((0.3 * sum(across) - g * height) / 1.5), *[0] * dimension, 0.75]
        )
        assert largest(scheme.rhs(q)) < 1e-10
    uniform = scheme.integrate(scheme.rhs(scheme.interpolate((2, *[0] * dimension, 1))))
    assert uniform[dimension] == pytest.approx(-6 * 2**dimension, rel=1e-10)


def test_any_potential_conserves_entropy_and_total_energy():
    def potential(x, t):
        return -1 / np.linalg.norm(x + 1, axis=1)

    scheme = sbp.Discretization(
        unstructured(),
        sbp.Euler(),
        degree=3,
        dissipation="none",
        boundary_conditions=WALLS,
        source=sbp.Gravity(potential=potential),
    )
    at_rest = scheme.interpolate(
        lambda x, t: np.column_stack([np.exp(-potential(x, t)), 0 * x, np.ones(len(x))])
    )
    assert largest(scheme.rhs(at_rest)) < 1e-11
    rate = scheme.states(scheme.rhs(q := scheme.interpolate(rough([1.0, 0, 0, 0, 1]))))
    energy = rate[:, 4] + rate[:, 0] * potential(scheme.nodes.dat.data_ro, 0)
    assert abs(scheme.weights.dat.data_ro @ energy) < 1e-12 and abs(scheme.entropy_rate(q)) < 1e-12


def test_the_steady_solver_keeps_the_potential_energy_too():
    mesh, gas = fd.UnitSquareMesh(3, 3, quadrilateral=True), sbp.NavierStokes(viscosity=0.05)
    scheme = sbp.Discretization(
        mesh,
        gas,
        degree=3,
        boundary_conditions={"on_boundary": sbp.NoSlipWall()},
        source=sbp.Gravity((0, -1), well_balanced=True),
    )
    sbp.SteadySolver(scheme, q := scheme.interpolate((1, 0, 0, 1))).solve(progress=False)
    states, height = scheme.states(q), scheme.nodes.dat.data_ro[:, 1]
    assert scheme.weights.dat.data_ro @ (states[:, 3] + states[:, 0] * height) == pytest.approx(
        3, abs=1e-10
    )
    assert abs(states[:, 1:3]).max() < 1e-9


@pytest.mark.quick
def test_gravity_that_cannot_be_balanced_is_refused():
    def make(gravity, mesh=None):
        mesh = mesh or hanging(2, False)
        sbp.Discretization(mesh, sbp.Euler(), degree=3, boundary_conditions=WALLS, source=gravity)

    with pytest.raises(ValueError, match="potential="):
        make(sbp.Gravity(lambda x, t: x, well_balanced=True))
    with pytest.raises(ValueError, match="3 components, but this mesh needs 2"):
        make(sbp.Gravity((0, 0, 1), well_balanced=True))
    with pytest.raises(ValueError, match="along a periodic direction"):
        make(sbp.Gravity((0, 1), well_balanced=True), hanging(2))
    with pytest.raises(TypeError, match="either an acceleration or a potential"):
        sbp.Gravity()


def duct(speed, reflecting):
    inlet = sbp.FarField((1.0, speed, 1 / 1.4))
    conditions = {1: inlet, 2: sbp.PressureOutlet(1 / 1.4, reflecting=reflecting)}
    return sbp.Discretization(
        fd.UnitIntervalMesh(32), sbp.Euler(), degree=3, boundary_conditions=conditions
    )


def pressure(scheme, q):
    values = np.concatenate(scheme.comm.allgather(scheme.primitive_values(q)))
    return values[:, 0] * values[:, -1]


@pytest.mark.quick(nprocs=1, speed=0.3, options={})
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("speed", "options"),
    [
        (0.0, {}),
        (0.3, {}),
        (0.3, {"local_steps": True}),
        (0.3, {"solver_parameters": {"ts_type": "dirk", "ts_rtol": 1e-6}}),
    ],
)
def test_an_outlet_lets_a_pulse_out(speed, options):
    reflected = []
    for reflecting in (True, False):
        scheme = duct(speed, reflecting)
        (x,) = fd.SpatialCoordinate(scheme.mesh)
        pulse = 1e-3 * fd.exp(-(((x - 0.6) / 0.07) ** 2))
        q = scheme.interpolate([1 + pulse, speed + pulse, (1 / 1.4 + pulse) / (1 + pulse)])
        sbp.TimeStepper(scheme, q, **options).solve(0.75)
        reflected.append(abs(pressure(scheme, q) - 1 / 1.4).max() / 1e-3)
    assert reflected[0] > 0.8 and reflected[1] < 0.02


def test_an_outlet_that_does_not_reflect_holds_the_mean_pressure():
    conditions = {1: sbp.MassFlowInlet(0.3, 1.0), 2: sbp.PressureOutlet(0.8, reflecting=False)}
    scheme = sbp.Discretization(
        fd.UnitIntervalMesh(8), sbp.Euler(), degree=3, boundary_conditions=conditions
    )
    stepper = sbp.TimeStepper(scheme, q := scheme.interpolate((1.0, 0.0, 1.0)))
    stepper.solve(1.0)
    # Between steps too the flux is the stepper's own, and not that of a reflecting outlet.
    before, outflow = scheme.integrate(q), scheme.outflow(q, "on_boundary")
    stepper.solve(1.0001)
    assert (before - scheme.integrate(q)) / 1e-4 == pytest.approx(outflow, abs=1e-3)
    stepper.solve(120.0)
    assert pressure(scheme, q) == pytest.approx(0.8, rel=1e-5)
    density, speed, temperature = scheme.sample(q, [0.5])[0]
    assert (density * speed, temperature + speed**2 / 7) == pytest.approx((0.3, 1.0), rel=1e-5)
    with pytest.raises(ValueError, match="reflecting=False"):
        sbp.StandardDG(scheme.mesh, sbp.Euler(), degree=3, boundary_conditions=conditions)


def test_suction_gives_the_asymptotic_profile():
    def exact(y):
        return 0.05 * np.expm1(-2 * y) / np.expm1(-2)

    mesh = fd.PeriodicRectangleMesh(3, 4, 1.0, 1.0, direction="x", quadrilateral=True)
    below = sbp.NoSlipWall(temperature=1.0, blowing=-0.02)
    above = sbp.NoSlipWall(velocity=(0.05, 0.0), temperature=1.0, blowing=0.02)
    lower, upper = 3, 4
    scheme = sbp.Discretization(
        mesh,
        sbp.NavierStokes(viscosity=0.01),
        degree=4,
        boundary_conditions={lower: below, upper: above},
    )
    sbp.SteadySolver(scheme, q := scheme.interpolate((1, 0, 0, 1))).solve(progress=False)
    assert scheme.primitive_values(q)[:, 1] == pytest.approx(
        exact(scheme.nodes.dat.data_ro[:, 1]), abs=1e-6
    )
    assert scheme.outflow(q, lower)[0] == pytest.approx(0.02, abs=1e-15)
