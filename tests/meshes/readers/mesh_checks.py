"""Measuring a mesh in any dimension, mostly without compiling anything."""

from functools import reduce

import numpy as np
import pytest
from mpi4py import MPI

import sbp_firedrake as sbp
from sbp_firedrake.meshes.boundaries import periodic_pairs


def evaluate(mesh, points, derivative=None):
    """The map of each owned cell at reference points, or its derivative along an axis."""
    space = mesh.coordinates.function_space()
    element = space.finat_element
    factors = element.product.factors if points.shape[1] > 1 else [element]
    lines = [
        line.fiat_equivalent.tabulate(1, x[:, None])[(int(axis == derivative),)]
        for axis, (line, x) in enumerate(zip(factors, points.T, strict=True))
    ]
    basis = reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(points)), lines)
    values = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, points.shape[1])
    return basis.T @ values[space.cell_node_map().values]


def quadrature(mesh, count=6):
    """Points in each owned cell and their weights, which have the Jacobian's sign."""
    dimension = mesh.geometric_dimension
    nodes, weights = np.polynomial.legendre.leggauss(count)
    grid = np.indices([count] * dimension).reshape(dimension, -1).T
    points = (nodes[grid] + 1) / 2
    jacobians = np.stack([evaluate(mesh, points, axis) for axis in range(dimension)], axis=-1)
    return evaluate(mesh, points), np.linalg.det(jacobians) * (weights[grid] / 2).prod(axis=1)


def volume(mesh):
    return mesh.comm.allreduce(np.abs(quadrature(mesh)[1]).sum())


def cell_count(mesh):
    return mesh.comm.allreduce(mesh.cell_set.size)


def boundary_faces(mesh, tag=None):
    facets = mesh.exterior_facets
    return mesh.comm.allreduce((facets.set if tag is None else facets.subset(tag)).size)


def faces_by_name(mesh):
    return {name: boundary_faces(mesh, ids) for name, ids in sbp.boundary_names(mesh).items()}


def face_points(mesh, ids, place=0.5):
    """A point of each face with these ids, on one rank; by default its centre."""
    dimension, facets = mesh.geometric_dimension, mesh.exterior_facets
    chosen = facets.subset(ids).indices
    points = np.full((2 * dimension, dimension), place)
    points[range(2 * dimension), np.repeat(range(dimension), 2)] = [0, 1] * dimension
    cells, local = facets.facet_cell[chosen, 0], facets.local_facet_dat.data_ro[chosen]
    return evaluate(mesh, points)[cells, local.ravel()]


def assert_mapped_cube(mesh, mapping, cells=2):
    """Each cell is the image under `mapping` of its own cell of the uniform grid."""
    dimension = mesh.geometric_dimension
    lattice = np.indices([cells + 1] * dimension).reshape(dimension, -1).T / cells
    corners = evaluate(mesh, np.vstack([np.zeros(dimension), np.eye(dimension)]))
    nearest = np.linalg.norm(corners[:, :, None] - mapping(lattice), axis=-1).argmin(axis=-1)
    origin, axes = lattice[nearest[:, :1]], lattice[nearest[:, 1:]] - lattice[nearest[:, :1]]
    points = np.random.default_rng(0).random((10, dimension))
    error = np.abs(evaluate(mesh, points) - mapping(origin + points @ axes)).max(initial=0)
    assert mesh.comm.allreduce(error, MPI.MAX) < 1e-10
    centres = mesh.comm.allreduce([tuple(each) for each in origin[:, 0] + axes.sum(axis=1) / 2])
    assert len(set(centres)) == len(centres) == cells**dimension


def unmapped(mapping, points):
    """The inverse of a map that is near the identity."""
    guess = points
    for _ in range(100):
        guess = guess + points - mapping(guess)
    return guess


def assert_mapped_cells(mesh, mapping):
    """Each cell is the image under `mapping` of a straight one, and those fill the unit cube."""
    dimension = mesh.geometric_dimension
    unit = np.indices([2] * dimension).reshape(dimension, -1).T
    corners = unmapped(mapping, evaluate(mesh, unit.astype(float)))
    points = np.random.default_rng(0).random((10, dimension))
    weights = np.where(unit, points[:, None], 1 - points[:, None]).prod(axis=2)
    assert np.abs(evaluate(mesh, points) - mapping(weights @ corners)).max() < 1e-10
    assert (np.ptp(np.sign(quadrature(mesh)[1]), axis=1) == 0).all()
    # The maps in these tests are shears, which keep the volume.
    assert volume(mesh) == pytest.approx(1, abs=1e-10)


def assert_sides(mesh, mapping, names):
    """The boundaries `names` are the unit cube's sides, from x = 0 on, and there is no other."""
    found = sbp.boundary_names(mesh)
    assert set(found) == set(names)
    for side, name in enumerate(names):
        centres = unmapped(mapping, face_points(mesh, found[name]))
        assert np.abs(centres[:, side // 2] - side % 2).max() < 1e-9, name
    assert sum(faces_by_name(mesh).values()) == boundary_faces(mesh)


def periodic_gap(mesh):
    """How far the faces of the mesh's one declared pair are from being exact images."""
    ((first, second, matrix),) = periodic_pairs(mesh)
    here, there = face_points(mesh, first), face_points(mesh, second)
    assert len(here) == len(there) > 0
    here = here if matrix is None else here @ np.transpose(matrix)
    gaps = (here - here.mean(axis=0))[:, None] - (there - there.mean(axis=0))
    return np.linalg.norm(gaps, axis=2).min(axis=1).max()


def free_stream_residual(mesh, velocity=(0.3, -0.2, 0.1)):
    state = (1.0, *velocity[: mesh.geometric_dimension], 1.0)
    conditions = {"on_boundary": sbp.FarField(state)}
    scheme = sbp.Discretization(mesh, sbp.Euler(), degree=3, boundary_conditions=conditions)
    return np.abs(scheme.rhs(scheme.interpolate(state)).dat.data_ro).max()


def assert_refused(path, cause, **options):
    with pytest.raises(sbp.MeshError, match=cause) as caught:
        sbp.read_mesh(path, **options)
    assert str(path) in str(caught.value)
