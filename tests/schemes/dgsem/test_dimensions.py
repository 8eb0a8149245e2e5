"""One, two and three dimensions are the same scheme."""

import firedrake as fd
import numpy as np
import pytest
from support import (
    EULER,
    NAVIER_STOKES,
    far_field,
    fingerprint,
    gas_state,
    largest,
    moved,
    rough_gas,
    turned_quadrilaterals,
    warped_quadrilaterals,
)

import sbp_firedrake as sbp
from sbp_firedrake.meshes.faces import mesh_faces


def bend(x):
    return x + 0.04 * np.sin(2 * np.pi * x[:, ::-1] + 1) * np.cos(3 * x)


def padded_state(dimension, padding=0):
    """A state that is the same along any further axis."""

    def state(x, t):
        values = gas_state(dimension)(x[:, :dimension], t)
        return np.insert(values, [1 + dimension] * padding, 0, axis=1)

    return state


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_rate_is_that_of_the_extruded_mesh(dimension):
    rates, forces = [], []
    for padding in (0, 1):
        mesh = (
            fd.UnitIntervalMesh(3)
            if dimension == 1
            else fd.UnitSquareMesh(3, 2, quadrilateral=True)
        )
        mesh = fd.ExtrudedMesh(mesh, 1) if padding else mesh
        mesh = moved(mesh, lambda x: np.hstack([bend(x[:, :dimension]), x[:, dimension:]]))
        zeros = [0] * (dimension + padding - 1)
        conditions = {
            1: sbp.NoSlipWall(temperature=1.1),
            2: sbp.PressureOutlet(0.1),
            "on_boundary": sbp.SlipWall(),
        }
        if dimension == 2:
            conditions |= {3: sbp.NoSlipWall(velocity=(0.2, *zeros)), 4: sbp.TotalInlet(0.2, 1)}
        scheme = sbp.Discretization(
            mesh,
            NAVIER_STOKES,
            degree=3,
            boundary_conditions=conditions,
            source=sbp.Gravity((-1, *zeros)),
        )
        q = scheme.interpolate(padded_state(dimension, padding))
        x = scheme.nodes.dat.data_ro.reshape(-1, dimension + padding)[:, :dimension]
        by_cell = x.reshape(-1, 4 ** (dimension + padding), dimension)
        centres = np.repeat(by_cell.mean(axis=1), by_cell.shape[1], axis=0)
        q.dat.data[:] *= 1 + 0.1 * np.sin(9 * centres.sum(axis=1, keepdims=True))
        rate = scheme.rhs(q).dat.data_ro
        order = np.lexsort(np.hstack([centres, x]).round(9).T)[:: 4**padding]
        assert np.abs(rate[:, 1 + dimension : -1]).max(initial=0) < 1e-12
        rates.append(np.delete(rate[order], [1 + dimension] * padding, axis=1))
        forces.append(np.array(scheme.force(q, 1))[:, :dimension])
    assert np.abs(rates[0] - rates[1]).max() < 1e-13 * np.abs(rates[0]).max()
    assert np.allclose(*forces, rtol=1e-12, atol=1e-14)


def test_the_unstructured_mesh_has_both_orientations_and_both_hands():
    mesh = warped_quadrilaterals()
    signs = fd.Function(fd.FunctionSpace(mesh, "DQ", 0)).interpolate(fd.JacobianDeterminant(mesh))
    assert signs.dat.data_ro.min() < 0 < signs.dat.data_ro.max()
    assert len({*mesh_faces(mesh).interior.inner % 4 * 4 + mesh_faces(mesh).interior.outer % 4}) > 4


@pytest.mark.parallel([1, 2, 3])
def test_invariants_and_the_same_answer_on_any_ranks(subtests):
    stream, walls = (1.2, 0.5, -0.3, 0.9), {"on_boundary": sbp.SlipWall()}
    for metrics in ("optimized", "curl", "thomas_lombard", "analytic"):
        with subtests.test(f"free stream, {metrics}"):
            scheme = sbp.Discretization(
                warped_quadrilaterals(),
                NAVIER_STOKES,
                degree=3,
                metrics=metrics,
                boundary_conditions=far_field(stream),
            )
            assert largest(scheme.rhs(scheme.interpolate(stream))) < 1e-10
    for equations, dissipation in [(EULER, "none"), (EULER, "matrix"), (NAVIER_STOKES, "matrix")]:
        with subtests.test(f"conservation, {type(equations).__name__}, {dissipation=}"):
            scheme = sbp.Discretization(
                warped_quadrilaterals(),
                equations,
                degree=3,
                dissipation=dissipation,
                boundary_conditions=walls,
            )
            q = scheme.interpolate(rough_gas(0))
            assert np.abs(scheme.integrate(scheme.rhs(q))[[0, -1]]).max() < 1e-12
            rate = scheme.entropy_rate(q)
            assert abs(rate) < 1e-12 if dissipation == "none" else rate < -0.1

    for name, make in {
        "as on one rank, unstructured": lambda comm: moved(turned_quadrilaterals(comm), bend),
        "as on one rank, periodic": lambda comm: sbp.PerturbedSquareMesh(
            2, degree=3, eta=1, periodic=True, comm=comm
        ),
        "as on one rank, interval": lambda comm: fd.UnitIntervalMesh(2, comm=comm),
    }.items():
        with subtests.test(name):
            found = []
            for mesh in (make(fd.COMM_WORLD), make(fd.COMM_SELF)):
                state = gas_state(mesh.geometric_dimension)
                scheme = sbp.Discretization(
                    mesh, NAVIER_STOKES, degree=3, boundary_conditions=far_field(state)
                )
                sbp.TimeStepper(scheme, q := scheme.interpolate(state)).solve(0.002)
                found.append(fingerprint(scheme, q))
            assert np.allclose(*found, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fd.PeriodicUnitIntervalMesh(2),
        lambda: fd.PeriodicUnitIntervalMesh(5),
        lambda: fd.PeriodicUnitSquareMesh(2, 2, quadrilateral=True),
        lambda: fd.PeriodicUnitSquareMesh(2, 3, direction="x", quadrilateral=True),
        lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 2),
        lambda: fd.ExtrudedMesh(fd.PeriodicUnitIntervalMesh(3), 2, periodic=True),
        turned_quadrilaterals,
    ],
)
def test_every_kind_of_mesh_pairs_its_faces_and_restarts(make, tmp_path):
    mesh = make()
    dimension = mesh.geometric_dimension

    def state(x, t):
        return gas_state(dimension)(2 * x, t)

    def scheme_on(mesh, **options):
        return sbp.Discretization(
            mesh, EULER, degree=3, boundary_conditions=far_field(state), **options
        )

    # Only where the right points meet does a continuous state have no jumps to dissipate.
    scheme, central = scheme_on(mesh), scheme_on(mesh, dissipation="none")
    q = scheme.interpolate(state)
    assert np.abs(scheme.rhs(q).dat.data_ro - central.rhs(q).dat.data_ro).max() < 1e-10
    x = scheme.nodes.dat.data_ro.reshape(-1, dimension)
    assert scheme.weights.dat.data_ro @ x == pytest.approx([0.5] * dimension)

    sbp.TimeStepper(scheme, q).solve(0.001, outputs=sbp.Checkpoint(tmp_path / "run.h5"))
    saved = sbp.load_checkpoint(tmp_path / "run.h5")
    again = scheme_on(saved.mesh)
    rates = fingerprint(scheme, scheme.rhs(q)), fingerprint(again, again.rhs(saved.state(again)))
    assert np.allclose(*rates, rtol=0, atol=1e-11)


@pytest.mark.parametrize("kind", [sbp.Discretization, sbp.StandardDG], ids=["ours", "dg"])
@pytest.mark.parametrize(
    ("dimension", "case", "end"),
    [
        (2, sbp.cases.IsentropicVortex(speed=1.0, direction=(2, 1)), 0.25),
        (1, sbp.cases.ViscousShock(speed=0.5), 0.1),
    ],
    ids=["vortex", "shock"],
)
@pytest.mark.slow
def test_design_order(kind, dimension, case, end):
    errors = []
    for n in (6, 12):
        mesh = (
            fd.UnitSquareMesh(n, n, quadrilateral=True)
            if dimension == 2
            else fd.IntervalMesh(4 * n, -1, 1)
        )
        scheme = kind(
            moved(mesh, bend),
            case.equations,
            degree=3,
            boundary_conditions=far_field(case.solution),
        )
        sbp.TimeStepper(scheme, q := scheme.interpolate(case.solution)).solve(end)
        errors.append(scheme.errors(q, case.solution))
    assert list(errors[0]) == ["rho", *["u1", "u2"][:dimension], "T"]
    assert min(np.log2(errors[0][name] / errors[1][name]) for name in errors[0]) > 3.5


@pytest.mark.quick(make=turned_quadrilaterals)
@pytest.mark.parametrize(
    "make",
    [
        lambda: fd.UnitIntervalMesh(3),
        turned_quadrilaterals,
        lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 2),
    ],
)
def test_central_flux_differencing_is_standard_dg_on_lgl_points(make):
    mesh = make()
    options = {"degree": 3, "boundary_conditions": far_field(gas_state(mesh.geometric_dimension))}
    ours = sbp.Discretization(
        mesh, EULER, volume_flux="central", dissipation="lax_friedrichs", **options
    )
    theirs, q = (
        sbp.StandardDG(mesh, EULER, quadrature="lgl", **options),
        ours.interpolate(rough_gas(0)),
    )
    # Node by node they agree only where the metric terms are constant.
    assert np.allclose(ours.integrate(ours.rhs(q)), theirs.integrate(theirs.rhs(q)), atol=1e-11)
    if make is not turned_quadrilaterals:
        assert np.allclose(ours.rhs(q).dat.data_ro, theirs.rhs(q).dat.data_ro, rtol=0, atol=1e-10)


def test_what_has_another_dimension_is_refused():
    square, line = warped_quadrilaterals(), fd.PeriodicUnitIntervalMesh(3)
    walls = {"on_boundary": sbp.SlipWall()}
    scheme = sbp.Discretization(square, EULER, degree=3, boundary_conditions=walls)
    for state in [(1, 0, 0, 0, 1), lambda x, t: np.ones((len(x), 5)), [fd.Constant(1), 0, 1]]:
        with pytest.raises(ValueError, match="this 2D mesh it needs 4 values"):
            scheme.interpolate(state)
    with pytest.raises(ValueError, match="3 components, but this mesh needs 1"):
        sbp.Discretization(line, sbp.ConvectionDiffusion((1, 0, 0)), degree=3)
    with pytest.raises(ValueError, match=r"acceleration of Gravity.*needs 1 value\b"):
        sbp.Discretization(line, EULER, degree=3, source=sbp.Gravity((0, -1)))
    with pytest.raises(ValueError, match="leaves the 2D space"):
        scheme.interpolate(sbp.cases.ViscousShock(direction=(1, 0, 1)).solution)
    with pytest.raises(ValueError, match="two or three dimensions"):
        sbp.Discretization(line, EULER, degree=3).interpolate(sbp.cases.TaylorGreen().solution)
