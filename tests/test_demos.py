"""Every demo, run small as a user would run it."""

import re
import subprocess
import sys

import numpy as np
import paper
import pytest
from support import ROOT, run_python


def demo(name, *arguments, **options):
    return run_python(ROOT / "demos" / f"{name}.py", *arguments, **options).stdout


def is_picture(path):
    return path.read_bytes().startswith(b"\x89PNG")


def test_vortex_on_two_ranks(tmp_path):
    rows = [line.split()[-5:] for line in demo("vortex", ranks=2, cwd=tmp_path).splitlines()]
    assert len(rows) == 6 and rows[1] == rows[2] != rows[3] == rows[4]
    assert is_picture(tmp_path / "results" / "vortex.png")


@pytest.mark.validation
def test_paper_study_shares_out_its_rows_and_keeps_them(tmp_path):
    arguments = ["--degrees", 2, "--etas", 0.5, "--output", tmp_path, "--metrics", "optimized"]
    assert demo("paper_study", *arguments, ranks=2).count(" took ") == 4
    output = demo(
        "paper_study", *arguments, "curl", "--cases", "vortex", "--meshes", "cube", ranks=2
    )
    assert output.count(" took ") == 1
    assert re.search(r"curl +1\.55\d .* 1\.55\d ", output)
    results = paper.read_errors(tmp_path / "errors.csv")
    assert len(results) == 5
    for row, errors in results.items():
        # The paper's sphere mesh is not known, so its rows are only of the same size.
        assert errors == pytest.approx(paper.ERRORS[row], rel=1e-3 if row.mesh == "cube" else 0.2)
    assert is_picture(tmp_path / "convergence.png") and is_picture(tmp_path / "ratios.png")


@pytest.mark.validation
def test_compare_dg(tmp_path):
    arguments = ["--degree", 1, "--cells", 2, 4, "--turbulence-cells", 2, "--end", 0.5]
    output = demo("compare_dg", *arguments, "--output", tmp_path / "plots.png")
    errors = np.array(re.findall(r"cells: error (\S+)", output), dtype=float).reshape(3, 2)
    assert (errors[:, 1] < errors[:, 0] / 2).all()
    assert re.search("flux differencing +survives to t = 0.5; entropy rose in 0 ", output)
    assert is_picture(tmp_path / "plots.png")


@pytest.mark.validation
def test_taylor_green(tmp_path):
    demo("taylor_green", "--cells", 4, "--end", 0.3, "--output", tmp_path)
    start = np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True)[0]
    assert start["enstrophy"] / start["mass"] == pytest.approx(3 / 8, rel=0.01)
    assert is_picture(tmp_path / "dissipation.png")


@pytest.mark.validation
def test_cylinder_goes_on_from_its_checkpoint(tmp_path):
    demo("cylinder", "--end", 0.5, "--output", tmp_path)
    output = demo("cylinder", "--end", 1, "--output", tmp_path, ranks=2)
    assert 2 < float(re.search(r"at t = 1: (\S+)", output)[1]) < 3.5
    history = np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True)
    assert history["t"].tolist() == [0, 0.5, 1]
    assert is_picture(tmp_path / "wake.png")


@pytest.mark.validation
def test_shedding(tmp_path):
    demo("shedding", "--end", 0.3, "--output", tmp_path)
    history = np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True)
    assert history["viscous_force1_cylinder"][-1] > 0 and is_picture(tmp_path / "wake.png")


@pytest.mark.validation
def test_shock_demos(tmp_path):
    assert float(re.search(r"density is (\S+)\. ", demo("shock_tube", cwd=tmp_path))[1]) < 0.02
    output = demo("bow_shock", "--cells", 10, "--output", tmp_path)
    assert float(re.search(r"pressure (\S+),", output)[1]) == pytest.approx(21.068, rel=0.02)
    demo("forward_step", "--end", 0.1, "--output", tmp_path)
    history = np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True)
    assert 0 < history["blended_share"][-1] < 0.1 and is_picture(tmp_path / "schlieren.png")


@pytest.mark.validation
def test_refinement(tmp_path):
    output = demo("refinement", "--levels", 3, "--output", tmp_path / "a.png", ranks=2)
    local, uniform = np.array(re.findall(r"error (\S+) .* on (\d+) nodes", output), float)
    assert local[0] < 1.1 * uniform[0] and local[1] < uniform[1] / 3
    assert is_picture(tmp_path / "a.png")


@pytest.mark.validation
def test_aerofoil(tmp_path):
    output = demo("aerofoil", "--angles", 0, 1.25, "--around", 24, "--output", tmp_path, ranks=2)
    lifts = np.array(re.findall(r"°: cl (\S+),", output), float)
    assert lifts == pytest.approx([0, 0.18], abs=0.01) and is_picture(tmp_path / "polar.png")


def test_check_into_a_closed_pipe_ends_quietly():
    command = [sys.executable, "-m", "sbp_firedrake", "check", ROOT / "meshes" / "cylinder_2d.msh"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as check:
        assert b"quadrilaterals" in check.stdout.readline()
        check.stdout.close()
        assert check.stderr.read() == b""


def test_check_command(tmp_path):
    output = run_python(
        "-m", "sbp_firedrake", "check", ROOT / "meshes" / "pipe.msh", "--degree", 3, ranks=2
    ).stdout
    assert re.search(
        r"cells +48 hexahedra\norder +4\nboundaries +'inlet' \(id 1\): 12 faces", output
    )
    assert "min J / max J = 0.19" in output
    table = {name: (float(a), float(b)) for name, a, b in map(str.split, output.splitlines()[-4:])}
    assert max(table["optimized"][0], table["curl"][0]) < 1e-12 < 1e-4 < table["analytic"][0]
    assert table["analytic"][1] == 0 < table["optimized"][1] < table["curl"][1]

    result = run_python("-m", "sbp_firedrake", "check", tmp_path / "none.msh", check=False)
    assert result.returncode == 1
    assert re.fullmatch("MeshError: .*none.msh.*\n", result.stderr)
