"""What the scheme keeps exactly: a free stream, the conserved quantities and the entropy."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.mesh import plex_from_cell_list
from support import (
    EULER,
    NAVIER_STOKES,
    SCALAR,
    STREAM,
    far_field,
    largest,
    moved,
    periodic,
    random_state,
    unstructured,
    warp,
)

import sbp_firedrake as sbp
from sbp_firedrake.meshes.faces import mesh_faces

CONSERVATIVE = ["optimized", "curl", "thomas_lombard"]


def free_stream_defect(mesh, equations=EULER, degree=3, **options):
    state = STREAM[: len(equations.primitive_names)]
    scheme = sbp.Discretization(
        mesh, equations, degree=degree, boundary_conditions=far_field(state), **options
    )
    return largest(scheme.rhs(scheme.interpolate(state)))


def test_the_unstructured_mesh_has_all_face_orientations():
    assert set(mesh_faces(unstructured()).interior.orientation) == set(range(8))


@pytest.mark.quick(equations=EULER)
@pytest.mark.parametrize("equations", [EULER, NAVIER_STOKES, SCALAR], ids=type)
@pytest.mark.parametrize("kind", [*CONSERVATIVE, "analytic"])
def test_free_stream_is_kept_by_all_but_analytic_metrics(equations, kind):
    defect = free_stream_defect(unstructured(), equations, metrics=kind)
    assert defect < 2e-11 if kind in CONSERVATIVE else defect > 1e-2


def turned_squares():
    cells = [np.roll([0, 1, 4, 3], k) + corner for k, corner in enumerate([0, 1, 3, 4])]
    return fd.Mesh(
        plex_from_cell_list(2, cells, np.indices((3, 3)).reshape(2, -1).T / 2, fd.COMM_WORLD)
    )


MESHES = {
    "geometry of higher degree": lambda: moved(fd.UnitCubeMesh(2, 2, 2, hexahedral=True), warp, 5),
    "one cell": lambda: fd.UnitCubeMesh(1, 1, 1, hexahedral=True),
    "two periodic cells": lambda: fd.PeriodicBoxMesh(2, 2, 2, 1, 1, 1, hexahedral=True),
    "extruded": lambda: moved(
        fd.ExtrudedMesh(fd.UnitSquareMesh(3, 2, quadrilateral=True), 3), warp
    ),
    "extruded unstructured": lambda: moved(fd.ExtrudedMesh(turned_squares(), 2), warp),
    "extruded periodic": lambda: fd.ExtrudedMesh(
        fd.PeriodicUnitSquareMesh(3, 3, quadrilateral=True), 3, periodic=True
    ),
    "one periodic layer": lambda: fd.ExtrudedMesh(
        fd.UnitSquareMesh(2, 2, quadrilateral=True), 1, periodic=True
    ),
    "scrambled": unstructured,
}


@pytest.mark.parametrize("name", MESHES)
def test_every_kind_of_mesh_pairs_its_faces(name):
    mesh = MESHES[name]()
    assert free_stream_defect(mesh) < 2e-11

    # Only where the right points meet does a continuous state have no jumps to dissipate.
    def state(x, t):
        return 1 + 0.1 * np.sin(2 * np.pi * x + 1) @ np.random.default_rng(0).uniform(-1, 1, (3, 5))

    rates = []
    for dissipation in ("matrix", "none"):
        scheme = sbp.Discretization(
            mesh, EULER, degree=3, dissipation=dissipation, boundary_conditions=far_field(state)
        )
        rates.append(scheme.rhs(scheme.interpolate(state)).dat.data_ro)
    assert np.abs(rates[0] - rates[1]).max() < 1e-10
    assert scheme.volume == pytest.approx(1, rel=0.02)


@pytest.mark.quick(volume_flux="chandrashekar")
@pytest.mark.parametrize(
    ("volume_flux", "dissipation", "conserves_entropy"),
    [
        ("chandrashekar", "none", True),
        ("ranocha", "none", True),
        ("ismail_roe", "none", True),
        ("kennedy_gruber", "none", False),
        ("central", "lax_friedrichs", False),
    ],
)
@pytest.mark.parametrize("kind", CONSERVATIVE)
def test_conservation_on_random_states(volume_flux, dissipation, conserves_entropy, kind):
    scheme = sbp.Discretization(
        periodic(),
        EULER,
        degree=3,
        metrics=kind,
        volume_flux=volume_flux,
        dissipation=dissipation,
    )
    for seed in range(3):
        q = scheme.interpolate(random_state(seed))
        assert np.abs(scheme.integrate(scheme.rhs(q))).max() < 1e-12
        assert (abs(scheme.entropy_rate(q)) < 1e-12) == conserves_entropy


@pytest.mark.parametrize(
    ("equations", "options"),
    [
        (EULER, {}),
        (EULER, {"dissipation": "lax_friedrichs"}),
        (NAVIER_STOKES, {"dissipation": "none"}),
        (NAVIER_STOKES, {"dissipation": "none", "interior_penalty": 0}),
        (sbp.NavierStokes(viscosity=sbp.Sutherland(0.1, 1, 0.4)), {"dissipation": "none"}),
        *((SCALAR, {"metrics": kind}) for kind in CONSERVATIVE),
    ],
)
def test_entropy_decreases_on_random_states(equations, options):
    scheme = sbp.Discretization(periodic(), equations, degree=3, **options)
    for seed in range(5):
        q = scheme.interpolate(random_state(seed, len(equations.primitive_names)))
        assert scheme.entropy_rate(q) < -0.1
        assert np.abs(scheme.integrate(scheme.rhs(q))).max() < 1e-11


def test_the_penalty_dissipates_in_proportion_to_its_strength():
    rates = []
    for strength in (0, 1, 3):
        scheme = sbp.Discretization(periodic(), NAVIER_STOKES, degree=3, interior_penalty=strength)
        rates.append(scheme.entropy_rate(scheme.interpolate(random_state(0))))
    assert rates[1] < rates[0] - 1
    assert rates[2] - rates[0] == pytest.approx(3 * (rates[1] - rates[0]))


def test_diagnostics_of_a_uniform_state():
    scheme = sbp.Discretization(periodic(), EULER, degree=3)
    q, gas = scheme.interpolate(STREAM), EULER
    pressure = 1.2 * gas.gas_constant * 0.9
    conserved = [1.2, 0.6, -0.36, 0.24, pressure / 0.4 + 0.6 * 0.38]
    assert np.allclose(scheme.integrate(q) / scheme.volume, conserved)
    assert np.allclose(scheme.primitives(q).dat.data_ro, STREAM)
    assert scheme.entropy(q) / scheme.volume == pytest.approx(
        -1.2 * np.log(pressure / 1.2**1.4) / 0.4
    )
    errors = scheme.errors(q, np.add(STREAM, [0.1, 0.2, 0, 0, -0.3]))
    assert errors == pytest.approx({"rho": 0.1, "u1": 0.2, "u2": 0, "u3": 0, "T": 0.3})


@pytest.mark.parametrize("cells", [(2, 2, 2), (3, 2, 1)])
def test_a_box_with_two_cells_across_a_period_fills_the_box(cells):
    periods = tuple(n > 1 for n in cells)
    mesh = fd.PeriodicBoxMesh(*cells, 1, 2, 3, directions=periods, hexahedral=True)
    scheme = sbp.Discretization(mesh, EULER, degree=3, boundary_conditions=far_field(STREAM))
    q = scheme.interpolate([1, *fd.SpatialCoordinate(mesh), 1])
    assert np.allclose(q.dat.data_ro[:, 1:4], scheme.nodes.dat.data_ro)
    assert np.allclose(scheme.integrate(q)[:4], [6, 3, 6, 9])
