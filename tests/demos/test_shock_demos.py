"""The demos with shocks give the figures in the manual."""

import runpy
import sys

import numpy as np
import pytest
from running import demo, history, is_picture, numbers
from support import ROOT

pytestmark = pytest.mark.slow


def test_shock_tube(tmp_path):
    assert numbers(r"density is (\S+)\. ", demo("shock_tube", cwd=tmp_path))[0] < 0.02
    assert is_picture(tmp_path / "results" / "shock_tube.png")


def test_bow_shock(tmp_path):
    output = demo("bow_shock", "--output", tmp_path)
    found, pitot = numbers(r"pressure (\S+), by the pitot formula (\S+):", output)[0]
    assert (found, pitot) == pytest.approx((20.99, 21.068), abs=0.02)
    assert is_picture(tmp_path / "mach.png")


def test_forward_step(tmp_path):
    demo("forward_step", "--output", tmp_path)
    shares = history(tmp_path)["blended_share"]
    assert 0 < shares[1] < 0.1 and shares[-1] == pytest.approx(0.2, abs=0.03)
    assert is_picture(tmp_path / "schlieren.png")


def test_helium_bubble(tmp_path):
    speeds = numbers(
        r"(\d+) m/s \(Quirk and Karni (\d+)",
        demo("helium_bubble", "--cells", 16, "--output", tmp_path),
    )
    assert speeds[:, 0] == pytest.approx(speeds[:, 1], rel=0.05) and len(speeds) == 3
    assert is_picture(tmp_path / "density.png")


def test_orszag_tang(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", "--cells", "24", "--output", str(tmp_path)])
    run, rows = runpy.run_path(ROOT / "demos/orszag_tang.py"), history(tmp_path)
    points = np.random.default_rng(0).uniform(size=(200, 2))
    here, opposite = (run["scheme"].sample(run["q"], x)[:, 0] for x in (points, 1 - points))
    assert here == pytest.approx(opposite, abs=1e-7) and np.ptp(here) > 0.25
    assert np.ptp(rows["mass"]) < 1e-13 and (np.diff(rows["entropy"]) < 0).all()
    assert is_picture(tmp_path / "div_b.png")


def test_shallow_water(tmp_path):
    assert (
        abs(numbers(r"(?:of|by) (\S+)\n", demo("shallow_water", cwd=tmp_path))) < 1e-11
    ).sum() == 2
    assert is_picture(tmp_path / "results" / "shallow_water.png")


def test_double_mach(tmp_path):
    output = demo("double_mach", "--levels", 2, "--output", tmp_path, ranks=2)
    ((found, exact),) = numbers(r"at x = (\S+), and the exact one at (\d\.\d+)", output)
    assert abs(found - exact) < 1 / 48
    ((cells, uniform),) = numbers(r"(\d+) cells, where a uniform mesh has (\d+)", output)
    assert cells < uniform / 2 and is_picture(tmp_path / "mesh.png")
