"""Coarsening, depth, periodic boundaries and data on the meshes of one forest."""

import firedrake as fd
import numpy as np
import pytest
from support import EULER, gas_state, largest, rough_gas, scrambled_cube, turned_quadrilaterals
from test_refinement import WALLS, build, cell_count, scattered, warped

import sbp_firedrake as sbp
from sbp_firedrake.meshes.coordinates import positions_at
from sbp_firedrake.meshes.forest.grid import ForestGrid, grid_of
from sbp_firedrake.meshes.grid import MeshGrid


def everywhere(x):
    return np.ones(len(x), bool)


def centres(mesh):
    found = np.concatenate(mesh.comm.allgather(positions_at(mesh, np.zeros(1))[:, 0])).round(9)
    return found[np.lexsort(found.T)]


@pytest.mark.quick(nprocs=1)
@pytest.mark.parallel([1, 3])
def test_the_integers_find_the_faces_that_the_geometry_does(subtests):
    makers = {
        "1D": lambda comm: fd.PeriodicUnitIntervalMesh(3, comm=comm),
        "2D": turned_quadrilaterals,
        "3D": lambda comm: scrambled_cube(2, comm=comm),
        "periodic": lambda comm: sbp.PerturbedCubeMesh(
            2, degree=2, eta=0.5, periodic=True, comm=comm
        ),
    }
    for name, make in makers.items():
        with subtests.test(name):
            meshes = []
            for comm in (fd.COMM_SELF, fd.COMM_WORLD):
                mesh = sbp.refine(sbp.refine(make(comm), scattered), scattered)
                meshes.append(sbp.refine(mesh, scattered, coarsen=lambda x: x[:, 0] < 0.6))
            assert np.allclose(*map(centres, meshes))
            for grid in (grid_of(meshes[1]), ForestGrid(grid_of(meshes[1]).leaves)):
                found, line = MeshGrid(grid.mesh), np.array([-1.0, 0, 1])
                x = np.empty((grid.count * 3**grid.dimension, grid.dimension))
                x[found.nodes(2)] = found.positions(line)
                assert np.allclose(x[grid.nodes(2)], grid.positions(line), atol=1e-14)
                pairs = [
                    sorted(zip(c.face // sides, c.rank, c.other // sides, c.halved, strict=True))
                    for c, sides in [(each.contacts, 2 * grid.dimension) for each in (grid, found)]
                ]
                assert pairs[0] == pairs[1]
                assert len(grid.boundary[0]) == len(found.boundary[0])


@pytest.mark.parallel([1, 3])
def test_continuous_and_facet_forms_see_one_mesh_across_the_ranks():
    first = fd.UnitSquareMesh(3, 2, quadrilateral=True)
    uniform = sbp.refine(sbp.refine(first))
    for mesh in (uniform, ForestGrid(grid_of(uniform).leaves).mesh):
        assert fd.FunctionSpace(mesh, "Q", 2).dim() == 25 * 17
        x, y = fd.SpatialCoordinate(mesh)
        f = fd.Function(fd.FunctionSpace(mesh, "DQ", 2)).interpolate(x * y**2)
        assert fd.assemble(fd.jump(f) ** 2 * fd.dS) < 1e-28
        assert fd.assemble(fd.avg(f) * fd.dS) + fd.assemble(f * fd.ds(2)) == pytest.approx(
            6.5 / 3 + sum(k * k for k in range(8)) / 128
        )
    assert fd.FunctionSpace(sbp.refine(scrambled_cube(2)), "Q", 2).dim() == 9**3


@pytest.mark.parallel([1, 3])
def test_only_whole_balanced_families_are_merged():
    first = fd.UnitSquareMesh(2, 2, quadrilateral=True)
    twice = sbp.refine(sbp.refine(first))
    assert cell_count(sbp.refine(twice, coarsen=everywhere)) == 16
    assert cell_count(sbp.refine(twice, coarsen=lambda x: x[:, 0] < 0.4)) == 64 - 4 * 3
    assert cell_count(sbp.refine(first, coarsen=everywhere)) == 4
    graded = sbp.refine(twice, coarsen=lambda x: (x > 0.5).any(axis=1))
    # Only the quarter across a corner from the finest one may merge again.
    assert cell_count(sbp.refine(graded, coarsen=lambda x: (x > 0.5).any(axis=1))) == 16 + 8 + 1
    named = sbp.name_boundaries(twice, {"slot": lambda x: (x[:, 1] < 1e-9) & (x[:, 0] < 0.13)})
    merged = sbp.refine(named, coarsen=everywhere)
    assert cell_count(merged) == 15 + 4
    slot = fd.ds(sbp.boundary_names(merged)["slot"], domain=merged)
    assert fd.assemble(1 * slot) == pytest.approx(0.125)
    # A family merges whichever of its parent's siblings lie on the boundary.
    for corner in np.ndindex(2, 2):
        centre = 0.125 + 0.25 * np.array(corner)
        nested = sbp.refine(sbp.refine(first), lambda x, c=centre: (abs(x - c) < 0.01).all(axis=1))
        merged = sbp.refine(nested, coarsen=lambda x: (x < 0.5).all(axis=1))
        assert cell_count(merged) == 16
    with pytest.raises(ValueError, match="coarsen must give"):
        sbp.refine(twice, coarsen=lambda x: x[:, 0])


@pytest.mark.parallel([1, 3])
def test_a_transfer_keeps_the_integrals_and_a_free_stream_on_curved_cells():
    mesh = sbp.refine(warped(3, 3), scattered)
    other = sbp.refine(sbp.refine(mesh, lambda x: x[:, 0] < 0.3), coarsen=lambda x: x[:, 0] > 0.4)
    old, new, stream = build(mesh), build(other), (1, 0.3, 0.2, 0.1, 1)
    assert max(new.errors(new.transfer(old.interpolate(stream)), stream).values()) < 1e-14
    for state in (gas_state(3), rough_gas(0)):
        q = old.interpolate(state)
        assert new.integrate(new.transfer(q)) == pytest.approx(old.integrate(q), abs=1e-13)


def test_a_transfer_is_conservative_at_any_depth():
    coarse = build(mesh := sbp.PerturbedSquareMesh(2, degree=3, eta=0.3))
    for _ in range(34):
        mesh = sbp.refine(mesh, lambda x: np.arange(len(x)) == np.hypot(*(x - 0.3137).T).argmin())
    fine, q = build(mesh), coarse.interpolate(gas_state(2))
    assert grid_of(mesh).leaves.depth > 32
    there = fine.transfer(q)
    assert fine.integrate(there) == pytest.approx(coarse.integrate(q), abs=1e-12)
    assert coarse.integrate(coarse.transfer(there)) == pytest.approx(coarse.integrate(q), abs=1e-12)


@pytest.mark.parallel([1, 3])
def test_boundaries_that_a_scheme_has_joined_are_refined_alike():
    conditions = {1: sbp.Periodic(2), 3: sbp.Periodic(4)}
    scheme = build(sbp.PerturbedSquareMesh(4, degree=3, eta=0.3), EULER, conditions)
    for corner, cells in [(-0.5, 16 + 4 * 3), (-0.75, 16 + 8 * 3)]:
        scheme = scheme.on(
            sbp.refine(scheme.mesh, lambda x, corner=corner: (x < corner).all(axis=1))
        )
        assert cell_count(scheme.mesh) == cells
    assert largest(scheme.rhs(scheme.interpolate((1, 0.3, 0.2, 1)))) < 1e-11


@pytest.mark.parallel([1, 3])
def test_ufl_on_one_mesh_of_a_forest_is_evaluated_on_another():
    first = sbp.PerturbedSquareMesh(3, degree=2, eta=0.4)
    x, speed = fd.SpatialCoordinate(first), fd.Constant((0.3, 0.1))
    field = fd.Function(fd.FunctionSpace(first, "Q", 2)).interpolate(x[0] - 2 * x[1])
    bump = fd.conditional(fd.And(x[0] < 5, x[1] > -5), fd.exp(-fd.dot(x, x)), 0)
    state = [2 + bump + 0.1 * field, *(speed * sbp.Time()), 3 + fd.grad(field)[1] + abs(x[0])]

    def exact(x, t):
        density = 2 + np.exp(-(x**2).sum(axis=1)) + 0.1 * (x[:, 0] - 2 * x[:, 1])
        return np.column_stack(
            [density, np.outer(density**0, [0.3 * t, 0.1 * t]), 1 + abs(x[:, 0])]
        )

    scheme = build(first, EULER, WALLS).on(sbp.refine(sbp.refine(first, scattered), scattered))
    assert max(scheme.errors(scheme.interpolate(state, 2.0), exact).values()) < 1e-12
    with pytest.raises(ValueError, match="on another mesh"):
        build(sbp.PerturbedSquareMesh(3, degree=2, eta=0.4)).interpolate(state)
