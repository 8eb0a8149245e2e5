"""Periodicity that the topology cannot hold, and which a mesh declares for schemes to join."""

import gmsh_files
import numpy as np
import pytest
from gmsh_files import block, cube, sector, shear
from mesh_checks import (
    assert_refused,
    boundary_faces,
    face_points,
    faces_by_name,
    periodic_gap,
)

from sbp_firedrake import read_mesh
from sbp_firedrake.meshes.boundaries import periodic_pairs

TURN = np.array([[np.cos(0.7), -np.sin(0.7), 0], [np.sin(0.7), np.cos(0.7), 0], [0, 0, 1]])


def rounded(points):
    """As if written with eight digits."""
    return points + np.random.default_rng(0).uniform(-1e-8, 1e-8, points.shape) * points.any(axis=0)


def round_nodes():
    gmsh_files.move_nodes(rounded)


@pytest.mark.parametrize(
    "pair",
    [
        ("periodic_0_l", "periodic_0_r"),
        ("Periodic-z-L", "Periodic-z-R"),
        ("periodic-", "periodic+"),
    ],
)
def test_names_that_say_periodic(tmp_path, pair):
    names = ["periodic_1_l", "periodic", *pair]
    options = {"order": 2, "names": names, "mapping": lambda x: rounded(shear(2)(x))}
    mesh = read_mesh(block(tmp_path / "a.msh", "quadrilateral", **options))
    assert periodic_pairs(mesh) == [((3,), (4,), None)]
    assert faces_by_name(mesh) == dict.fromkeys(names, 2)
    assert periodic_gap(mesh) < 2e-15


def test_a_link_that_only_copied_a_mesh_joins_nothing(tmp_path):
    # Half a turn about the middle takes the left edge to the right one, and the cells with it.
    path = block(
        tmp_path / "a.msh",
        "quadrilateral",
        cells=1,
        order=2,
        mapping=lambda x: x + 0.1 * (1 - 2 * x[:, :1]) * x[:, 1:] * (1 - x[:, 1:]) * [1, 0],
        version=2.2,
    )
    link = "1 2 4\nAffine -1 0 0 1 0 -1 0 1 0 0 1 0 0 0 0 1\n2\n3 1\n2 4"
    path.write_text(f"{path.read_text()}$Periodic\n1\n{link}\n$EndPeriodic\n")
    mesh = read_mesh(path)
    assert (periodic_pairs(mesh), boundary_faces(mesh)) == ([], 4)
    assert face_points(mesh, 1) == pytest.approx(np.array([[0.025, 0.5]]))


def test_surfaces_that_no_motion_lays_on_each_other(tmp_path):
    def stretch():
        gmsh_files.move_nodes(lambda x: x * [1, 1.01, 1])

    assert_refused(sector(tmp_path / "a.msh", edit=stretch), "not a translate.*nor a rotated copy")


def test_periods_that_schemes_cannot_join(tmp_path):
    assert_refused(sector(tmp_path / "a.msh"), "periodic by a rotation")
    assert_refused(cube(tmp_path / "a.msh", cells=1, periodic=[2]), "at least two cells")
