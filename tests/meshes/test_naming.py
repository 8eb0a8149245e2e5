"""Naming boundaries by their positions."""

import firedrake as fd
import numpy as np
import pytest
from support import EULER, ROOT, far_field, gas_state, scrambled_cube, turned_quadrilaterals

import sbp_firedrake as sbp
from sbp_firedrake.meshes.boundaries import PeriodicPair, declare_periodic, periodic_pairs
from sbp_firedrake.meshes.coordinates import positions_at
from sbp_firedrake.meshes.faces import mesh_faces
from sbp_firedrake.meshes.mortars import HANGING

LOW = {"low": lambda x: x[:, -1] < x[:, -1].min() + 1e-9}


def square(n=4):
    return fd.UnitSquareMesh(n, n, quadrilateral=True)


def count(mesh, ids):
    return mesh.comm.allreduce(mesh.exterior_facets.subset(ids).size)


def counts(mesh):
    return {name: count(mesh, ids) for name, ids in sbp.boundary_names(mesh).items()}


MESHES = {
    "interval": (lambda: fd.UnitIntervalMesh(4), 1),
    "one cell": (lambda: square(1), 1),
    "without ids": (turned_quadrilaterals, 4),
    "scrambled": (lambda: scrambled_cube(2), 4),
    "curved": (lambda: sbp.CubeWithSphereMesh(degree=2), 4),
    "periodic": (lambda: fd.PeriodicUnitSquareMesh(3, 3, direction="x", quadrilateral=True), 3),
    "two across": (lambda: fd.PeriodicUnitSquareMesh(2, 3, direction="x", quadrilateral=True), 2),
    "hanging": (lambda: sbp.refine(square(), lambda x: x.sum(axis=1) < 0.3), 5),
}


@pytest.mark.parallel([1, 3])
def test_any_mesh_keeps_its_cells_and_gains_the_name(subtests):
    for kind, (make, faces) in MESHES.items():
        with subtests.test(kind):
            mesh = make()
            before, points = counts(mesh), np.array([-1, 0.3, 1])
            named = sbp.name_boundaries(mesh, LOW)
            assert counts(named)["low"] == faces
            assert counts(mesh) == before
            assert np.array_equal(positions_at(named, points), positions_at(mesh, points))
            assert not np.shares_memory(named.coordinates.dat.data_ro, mesh.coordinates.dat.data_ro)
            assert np.array_equal(mesh_faces(named).hanging, mesh_faces(mesh).hanging)
            finer = sbp.refine(named)
            assert counts(finer)["low"] == faces * 2 ** (mesh.topological_dimension - 1)


def test_an_extruded_mesh():
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(4), 2)
    named = sbp.name_boundaries(mesh, {"slot": lambda x: (x[:, 1] > 0.99) & (x[:, 0] < 0.3)})
    assert counts(named) == {"bottom": 4, "top": 3, "slot": 1}


@pytest.mark.quick
def test_faces_lose_their_old_names_and_ids():
    mesh = sbp.read_mesh(ROOT / "meshes" / "pipe.msh")
    named = sbp.name_boundaries(
        mesh,
        {
            "in": lambda x: x[:, 2] < 1e-9,
            "heated": lambda x: (x[:, 2] > x[:, 0]) & (x[:, 0] > 1e-9),
        },
    )
    assert counts(named) == {"outlet": 12, "wall": 16, "in": 12, "heated": 16}
    assert sbp.boundary_names(named) == {"outlet": (2,), "wall": (3,), "in": (4,), "heated": (5,)}
    assert list(named.exterior_facets.unique_markers) == [2, 3, 4, 5]
    # A name that is given again has only its new faces; the others keep their id.
    again = sbp.name_boundaries(named, {"wall": lambda x: x[:, 0] < 1e-9})
    assert (counts(again), count(again, 3)) == ({"in": 12, "heated": 16, "wall": 12}, 16)


def test_centres_lie_on_curved_faces():
    mesh = sbp.CubeWithSphereMesh(degree=2)
    ball = {"ball": lambda x: np.abs(np.linalg.norm(x, axis=1) - 0.5) < 1e-12}
    assert counts(sbp.name_boundaries(mesh, ball)) == {"cube": 24, "ball": 24}


def test_joined_faces_are_not_offered():
    mesh = square()
    declare_periodic(mesh, [PeriodicPair((1,), (2,))])
    mesh = sbp.refine(mesh, lambda x: np.abs(x - 0.4).max(axis=1) < 0.1)
    named = sbp.name_boundaries(mesh, {"all": lambda x: np.ones(len(x), bool)})
    assert (counts(named), count(named, (1, 2)), count(named, HANGING)) == ({"all": 8}, 8, 12)
    assert periodic_pairs(named) == periodic_pairs(mesh)


@pytest.mark.parallel([1, 2])
def test_names_serve_a_run_and_survive_its_checkpoint(shared_path):
    mesh, stream = sbp.PerturbedSquareMesh(4, degree=3, eta=0.5), (1, 0.3, 0, 1)
    named = sbp.name_boundaries(mesh, {"plate": lambda x: (x[:, 1] < -0.99) & (x[:, 0] > 0)})
    assert fd.assemble(
        1 * fd.ds(sbp.boundary_names(named)["plate"], domain=named)
    ) == pytest.approx(1)
    conditions = {"plate": sbp.SlipWall()} | far_field(stream)
    scheme = sbp.Discretization(named, EULER, degree=3, boundary_conditions=conditions)
    old = sbp.Discretization(mesh, EULER, degree=3, boundary_conditions=far_field(stream))
    start = old.interpolate(gas_state(2))
    q = scheme.transfer(start)
    assert np.allclose(q.dat.data_ro, start.dat.data_ro, rtol=0, atol=1e-12)
    sbp.TimeStepper(scheme, q).solve(0.01, outputs=[sbp.Checkpoint(shared_path / "run.h5")])

    saved = sbp.load_checkpoint(shared_path / "run.h5")
    assert counts(saved.mesh) == {"plate": 2}
    resumed = sbp.Discretization(saved.mesh, EULER, degree=3, boundary_conditions=conditions)
    assert np.allclose(resumed.force(saved.q, "plate"), scheme.force(q, "plate"))
    top = sbp.name_boundaries(saved.mesh, {"top": lambda x: x[:, 1] > 0.99})
    assert counts(top) == {"plate": 2, "top": 4}


@pytest.mark.parallel([1, 2])
def test_refusals(subtests):
    mesh = square()
    for names, error, cause in [
        ([LOW], TypeError, "must be a dict"),
        ({3: LOW["low"]}, TypeError, "must be a string"),
        ({"on_boundary": LOW["low"]}, ValueError, "cannot be named"),
        ({"wall": (1, 2)}, TypeError, "'wall' needs a function"),
        ({"wall": lambda x: x[0] < 0}, ValueError, "must give 16 booleans"),
        ({"wall": lambda x: x[:, 0]}, ValueError, "and not float64"),
        ({"wall": lambda x: x[:, 0] < -1}, ValueError, r"no face.*between \(0, 0\) and \(1, 1\)"),
        (LOW | {"left": lambda x: x[:, 0] < 0.2}, ValueError, r"'low' and 'left'.*\(0.125, 0\)"),
        ({"wall": lambda x: x[:, 2] < 0}, IndexError, "out of bounds"),
    ]:
        with subtests.test(cause), pytest.raises(error, match=cause):
            sbp.name_boundaries(mesh, names)
    with pytest.raises(ValueError, match="no boundary to name"):
        sbp.name_boundaries(fd.PeriodicUnitIntervalMesh(4), LOW)
    with pytest.raises(TypeError, match="Expected a Firedrake mesh"):
        sbp.name_boundaries("grid.xyz", LOW)
