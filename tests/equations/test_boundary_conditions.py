import firedrake as fd
import numpy as np
import pytest
from support import EULER, NAVIER_STOKES, STREAM, far_field, largest, moved, random_state

import sbp_firedrake as sbp
from sbp_firedrake.meshes.faces import mesh_faces

GAS = NAVIER_STOKES


def in_the_sphere_mesh(equations, condition, **options):
    mesh = sbp.CubeWithSphereMesh(degree=3, n=1)
    return sbp.Discretization(
        mesh, equations, degree=3, boundary_conditions={"on_boundary": condition}, **options
    )


def spin(x, t):
    return np.cross([0.2, -0.1, 0.4], x)


@pytest.mark.quick(equations=EULER)
@pytest.mark.parametrize(
    ("equations", "wall", "options"),
    [
        (EULER, sbp.SlipWall(), {}),
        (GAS, sbp.SlipWall(), {}),
        (GAS, sbp.NoSlipWall(), {}),
        (GAS, sbp.NoSlipWall(), {"interior_penalty": 0}),
        (GAS, sbp.NoSlipWall(velocity=spin), {}),
    ],
)
def test_walls_are_entropy_stable_and_tight(equations, wall, options):
    scheme = in_the_sphere_mesh(equations, wall, **options)
    for seed in range(5):
        q = scheme.interpolate(random_state(seed))
        mass, *_, energy = scheme.integrate(scheme.rhs(q))
        assert scheme.entropy_rate(q) < 0
        assert abs(mass) < 1e-12
        assert (abs(energy) < 1e-11) == (getattr(wall, "velocity", None) is not spin)


def test_a_slip_wall_itself_makes_no_entropy():
    scheme = in_the_sphere_mesh(EULER, sbp.SlipWall(), dissipation="none")
    for seed in range(5):
        assert abs(scheme.entropy_rate(scheme.interpolate(random_state(seed)))) < 1e-12


@pytest.mark.parametrize("wall", [sbp.SlipWall(), sbp.NoSlipWall(velocity=spin)])
def test_the_viscous_wall_terms_balance_at_every_point(wall):
    """The dissipation inside could hide a wall that makes entropy, so look at the wall alone."""
    from sbp_firedrake.equations.boundary_conditions import BoundaryPoint
    from sbp_firedrake.equations.faces import NumericalFluxes
    from sbp_firedrake.symbolic import Vector, columns, dot

    random = np.random.default_rng(0).normal(size=(100, 7))
    inner = GAS.node(GAS.conserved(columns(random_state(0)(random, 0))))
    data = {"velocity": columns(random[:, :3]), "heat_flux": Vector([0.0])}
    point = BoundaryPoint(
        NumericalFluxes(GAS, None, None), inner, Vector([2 / 7, 3 / 7, -6 / 7]), data
    )
    flux, w = Vector([0.0, *random[:, 3:].T]), GAS.gradient_variables(inner)
    made = dot(w, wall.viscous_flux(point, flux)[1:]) + dot(
        wall.face_variables(point) - w, flux[1:]
    )
    assert np.abs(made).max() < 1e-12
    assert dot(w, wall.penalty(point, 1.0)[1:]).max() <= 1e-12


def test_a_heat_flux_enters_the_gas():
    mesh = fd.BoxMesh(2, 1, 1, 3, 2, 1, hexahedral=True)
    conditions = {1: sbp.NoSlipWall(heat_flux=0.7), "on_boundary": sbp.NoSlipWall()}
    scheme = sbp.Discretization(mesh, GAS, degree=3, boundary_conditions=conditions)
    assert scheme.integrate(scheme.rhs(scheme.interpolate(random_state(0))))[4] == pytest.approx(
        1.4
    )


def slab(nx, ny, move=lambda x: x, periodic_x=True):
    """The unit square, periodic in z with one layer of cells."""
    if periodic_x:
        square = fd.PeriodicUnitSquareMesh(nx, ny, direction="x", quadrilateral=True)
    else:
        square = fd.UnitSquareMesh(nx, ny, quadrilateral=True)
    return moved(fd.ExtrudedMesh(square, 1, periodic=True), move)


def test_compressible_couette_flow_and_its_forces():
    speed, pressure = 0.5, GAS.gas_constant

    def exact(x, t):
        # The lower wall is adiabatic, and the upper one moves at unit temperature.
        temperature = 1 + GAS.prandtl * speed**2 / (2 * GAS.heat_capacity) * (1 - x[:, 1] ** 2)
        return np.column_stack([1 / temperature, np.outer(x[:, 1], [speed, 0, 0]), temperature])

    mesh = slab(3, 4)
    lower, upper = sorted(mesh_faces(mesh).marked)
    conditions = {
        lower: sbp.NoSlipWall(),
        upper: sbp.NoSlipWall(velocity=(speed, 0, 0), temperature=1),
    }
    scheme = sbp.Discretization(mesh, GAS, degree=3, boundary_conditions=conditions)
    q = scheme.interpolate(lambda x, t: exact(x, t) * [1, 0, 0, 0, 0] + [0, 0, 0, 0, 1])
    sbp.TimeStepper(scheme, q, solver_parameters={"ts_rtol": 1e-7, "ts_atol": 1e-7}).solve(40)
    assert max(scheme.errors(q, exact).values()) < 2e-5
    for wall, sign in [(lower, 1), (upper, -1)]:
        force = scheme.force(q, wall)
        assert force.viscous == pytest.approx([sign * GAS.viscosity * speed, 0, 0], abs=1e-5)
        assert force.pressure == pytest.approx([0, -sign * pressure, 0], abs=1e-5)
        assert np.array_equal(force.total, force.pressure + force.viscous)


def test_flow_between_rotating_cylinders_converges():
    # The inner cylinder, r = 1, turns inside a fixed one, r = 2. Both are at unit temperature.
    a, b = -0.1, 0.4
    heating = GAS.prandtl * b**2 / GAS.heat_capacity

    def exact(x, t):
        r = np.hypot(x[:, 0], x[:, 1])
        temperature = 1 + heating * (1 - 1 / r**2 - 0.75 * np.log2(r))
        # The radial balance of pressure, by Gauss quadrature.
        points, weights = np.polynomial.legendre.leggauss(20)
        s = 1 + np.outer(r - 1, points + 1) / 2
        along = 1 + heating * (1 - 1 / s**2 - 0.75 * np.log2(s))
        rise = (r - 1) / 2 * (((a * s + b / s) ** 2 / (s * GAS.gas_constant * along)) @ weights)
        velocity = np.cross([0, 0, 1], x) * (a + b / r**2)[:, None]
        return np.column_stack([np.exp(rise) / temperature, velocity, temperature])

    def annulus(x):
        angle, radius = 2 * np.pi * x[:, 0], 1 + x[:, 1]
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), 2 * x[:, 2]])

    errors = []
    for n in (3, 6):
        wall = sbp.NoSlipWall(velocity=lambda x, t: exact(x, 0)[:, 1:4], temperature=1)
        mesh = slab(6 * n, n, annulus)
        scheme = sbp.Discretization(mesh, GAS, degree=3, boundary_conditions={"on_boundary": wall})
        q = scheme.interpolate(exact)
        sbp.TimeStepper(scheme, q).solve(2)
        errors.append(np.array([scheme.errors(q, exact)[name] for name in ("u1", "u2", "T")]))
    assert np.log2(errors[0] / errors[1]).min() > 3.5


def duct(inlet, outlet):
    mesh = fd.BoxMesh(2, 1, 1, 1, 4, 4, hexahedral=True)
    conditions = {1: inlet, 2: outlet, "on_boundary": sbp.SlipWall()}
    return sbp.Discretization(mesh, EULER, degree=3, boundary_conditions=conditions)


def isentropic(mach, direction=(1, 0, 0)):
    """The state that comes from a reservoir with p = 3 and T = 1.1, and its pressure."""
    cooling = 1 / (1 + 0.2 * mach**2)
    pressure, rt = 3 * cooling**3.5, EULER.gas_constant * 1.1 * cooling
    return (
        pressure / rt,
        *np.multiply(direction, mach * np.sqrt(1.4 * rt)),
        1.1 * cooling,
    ), pressure


def test_inlet_and_outlet_drive_a_gas_at_rest_to_the_isentropic_flow():
    state, pressure = isentropic(0.6)
    scheme = duct(sbp.TotalInlet(3, 1.1), sbp.PressureOutlet(pressure))
    q = scheme.interpolate((1, 0, 0, 0, 1))
    sbp.TimeStepper(scheme, q).solve(20)
    assert max(scheme.errors(q, state).values()) < 1e-5


@pytest.mark.quick
def test_an_inlet_at_an_angle_keeps_its_flow():
    state, _ = isentropic(0.4, (0.8, 0, 0.6))
    conditions = {1: sbp.TotalInlet(3, 1.1, direction=(4, 0, 3))} | far_field(state)
    mesh = fd.UnitCubeMesh(1, 1, 1, hexahedral=True)
    scheme = sbp.Discretization(mesh, EULER, degree=3, boundary_conditions=conditions)
    assert largest(scheme.rhs(scheme.interpolate(state))) < 1e-11


@pytest.mark.parametrize(("mach", "ignored"), [(1.2, True), (0.9, False)])
def test_only_supersonic_outflow_ignores_the_outlet_pressure(mach, ignored):
    state, pressure = isentropic(mach)
    scheme = duct(sbp.FarField(state), sbp.PressureOutlet(2 * pressure))
    assert (largest(scheme.rhs(scheme.interpolate(state))) < 1e-11) == ignored


@pytest.mark.quick(options={"surface_flux": "hllc"})
@pytest.mark.parametrize(
    "options",
    [{}, {"shock_capturing": True}, {"surface_flux": "hlle"}, {"surface_flux": "hllc"}, None],
    ids=str,
)
@pytest.mark.parametrize("mach", [1.0001, 3, 0.9])
def test_only_supersonic_outflow_ignores_the_far_field(options, mach):
    mesh, outside = fd.UnitIntervalMesh(3), (4, -1, 3)
    inflow = [1, speed := fd.Constant(0.0), 1 / (EULER.gamma * EULER.gas_constant)]
    kind = sbp.StandardDG if options is None else sbp.Discretization
    conditions = {1: sbp.FarField(inflow), 2: sbp.FarField(outside)}
    scheme = kind(mesh, EULER, degree=3, boundary_conditions=conditions, **(options or {}))
    speed.assign(mach)
    assert (largest(scheme.rhs(scheme.interpolate(inflow))) < 1e-11) == (mach > 1)


def test_pressure_force_on_a_sphere_is_buoyancy():
    mesh = sbp.CubeWithSphereMesh(degree=3)
    scheme = sbp.Discretization(mesh, EULER, degree=3, boundary_conditions=far_field(STREAM))
    q = scheme.interpolate(
        lambda x, t: np.outer(2 - x[:, 2], [1, 0, 0, 0, 0]) + np.array([0, 0, 0, 0, 1])
    )
    force = scheme.force(q, "sphere")
    assert force.pressure == pytest.approx(
        [0, 0, EULER.gas_constant * np.pi / 6], rel=1e-3, abs=1e-12
    )
    assert not force.viscous.any()


@pytest.mark.parametrize("inflow", [sbp.FarField((1, 0.2, 0, 1)), sbp.SlipWall()], ids=type)
def test_an_outlet_survives_a_vortex_that_reverses_its_flow(inflow):
    speed = 0.2 if isinstance(inflow, sbp.FarField) else 0

    def vortex(x, t):
        a, b = (x - [4 if speed else 7.5, 4]).T
        swirl = 6 / (2 * np.pi) * np.exp((1 - a * a - b * b) / 2)
        temperature = 1 - swirl**2 / (2 * EULER.heat_capacity)
        return np.column_stack([temperature**2.5, speed - swirl * b, swirl * a, temperature])

    conditions = {
        1: inflow,
        2: sbp.PressureOutlet(EULER.gas_constant),
        "on_boundary": sbp.SlipWall(),
    }
    mesh = fd.SquareMesh(8, 8, 8, quadrilateral=True)
    scheme = sbp.Discretization(mesh, EULER, degree=3, boundary_conditions=conditions)
    q = scheme.interpolate(vortex)
    sbp.TimeStepper(scheme, q, solver_parameters={"ts_rtol": 1e-5, "ts_atol": 1e-5}).solve(70)
    left, start = (
        scheme.errors(x, (1, speed, 0, 1))["u2"] for x in (q, scheme.interpolate(vortex))
    )
    assert left < (0.1 if speed else 1) * start


@pytest.mark.quick
def test_what_flows_back_in_has_the_temperature_given():
    outlet = sbp.PressureOutlet(EULER.gas_constant, backflow_temperature=1.5)
    conditions = {1: sbp.PressureOutlet(0.9 * EULER.gas_constant), 2: outlet}
    scheme = sbp.Discretization(
        fd.UnitIntervalMesh(3), EULER, degree=3, boundary_conditions=conditions
    )
    sbp.TimeStepper(scheme, q := scheme.interpolate((1, 0, 1))).solve(25)
    _, velocity, temperature = scheme.primitives(q).dat.data_ro.T
    assert velocity.max() < 0 and np.allclose(temperature, 1.5, atol=1e-3)
