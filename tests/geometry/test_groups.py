"""The kernels' layout holds every cell once, in aligned blocks where the mesh allows."""

import firedrake as fd
import numpy as np
import pytest
from support import EULER, far_field, gas_state, moved, scrambled_cube, turned_quadrilaterals

import sbp_firedrake as sbp
from sbp_firedrake.geometry.metrics import checked_metrics, is_affine
from sbp_firedrake.geometry.zones import Zones
from sbp_firedrake.meshes.grid import MeshGrid


def scheme_on(mesh):
    state = gas_state(mesh.geometric_dimension)
    return sbp.Discretization(mesh, EULER, degree=3, boundary_conditions=far_field(state))


@pytest.mark.quick(nprocs=1)
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("make_mesh", [scrambled_cube, turned_quadrilaterals])
def test_unpacking_undoes_packing(make_mesh):
    scheme = scheme_on(make_mesh())
    groups, values = (
        scheme.system.groups,
        np.random.default_rng(0).normal(
            size=scheme.states(scheme.interpolate(gas_state(scheme.cell.dimension))).size
        ),
    )
    assert np.array_equal(groups.unpack(groups.pack(values)), values)
    assert groups.owned.sum() == len(groups.slots) > 8 * (groups.count - 1)


@pytest.mark.quick
def test_a_structured_mesh_is_cut_into_blocks_however_its_cells_are_turned():
    scheme = scheme_on(scrambled_cube(4))
    x = scheme.nodes.dat.data_ro[scheme.system.groups.node_index]
    # All lanes are translations of one another, by a cell's width along each axis.
    shifts = x - x[:, :, :1]
    assert np.allclose(shifts, shifts[:, :1]) and np.allclose(np.ptp(shifts[:, 0], axis=1), 0.25)


@pytest.mark.parallel([1, 2])
def test_one_slightly_curved_cell_ends_the_constant_metric_terms():
    square = fd.UnitSquareMesh(4, 4, quadrilateral=True)
    sheared = moved(square, lambda x: x @ [[2, 0.3], [0, 1]], degree=1)
    bent = moved(square, lambda x: x + 1e-11 * (x > 0.99).all(axis=1, keepdims=True), degree=1)
    for mesh, expected in [(sheared, True), (bent, False)]:
        arrays = checked_metrics(grid := MeshGrid(mesh), Zones(grid, 3).parts[0], "optimized")
        assert is_affine(arrays, scheme_on(mesh).cell, mesh.comm) == expected
