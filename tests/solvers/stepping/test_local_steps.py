"""Local time steps are conservative and of third order, with every feature that they accept."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest
from support import EULER, far_field, fingerprint, gas_state, moved

import sbp_firedrake as sbp
from sbp_firedrake.solvers.stepping.adams import Past, Substeps, adams_weights

STREAM = (1.2, 0.5, -0.3, 0.9)
THIN = sbp.NavierStokes(viscosity=2e-3)
EXACT = {"ts_rk_type": "rdpk49", "ts_rtol": 1e-12, "ts_atol": 1e-12}
PERIODIC = {1: sbp.Periodic(2), 3: sbp.Periodic(4)}


@pytest.fixture(autouse=True)
def blocks_of_one_group(monkeypatch):
    """These meshes would otherwise fit in one block, which hides the order of the passes."""
    monkeypatch.setattr("sbp_firedrake.schemes.dgsem.rhs._BLOCK_NODES", 1)


def graded(comm=fd.COMM_WORLD, n=10):
    """The square [0, 2]², with thin cells in the middle."""
    square = fd.SquareMesh(n, n, 2, quadrilateral=True, comm=comm)
    return moved(square, lambda x: x + 0.29 * np.sin(np.pi * x))


def hanging(comm=fd.COMM_WORLD):
    mesh = fd.SquareMesh(6, 6, 2, quadrilateral=True, comm=comm)
    for radius in (0.6, 0.3, 0.15):
        mesh = sbp.refine(mesh, lambda x, radius=radius: abs(x - 1).max(axis=1) < radius)
    return mesh


def levels(stepper):
    return stepper._integrator.local.levels


def run(scheme, end, outputs=(), **options):
    q = scheme.interpolate(gas_state(scheme.cell.dimension))
    stepper = sbp.TimeStepper(scheme, q, **options)
    stepper.solve(end, outputs=outputs)
    return stepper


def error(stepper, exact):
    return stepper.scheme.norms(stepper.q.dat.data_ro - exact.q.dat.data_ro).max()


@pytest.mark.quick
def test_the_weights_of_equal_steps():
    found = adams_weights(np.array([[-1.0, -2, -3]] * 2), np.ones(2), np.array([1, 0.5]))
    assert np.allclose(found, [[5 / 3, -7 / 12, -1 / 3, 1 / 4], np.array([31, -5, -5, 3]) / 48])


@pytest.mark.quick
def test_any_long_steps_integrate_a_quadratic_within_each_levels_limit():
    random, past, t = np.random.default_rng(0), Past.none(4), 0.0
    totals, rate_times = np.zeros(4), [[0.0] * 3 for _ in range(4)]
    for size in [0.8, 0.8, 0.8, *10 ** random.uniform(-5, 0.3, 30)]:
        substeps = Substeps(size, 0.1, past)
        ends = np.append(substeps.times[1:], size)
        for start, end, due, ending, weights in zip(
            substeps.times, ends, substeps.due, substeps.ending, substeps.weights, strict=True
        ):
            for level in range(due + 1):
                rate_times[level].append(t + start)
            for level in range(ending + 1):
                totals[level] += weights[level] @ np.square(rate_times[level][:-5:-1])
                assert t + end - rate_times[level][-1] <= 0.1 * 2**level * 1.0001
        past, t = substeps.past, t + size
        assert totals == pytest.approx(t**3 / 3, rel=1e-9)


@pytest.mark.quick(equations=EULER, make_mesh=graded)
@pytest.mark.parametrize("equations", [EULER, THIN], ids=["Euler", "NavierStokes"])
@pytest.mark.parametrize("make_mesh", [graded, hanging])
def test_conservation_and_order_whatever_the_outputs(make_mesh, equations):
    scheme = sbp.Discretization(make_mesh(), equations, degree=3, boundary_conditions=PERIODIC)
    exact, before = run(scheme, 0.1, solver_parameters=EXACT), scheme.interpolate(gas_state(2))
    # The intervals shrink with the steps, so that landing on them shortens both runs' steps alike.
    for intervals in ([], [0.026, 0.0780001]):
        errors = []
        for cfl in (0.25, 0.0625):
            outputs = [sbp.Callback(lambda run: None, every=x * cfl) for x in intervals]
            stepper = run(scheme, 0.1, outputs, local_steps=True, solver_parameters={"ts_cfl": cfl})
            assert len(levels(stepper).counts) >= 3 and stepper.t == 0.1
            assert scheme.integrate(stepper.q) == pytest.approx(scheme.integrate(before), rel=1e-13)
            errors.append(error(stepper, exact))
        assert np.log2(errors[0] / errors[1]) / 2 > 2.6 and errors[0] < 1e-5


@pytest.mark.parametrize("dimension", [1, 3])
def test_other_dimensions_between_walls(dimension):
    mesh = fd.IntervalMesh(24, 2) if dimension == 1 else fd.CubeMesh(6, 3, 3, 2, hexahedral=True)
    mesh = moved(mesh, lambda x: x + 0.29 * np.sin(np.pi * x) * (np.arange(dimension) == 0))
    mesh = sbp.refine(mesh, lambda x: abs(x - 1).max(axis=1) < 0.2)
    walls = {"on_boundary": sbp.NoSlipWall()}
    scheme = sbp.Discretization(mesh, THIN, degree=3, boundary_conditions=walls)
    exact = run(scheme, 0.05, solver_parameters=EXACT)
    steppers = [
        run(scheme, 0.05, local_steps=True, solver_parameters={"ts_cfl": x}) for x in (0.4, 0.1)
    ]
    assert len(levels(steppers[0]).counts) >= 3
    assert error(steppers[0], exact) > 4**2.6 * error(steppers[1], exact)
    totals = [scheme.integrate(each.q)[[0, -1]] for each in (exact, steppers[0])]
    assert totals[1] == pytest.approx(totals[0], rel=1e-13)


def test_sources_and_boundary_data_keep_the_order_from_a_late_start():
    mesh, t = graded(), sbp.Time()
    x, y = fd.SpatialCoordinate(mesh)
    sources = [
        sbp.Source(
            lambda gas, node, x, t: sbp.symbolic.Vector([0, 0, 0, sbp.symbolic.sin(40 * t)])
        ),
        sbp.BodyForce([fd.cos(30 * t) * y, 0]),
        sbp.Sponge(STREAM, 20 * x),
    ]
    inflow = far_field([1.2 + 0.1 * fd.sin(50 * t), *STREAM[1:]])
    scheme = sbp.Discretization(mesh, THIN, degree=3, boundary_conditions=inflow, source=sources)
    exact, errors = run(scheme, 7.1, t=7, solver_parameters=EXACT), []
    for cfl in (0.25, 0.0625):
        tick, options = sbp.Callback(lambda run: None, every=0.1 * cfl), {"ts_cfl": cfl}
        errors.append(
            error(run(scheme, 7.1, tick, t=7, local_steps=True, solver_parameters=options), exact)
        )
    assert errors[0] > 4**2.6 * errors[1]


@pytest.mark.parallel([3])
@pytest.mark.parametrize(
    ("make_mesh", "equations", "heats"),
    [
        (graded, THIN, True),
        (hanging, THIN, False),
        (hanging, EULER, False),
        (lambda comm: graded(comm, 1), THIN, False),
    ],
    ids=["time-dependent data", "hanging faces", "inviscid", "empty ranks"],
)
def test_the_result_does_not_depend_on_the_ranks(make_mesh, equations, heats):
    source = [0, 0, 0, fd.sin(40 * sbp.Time())] if heats else None
    conditions, found = {1: sbp.Periodic(3, angle=-np.pi / 2), (2, 4): sbp.SlipWall()}, []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        scheme = sbp.Discretization(
            make_mesh(comm), equations, degree=3, boundary_conditions=conditions, source=source
        )
        stepper = run(scheme, 0.05, local_steps=True)
        found.append([stepper.steps, *fingerprint(scheme, stepper.q).ravel()])
        mass = scheme.integrate(scheme.interpolate(gas_state(2)))[0]
        assert scheme.integrate(stepper.q)[0] == pytest.approx(mass, rel=1e-13)
    assert found[1] == pytest.approx(found[0], abs=1e-11)


def corner(comm, dimension, n):
    """A box whose small cells lie at the origin, and so on one rank."""
    make = {1: fd.IntervalMesh, 2: partial(fd.SquareMesh, n, quadrilateral=True)}.get(
        dimension, partial(fd.CubeMesh, n, n, hexahedral=True)
    )
    mesh = moved(make(n, 2, comm=comm), lambda x: 0.1 * x + 0.45 * x**2, degree=2)
    return sbp.refine(mesh, lambda x: x[:, :2].max(axis=1) < 0.3)


@pytest.mark.parallel([3])
@pytest.mark.parametrize(("dimension", "n"), [(1, 40), (2, 10), (3, 4), (2, 1)])
@pytest.mark.parametrize("scatters", [False, True], ids=["balanced", "scattered"])
@pytest.mark.slow
def test_cells_migrate_with_their_data(dimension, n, scatters, monkeypatch):
    monkeypatch.setattr("sbp_firedrake.schemes.dgsem.balancing._LEAST_NODES", 1)
    monkeypatch.setattr("sbp_firedrake.schemes.dgsem.balancing._LEAST_SAVING", -np.inf)
    if scatters:
        monkeypatch.setattr(
            "sbp_firedrake.schemes.dgsem.levels.balanced_ranks",
            lambda links, levels: np.random.default_rng(0).integers(
                links.comm.size, size=len(levels)
            ),
        )
    found, t = [], sbp.Time()
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        x = fd.SpatialCoordinate(mesh := corner(comm, dimension, n))[0]
        joins = [{}, {1: sbp.Periodic(3, angle=-np.pi / 2)}, {5: sbp.Periodic(6)}][dimension - 1]
        wall, push = sbp.NoSlipWall(temperature=1 + x * t), fd.Constant(1.0)
        scheme = sbp.Discretization(
            mesh,
            THIN,
            degree=3,
            boundary_conditions=joins | {"on_boundary": wall},
            source=[sbp.BodyForce([push] * dimension), sbp.BodyForce([x * t] * dimension)],
        )
        stepper = run(scheme, 0.005, local_steps=True)
        push.assign(-2)
        stepper.solve(0.01)
        found.append([stepper.steps, *fingerprint(scheme, stepper.q).ravel()])
    assert found[1] == pytest.approx(found[0], abs=1e-11)


@pytest.mark.parallel([3])
def test_each_level_is_shared_between_the_ranks():
    walls = {"on_boundary": sbp.SlipWall()}
    mesh = fd.SquareMesh(24, 24, 2, quadrilateral=True)
    for size in (0.5, 0.3):
        mesh = sbp.refine(mesh, lambda x, size=size: x.max(axis=1) < size)
    stepper = run(
        sbp.Discretization(mesh, EULER, degree=3, boundary_conditions=walls), 1e-3, local_steps=True
    )
    groups = np.array(mesh.comm.allgather(np.diff(stepper._integrator.local._operator.starts)))
    counts = levels(stepper).counts
    assert len(counts) >= 3
    assert (groups.max(axis=0)[: len(counts)] <= np.maximum(np.ceil(counts / 24), 2)).all()


@pytest.mark.parallel([1, 2])
def test_a_resumed_run_is_the_unbroken_one(shared_path):
    def scheme_on(mesh):
        return sbp.Discretization(mesh, THIN, degree=3, boundary_conditions=PERIODIC)

    first = run(scheme_on(graded()), 0.05, sbp.Checkpoint(shared_path / "a.h5"), local_steps=True)
    first.solve(0.1)
    saved = sbp.load_checkpoint(shared_path / "a.h5")
    (second := saved.resume(scheme_on(saved.mesh))).solve(0.1)
    assert second.steps == first.steps
    assert np.allclose(*(fingerprint(x.scheme, x.q) for x in (first, second)), rtol=0, atol=1e-12)


def test_the_levels_follow_the_flow():
    def heating(gas, node, x, t):
        return sbp.symbolic.Vector([0, 0, 4000 * sbp.symbolic.exp(-4 * x[0] * x[0])])

    walls = {"on_boundary": sbp.SlipWall()}
    scheme = sbp.Discretization(
        fd.IntervalMesh(80, 20),
        EULER,
        degree=3,
        boundary_conditions=walls,
        source=sbp.Source(heating),
    )
    steppers = [
        sbp.TimeStepper(scheme, scheme.interpolate((1, 0, 1)), **options)
        for options in ({"local_steps": True}, {"solver_parameters": EXACT})
    ]
    assert len(levels(steppers[0]).counts) == 1
    for stepper in steppers:
        stepper.solve(0.03)
    assert len(levels(steppers[0]).counts) >= 2
    assert error(*steppers) < 1e-3 * scheme.norms(steppers[1].q.dat.data_ro).max()


def test_an_unstable_step_is_cut_with_a_warning():
    scheme = sbp.Discretization(graded(), EULER, degree=3, boundary_conditions=PERIODIC)
    with pytest.warns(UserWarning, match=r"had to be cut.*lower ts_cfl"):
        stepper = run(scheme, 0.3, local_steps=True, solver_parameters={"ts_cfl": 6})
    assert scheme.primitives(stepper.q).dat.data_ro[:, [0, -1]].min() > 0


@pytest.mark.parametrize(
    ("in_scheme", "in_stepper", "name"),
    [
        ({"shock_capturing": True}, {}, "shock_capturing"),
        ({"source": sbp.ConstantMassFlow((1, 0))}, {}, "ConstantMassFlow"),
        ({"boundary_conditions": {"on_boundary": sbp.PressureOutlet(1)}}, {}, "backflow"),
        ({}, {"relaxation": True}, "relaxation"),
        ({}, {"solver_parameters": {"ts_type": "bdf"}}, "ts_type"),
        ({}, {"solver_parameters": {"ts_dt": 0.1}}, "ts_time_step"),
        ({}, {"solver_parameters": {"ts_adapt_type": "basic"}}, "ts_adapt_type"),
    ],
)
def test_what_they_cannot_do_is_refused_by_name(in_scheme, in_stepper, name):
    scheme = sbp.Discretization(
        graded(), EULER, degree=3, **{"boundary_conditions": PERIODIC} | in_scheme
    )
    with pytest.raises(ValueError, match=f"local_steps cannot go with .*{name}"):
        run(scheme, 0.1, local_steps=True, **in_stepper)


def test_standard_dg_and_data_in_q_are_refused():
    mesh, conditions = graded(), far_field(STREAM)
    with pytest.raises(ValueError, match="local_steps cannot go with StandardDG"):
        run(
            sbp.StandardDG(mesh, EULER, degree=1, boundary_conditions=conditions),
            0.1,
            local_steps=True,
        )
    q = sbp.Discretization(mesh, EULER, degree=3, boundary_conditions=conditions).interpolate(
        STREAM
    )
    scheme = sbp.Discretization(
        mesh, EULER, degree=3, boundary_conditions=conditions, source=-0.1 * q
    )
    with pytest.raises(ValueError, match=r"local_steps cannot go with .* written in q"):
        sbp.TimeStepper(scheme, q, local_steps=True)
