"""Gas mixtures and magnetohydrodynamics."""

import firedrake as fd
import numpy as np
import pytest
from own_systems import WALLS, extremes, hanging, jacobian_error, rough, waves
from support import fingerprint, largest

import sbp_firedrake as sbp

MIXTURE = sbp.GasMixture((1.4, 5 / 3, 1.1), (1.0, 7.0, 0.2))
PLASMA = (1.0, 0.1, -0.2, 0.3, 1.0, 0.5, 0.4, -0.6, 0.0)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("equations", "state"),
    [(MIXTURE, (0.5, 0.4, 0.6, 0.1, 0.2, 0.3, 1.0)), (sbp.IdealMHD(), PLASMA)],
    ids=["mixture", "mhd"],
)
def test_entropy_and_a_free_stream_hold_on_curved_hanging_cells(equations, state):
    scheme = sbp.Discretization(hanging(3), equations, degree=3, dissipation="none")
    assert largest(scheme.rhs(scheme.interpolate(state))) < 1e-11
    q = scheme.interpolate(rough(state))
    assert abs(scheme.entropy_rate(q)) < 1e-11 and abs(scheme.integrate(scheme.rhs(q))[0]) < 1e-12


@pytest.mark.quick(dissipation="lax_friedrichs")
@pytest.mark.parametrize("dissipation", ["none", "lax_friedrichs"])
@pytest.mark.parametrize(
    ("equations", "state"),
    [(MIXTURE, (0.5, 0.4, 0.6, 0.1, 0.2, 1.0)), (sbp.IdealMHD(cleaning_speed=1.0), PLASMA)],
    ids=["mixture", "mhd"],
)
def test_walls_hold_the_mass_and_make_no_entropy(equations, state, dissipation):
    scheme = sbp.Discretization(
        hanging(2, False), equations, degree=3, dissipation=dissipation, boundary_conditions=WALLS
    )
    q = scheme.interpolate(rough(state))
    assert abs(scheme.outflow(q, "on_boundary")[0]) < 1e-13
    if dissipation == "none":
        assert abs(scheme.entropy_rate(q)) < 1e-11 and jacobian_error(scheme, q) < 1e-6
    else:
        assert scheme.entropy_rate(q) < -0.1


def test_two_equal_species_are_one_gas():
    mixture = sbp.Discretization(
        hanging(2),
        sbp.GasMixture((1.4, 1.4), (2.0, 2.0)),
        degree=3,
        dissipation="none",
        source=sbp.Gravity((0, -1)),
    )
    gas = sbp.Discretization(
        hanging(2), sbp.Euler(1.4, 2.0), degree=3, dissipation="none", source=sbp.Gravity((0, -1))
    )
    q = mixture.interpolate(rough([0.5, 0.5, 0, 0, 1]))

    def merged(values):
        return np.column_stack([values[:, 0] + values[:, 1], values[:, 2:]])

    expected = gas.rhs(gas.interpolate(lambda x, t: merged(mixture.primitive_values(q))))
    assert np.allclose(
        merged(mixture.states(mixture.rhs(q))), gas.states(expected), rtol=0, atol=1e-10
    )


@pytest.mark.parallel([1, 2])
def test_a_blast_through_absent_species_stays_positive(shared_path):
    scheme = sbp.Discretization(
        hanging(2, False), MIXTURE, degree=3, shock_capturing=True, boundary_conditions=WALLS
    )
    x, y = fd.SpatialCoordinate(scheme.mesh)
    inside, left = fd.conditional(x * x + y * y < 0.1, 1, 0), fd.conditional(x < -0.4, 1, 0)
    q = scheme.interpolate(
        [(1 - inside) * (1 - left), 0.1 * inside, 5 * left, 0, 0, 0.01 + 10 * inside]
    )
    totals = scheme.integrate(q)
    outputs = [
        sbp.VTKSeries(shared_path / "a.pvd"),
        sbp.Average(shared_path / "b.pvd"),
        sbp.History(shared_path / "h.csv"),
    ]
    sbp.TimeStepper(scheme, q).solve(0.5, outputs=outputs)
    assert extremes(scheme, scheme.states(q)[:, :3])[0] > -1e-12
    assert scheme.integrate(q)[[0, 1, 2, 5]] == pytest.approx(totals[[0, 1, 2, 5]], rel=1e-12)
    with pytest.raises(sbp.NonPhysicalStateError, match=r"rho2 is -0\.1"):
        scheme.interpolate((1, -0.1, 1, 0, 0, 1))


def test_a_shock_tube_of_two_gases_has_the_exact_star_state():
    scheme = sbp.Discretization(
        fd.UnitIntervalMesh(100),
        sbp.GasMixture((1.4, 1.6), (1.0, 1.0)),
        degree=3,
        shock_capturing=True,
        boundary_conditions=WALLS,
    )
    q = scheme.interpolate(lambda x, t: np.where(x < 0.5, (1, 0, 0, 1), (0, 0.125, 0, 0.8)))
    sbp.TimeStepper(scheme, q).solve(0.2)
    # The velocities behind the rarefaction in γ = 1.4 and the shock in γ = 1.6 must be equal.
    p = np.linspace(0.2, 0.4, 20001)
    expanded = 5 * np.sqrt(1.4) * (1 - p ** (1 / 7))
    star = abs(expanded - (p - 0.1) * np.sqrt(2 / (2.6 * 0.125) / (p + 0.1 * 0.6 / 2.6))).argmin()
    first, second, u, temperature = scheme.sample(q, [0.58, 0.78]).T
    assert u == pytest.approx(expanded[star], rel=0.005) and first[1] < 1e-6 and second[0] < 1e-6
    assert (first + second) * temperature == pytest.approx(p[star], rel=0.005)


@pytest.mark.parallel([1, 2])
def test_a_blast_at_low_beta_stays_positive_and_resumes_exactly(shared_path):
    scheme = sbp.Discretization(hanging(2), sbp.IdealMHD(1.4), degree=3, shock_capturing=True)
    x, y = fd.SpatialCoordinate(scheme.mesh)
    q = scheme.interpolate(
        [
            1,
            0,
            0,
            0,
            fd.conditional(x * x + y * y < 0.1, 1000, 0.1),
            100 / (4 * np.pi) ** 0.5,
            0,
            0,
            0,
        ]
    )
    stepper = sbp.TimeStepper(scheme, q)
    outputs = [
        sbp.Checkpoint(shared_path / "c.h5"),
        sbp.VTKSeries(shared_path / "a.pvd"),
        sbp.History(shared_path / "h.csv"),
    ]
    stepper.solve(0.01, outputs=outputs)
    saved = sbp.load_checkpoint(shared_path / "c.h5")
    resumed = saved.resume(
        sbp.Discretization(saved.mesh, sbp.IdealMHD(1.4), degree=3, shock_capturing=True)
    )
    for each in (stepper, resumed):
        each.solve(0.012)
    assert extremes(scheme, scheme.primitive_values(q)[:, [0, 4]])[0] > 0
    assert np.allclose(
        fingerprint(resumed.scheme, resumed.q), fingerprint(scheme, q), rtol=0, atol=1e-7
    )


def test_cleaning_carries_divergence_away_with_any_steps():
    mesh, found = hanging(2), {}
    x, y = fd.SpatialCoordinate(mesh)
    state = [1, 0, 0, 0, 1, 0.1 * fd.exp(-20 * (x * x + y * y)), 0, 0.3, 0]
    for name, speed, options in [
        ("off", 0.0, {}),
        ("on", None, {}),
        ("local", None, {"local_steps": True}),
    ]:
        scheme = sbp.Discretization(mesh, sbp.IdealMHD(cleaning_speed=speed), degree=3)
        sbp.TimeStepper(scheme, q := scheme.interpolate(state), **options).solve(0.6)
        found[name] = fd.assemble(scheme.fields(q)["div_b"] ** 2 * fd.dx(degree=8))
    assert found["on"] < 0.7 * found["off"] and found["local"] == pytest.approx(
        found["on"], rel=0.03
    )
    scheme.rhs(scheme.interpolate((2, 3, 0, 0, 1.2, 0, 0, 6**0.5, 0)))
    assert float(scheme.equations.speed_of_cleaning) == pytest.approx(2)


def test_the_steady_solver_finds_a_magnetised_stream():
    stream = (1.0, 3.0, 0.0, 0.0, 1.0, 0.5, 0.0, 0.2, 0.0)
    conditions = {(1, 2): sbp.FarField(stream), (3, 4): sbp.SlipWall()}
    scheme = sbp.Discretization(
        fd.UnitSquareMesh(3, 3, quadrilateral=True),
        sbp.IdealMHD(),
        degree=3,
        boundary_conditions=conditions,
    )
    sbp.SteadySolver(scheme, q := scheme.interpolate(waves(stream))).solve(progress=False)
    assert max(scheme.errors(q, stream).values()) < 1e-8


@pytest.mark.quick
def test_mistakes_are_named():
    with pytest.raises(ValueError, match="one for every species"):
        sbp.GasMixture((1.4, 1.6), (1.0,))
    with pytest.raises(TypeError, match="one entry for each species"):
        sbp.GasMixture(1.4, 1.0)
    with pytest.raises(ValueError, match="gamma must be greater than 1"):
        sbp.GasMixture((1.4, 1.0), (1.0, 1.0))
    with pytest.raises(ValueError, match="cleaning_speed must be at least 0"):
        sbp.IdealMHD(cleaning_speed=-1)
    mesh = hanging(2, False)
    with pytest.raises(ValueError, match="PressureOutlet is a condition for a gas"):
        sbp.Discretization(
            mesh, MIXTURE, degree=3, boundary_conditions={"on_boundary": sbp.PressureOutlet(1)}
        )
    with pytest.raises(ValueError, match="Choose from 'hindenlang_gassner'"):
        sbp.Discretization(mesh, sbp.IdealMHD(), degree=3, volume_flux="ranocha")
    with pytest.raises(ValueError, match="well-balanced Gravity is for Euler"):
        sbp.Discretization(mesh, MIXTURE, degree=3, source=sbp.Gravity((0, 1), well_balanced=True))
