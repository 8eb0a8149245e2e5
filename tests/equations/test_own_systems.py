"""Users' own systems: coefficients, non-conservative terms, conditions, sources and `check`."""

import firedrake as fd
import numpy as np
import pytest
from own_systems import (
    WALLS,
    BareWater,
    G,
    Water,
    hanging,
    jacobian_error,
    rough,
    waves,
    wintermeyer,
)
from support import fingerprint, largest, moved

import sbp_firedrake as sbp
from sbp_firedrake.symbolic import Vector, dot, sin


def stepped_bed(mesh):
    """A bed that is smooth within cells, and jumps between them."""
    x, y = fd.SpatialCoordinate(mesh)
    steps = fd.Function(fd.FunctionSpace(mesh, "DQ", 0)).interpolate(0.2 * fd.sin(7 * x + 3 * y))
    return steps + 0.2 * fd.cos(3 * x) * fd.sin(2 * y)


@pytest.mark.quick(nprocs=1, shocks=False)
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("shocks", [False, sbp.ShockCapturing(alpha=0.4)], ids=["plain", "blended"])
def test_a_lake_stays_at_rest_and_energy_does_not_grow(shocks):
    bed = stepped_bed(mesh := hanging(2, periodic=False))
    scheme = sbp.Discretization(
        mesh, Water(bed), degree=3, boundary_conditions=WALLS, shock_capturing=shocks
    )
    assert largest(scheme.rhs(scheme.interpolate([2 - bed, 0, 0]))) < 1e-10
    q = scheme.interpolate(rough([2.0, 0, 0]))
    assert abs(scheme.integrate(scheme.rhs(q))[0]) < 1e-12 and scheme.entropy_rate(q) < 0
    assert jacobian_error(scheme, q) < 1e-6


@pytest.mark.parametrize("shocks", [False, sbp.ShockCapturing(alpha=0.4)], ids=["plain", "blended"])
def test_energy_is_conserved_with_no_dissipation(shocks):
    mesh = hanging(2, periodic=False)
    scheme = sbp.Discretization(
        mesh,
        Water(stepped_bed(mesh)),
        degree=3,
        dissipation="none",
        boundary_conditions=WALLS,
        shock_capturing=shocks,
    )
    assert abs(scheme.entropy_rate(scheme.interpolate(rough([2.0, 0, 0])))) < 1e-11


@pytest.mark.parallel([1, 3])
@pytest.mark.slow
def test_local_steps_and_relaxation_see_the_coefficients(shared_path):
    mesh, height = hanging(2, periodic=False), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    water = Water(height * fd.cos(x + y) * (1 + sbp.Time()))
    scheme, results = sbp.Discretization(mesh, water, degree=3, boundary_conditions=WALLS), []
    for options in [{}, {"local_steps": True}, {"relaxation": True}]:
        height.assign(0.0)
        stepper = sbp.TimeStepper(scheme, scheme.interpolate((1, 0, 0)), **options)
        stepper.solve(0.01)
        height.assign(0.1)
        stepper.solve(0.1, outputs=sbp.Checkpoint(shared_path / f"{len(results)}.h5"))
        results.append(fingerprint(scheme, stepper.q))
    assert abs(results[0][:, 1]).max() > 0.01
    assert np.allclose(results[1:], results[0], rtol=0, atol=2e-5)


@pytest.mark.quick
def test_a_flux_and_a_wave_speed_are_enough(tmp_path):
    scheme = sbp.Discretization(hanging(2), BareWater(), degree=3, shock_capturing=True)
    q = scheme.interpolate(waves([1.0, 0.1, 0.2]))
    totals = scheme.integrate(q)
    sbp.TimeStepper(scheme, q).solve(0.05, outputs=sbp.History(tmp_path / "h.csv"))
    assert scheme.integrate(q) == pytest.approx(totals, abs=1e-13)
    assert "entropy" not in (tmp_path / "h.csv").read_text()
    for needs_one in [
        scheme.entropy,
        scheme.entropy_rate,
        lambda q: sbp.TimeStepper(scheme, q, t=0, relaxation=True),
    ]:
        with pytest.raises(ValueError, match="needs an entropy, and BareWater has none"):
            needs_one(q)
    with pytest.raises(ValueError, match="attribute vectors"):
        sbp.Discretization(hanging(2, False), BareWater(), degree=3, boundary_conditions=WALLS)


def test_a_rotated_period_turns_the_vectors_and_the_coefficients():
    def sector(x):
        angle = x[:, 1] * np.pi / 3
        return (1 + x[:, :1]) * np.column_stack([np.cos(angle), np.sin(angle)])

    mesh = moved(fd.UnitSquareMesh(6, 6, quadrilateral=True), sector)
    x, y = fd.SpatialCoordinate(mesh)
    conditions = {3: sbp.Periodic(4), (1, 2): sbp.SlipWall()}
    water = sbp.Discretization(
        mesh, Water(0.1 * fd.sqrt(x * x + y * y)), degree=3, boundary_conditions=conditions
    )
    depth = 1 + (x * x + y * y) / (2 * G) - water.equations.coefficients["bed"]
    assert largest(water.rhs(water.interpolate([depth, -y * depth, x * depth]))) < 0.05
    conditions[1, 2] = sbp.FarField(1.0)
    whirl = sbp.Discretization(
        mesh, sbp.ConvectionDiffusion([-y, x]), degree=3, boundary_conditions=conditions
    )
    assert largest(whirl.rhs(whirl.interpolate(1.0))) < 1e-3
    rate = whirl.rhs(q := whirl.interpolate(rough([1.0])))
    assert whirl.outflow(q, 3) == pytest.approx(-whirl.outflow(q, 4), abs=1e-13)
    assert whirl.integrate(rate) == pytest.approx(-whirl.outflow(q, (1, 2)), abs=1e-13)


@pytest.mark.quick(make=sbp.Discretization)
@pytest.mark.parametrize("make", [sbp.Discretization, sbp.StandardDG])
def test_varying_convection_and_diffusion_converge_with_neumann_data(make):
    errors = []
    for cells in (4, 8):
        x, y = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(cells, cells, quadrilateral=True))
        wind, diffusivity, exact = (
            fd.as_vector([1 + y * y, fd.sin(x)]),
            0.1 * (1 + x * y),
            fd.sin(2 * x + y),
        )
        top = sbp.BoundaryState(
            lambda equations, node, normal, x, t: node.state,
            viscous_flux=lambda equations, node, normal, x, t, inner: Vector(
                [node.diffusivity * sbp.symbolic.cos(2 * x[0] + 1)]
            ),
        )
        # The mean of the two states is the value on the boundary.
        sides = sbp.BoundaryState(
            lambda equations, node, normal, x, t: Vector([2 * sin(2 * x[0] + x[1])]) - node.state
        )
        scheme = make(
            mesh,
            sbp.ConvectionDiffusion(wind, diffusivity),
            degree=3,
            source=fd.div(wind * exact - diffusivity * fd.grad(exact)),
            boundary_conditions={4: top, 1: sides, (2, 3): sbp.FarField(exact)},
        )
        sbp.SteadySolver(scheme, q := scheme.interpolate(0.0)).solve(progress=False)
        errors.append(scheme.errors(q, exact)["u"])
    assert errors[1] < min(errors[0] / 10, 2e-5)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_velocity_may_be_a_function_of_space_and_time(dimension):
    mesh = fd.PeriodicIntervalMesh(8, 2.0) if dimension == 1 else hanging(2)
    equations = sbp.ConvectionDiffusion(lambda x, t: np.full(x.shape, 2 * t))
    scheme = sbp.Discretization(mesh, equations, degree=3)

    def exact(x, t):
        return np.sin(np.pi * (x[:, 0] - t * t))

    sbp.TimeStepper(scheme, q := scheme.interpolate(exact)).solve(0.5)
    assert scheme.errors(q, exact)["u"] < 0.01


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("diffusivity", [0.0, 0.1])
def test_a_source_sees_the_lifted_gradient(diffusivity):
    equations = sbp.ConvectionDiffusion((1.0, 0.5), diffusivity)
    source = sbp.Source(
        lambda _, node, x, t, gradient: Vector([dot(gradient[0], [1.0, 0.5])]), gradients=True
    )
    mesh = sbp.PerturbedSquareMesh(4, degree=3, eta=0, periodic=True)
    cancelled = sbp.Discretization(mesh, equations, degree=3, dissipation="none", source=source)
    still = sbp.Discretization(mesh, sbp.ConvectionDiffusion((0.0, 0.0), diffusivity), degree=3)
    q = cancelled.interpolate(rough([0.0]))
    assert np.allclose(
        cancelled.states(cancelled.rhs(q)), still.states(still.rhs(q)), rtol=0, atol=1e-11
    )
    assert not diffusivity or jacobian_error(cancelled, q) < 1e-6


def test_a_subclass_of_boundary_condition_has_data():
    class Tide(sbp.BoundaryCondition):
        def data(self, equations):
            return {"level": sbp.Parameter(lambda x, t: np.full(len(x), 1 + t), kind="positive")}

        def outer(self, point):
            return point.node(
                Vector([point.data["level"][0] - point.inner.bed, *point.inner.state[1:]])
            )

    bed = stepped_bed(mesh := hanging(2, periodic=False))
    scheme = sbp.Discretization(
        mesh, Water(bed), degree=3, boundary_conditions={"on_boundary": Tide()}
    )
    q = scheme.interpolate([1.5 - bed, 0, 0])
    assert largest(scheme.rhs(q, 0.5)) < 1e-10 and scheme.outflow(q, "on_boundary", 1.0)[0] < -1


def faulty(**methods):
    return type("Faulty", (Water,), methods)(0.0)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (
            {"entropy_variables": lambda self, node: -sbp.Equations.entropy_variables(self, node)},
            "entropy_variables are not",
        ),
        ({"entropy": lambda self, node: -Water.entropy(self, node)}, "not strictly convex"),
        (
            {"flux": lambda self, node, n: Water.flux(self, node, n) * 1.01},
            "'wintermeyer' is not consistent",
        ),
        ({"wave_speed": lambda self, node, n: 1.0}, "wave_speed is 1 where"),
        ({"conserved": lambda self, v: v * 2.0}, "not the inverse"),
        (
            {"nonconservative": lambda self, a, b, n: Water.nonconservative(self, a, b, n) * 0.5},
            "does not conserve entropy",
        ),
        (
            {"nonconservative": lambda self, a, b, n: Vector([0.0, *n]) * b.bed},
            "not zero for two equal",
        ),
        ({"state_change": lambda self, node, change: change}, "state_change is not"),
    ],
)
def test_check_names_the_fault(methods, message):
    with pytest.raises(ValueError, match=message):
        faulty(**methods).check((1.0, 0.2, 0.1))


@pytest.mark.quick
def test_check_passes_what_is_right_and_finds_an_asymmetric_flux():
    for equations, state in [
        (BareWater(), (1, 0.2, 0.1)),
        (water := Water(0.0), (1, 0.2, 0.1)),
        (sbp.Euler(1.4, 287.0), (1.2, 100.0, 300.0)),
        (sbp.NavierStokes(viscosity=0.1, tracers=("a", "b")), (1, 0.5, 0, 1, 0.3, 0)),
        (sbp.GasMixture((1.4, 1.6, 1.2), (1, 3, 0.3)), (1, 0.5, 0.2, 0.3, 0.2, 0.1, 1)),
        (sbp.IdealMHD(), (1, 0.1, 0.2, 0.3, 1, 0.5, 0.6, 0.7, 0)),
    ]:
        assert equations.check(state) is None
    water.volume_fluxes = {"upwind": lambda self, a, b, n: wintermeyer(self, a, a, n)}
    with pytest.raises(ValueError, match="'upwind' is not symmetric"):
        water.check((1, 0.2, 0.1))
    with pytest.raises(ValueError, match="state has 2 values"):
        water.check((1, 0.2))
    with pytest.raises(ValueError, match="depth is not positive"):
        water.check((-1, 0.2, 0.1))


@pytest.mark.quick
def test_mistakes_are_named():
    mesh = hanging(2, periodic=False)

    def make(equations, condition=WALLS["on_boundary"], scheme=sbp.Discretization, **options):
        return scheme(
            mesh, equations, degree=3, boundary_conditions={"on_boundary": condition}, **options
        )

    with pytest.raises(TypeError, match=r"flux of Faulty must return a symbolic\.Vector of 3"):
        make(faulty(flux=lambda self, node, n: n))
    with pytest.raises(ValueError, match="do not fit"):
        make(faulty(vectors=(2,)))
    with pytest.raises(
        TypeError, match=r"function of BoundaryState must return a symbolic\.Vector of 3"
    ):
        make(Water(0.0), sbp.BoundaryState(lambda equations, node, normal, x, t: normal))
    with pytest.raises(TypeError, match="use FarField"):
        sbp.BoundaryState((1.0, 0.0, 0.0))
    with pytest.raises(sbp.NonPhysicalStateError, match="coefficient bed of Water"):
        make(Water(np.nan))
    with pytest.raises(sbp.NonPhysicalStateError, match="coefficient diffusivity"):
        make(sbp.ConvectionDiffusion((1, 0), fd.SpatialCoordinate(mesh)[0]), sbp.FarField(0.0))
    with pytest.raises(ValueError, match="StandardDG cannot discretize the nonconservative"):
        make(Water(0.0), scheme=sbp.StandardDG)
    with pytest.raises(ValueError, match="force_terms"):
        make(Water(0.0), source=sbp.Gravity((0, -1)))
