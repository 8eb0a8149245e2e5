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


def bad_meshes():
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


def bad_boundaries():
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
    for equations, condition, message in [
        (EULER, sbp.NoSlipWall(), "needs NavierStokes"),
        (SCALAR, wall, "for a gas"),
        (EULER, sbp.PressureOutlet(-1), "pressure is -1"),
        (EULER, sbp.TotalInlet(1, 1, direction=(1, 0, 0)), "does not point into"),
        (EULER, sbp.FarField(in_one_corner(0, -1)), r"FarField.*density is -1 at \(1, 1, 1\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(cube(), equations, boundary_conditions={"on_boundary": condition})


def bad_options():
    for option, choice in [
        ("metrics", "curl"),
        ("volume_flux", "ranocha"),
        ("dissipation", "none"),
    ]:
        with pytest.raises(ValueError, match=f"Unknown {option} 'x'. Choose from .*'{choice}'"):
            build(**{option: "x"})
    with pytest.raises(ValueError, match="Choose from 'central'"):
        build(equations=SCALAR, volume_flux="chandrashekar")
    with pytest.raises(TypeError, match="volume_flux must return"):
        build(volume_flux=lambda gas, a, b, normal: normal)
    for degree in (0, 21, 2.5):
        with pytest.raises((ValueError, TypeError), match="degree must"):
            build(degree=degree)
    with pytest.raises(ValueError, match="interior_penalty"):
        build(interior_penalty=-1)
    scheme = build()
    for parameters, message in [
        ({"ts_type": "rosw"}, "Choose from 'rk'"),
        ({"ts_rk_type": "45"}, "'5bs'"),
        ({"ts_rtoll": 1e-3}, "'ts_rtoll'.*ts_rtol"),
        ({"ts_rk_type": "4", "ts_adapt_type": "dsp"}, "needs an error estimate"),
        ({"ts_dt": -1}, "greater than 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            sbp.TimeStepper(scheme, scheme.interpolate(STREAM), solver_parameters=parameters)


def bad_states():
    scheme = build()
    for state in [(1, 0, 1), fd.as_vector([1, 2]), lambda x, t: np.ones((5, len(x)))]:
        with pytest.raises(ValueError, match=r"has shape .* needs"):
            scheme.interpolate(state)
    for state in ["air", None, lambda x, t: None]:
        with pytest.raises(TypeError, match="real numbers"):
            scheme.interpolate(state)
    for column, value, message in [
        (2, np.nan, "u2 is nan"),
        (0, 0, "density is 0"),
        (4, -1, "pressure is -"),
    ]:
        with pytest.raises(sbp.NonPhysicalStateError, match=rf"{message}.* at \(1, 1, 1\)"):
            scheme.interpolate(in_one_corner(column, value))
    with pytest.raises(ZeroDivisionError):
        scheme.interpolate(lambda x, t: np.ones((len(x), 5)) / (1 / (scheme.comm.rank > 0)))

    for value, message in [(-1, "density is -1"), (np.inf, "mass is inf"), (np.nan, "mass is nan")]:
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


def a_run_that_fails_in_one_place():
    scheme = build(source=lambda x, t: np.outer((x > 0.99).all(axis=1), [0, 0, 0, 0, -1e7]))
    q = scheme.interpolate(STREAM)
    with pytest.raises(sbp.NonPhysicalStateError, match=r"pressure is .* at \(1, 1, 1\)"):
        sbp.TimeStepper(scheme, q).solve(1.0)
    assert np.isfinite(scheme.entropy(q))


CHECKS = [bad_meshes, bad_boundaries, bad_options, bad_states, a_run_that_fails_in_one_place]


@pytest.mark.parametrize("check", CHECKS)
def test_on_one_rank(check):
    check()


@pytest.mark.parallel(3)
def test_on_all_ranks_together():
    for check in CHECKS:
        check()


@pytest.mark.parallel(2)
def test_a_mesh_with_no_halo_is_refused():
    parameters = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    mesh = fd.UnitCubeMesh(2, 2, 2, hexahedral=True, distribution_parameters=parameters)
    with pytest.raises(sbp.MeshError, match="overlap_type"):
        build(mesh, boundary_conditions=far_field(STREAM))
