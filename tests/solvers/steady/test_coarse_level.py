"""The steady solver's coarse level, and its start from a lower degree."""

import firedrake as fd
import numpy as np
import pytest
from support import fingerprint
from test_steady import bump, couette, solved

import sbp_firedrake as sbp


@pytest.mark.parallel([1, 3])
@pytest.mark.slow
def test_the_iterations_grow_slowly_with_either_coarse_solver():
    def iterations(n, **parameters):
        return solved(*bump(n), **parameters).snes.ksp.its

    coarse, fine = iterations(8), iterations(16)
    assert fine < 2 * coarse and fine < 0.7 * iterations(16, pc_type="bjacobi")
    assert iterations(16, coarse_pc_type="asm") < 1.5 * fine


def c_grid(path):
    """The cells along the wake are 10⁷ times as long as thick."""
    half = np.r_[np.sin(np.linspace(0, np.pi / 2, 17)), 1 + np.geomspace(0.004, 21, 16)]
    a, b = np.meshgrid(np.r_[-half[:0:-1], half], np.r_[0, np.geomspace(1e-5, 22, 24)])
    z = (a + 1j * (b / (1 + abs(a) * np.exp(-b)) + 0.08 * np.maximum(1 - a**2, 0))) ** 2
    z[0, -17:] = z[0, 16::-1]
    if fd.COMM_WORLD.rank == 0:
        np.savetxt(path, np.r_[z.real.ravel(), z.imag.ravel()], header="1\n65 25", comments="")
    return sbp.read_mesh(path)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_a_c_grid_with_thin_wake_cells_converges(shared_path):
    stream, gas = (1, 0.5, 0, 1 / 1.4), sbp.NavierStokes(viscosity=1e-4)
    conditions = {"jmin": sbp.NoSlipWall(), "on_boundary": sbp.FarField(stream)}
    mesh = c_grid(shared_path / "c.p2dfmt")
    scheme = sbp.Discretization(mesh, gas, degree=1, boundary_conditions=conditions)
    solver = solved(scheme, scheme.interpolate(stream))
    assert solver.steps < 16 and solver.residuals[-1] < 1e-10 and solver.snes.ksp.its < 35


def test_mach_one_hundredth_converges():
    solver = solved(*bump(8, stream=(1, 0.02, 0, 1)))
    assert solver.steps < 15 and solver.snes.ksp.getConvergedReason() > 0


@pytest.mark.parallel([1, 3])
def test_a_start_from_a_lower_degree_finds_the_same_state_in_fewer_steps(subtests):
    for name, (scheme, q) in [("open", bump(4)), ("closed, with empty ranks", couette(cells=2))]:
        with subtests.test(name):
            plain, first = solved(scheme, q.copy(deepcopy=True)), scheme.integrate(q)[0]
            (solver := sbp.SteadySolver(scheme, q, lower_degrees=True)).solve(progress=False)
            assert plain.lower_steps == 0 < solver.lower_steps and solver.steps < plain.steps
            assert fingerprint(scheme, q) == pytest.approx(fingerprint(scheme, plain.q), abs=1e-8)
            assert name == "open" or scheme.integrate(q)[0] == pytest.approx(first, rel=1e-13)
    with pytest.raises(ValueError, match="lower_degrees=True cannot go with a StandardDG"):
        sbp.SteadySolver(*couette(sbp.StandardDG), lower_degrees=True)


@pytest.mark.parallel([1, 2])
def test_data_that_fits_only_its_own_degree_is_solved_for_without_a_lower_one():
    heating = np.zeros((len(couette()[0].weights.dat.data_ro), 3)) + np.array([0, 0, 0.01])
    scheme, q = couette(source=lambda x, t: heating)
    (solver := sbp.SteadySolver(scheme, q, lower_degrees=True)).solve(progress=False)
    assert solver.lower_steps == 0 and solver.residuals[-1] < 1e-9
