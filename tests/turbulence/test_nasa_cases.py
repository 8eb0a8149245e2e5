"""The bump and the aerofoil of NASA's Turbulence Modeling Resource, from a uniform stream."""

import sys

import pytest
from support import ROOT

import sbp_firedrake as sbp

sys.path.append(str(ROOT / "benchmarks"))
from rans_cases import aerofoil, bump


def solved_loads(case):
    solver = sbp.SteadySolver(case.scheme, q := case.scheme.interpolate(case.stream))
    solver.solve(progress=False)
    assert solver.lower_steps and solver.lower_steps + solver.steps <= 60
    assert solver.snes.ksp.its <= 35
    return case.loads(q)


@pytest.mark.slow
def test_the_bump_agrees_with_cfl3d_and_fun3d():
    loads = solved_loads(bump(3))
    assert [loads.cl] * 2 == pytest.approx([0.02490011, 0.02494156], rel=0.005)
    assert [loads.cd] * 2 == pytest.approx([0.003572382, 0.003561061], rel=0.005)


@pytest.mark.slow
def test_the_aerofoil_agrees_with_cfl3d_and_fun3d():
    loads = solved_loads(aerofoil(4, 64, 24))
    assert loads.cl == pytest.approx(1.091, rel=0.003)
    assert loads.cd == pytest.approx(0.01227, rel=0.02)
