"""The demos of flows past bodies and of turbulence give the figures in the manual."""

import numpy as np
import pytest
from running import demo, history, is_picture, numbers


@pytest.mark.slow
def test_cylinder_and_its_restart_at_a_higher_degree(tmp_path):
    pattern = r"at t = \d+: (\S+) \(pressure (\S+), friction (\S+)\)"
    first = numbers(pattern, demo("cylinder", "--output", tmp_path))[0]
    assert first == pytest.approx([1.534, 1.004, 0.530], abs=0.001)
    output = demo("cylinder", "--degree", 5, "--end", 75, "--output", tmp_path, ranks=2)
    assert numbers(pattern, output)[0] == pytest.approx([1.527, 1.004, 0.523], abs=0.001)
    assert history(tmp_path)["t"] == pytest.approx(np.arange(151) / 2)
    assert is_picture(tmp_path / "wake.png")


@pytest.mark.slow
def test_shedding(tmp_path):
    output = demo("shedding", "--output", tmp_path)
    found = numbers(r"Strouhal number (\S+), mean drag (\S+), r.m.s. lift (\S+)", output)[0]
    assert found == pytest.approx([0.164, 1.342, 0.232], abs=0.0011)
    assert history(tmp_path)["viscous_force1_cylinder"][-1] > 0
    assert is_picture(tmp_path / "wake.png")


@pytest.mark.slow
def test_aerofoil(tmp_path):
    lifts, drags = numbers(
        r"°: cl (\S+), cd (\S+),", demo("aerofoil", "--output", tmp_path, ranks=2)
    ).T
    assert lifts == pytest.approx([0, 0.1780, 0.3567, 0.5370], abs=3e-4)
    assert abs(drags).max() < 2e-4 and is_picture(tmp_path / "polar.png")


@pytest.mark.slow
def test_taylor_green(tmp_path):
    peak, time = numbers(
        r"peaks at (\S+) at t = (\S+)\.", demo("taylor_green", "--output", tmp_path)
    )[0]
    assert peak == pytest.approx(0.0114, abs=1e-4) and time == pytest.approx(6.4, abs=0.11)
    start = history(tmp_path)[0]
    assert start["enstrophy"] / start["mass"] == pytest.approx(3 / 8, rel=0.01)
    assert is_picture(tmp_path / "dissipation.png")


def test_the_channel_turns_turbulent_and_continues_from_its_checkpoint(tmp_path):
    options = "--degree", 3, "--start", 2, "--output", tmp_path
    demo("channel", *options, "--end", 2.5, ranks=2)
    output = demo("channel", *options, "--end", 4)
    duration, bulk = numbers(r"Over (\S+) h/u_τ, .* velocity is (\S+) u_τ", output)[0]
    # A laminar flow would have 30.5. So few nodes are not within a tenth of the DNS's 15.68.
    assert duration == 2 and 12 < bulk < 20 and is_picture(tmp_path / "profiles.png")
    rows = history(tmp_path)
    assert rows["t"] == pytest.approx(np.arange(17) / 4)
    assert rows["momentum1"] / rows["mass"] == pytest.approx(15.68, rel=1e-3)
