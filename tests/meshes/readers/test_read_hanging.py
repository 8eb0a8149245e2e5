"""Cells that touch without matching must not get a wall between them unnoticed."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from gmsh_files import by_hand
from mesh_checks import assert_refused, boundary_faces, free_stream_residual, unmapped
from mpi4py import MPI

from sbp_firedrake import MeshError, read_mesh, refine
from sbp_firedrake.meshes.building.connect import connect
from sbp_firedrake.meshes.building.distribute import distribute
from sbp_firedrake.meshes.description import CellBlock, MeshDescription
from sbp_firedrake.meshes.faces import mesh_faces
from sbp_firedrake.meshes.mortars import HANGING
from sbp_firedrake.meshes.shapes import BOXES


def boxes(*lines):
    """The corners of the cells between some grid lines along each axis."""
    corners = BOXES[len(lines)].corners
    return [
        [
            tuple(line[i + c] for line, i, c in zip(lines, index, corner, strict=True))
            for corner in corners
        ]
        for index in itertools.product(*(range(len(line) - 1) for line in lines))
    ]


def two_blocks(left, right, *, shared=True, order=1, move=lambda x: x, gap=0.0):
    """Blocks on either side of x = 1, with the given grid lines along the other axes."""
    corners = np.array(boxes([0, 1], *left) + boxes([1 + gap, 2], *right), float)
    box = BOXES[corners.shape[2]]
    lattice = box.lattice(order)
    points = corners[:, :1] + lattice / order * np.ptp(corners, axis=1, keepdims=True)
    side = np.broadcast_to(corners[:, :1, :1] > 0.5, (*points.shape[:2], 1)) * (not shared)
    rows, nodes = np.unique(
        np.dstack([points, side]).reshape(-1, box.dimension + 1).round(12),
        axis=0,
        return_inverse=True,
    )
    return MeshDescription(
        move(rows[:, :-1]), [CellBlock(box, nodes.reshape(len(points), -1), lattice)]
    )


def curve(points):
    return points + 0.3 * np.roll(points, -1, axis=1) ** 2


@pytest.mark.quick
def test_one_face_on_four(tmp_path):
    cells = boxes([0, 1], [0, 1], [0, 1]) + boxes([1, 2], [0, 0.5, 1], [0, 0.5, 1])
    mesh = read_mesh(by_hand(tmp_path / "a.msh", cells))
    assert len(mesh_faces(mesh).hanging) == 5
    assert free_stream_residual(mesh) < 1e-13


def test_one_face_on_three(tmp_path):
    cells = boxes([0, 1], [0, 1], [0, 1]) + boxes([1, 2], [0, 0.25, 0.5, 1], [0, 1])
    assert_refused(by_hand(tmp_path / "a.msh", cells), r"hanging nodes near \(1, ")


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ([[0, 1]], [[0, 0.5, 1]]),
        ([[0, 1]], [[0, 1 / 3, 2 / 3, 1]]),
        ([[0, 0.4, 1]], [[0.1, 0.7, 1.2]]),
        ([[0, 1], [0, 1]], [[0, 0.5, 1], [0, 1]]),
        ([[0, 1], [0, 1e-4, 1]], [[0, 1], [0, 3e-5, 6e-5, 1e-4, 1]]),
        ([[0, 0.3, 1], [0, 1]], [[0, 1], [0, 0.6, 1]]),
    ],
)
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("order", [1, 2])
def test_only_halves_are_joined(left, right, shared, order):
    move = curve if order > 1 else lambda x: 1e-3 * x + 7
    blocks = two_blocks(left, right, shared=shared, order=order, move=move)
    if right[0] == [0, 0.5, 1]:
        assert len(connect(blocks).boundary_faces[HANGING]) == 3
    else:
        with pytest.raises(MeshError, match="hanging nodes near"):
            connect(blocks)


@pytest.mark.parametrize("dimension", [2, 3])
def test_blocks_with_their_own_rounded_nodes_keep_a_stream_and_heal(dimension):
    left, right = [[0, 1, 2]] * (dimension - 1), [[0, 0.5, 1, 1.5, 2]] * (dimension - 1)

    def rounded(points):
        return curve(points / 2) + np.random.default_rng(0).uniform(-2e-7, 2e-7, points.shape)

    blocks = two_blocks(left, right, shared=False, order=2, move=rounded)
    mesh = distribute(connect(blocks), MPI.COMM_SELF)
    assert len(mesh_faces(mesh).hanging) == 2 ** (dimension - 1) + 4 ** (dimension - 1)
    healed = refine(mesh, lambda x: unmapped(curve, x)[:, 0] < 0.5)
    assert not len(mesh_faces(healed).hanging)
    assert boundary_faces(healed) == {2: 14, 3: 80}[dimension]
    for each in (mesh, healed, refine(mesh)):
        assert free_stream_residual(each) < 1e-11


@pytest.mark.parametrize("others", [[], [[0, 1]]])
def test_a_group_on_hanging_faces_is_inside_the_mesh_unless_they_have_their_own_nodes(others):
    def with_group(shared):
        blocks = two_blocks([[0, 1], *others], [[0, 0.5, 1], *others], shared=shared)
        faces = blocks.blocks[0].faces().reshape(-1, 4)
        between = ((blocks.points[faces, 0] == 1) | (faces < 0)).all(axis=1)
        return replace(blocks, boundaries={7: faces[between]}, names={7: "interface"})

    joined = connect(with_group(shared=True))
    assert list(joined.boundary_faces) == [HANGING] and not joined.summary.names
    with pytest.raises(MeshError, match=r"hanging nodes near \(1, .* are in no boundary"):
        connect(with_group(shared=False))


@pytest.mark.parametrize("others", [[], [[0, 1]]])
def test_a_hanging_node_on_a_curve_that_the_large_face_cuts_off(others):
    with pytest.raises(MeshError, match="hanging nodes near"):
        connect(two_blocks([[0, 1], *others], [[0, 0.5, 1], *others], move=curve))


@pytest.mark.parametrize("lines", [[[0, 0.3, 1]], [[0, 0.3, 1], [0, 1e-5, 1]]])
def test_a_thin_wall_and_a_narrow_slit_are_boundaries(lines):
    def exterior(mesh):
        return (np.bincount(connect(mesh).topology.side_faces) == 1).sum()

    joined, faces = exterior(two_blocks(lines, lines)), 2 ** len(lines)
    assert (
        exterior(two_blocks(lines, lines, shared=False, order=2, move=curve)) == joined + 2 * faces
    )
    other = [[0, 0.6, 1], *lines[1:]]
    assert exterior(two_blocks(lines, other, gap=1e-3)) == joined + 2 * faces
