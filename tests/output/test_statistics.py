"""Profiles, users' own means, and means on walls, for a flow that is known at all times."""

import firedrake as fd
import pytest
from support import unstructured

import sbp_firedrake as sbp

GAS = sbp.NavierStokes(viscosity=0.01)
FIXED = {"ts_rk_type": "4", "ts_dt": 1 / 200}
OWN = {"square": lambda f: f["density"] ** 2, "flux": lambda f: f["density"] * f["velocity"]}


def shear_flow(mesh):
    """The shear rate oscillates about 1, with period 1."""
    _, y = fd.SpatialCoordinate(mesh)
    phase = 2 * fd.pi * sbp.Time()
    rate, change = 1 + 0.5 * fd.sin(phase), fd.pi * fd.cos(phase)
    source = fd.as_vector([0, change * y, 0, rate * change * y * y - 0.01 * rate**2])
    state = fd.as_vector([1, rate * y, 0, 1])
    conditions = {(1, 2, 4): sbp.FarField(state), 3: sbp.NoSlipWall()}
    return sbp.Discretization(
        mesh, GAS, degree=3, boundary_conditions=conditions, source=source
    ), state


@pytest.mark.parallel([1, 3])
@pytest.mark.slow
def test_means_of_own_fields_and_on_walls_go_on_after_a_restart(shared_path):
    scheme, state = shear_flow(fd.UnitSquareMesh(2, 2, quadrilateral=True))
    outputs = [sbp.Average(shared_path / "a.pvd", fields=OWN), sbp.Checkpoint(shared_path / "s.h5")]
    stepper = sbp.TimeStepper(scheme, scheme.interpolate(state), solver_parameters=FIXED)
    stepper.solve(0.3, outputs=outputs, progress=False)
    saved = sbp.load_checkpoint(shared_path / "s.h5")
    other, (scheme, _) = scheme, shear_flow(saved.mesh)
    stepper = saved.resume(scheme, solver_parameters=FIXED)
    with pytest.raises(ValueError, match=r"fields .* of your own"):
        stepper.solve(1, outputs=sbp.Average(shared_path / "a.pvd"), progress=False)
    stepper.solve(
        1, outputs=(average := sbp.Average(shared_path / "a.pvd", fields=OWN)), progress=False
    )

    wall = scheme.surface(average, 3)
    assert wall.shear_stress[:, 0] == pytest.approx(0.01, rel=1e-5)
    assert wall.pressure == pytest.approx(1, rel=1e-6) and abs(wall.heat_flux).max() < 1e-12
    assert scheme.force(average.fields(), 3).viscous[0] == pytest.approx(0.01, rel=1e-5)
    found = scheme.sample(average, [(0.3, 0.4)])
    assert found["flux"][0] == pytest.approx((0.4, 0), abs=1e-6)
    assert found["square"] == pytest.approx(1, abs=1e-6)
    stress = scheme.sample(average.fields()["reynolds_stress_xx"], [(0.3, 0.4)])
    assert stress == pytest.approx(0.125 * 0.4**2, rel=1e-5)
    profile = average.profile("y")
    assert len(profile["y"]) == 7 and profile["flux"][:, 0] == pytest.approx(profile["y"], abs=1e-6)
    # Across the shear, its mean adds to the stress: ⟨rate²⟩⟨y²⟩ − ⟨y⟩².
    assert average.profile(0)["reynolds_stress_xx"] == pytest.approx(1.125 / 3 - 0.25, rel=1e-5)
    with pytest.raises(ValueError, match="only on walls"):
        scheme.surface(average, (1, 3))
    with pytest.raises(ValueError, match="another scheme"):
        other.surface(average, 3)


@pytest.mark.parallel([1, 3])
def test_a_profile_weighs_refined_cells_and_refuses_curved_ones(shared_path):
    def averaged(mesh, state, name):
        conditions = {"on_boundary": sbp.FarField(state)}
        scheme = sbp.Discretization(mesh, sbp.Euler(), degree=3, boundary_conditions=conditions)
        average = sbp.Average(shared_path / name)
        sbp.TimeStepper(scheme, scheme.interpolate(state)).solve(
            0.01, outputs=average, progress=False
        )
        return average

    mesh = sbp.refine(fd.UnitCubeMesh(2, 2, 2, hexahedral=True), lambda x: x.max(axis=1) < 0.5)
    _, y, z = fd.SpatialCoordinate(mesh)
    profile = averaged(mesh, fd.as_vector([1, 0.1 * (y + z), 0, 0, 1]), "a.pvd").profile("z")
    assert profile["velocity"][:, 0] == pytest.approx(0.05 + 0.1 * profile["z"], abs=1e-9)
    assert profile["reynolds_stress_xx"] == pytest.approx(0.01 / 12, rel=1e-7)
    with pytest.raises(ValueError, match="plane layers"):
        averaged(unstructured(), (1, 0, 0, 0, 1), "b.pvd").profile("z")
