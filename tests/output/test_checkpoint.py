import shutil

import checkpoint_run as run
import firedrake as fd
import h5py
import numpy as np
import pytest
from support import EULER, ROOT, SCALAR, far_field, fingerprint, run_python, smooth_state
from test_output import read_series

import sbp_firedrake as sbp

VERSION_1 = ROOT / "tests" / "data" / "version_1.h5"


def history(folder):
    return np.genfromtxt(folder / "history.csv", delimiter=",", names=True)


def test_a_run_killed_in_a_write_goes_on_with_other_ranks_as_if_unbroken(tmp_path):
    broken, whole = tmp_path / "broken", tmp_path / "whole"
    assert run_python(run.__file__, broken, "kill", ranks=2, check=False).returncode
    assert list(broken.glob("*.partial")) and len(history(broken)) == 5

    saved = sbp.load_checkpoint(run.outputs(broken)[-1].path)
    assert (saved.t, saved.degree) == (0.02, 3)
    assert sbp.boundary_names(saved.mesh) == {"cube": (1,), "sphere": (2,)}
    resumed, unbroken = saved.resume(run.scheme_on(saved.mesh)), run.fresh()
    assert (resumed.steps, resumed.dt) == (history(broken)["step"][2], history(broken)["dt"][2])
    with (broken / "history.csv").open("a") as file:
        file.write("0.0")
    resumed.solve(0.05, outputs=run.outputs(broken))
    unbroken.solve(0.05, outputs=run.outputs(whole))
    assert np.allclose(
        *(fingerprint(s.scheme, s.q) for s in (resumed, unbroken)), rtol=0, atol=1e-8
    )
    for name in ("t", "energy", "pressure_force1_sphere"):
        assert np.allclose(history(broken)[name], history(whole)[name], rtol=1e-8, atol=1e-8)
    grids = read_series(broken / "flow.pvd")
    assert list(grids) == history(whole)["t"].tolist()
    assert {grid.GetNumberOfCells() for grid in grids.values()} == {6}
    assert not list(broken.glob("*.partial"))


@pytest.mark.parametrize(("fault", "ranks"), [("full", 2), ("late", 1), ("late", 2)])
def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, fault, ranks):
    result = run_python(run.__file__, tmp_path, fault, ranks=ranks, check=False)
    assert "CheckpointError: Cannot write" in result.stderr
    assert sbp.load_checkpoint(run.outputs(tmp_path)[-1].path).t == 0.02
    assert not list(tmp_path.glob("*.partial"))


@pytest.mark.quick
def test_the_stored_file_of_version_1():
    saved = sbp.load_checkpoint(VERSION_1)
    assert (saved.t, saved.dt, saved.steps, saved.degree) == (1.5, 1e-4, 0, 2)
    assert sbp.boundary_names(saved.mesh) == {"cube": (1,), "sphere": (2,)}
    # The file holds `smooth_state` at the nodes of degree 2.
    scheme = run.scheme_on(saved.mesh, 2)
    assert max(scheme.errors(saved.state(scheme), smooth_state).values()) < 1e-14
    assert scheme.volume == pytest.approx(
        run.scheme_on(sbp.CubeWithSphereMesh(degree=2, n=1), 2).volume
    )

    finer = run.scheme_on(saved.mesh, 3)
    stepper = saved.resume(finer)
    expected = fd.Function(finer.function_space).interpolate(saved.q)
    assert np.allclose(stepper.q.dat.data_ro, expected.dat.data_ro, rtol=0, atol=1e-13)
    stepper.advance()
    assert stepper.t > 1.5
    with pytest.raises(ValueError, match="checkpoint's mesh"):
        saved.resume(run.fresh().scheme)
    with pytest.raises(ValueError, match="solves for u"):
        saved.resume(
            sbp.Discretization(saved.mesh, SCALAR, degree=3, boundary_conditions=far_field(0))
        )


@pytest.mark.quick
def test_bad_files_are_refused(shared_path, subtests):
    if fd.COMM_WORLD.rank == 0:
        content = bytearray(VERSION_1.read_bytes())
        (shared_path / "cut.h5").write_bytes(content[: len(content) // 2])
        content[len(content) // 2] ^= 1
        (shared_path / "flipped.h5").write_bytes(content)
        (shared_path / "empty.h5").touch()
        (shared_path / "text.h5").write_text("hello")
        with h5py.File(shared_path / "foreign.h5", "w") as file:
            file["x"] = 1
        with h5py.File(shutil.copyfile(VERSION_1, shared_path / "newer.h5"), "r+") as file:
            file["sbp_firedrake"].attrs["format_version"] = 4
    for name, message in {
        "cut": "damaged",
        "flipped": "damaged",
        "empty": "damaged",
        "text": "not a checkpoint",
        "foreign": "not a checkpoint",
        "newer": "version 4, which is newer",
        "missing": "No such file",
    }.items():
        with subtests.test(name), pytest.raises(sbp.CheckpointError, match=f"{name}.h5.*{message}"):
            sbp.load_checkpoint(shared_path / f"{name}.h5")


@pytest.mark.parametrize("use", [sbp.Checkpoint, sbp.load_checkpoint])
def test_a_name_that_petsc_would_expand_is_refused(use):
    with pytest.raises(sbp.CheckpointError, match="for a variable"):
        use("${HOME}.h5")


def test_every_kind_of_mesh_is_read_back(shared_path, subtests):
    for name, mesh in {
        "curved periodic": sbp.PerturbedCubeMesh(2, degree=3, eta=0.5, periodic=True),
        "periodic box": fd.PeriodicBoxMesh(2, 3, 2, 1, 1, 1, hexahedral=True),
        "extruded": fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2, quadrilateral=True), 2),
        "two cells": fd.BoxMesh(2, 1, 1, 1, 1, 1, hexahedral=True),
    }.items():
        with subtests.test(name):
            options = {"degree": 3, "boundary_conditions": far_field(smooth_state)}
            scheme = sbp.Discretization(mesh, EULER, **options)
            q = scheme.interpolate(smooth_state)
            sbp.TimeStepper(scheme, q).solve(
                0.001, outputs=[sbp.Checkpoint(shared_path / "run.h5")]
            )
            saved = sbp.load_checkpoint(shared_path / "run.h5")
            again = sbp.Discretization(saved.mesh, EULER, **options)
            rates = (
                fingerprint(scheme, scheme.rhs(q)),
                fingerprint(again, again.rhs(saved.state(again))),
            )
            assert np.allclose(*rates, rtol=0, atol=1e-11)


@pytest.mark.parallel(3)
def test_reading_on_three_ranks(shared_path, subtests):
    with subtests.test("version 1"):
        test_the_stored_file_of_version_1()
    test_bad_files_are_refused(shared_path, subtests)
    test_every_kind_of_mesh_is_read_back(shared_path, subtests)
