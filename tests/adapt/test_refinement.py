"""Refined meshes, their hanging faces, and moving a state between meshes."""

import firedrake as fd
import numpy as np
import pytest
from manufactured import manufactured
from plain_scheme import PlainScheme
from support import (
    EULER,
    NAVIER_STOKES,
    ROOT,
    far_field,
    fingerprint,
    gas_state,
    largest,
    moved,
    rough_gas,
    scrambled_cube,
    turned_quadrilaterals,
    warp,
)

import sbp_firedrake as sbp
from sbp_firedrake.meshes.faces import mesh_faces
from sbp_firedrake.meshes.layout import owned_nodes
from sbp_firedrake.meshes.mortars import find_mortars

WALLS = {"on_boundary": sbp.SlipWall()}


def scattered(centres):
    return np.sin(centres @ [917, 431, 673][: centres.shape[1]]) > 0.5


def warped(dimension, degree, comm=fd.COMM_WORLD):
    if dimension == 3:
        return moved(scrambled_cube(comm=comm), warp, degree)
    return moved(turned_quadrilaterals(comm), lambda x: x + 0.04 * np.sin(6 * x[:, ::-1]), degree)


def two_levels(dimension, degree, comm=fd.COMM_WORLD):
    mesh = warped(dimension, degree, comm)
    return sbp.refine(sbp.refine(mesh, scattered), lambda x: (x < 0.3).all(axis=1))


def build(mesh, equations=EULER, conditions=WALLS, degree=3, **options):
    return sbp.Discretization(
        mesh, equations, degree=degree, boundary_conditions=conditions, **options
    )


def cell_count(mesh):
    return mesh.comm.allreduce(mesh.cell_set.size)


# Firedrake's own `ds` on hexahedra makes loopy negate an unsigned number.
@pytest.mark.filterwarnings("ignore:overflow encountered in scalar negative")
@pytest.mark.parallel([1, 2])
def test_halving_all_cells_keeps_curvature_names_and_periodicity(subtests):
    for kind, mesh in {
        "pipe": sbp.read_mesh(ROOT / "meshes" / "pipe.msh"),
        "periodic cube": sbp.PerturbedCubeMesh(2, degree=3, eta=0.5, periodic=True),
        "extruded": fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 2),
        "periodic interval": fd.PeriodicUnitIntervalMesh(3),
    }.items():
        with subtests.test(kind):
            finer, dimension = sbp.refine(mesh), mesh.geometric_dimension
            assert cell_count(finer) == 2**dimension * cell_count(mesh) * (
                2 if mesh.extruded else 1
            )
            volumes = [fd.assemble(1 * fd.dx(domain=each, degree=12)) for each in (mesh, finer)]
            assert volumes[1] == pytest.approx(volumes[0], rel=1e-13)
            for name, ids in sbp.boundary_names(mesh).items():
                areas = [
                    fd.assemble(1 * fd.ds(ids, domain=each, degree=16)) for each in (mesh, finer)
                ]
                assert sbp.boundary_names(finer)[name] == ids and areas[1] == pytest.approx(
                    areas[0]
                )
            ids = set(mesh_faces(finer).marked)
            assert len(ids) == len(mesh_faces(mesh).marked) and not len(mesh_faces(finer).hanging)


def test_neighbours_are_halved_to_keep_two_to_one_and_hanging_faces_heal():
    mesh = sbp.PerturbedCubeMesh(2, degree=3, eta=0.5, periodic=True)
    once = sbp.refine(mesh, lambda x: (x < 0).all(axis=1))
    twice = sbp.refine(once, lambda x: (x < -0.5).all(axis=1))
    healed = sbp.refine(once, lambda x: (x > 0).any(axis=1))
    assert [cell_count(each) for each in (once, twice, healed)] == [15, 15 + 7 + 3 * 7, 64]
    assert not len(mesh_faces(healed).hanging)
    stream = (1, 0.3, 0.2, -0.1, 1)
    for each in (once, twice, healed):
        assert largest((scheme := build(each)).rhs(scheme.interpolate(stream))) < 1e-10
    (mortars,) = find_mortars(mesh := two_levels(3, 3), mesh_faces(mesh).hanging)
    assert set(mortars.orientations[:, 0]) == set(range(8))
    (mortars,) = find_mortars(mesh := two_levels(2, 3), mesh_faces(mesh).hanging)
    assert len(np.unique(mortars.orientations, axis=0)) == 4


@pytest.mark.parallel([1, 3])
def test_invariants(subtests):
    for dimension, degree in [(2, 3), (2, 4), (3, 3), (3, 2)]:
        with subtests.test(f"{dimension=}, {degree=}"):
            mesh, stream = (
                two_levels(dimension, degree),
                gas_state(dimension)(np.ones((1, dimension)), 0)[0],
            )
            counts = mesh.comm.allgather(mesh.cell_set.size)
            assert max(counts) - min(counts) <= 1
            for metrics in ("optimized", "curl"):
                scheme = build(
                    mesh, EULER, far_field(stream), degree, metrics=metrics, dissipation="none"
                )
                assert largest(scheme.rhs(scheme.interpolate(stream))) < 5e-10
            choices = [(EULER, "none"), (EULER, "matrix"), (NAVIER_STOKES, "none")]
            for equations, dissipation in choices[: 3 if degree == 3 else 1]:
                scheme = build(mesh, equations, WALLS, degree, dissipation=dissipation)
                q = scheme.interpolate(rough_gas(0))
                assert np.abs(scheme.integrate(scheme.rhs(q))[[0, -1]]).max() < 1e-11
                rate = scheme.entropy_rate(q)
                assert abs(rate) < 1e-11 if (equations, dissipation) == choices[0] else rate < -0.1


@pytest.mark.parallel([1, 3])
def test_the_residual_is_that_of_the_formulas(subtests):
    def bend(x):
        return x + 0.04 * np.sin(5 * x[:, ::-1]) * np.sin(np.pi * x)

    for straight in (turned_quadrilaterals(), scrambled_cube(2)):
        with subtests.test(f"{straight.geometric_dimension}D"):
            smooth = gas_state(straight.geometric_dimension)

            def rough_inside(x, t, smooth=smooth):
                bubble = (4 * x * (1 - x)).prod(axis=1, keepdims=True)
                return smooth(x, t) + 0.4 * bubble * rough_gas(0)(x, t)

            # The formulas interpolate F_v and the kernels F_v·N, which is the same on a flat face.
            for equations, mesh in [(EULER, moved(straight, bend)), (NAVIER_STOKES, straight)]:
                mesh = sbp.refine(sbp.refine(mesh, scattered), lambda x: (x < 0.3).all(axis=1))
                scheme = build(mesh, equations, far_field(smooth))
                q = scheme.interpolate(rough_inside)
                x, states, rate = (
                    np.concatenate(mesh.comm.allgather(each.dat.data_ro[owned_nodes(mesh, 3)]))
                    for each in (scheme.nodes, q, scheme.rhs(q))
                )
                plain = PlainScheme(scheme.equations, 3, x)
                assert len(plain.small) > 10
                assert np.abs(rate - plain.rhs(states)).max() < 1e-11 * np.abs(rate).max()


def test_the_change_of_state_is_the_inverse_of_the_entropy_hessian():
    from sbp_firedrake.symbolic import Vector

    state, change = EULER.conserved(Vector([1.2, 0.5, -0.3, 0.9])), Vector([0.3, -0.2, 0.5, 0.7])
    step = EULER.state_change(EULER.node(state), change) * 1e-30j
    variables = EULER.entropy_variables(EULER.node(Vector(np.array([x]) for x in state + step)))
    assert np.allclose(np.ravel([*variables]).imag * 1e30, [*change])


def orders(mesh, degree, equations, flow, end):
    """Of each primitive variable, on halving all cells. `flow(mesh)` is a solution and a source."""
    errors, tight = [], {"ts_rk_type": "5bs", "ts_rtol": 1e-9, "ts_atol": 1e-9}
    for each in (mesh, sbp.refine(mesh)):
        exact, source = flow(each)
        scheme = build(each, equations, far_field(exact), degree, source=source)
        q = scheme.interpolate(exact)
        sbp.TimeStepper(scheme, q, solver_parameters=tight).solve(end)
        errors.append([*scheme.errors(q, exact).values()])
    return np.log2(np.divide(*errors))


@pytest.mark.parametrize("degree", [3, 4])
def test_the_order_across_two_levels_is_above_the_degree(degree):
    case = sbp.cases.IsentropicVortex(speed=2.0, direction=(1, 0.3))
    gas = sbp.NavierStokes(viscosity=0.01)

    def vortex(mesh):
        return lambda x, t: case.solution(3 * (x - [0.3, 0.4]), 3 * t), None

    mesh = two_levels(2, degree)
    assert orders(sbp.refine(mesh), degree, EULER, vortex, 0.15).min() > degree
    assert orders(mesh, degree, gas, lambda x: manufactured(x, gas), 0.3).min() > degree


def test_periodic_sides_that_are_halved_alike_are_joined():
    cube, joined = sbp.PerturbedCubeMesh(2, degree=3, eta=0.3), {1: sbp.Periodic(2)}
    stream = (1, 0.3, 0.2, -0.1, 1)
    scheme = build(
        sbp.refine(cube, lambda x: (x[:, 1:] > 0).all(1)), EULER, joined | far_field(stream)
    )
    assert largest(scheme.rhs(scheme.interpolate(stream))) < 1e-11


@pytest.mark.parametrize(
    ("marked", "cause"),
    [
        (lambda x: x[:, 0] > 0, "4 and 16 faces"),
        (lambda x: (x[:, 0] * x[:, 1] > 0) & (x[:, 2] > 0), "only with a twist"),
    ],
    ids=["one side", "twisted"],
)
def test_periodic_sides_that_are_halved_unalike_are_refused(marked, cause):
    cube, joined = sbp.PerturbedCubeMesh(2, degree=3, eta=0.3), {1: sbp.Periodic(2)}
    with pytest.raises(sbp.MeshError, match=f"{cause}.* Refine the cells at both boundaries alike"):
        build(sbp.refine(cube, marked), EULER, joined | WALLS)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fd.PeriodicUnitSquareMesh(2, 2, quadrilateral=True),
        lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3, periodic=True),
        lambda: fd.ExtrudedMesh(fd.PeriodicUnitIntervalMesh(3), 3),
    ],
    ids=["two cells", "periodic layers", "periodic base"],
)
def test_firedrakes_periodic_meshes_of_two_cells_or_extruded_stay_whole(make):
    mesh = make()
    scheme = build(sbp.refine(mesh, lambda x: (x < 0.4).all(axis=1)))
    assert scheme.volume == pytest.approx(1, rel=1e-13)
    assert largest(scheme.rhs(scheme.interpolate((1, 0, 0, 1)))) < 1e-11


@pytest.mark.quick(nprocs=3)
@pytest.mark.parallel([1, 3])
def test_a_blast_crosses_hanging_faces_on_any_ranks_and_restarts(shared_path):
    def blast(x, t):
        return np.column_stack([1 + 0 * x[:, 0], 0 * x, np.where(x.sum(axis=1) < 0.31, 10, 1e-5)])

    found = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        scheme = build(two_levels(2, 3, comm), shock_capturing=True)
        stepper = sbp.TimeStepper(scheme, scheme.interpolate(blast))
        before = scheme.integrate(stepper.q)
        stepper.solve(0.05, outputs=[sbp.Checkpoint(shared_path / "c.h5")] * (not found))
        assert scheme.integrate(stepper.q)[[0, -1]] == pytest.approx(before[[0, -1]], rel=1e-12)
        found.append(fingerprint(scheme, stepper.q))
    saved = sbp.load_checkpoint(shared_path / "c.h5", comm=fd.COMM_SELF)
    again = build(saved.mesh, shock_capturing=True)
    assert np.allclose(*found, atol=1e-9)
    assert again.entropy_rate(saved.q) == pytest.approx(scheme.entropy_rate(stepper.q), rel=1e-6)


@pytest.mark.parallel([1, 3])
def test_transfer():
    def rough(x, t):
        return rough_gas(1)(x, t) * np.where(
            np.sin(40 * x[:, :1]) > 0, [1, 1, 1, 1], [1e-4, 1, 1, 1e-3]
        )

    mesh = sbp.PerturbedSquareMesh(4, degree=3, eta=0.7)
    coarse, fine = build(mesh), build(sbp.refine(sbp.refine(mesh, scattered), scattered), degree=4)
    q = coarse.interpolate(rough)
    there = fine.transfer(q)
    for scheme, result in [(fine, there), (coarse, coarse.transfer(there))]:
        assert scheme.integrate(result) == pytest.approx(coarse.integrate(q), rel=1e-13, abs=1e-14)

    # Conserved variables that are linear in x are held exactly by curved cells.
    def linear(x, t):
        density = 2 + x @ [0.3, -0.4]
        return np.column_stack([density, 0 * x, 1 / density])

    unrelated = build(sbp.PerturbedSquareMesh(5, degree=3, eta=0.3))
    for scheme in (unrelated, build(mesh, degree=4), fine):
        errors = scheme.errors(scheme.transfer(coarse.interpolate(linear)), linear)
        assert max(errors.values()) < (1e-3 if scheme is fine else 1e-12)
    with pytest.raises(ValueError, match="outside the mesh of q"):
        build(sbp.PerturbedSquareMesh(2, degree=3, eta=0, half_width=2)).transfer(q)

    indicator = coarse.indicator(
        coarse.interpolate(lambda x, t: np.where(x[:, :1] < -0.8, 1, 2) * [1, 0, 0, 1])
    )
    marks = fd.Function(indicator.function_space()).interpolate(
        fd.conditional(indicator > 1e-8, 1, 0)
    )
    assert cell_count(sbp.refine(mesh, marks)) == 16 + 3 * 4


def test_what_cannot_be_done_is_refused(subtests):
    mesh = two_levels(3, 3)
    with pytest.raises(sbp.MeshError, match="StandardDG cannot see hanging"):
        sbp.StandardDG(mesh, EULER, degree=3, boundary_conditions=WALLS)
    with pytest.raises(sbp.MeshError, match="degree of at least 3"):
        build(mesh, degree=2)
    with pytest.raises(sbp.MeshError, match="before it is refined"):
        build(moved(two_levels(2, 3), lambda x: x + 0.02 * np.sin(9 * x[:, ::-1])))
    for marked, message in [
        (lambda x: x[:, 0], "booleans"),
        (mesh.coordinates, "DQ0"),
        ([0], "DQ0 Function or"),
    ]:
        with subtests.test(message), pytest.raises((TypeError, ValueError), match=message):
            sbp.refine(mesh, marked)
