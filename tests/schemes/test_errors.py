"""Bad input gets the same clear error on every rank."""

import firedrake as fd
import numpy as np
import pytest
from support import EULER, SCALAR, STREAM, cube, far_field, moved, periodic

import sbp_firedrake as sbp


def build(mesh=None, equations=EULER, **options):
    return sbp.Discretization(
        periodic() if mesh is None else mesh, equations, **{"degree": 3} | options
    )


def in_one_corner(column, value):
    """A state that is bad on just one rank."""

    def state(x, t):
        values = np.tile(STREAM, (len(x), 1))
        values[(x > 0.99).all(axis=1), column] = value
        return values

    return state


def test_meshes_of_other_cells():
    with pytest.raises(sbp.MeshError, match=r"tetrahedron.*hexahedral=True"):
        build(fd.UnitCubeMesh(2, 2, 2))
    with pytest.raises(sbp.MeshError, match=r"triangle.*quadrilateral=True"):
        build(fd.UnitSquareMesh(2, 2))
    with pytest.raises(sbp.MeshError, match="on a curve or a surface"):
        build(fd.UnitCubedSphereMesh(1))
    with pytest.raises(sbp.MeshError, match="triangle × interval"):
        build(fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 2))
    with pytest.raises(TypeError, match="read_mesh"):
        build("pipe.msh")


@pytest.mark.quick
def test_tangled_meshes():
    box = fd.UnitCubeMesh(3, 3, 3, hexahedral=True)
    with pytest.raises(
        sbp.MeshError, match=r"cell \d+ near \(0.\d+, 0.\d+, 0.\d+\) folds over at degree 3"
    ):
        build(moved(box, lambda x: np.where((x > 0.99).all(axis=1)[:, None], 0.7, x), 1))
    with pytest.raises(sbp.MeshError, match="not finite"):
        build(moved(box, lambda x: np.where((x > 0.99).all(axis=1)[:, None], np.nan, x), 1))
    with pytest.raises(sbp.MeshError, match="inside out"):
        build(
            moved(box, lambda x: np.where(x > [0.99, 9, 9], 0.5, x), 1),
            boundary_conditions=far_field(STREAM),
        )


def test_bad_keys_of_boundary_conditions():
    sphere, wall = sbp.CubeWithSphereMesh(degree=3), sbp.SlipWall()
    listed = r"boundaries are: 'cube' \(id 1\), 'sphere' \(id 2\)"
    with pytest.raises(ValueError, match=rf"no boundary condition for 'sphere' \(id 2\).*{listed}"):
        build(sphere, boundary_conditions={"cube": wall})
    for key in ("shpere", 7, (1, 7)):
        with pytest.raises(ValueError, match=f"no boundary ('shpere'|7).*{listed}"):
            build(sphere, boundary_conditions={key: wall, "on_boundary": wall})
    with pytest.raises(ValueError, match="same faces"):
        build(sphere, boundary_conditions={"cube": wall, (1, 2): wall})
    with pytest.raises(ValueError, match="has no boundary"):
        build(boundary_conditions={1: wall})
    with pytest.raises(TypeError, match="FarField"):
        build(sphere, boundary_conditions={"on_boundary": STREAM})


def test_conditions_that_cannot_hold(subtests):
    for equations, condition, message in [
        (EULER, sbp.NoSlipWall(), "needs NavierStokes"),
        (SCALAR, sbp.SlipWall(), "attribute vectors"),
        (SCALAR, sbp.NoSlipWall(), "for a gas"),
        (EULER, sbp.PressureOutlet(-1), "pressure is -1"),
        (EULER, sbp.TotalInlet(1, 1, direction=(1, 0, 0)), "does not point into"),
        (EULER, sbp.FarField(in_one_corner(0, -1)), r"FarField.*density is -1 at \(1, 1, 1\)"),
    ]:
        with subtests.test(message), pytest.raises(ValueError, match=message):
            build(cube(), equations, boundary_conditions={"on_boundary": condition})


@pytest.mark.quick
def test_unknown_choices(subtests):
    for option, choice in [
        ("metrics", "curl"),
        ("volume_flux", "ranocha"),
        ("dissipation", "none"),
    ]:
        with (
            subtests.test(option),
            pytest.raises(ValueError, match=f"Unknown {option} 'x'. Choose from .*'{choice}'"),
        ):
            build(**{option: "x"})
    with pytest.raises(ValueError, match="Choose from 'central'"):
        build(equations=SCALAR, volume_flux="chandrashekar")


def test_bad_values_of_options(subtests):
    with pytest.raises(TypeError, match="volume_flux must return"):
        build(volume_flux=lambda gas, a, b, normal: normal)
    for degree in (0, 21, 2.5):
        with (
            subtests.test(f"{degree=}"),
            pytest.raises((ValueError, TypeError), match="degree must"),
        ):
            build(degree=degree)
    with pytest.raises(ValueError, match="interior_penalty"):
        build(interior_penalty=-1)


def test_bad_solver_parameters(subtests):
    scheme = build()
    for parameters, message in [
        ({"ts_type": "rosw"}, "Choose from 'rk'"),
        ({"ts_rk_type": "45"}, "'5bs'"),
        ({"ts_rtoll": 1e-3}, "'ts_rtoll'.*ts_rtol"),
        ({"ts_rk_type": "4", "ts_adapt_type": "dsp"}, "needs an error estimate"),
        ({"ts_dt": -1}, "greater than 0"),
    ]:
        with subtests.test(str(parameters)), pytest.raises(ValueError, match=message):
            sbp.TimeStepper(scheme, scheme.interpolate(STREAM), solver_parameters=parameters)


def test_states_of_the_wrong_form(subtests):
    scheme = build()
    for name, state in {
        "too few numbers": (1, 0, 1),
        "too short in UFL": fd.as_vector([1, 2]),
        "transposed": lambda x, t: np.ones((5, len(x))),
    }.items():
        with subtests.test(name), pytest.raises(ValueError, match=r"has shape .* needs"):
            scheme.interpolate(state)
    for name, state in {
        "text": "air",
        "None": None,
        "gives None": lambda x, t: None,
    }.items():
        with subtests.test(name), pytest.raises(TypeError, match="real numbers"):
            scheme.interpolate(state)


def test_states_that_are_bad_on_one_rank(subtests):
    scheme = build()
    for column, value, message in [
        (2, np.nan, "u2 is nan"),
        (0, 0, "density is 0"),
        (4, -1, "pressure is -"),
    ]:
        with (
            subtests.test(message),
            pytest.raises(sbp.NonPhysicalStateError, match=rf"{message}.* at \(1, 1, 1\)"),
        ):
            scheme.interpolate(in_one_corner(column, value))
    with pytest.raises(ZeroDivisionError):
        scheme.interpolate(lambda x, t: np.ones((len(x), 5)) / (1 / (scheme.comm.rank > 0)))


def test_bad_functions_as_q(subtests):
    scheme = build()
    for value, message in [(-1, "density is -1"), (np.inf, "mass is inf"), (np.nan, "mass is nan")]:
        with subtests.test(message):
            q = scheme.interpolate(STREAM)
            q.dat.data[(scheme.nodes.dat.data_ro > 0.99).all(axis=1), 0] = value
            for use in (scheme.rhs, scheme.entropy, lambda q: sbp.TimeStepper(scheme, q)):
                with pytest.raises(sbp.NonPhysicalStateError, match=message):
                    use(q)
    with pytest.raises(ValueError, match="function_space"):
        scheme.rhs(scheme.nodes)
    with pytest.raises(ValueError, match="another Function"):
        scheme.rhs(q, out=q)


def test_a_law_that_gives_a_negative_viscosity_is_refused():
    scheme = build(
        equations=sbp.NavierStokes(viscosity=lambda temperature: temperature - 1), degree=1
    )
    with pytest.raises(sbp.NonPhysicalStateError, match=r"viscosity is -0\.1 at"):
        scheme.interpolate(STREAM)


def test_a_run_that_fails_in_one_place():
    scheme = build(source=lambda x, t: np.outer((x > 0.99).all(axis=1), [0, 0, 0, 0, -1e7]))
    q = scheme.interpolate(STREAM)
    with pytest.raises(sbp.NonPhysicalStateError, match=r"pressure is .* at \(1, 1, 1\)"):
        sbp.TimeStepper(scheme, q).solve(1.0)
    assert np.isfinite(scheme.entropy(q))


@pytest.mark.parallel(3)
def test_on_all_ranks_together(subtests):
    for test in (
        test_meshes_of_other_cells,
        test_tangled_meshes,
        test_bad_keys_of_boundary_conditions,
        test_a_run_that_fails_in_one_place,
    ):
        with subtests.test(test.__name__):
            test()
    test_conditions_that_cannot_hold(subtests)
    test_unknown_choices(subtests)
    test_bad_values_of_options(subtests)
    test_bad_solver_parameters(subtests)
    test_states_of_the_wrong_form(subtests)
    test_states_that_are_bad_on_one_rank(subtests)
    test_bad_functions_as_q(subtests)


@pytest.mark.parallel(2)
def test_a_mesh_with_no_halo_is_refused():
    parameters = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    mesh = fd.UnitCubeMesh(2, 2, 2, hexahedral=True, distribution_parameters=parameters)
    with pytest.raises(sbp.MeshError, match="overlap_type"):
        build(mesh, boundary_conditions=far_field(STREAM))
