"""Passive tracers in a gas."""

import firedrake as fd
import numpy as np
import pytest
from own_systems import extremes, hanging, jacobian_error, rough, waves
from support import largest

import sbp_firedrake as sbp
from sbp_firedrake.symbolic import Vector, columns, evaluate

DYED = sbp.Euler(tracers=("dye",))
VISCOUS = sbp.NavierStokes(viscosity=0.01, tracers=("dye",))
TABLES = [("volume_fluxes", x) for x in DYED.volume_fluxes]
TABLES += [(kind, x) for kind in ("dissipations", "surface_fluxes") for x in getattr(DYED, kind)]


def with_tracer(state, value):
    return lambda x, t: np.column_stack([state(x, t), np.full(len(x), value)])


@pytest.mark.quick
@pytest.mark.parametrize(("kind", "name"), TABLES)
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_every_flux_carries_a_uniform_tracer_and_the_gas_feels_none(kind, name, dimension):
    random, results = np.random.default_rng(0), []
    sides = random.uniform(0.3, 2, (2, 20, dimension + 2))
    normal = Vector(np.ones(dimension) / np.sqrt(dimension))
    for gas, extra in [(sbp.Euler(), 0), (sbp.Euler(tracers=("a", "b")), 2)]:
        gas, nodes = gas.in_dimension(dimension), []
        for side in sides:
            tracers = np.column_stack([np.full(20, 0.3), random.uniform(size=20)])[:, :extra]
            nodes.append(gas.node(gas.conserved(columns(np.hstack([side, tracers])))))
        results.append(evaluate(getattr(gas, kind)[name](gas, *nodes, normal), (20,)))
    assert np.allclose(results[1][:, :-2], results[0], rtol=0, atol=1e-13)
    assert np.allclose(results[1][:, -2], 0.3 * results[0][:, 0], rtol=0, atol=1e-13)


@pytest.mark.parallel([1, 3])
@pytest.mark.slow
def test_a_uniform_tracer_stays_uniform_with_every_condition_and_force():
    mesh = sbp.refine(fd.UnitCubeMesh(2, 2, 2, hexahedral=True), lambda x: x.sum(axis=1) < 1)
    conditions = {
        1: sbp.TotalInlet(1.3, 1.0),
        2: sbp.PressureOutlet(1.0, reflecting=False),
        3: sbp.NoSlipWall(temperature=1.0, blowing=lambda x, t: 0.1 * np.sin(9 * x[:, 0])),
        4: sbp.SlipWall(),
        5: sbp.MassFlowInlet(0.1, 1.0),
        6: sbp.FarField((1, 0, 0, 0, 1, 0.3)),
    }
    forces = [
        sbp.Gravity((0, 0, -1), well_balanced=True),
        sbp.BodyForce((1, 0, 0)),
        sbp.Gravity((0, 1, 0)),
    ]
    scheme = sbp.Discretization(
        mesh, VISCOUS, degree=2, boundary_conditions=conditions, source=forces
    )
    rate = scheme.states(
        scheme.rhs(q := scheme.interpolate(with_tracer(rough([1.0, 0, 0, 0, 1]), 0.3)))
    )
    assert np.allclose(rate[:, 5], 0.3 * rate[:, 0], rtol=0, atol=1e-11)
    assert scheme.integrate(scheme.rhs(q))[[0, 5]] == pytest.approx(
        -scheme.outflow(q, "on_boundary")[[0, 5]], abs=1e-12
    )
    assert jacobian_error(scheme, scheme.interpolate(waves([1.0, 0.2, 0.2, 0.2, 1, 0.5]))) < 1e-6


@pytest.mark.quick(dissipation="matrix")
@pytest.mark.parametrize("dissipation", ["matrix", "lax_friedrichs", "none"])
def test_the_gas_is_as_without_tracers_and_the_entropy_is_right(dissipation):
    plain, dyed = (
        sbp.Discretization(hanging(2), gas, degree=3, dissipation=dissipation)
        for gas in (sbp.Euler(), DYED)
    )
    q = dyed.interpolate(rough([1.0, 0, 0, 1, 0.5]))
    alone = plain.rhs(plain.interpolate(lambda x, t: dyed.primitive_values(q)[:, :4]))
    assert np.allclose(dyed.states(dyed.rhs(q))[:, :4], plain.states(alone), rtol=0, atol=1e-11)
    assert abs(dyed.integrate(dyed.rhs(q))).max() < 1e-12
    assert abs(dyed.entropy_rate(q)) < 1e-12 if dissipation == "none" else dyed.entropy_rate(q) < 0


@pytest.mark.parametrize("make", [sbp.Discretization, sbp.StandardDG])
def test_tracers_diffuse_at_their_schmidt_numbers(make):
    gas = sbp.NavierStokes(viscosity=0.1, tracers=("a", "b"), schmidt=(0.5, fd.Constant(2.0)))
    scheme = make(fd.PeriodicIntervalMesh(8, 2 * np.pi), gas, degree=4)

    def exact(x, t):
        return np.hstack(
            [
                np.ones_like(x) * (2, 0.5, 1),
                np.sin(x - 0.5 * t) * np.exp(-0.05 * t / np.array([0.5, 2])),
            ]
        )

    sbp.TimeStepper(scheme, q := scheme.interpolate(exact)).solve(1.0)
    assert max(scheme.errors(q, exact).values()) < 2e-5


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("gas", [DYED, VISCOUS], ids=["inviscid", "viscous"])
def test_shock_capturing_keeps_a_tracer_between_its_bounds(gas):
    scheme = sbp.Discretization(hanging(2), gas, degree=3, shock_capturing=True)
    x, y = fd.SpatialCoordinate(scheme.mesh)
    blast, dye = fd.conditional(x * x + y * y < 0.1, 10, 1), fd.conditional(abs(x + y) < 0.4, 1, 0)
    stepper = sbp.TimeStepper(scheme, q := scheme.interpolate([1, 0.5, 0.2, blast, dye]))
    totals = scheme.integrate(q)
    while stepper.t < 0.3:
        stepper.advance()
        low, high = extremes(scheme, scheme.primitive_values(q)[:, -1])
        assert low > -1e-12 and high < 1 + 1e-12
    assert scheme.integrate(q) == pytest.approx(totals, abs=1e-12) and high - low > 0.7
    between = scheme.sample(q, np.random.default_rng(0).uniform(-0.9, 0.9, (500, 2)))[:, -1]
    assert abs(between - 0.5).max() < 0.5 + 1e-12
    finer = sbp.Discretization(sbp.refine(scheme.mesh), gas, degree=3, shock_capturing=True)
    low, high = extremes(finer, finer.primitive_values(moved := finer.transfer(q))[:, -1])
    assert low > -1e-12 and high < 1 + 1e-12
    assert finer.integrate(moved) == pytest.approx(totals, abs=1e-12)


def test_inlets_and_walls_set_a_tracer_and_the_outputs_write_it(tmp_path):
    conditions = {
        1: sbp.MassFlowInlet(0.2, 1.0, tracers=1.0),
        2: sbp.PressureOutlet(1.0),
        3: sbp.NoSlipWall(tracers=0.0),
        4: sbp.SlipWall(),
    }
    scheme = sbp.Discretization(
        fd.UnitSquareMesh(4, 4, quadrilateral=True),
        VISCOUS,
        degree=3,
        boundary_conditions=conditions,
    )
    q = scheme.interpolate((1, 0.2, 0, 1, 0))
    sbp.SteadySolver(scheme, q).solve(progress=False)
    assert scheme.sample(q, [(0.6, 0), (0.6, 1)])[:, -1] == pytest.approx([0, 1], abs=0.01)
    assert scheme.outflow(q, 3)[-1] > 0.01 and abs(scheme.outflow(q, "on_boundary")).max() < 1e-9
    assert (
        scheme.force(q, 3).viscous[0] > 0
        and scheme.loads(q, 3, sbp.Reference((1, 0.2, 0, 1, 0))).cd > 0
    )
    outputs = [
        sbp.History(tmp_path / "h.csv", outflow=[1, (2, 3)]),
        sbp.Probes(tmp_path / "p.csv", [(0.5, 0.5)]),
        sbp.Average(tmp_path / "mean.pvd"),
        sbp.VTKSeries(tmp_path / "flow.pvd"),
        sbp.Slice(tmp_path / "dye.png", "dye"),
        sbp.Checkpoint(tmp_path / "c.h5"),
    ]
    sbp.TimeStepper(scheme, q).solve(0.01, outputs=outputs)
    history = np.genfromtxt(tmp_path / "h.csv", delimiter=",", names=True)
    assert history["outflow_mass_1"] == pytest.approx(-0.2, abs=1e-14)
    assert history["mass_dye"][-1] == pytest.approx(
        fd.assemble(scheme.fields(q)["dye"] * q[0] * fd.dx(degree=8)), rel=1e-3
    )
    assert "dye" in (tmp_path / "p.csv").read_text()


@pytest.mark.quick
def test_names_that_a_subclass_appends_are_tracers():
    class Traced(sbp.Euler):
        primitive_names = (*sbp.Euler.primitive_names, "Y")
        conserved_names = (*sbp.Euler.conserved_names, "tracer")

    class Flat(sbp.Euler):
        primitive_names = ("rho", "u1", "u2", "T", "c")
        conserved_names = ("mass", "momentum1", "momentum2", "energy", "dye")

    scheme = sbp.Discretization(hanging(2), Traced(), degree=3)
    assert scheme.equations.primitive_names == ("rho", "u1", "u2", "T", "Y")
    assert largest(scheme.rhs(scheme.interpolate((1, 0.5, 0.2, 1, 0.3)))) < 1e-12
    with pytest.raises(TypeError, match="tracers="):
        Flat()


@pytest.mark.quick
def test_mistakes_are_named():
    for names, message in [
        (("T",), "another variable"),
        (("a", "a"), "another variable"),
        (("a,b",), "letters"),
        ((1,), "names"),
        (2, "names"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            sbp.Euler(tracers=names)
    with pytest.raises(ValueError, match="schmidt has 2 values, for 1"):
        sbp.NavierStokes(viscosity=1, tracers="dye", schmidt=(1, 2))
    with pytest.raises(ValueError, match="schmidt must be greater than 0"):
        sbp.NavierStokes(viscosity=1, tracers="dye", schmidt=0)
    with pytest.raises(ValueError, match="needs 5 values"):
        sbp.Discretization(hanging(2), DYED, degree=3).interpolate((1, 0, 0, 1))
    with pytest.raises(ValueError, match="TotalInlet has tracers, but Euler has none"):
        sbp.Discretization(
            hanging(2, False),
            sbp.Euler(),
            degree=3,
            boundary_conditions={"on_boundary": sbp.TotalInlet(1, 1, tracers=1)},
        )
