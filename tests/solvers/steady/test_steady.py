"""The steady solver."""

import gc
import weakref
from contextlib import suppress

import firedrake as fd
import numpy as np
import pytest
from support import EULER, NAVIER_STOKES, far_field, fingerprint, largest, moved

import sbp_firedrake as sbp

# EULER's gas constant makes this Mach 0.5.
STREAM = (1, 1, 0, 1)


def bump(n, gas=EULER, stream=STREAM, comm=fd.COMM_WORLD, **options):
    def shape(x):
        floor = 0.0625 * np.exp(-25 * (x[:, 0] - 1.5) ** 2)
        return np.column_stack([x[:, 0] - 1.5, floor + (0.8 - floor) * x[:, 1]])

    mesh = moved(fd.RectangleMesh(3 * n, n, 3, 1, quadrilateral=True, comm=comm), shape)
    conditions = {(3, 4): sbp.SlipWall(), (1, 2): sbp.FarField(stream)}
    scheme = sbp.Discretization(mesh, gas, degree=3, boundary_conditions=conditions, **options)
    return scheme, scheme.interpolate(stream)


def solved(scheme, q, **parameters):
    (solver := sbp.SteadySolver(scheme, q, solver_parameters=parameters)).solve(progress=False)
    return solver


@pytest.mark.parallel([1, 3])
def test_the_entropy_error_over_a_bump_falls_at_the_design_order():
    errors = []
    for n in (8, 16):
        scheme, q = bump(n)
        before = largest(scheme.rhs(q))
        assert solved(scheme, q).steps < 15 and largest(scheme.rhs(q)) < 1e-9 * before
        density, *_, temperature = scheme.primitives(q).dat.data_ro.T
        squares = (temperature / density**0.4 - 1) ** 2
        errors.append(scheme.comm.allreduce(scheme.weights.dat.data_ro @ squares) ** 0.5)
    assert np.log2(errors[0] / errors[1]) > 3.5


@pytest.mark.quick
def test_units_and_options_do_not_change_the_answer(capsys, subtests):
    scheme, q = bump(3)
    solver = sbp.SteadySolver(scheme, q)
    solver.solve()
    assert capsys.readouterr().out.count("residual") == solver.steps + 1 == len(solver.residuals)
    solver.solve()
    assert len(solver.residuals) < 5
    found = scheme.primitives(q).dat.data_ro

    gas = sbp.Euler(gas_constant=EULER.gas_constant * 170**2 / 300)
    in_si, q = bump(3, gas, (1.2, 170, 0, 300))
    assert abs(solved(in_si, q).steps - solver.steps + len(solver.residuals) - 1) <= 1
    assert np.allclose(in_si.primitives(q).dat.data_ro / [1.2, 170, 170, 300], found, atol=1e-9)

    for parameters in [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": 2, "mat_type": "aij"},
        {"ksp_type": "bcgs", "pseudo_cfl": 5},
    ]:
        with subtests.test(str(parameters)):
            snes = solved(scheme, q := scheme.interpolate(STREAM), **parameters).snes
            assert snes.ksp.getPC().getType() == parameters.get("pc_type", "python")
            assert np.allclose(scheme.primitives(q).dat.data_ro, found, atol=1e-9)
    with pytest.warns(UserWarning, match="pc_gamg_threshold have no effect"):
        solved(scheme, scheme.interpolate(STREAM), pc_gamg_threshold=0.1)
    for name in ("ts_type", "snes_mf", "snes_type", "pseudo_cfl"):
        with subtests.test(name), pytest.raises(ValueError, match=name):
            sbp.SteadySolver(scheme, q, solver_parameters={name: "qn"})


def couette(kind=sbp.Discretization, cells=4, top=None, **options):
    """Heat conduction between two walls, across which no mass flows."""
    conditions = {1: sbp.NoSlipWall(temperature=1), 2: top or sbp.NoSlipWall(temperature=2)}
    mesh = moved(fd.UnitIntervalMesh(cells), lambda x: x * (1 + x) / 2)
    scheme = kind(mesh, NAVIER_STOKES, degree=3, boundary_conditions=conditions, **options)
    return scheme, scheme.interpolate((1, 0, 1))


@pytest.mark.parallel([1, 3])
@pytest.mark.slow
def test_a_closed_box_keeps_its_mass_even_with_empty_ranks(subtests):
    for kind, cells in [(sbp.Discretization, 2), (sbp.Discretization, 8), (sbp.StandardDG, 8)]:
        with subtests.test(f"{kind.__name__}, {cells=}"):
            solved(*(both := couette(kind, cells)))
            scheme, q = both

            def exact(x, t):
                return np.column_stack([1 / (np.log(2) * (1 + x)), 0 * x, 1 + x])

            assert scheme.integrate(q)[0] == pytest.approx(1, rel=1e-13)
            assert max(scheme.errors(q, exact).values()) < 0.1 * cells**-3


def test_what_the_jacobian_leaves_out_is_still_solved_for():
    mesh = fd.PeriodicRectangleMesh(3, 3, 1, 1, quadrilateral=True, direction="x")
    scheme = sbp.Discretization(
        mesh,
        NAVIER_STOKES,
        degree=3,
        boundary_conditions={"on_boundary": sbp.NoSlipWall(temperature=1)},
        source=sbp.ConstantMassFlow((0.01, 0)),
    )
    solved(scheme, q := scheme.interpolate((1, 0, 0, 1)))
    y = scheme.nodes.dat.data_ro[:, 1]
    assert np.allclose(q.dat.data_ro[:, 1], 0.06 * y * (1 - y), atol=1e-5)

    equations = sbp.ConvectionDiffusion(velocity=(1.0,), diffusivity=(0.0,))
    mesh = fd.UnitIntervalMesh(8)
    u = fd.Function(fd.FunctionSpace(mesh, "DG", 3, variant="gll"))
    scheme = sbp.Discretization(
        mesh, equations, degree=3, boundary_conditions=far_field(1.0), source=-u * u
    )
    solved(scheme, u)
    assert max(scheme.errors(u, lambda x, t: 1 / (1 + x)).values()) < 1e-4


@pytest.mark.parallel([1, 2])
def test_an_oblique_shock_on_a_refined_mesh():
    def ramp(x):
        floor = np.maximum(x[:, 0] - 0.5, 0) * np.tan(np.radians(10))
        return np.column_stack([x[:, 0], floor + (1.2 - floor) * x[:, 1]])

    mesh = moved(fd.RectangleMesh(12, 6, 2, 1, quadrilateral=True), ramp, 1)
    mesh, stream = sbp.refine(mesh, lambda x: x[:, 0] < 1), (1, 4, 0, 1)
    conditions = {
        3: sbp.SlipWall(),
        2: sbp.PressureOutlet(EULER.gas_constant),
        (1, 4): sbp.FarField(stream),
    }
    scheme = sbp.Discretization(
        mesh, EULER, degree=3, boundary_conditions=conditions, shock_capturing=True
    )
    before = largest(scheme.rhs(q := scheme.interpolate(stream)))
    solved(scheme, q)
    assert largest(scheme.rhs(q)) < 1e-8 * before
    # The pressure ratio at Mach 2 and 10° is 1.7066.
    drag = 1.7066 * EULER.gas_constant * 1.5 * np.tan(np.radians(10))
    assert scheme.force(q, 3).total[0] == pytest.approx(drag, rel=0.01)


@pytest.mark.parallel([1, 2])
def test_a_limit_cycle_at_a_shock_is_ended_by_freezing_alpha():
    # With so high an alpha_min, α has no fixed point at this weak shock.
    options = sbp.ShockCapturing(alpha_min=0.2)
    scheme, q = bump(4, stream=(1, 1.5, 0, 1), shock_capturing=options)
    with pytest.warns(UserWarning, match="limit cycle, so it was frozen after step"):
        solver = solved(scheme, q)
    assert solver.steps < 60 and solver.residuals[-1] < 1e-10


@pytest.mark.parallel([1, 2])
def test_a_failure_says_why_and_leaves_the_best_state(shared_path):
    scheme, q = bump(3)
    outputs = [
        sbp.Checkpoint(shared_path / "c.h5"),
        sbp.History(shared_path / "h.csv", every_steps=1),
    ]
    solver = sbp.SteadySolver(scheme, q, solver_parameters={"snes_max_it": 2})
    with pytest.raises(
        sbp.ConvergenceError, match=r"(?s)in 2 steps.*snes_max_it.*of step 2"
    ) as raised:
        solver.solve(outputs=outputs)
    assert raised.value.residual == min(solver.residuals) < 0.5
    saved = sbp.load_checkpoint(shared_path / "c.h5")
    assert fd.norm(saved.q) == pytest.approx(fd.norm(q), rel=1e-12)
    assert len(np.genfromtxt(shared_path / "h.csv", delimiter=",", names=True)) == 3

    with pytest.raises(sbp.ConvergenceError, match="linear solver fell short"):
        solved(*bump(3), snes_max_it=12, ksp_max_it=1, pc_type="none")

    # Heat enters and cannot leave.
    conditions = {"on_boundary": sbp.NoSlipWall(heat_flux=1.0)}
    scheme = sbp.Discretization(
        fd.UnitIntervalMesh(3), NAVIER_STOKES, degree=3, boundary_conditions=conditions
    )
    with pytest.raises(sbp.ConvergenceError, match="No steady state"):
        solved(scheme, q := scheme.interpolate((1, 0, 1)), snes_max_it=80)
    assert np.isfinite(scheme.entropy(q))


@pytest.mark.quick(nprocs=2)
@pytest.mark.parallel([1, 2])
def test_callbacks_may_change_the_problem_stop_or_fail():
    wall = fd.Constant(3.0)
    scheme, q = couette(top=sbp.NoSlipWall(temperature=wall))
    cool = sbp.Callback(lambda run: run.steps == 2 and wall.assign(2), every_steps=1)
    sbp.SteadySolver(scheme, q).solve(outputs=cool, progress=False)
    solved(scheme, direct := scheme.interpolate((1, 0, 1)))
    assert np.allclose(fingerprint(scheme, q), fingerprint(scheme, direct), atol=1e-9)

    solver = sbp.SteadySolver(scheme, scheme.interpolate((1, 0, 1)))
    solver.solve(outputs=sbp.StopWhen(lambda run: run.steps == 1), progress=False)
    with pytest.raises(ZeroDivisionError):
        solver.solve(outputs=sbp.Callback(lambda run: 1 / (run.steps - 2), every_steps=1))
    assert solver.steps == 2
    solver.solve(progress=False)
    assert np.allclose(fingerprint(scheme, solver.q), fingerprint(scheme, direct), atol=1e-9)


@pytest.mark.parametrize("name", ["snes_stol", "snes_max_funcs", "snes_linesearch_max_it"])
def test_an_option_that_petsc_reads_in_vain_gives_a_warning(name):
    with pytest.warns(UserWarning, match=f"{name} have no effect"):
        solved(*couette(), **{name: 1})


@pytest.mark.parametrize(("max_it", "failing_step"), [(200, -1), (1, -1), (200, 1)])
def test_a_dropped_solver_is_freed_at_once(max_it, failing_step):
    solver = sbp.SteadySolver(*couette(), solver_parameters={"snes_max_it": max_it})
    outputs = sbp.Callback(lambda run: 1 / (run.steps - failing_step), every_steps=1)
    references = [weakref.ref(solver), weakref.ref(solver._newton.linear)]
    gc.disable()
    try:
        with suppress(sbp.ConvergenceError, ZeroDivisionError):
            solver.solve(outputs=outputs, progress=False)
        del solver
        assert [each() for each in references] == [None, None]
    finally:
        gc.enable()
