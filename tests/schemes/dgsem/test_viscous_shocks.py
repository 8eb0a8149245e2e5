"""Viscous flow with strong shocks: the blend with two-point viscous terms."""

import firedrake as fd
import numpy as np
import pytest
from support import gas_state, largest, warped_quadrilaterals

import sbp_firedrake as sbp

VISCOSITY = fd.Constant(0.0)
GAS = sbp.NavierStokes(viscosity=VISCOSITY)


def closed(mesh, gas=GAS, degree=3, wall=None, **options):
    options = {"shock_capturing": True} | options
    conditions = {"on_boundary": wall or sbp.SlipWall()}
    return sbp.Discretization(mesh, gas, degree=degree, boundary_conditions=conditions, **options)


def jump(inside, outside):
    """Return the state with (density, temperature) `inside` an oblique plane, at rest."""

    def state(x, t):
        is_inside = (x - 0.47) @ [1, 0.4, 0.2][: x.shape[1]] < 0
        density, temperature = np.where(is_inside[:, None], inside, outside).T
        return np.column_stack([density, 0 * x, temperature])

    return state


BLAST, CONTACT = jump((1, 1), (1, 1e-8)), jump((1, 1), (1e8, 1e-8))


def steps_of(scheme, state, end):
    """Solve, check that mass and energy are conserved, and return the number of steps."""
    q = scheme.interpolate(state)
    before = scheme.integrate(q)[[0, -1]]
    stepper = sbp.TimeStepper(scheme, q, solver_parameters={"ts_max_steps": 3000})
    stepper.solve(end)
    assert stepper.t == pytest.approx(end)
    assert scheme.integrate(q)[[0, -1]] == pytest.approx(before, rel=1e-12)
    return stepper.steps


def mesh_of(dimension):
    if dimension == 1:
        return fd.UnitIntervalMesh(32)
    if dimension == 2:
        return sbp.refine(warped_quadrilaterals(), lambda x: x[:, 1] < 0.4)
    return sbp.PerturbedCubeMesh(3, degree=3, eta=0.5)


@pytest.mark.parametrize(("dimension", "degree"), [(1, 3), (1, 7), (2, 3), (3, 3)])
def test_a_temperature_ratio_of_1e8_takes_about_as_many_steps_as_euler(dimension, degree):
    mesh, end = mesh_of(dimension), 0.8 if dimension == 3 else 0.15
    inviscid, viscous = (closed(mesh, gas, degree) for gas in (sbp.Euler(), GAS))
    for state in (BLAST, CONTACT):
        expected = steps_of(inviscid, state, end)
        for viscosity in (1e-8, 1e-5):
            VISCOSITY.assign(viscosity)
            assert steps_of(viscous, state, end) < 1.5 * expected


def test_a_falling_density_does_not_shrink_the_viscous_step_without_end():
    VISCOSITY.assign(1e-2)
    assert steps_of(closed(fd.UnitIntervalMesh(8), degree=7), CONTACT, 0.02) < 3000


@pytest.mark.quick(dimension=1)
@pytest.mark.parametrize("wall", [sbp.SlipWall(), sbp.NoSlipWall()], ids=["slip", "no slip"])
@pytest.mark.parametrize("dimension", [1, 2])
def test_the_blend_conserves_and_dissipates_entropy(dimension, wall):
    scheme = closed(mesh_of(dimension), wall=wall)
    for seed in range(5):
        random, count = np.random.default_rng(seed), len(scheme.weights.dat.data_ro)
        values = random.uniform(-1, 1, (count, dimension + 2))
        values[:, [0, -1]] = 10 ** (values[:, [0, -1]] * 0.3 * (seed + 1))
        q, rates = scheme.interpolate(lambda x, t, values=values: values), []
        for viscosity in (0, 1):
            VISCOSITY.assign(viscosity)
            rate = scheme.rhs(q)
            assert abs(scheme.integrate(rate)[[0, -1]]).max() < 1e-14 * largest(rate)
            rates.append(scheme.entropy_rate(q))
        assert rates[1] < rates[0]


@pytest.mark.quick
def test_smooth_viscous_flow_is_not_blended():
    VISCOSITY.assign(0.1)
    mesh, never = fd.UnitIntervalMesh(8), sbp.ShockCapturing(alpha=0)
    options = [{"shock_capturing": never}, {"shock_capturing": None, "surface_flux": "rusanov"}]
    blended, plain = (closed(mesh, **each) for each in options)
    q = plain.interpolate(gas_state(1))
    assert blended.rhs(q).dat.data_ro == pytest.approx(plain.rhs(q).dat.data_ro, abs=1e-11)


@pytest.mark.parallel([1, 3])
@pytest.mark.slow
def test_a_viscous_tube_tends_to_the_riemann_solution():
    VISCOSITY.assign(1e-5)
    tube = sbp.cases.ShockTube(left=(1, 0, 1), right=(1, 0, 1e-8))
    errors = []
    for gas, cells in [(GAS, 32), (GAS, 128), (sbp.Euler(), 128)]:
        scheme = closed(fd.UnitIntervalMesh(cells), gas)
        sbp.TimeStepper(scheme, q := scheme.interpolate(tube.solution)).solve(0.2)
        exact = tube.solution(scheme.nodes.dat.data_ro[:, None], 0.2)[:, 0]
        error = scheme.weights.dat.data_ro @ abs(q.dat.data_ro[:, 0] - exact)
        errors.append(scheme.comm.allreduce(error))
    coarse, fine, inviscid = errors
    assert fine < coarse / 2 and fine == pytest.approx(inviscid, rel=0.1)
