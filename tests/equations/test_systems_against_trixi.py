"""Seven cases from the tests of Trixi.jl. The tolerances allow for another time scheme."""

import json

import firedrake as fd
import numpy as np
import pytest
from own_systems import WALLS, G, Water, velocity
from support import ROOT
from trixi_cases import big_warp, blast, error_norms, periodic_box, wave

import sbp_firedrake as sbp
from sbp_firedrake import symbolic as sym
from sbp_firedrake.symbolic import Vector, absolute, dot, maximum, mean

VALUES = json.loads((ROOT / "tests/data/trixi_systems.json").read_text())


def lax_friedrichs(flow, sound):
    """Trixi's flux takes the two largest speeds apart."""

    def flux(equations, a, b, normal):
        speed = maximum(*(absolute(dot(flow(x)[:2], normal)) for x in (a, b)))
        speed = speed + maximum(*(sound(x, normal) for x in (a, b)))
        return mean(equations.flux(a, normal), equations.flux(b, normal)) - (b.state - a.state) * (
            0.5 * speed
        )

    return flux


def solved(mesh, equations, degree, state, end, exact=None, **options):
    scheme = sbp.Discretization(mesh, equations, degree=degree, **options)
    q = scheme.interpolate(state)
    stepping = {"ts_rk_type": "5bs", "ts_rtol": 1e-11, "ts_atol": 1e-11}
    sbp.TimeStepper(scheme, q, solver_parameters=stepping).solve(end)
    return error_norms(scheme, q, exact or state, end)


def mhd_alfven():
    def state(x, t):
        phase, one = 2 * np.pi * (x.sum(axis=1) / 2**0.5 + t), np.ones(len(x))
        u = 0.1 * np.column_stack([-np.sin(phase) / 2**0.5, np.sin(phase) / 2**0.5, np.cos(phase)])
        return np.column_stack([one, u, 0.1 * one, u + np.sqrt([0.5, 0.5, 0]), 0 * one])

    def fast(node, normal):
        k = (5 / 3 * node.pressure + dot(node.magnetic_field, node.magnetic_field)) / node.density
        along = (
            4 * 5 / 3 * node.pressure * (dot(node.magnetic_field[:2], normal) / node.density) ** 2
        )
        return sym.sqrt(0.5 * (k + sym.sqrt(k * k - along)))

    mesh, mhd = (
        periodic_box(2, 16, 3, lambda x: (x + 1) / 2**0.5),
        sbp.IdealMHD(cleaning_speed=0.5597),
    )
    return solved(
        mesh,
        mhd,
        3,
        state,
        2,
        volume_flux="central",
        surface_flux=lax_friedrichs(lambda x: x.velocity, fast),
    )


def magnetic_blast(centre):
    def state(x, t):
        gas, one = blast(x - centre, t), np.ones(len(x))
        return np.column_stack([gas[:, :3], 0 * one, gas[:, 0] * gas[:, 3], one, one, one, 0 * one])

    return state


def mhd_ec():
    mesh, mhd = periodic_box(2, 16, 3, lambda x: 2 * x), sbp.IdealMHD(1.4, cleaning_speed=1.0576)
    return solved(mesh, mhd, 3, magnetic_blast(0), 0.4, dissipation="none")


def mhd_ec_curved():
    """Trixi sets the cleaning speed from the largest rate of any node, and the least J."""
    scheme = sbp.Discretization(
        periodic_box(2, 8, 5, big_warp),
        sbp.IdealMHD(1.4, cleaning_speed=(speed := fd.Constant(1))),
        degree=5,
        dissipation="none",
    )
    metrics, q = sbp.compute_metrics(scheme.mesh, 5), scheme.interpolate(magnetic_blast(1.5))
    jacobian, terms = metrics.jacobian.dat.data_ro, metrics.volume.dat.data_ro

    def renew(run=None):
        rho, *u, _, p, b1, b2, b3, _ = scheme.primitive_values(q).T
        k = (1.4 * p + b1**2 + b2**2 + b3**2) / rho
        fast = np.sqrt(0.5 * (k + np.sqrt(k * k - 5.6 * p * (np.array([b1, b2]) / rho) ** 2)))
        rates = abs(np.einsum("nlm,mn->nl", terms, np.abs(u) + fast)) / jacobian[:, None]
        speed.assign(rates.reshape(-1, 36, 2).max(axis=1).sum(axis=1).max() * jacobian.min() / 4)

    renew()
    assert float(speed) == pytest.approx(0.2410, abs=1e-4)
    sbp.TimeStepper(scheme, q).solve(0.3, outputs=sbp.Callback(renew, every=0.3 / 63))
    return error_norms(scheme, q, magnetic_blast(1.5), 0.3)


def mixture_source():
    def state(x, t):
        gas = wave(x, t)
        return np.column_stack([gas[:, 0] / 3, 2 * gas[:, 0] / 3, gas[:, 1:3], gas[:, 3] / 0.4])

    def source(gas, node, x, t):
        phase = np.pi * (x[0] + x[1] - t)
        density, slope = 2 + 0.1 * sym.sin(phase), 0.1 * np.pi * sym.cos(phase)
        k = 0.4 * (2 * density - 1)
        return Vector([1 / 3, 2 / 3, 1 + k, 1 + k, 2 * (density + k)]) * slope

    mesh, gas = periodic_box(2, 16, 3, lambda x: x), sbp.GasMixture((1.4, 1.4), (0.4, 0.4))
    flux = lax_friedrichs(lambda x: x.velocity, lambda x, _: x.sound_speed)
    return solved(mesh, gas, 3, state, 0.4, surface_flux=flux, source=sbp.Source(source))


def water_ec():
    """Fjordholm's Φ at faces is Wintermeyer's and a symmetric part, which goes with the flux."""

    def fjordholm(water, a, b, normal):
        (h_a, h_b), u = (a.state[0], b.state[0]), mean(velocity(a), velocity(b))
        pressure = 0.5 * G * mean(h_a * h_a, h_b * h_b) + 0.25 * G * (h_b - h_a) * (b.bed - a.bed)
        mass = mean(h_a, h_b) * dot(u, normal)
        return Vector([mass, *(u * mass + normal * pressure)])

    def outward(x):
        return 0.1882 * (x - 0.7) / np.linalg.norm(x - 0.7, axis=1, keepdims=True)

    def in_cell(x, centre):
        return np.repeat(abs(x.reshape(-1, 25, 2).mean(axis=1) - centre).max(axis=1) < 0.1, 25)

    def state(x, t):
        is_raised = in_cell(x, (-0.25, 0.25))
        depth = np.where(is_raised, 5, 4.25) - bed.dat.data_ro
        return np.column_stack([depth, outward(x) * (depth * is_raised)[:, None]])

    def compared(x, t):
        is_near = np.linalg.norm(x - 0.7, axis=1) <= 0.5
        return np.column_stack([np.where(is_near, 4, 3.25), 4 * outward(x) * is_near[:, None]])

    mesh = periodic_box(2, 4, 4, lambda x: x)
    x = sbp.compute_metrics(mesh, 4).nodes.dat.data_ro
    bed = fd.Function(fd.FunctionSpace(mesh, "DQ", 4, variant="gll"))
    bed.dat.data[:] = in_cell(x, (0.25, -0.25)) * (
        2 + 0.5 * np.sin(2 * np.pi * x[:, 0]) + 0.5 * np.cos(2 * np.pi * x[:, 1])
    )
    return solved(mesh, Water(bed), 4, state, 0.25, compared, surface_flux=fjordholm)


def water_source():
    mesh, k, t = periodic_box(2, 8, 3, lambda x: (x + 1) / 2**0.5), 2**0.5 * np.pi, sbp.Time()
    x, y = fd.SpatialCoordinate(mesh)
    shape, bed = (
        fd.cos(2 * k * x) * fd.sin(2 * k * y),
        2 + 0.5 * fd.sin(k * x) + 0.5 * fd.sin(k * y),
    )
    level, u = 7 + shape * fd.cos(2 * np.pi * t), fd.as_vector([0.5, 1.5])
    gain = -2 * np.pi * shape * fd.sin(2 * np.pi * t) + fd.dot(u, fd.grad(level - bed))
    source = [gain, *(gain * u + G * (level - bed) * fd.grad(level))]

    def state(x, t):
        level = 7 + np.cos(2 * k * x[:, 0]) * np.sin(2 * k * x[:, 1]) * np.cos(2 * np.pi * t)
        return np.outer(level - 2 - 0.5 * np.sin(k * x).sum(axis=1), (1, 0.5, 1.5))

    flux = lax_friedrichs(velocity, lambda x, _: sym.sqrt(G * x.state[0]))
    return solved(mesh, Water(bed), 3, state, 0.025, surface_flux=flux, source=source)


class Acoustics(sbp.Equations):
    conserved_names, vectors, wind = ("u1", "u2", "p"), (0,), Vector([0.5, 0.0])

    def flux(self, node, normal):
        u, p = node.state[:2], node.state[2]
        return Vector([*(normal * (dot(self.wind, u) + p)), dot(u + self.wind * p, normal)])

    def wave_speed(self, node, normal):
        return absolute(dot(self.wind + node.state[:2], normal)) + 1


def acoustics_wall():
    def state(x, t):
        return np.column_stack([0 * x, 2 ** (-(x[:, 0] ** 2 + (x[:, 1] - 25) ** 2) / 25)])

    mesh = fd.RectangleMesh(16, 16, 100, 200, originX=-100, quadrilateral=True)
    return solved(mesh, Acoustics(), 5, state, 30, boundary_conditions=WALLS)


@pytest.mark.parametrize(
    ("case", "tolerances"),
    [
        (mhd_alfven, (5e-2, 2e-2)),
        (mhd_ec, (5e-3, 2e-1)),
        (mhd_ec_curved, (2e-3, 2e-1)),
        (mixture_source, (2e-5, 5e-5)),
        (water_ec, (5e-2, 5e-1)),
        (water_source, (1e-5, 5e-6)),
        (acoustics_wall, (5e-5, 1e-3)),
    ],
)
def test_norms(case, tolerances):
    for found, norm, tolerance in zip(case(), ("l2", "linf"), tolerances, strict=True):
        expected = np.array(list(VALUES[case.__name__][norm].values()))
        assert found == pytest.approx(expected, rel=tolerance, abs=1e-12)
