"""Runs that adapt their mesh."""

import csv
import gc

import firedrake as fd
import numpy as np
import pytest
from support import EULER, ROOT, far_field, gas_state, largest
from test_forest import centres
from test_refinement import WALLS, build, cell_count, warped

import sbp_firedrake as sbp
from sbp_firedrake.codegen import loops
from sbp_firedrake.meshes.cell_values import function_by_cell
from sbp_firedrake.meshes.coordinates import positions_at

PERIODIC = {1: sbp.Periodic(2), 3: sbp.Periodic(4)}
BUMP = {"levels": 2, "refine": 1e-6, "coarsen": 1e-8, "every_steps": 5}


def bump(x, t):
    offsets = (x - 0.7 - t * np.array([1, 0.5])[: x.shape[1]] + 0.5) % 1 - 0.5
    density = 1 + 0.5 * np.exp(-300 * (offsets**2).sum(axis=1))
    return np.column_stack([density, np.outer(density**0, [1, 0.5][: x.shape[1]]), 1 / density])


def square(cells=6, comm=fd.COMM_WORLD):
    return fd.UnitSquareMesh(cells, cells, quadrilateral=True, comm=comm)


def bump_run(comm=fd.COMM_WORLD, options=None, **arguments):
    scheme = build(square(comm=comm), EULER, PERIODIC)
    adaptivity = sbp.Adaptivity(**{**BUMP, "initial": bump, **(options or {})})
    return sbp.TimeStepper(scheme, scheme.interpolate(bump), adaptivity=adaptivity, **arguments)


def wandering(scheme, q):
    """This marks other cells at each call, whatever the flow."""
    x = positions_at(scheme.mesh, np.zeros(1))[:, 0]
    wandering.calls = getattr(wandering, "calls", 0) + 1
    return function_by_cell("marks", scheme.mesh, np.sin(3 * x.sum(axis=1) + wandering.calls))


@pytest.mark.quick(nprocs=1)
@pytest.mark.parallel([1, 3])
def test_the_mesh_follows_a_bump_across_periodic_boundaries_on_any_ranks():
    meshes, fixed = [], {"ts_dt": 1.5e-3, "ts_adapt_type": "none"}
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        stepper = bump_run(comm, solver_parameters=fixed)
        before = stepper.scheme.integrate(stepper.q)
        assert stepper.scheme.errors(stepper.q, bump)["rho"] < 1e-14
        stepper.solve(0.45)
        assert stepper.scheme.integrate(stepper.q) == pytest.approx(before, rel=1e-13)
        assert stepper.scheme.errors(stepper.q, bump)["rho"] < 3e-4
        counts = comm.allgather(stepper.scheme.mesh.cell_set.size)
        assert sum(counts) < 24**2 / 2 and max(counts) < 1.4 * np.mean(counts)
        meshes.append(centres(stepper.scheme.mesh))
    assert np.allclose(*meshes)


def test_the_given_state_is_left_alone_and_a_cycle_builds_neither_kernels_nor_a_mesh(monkeypatch):
    mesh = square()
    x, speed = fd.SpatialCoordinate(mesh), fd.Constant(1.0)
    density = 1 + 0.5 * fd.exp(-300 * ((x[0] - speed * sbp.Time()) ** 2 + (x[1] - 0.5) ** 2))
    state = [density, speed, 0, 1 / density]
    scheme = build(mesh, EULER, far_field(state))
    q = scheme.interpolate(state)
    given = q.dat.data_ro.copy()
    stepper = sbp.TimeStepper(scheme, q, adaptivity=sbp.Adaptivity(**BUMP, initial=state))
    ts = stepper.ts
    stepper.solve(0.02)
    with monkeypatch.context() as patch:
        patch.setattr(loops, "_generate_code", None)
        patch.setattr(fd, "Mesh", None)
        stepper.solve(0.2)
    assert (
        stepper.ts is ts and stepper.scheme is not scheme and np.array_equal(q.dat.data_ro, given)
    )
    assert stepper.scheme.errors(stepper.q, state)["rho"] < 2e-4
    stepper.q.assign(stepper.scheme.interpolate((1, 1, 0, 1)))
    stepper.solve(0.3)
    assert cell_count(stepper.scheme.mesh) == 36


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cycles", [8, pytest.param(100, marks=pytest.mark.slow)])
def test_a_free_stream_and_the_integrals_hold_on_curved_cells(cycles):
    scheme = sbp.Discretization(
        sbp.PerturbedCubeMesh(2, degree=3, eta=0.7, periodic=True), EULER, degree=3
    )
    adaptivity = sbp.Adaptivity(
        levels=2, refine=0.9, coarsen=0.5, every_steps=1, buffer=0, indicator=wandering
    )
    stream, fixed = (1, 0.3, 0.2, 0.1, 1), {"ts_dt": 1e-4, "ts_adapt_type": "none"}
    for state in (stream, gas_state(3)):
        q, counts = scheme.interpolate(state), set()
        stepper = sbp.TimeStepper(scheme, q, adaptivity=adaptivity, solver_parameters=fixed)
        before = stepper.scheme.integrate(stepper.q)
        for _ in range(cycles):
            stepper.advance()
            counts.add(cell_count(stepper.scheme.mesh))
        assert len(counts) > 3
        assert stepper.scheme.integrate(stepper.q) == pytest.approx(before, abs=1e-12)
        if state is stream:
            assert max(stepper.scheme.errors(stepper.q, stream).values()) < 1e-12
        else:
            assert before == pytest.approx(scheme.integrate(q), abs=1e-12)


@pytest.mark.parametrize(
    "arguments",
    [
        {"local_steps": True},
        {"relaxation": True},
        {"solver_parameters": {"ts_cfl": 0.9}},
        {"solver_parameters": {"ts_type": "ssp", "ts_ssp_type": "rk104"}},
        {"solver_parameters": {"ts_rk_fused": False, "ts_rtol": 1e-6}},
        {"solver_parameters": {"ts_type": "bdf", "ts_dt": 1e-3, "ts_adapt_type": "none"}},
        {"solver_parameters": {"ts_type": "dirk"}},
    ],
    ids=["local", "relaxed", "cfl", "ssp", "unfused", "bdf", "dirk"],
)
def test_every_kind_of_step_follows(arguments):
    stepper = bump_run(options={"every_steps": 3}, **arguments)
    first, before = stepper.scheme, stepper.scheme.integrate(stepper.q)
    stepper.solve(0.04)
    assert stepper.scheme is not first
    assert stepper.scheme.integrate(stepper.q) == pytest.approx(before, rel=1e-7)
    assert stepper.scheme.errors(stepper.q, bump)["rho"] < 3e-4


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_blast_stays_positive_and_conservative(dimension):
    def blast(x, t):
        return np.column_stack([1 + 0 * x[:, 0], 0 * x, np.where(x.sum(axis=1) < 0.21, 10, 1e-5)])

    scheme = build(warped(2, 3) if dimension == 2 else fd.UnitIntervalMesh(2), shock_capturing=True)
    adaptivity = sbp.Adaptivity(
        levels=6 - 2 * dimension, refine=0.1, coarsen=0.02, indicator="lohner", initial=blast
    )
    stepper = sbp.TimeStepper(scheme, scheme.interpolate(blast), adaptivity=adaptivity)
    before = stepper.scheme.integrate(stepper.q)
    stepper.solve(0.03)
    assert stepper.scheme.integrate(stepper.q)[[0, -1]] == pytest.approx(before[[0, -1]], rel=1e-12)
    assert cell_count(stepper.scheme.mesh) > 2 * cell_count(scheme.mesh)


@pytest.mark.parallel([1, 3])
def test_outputs_follow_and_a_run_resumed_on_other_ranks_has_the_same_leaves(shared_path):
    def outputs(folder):
        return [
            sbp.Average(folder / "means.pvd", fields={"twice": lambda f: 2 * f["density"]}),
            sbp.History(
                folder / "h.csv", integrals={"total": lambda f: f["density"]}, every_steps=7
            ),
            sbp.Probes(folder / "p.csv", [(0.75, 0.7)], every_steps=7),
            sbp.VTKSeries(
                folder / "v.pvd", fields={"twice": lambda f: 2 * f["density"]}, every=0.05
            ),
            sbp.Checkpoint(folder / "c.h5"),
        ]

    cfl, own = {"ts_cfl": 0.9}, outputs(shared_path)
    stepper = bump_run(solver_parameters=cfl)
    stepper.solve(0.05, outputs=own)
    saved = sbp.load_checkpoint(shared_path / "c.h5", comm=fd.COMM_SELF)
    with fd.CheckpointFile(str(shared_path / "c.h5"), "r") as file:
        stored = file.load_function(file.load_mesh(), "sbp_state")
    mass = stepper.scheme.integrate(stepper.q)[0]
    assert fd.assemble(stored[0] * fd.dx) == pytest.approx(mass, rel=1e-12)
    resumed = saved.resume(build(saved.mesh, EULER, PERIODIC), solver_parameters=cfl)
    stepper.solve(0.1, outputs=own)
    resumed.solve(0.1, outputs=(again := outputs(shared_path / str(fd.COMM_WORLD.rank))))
    assert np.allclose(centres(resumed.scheme.mesh), centres(stepper.scheme.mesh))
    points = np.linspace((0.6, 0.7), (0.9, 0.78), 7) + 1e-3
    assert np.allclose(
        resumed.scheme.sample(resumed.q, points),
        stepper.scheme.sample(stepper.q, points),
        atol=1e-11,
    )

    exact = np.mean([bump(points, t)[:, 0] for t in np.linspace(0, 0.1, 401)[1::2]], axis=0)
    for run, average in [(stepper, own[0]), (resumed, again[0])]:
        assert run.scheme.sample(average.fields()["twice"], points) == pytest.approx(
            2 * exact, abs=3e-3
        )
    with open(shared_path / "h.csv") as history, open(shared_path / "p.csv") as probes:
        assert [float(row["total"]) for row in csv.DictReader(history)][1:3] == pytest.approx(
            [mass] * 2
        )
        for row in csv.DictReader(probes):
            assert float(row["rho"]) == pytest.approx(
                bump(np.array([(0.75, 0.7)]), float(row["t"]))[0, 0], abs=3e-3
            )


def test_coefficients_the_wall_distance_and_means_on_walls_follow(tmp_path):
    mesh, gas = square(3), sbp.NavierStokes(viscosity=1e-2, turbulence=sbp.SpalartAllmaras())
    scheme = build(mesh, gas, {1: sbp.Periodic(2), 3: sbp.NoSlipWall(), 4: sbp.SlipWall()}, 2)
    adaptivity = sbp.Adaptivity(
        levels=2, refine=0.5, coarsen=0.5, every_steps=2, indicator=wandering
    )
    y = fd.SpatialCoordinate(mesh)[1]
    stepper = sbp.TimeStepper(
        scheme, scheme.interpolate([1, 0.1 * y, 0, 1, 1e-3 * y]), adaptivity=adaptivity
    )
    stepper.solve(0.01, outputs=(average := sbp.Average(tmp_path / "means.pvd")))
    scheme = stepper.scheme
    gap = scheme.evaluator("the gap", scheme.fields(stepper.q)["wall_distance"] - y)
    assert stepper.steps > 4 and abs(gap(0.0)).max() < 1e-12
    assert scheme.surface(average, 3).shear_stress[:, 0] == pytest.approx(1e-3, rel=1e-2)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dimension", [1, 2])
def test_an_outlet_that_does_not_reflect_keeps_its_memory(dimension):
    def pulse(x, t):
        wave = 1e-3 * np.exp(-200 * (x[:, 0] - 0.6) ** 2)
        velocity = np.outer(0.2 + 1.4**0.5 * wave, np.eye(dimension)[0])
        return np.column_stack([1 + wave, velocity, 1 + 0.4 * wave])

    stream = (1, 0.2, 0, 1) if dimension == 2 else (1, 0.2, 1)
    conditions = {1: sbp.FarField(stream), 2: sbp.PressureOutlet(1.0, reflecting=False)}
    mesh = square(4) if dimension == 2 else fd.UnitIntervalMesh(4)
    scheme = build(mesh, sbp.Euler(), conditions | (WALLS if dimension == 2 else {}))
    adaptivity = sbp.Adaptivity(
        levels=2, lowest_level=1, refine=0.5, coarsen=0.5, indicator=wandering, initial=pulse
    )
    stepper = sbp.TimeStepper(scheme, scheme.interpolate(pulse), adaptivity=adaptivity)
    stepper.solve(0.55)
    assert stepper.scheme.errors(stepper.q, stream)["rho"] < 0.1 * 3e-4


@pytest.mark.parallel([1, 3])
def test_the_limit_on_the_cells_holds_with_a_warning():
    meshes = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        with pytest.warns(UserWarning, match="the limit is 90, which is max_cells"):
            stepper = bump_run(comm, {"levels": 4, "max_cells": 90})
        stepper.solve(0.005)
        assert 60 < cell_count(stepper.scheme.mesh) <= 90
        meshes.append(centres(stepper.scheme.mesh))
    assert np.allclose(*meshes)


def test_a_field_on_the_first_mesh_marks_cells():
    mesh = sbp.read_mesh(ROOT / "meshes" / "pipe.msh")
    scheme = sbp.Discretization(
        mesh, sbp.ConvectionDiffusion((1.0, 0, 0)), degree=4, boundary_conditions=far_field(1.0)
    )
    marks = function_by_cell("marks", mesh, np.arange(cell_count(mesh)) == 0)
    adaptivity = sbp.Adaptivity(levels=1, refine=0.5, coarsen=0.5, indicator=marks, buffer=0)
    stepper = sbp.TimeStepper(scheme, scheme.interpolate(1.0), adaptivity=adaptivity)
    assert cell_count(stepper.scheme.mesh) == cell_count(mesh) + 7
    assert largest(stepper.scheme.rhs(stepper.q)) < 1e-10


def layer_error(comm=fd.COMM_WORLD, **options):
    mesh, width = fd.UnitIntervalMesh(4, comm=comm), 2e-3
    exact = 2 - fd.exp((fd.SpatialCoordinate(mesh)[0] - 1) / width)
    scheme = build(mesh, sbp.ConvectionDiffusion(1.0, width), far_field(exact), 2)
    solver = sbp.SteadySolver(scheme, scheme.interpolate(2.0), adaptivity=sbp.Adaptivity(**options))
    solver.solve(progress=False)
    nodes = comm.allreduce((solver.scheme.degrees.dat.data_ro + 1).sum())
    return nodes, max(solver.scheme.errors(solver.q, exact).values())


@pytest.mark.parallel([1, 3])
def test_a_steady_solver_resolves_a_boundary_layer_sooner_by_hp_than_by_h():
    h = layer_error(levels=10, refine=1e-10, coarsen=1e-14)
    hp = layer_error(levels=10, refine=1e-10, coarsen=1e-14, degrees=(2, 5))
    assert h[1] < 1e-5 and hp[1] < 1e-5 and hp[0] < 0.7 * h[0]


@pytest.mark.slow
def test_a_time_stepper_adapts_the_degree():
    stepper = bump_run(options={"levels": 1, "degrees": (3, 4)})
    before = stepper.scheme.integrate(stepper.q)
    stepper.solve(0.1)
    assert set(stepper.scheme.degrees.dat.data_ro) == {3, 4}
    assert stepper.scheme.integrate(stepper.q) == pytest.approx(before, rel=1e-13)
    assert stepper.scheme.errors(stepper.q, bump)["rho"] < 1e-3


def test_no_earlier_mesh_or_scheme_is_kept():
    stepper = bump_run(
        options={"every_steps": 1, "indicator": wandering, "refine": 0.5, "coarsen": 0.5}
    )

    def alive():
        for _ in range(6):
            stepper.advance()
        gc.collect()
        return sum(
            type(x) in (fd.MeshGeometry, sbp.Discretization, loops.Loop) for x in gc.get_objects()
        )

    assert alive() >= alive()


@pytest.mark.parallel([1, 2])
def test_bad_input_is_refused_before_any_step(subtests, shared_path):
    scheme, cube = build(square(3), EULER, PERIODIC), build(warped(3, 3), degree=2)
    q, elsewhere = scheme.interpolate(bump), fd.Function(fd.FunctionSpace(square(3), "DQ", 0))

    def run(scheme=scheme, q=q, **options):
        return sbp.TimeStepper(scheme, q, adaptivity=sbp.Adaptivity(**BUMP | options))

    def nan(scheme, q):
        return fd.Function(fd.FunctionSpace(scheme.mesh, "DQ", 0)).assign(np.nan)

    standard = sbp.StandardDG(scheme.mesh, EULER, degree=1, boundary_conditions=WALLS)
    for message, action in {
        "levels must be": lambda: run(levels=-1),
        "must not be above refine": lambda: run(coarsen=1.0),
        "every_steps must be": lambda: run(every_steps=0),
        "Unknown indicator": lambda: run(indicator="hessian"),
        "or a function indicator": lambda: run(indicator=lambda q: q),
        "The indicator is a Function on another mesh": lambda: run(indicator=elsewhere),
        "result of the indicator is a Function on another": lambda: run(
            indicator=lambda s, q: elsewhere
        ),
        "must be in DQ0": lambda: run(indicator=lambda s, q: q),
        "is NaN": lambda: run(indicator=nan),
        "must include the scheme's own": lambda: run(degrees=(4, 5)),
        "degree of at least 3": lambda: run(cube, cube.interpolate(gas_state(3))),
        "cannot go with StandardDG": lambda: run(standard, standard.interpolate(bump)),
        "written in q itself": lambda: run(build(scheme.mesh, EULER, PERIODIC, source=-0.1 * q)),
        "must be an Adaptivity": lambda: sbp.TimeStepper(scheme, q, adaptivity=True),
        "written in one q": lambda: run().solve(
            1.0, outputs=sbp.History(shared_path / "h.csv", integrals={"m": q[0]})
        ),
    }.items():
        with (
            subtests.test(message),
            pytest.raises((TypeError, ValueError, sbp.MeshError), match=message),
        ):
            action()
