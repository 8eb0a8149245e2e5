"""A degree for each cell."""

import firedrake as fd
import numpy as np
import pytest
from manufactured import manufactured
from support import EULER, NAVIER_STOKES, far_field, gas_state, largest, rough_gas
from test_refinement import WALLS, build, scattered, warped

import sbp_firedrake as sbp
from sbp_firedrake.meshes.cell_values import function_by_cell
from sbp_firedrake.meshes.coordinates import positions_at


def degrees(mesh, rule):
    return function_by_cell("degree", mesh, rule(positions_at(mesh, np.zeros(1))[:, 0]))


def speckled(mesh, low=2, high=3):
    return degrees(
        mesh, lambda x: np.where(np.sin(x @ [311, 523, 127][: x.shape[1]]) > 0, low, high)
    )


def check_invariants(mesh, degree, equations):
    stream = gas_state(dimension := mesh.geometric_dimension)(np.ones((1, dimension)), 0)[0]
    scheme = build(mesh, equations, WALLS, degree, dissipation="none")
    at_rest = scheme.interpolate(stream * [1, *[0] * dimension, 1])
    assert largest(scheme.rhs(at_rest)) < 2e-10
    q = scheme.interpolate(rough_gas(0))
    rhs, rate = scheme.rhs(q), scheme.entropy_rate(q)
    assert abs(scheme.integrate(rhs)[[0, -1]]).max() < 1e-11
    assert rate < -0.01 if equations.viscous else abs(rate) < 1e-11
    totals = mesh.comm.allreduce(scheme.weights.dat.data_ro @ q.dat.data_ro)
    assert totals == pytest.approx(scheme.integrate(q), abs=1e-13)
    return rate


@pytest.mark.quick(nprocs=1)
@pytest.mark.parallel([1, 3])
def test_invariants_in_two_dimensions():
    rates = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        mesh = sbp.refine(warped(2, 2, comm), scattered)
        check_invariants(mesh, speckled(mesh), EULER)
        scheme = build(mesh, EULER, WALLS, speckled(mesh), dissipation="none")
        rates.append(scheme.residual(scheme.interpolate(gas_state(2))))
    assert np.allclose(*rates, rtol=1e-11)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("equations", [EULER, NAVIER_STOKES], ids=["inviscid", "viscous"])
def test_invariants_on_curved_hanging_faces_in_three_dimensions(equations):
    mesh = sbp.refine(warped(3, 2), scattered)
    check_invariants(mesh, speckled(mesh), equations)


@pytest.mark.slow
def test_distant_degrees_and_one_dimension():
    mesh = sbp.refine(warped(2, 1), scattered)
    check_invariants(mesh, speckled(mesh, 1, 5), NAVIER_STOKES)
    check_invariants(mesh := fd.UnitIntervalMesh(9), speckled(mesh), NAVIER_STOKES)


@pytest.mark.slow
def test_the_order_is_that_of_the_lower_degree():
    mesh, errors = sbp.refine(sbp.refine(warped(2, 2), scattered)), []
    scheme, gas = build(mesh, EULER, WALLS, speckled(mesh)), NAVIER_STOKES
    for each in (mesh, sbp.refine(mesh)):
        exact, source = manufactured(each, gas)
        own = build(each, gas, far_field(exact), scheme.on(each).degrees, source=source)
        q = own.interpolate(exact)
        sbp.TimeStepper(own, q).solve(0.05)
        errors.append([*own.errors(q, exact).values()])
    assert np.log2(np.divide(*errors)).min() > 2


@pytest.mark.parallel([1, 3])
def test_steps_outputs_and_a_restart(shared_path):
    mesh = sbp.PerturbedSquareMesh(4, degree=2, eta=0.3)
    conditions, fixed = {1: sbp.Periodic(2)} | WALLS, {"ts_dt": 2e-3, "ts_adapt_type": "none"}
    scheme = build(mesh, EULER, conditions, speckled(mesh), dissipation="none")
    q, other = (scheme.interpolate(gas_state(2)) for _ in range(2))
    before, stepper = scheme.integrate(q), sbp.TimeStepper(scheme, q, solver_parameters=fixed)
    average = sbp.Average(shared_path / "means.pvd")
    outputs = [
        average,
        sbp.Checkpoint(shared_path / "c.h5"),
        sbp.History(shared_path / "h.csv", forces=[3], outflow=[1], residual=True),
        sbp.Probes(shared_path / "p.csv", [(0.1, 0.2)]),
        sbp.VTKSeries(shared_path / "v.pvd", fields={"twice": lambda f: 2 * f["density"]}),
        sbp.Surface(shared_path / "s.csv", 3),
    ]
    stepper.solve(0.02, outputs=outputs)
    assert scheme.integrate(q)[[0, -1]] == pytest.approx(before[[0, -1]], rel=1e-14)
    wall = scheme.surface(q, 3)
    assert wall.weights @ (wall.pressure[:, None] * wall.normals) == pytest.approx(
        scheme.force(q, 3).total, abs=1e-3
    )
    assert scheme.outflow(q, 1) == pytest.approx(-scheme.outflow(q, 2), abs=1e-13)

    # PETSc's own stages take the right-hand side pass by pass, and not as a batch.
    sbp.TimeStepper(scheme, other, solver_parameters=fixed | {"ts_rk_fused": False}).solve(0.02)
    assert max(scheme.errors(q, other).values()) < 1e-13

    saved = sbp.load_checkpoint(shared_path / "c.h5", comm=fd.COMM_SELF)
    again = build(saved.mesh, EULER, conditions, saved.degree, dissipation="none")
    resumed = saved.resume(again, solver_parameters=fixed)
    for each in (stepper, resumed):
        each.solve(0.03)
    assert again.entropy(resumed.q) == pytest.approx(scheme.entropy(q), abs=1e-13)
    q.assign(other)
    stepper.advance()
    assert 0 < max(scheme.errors(q, other).values()) < 0.02


@pytest.mark.parallel([1, 3])
def test_newtons_method_finds_a_solution_that_every_degree_holds():
    mesh = sbp.refine(fd.UnitSquareMesh(4, 4, quadrilateral=True), scattered)
    x, y = fd.SpatialCoordinate(mesh)
    exact, equations = 1 + x * y + y**2, sbp.ConvectionDiffusion((1.0, 0.5), 0.1)
    source = y + 0.5 * (x + 2 * y) - 0.2
    scheme = build(mesh, equations, far_field(exact), speckled(mesh, 3, 4), source=source)
    for parameters in ({}, {"pc_type": "bjacobi"}):
        solver = sbp.SteadySolver(scheme, scheme.interpolate(1.0), solver_parameters=parameters)
        solver.solve(progress=False)
        assert max(scheme.errors(solver.q, exact).values()) < 1e-8
        assert solver.steps < 12 and solver.snes.getKSP().its < 40


@pytest.mark.parallel([1, 2])
def test_what_cannot_be_done_is_refused(subtests):
    mesh, cube = warped(2, 2), warped(3, 3)
    scheme = build(mesh, EULER, WALLS, speckled(mesh), dissipation="none")
    q = scheme.interpolate(gas_state(2))
    for message, action in {
        "integer from 1 to 20 in every cell, not 0": lambda: build(mesh, degree=speckled(mesh, 0)),
        "not 2.5": lambda: build(mesh, degree=speckled(mesh, 2.5)),
        "on another mesh": lambda: build(mesh, degree=speckled(warped(2, 2))),
        "must be in DQ0": lambda: build(mesh, degree=q),
        "shock_capturing cannot": lambda: build(mesh, degree=speckled(mesh), shock_capturing=True),
        "local_steps cannot": lambda: sbp.TimeStepper(scheme, q, local_steps=True),
        "jacobian cannot": lambda: scheme.jacobian(q),
        "Give a degree": lambda: scheme.on(warped(2, 2)),
        "degree of at least 3": lambda: build(cube, degree=speckled(cube)),
    }.items():
        with subtests.test(message), pytest.raises((ValueError, sbp.MeshError), match=message):
            action()
