"""Every time scheme keeps its order, whatever the start, the outputs, rejections and restarts."""

import math
import zlib
from contextlib import nullcontext
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from support import EULER, gas_state

import sbp_firedrake as sbp
from sbp_firedrake.solvers.stepping.options import _CHOICES

DURATION = 0.1
ORDERS = {
    ("ts_type", None): {"euler": 1, "beuler": 1, "cn": 2},
    ("ts_rk_type", "rk"): {
        **{"rdpk35": 3, "rdpk49": 4, "ssp43": 3, "ck45": 4, "1fe": 1, "2a": 2, "2b": 2, "3": 3},
        **{"3bs": 3, "4": 4, "5f": 5, "5dp": 5, "5bs": 5, "6vr": 6, "7vr": 7, "8vr": 8},
    },
    ("ts_ssp_type", "ssp"): {"rks2": 2, "rks3": 3, "rk104": 4},
    ("ts_glee_type", "glee"): {
        **{"23": 2, "24": 2, "35": 3, "exrk2a": 2, "rk32g1": 3, "rk285ex": 2}
    },
    ("ts_bdf_order", "bdf"): {str(order): order for order in range(1, 7)},
    ("ts_dirk_type", "dirk"): {
        **{"s212": 2, "es122sal": 1, "es213sal": 2, "es324sal": 3, "es325sal": 3, "657a": 6},
        **{"es648sa": 6, "658a": 6, "s659a": 6, "7510sal": 7, "es7510sa": 7, "759a": 7},
        **{"s7511sal": 7, "8614a": 8, "8616sal": 8, "es8516sal": 8},
    },
}
SCHEMES = [
    pytest.param({"ts_type": kind, option: name}, order, id=f"{kind or 'type'}-{name}")
    for (option, kind), orders in ORDERS.items()
    for name, order in orders.items()
] + [pytest.param({"ts_type": "rk", "ts_rk_type": "3bs", "ts_rk_fused": False}, 3, id="unfused")]
NEWTON = {"snes_rtol": 1e-11, "snes_stol": 1e-13, "ksp_type": "preonly", "pc_type": "lu"}


class HeatedWave:
    """The total energy is a polynomial in time, which a scheme of that order gets exactly."""

    def __init__(self):
        self.start, self.degree, self.spoil_after, self.spoiled = 0.0, 1, math.inf, []
        options = {"source": self.source, "boundary_conditions": {1: sbp.Periodic(2)}}
        self.scheme = sbp.Discretization(fd.IntervalMesh(3, 2), EULER, degree=3, **options)

    def source(self, x, t):
        heating = np.polynomial.Legendre.basis(self.degree - 1, [0, 3 * DURATION])(t - self.start)
        if t - self.start > self.spoil_after:
            # Twice, since several ranks repeat a failed step to learn where it fails.
            self.spoiled, self.spoil_after = [t, t], math.inf
        force = 0.0
        if t in self.spoiled:
            force, self.spoiled = 1e30, self.spoiled[1:]  # The pressure turns negative.
        return np.tile([0, force, heating], (len(x), 1))

    def stepper(self, parameters, degree, start):
        self.start, self.degree, self.spoiled = start, degree, []
        q = self.scheme.interpolate(gas_state(1))
        return sbp.TimeStepper(self.scheme, q, t=start, solver_parameters=parameters)

    @cache  # noqa: B019
    def exact(self, degree):
        stepper = self.stepper(
            {"ts_rk_type": "8vr", "ts_adapt_type": "none", "ts_dt": 1e-3}, degree, 0
        )
        stepper.solve(DURATION)
        return stepper.q

    def errors(self, q):
        """Return the largest error, and that of the total energy."""
        exact = self.exact(self.degree)
        largest = self.scheme.comm.allgather(abs(q.dat.data_ro - exact.dat.data_ro).max(initial=0))
        return max(largest), abs(self.scheme.integrate(q)[2] - self.scheme.integrate(exact)[2])


wave = cache(HeatedWave)


def fixed(parameters, steps):
    is_implicit = parameters["ts_type"] in ("beuler", "cn", "bdf", "dirk")
    return (
        parameters
        | {"ts_adapt_type": "none", "ts_dt": DURATION / steps}
        | (NEWTON if is_implicit else {})
    )


def disturbed_errors(parameters, order, random):
    """Start anywhere, and go through outputs, a rejected step, slivers and a new stepper."""
    case, step, start = wave(), parameters["ts_dt"], random.uniform(-20, 20)
    stepper = case.stepper(parameters, order, start)
    outputs = sbp.Callback(lambda run: None, every=step * random.uniform(0.8, 4))
    stepper.advance()
    # Forward Euler has only the data of a step's start, which a shorter step would see again.
    can_retry = not {"euler", "1fe"} & set(parameters.values())
    case.spoil_after = 1.01 * step if can_retry else math.inf
    warns = can_retry and case.scheme.comm.rank == 0
    with pytest.warns(UserWarning, match="had to be cut") if warns else nullcontext():
        stepper.solve(start + DURATION * random.uniform(0.4, 0.5), outputs=outputs)
    stepper.solve(stepper.t + step * 10 ** random.uniform(-9, -1))
    stepper.solve(start + DURATION * random.uniform(0.6, 0.7))
    stepper = sbp.TimeStepper(case.scheme, stepper.q, t=stepper.t, solver_parameters=parameters)
    stepper.solve(start + DURATION, outputs=outputs)
    return case.errors(stepper.q)


def check_order(parameters, order):
    case, plain = wave(), []
    steps = 12 if parameters["ts_type"] == "bdf" else 5
    for count in (steps, 2 * steps):
        (stepper := case.stepper(fixed(parameters, count), order, 0.0)).solve(DURATION)
        plain.append(case.errors(stepper.q)[0])
    random = np.random.default_rng(zlib.crc32(str(parameters).encode()))
    error, energy_error = disturbed_errors(fixed(parameters, 2 * steps), order, random)
    # So few steps are not quite asymptotic. The energy is the sharp test: it is exact or it is not.
    assert plain[1] < plain[0] / 2 ** (0.8 * order) + 1e-12
    assert error < 2 * plain[1] + 1e-12
    assert energy_error < 1e-11


@pytest.mark.quick(order=3)
@pytest.mark.parametrize(("parameters", "order"), SCHEMES)
def test_a_scheme_keeps_its_order(parameters, order):
    check_order(parameters, order)


@pytest.mark.parallel(4)
@pytest.mark.slow
def test_schemes_keep_their_order_with_an_empty_rank(subtests):
    for parameters in [
        {"ts_type": "rk"},
        {"ts_type": "dirk", "ts_dirk_type": "es324sal"},
        {"ts_type": "bdf", "ts_bdf_order": 3},
    ]:
        with subtests.test(parameters["ts_type"]):
            check_order(parameters, 3)


def test_every_offered_scheme_is_tried():
    for option, names in _CHOICES.items():
        if option != "ts_adapt_type":
            assert set(names) - {"25i", "be1"} <= {each.values[0].get(option) for each in SCHEMES}


@pytest.mark.parametrize("name", ["25i", "BE1"])
def test_a_flawed_scheme_warns(name):
    with pytest.warns(UserWarning, match=f"ts_glee_type {name} is"):
        wave().stepper({"ts_type": "glee", "ts_glee_type": name}, 1, 0.0)
