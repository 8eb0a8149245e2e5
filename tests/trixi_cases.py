"""The set-ups of regression cases from the tests of Trixi.jl (MIT licence, commit 37ff4ac5)."""

from functools import reduce
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

import sbp_firedrake as sbp
from sbp_firedrake import symbolic as sym
from sbp_firedrake.meshes.layout import cell_nodes
from sbp_firedrake.operators import interpolation_matrix, lgl
from sbp_firedrake.reference_cell import ReferenceCell


def shima(gas, a, b, normal):
    speed_a, speed_b = sym.dot(a.velocity, normal), sym.dot(b.velocity, normal)
    speed, pressure = sym.mean(speed_a, speed_b), sym.mean(a.pressure, b.pressure)
    mass = sym.mean(a.density, b.density) * speed
    work = pressure * speed / (gas.gamma - 1) + sym.mean(a.pressure * speed_b, b.pressure * speed_a)
    momentum = sym.mean(a.velocity, b.velocity) * mass + normal * pressure
    return sym.Vector([mass, *momentum, 0.5 * mass * sym.dot(a.velocity, b.velocity) + work])


def lax_friedrichs(gas, a, b, normal):
    speed = sym.maximum(*(sym.absolute(sym.dot(side.velocity, normal)) for side in (a, b)))
    speed = speed + sym.maximum(gas.sound_speed(a), gas.sound_speed(b))
    return sym.mean(gas.flux(a, normal), gas.flux(b, normal)) - (b.state - a.state) * (0.5 * speed)


def blast(x, t, outside=1.0):
    radius = np.linalg.norm(x, axis=1, keepdims=True)
    at_origin = (
        [1, 0] if x.shape[1] == 2 else [0, 0, 1] if x.min() < -1 else [0.5**0.5, 0, -(0.5**0.5)]
    )
    direction = np.where(radius < 1e-12, at_origin, x / np.maximum(radius, 1e-12))
    inside = np.column_stack([1.1691 + 0 * radius, 0.1882 * direction, 1.245 / 1.1691 + 0 * radius])
    return np.where(radius <= 0.5 + 1e-12, inside, [1, *[0] * x.shape[1], outside])


def strong_blast(x, t):
    return blast(x, t, 1e-3)


def sedov(x, t):
    energy, outside = (0.4, 1e-5) if x.shape[1] == 2 else (0.3, 1e-3)
    pressure = np.where(
        np.linalg.norm(x, axis=1) <= 0.21875, energy / (np.pi * 0.21875**2), outside
    )
    return np.column_stack([np.ones(len(x)), 0 * x, pressure])


def wave(x, t):
    density = 2 + 0.1 * np.sin(np.pi * (x.sum(axis=1) - t))
    return np.column_stack([density, np.ones_like(x), 0.4 * (density - 1)])


def wave_source(gas, node, x, t):
    phase = np.pi * (x[0] + x[1] - t)
    density, slope = 2 + 0.1 * sym.sin(phase), 0.1 * np.pi * sym.cos(phase)
    k = (gas.gamma - 1) * (2 * density - 1)
    return sym.Vector([1.0, 1 + k, 1 + k, 2 * (density + k)]) * slope


def vortex(x, t):
    swirl = 5 / (2 * np.pi) * np.exp((1 - (x**2).sum(axis=1)) / 2)
    cooling = 1 - 0.4 * swirl**2 / 70
    return np.column_stack([cooling**2.5, 1 - x[:, 1] * swirl, 1 + x[:, 0] * swirl, 25 * cooling])


def warp(points, amplitude=1 / 8):
    r, s, *t = points.T

    def wave(z):
        return np.cos(np.pi * z / 2)

    depth = amplitude * (wave(t[0]) if t else 1)
    y = s + depth * wave(3 * r) * wave(s)
    x = r + depth * wave(r) * wave(4 * y)
    return np.column_stack([x, y, *(each + depth * wave(x) * wave(2 * y) for each in t)])


def big_warp(points):
    return 1.5 + 1.5 * warp(points, 1 / 4)


def periodic_box(dimension, cells, degree, mapping):
    make = sbp.PerturbedSquareMesh if dimension == 2 else sbp.PerturbedCubeMesh
    coordinates = make(cells, degree=degree, eta=0, periodic=True).coordinates.copy(deepcopy=True)
    coordinates.dat.data[:] = mapping(coordinates.dat.data_ro)
    return fd.Mesh(coordinates)


class Case(NamedTuple):
    dimension: int
    mapping: Any
    cells: int
    degree: int
    state: Any
    end: float
    alpha_max: float = 0
    volume_flux: Any = "ranocha"
    surface_flux: Any = sbp.Euler.volume_fluxes["ranocha"]
    gamma: float = 1.4


_CHANDRASHEKAR = sbp.Euler.volume_fluxes["chandrashekar"]
CASES = {
    "ec_2d": Case(2, lambda x: 2 * x, 32, 3, blast, 0.4),
    "ec_2d_chandrashekar": Case(
        2, lambda x: 2 * x, 32, 3, blast, 0.107521079897209, 0, _CHANDRASHEKAR, _CHANDRASHEKAR
    ),
    "ec_2d_curved": Case(2, big_warp, 16, 4, blast, 0.3),
    "source_2d": Case(2, lambda x: x + 1, 16, 3, wave, 2, 0, "central", lax_friedrichs),
    "vortex_2d": Case(2, lambda x: 10 * x, 16, 3, vortex, 20, 0, "central", lax_friedrichs),
    "vortex_2d_sc": Case(2, lambda x: 10 * x, 16, 3, vortex, 1, 0.5, shima, lax_friedrichs),
    "blast_2d_sc": Case(
        2, lambda x: 2 * x, 64, 3, strong_blast, 0.133718318109092, 0.5, "ranocha", lax_friedrichs
    ),
    "sedov_2d_curved_sc": Case(2, warp, 16, 4, sedov, 0.3, 1, "ranocha", lax_friedrichs),
    "ec_2d_sc": Case(2, lambda x: x, 16, 4, blast, 1, 1),
    "ec_2d_sc_chandrashekar": Case(2, lambda x: x, 16, 4, blast, 1, 1, _CHANDRASHEKAR),
    "ec_3d": Case(3, lambda x: 2 * x, 8, 3, blast, 0.4),
    "ec_3d_curved": Case(3, big_warp, 4, 5, blast, 0.25, gamma=5 / 3),
    "ec_3d_sc": Case(3, lambda x: 2 * x, 8, 3, blast, 0.4, 0.5),
    "sedov_3d_curved_sc": Case(3, warp, 4, 3, sedov, 0.3, 1, "ranocha", lax_friedrichs),
}


def norms(name):
    case = CASES[name]
    mesh, gas = (
        periodic_box(case.dimension, case.cells, case.degree, case.mapping),
        sbp.Euler(case.gamma),
    )
    options = sbp.ShockCapturing(alpha_max=case.alpha_max, second_shell=1, positivity=False)
    scheme = sbp.Discretization(
        mesh,
        gas,
        degree=case.degree,
        metrics="curl",
        volume_flux=case.volume_flux,
        surface_flux=case.surface_flux,
        shock_capturing=options if case.alpha_max else None,
        source=sbp.Source(wave_source) if case.state is wave else None,
    )
    # The smooth cases have errors so small that the default time tolerance would show in them.
    stepping = {"ts_rk_type": "5bs", "ts_rtol": 1e-11, "ts_atol": 1e-11}
    stepping = stepping if name in ("source_2d", "vortex_2d") else {}
    q = scheme.interpolate(case.state)
    sbp.TimeStepper(scheme, q, solver_parameters=stepping).solve(case.end)

    return error_norms(scheme, q, case.state, case.end)


def error_norms(scheme, q, state, t):
    """Trixi's l2 and linf of each conserved variable, on the nodes of twice the degree."""
    fine, gas = ReferenceCell(scheme.cell.dimension, 2 * scheme.degree), scheme.equations
    line = interpolation_matrix(lgl(scheme.degree).nodes, fine.operator.nodes)
    matrix, nodes = reduce(np.kron, [line] * fine.dimension), cell_nodes(scheme.function_space)
    weights = (
        scheme.weights.dat.data_ro[nodes] / scheme.cell.weights @ matrix.T * fine.weights
    ).ravel()
    found, x = (np.vstack(matrix @ each.dat.data_ro[nodes]) for each in (q, scheme.nodes))
    error = found - np.column_stack([*gas.conserved(sym.Vector(state(x, t).T))])
    return np.sqrt(weights @ error**2 / weights.sum()), np.abs(error).max(axis=0)
