"""Implicit time steps."""

import firedrake as fd
import numpy as np
import pytest
from support import EULER, NAVIER_STOKES, gas_state, largest

import sbp_firedrake as sbp
from sbp_firedrake.symbolic import Vector, sin


def heated_wave(kind=sbp.Discretization):
    heat = sbp.Source(lambda gas, node, x, t: Vector([0.0, 0.0, sin(3 * t) * node.density]))
    return kind(fd.PeriodicIntervalMesh(4, 2), NAVIER_STOKES, degree=3, source=heat)


def run(scheme, end=0.5, state=None, **parameters):
    q = scheme.interpolate(state or gas_state(1))
    (stepper := sbp.TimeStepper(scheme, q, solver_parameters=parameters)).solve(end)
    return stepper


def distance(a, b):
    return largest(fd.Function(a.q.function_space()).assign(a.q - b.q))


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_orders(subtests):
    methods = [
        (1, {"ts_type": "beuler"}),
        (2, {"ts_type": "bdf"}),
        (3, {"ts_type": "dirk", "ts_dirk_type": "es324sal"}),
        (2, {"ts_type": "cn"}),
        (3, {"ts_type": "bdf", "ts_bdf_order": 3}),
        (4, {"ts_type": "bdf", "ts_bdf_order": 4}),
        (2, {"ts_type": "dirk"}),
    ]
    for kind, count in [(sbp.Discretization, None), (sbp.StandardDG, 3)]:
        scheme = heated_wave(kind)
        exact = run(scheme, ts_rk_type="5bs", ts_rtol=1e-13, ts_atol=1e-13)
        for order, options in methods[:count]:
            with subtests.test(f"{kind.__name__}, {options}"):
                runs = [
                    run(scheme, ts_adapt_type="none", ts_dt=dt, **options) for dt in (0.02, 0.01)
                ]
                errors = [distance(each, exact) for each in runs]
                assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


@pytest.mark.quick
def test_adaptive_steps_pass_the_explicit_limit_and_conserve(subtests):
    scheme = sbp.Discretization(fd.PeriodicIntervalMesh(40, 2), NAVIER_STOKES, degree=3)
    explicit = run(scheme)
    for kind in ("bdf", "dirk"):
        with subtests.test(kind):
            stepper = run(scheme, ts_type=kind)
            assert stepper.steps < explicit.steps / 10 and distance(stepper, explicit) < 1e-3
            assert scheme.integrate(stepper.q) == pytest.approx(
                scheme.integrate(explicit.q), rel=1e-7
            )


def test_shocks():
    def sod(x, t):
        return np.where(x < 0.5, [1, 0, 1], [0.125, 0, 0.8])

    walls = {"on_boundary": sbp.SlipWall()}
    scheme = sbp.Discretization(
        fd.UnitIntervalMesh(20), EULER, degree=3, boundary_conditions=walls, shock_capturing=True
    )
    explicit, implicit = run(scheme, 0.1, sod), run(scheme, 0.1, sod, ts_type="dirk", ts_rtol=1e-3)
    assert fd.errornorm(explicit.q, implicit.q) < 0.01


def test_options_reach_the_linear_solver_and_failures_are_named():
    scheme = heated_wave()
    stepper = run(scheme, ts_type="beuler", ts_dt=0.1, ksp_type="preonly", pc_type="lu")
    assert stepper.steps == 5 and stepper.ts.getSNES().getKSP().getPC().getType() == "lu"
    with pytest.warns(UserWarning, match=r"had to be cut.*Newton"):
        run(scheme, ts_type="beuler", ts_dt=0.5, snes_max_it=2)
    with pytest.raises(sbp.ConvergenceError, match=r"DIVERGED_MAX_IT.*ts_max_snes_failures"):
        run(scheme, ts_type="beuler", ts_dt=0.5, snes_max_it=1, ts_max_snes_failures=2)
    with pytest.raises(ValueError, match="ksp_type"):
        run(scheme, ksp_type="gmres")
