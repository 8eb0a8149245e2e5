"""The demos that study accuracy give the figures in the manual."""

import re

import numpy as np
import paper
import pytest
from running import demo, is_picture, numbers

pytestmark = pytest.mark.slow


@pytest.mark.quick
def test_vortex_on_two_ranks(tmp_path):
    rows = [line.split()[-5:] for line in demo("vortex", ranks=2, cwd=tmp_path).splitlines()]
    assert len(rows) == 6 and rows[1] == rows[2] != rows[3] == rows[4]
    assert is_picture(tmp_path / "results" / "vortex.png")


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


def test_compare_dg(tmp_path):
    output = demo("compare_dg", "--output", tmp_path / "plots.png")
    ours, gauss, over_integrated = numbers(r"free stream .* error (\S+)", output)
    assert max(ours, over_integrated) < 1e-14 and gauss == pytest.approx(2e-4, rel=0.25)
    errors = numbers(r"cells: error (\S+)", output).reshape(3, 4)
    assert (np.diff(errors) < 0).all() and (errors[:, -1] < errors[:, 0] / 8).all()
    assert errors[:, -1] == pytest.approx([2.9e-5, 6.3e-6, 4.8e-6], rel=0.02)
    for name in ("flux differencing", "over-integrated"):
        assert re.search(f"{name} +survives to t = 14; entropy rose in 0 ", output)
    assert numbers(r"Gauss points +fails at t = (\S+);", output) == pytest.approx([6.1], abs=0.1)
    assert is_picture(tmp_path / "plots.png")


def test_refinement(tmp_path):
    output = demo("refinement", "--output", tmp_path / "a.png", ranks=2)
    local, uniform = numbers(r"error (\S+) .* on (\d+) nodes", output)
    assert local[0] == pytest.approx(1.8e-5, rel=0.03)
    assert local[0] < 1.1 * uniform[0] and local[1] < uniform[1] / 3
    assert is_picture(tmp_path / "a.png")


@pytest.mark.slow
def test_hp_adaptation(tmp_path):
    found = numbers(r"error (\S+) on (\d+) nodes", demo("hp_adaptation", "--output", tmp_path))
    for h, hp in found.reshape(2, 2, 4, 2):
        assert hp[-1, 0] < h[-1, 0] / 20 and hp[-1, 1] < 0.6 * h[-1, 1]
    assert is_picture(tmp_path / "mesh.png") and is_picture(tmp_path / "convergence.png")
